//! Events: those of commits, and the program's own.

use std::any::{Any, TypeId, type_name};
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use freshet_actors::{Inbox, block_on, block_on_for};
use freshet_storage::{Result, error};

use crate::Database;

/// The events of one type, in order. As an iterator it waits for each, and ends once the database
/// has closed, which it does not hold open.
///
/// No writer waits for it. If it falls 65,536 events behind, it gets an error of the kind
/// [`Limit`](crate::ErrorKind::Limit) in place of those that it missed, and then goes on.
pub struct Listener<E> {
    inbox: Inbox,
    wanted: PhantomData<fn() -> E>,
}

impl<E: Any + Clone + Send + Sync> Listener<E> {
    /// The next event, or `None` if none comes in time. Once the listener has ended, it is an error
    /// of the kind [`Stopped`](crate::ErrorKind::Stopped).
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<E>> {
        let ended = || Err(error!(Stopped, "the database is closed"));
        block_on_for(self.next_async(), timeout).map(|next| next.unwrap_or_else(ended)).transpose()
    }

    /// The next event, as a future. Dropping the future loses nothing.
    pub async fn next_async(&mut self) -> Option<Result<E>> {
        let event = self.inbox.next().await?;
        Some(event.map(|it| Arc::unwrap_or_clone(it.downcast().expect("a queue has one type"))))
    }
}

impl<E: Any + Clone + Send + Sync> Iterator for Listener<E> {
    type Item = Result<E>;

    fn next(&mut self) -> Option<Result<E>> {
        block_on(self.next_async())
    }
}

impl<E> fmt::Debug for Listener<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&type_name::<E>()).finish()
    }
}

impl Database {
    /// Listens for the events of a type from now on: [`Committed`](crate::Committed),
    /// [`SchemaChanged`](crate::SchemaChanged), or one that the program emits.
    ///
    /// A commit's events come once readers can see it. They are not stored: use a subscription for
    /// what must outlive the process.
    pub fn listen<E: Any + Clone + Send + Sync>(&self) -> Result<Listener<E>> {
        let inbox = self.opening.admin("listen for events")?.engine.listen(TypeId::of::<E>());
        Ok(Listener { inbox, wanted: PhantomData })
    }

    /// Gives an event to the listeners of its type, at once.
    /// [`Transaction::emit`](crate::Transaction::emit) does so only if it commits.
    pub fn emit(&self, event: impl Any + Clone + Send + Sync) -> Result<()> {
        self.opening.core().map(|core| core.engine.emit(&[Arc::new(event)]))
    }
}

//! The one lifecycle of all actors: run, and report any end that was not asked for.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use freshet_storage::{Error, Result, error};
use futures::FutureExt;
use kameo::actor::{ActorRef, PreparedActor};
use kameo::error::ActorStopReason;
use kameo::message::Message;
use kameo::{Actor, mailbox};

use crate::block_on;
use crate::shared::Shared;

pub(crate) fn prepare<A: Actor>(mailbox_size: usize) -> PreparedActor<A> {
    PreparedActor::new(mailbox::bounded(mailbox_size))
}

/// Runs an actor to its end, and gives it back if that was orderly.
///
/// kameo catches a panic in a handler, and not one in `Actor::next`.
pub(crate) async fn run<A: Actor<Args = A>>(
    prepared: PreparedActor<A>,
    actor: impl FnOnce() -> Result<A>,
) -> Result<A> {
    let life = async { prepared.run(actor()?).await.map_err(|panic| error!(Internal, "{panic}")) };
    match AssertUnwindSafe(life)
        .catch_unwind()
        .await
        .map_err(|panic| Error::from_panic(&*panic))??
    {
        (actor, ActorStopReason::Normal) => Ok(actor),
        (_, ActorStopReason::Panicked(panic)) => Err(panic
            .with_downcast_ref(Error::clone)
            .unwrap_or_else(|| error!(Internal, "{panic}"))),
        (_, reason) => Err(error!(Internal, "{reason}")),
    }
}

/// An actor that blocks, on files or on users' code, and so has a thread of its own. If it dies,
/// the database stops.
pub(crate) struct Threaded<A: Actor> {
    pub actor: ActorRef<A>,
    thread: parking_lot::Mutex<Option<JoinHandle<Option<A>>>>,
}

impl<A: Actor<Args = A>> Threaded<A> {
    pub fn spawn(
        name: &'static str,
        shared: &Arc<Shared>,
        prepared: PreparedActor<A>,
        actor: A,
    ) -> Result<Self> {
        let (shared, actor_ref) = (shared.clone(), prepared.actor_ref().clone());
        let thread = thread::Builder::new().name(format!("freshet-{name}")).spawn(move || {
            let outcome = shared.runtime.block_on(run(prepared, || Ok(actor)));
            outcome.map_err(|cause| shared.fail_in(name, cause)).ok()
        });
        let thread = thread.map_err(|cause| error!(Io, "cannot start a thread: {cause}"))?;
        // Until it has started, a request to stop could overtake its messages.
        block_on(actor_ref.wait_for_startup());
        Ok(Self { actor: actor_ref, thread: Some(thread).into() })
    }

    /// Lets it handle the messages that it has, and gives it back unless it has died.
    pub fn stop(&self) -> Option<A> {
        _ = block_on(self.actor.stop_gracefully());
        self.thread.lock().take()?.join().ok()?
    }
}

/// Sends a message that carries the sender of its reply, and waits for that.
pub(crate) async fn request<A, M, T>(
    shared: &Shared,
    actor: &ActorRef<A>,
    message: impl FnOnce(flume::Sender<T>) -> M,
) -> Result<T>
where
    A: Actor + Message<M>,
    M: Send + 'static,
{
    let (sender, reply) = flume::bounded(1);
    _ = actor.tell(message(sender)).send().await;
    shared.reply(reply).await
}

/// The part of `impl Actor` for an actor that is built before it is run.
macro_rules! starts_as_given {
    () => {
        type Args = Self;
        type Error = freshet_storage::Error;

        async fn on_start(
            actor: Self,
            _: kameo::actor::ActorRef<Self>,
        ) -> freshet_storage::Result<Self> {
            Ok(actor)
        }
    };
}

pub(crate) use starts_as_given;

//! An actor's state, which a caller may take for one step.
//!
//! A hop to another thread and back costs ten times as much as a small commit. So the Writer and the
//! WAL keep their state in a seat. Whoever holds the seat is the actor for that step: its own thread
//! with a message, or a caller that would otherwise block until the reply.

use std::sync::Arc;

use freshet_storage::{Result, guarded};
use parking_lot::{Mutex, MutexGuard};

use crate::shared::Shared;

pub(crate) struct Seat<T> {
    name: &'static str,
    shared: Arc<Shared>,
    /// It is gone once a step has failed, or the database has closed.
    state: Mutex<Option<T>>,
}

pub(crate) struct Seated<'a, T> {
    seat: &'a Seat<T>,
    state: MutexGuard<'a, Option<T>>,
}

impl<T> Seat<T> {
    pub fn new(name: &'static str, shared: &Arc<Shared>, state: T) -> Self {
        Self { name, shared: shared.clone(), state: Some(state).into() }
    }

    pub fn take(&self) -> Seated<'_, T> {
        Seated { seat: self, state: self.state.lock() }
    }

    pub fn try_take(&self) -> Option<Seated<'_, T>> {
        Some(Seated { seat: self, state: self.state.try_lock()? })
    }

    /// Waits for the step that is under way, and lets no other begin.
    pub fn vacate(&self) -> Option<T> {
        self.state.lock().take()
    }
}

impl<T> Seated<'_, T> {
    /// Takes a step, if the state is still there. An error or a panic stops the database.
    pub fn step<R>(&mut self, step: impl FnOnce(&mut T) -> Result<R>) -> Option<R> {
        let state = self.state.as_mut()?;
        let outcome = guarded(|| step(state)).map_err(|cause| {
            self.seat.shared.fail_in(self.seat.name, cause);
            *self.state = None;
        });
        outcome.ok()
    }
}

//! How one thread wakes another, or tells it to stop.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(super) struct Signal {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_woken: bool,
    stops_at: Option<Instant>,
}

impl Signal {
    /// Ends a wait, or else the next one.
    pub fn wake(&self) {
        self.state.lock().is_woken = true;
        self.changed.notify_all();
    }

    pub fn stop_in(&self, time: Duration) {
        self.state.lock().stops_at = Some(Instant::now() + time);
        self.wake();
    }

    pub fn is_stopped(&self) -> bool {
        self.state.lock().stops_at.is_some_and(|time| time <= Instant::now())
    }

    /// Whether it has stopped, or is going to.
    pub fn is_ending(&self) -> bool {
        self.state.lock().stops_at.is_some()
    }

    /// Waits to be woken, or for the limit.
    pub fn wait(&self, limit: Option<Duration>) {
        let mut state = self.state.lock();
        let is_asleep = |state: &mut State| !state.is_woken && state.stops_at.is_none();
        match limit {
            Some(limit) => _ = self.changed.wait_while_for(&mut state, is_asleep, limit),
            None => self.changed.wait_while(&mut state, is_asleep),
        }
        state.is_woken = false;
    }
}

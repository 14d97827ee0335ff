//! Waiting a moment after a sync, for the writers that it has let go to come back.
//!
//! Busy writers otherwise fall into two groups that take turns, and each sync serves half of them.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// No wait is longer than the sync before it, or than this.
const MAX_WAIT: Duration = Duration::from_millis(1);
/// After a wait that few came back in, so many groups go without.
const SKIPPED_GROUPS: usize = 32;

/// The commits that wait to be logged, in order.
pub(super) struct Queue<T> {
    state: Mutex<State<T>>,
    is_full: Condvar,
}

struct State<T> {
    items: Vec<T>,
    /// How many are being waited for, or 0.
    expected: usize,
    skips: usize,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self {
            state: State { items: Vec::new(), expected: 0, skips: 0 }.into(),
            is_full: Condvar::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().items.is_empty()
    }

    pub fn len(&self) -> usize {
        self.state.lock().items.len()
    }

    /// Adds one, and returns how many it then has.
    pub fn push(&self, item: T) -> usize {
        let mut state = self.state.lock();
        state.items.push(item);
        if state.items.len() == state.expected {
            self.is_full.notify_one();
        }
        state.items.len()
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.state.lock().items)
    }

    /// Waits until `served` more have come than the `waiting` that it had when a `sync` ended.
    pub fn gather(&self, waiting: usize, served: usize, sync: Duration) {
        let mut state = self.state.lock();
        if served == 0 || waiting + served == 1 || state.skips > 0 {
            state.skips = state.skips.saturating_sub(1);
            return;
        }
        state.expected = waiting + served;
        let is_short = |state: &mut State<T>| state.items.len() < state.expected;
        self.is_full.wait_while_for(&mut state, is_short, sync.min(MAX_WAIT));
        if state.items.len() <= waiting + served / 4 {
            state.skips = SKIPPED_GROUPS;
        }
        state.expected = 0;
    }
}

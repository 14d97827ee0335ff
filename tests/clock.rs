//! Time that passes only when a test says so.

use std::sync::atomic::{AtomicI64, Ordering};

use freshet_storage::Clock;

#[derive(Default)]
pub struct Seconds(AtomicI64);

impl Seconds {
    pub fn get(&self) -> i64 {
        self.0.load(Ordering::SeqCst)
    }

    pub fn set(&self, seconds: i64) {
        self.0.store(seconds, Ordering::SeqCst);
    }

    pub fn pass(&self, seconds: i64) {
        self.0.fetch_add(seconds, Ordering::SeqCst);
    }
}

impl Clock for Seconds {
    fn now(&self) -> i64 {
        self.get() * 1_000_000
    }
}

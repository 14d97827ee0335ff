//! The time of day, injected so that a test can choose it.

use std::time::{SystemTime, UNIX_EPOCH};

/// Gives commits their timestamps, and queries their `now()`.
pub trait Clock: Send + Sync + 'static {
    /// Microseconds since 1970-01-01 00:00:00 UTC.
    fn now(&self) -> i64;
}

/// The operating system's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> i64 {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
        elapsed.map_or(0, |elapsed| elapsed.as_micros() as i64)
    }
}

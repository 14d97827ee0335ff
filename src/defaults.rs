//! What holds for a statement or a transaction that does not say otherwise.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::Duration;

use freshet_storage::Isolation;

const LEVELS: [Isolation; 3] =
    [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable];

/// They can be changed while the database is open, and every statement reads them.
#[derive(Default)]
pub(crate) struct Defaults {
    /// A place in [`LEVELS`].
    isolation: AtomicU8,
    timeout_nanos: AtomicU64,
}

impl Defaults {
    pub fn isolation(&self) -> Isolation {
        LEVELS[usize::from(self.isolation.load(Relaxed))]
    }

    pub fn set_isolation(&self, isolation: Isolation) {
        let place = LEVELS.iter().position(|&level| level == isolation);
        self.isolation.store(place.expect("every level is listed") as u8, Relaxed);
    }

    /// Zero is none.
    pub fn statement_timeout(&self) -> Duration {
        Duration::from_nanos(self.timeout_nanos.load(Relaxed))
    }

    pub fn set_statement_timeout(&self, timeout: Duration) {
        self.timeout_nanos.store(timeout.as_nanos().try_into().unwrap_or(u64::MAX), Relaxed);
    }
}

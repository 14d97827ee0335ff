//! The time of a write. Few tables need it, so a point plan reads the clock only when asked.

use std::sync::OnceLock;

use freshet_storage::Clock;

/// What `now()` gives to a write's defaults and CHECKs.
pub enum Now<'a> {
    /// The statement's time, in microseconds.
    Known(i64),
    /// A clock, and its first reading.
    Unread(&'a dyn Clock, OnceLock<i64>),
}

impl Now<'_> {
    pub(super) fn get(&self) -> i64 {
        match self {
            Self::Known(now) => *now,
            Self::Unread(clock, now) => *now.get_or_init(|| clock.now()),
        }
    }
}

impl From<i64> for Now<'_> {
    fn from(now: i64) -> Self {
        Self::Known(now)
    }
}

impl<'a> From<&'a dyn Clock> for Now<'a> {
    fn from(clock: &'a dyn Clock) -> Self {
        Self::Unread(clock, OnceLock::new())
    }
}

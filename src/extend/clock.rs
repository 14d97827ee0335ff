//! A clock that a test moves by hand.

use std::fmt;
use std::time::Duration;

use chrono::{DateTime, Utc};
use freshet_actors::Dial;
use freshet_storage::Clock;

/// The last microsecond of 2261. DataFusion keeps `now()` in nanoseconds, which run out in 2262.
const END: i64 = 9_214_646_399_999_999;

/// A clock that stands still until it is moved. Give it to [`Options::clock`](crate::Options::clock).
///
/// `now()`, the times of commits, views, streams and jobs all follow it. Its clones show the same
/// time, which is in whole microseconds, and stays within the years 1970 to 2261.
#[derive(Clone)]
pub struct ManualClock(pub(crate) Dial);

impl ManualClock {
    /// A clock that shows `start`.
    pub fn new(start: DateTime<Utc>) -> Self {
        Self(Dial::new(start.timestamp_micros().clamp(0, END)))
    }

    /// The time that it shows.
    pub fn now(&self) -> DateTime<Utc> {
        time_of(&self.0)
    }

    /// Moves it forward, in one jump. The jobs that become due start, and
    /// [`Database::wait_for_jobs`](crate::Database::wait_for_jobs) waits for them.
    pub fn advance(&self, by: Duration) {
        let by = i64::try_from(by.as_micros()).unwrap_or(END);
        self.0.turn(|now| now.saturating_add(by).min(END));
    }

    /// [`ManualClock::advance`] to a time. It never goes back, so an earlier one changes nothing.
    pub fn advance_to(&self, time: DateTime<Utc>) {
        self.0.turn(|_| time.timestamp_micros().min(END));
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ManualClock").field(&self.now()).finish()
    }
}

pub(super) fn time_of(clock: &dyn Clock) -> DateTime<Utc> {
    DateTime::from_timestamp_micros(clock.now()).unwrap_or_default()
}

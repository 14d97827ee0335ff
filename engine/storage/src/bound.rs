//! How one time follows from another, and so how a watermark bounds a column of a view.
//!
//! The end of a ten-second window is the event's time rounded down to ten seconds, plus ten. The
//! same steps, applied to the watermark, give the earliest window that can still change:
//!
//! ```text
//! watermark 12:00:17    Floor 12:00:10    Shift 12:00:20
//! ```

use chrono::{DateTime, Datelike, Months};
use serde::{Deserialize, Serialize};

use crate::RelationId;
use crate::data::MICROS_PER_DAY as DAY;

/// A function from time to time. Times are microseconds since 1970, and a date is its midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TimeStep {
    /// Adds a length of time.
    Shift(i64),
    /// Rounds down to a multiple of a length, counted from an origin.
    Floor(i64, i64),
    /// Adds months. A day past the month's end is its last, so time can go back within that day.
    AddMonths(i32),
    /// Rounds down to the start of a run of this many months, counted from January.
    FloorMonths(u32),
}

/// No row that a view gains or loses has a value below a stream's watermark, after some steps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bound {
    /// The stream.
    pub stream: RelationId,
    /// What is applied to its watermark, in order.
    pub steps: Vec<TimeStep>,
}

impl TimeStep {
    /// Rounds down to midnight.
    pub const DAY: Self = Self::Floor(DAY, 0);

    /// The least result for `time` or any later one.
    #[inline]
    pub fn least(self, time: i64) -> i64 {
        match self {
            Self::Shift(length) => time.saturating_add(length),
            Self::Floor(length, origin) => {
                let past = time.rem_euclid(length) - origin.rem_euclid(length);
                time.saturating_sub(if past < 0 { past + length } else { past })
            }
            Self::AddMonths(months) => add_months(Self::DAY.least(time), months),
            Self::FloorMonths(run) => DateTime::from_timestamp_micros(time).map_or(time, |date| {
                let first = Self::DAY.least(time) - i64::from(date.day0()) * DAY;
                add_months(first, -(date.month0() % run).cast_signed())
            }),
        }
    }

    /// A step that bounds its argument from below, given such a bound on its result.
    pub fn undone(self) -> Self {
        match self {
            Self::Shift(length) => Self::Shift(length.saturating_neg()),
            Self::AddMonths(months) => Self::AddMonths(months.saturating_neg()),
            Self::Floor(..) | Self::FloorMonths(_) => Self::Shift(0),
        }
    }

    /// Adds to `times` every time at which its result may cross from below `result`, or back.
    pub fn crossings(self, result: i64, times: &mut Vec<i64>) {
        let before = || self.least(result.saturating_sub(1));
        match self {
            Self::Shift(length) => times.push(result.saturating_sub(length)),
            Self::Floor(length, _) => times.push(before().saturating_add(length)),
            Self::FloorMonths(run) => times.push(add_months(before(), run.cast_signed())),
            Self::AddMonths(months) => {
                let first = add_months(result, months.saturating_neg());
                // As many as four days at the end of one month give the last day of another.
                let is_late = DateTime::from_timestamp_micros(result).is_some_and(|d| d.day() > 27);
                times.push(first);
                for days in (1..=4).filter(|_| is_late) {
                    let later = first.saturating_add(days * DAY);
                    times.extend([Self::DAY.least(later), later]);
                }
            }
        }
    }
}

/// Past the calendar's ends, it gives the least or the greatest time.
fn add_months(time: i64, months: i32) -> i64 {
    let Some(date) = DateTime::from_timestamp_micros(time) else { return time };
    let count = Months::new(months.unsigned_abs());
    match months {
        ..0 => date.checked_sub_months(count).map_or(i64::MIN, |date| date.timestamp_micros()),
        _ => date.checked_add_months(count).map_or(i64::MAX, |date| date.timestamp_micros()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_crosses_a_result_only_where_it_says() {
        const TICK: i64 = DAY / 4;
        let times = Vec::from_iter((-130 * 4..130 * 4).map(|ticks| ticks * TICK));
        use TimeStep::*;
        for step in
            [Shift(-TICK), Floor(5 * TICK, -TICK), FloorMonths(3), AddMonths(-1), AddMonths(1)]
        {
            let apply = |time| match step {
                AddMonths(months) => add_months(time, months),
                _ => step.least(time),
            };
            let results = Vec::from_iter(times.iter().map(|&time| apply(time)));
            for (place, &result) in times.iter().enumerate() {
                assert!(results[place..].iter().all(|&later| later >= step.least(times[place])));
                assert!(step.undone().least(results[place]) <= times[place], "{step:?}");
                let mut crossings = Vec::new();
                step.crossings(result, &mut crossings);
                for (pair, time) in results.windows(2).zip(&times[1..]) {
                    let crosses = (pair[0] >= result) != (pair[1] >= result);
                    assert!(!crosses || crossings.contains(time), "{step:?} {result} {time}");
                }
            }
        }
    }
}

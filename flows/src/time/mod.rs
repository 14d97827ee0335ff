//! The two times of a step: the clock's, and each stream's watermark.

mod expiry;
mod finality;
mod horizon;
mod unbounded;

use freshet_storage::data::{MICROS_PER_DAY, Value};
use freshet_storage::store::Snapshot;
use freshet_storage::{Commit, Definition, RelationId};

pub(crate) use self::expiry::Expiry;
pub(crate) use self::finality::Finality;
pub use self::horizon::view_horizons;
pub(crate) use self::horizon::{Horizon, rises};
pub(crate) use self::unbounded::why_unbounded;

/// Errors are dated to a *moment* of this many microseconds. Their rows go through a circuit
/// together only if they are of one moment, so no date depends on which commits share a step.
const MOMENT: i64 = 100_000;

/// The last microsecond of the moment that holds a time.
pub(crate) fn moment(time: i64) -> i64 {
    time.saturating_add(MOMENT - 1 - time.rem_euclid(MOMENT))
}

/// A timestamp, or the midnight of a date.
pub(crate) fn micros(value: &Value) -> Option<i64> {
    match *value {
        Value::Timestamp(micros) | Value::TimestampTz(micros) => Some(micros),
        Value::Date(days) => Some(i64::from(days).saturating_mul(MICROS_PER_DAY)),
        _ => None,
    }
}

/// Time as it stands at the end of a step. All times are microseconds since 1970.
#[derive(Clone)]
pub(crate) struct Time {
    /// The timestamp of the step's last commit.
    pub now: i64,
    /// Each stream under the view that has event time.
    watermarks: Vec<(RelationId, Option<i64>)>,
}

impl Time {
    /// The time of a view at `snapshot`.
    pub fn at(snapshot: &Snapshot, view: &Definition) -> Self {
        let catalog = snapshot.catalog();
        let watermark = |id| {
            let stream = catalog.get(id)?;
            stream.definition.stream.as_ref()?.event_time.as_ref()?;
            Some((id, stream.progress.watermark(snapshot.version())))
        };
        let watermarks = catalog.inputs(view).into_iter().filter_map(watermark).collect();
        Self { now: snapshot.timestamp(), watermarks }
    }

    /// The watermarks that have a value, for a checkpoint.
    pub fn save(&self) -> Vec<(RelationId, i64)> {
        self.watermarks.iter().filter_map(|&(stream, time)| Some((stream, time?))).collect()
    }

    /// Goes back to watermarks that were saved.
    pub fn rewind(&mut self, saved: &[(RelationId, i64)]) {
        for (stream, watermark) in &mut self.watermarks {
            *watermark = saved.iter().find(|(known, _)| known == stream).map(|&(_, time)| time);
        }
    }

    /// Moves on to a commit.
    pub fn pass(&mut self, commit: &Commit) {
        self.now = commit.timestamp;
        for (stream, watermark) in &mut self.watermarks {
            let raised = commit.watermarks().find(|(raised, _)| raised == stream);
            *watermark = raised.map(|(_, time)| time).or(*watermark);
        }
    }

    /// No row that a stream gets after this step has an earlier time.
    pub fn watermark(&self, stream: RelationId) -> Option<i64> {
        self.watermarks.iter().find(|(known, _)| *known == stream)?.1
    }
}

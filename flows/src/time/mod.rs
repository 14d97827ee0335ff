//! The two times of a step: the clock's, and each stream's watermark.

#[allow(dead_code)]
mod horizon;

use freshet_storage::store::Snapshot;
use freshet_storage::{Commit, Definition, RelationId};

#[allow(unused_imports)]
pub(crate) use self::horizon::Horizon;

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

//! What a checkpoint keeps for consumers: logs, the past of dropped relations, and compacted logs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{FileName, LogFile, LogId};
use crate::store::{Revision, RowsEntry};
use crate::{Definition, Moment, RelationId, Version};

/// How much of each log is kept for consumers that are behind.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retention {
    /// In bytes.
    pub bytes: u64,
    /// By the age of a file's last commit. Zero is no limit.
    pub age: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        Self { bytes: 1 << 30, age: Duration::ZERO }
    }
}

/// For some commits, the last that changed each relation. That of [`RelationId::ANY`] is the last
/// of all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LastChanges(pub BTreeMap<RelationId, Version>);

impl LastChanges {
    /// Adds a commit, or a part of one.
    pub fn note(&mut self, version: Version, relations: impl IntoIterator<Item = RelationId>) {
        relations.into_iter().chain([RelationId::ANY]).for_each(|it| self.note_only(version, it));
    }

    /// Adds a change that only those who ask for its relation by id hear of.
    pub fn note_only(&mut self, version: Version, relation: RelationId) {
        let last = self.0.entry(relation).or_default();
        *last = version.max(*last);
    }

    /// Whether one of the commits is after `version`, and changed one of `relations`.
    pub fn follow(&self, version: Version, relations: &[RelationId]) -> bool {
        relations.iter().any(|relation| self.0.get(relation) > Some(&version))
    }
}

/// A file of a log, with what decides who needs it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeptFile {
    /// The file.
    pub file: LogFile,
    /// That of its last commit.
    pub timestamp: i64,
    /// What its commits change.
    pub changes: LastChanges,
}

/// The part of a log that is kept. Files that nobody needed may be missing anywhere in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogEntry {
    /// Nobody can read it from before this version.
    pub floor: Version,
    /// What the commits change that are gone since.
    pub freed: LastChanges,
    /// Its files, in order.
    pub files: Vec<KeptFile>,
}

impl LogEntry {
    /// A log that begins after `floor`.
    pub fn after(floor: Version) -> Self {
        Self { floor, ..Self::default() }
    }

    pub(super) fn names(&self, log: LogId) -> impl Iterator<Item = FileName> {
        self.files.iter().map(move |kept| FileName::Log(log, kept.file.first))
    }
}

/// A dropped table or view that a consumer follows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DroppedEntry {
    /// Its id.
    pub id: RelationId,
    /// The version that created it.
    pub created: Version,
    /// Its last definitions, oldest first.
    pub revisions: Vec<Revision>,
    /// The commit that dropped it.
    pub dropped: Moment,
    /// A view's last changes.
    pub log: LogEntry,
}

/// What stands for the commits that a consumer with compaction has fallen behind by.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CompactedEntry {
    /// They are those after this version.
    pub from: Version,
    /// They end with this one.
    pub through: Version,
    /// Its relations.
    pub relations: Vec<UndoEntry>,
}

/// One relation in a compacted log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UndoEntry {
    /// Its definition, when the relation came into that log.
    pub definition: Arc<Definition>,
    /// The rows of its [`Undo`](crate::store::Undo), if it has one.
    pub rows: Option<RowsEntry>,
    /// Whether the consumer must get all its rows again.
    pub is_whole: bool,
    /// Whether a view failed at the start, if it has failed or recovered since.
    pub was_failing: Option<bool>,
}

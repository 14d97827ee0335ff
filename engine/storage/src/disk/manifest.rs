//! The root of a checkpoint. Renaming a new manifest into place is what makes one happen.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};

use super::log::{pack, unpack};
use super::timeline::PageEntry;
use super::{
    CompactedEntry, DroppedEntry, FileName, Folder, LogEntry, LogId, Retention, UndoEntry,
};
use crate::store::{Globals, Revision, RowsEntry, Standing};
use crate::{Cursor, Definition, Epoch, Error, Moment, RelationId, Result, Upstream, Version};

/// No version gets near this, and no file's number. So adding to one cannot overflow.
const MAX_COUNT: u64 = 1 << 62;

/// A whole database at one version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Drawn when it was created. Unlike the epoch, it can never change, since it seeds checksums.
    pub id: u64,
    /// Its history.
    pub epoch: Epoch,
    /// The version. The WAL holds those after it.
    pub version: Version,
    /// The WAL is known to have been synced up to here, so it must not end earlier.
    pub durable: Version,
    /// Whether a process has run at `version` without saving what its views gave there.
    pub reopened: bool,
    /// That version's timestamp.
    pub timestamp: i64,
    /// Above every relation's id, past or present.
    pub next_relation: RelationId,
    /// Above the number of every file that it refers to.
    pub next_file: u64,
    /// Its schemas, and the user's version number.
    pub globals: Globals,
    /// Its tables and views, oldest first.
    pub relations: Vec<RelationEntry>,
    /// The named consumers. They may be ahead of `version`, but are durable in the WAL.
    pub consumers: BTreeMap<String, Cursor>,
    /// The WAL up to `version` that is kept for consumers.
    pub wal: LogEntry,
    /// The limits on that, and on each view's log.
    pub retention: Retention,
    /// The dropped relations that consumers follow.
    pub dropped: Vec<DroppedEntry>,
    /// For each schema, the last version whose DDL in it can no longer be told.
    pub forgotten: BTreeMap<String, Version>,
    /// The compacted logs, by consumer.
    pub compacted: BTreeMap<String, CompactedEntry>,
    /// For a replica, the last commit of its primary that it has.
    pub upstream: Option<Upstream>,
    /// What is kept of earlier versions, if history is set.
    pub history: Option<HistoryEntry>,
}

/// The history setting, and what it keeps besides the old rows in segments.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HistoryEntry {
    /// How long a version stays readable after the next has replaced it.
    pub window: Duration,
    /// The oldest version that can be read.
    pub floor: Version,
    /// The timestamps of the versions from there on.
    pub timeline: Vec<PageEntry>,
    /// The relations that have been dropped since, each with the commit that dropped it.
    pub dropped: Vec<(Moment, RelationEntry)>,
    /// The globals that have been replaced since, each with the version that replaced them.
    pub globals: Vec<(Version, Globals)>,
}

/// A table or a view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RelationEntry {
    /// What it is.
    pub definition: Arc<Definition>,
    /// The commit that made it so.
    pub since: Moment,
    /// The version that created it.
    pub created: Version,
    /// The definitions before it that a log or history may still want, oldest first.
    pub former: Vec<Revision>,
    /// The next number of each column that has a counter.
    pub counters: Vec<i64>,
    /// Its rows.
    pub rows: RowsEntry,
    /// A stream's watermark and counts.
    pub standing: Option<Standing>,
    /// A view's flow. A view that was filling has none, nor any rows, and is filled again at open.
    pub state: Option<StateEntry>,
    /// A view's changes that are kept for consumers.
    pub log: LogEntry,
}

/// A flow's saved state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StateEntry {
    /// The version of the state and of the view's rows. It is the manifest's, unless the view had
    /// stopped. One that can be filled again then has no files, and for another, the logs are kept.
    pub version: Version,
    /// The watermarks of the streams under the view, at that version.
    pub watermarks: Vec<(RelationId, i64)>,
    /// The first `now()` at which the view changes with no write.
    pub due: Option<i64>,
    /// Identifies the circuit that can read it.
    pub fingerprint: u32,
    /// The whole state, then the changes at each later checkpoint, as file numbers and sizes.
    pub files: Vec<(u64, usize)>,
    /// The error of the view's query, if it fails.
    #[serde(default, with = "crate::stored")]
    pub failure: Option<Error>,
    /// The versions in the view's log at which it was stopped. Their changes come at the end of each.
    pub gaps: Vec<Range<Version>>,
    /// For a view that is saved as of an earlier checkpoint: consumers may have had its changes up to here.
    pub delivered: Option<Version>,
}

impl RelationEntry {
    fn files(&self) -> impl Iterator<Item = FileName> {
        let log = self.log.names(LogId::View(self.definition.id));
        let state =
            self.state.iter().flat_map(|state| &state.files).map(|file| FileName::State(file.0));
        self.rows.files().chain(log).chain(state)
    }

    fn is_well_formed(&self) -> bool {
        let mut definitions =
            self.former.iter().map(|(_, former)| former).chain([&self.definition]);
        self.rows.is_well_formed() && definitions.all(|definition| definition.is_well_formed())
    }
}

impl Manifest {
    /// The folder's manifest, or `None` if it holds no database.
    pub fn load(folder: &Folder) -> Result<Option<Self>> {
        if folder.list()?.iter().all(|&name| name == FileName::NewManifest) {
            return Ok(None);
        }
        let mut manifest = None;
        folder.read(FileName::Manifest, |bytes| unpack(bytes).map(|read| manifest = Some(read)))?;
        let manifest = manifest.filter(Self::is_well_formed);
        manifest.map(Some).ok_or_else(|| folder.damaged(FileName::Manifest, "it is malformed"))
    }

    /// The cache knows a file by its number alone, so each must have its own.
    fn is_well_formed(&self) -> bool {
        use FileName::{Deletes, Run, Segment, State, Timeline};
        let mut numbers = HashSet::new();
        let has_own_number = |file| match file {
            Segment(number) | Deletes(number) | Run(number) | State(number) | Timeline(number) => {
                number < self.next_file && numbers.insert(number)
            }
            _ => true,
        };
        let is_told = |DroppedEntry { revisions, .. }: &DroppedEntry| {
            !revisions.is_empty() && revisions.iter().all(|(_, it)| it.is_well_formed())
        };
        let is_sound = |undo: &UndoEntry| {
            undo.definition.is_well_formed() && undo.rows.iter().all(RowsEntry::is_well_formed)
        };
        self.version.0.max(self.next_file) < MAX_COUNT
            && self.entries().all(RelationEntry::is_well_formed)
            && self.dropped.iter().all(is_told)
            && self.undos().all(is_sound)
            && self.files().all(has_own_number)
    }

    /// The files that it refers to.
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let dropped = self.dropped.iter().flat_map(|entry| entry.log.names(LogId::View(entry.id)));
        let undos = self.undos().flat_map(|undo| &undo.rows).flat_map(RowsEntry::files);
        let kept = self.wal.names(LogId::Wal).chain(dropped).chain(undos);
        let timeline =
            self.history.iter().flat_map(|history| &history.timeline).map(PageEntry::file);
        self.entries().flat_map(RelationEntry::files).chain(kept).chain(timeline)
    }

    /// The relations of all its compacted logs.
    pub(super) fn undos(&self) -> impl Iterator<Item = &UndoEntry> {
        self.compacted.values().flat_map(|compacted| &compacted.relations)
    }

    /// Its relations, and the dropped ones that history keeps.
    pub fn entries(&self) -> impl Iterator<Item = &RelationEntry> {
        let dropped = self.history.iter().flat_map(|history| &history.dropped);
        self.relations.iter().chain(dropped.map(|(_, entry)| entry))
    }

    /// Makes this the folder's manifest. The files that it refers to must have been synced.
    pub fn install(&self, folder: &Folder) -> Result<()> {
        folder.write(FileName::NewManifest, [pack(self)])?;
        folder.sync()?;
        folder.rename(FileName::NewManifest, FileName::Manifest)?;
        folder.sync()
    }

    /// Whether the rows of a view are behind its version, since that view had stopped.
    pub fn has_stopped_view(&self) -> bool {
        self.relations.iter().flat_map(|it| &it.state).any(|state| state.version < self.version)
    }

    /// Records that its stopped views are about to be started again.
    pub fn note_reopened(&mut self, folder: &Folder) -> Result<()> {
        if self.reopened || !self.has_stopped_view() {
            return Ok(());
        }
        self.reopened = true;
        self.install(folder)
    }

    /// Records that the WAL has been synced up to `version`.
    pub fn note_durable(&mut self, folder: &Folder, version: Version) -> Result<()> {
        if version <= self.durable {
            return Ok(());
        }
        self.durable = version;
        self.install(folder)
    }

    /// Removes the files that it does not refer to, but none that is claimed, and no log file
    /// that is `in_use`.
    pub fn sweep(&self, folder: &Folder, in_use: impl Fn(LogId, Version) -> bool) -> Result<()> {
        let needed: HashSet<_> = self.files().chain([FileName::Manifest]).collect();
        for name in folder.list()? {
            let used = folder.is_claimed(name)
                || matches!(name, FileName::Log(log, first) if in_use(log, first));
            if !used && !needed.contains(&name) {
                folder.remove(name)?;
            }
        }
        Ok(())
    }
}

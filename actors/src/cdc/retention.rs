//! Which part of a log is kept, and for whom.
//!
//! A file stays while someone has yet to read a change in it to a relation that they follow. So the
//! consumer of a quiet table keeps nothing, and loses nothing when the files around it go:
//!
//! ```text
//! files                  [a b]   [a]   [a]   [a b]
//! kept for a reader of b   yes     no    no    yes
//! ```

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use freshet_storage::disk::{KeptFile, LogEntry, LogFile, Retention};
use freshet_storage::{Commit, Error, RelationId, Result, Version, error};
use parking_lot::RwLock;

/// Where a need is until it is set. It is for all that the log has, so it is never lost.
const AT_FLOOR: u64 = u64::MAX;

/// What one reader has yet to read: the changes to some relations after a version.
pub(super) struct Need {
    version: AtomicU64,
    pub relations: RwLock<Vec<RelationId>>,
}

/// A log's files, and the needs that they are kept for.
#[derive(Default)]
pub(super) struct Log {
    pub entry: LogEntry,
    needs: Vec<Weak<Need>>,
}

pub(super) fn lost(after: Version) -> Error {
    error!(PositionLost, "the changes after version {after} are no longer kept")
}

impl Need {
    pub fn set(&self, version: Option<Version>) {
        self.version.store(version.map_or(AT_FLOOR, |version| version.0), Ordering::SeqCst);
    }

    fn version(&self) -> Option<Version> {
        Some(self.version.load(Ordering::SeqCst)).filter(|&it| it != AT_FLOOR).map(Version)
    }

    fn wants_file(&self, file: &KeptFile) -> bool {
        file.changes.follow(self.version().unwrap_or_default(), &self.relations.read())
    }

    /// Whether it has rows to read in a file. A replica also wants the commit that is its own last
    /// acknowledgement, and that must not age it.
    fn wants_rows(&self, file: &KeptFile) -> bool {
        let (version, relations) = (self.version().unwrap_or_default(), self.relations.read());
        let is_followed = |id| relations.contains(id) || relations.contains(&RelationId::ANY);
        let mut changes = file.changes.0.iter().filter(|(id, _)| **id != RelationId::ANY);
        changes.any(|(id, &last)| last > version && is_followed(id))
    }

    fn wants(&self, commit: &Commit) -> bool {
        self.version() < Some(commit.version) && touches(commit, &self.relations.read())
    }
}

pub(super) fn touches(commit: &Commit, relations: &[RelationId]) -> bool {
    commit.relations().chain([RelationId::ANY]).any(|changed| relations.contains(&changed))
}

impl Log {
    pub fn new(entry: LogEntry) -> Self {
        Self { entry, needs: Vec::new() }
    }

    pub fn add_need(&mut self, relations: Vec<RelationId>) -> Arc<Need> {
        let need = Arc::new(Need { version: AT_FLOOR.into(), relations: relations.into() });
        self.needs.retain(|need| need.strong_count() > 0);
        self.needs.push(Arc::downgrade(&need));
        need
    }

    /// Refuses a reader that would miss a change.
    pub fn check(&self, after: Version, relations: &[RelationId]) -> Result<()> {
        let is_lost = after < self.entry.floor || self.entry.freed.follow(after, relations);
        if is_lost { Err(lost(after)) } else { Ok(()) }
    }

    /// A need that is lost keeps nothing.
    pub fn is_lost(&self, need: &Need) -> bool {
        let LogEntry { floor, freed, .. } = &self.entry;
        need.version().is_some_and(|it| it < *floor || freed.follow(it, &need.relations.read()))
    }

    fn needs(&self) -> impl Iterator<Item = Arc<Need>> {
        self.needs.iter().filter_map(Weak::upgrade).filter(|need| !self.is_lost(need))
    }

    /// The version after which someone wants every commit.
    pub fn oldest_need(&self) -> Version {
        let whole = self.needs().filter(|need| need.relations.read().contains(&RelationId::ANY));
        whole.map(|need| need.version().unwrap_or(self.entry.floor)).min().unwrap_or(Version::MAX)
    }

    pub fn is_wanted(&self, commit: &Commit) -> bool {
        let mut needs = self.needs.iter().filter_map(Weak::upgrade);
        needs.any(|need| need.wants(commit) && !self.is_lost(&need))
    }

    /// Notes a commit, and the file that it went to as that now stands.
    pub fn append(&mut self, commit: &Commit, file: LogFile) {
        let files = &mut self.entry.files;
        let open = files.pop_if(|last| last.file.first == file.first);
        let mut changes = open.map(|open| open.changes).unwrap_or_default();
        changes.note(commit.version, commit.relations());
        files.push(KeptFile { file, timestamp: commit.timestamp, changes });
    }

    /// The size of the files that have something for a need.
    pub fn bytes_for(&self, need: &Need) -> u64 {
        self.entry.files.iter().filter(|it| need.wants_file(it)).map(|it| it.file.bytes).sum()
    }

    /// For each file up to a checkpoint, whether it stays.
    pub fn plan(&self, checkpoint: Version, limits: Retention, now: i64) -> Vec<bool> {
        let files = &self.entry.files;
        let files = &files[..files.partition_point(|it| it.file.last <= checkpoint)];
        let is_too_old = |need: &Need| {
            files.iter().any(|file| is_old(file.timestamp, limits, now) && need.wants_rows(file))
        };
        let needs = self.needs().filter(|need| !is_too_old(need));
        fit(
            needs,
            files.len(),
            |need, at| need.wants_file(&files[at]),
            |at| files[at].file.bytes,
            limits.bytes,
        )
    }

    /// The same for the commits of a log that has no files. A need that is not yet set may prove to
    /// be for any of them, and then there is no plan.
    pub fn plan_commits(
        &self,
        commits: &VecDeque<Arc<Commit>>,
        size: fn(&Commit) -> usize,
        most: u64,
    ) -> Option<Vec<bool>> {
        let wants = |need: &Need, at: usize| need.wants(&commits[at]);
        let is_settled = self.needs().all(|need| need.version().is_some());
        is_settled
            .then(|| fit(self.needs(), commits.len(), wants, |at| size(&commits[at]) as u64, most))
    }

    /// Whether a plan takes a file from a need.
    pub fn fails(&self, need: &Need, plan: &[bool]) -> bool {
        self.entry.files.iter().zip(plan).any(|(file, stays)| !stays && need.wants_file(file))
    }

    /// Lets go of the files that do not stay, and returns the record of those that do.
    pub fn carry_out(&mut self, plan: &[bool]) -> LogEntry {
        let (LogEntry { floor, freed, files }, mut stays) = (&mut self.entry, plan.iter());
        for gone in files.extract_if(.., |_| stays.next() == Some(&false)) {
            gone.changes.0.iter().for_each(|(&relation, &last)| freed.note(last, [relation]));
        }
        let files = files[..plan.iter().filter(|&&stays| stays).count()].to_vec();
        LogEntry { floor: *floor, freed: freed.clone(), files }
    }
}

/// For each of `count` items, whether it stays within `most` bytes.
///
/// A need is met whole or not at all. The smallest are met first, so a dead consumer of a busy
/// table takes no other with it.
fn fit(
    needs: impl Iterator<Item = Arc<Need>>,
    count: usize,
    wants: impl Fn(&Need, usize) -> bool,
    bytes: impl Fn(usize) -> u64,
    most: u64,
) -> Vec<bool> {
    let wanted = |need: Arc<Need>| Vec::from_iter((0..count).filter(|&place| wants(&need, place)));
    let mut needs = Vec::from_iter(needs.map(wanted));
    needs.sort_by_cached_key(|places| places.iter().copied().map(&bytes).sum::<u64>());
    let (mut stays, mut total) = (vec![false; count], 0);
    for places in needs {
        let more: u64 = places.iter().copied().filter(|&place| !stays[place]).map(&bytes).sum();
        if total + more <= most {
            total += more;
            places.iter().for_each(|&place| stays[place] = true);
        }
    }
    stays
}

pub(super) fn is_old(timestamp: i64, limits: Retention, now: i64) -> bool {
    !limits.age.is_zero()
        && i128::from(now) - i128::from(timestamp) > limits.age.as_micros() as i128
}

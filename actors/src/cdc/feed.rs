//! One change log as consumers see it: recent commits in memory, and older ones in files.
//!
//! Whoever needs the changes after some version has a [`Hold`] there.
//!
//! ```text
//!          floor          recent_floor        logged
//!   gone     |   in files      |   in memory too  |
//! ```

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use freshet_storage::disk::{Folder, KeptFile, LogEntry, LogFile, LogId, LogReader, Retention};
use freshet_storage::store::Watermark;
use freshet_storage::{Commit, ErrorKind, Memory, RelationId, Result, Version, bail};
use parking_lot::Mutex;

use super::retention::{Log, Need, is_old};
use crate::Settings;

/// Feeds with files keep up to this much in memory, for the consumers that keep up.
const MAX_RECENT_BYTES: usize = 32 << 20;
/// A feed may keep this part of the feeds' memory, whatever the others hold.
const SURE_PARTS: usize = 32;
/// A reader takes commits from memory until it has this many bytes, so it seldom takes the lock.
const BYTES_AT_ONCE: usize = 256 << 10;

/// Where feeds keep their commits, and how many.
#[derive(Clone)]
pub(super) struct Limits {
    folder: Option<Folder>,
    retention: Retention,
    /// For all feeds together, and what they hold of that.
    memory_bytes: usize,
    held_by_all: Arc<AtomicUsize>,
}

pub(crate) struct Feed {
    pub id: LogId,
    pub folder: Option<Folder>,
    /// It has been given every commit up to here.
    pub logged: Watermark,
    limits: Limits,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    log: Log,
    recent_floor: Version,
    recent: VecDeque<Arc<Commit>>,
    /// The size of `recent`, and the part of that which is not staged in files.
    recent_bytes: usize,
    held_bytes: usize,
}

/// Keeps a feed's changes after a version, until it is dropped.
pub(crate) struct Hold {
    pub feed: Arc<Feed>,
    need: Arc<Need>,
}

/// Where a feed's next commits are.
pub(super) enum Next {
    Recent(VecDeque<Arc<Commit>>),
    File(LogFile),
}

fn whole_size(commit: &Commit) -> usize {
    size_of::<Commit>() + commit.pieces.bytes()
}

fn held_size(commit: &Commit) -> usize {
    size_of::<Commit>() + commit.pieces.held_bytes() + commit.pieces.shown_bytes()
}

impl Kept {
    fn note_gone(&mut self, commit: &Commit, is_for_good: bool) {
        self.recent_bytes -= whole_size(commit);
        self.held_bytes -= held_size(commit);
        if is_for_good {
            self.log.entry.freed.note(commit.version, commit.relations());
        }
    }

    /// For a feed with no files, whose commits have `bytes` by some measure: past `most`, it lets go
    /// of them as a checkpoint does of files.
    fn thin(&mut self, size: fn(&Commit) -> usize, bytes: usize, most: u64) {
        if bytes as u64 > most
            && let Some(plan) = self.log.plan_commits(&self.recent, size, most)
        {
            for (commit, stays) in std::mem::take(&mut self.recent).into_iter().zip(plan) {
                if stays { self.recent.push_back(commit) } else { self.note_gone(&commit, true) }
            }
        }
    }
}

impl Limits {
    pub fn new(settings: &Settings, memory: &Memory) -> Self {
        // With no files, what a feed cannot hold is lost to its consumers.
        let memory_bytes = match settings.folder {
            Some(_) => (memory.buffer_share() / 2).min(MAX_RECENT_BYTES),
            None => memory.work_share() / 2,
        };
        let (folder, retention) = (settings.folder.clone(), settings.retention());
        Self { folder, retention, memory_bytes, held_by_all: Arc::default() }
    }
}

impl Feed {
    /// A feed whose commits up to `version` are those of `entry`.
    pub(super) fn new(id: LogId, limits: &Limits, entry: &LogEntry, version: Version) -> Arc<Self> {
        let kept = Kept { log: Log::new(entry.clone()), recent_floor: version, ..Kept::default() };
        let (folder, limits) = (limits.folder.clone(), limits.clone());
        Arc::new(Self { id, folder, logged: Watermark::default(), limits, kept: kept.into() })
    }

    /// Holds all that the feed has. Any snapshot taken from now on is at or after the hold.
    pub fn hold(self: &Arc<Self>) -> Hold {
        self.hold_for(vec![RelationId::ANY])
    }

    /// The same, for the changes to some relations alone.
    pub(super) fn hold_for(self: &Arc<Self>, relations: Vec<RelationId>) -> Hold {
        Hold { feed: self.clone(), need: self.kept.lock().log.add_need(relations) }
    }

    /// Adds commits that are published, each with its file if there are files. They are all up to
    /// `through`.
    pub fn push<'a>(
        &self,
        commits: impl Iterator<Item = &'a Arc<Commit>>,
        mut files: impl Iterator<Item = LogFile>,
        through: Version,
    ) {
        let mut guard = self.kept.lock();
        let (kept, mut now) = (&mut *guard, i64::MIN);
        let held_before = kept.held_bytes;
        for commit in commits {
            files.next().inspect(|&file| kept.log.append(commit, file));
            kept.recent_bytes += whole_size(commit);
            kept.held_bytes += held_size(commit);
            kept.recent.push_back(commit.clone());
            now = commit.timestamp;
        }
        let Limits { retention, memory_bytes, held_by_all, .. } = &self.limits;
        let held_by_others = held_by_all.load(Ordering::Relaxed) - held_before;
        let memory_bytes =
            memory_bytes.saturating_sub(held_by_others).max(memory_bytes / SURE_PARTS);
        let most = if self.folder.is_some() { memory_bytes as u64 } else { retention.bytes };
        if self.folder.is_none() {
            kept.thin(whole_size, kept.recent_bytes, most);
            kept.thin(held_size, kept.held_bytes, memory_bytes as u64);
        }
        while let over = (kept.recent_bytes as u64 > most || kept.held_bytes > memory_bytes)
            && let Some(commit) = kept.recent.pop_front_if(|commit| {
                over || is_old(commit.timestamp, *retention, now) || !kept.log.is_wanted(commit)
            })
        {
            kept.recent_floor = commit.version;
            kept.note_gone(&commit, self.folder.is_none());
        }
        held_by_all.fetch_add(kept.held_bytes.wrapping_sub(held_before), Ordering::Relaxed);
        drop(guard);
        self.logged.advance(through);
    }

    /// Adds the files that recovery has found.
    pub fn recovered(&self, files: &[KeptFile]) {
        if let Some(KeptFile { file, .. }) = files.last() {
            let mut kept = self.kept.lock();
            kept.log.entry.files.extend_from_slice(files);
            kept.recent_floor = file.last;
            self.logged.advance(file.last);
        }
    }

    /// The version after which someone wants every commit.
    pub fn oldest_hold(&self) -> Version {
        self.kept.lock().log.oldest_need()
    }

    /// For a flow about to take the commits `first` to `last`: the version up to which nobody
    /// wants the view's changes. From now on nobody can.
    pub fn unwanted_through(&self, first: Version, last: Version) -> Version {
        let log = &mut self.kept.lock().log;
        let through = log.oldest_need().min(last);
        if through >= first {
            log.entry.floor = log.entry.floor.max(through);
        }
        through
    }

    /// Gives up the changes up to `version`, whoever holds them.
    pub fn forget_through(&self, version: Version) {
        let floor = &mut self.kept.lock().log.entry.floor;
        *floor = version.max(*floor);
    }

    /// Lets no consumer of its view go on from before `version`. The views on that one still can.
    pub fn lose_consumers_before(&self, version: Version, view: RelationId) {
        self.kept.lock().log.entry.freed.note_only(version, view);
    }

    /// Forgets that a relation which nobody can follow any longer has had changes.
    pub(super) fn forget_relations(&self, is_known: impl Fn(RelationId) -> bool) {
        let freed = &mut self.kept.lock().log.entry.freed.0;
        freed.retain(|&id, _| id == RelationId::ANY || is_known(id));
    }

    /// Lets go of the files up to a checkpoint that no hold needs, or that are past retention.
    /// Returns what the checkpoint must keep.
    pub fn retain(&self, checkpoint: Version, now: i64) -> LogEntry {
        let log = &mut self.kept.lock().log;
        log.carry_out(&log.plan(checkpoint, self.limits.retention, now))
    }

    /// Whether [`Feed::retain`] would let go of a file.
    pub(super) fn has_surplus(&self, checkpoint: Version, now: i64) -> bool {
        self.kept.lock().log.plan(checkpoint, self.limits.retention, now).contains(&false)
    }

    pub(super) fn has_file(&self, first: Version) -> bool {
        self.kept.lock().log.entry.files.iter().any(|kept| kept.file.first == first)
    }

    /// The bytes of its files after a checkpoint.
    pub fn bytes_after(&self, checkpoint: Version) -> u64 {
        let kept = self.kept.lock();
        let files = kept.log.entry.files.iter().map(|kept| kept.file);
        files.filter(|file| file.first > checkpoint).map(|file| file.bytes).sum()
    }

    /// Opens a file for a reader of the changes after a version. A file that a checkpoint has
    /// removed meanwhile, this engine's or a later one's, is no damage.
    pub(super) fn open(
        &self,
        file: LogFile,
        after: Version,
        relations: &[RelationId],
    ) -> Result<LogReader> {
        let folder = self.folder.as_ref().expect("a feed with files has a folder");
        LogReader::open(folder, self.id, file.first).or_else(|error| {
            self.check(after, relations)?;
            match self.logged.ended().filter(|_| error.kind() == ErrorKind::Corrupt) {
                Some(reason) => bail!(
                    PositionLost,
                    "the changes after version {after} can no longer be read here: {reason}"
                ),
                None => Err(error),
            }
        })
    }

    /// Refuses a reader that would miss a change to one of `relations`.
    pub(super) fn check(&self, after: Version, relations: &[RelationId]) -> Result<()> {
        self.kept.lock().log.check(after, relations)
    }

    /// Finds the first commits after a version, passing over files that change none of `relations`.
    pub(super) fn next(&self, after: Version, relations: &[RelationId]) -> Result<Next> {
        let Kept { log, recent, recent_floor, .. } = &*self.kept.lock();
        log.check(after, relations)?;
        let files = &log.entry.files;
        let later = &files[files.partition_point(|kept| kept.file.last <= after)..];
        let mut older =
            later.iter().take_while(|kept| after.max(kept.file.first.previous()) < *recent_floor);
        if let Some(kept) = older.find(|kept| kept.changes.follow(after, relations)) {
            return Ok(Next::File(kept.file));
        }
        let mut bytes = 0;
        let has_room = |commit: &&Arc<Commit>| {
            let taken = bytes;
            bytes += held_size(commit);
            taken < BYTES_AT_ONCE
        };
        let first = recent.partition_point(|commit| commit.version <= after);
        Ok(Next::Recent(recent.range(first..).take_while(has_room).cloned().collect()))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.limits.held_by_all.fetch_sub(self.kept.get_mut().held_bytes, Ordering::Relaxed);
    }
}

impl Hold {
    pub fn set(&self, version: Version) {
        self.need.set(Some(version));
    }

    /// Holds all that the feed has again.
    pub(super) fn reset(&self) {
        self.need.set(None);
    }

    pub(super) fn set_relations(&self, relations: Vec<RelationId>) {
        *self.need.relations.write() = relations;
    }

    pub(super) fn is_lost(&self) -> bool {
        self.feed.kept.lock().log.is_lost(&self.need)
    }

    /// Whether [`Feed::retain`] would take something from it.
    pub(super) fn is_overdue(&self, checkpoint: Version, now: i64) -> bool {
        let log = &self.feed.kept.lock().log;
        let plan = log.plan(checkpoint, self.feed.limits.retention, now);
        !log.is_lost(&self.need) && log.fails(&self.need, &plan)
    }

    /// The size of the files that it keeps.
    pub(super) fn bytes(&self) -> u64 {
        let log = &self.feed.kept.lock().log;
        if log.is_lost(&self.need) { 0 } else { log.bytes_for(&self.need) }
    }
}

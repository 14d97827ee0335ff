//! One change log as consumers see it: recent commits in memory, and older ones in files.
//!
//! Whoever needs the changes after some version has a [`Hold`] there. The feed keeps what lies
//! after the oldest hold, up to the retention limit. Its floor says where that starts:
//!
//! ```text
//!          floor          recent_floor        logged
//!   gone     |   in files      |   in memory too  |
//! ```

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use freshet_storage::disk::{Folder, LogEntry, LogFile, LogId, LogReader, Manifest};
use freshet_storage::store::Watermark;
use freshet_storage::{Commit, Error, ErrorKind, Memory, RelationId, Result, Version, bail};
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::Settings;

/// Feeds with files keep up to this much in memory, for the consumers that keep up.
const MAX_RECENT_BYTES: usize = 32 << 20;
/// A feed may keep this part of the feeds' memory, whatever the others hold.
const SURE_PARTS: usize = 32;

/// Where a hold is until it is set. It follows the floor, so it is never lost.
const AT_FLOOR: u64 = u64::MAX;

/// How much a feed keeps.
#[derive(Clone)]
struct Limits {
    retention_bytes: u64,
    /// For all feeds together, and what they hold of that.
    memory_bytes: usize,
    held_by_all: Arc<AtomicUsize>,
}

/// The feeds of a database. A view's lives as long as its flow or a consumer has it.
pub(crate) struct Feeds {
    pub wal: Arc<Feed>,
    views: Mutex<HashMap<RelationId, Weak<Feed>>>,
}

impl Feeds {
    /// The feeds as of a checkpoint. The caller keeps the views' alive until their flows start.
    pub fn new(
        settings: &Settings,
        memory: &Memory,
        manifest: &Manifest,
    ) -> (Self, Vec<Arc<Feed>>) {
        // With no files, what a feed cannot hold is lost to its consumers.
        let memory_bytes = match settings.folder {
            Some(_) => (memory.buffer_share() / 2).min(MAX_RECENT_BYTES),
            None => memory.work_share() / 2,
        };
        let limits = Limits {
            retention_bytes: settings.retention_bytes,
            memory_bytes,
            held_by_all: Arc::default(),
        };
        let feed = |id, kept: &LogEntry| {
            Feed::new(id, settings.folder.clone(), limits.clone(), kept, manifest.version)
        };
        let views = manifest.relations.iter().filter(|entry| entry.definition.is_materialized());
        let views: Vec<_> = views
            .map(|entry| (entry.definition.id, feed(LogId::View(entry.definition.id), &entry.log)))
            .collect();
        let weak = views.iter().map(|(id, feed)| (*id, Arc::downgrade(feed))).collect();
        let feeds = Self { wal: feed(LogId::Wal, &manifest.wal), views: Mutex::new(weak) };
        feeds.wal.logged.advance(manifest.version);
        (feeds, views.into_iter().map(|(_, feed)| feed).collect())
    }

    pub fn view(&self, id: RelationId) -> Arc<Feed> {
        let mut views = self.views.lock();
        views.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let Feed { folder, limits, .. } = &*self.wal;
            let feed = Feed::new(
                LogId::View(id),
                folder.clone(),
                limits.clone(),
                &LogEntry::default(),
                Version(0),
            );
            self.wal.logged.ended().inspect(|&reason| feed.logged.end(reason.clone()));
            views.retain(|_, feed| feed.strong_count() > 0);
            views.insert(id, Arc::downgrade(&feed));
            feed
        })
    }

    /// Whether a view's subscribers may still read a file, as after the view was dropped.
    pub fn has_file(&self, log: LogId, first: Version) -> bool {
        let LogId::View(view) = log else { return false };
        let feed = self.views.lock().get(&view).and_then(Weak::upgrade);
        feed.is_some_and(|feed| feed.kept.lock().files.iter().any(|file| file.first == first))
    }

    pub fn end(&self, reason: &Error) {
        self.wal.logged.end(reason.clone());
        self.views
            .lock()
            .values()
            .filter_map(Weak::upgrade)
            .for_each(|feed| feed.logged.end(reason.clone()));
    }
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
    floor: Version,
    files: Vec<LogFile>,
    recent_floor: Version,
    recent: VecDeque<Arc<Commit>>,
    /// The size of `recent`, and the part of that which is not staged in files.
    recent_bytes: usize,
    held_bytes: usize,
    holds: Vec<Weak<AtomicU64>>,
}

/// Keeps a feed's changes after a version, until it is dropped.
pub(crate) struct Hold {
    pub feed: Arc<Feed>,
    version: Arc<AtomicU64>,
}

/// Where a feed's next commit is.
pub(crate) enum Next {
    Recent(Arc<Commit>),
    File(LogFile),
    NotYet,
}

impl Kept {
    /// A hold that the floor has passed is lost, and keeps nothing.
    fn oldest_hold(&mut self) -> Version {
        self.holds.retain(|hold| hold.strong_count() > 0);
        let holds = self
            .holds
            .iter()
            .filter_map(Weak::upgrade)
            .map(|hold| hold.load(Ordering::SeqCst))
            .map(|version| if version == AT_FLOOR { self.floor } else { Version(version) });
        holds.filter(|&version| version >= self.floor).min().unwrap_or(Version::MAX)
    }

    fn check(&self, after: Version) -> Result<()> {
        if after < self.floor {
            bail!(
                PositionLost,
                "the changes after version {after} are no longer kept: the log starts after {}. Drop the \
                 consumer if it has a name, and subscribe with a snapshot",
                self.floor
            );
        }
        Ok(())
    }
}

impl Feed {
    fn new(
        id: LogId,
        folder: Option<Folder>,
        limits: Limits,
        kept: &LogEntry,
        version: Version,
    ) -> Arc<Self> {
        let kept = Kept {
            floor: kept.floor,
            files: kept.files.clone(),
            recent_floor: version,
            ..Kept::default()
        };
        Arc::new(Self { id, folder, logged: Watermark::default(), limits, kept: kept.into() })
    }

    /// Holds all that the feed has. Any snapshot taken from now on is at or after the hold.
    pub fn hold(self: &Arc<Self>) -> Hold {
        let mut kept = self.kept.lock();
        let version = Arc::new(AtomicU64::new(AT_FLOOR));
        kept.holds.push(Arc::downgrade(&version));
        Hold { feed: self.clone(), version }
    }

    /// Adds commits that are published and written to `files`. They are all up to `through`.
    pub fn push<'a>(
        &self,
        commits: impl Iterator<Item = &'a Arc<Commit>>,
        files: impl Iterator<Item = LogFile>,
        through: Version,
    ) {
        let mut kept = self.kept.lock();
        for file in files {
            kept.files.pop_if(|last| last.first == file.first);
            kept.files.push(file);
        }
        let held_before = kept.held_bytes;
        for commit in commits {
            kept.recent_bytes += size_of::<Commit>() + commit.pieces.bytes();
            kept.held_bytes += size_of::<Commit>() + commit.pieces.held_bytes();
            kept.recent.push_back(commit.clone());
        }
        let (needed, Limits { retention_bytes, memory_bytes, held_by_all }) =
            (kept.oldest_hold(), &self.limits);
        let held_by_others = held_by_all.load(Ordering::Relaxed) - held_before;
        let memory_bytes =
            memory_bytes.saturating_sub(held_by_others).max(memory_bytes / SURE_PARTS);
        let most = if self.folder.is_some() { memory_bytes as u64 } else { *retention_bytes };
        while let over = (kept.recent_bytes as u64 > most || kept.held_bytes > memory_bytes)
            && let Some(commit) =
                kept.recent.pop_front_if(|commit| over || commit.version <= needed)
        {
            kept.recent_bytes -= size_of::<Commit>() + commit.pieces.bytes();
            kept.held_bytes -= size_of::<Commit>() + commit.pieces.held_bytes();
            kept.recent_floor = commit.version;
        }
        held_by_all.fetch_add(kept.held_bytes.wrapping_sub(held_before), Ordering::Relaxed);
        if self.folder.is_none() {
            kept.floor = kept.floor.max(kept.recent_floor);
        }
        drop(kept);
        self.logged.advance(through);
    }

    /// Adds the files that recovery has found, up to `through`.
    pub fn recovered(&self, files: &[LogFile], through: Version) {
        self.kept.lock().recent_floor = through;
        self.push([].into_iter(), files.iter().copied(), through);
    }

    /// The version after which someone wants every change.
    pub fn oldest_hold(&self) -> Version {
        self.kept.lock().oldest_hold()
    }

    /// For a flow about to take the commits `first` to `last`: the version up to which nobody
    /// wants the view's changes. From now on nobody can.
    pub fn unwanted_through(&self, first: Version, last: Version) -> Version {
        let mut kept = self.kept.lock();
        let through = kept.oldest_hold().min(last);
        if through >= first {
            kept.floor = kept.floor.max(through);
        }
        through
    }

    /// Gives up the changes up to `version`, whoever holds them.
    pub fn forget_through(&self, version: Version) {
        let mut kept = self.kept.lock();
        kept.floor = kept.floor.max(version);
    }

    /// Lets go of the files up to a checkpoint that no hold needs, then of the oldest past the
    /// retention limit. Returns what the checkpoint must keep.
    pub fn retain(&self, checkpoint: Version) -> LogEntry {
        let mut kept = self.kept.lock();
        let mut floor = kept.floor.max(kept.oldest_hold().min(checkpoint));
        let mut bytes = 0;
        for file in kept.files.iter().rev().filter(|file| file.last <= checkpoint) {
            bytes += file.bytes;
            if bytes > self.limits.retention_bytes {
                floor = floor.max(file.last);
            }
        }
        kept.floor = floor;
        kept.files.retain(|file| file.last > floor);
        LogEntry {
            floor,
            files: kept.files.iter().copied().filter(|file| file.last <= checkpoint).collect(),
        }
    }

    /// The bytes of its files after a checkpoint.
    pub fn bytes_after(&self, checkpoint: Version) -> u64 {
        self.kept
            .lock()
            .files
            .iter()
            .filter(|file| file.first > checkpoint)
            .map(|file| file.bytes)
            .sum()
    }

    /// Opens a file for a reader of the changes after a version. A file that a checkpoint has
    /// removed meanwhile, this engine's or a later one's, is no damage.
    pub fn open(&self, file: LogFile, after: Version) -> Result<LogReader> {
        let folder = self.folder.as_ref().expect("a feed with files has a folder");
        LogReader::open(folder, self.id, file.first).or_else(|error| {
            self.check(after)?;
            match self.logged.ended().filter(|_| error.kind() == ErrorKind::Corrupt) {
                Some(reason) => bail!(
                    PositionLost,
                    "the changes after version {after} can no longer be read here: {reason}"
                ),
                None => Err(error),
            }
        })
    }

    /// Refuses a reader that needs changes from before the floor.
    pub fn check(&self, after: Version) -> Result<()> {
        self.kept.lock().check(after)
    }

    /// Finds the first commit after a version.
    pub fn next(&self, after: Version) -> Result<Next> {
        let kept = self.kept.lock();
        kept.check(after)?;
        let file = kept.files.get(kept.files.partition_point(|file| file.last <= after));
        if let Some(&file) = file.filter(|_| after < kept.recent_floor) {
            return Ok(Next::File(file));
        }
        let next = kept.recent.get(kept.recent.partition_point(|commit| commit.version <= after));
        Ok(next.map_or(Next::NotYet, |commit| Next::Recent(commit.clone())))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.limits.held_by_all.fetch_sub(self.kept.get_mut().held_bytes, Ordering::Relaxed);
    }
}

impl Hold {
    pub fn set(&self, version: Version) {
        self.version.store(version.0, Ordering::SeqCst);
    }
}

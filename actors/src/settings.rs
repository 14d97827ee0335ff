//! What a database is opened with.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use freshet_storage::disk::{Folder, Vfs, random_id};
use freshet_storage::{Clock, Memory, Result, SegmentSettings, SystemClock};

/// When a commit is acknowledged, and so what a crash can take back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// Once written. The log is synced at checkpoints and at close, and a power loss can take back
    /// the commits since.
    None,
    /// Once written. The log is synced within `sync_interval`, and a power loss can take back the
    /// commits of that time.
    Normal,
    /// Once synced. Nothing takes it back.
    #[default]
    Full,
}

/// An engine's settings.
#[derive(Clone)]
pub struct Settings {
    /// What its metrics call it.
    pub name: String,
    /// Where it is stored. `None` keeps it in memory.
    pub folder: Option<Folder>,
    /// Where a database in memory makes its temporary folder.
    pub temp_folder: PathBuf,
    /// When commits are acknowledged.
    pub sync: SyncMode,
    /// With [`SyncMode::Normal`], a commit is synced within this time.
    pub sync_interval: Duration,
    /// The time between checkpoints. Zero leaves them to the log's size.
    pub checkpoint_interval: Duration,
    /// Whether closing takes a checkpoint.
    pub checkpoint_on_close: bool,
    /// The size at which a log begins a new file.
    pub log_file_bytes: u64,
    /// How much of each log is kept for consumers that are behind.
    pub retention_bytes: u64,
    /// How long to wait for another process to let go of the folder.
    pub lock_timeout: Duration,
    /// The bytes that it may hold in memory.
    pub memory_limit: usize,
    /// How long a version stays readable after the next has replaced it. `None` leaves it as
    /// the database has it stored.
    pub history: Option<Duration>,
    /// How it writes segments.
    pub segments: SegmentSettings,
    /// The time between scheduled snapshots, if it takes any.
    pub snapshot_interval: Option<Duration>,
    /// Where they go. A database in memory has no default.
    pub snapshot_folder: Option<PathBuf>,
    /// How many of them are kept.
    pub keep_snapshots: usize,
    /// The time of day.
    pub clock: Arc<dyn Clock>,
    /// The file system.
    pub vfs: Arc<dyn Vfs>,
}

impl Settings {
    /// The defaults.
    pub fn new(name: String, vfs: Arc<dyn Vfs>, folder: Option<Folder>) -> Self {
        Self {
            name,
            snapshot_folder: folder.as_ref().map(|folder| folder.path_of("snapshots")),
            folder,
            temp_folder: std::env::temp_dir(),
            sync: SyncMode::default(),
            sync_interval: Duration::from_secs(1),
            checkpoint_interval: Duration::from_secs(60),
            checkpoint_on_close: true,
            log_file_bytes: 64 << 20,
            retention_bytes: 1 << 30,
            lock_timeout: Duration::ZERO,
            memory_limit: Memory::default_limit(),
            history: None,
            segments: SegmentSettings::default(),
            snapshot_interval: None,
            keep_snapshots: 3,
            clock: Arc::new(SystemClock),
            vfs,
        }
    }

    /// A new one, which is not created until it has a file.
    pub(crate) fn temporary_folder(&self) -> Result<Folder> {
        Ok(Folder::temporary(self.vfs.clone(), &self.temp_folder, random_id()?))
    }
}

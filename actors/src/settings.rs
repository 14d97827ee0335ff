//! What a database is opened with, and the part of that which can change while it is open.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use freshet_storage::added::Function;
use freshet_storage::disk::{Folder, Retention, Vfs, random_id};
use freshet_storage::{Clock, Isolation, Memory, Result, SegmentSettings, SystemClock};

use crate::Dial;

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
    /// How much of each log is kept for consumers that are behind. `None` leaves it as the
    /// database has it stored.
    pub retention_bytes: Option<u64>,
    /// For how long, likewise. Zero is no limit.
    pub retention_age: Option<Duration>,
    /// Whether it refuses to change rows and definitions.
    pub read_only: bool,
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
    /// Whether the results of queries are cached.
    pub query_cache_enabled: bool,
    /// The level of a transaction that names none.
    pub isolation: Isolation,
    /// How long a statement may run. Zero is no limit.
    pub statement_timeout: Duration,
    /// What makes SQL's random values repeatable.
    pub seed: Option<u64>,
    /// The functions that it has from before any flow starts, and for good.
    pub functions: Vec<Function>,
    /// Where the model of `EMBED` is. Without one, it comes from the model hub.
    pub embed_folder: Option<PathBuf>,
    /// The time of day.
    pub clock: Arc<dyn Clock>,
    /// The same clock, if it is moved by hand.
    pub dial: Option<Dial>,
    /// The file system.
    pub vfs: Arc<dyn Vfs>,
}

/// The settings that the actors read, and that can change while they run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Tuning {
    pub sync: SyncMode,
    pub sync_interval: Duration,
    pub checkpoint_interval: Duration,
    pub checkpoint_on_close: bool,
    pub snapshot_interval: Option<Duration>,
    pub keep_snapshots: usize,
    pub read_only: bool,
}

impl Tuning {
    pub fn of(settings: &Settings) -> Self {
        Self {
            sync: settings.sync,
            sync_interval: settings.sync_interval,
            checkpoint_interval: settings.checkpoint_interval,
            checkpoint_on_close: settings.checkpoint_on_close,
            snapshot_interval: settings.snapshot_interval,
            keep_snapshots: settings.keep_snapshots,
            read_only: settings.read_only,
        }
    }

    pub fn over(self, settings: Settings) -> Settings {
        Settings {
            sync: self.sync,
            sync_interval: self.sync_interval,
            checkpoint_interval: self.checkpoint_interval,
            checkpoint_on_close: self.checkpoint_on_close,
            snapshot_interval: self.snapshot_interval,
            keep_snapshots: self.keep_snapshots,
            read_only: self.read_only,
            ..settings
        }
    }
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
            retention_bytes: None,
            retention_age: None,
            read_only: false,
            lock_timeout: Duration::ZERO,
            memory_limit: Memory::default_limit(),
            history: None,
            segments: SegmentSettings::default(),
            snapshot_interval: None,
            keep_snapshots: 3,
            query_cache_enabled: true,
            isolation: Isolation::default(),
            statement_timeout: Duration::ZERO,
            seed: None,
            functions: Vec::new(),
            embed_folder: None,
            clock: Arc::new(SystemClock),
            dial: None,
            vfs,
        }
    }

    /// The limits on its logs, where it names none those of `stored`.
    pub(crate) fn retention_over(&self, stored: Retention) -> Retention {
        let bytes = self.retention_bytes.unwrap_or(stored.bytes);
        Retention { bytes, age: self.retention_age.unwrap_or(stored.age) }
    }

    /// The limits on the logs of a database that has been opened.
    pub(crate) fn retention(&self) -> Retention {
        self.retention_over(Retention::default())
    }

    /// The size at which a log begins a new file. Retention keeps whole files, so it must hold several.
    pub(crate) fn log_cut_bytes(&self) -> u64 {
        self.log_file_bytes.min((self.retention().bytes / 8).max(4 << 10))
    }

    /// A new one, which is not created until it has a file.
    pub(crate) fn temporary_folder(&self) -> Result<Folder> {
        Ok(Folder::temporary(self.vfs.clone(), &self.temp_folder, random_id()?))
    }
}

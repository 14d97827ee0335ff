//! What a database is opened with.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::disk::Folder;
use freshet_storage::{Clock, SegmentSettings};

/// When a commit is acknowledged, and so what a crash can take back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// Once written. The log is synced at checkpoints and at close, and a power loss can take back
    /// the commits since.
    None,
    /// Once written. The log is synced within a second, and a power loss can take back that second.
    Normal,
    /// Once synced. Nothing takes it back.
    #[default]
    Full,
}

/// An engine's settings.
pub struct Settings {
    /// What its metrics call it.
    pub name: String,
    /// Where it is stored. `None` keeps it in memory.
    pub folder: Option<Folder>,
    /// When commits are acknowledged.
    pub sync: SyncMode,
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
    /// How long a version stays readable after the next has replaced it.
    pub history: Duration,
    /// How it writes segments.
    pub segments: SegmentSettings,
    /// The time of day.
    pub clock: Arc<dyn Clock>,
}

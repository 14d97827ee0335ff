//! The options of a database, set in code or read from the end of its location.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use freshet_actors::{Settings, SyncMode};
use freshet_storage::disk::{Folder, OsVfs, Vfs};
use freshet_storage::{Clock, Memory, Result, SystemClock, bail, error};

/// How to open a database. Each option can also follow its location, as in `shop.db?sync=normal`.
#[derive(Clone, Default)]
pub struct Options {
    sync: Option<SyncMode>,
    checkpoint_interval: Option<Duration>,
    checkpoint_on_close: Option<bool>,
    wal_file_size: Option<u64>,
    retention_size: Option<u64>,
    lock_timeout: Option<Duration>,
    memory_limit: Option<usize>,
    history: Option<Duration>,
    vfs: Option<Arc<dyn Vfs>>,
    clock: Option<Arc<dyn Clock>>,
}

const NAMES: &str = "sync, checkpoint_interval, checkpoint_on_close, wal_file_size, retention_size and lock_timeout";

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// When a commit is acknowledged. The default is [`SyncMode::Full`].
    pub fn sync(self, mode: SyncMode) -> Self {
        Self { sync: Some(mode), ..self }
    }

    /// The time between checkpoints, 60 seconds by default. With zero, only the log's size brings one.
    pub fn checkpoint_interval(self, interval: Duration) -> Self {
        Self { checkpoint_interval: Some(interval), ..self }
    }

    /// Whether closing takes a checkpoint, so that the next open has no log to replay. It does by default.
    pub fn checkpoint_on_close(self, on: bool) -> Self {
        Self { checkpoint_on_close: Some(on), ..self }
    }

    /// The bytes after which a log begins a new file, 64 MiB by default. Four files' worth of WAL
    /// bring a checkpoint.
    pub fn wal_file_size(self, bytes: u64) -> Self {
        Self { wal_file_size: Some(bytes), ..self }
    }

    /// The bytes of each log that are kept for consumers that are behind, 1 GiB by default.
    pub fn retention_size(self, bytes: u64) -> Self {
        Self { retention_size: Some(bytes), ..self }
    }

    /// How long to wait for another process to close the database. By default, not at all.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self { lock_timeout: Some(timeout), ..self }
    }

    /// For Freshet's own tests.
    #[doc(hidden)]
    pub fn vfs(self, vfs: Arc<dyn Vfs>) -> Self {
        Self { vfs: Some(vfs), ..self }
    }

    /// For Freshet's own tests.
    #[doc(hidden)]
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock: Some(clock), ..self }
    }

    /// Sets an option that was written as text.
    pub(crate) fn set(self, name: &str, value: &str) -> Result<Self> {
        let wrong = |form: &str| {
            error!(InvalidArgument, "the option {name} takes {form}, and not {value:?}")
        };
        let seconds = || {
            let duration =
                value.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            duration.ok_or_else(|| wrong("a number of seconds"))
        };
        let bytes =
            || parse_size(value).ok_or_else(|| wrong("a size, such as 4096, 64KB, 16MB or 2GB"));
        Ok(match (name, value) {
            ("sync", "none") => self.sync(SyncMode::None),
            ("sync", "normal") => self.sync(SyncMode::Normal),
            ("sync", "full") => self.sync(SyncMode::Full),
            ("sync", _) => return Err(wrong("none, normal or full")),
            ("checkpoint_interval", _) => self.checkpoint_interval(seconds()?),
            ("checkpoint_on_close", "on" | "off") => self.checkpoint_on_close(value == "on"),
            ("checkpoint_on_close", _) => return Err(wrong("on or off")),
            ("wal_file_size", _) => self.wal_file_size(bytes()?),
            ("retention_size", _) => self.retention_size(bytes()?),
            ("memory_limit", _) => Self { memory_limit: Some(bytes()? as usize), ..self },
            ("history", _) => Self { history: Some(seconds()?), ..self },
            ("lock_timeout", _) => self.lock_timeout(seconds()?),
            _ => bail!(InvalidArgument, "there is no option {name:?}. The options are {NAMES}"),
        })
    }

    pub(crate) fn folder(&self, path: std::path::PathBuf) -> Result<Folder> {
        Folder::new(self.vfs.clone().unwrap_or_else(|| Arc::new(OsVfs)), path)
    }

    pub(crate) fn settings(&self, name: String, folder: Option<Folder>) -> Settings {
        Settings {
            name,
            folder,
            sync: self.sync.unwrap_or_default(),
            checkpoint_interval: self.checkpoint_interval.unwrap_or(Duration::from_secs(60)),
            checkpoint_on_close: self.checkpoint_on_close.unwrap_or(true),
            log_file_bytes: self.wal_file_size.unwrap_or(64 << 20),
            retention_bytes: self.retention_size.unwrap_or(1 << 30),
            lock_timeout: self.lock_timeout.unwrap_or_default(),
            memory_limit: self.memory_limit.unwrap_or_else(Memory::default_limit),
            history: self.history.unwrap_or_default(),
            segments: Default::default(),
            clock: self.clock.clone().unwrap_or_else(|| Arc::new(SystemClock)),
        }
    }

    /// Refuses to share an engine that runs with other settings than these options ask for.
    pub(crate) fn check_agrees(&self, open: &Settings) -> Result<()> {
        fn differs<T: PartialEq>(asked: Option<T>, set: T) -> bool {
            asked.is_some_and(|asked| asked != set)
        }
        let options = [
            ("sync", differs(self.sync, open.sync)),
            ("checkpoint_interval", differs(self.checkpoint_interval, open.checkpoint_interval)),
            ("checkpoint_on_close", differs(self.checkpoint_on_close, open.checkpoint_on_close)),
            ("wal_file_size", differs(self.wal_file_size, open.log_file_bytes)),
            ("retention_size", differs(self.retention_size, open.retention_bytes)),
        ];
        if let Some((name, _)) = options.iter().find(|(_, differs)| *differs) {
            bail!(
                InvalidArgument,
                "{} is already open with another {name}. Leave the option out, or close it first",
                open.name
            );
        }
        Ok(())
    }
}

fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power =
        ["", "KB", "MB", "GB", "TB"].iter().position(|known| known.eq_ignore_ascii_case(unit))?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("sync", &self.sync).finish_non_exhaustive()
    }
}

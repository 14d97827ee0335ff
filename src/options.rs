//! The options of a database, set in code or read from the end of its location.
//!
//! Each is one entry of the table below: its name and type, the form of its value, the databases
//! that it applies to, whether PRAGMA can change it, and the setting that it decides.
//! [`Settings::new`] has the defaults.

mod foreign;
mod form;
mod scope;
mod setting;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use freshet_actors::{Access, Dial, Origin, Settings, SyncMode};
use freshet_storage::data::Value;
use freshet_storage::disk::EncryptionKey;
use freshet_storage::disk::{Folder, OsVfs, Vfs};
use freshet_storage::{Checksum, Compression, Isolation};
use freshet_storage::{Clock, Result, bail};

pub(crate) use self::form::switch;
use self::scope::Scope;
pub(crate) use self::setting::Setting;
use crate::ManualClock;

/// How to open a database. Each option can also follow its location, as in `shop.db?sync=normal`.
///
/// One that would have no effect, such as `sync` for a database in memory, is refused at the open.
#[derive(Clone, Default)]
pub struct Options {
    chosen: Chosen,
    key: Option<EncryptionKey>,
    must_exist: bool,
    vfs: Option<Arc<dyn Vfs>>,
    clock: Option<Arc<dyn Clock>>,
    dial: Option<Dial>,
}

macro_rules! first {
    ($first:ty $(, $rest:ty)?) => {
        $first
    };
}

macro_rules! options {
    ($(
        $(#[$doc:meta])*
        $name:ident: $type:ty $(as $given:ty)?, $form:ident, $scope:ident, $when:ident
            => $($setting:ident).+;
    )*) => {
        #[derive(Clone, Default)]
        struct Chosen {
            $($name: Option<$type>,)*
        }

        const ENTRIES: &[Entry] = &[$(Entry {
            name: stringify!($name),
            when: When::$when,
            read: |settings| form::$form.show(settings.$($setting).+.clone().into()),
        },)*];

        impl Options {$(
            $(#[$doc])*
            pub fn $name(mut self, value: first!($($given,)? $type)) -> Self {
                self.chosen.$name = Some(value.into());
                self
            }
        )*}

        impl Chosen {
            fn set(&mut self, name: &str, text: &str) -> Result<()> {
                match name {
                    $(stringify!($name) => self.$name = Some(form::$form.parse(name, text)?),)*
                    _ => return Err(foreign::refuse(name, &[$(stringify!($name)),*])),
                }
                Ok(())
            }

            /// Sets each in `settings`, and says of each where it applies and if it changed them.
            fn apply(&self, settings: &mut Settings) -> Result<Vec<Applied>> {
                let mut applied = Vec::new();
                $(if let Some(value) = &self.$name {
                    let (name, setting) = (stringify!($name), &mut settings.$($setting).+);
                    form::$form.check(name, value)?;
                    let before: Option<$type> = std::mem::replace(setting, value.clone().into()).into();
                    let differs = before.unwrap_or_default() != *value;
                    applied.push(Applied { name, scope: Scope::$scope, differs });
                })*
                settings.snapshot_interval.take_if(|interval| interval.is_zero());
                Ok(applied)
            }
        }

        impl fmt::Debug for Options {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut shown = f.debug_struct("Options");
                $(self.chosen.$name.iter().for_each(|value| _ = shown.field(stringify!($name), value));)*
                shown.finish_non_exhaustive()
            }
        }
    };
}

struct Entry {
    name: &'static str,
    when: When,
    read: fn(&Settings) -> Value,
}

/// When an option can be set.
#[derive(Clone, Copy, PartialEq)]
enum When {
    AtOpen,
    Always,
}

struct Applied {
    name: &'static str,
    scope: Scope,
    differs: bool,
}

options! {
    /// When a commit is acknowledged. The default is [`SyncMode::Full`].
    sync: SyncMode, SYNC_MODE, Folder, Always => sync;
    /// With [`SyncMode::Normal`], the time within which a commit is synced: a second by default.
    sync_interval: Duration, INTERVAL, NormalSync, Always => sync_interval;
    /// The time between checkpoints, 60 seconds by default. With zero, only sizes bring one.
    checkpoint_interval: Duration, DURATION, Folder, Always => checkpoint_interval;
    /// Whether closing takes a checkpoint, so that the next open has no log to replay. It does by
    /// default.
    checkpoint_on_close: bool, SWITCH, Folder, Always => checkpoint_on_close;
    /// The bytes after which a log begins a new file, 64 MiB by default. Four files' worth of WAL
    /// bring a checkpoint.
    wal_file_size: u64, FILE_SIZE, Folder, AtOpen => log_file_bytes;
    /// The bytes of each log that are kept for consumers that are behind, 1 GiB in a new database.
    /// It is stored with the database, and holds until an open names another.
    retention_size: u64, SIZE, Any, AtOpen => retention_bytes;
    /// How long a change is kept for them. It is stored too. With zero, as in a new database, only
    /// the size counts.
    retention_age: Duration, DURATION, Any, AtOpen => retention_age;
    /// Whether to refuse every change to rows and definitions. Consumers still acknowledge, and
    /// time still moves views on. It is off by default.
    read_only: bool, SWITCH, Any, Always => read_only;
    /// How long to wait for another process to close the database. By default, not at all.
    lock_timeout: Duration, DURATION, Lock, AtOpen => lock_timeout;
    /// The bytes for recent rows, the caches, queries and views together. It is at least 1 MiB, and
    /// by default half of the machine's memory.
    memory_limit: usize, MEMORY, Any, AtOpen => memory_limit;
    /// How long a version stays readable after the next has replaced it. It is stored with the
    /// database, and holds until an open names another. A new database has none.
    history: Duration, DURATION, Any, AtOpen => history;
    /// What guards the blocks of new segments, where a table names nothing. The default is CRC32C.
    checksum: Checksum, CHECKSUM, Any, AtOpen => segments.checksum;
    /// What shrinks the blocks of new segments, where a table names nothing. The default is LZ4.
    /// Other files use LZ4, unless this is [`Compression::None`].
    compression: Compression, COMPRESSION, Any, AtOpen => segments.compression;
    /// The most rows in a segment, from 1 to the default of 1,048,576.
    segment_rows: usize, SEGMENT_ROWS, Any, AtOpen => segments.rows;
    /// How many segments of about one size are merged into one, from 2 to 64. The default is 4.
    compact_threshold: usize, MERGE_COUNT, Any, AtOpen => segments.merge_count;
    /// The time between scheduled snapshots, which are backups. With the default of zero there are
    /// none.
    snapshot_interval: Duration, SCHEDULE, Any, Always => snapshot_interval;
    /// How many scheduled snapshots are kept, 3 by default.
    keep_snapshots: usize, COUNT, Schedule, Always => keep_snapshots;
    /// Where scheduled snapshots go. The default is `snapshots` in the database's folder.
    snapshot_folder: PathBuf as impl Into<PathBuf>, PATH, Schedule, AtOpen => snapshot_folder;
    /// Where a database in memory keeps what passes its limit, in a private folder that goes when
    /// it does. The default is the system's temporary folder.
    temp_folder: PathBuf as impl Into<PathBuf>, PATH, Memory, AtOpen => temp_folder;
    /// Whether the results of queries are cached. They are by default.
    query_cache_enabled: bool, SWITCH, Any, Always => query_cache_enabled;
    /// The level of a transaction that names none. The default is [`Isolation::ReadCommitted`].
    isolation: Isolation, ISOLATION, Any, Always => isolation;
    /// How long a statement may run before it is canceled. With the default of zero, for ever.
    statement_timeout: Duration, TIMEOUT, Any, Always => statement_timeout;
    /// Makes `random()` and `gen_random_uuid()` repeatable, for tests. Keys, salts and nonces never
    /// come from it. By default there is none.
    seed: Option<u64> as u64, SEED, Any, AtOpen => seed;
    /// The folder with the model of `EMBED`, which otherwise comes from the model hub. It needs the
    /// feature `embed`.
    embed_folder: PathBuf as impl Into<PathBuf>, PATH, Embed, AtOpen => embed_folder;
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The key that a new database is encrypted under, and that every open of it must give.
    pub fn key(self, key: EncryptionKey) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Whether to create the database if it is missing. That is the default.
    pub fn create(self, create: bool) -> Self {
        Self { must_exist: !create, ..self }
    }

    /// The clock to follow instead of the system's, for testing what depends on time.
    pub fn clock(self, clock: &ManualClock) -> Self {
        let dial = &clock.0;
        Self { dial: Some(dial.clone()), ..self.time_source(Arc::new(dial.clone())) }
    }

    /// For Freshet's own tests.
    #[doc(hidden)]
    pub fn vfs(self, vfs: Arc<dyn Vfs>) -> Self {
        Self { vfs: Some(vfs), ..self }
    }

    /// For Freshet's own tests.
    #[doc(hidden)]
    pub fn time_source(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock: Some(clock), dial: None, ..self }
    }

    /// Sets an option that was written as text.
    pub(crate) fn set(&mut self, name: &str, text: &str) -> Result<()> {
        self.chosen.set(name, text)
    }

    /// Makes its folders absolute, since the working directory may change before they are used.
    pub(crate) fn anchored(mut self) -> Self {
        let Chosen { temp_folder, snapshot_folder, embed_folder, .. } = &mut self.chosen;
        for path in [temp_folder, snapshot_folder, embed_folder].into_iter().flatten() {
            *path = std::path::absolute(&*path).unwrap_or_default();
        }
        self
    }

    /// For a check, which has a use for it though its database is in a folder.
    pub(crate) fn take_temp_folder(&mut self) -> Option<PathBuf> {
        self.chosen.temp_folder.take()
    }

    /// Refuses the options that a check would have no use for.
    pub(crate) fn refuse_for_check(&self, settings: &Settings) -> Result<()> {
        let applied = self.chosen.apply(&mut settings.clone())?;
        match applied.iter().find(|option| !["memory_limit", "lock_timeout"].contains(&option.name))
        {
            Some(Applied { name, .. }) => bail!(
                InvalidArgument,
                "a check changes nothing, so {name} would have no effect. It takes memory_limit, lock_timeout and temp_folder"
            ),
            None => Ok(()),
        }
    }

    pub(crate) fn file_system(&self) -> Arc<dyn Vfs> {
        self.vfs.clone().unwrap_or_else(|| Arc::new(OsVfs))
    }

    pub(crate) fn access(&self) -> Access {
        let origin = if self.must_exist { Origin::Existing } else { Origin::ExistingOrNew };
        Access { key: self.key.clone(), origin }
    }

    /// The settings of a new engine.
    pub(crate) fn settings(&self, name: String, folder: Option<Folder>) -> Result<Settings> {
        let mut settings = Settings::new(name, self.file_system(), folder);
        settings.clock = self.clock.clone().unwrap_or(settings.clock);
        settings.dial = self.dial.clone();
        for Applied { name, scope, .. } in self.chosen.apply(&mut settings)? {
            scope.check(name, &settings)?;
        }
        scope::check_schedule(&settings)?;
        #[cfg(feature = "embed")]
        settings.functions.push(crate::extend::embed::function(settings.embed_folder.clone())?);
        // It is not used until something spills, which is too late to learn of a typing mistake.
        if let Some(path) = &self.chosen.temp_folder
            && let Err(cause) = settings.vfs.list(path)
        {
            bail!(InvalidArgument, "cannot use {} as the temp_folder: {cause}", path.display());
        }
        Ok(settings)
    }

    /// Refuses to share an engine that runs with other settings than these options ask for.
    pub(crate) fn check_agrees(&self, open: &Settings) -> Result<()> {
        if self.dial.is_some() && self.dial != open.dial {
            bail!(
                InvalidArgument,
                "{} is already open with another clock. Leave the option out, or close it first",
                open.name
            );
        }
        for Applied { name, scope, differs } in self.chosen.apply(&mut open.clone())? {
            if differs && scope != Scope::Lock {
                bail!(
                    InvalidArgument,
                    "{} is already open with another {name}. Leave the option out, or close it first",
                    open.name
                );
            }
            scope.check(name, open)?;
        }
        Ok(())
    }
}

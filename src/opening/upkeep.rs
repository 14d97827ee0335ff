//! Looking after a database's files: backups, keys, and what recovery found.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use freshet_actors::{Access, Origin, Recovery};
use freshet_storage::disk::{Backup, OsVfs};
use freshet_storage::{Result, Version, bail};

use super::Opening;
use crate::EncryptionKey;
use crate::location::Location;
use crate::{Database, Options};

impl Database {
    /// Writes the latest version to one file, and returns that version. Writers go on meanwhile.
    /// This is also how a database in memory is saved.
    ///
    /// The file is encrypted if the database is. It replaces an earlier backup atomically, and no
    /// other file. Damage in the database is an error, and is not copied.
    pub fn backup(&self, file: impl AsRef<Path>) -> Result<Version> {
        let core = self.opening.admin("take a backup")?;
        // It is the target of a link that is replaced, and not the link.
        let target = file.as_ref().canonicalize();
        core.engine.backup(target.as_deref().unwrap_or(file.as_ref()))
    }

    /// Refuses a file that [`Database::backup`] would not replace.
    #[doc(hidden)]
    pub fn check_backup_place(file: &Path) -> Result<()> {
        Backup::check_place(&OsVfs, file)
    }

    /// Makes a database from a backup and opens it. `location` is a folder that is missing or
    /// empty, or `memory://`. An encrypted backup needs its key in `options`.
    ///
    /// The database begins a new history: earlier positions and named consumers give
    /// [`PositionLost`](crate::ErrorKind::PositionLost).
    pub fn restore(
        file: impl AsRef<Path>,
        location: impl AsRef<Path>,
        options: Options,
    ) -> Result<Self> {
        let (location, options) = Location::parse(location.as_ref(), options)?;
        let Access { key, origin: Origin::ExistingOrNew } = options.access() else {
            bail!(InvalidArgument, "a restore creates a database. Leave out create(false)");
        };
        let backup = Backup::open(&*options.file_system(), file.as_ref(), key.as_ref())?;
        let access = Access { key, origin: Origin::Backup(backup.into()) };
        Ok(Self { opening: Arc::new(Opening::at(location, &options, access)?) })
    }

    /// The file of the last scheduled snapshot, or why it failed. It is `None` until the engine
    /// has tried one.
    pub fn last_scheduled_snapshot(&self) -> Option<Result<PathBuf>> {
        self.opening.engine().last_scheduled_snapshot()
    }

    /// What the open that started this database's engine had to replay, and any tail of the log
    /// that it cut.
    pub fn recovery(&self) -> &Recovery {
        self.opening.engine().recovery()
    }

    /// Makes `key` the one that opens this encrypted database. Readers and writers go on.
    ///
    /// All that is written from now on is encrypted under a fresh data key. Files that exist keep
    /// their data keys, which are wrapped anew, and backups keep the key that they were taken under.
    ///
    /// After a crash or an [`UnknownOutcome`](crate::ErrorKind::UnknownOutcome), exactly one of the
    /// two keys opens the database.
    pub fn rotate_key(&self, key: EncryptionKey) -> Result<()> {
        self.opening.admin("change the key")?.engine.rotate_key(&key)
    }
}

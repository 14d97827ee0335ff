//! Getting at a database's files: the lock, the key, and the folder of a database in memory.

use std::any::Any;
use std::time::{Duration, Instant};

use freshet_storage::disk::{EncryptionKey, Folder, random_id};
use freshet_storage::{Compression, Result, bail};

use crate::Settings;

const LOCK_POLL: Duration = Duration::from_millis(20);

/// Keeps other processes out of a folder until it is dropped.
pub(crate) type Lock = Box<dyn Any + Send + Sync>;

/// What only the opening of a database needs. The engine does not keep it.
pub struct Access {
    /// The key of a database that is encrypted, or is to be.
    pub key: Option<EncryptionKey>,
    /// Where its contents come from.
    pub origin: Origin,
}

/// Where a database that is being opened comes from.
#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    /// It must be there.
    Existing,
    /// It is created if it is missing.
    ExistingOrNew,
}

impl Access {
    /// The database's folder, unlocked, or for one in memory, a temporary folder.
    pub(crate) fn enter(self, settings: &Settings) -> Result<(Folder, Option<Lock>)> {
        let Self { key, origin } = self;
        let folder = settings.folder.as_ref();
        if origin == Origin::Existing && !folder.map_or(Ok(false), Folder::holds_database)? {
            bail!(UndefinedDatabase, "there is no database at {}", settings.name);
        }
        let lock = folder.map(|folder| take_lock(folder, settings.lock_timeout)).transpose()?;
        let folder = match folder {
            Some(folder) => folder.clone(),
            None => Folder::temporary_in(settings.vfs.clone(), &settings.temp_folder, random_id()?),
        };
        let folder = folder.compressing(settings.segments.compression != Compression::None);
        Ok((folder.unlock(key.as_ref())?, lock))
    }
}

fn take_lock(folder: &Folder, timeout: Duration) -> Result<Lock> {
    let start = Instant::now();
    loop {
        match folder.try_lock()? {
            Some(lock) => return Ok(lock),
            None if start.elapsed() < timeout => std::thread::sleep(LOCK_POLL),
            None => bail!(
                Locked,
                "the database {} is locked by another process. To wait for it, add ?lock_timeout=SECONDS",
                folder.display()
            ),
        }
    }
}

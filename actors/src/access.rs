//! Getting at a database's files: the lock, the key, and the folder of a database in memory.

use std::any::Any;
use std::time::{Duration, Instant};

use freshet_storage::disk::{Backup, EncryptionKey, FileName, Folder};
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
pub enum Origin {
    /// It must be there.
    Existing,
    /// It is created if it is missing.
    ExistingOrNew,
    /// It must not be there, and is made from a backup.
    Backup(Box<Backup>),
}

impl Access {
    /// The database's folder, unlocked, or for one in memory, a temporary folder.
    pub(crate) fn enter(self, settings: &Settings) -> Result<(Folder, Option<Lock>)> {
        let Self { key, origin } = self;
        let folder = match &settings.folder {
            Some(folder) => folder.clone(),
            None => settings.temporary_folder()?,
        };
        let folder = folder.compressing(settings.segments.compression != Compression::None);
        // Before the lock, whose file would be left in a folder that is none of ours.
        match origin {
            Origin::Existing
                if !folder.holds_database()? && !folder.has(FileName::Restoring)? =>
            {
                bail!(UndefinedDatabase, "there is no database at {}", settings.name)
            }
            Origin::Backup(_) => Backup::check_room(&folder)?,
            _ => {}
        }
        let lock = settings.folder.as_ref().map(|folder| take_lock(folder, settings.lock_timeout));
        let lock = lock.transpose()?;
        let folder = match origin {
            Origin::Backup(backup) => backup.restore(folder)?,
            _ if folder.has(FileName::Restoring)? => {
                bail!(Corrupt, "a restore into {} did not finish. Run it again", settings.name)
            }
            _ => folder.unlock(key.as_ref())?,
        };
        Ok((folder, lock))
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

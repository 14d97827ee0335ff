//! Looking after the files of an open database.

use freshet_actors::Recovery;
use freshet_storage::Result;

use crate::Database;
use crate::options::EncryptionKey;

impl Database {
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
        self.opening.core()?.engine.rotate_key(&key)
    }
}

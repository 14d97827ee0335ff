//! A database's files. `docs/formats.md` gives their layout byte by byte.

mod backup;
mod claim;
mod durability;
mod encryption;
mod folder;
mod frame;
mod framing;
mod kept;
mod key;
mod keyring;
mod log;
mod manifest;
pub(crate) mod record;
mod recovery;
pub(crate) mod segment;
mod series;
mod shadow;
pub mod shipping;
mod spill;
mod timeline;
mod verify;
mod vfs;

pub use backup::{Backup, StagedBackup};
pub use claim::FileClaim;
pub use durability::Unsynced;
pub use folder::{FileName, Folder, LogId};
pub use kept::{
    CompactedEntry, DroppedEntry, KeptFile, LastChanges, LogEntry, Retention, UndoEntry,
};
pub use key::{EncryptionKey, random_id};
pub use log::{LogFile, LogReader, LogWriter, Logged};
pub(crate) use log::{pack, unpack};
pub use manifest::{HistoryEntry, Manifest, RelationEntry, StateEntry};
pub use recovery::{CutTail, Recovered, recover};
pub use series::Series;
pub use spill::{Spill, SpillReader, SpillWriter};
pub use timeline::Timeline;
pub use verify::Damage;
pub use vfs::{OsVfs, Vfs, VfsFile};

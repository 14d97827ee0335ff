//! A database's files. `docs/formats.md` gives their layout byte by byte.

mod claim;
mod encryption;
mod folder;
mod frame;
mod framing;
mod key;
mod keyring;
mod log;
mod manifest;
pub(crate) mod record;
mod recovery;
pub(crate) mod segment;
mod spill;
mod timeline;
mod vfs;

pub use claim::FileClaim;
pub use folder::{FileName, Folder, LogId};
pub use key::{EncryptionKey, random_id};
pub use log::{LogFile, LogReader, LogWriter, Logged};
pub use manifest::{HistoryEntry, LogEntry, Manifest, RelationEntry, StateEntry};
pub use recovery::{CutTail, Recovered, recover};
pub use spill::{Spill, SpillReader, SpillWriter};
pub use timeline::Timeline;
pub use vfs::{OsVfs, Vfs, VfsFile};

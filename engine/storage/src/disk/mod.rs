//! A database's files. `docs/formats.md` gives their layout byte by byte.

mod folder;
mod frame;
mod log;
mod manifest;
mod record;
mod recovery;
mod segment;
mod vfs;

pub use folder::{FileName, Folder, LogId};
pub use log::{LogFile, LogReader, LogWriter, Logged};
pub use manifest::{LogEntry, Manifest, RelationEntry, StateEntry};
pub use recovery::{Recovered, recover};
pub use segment::RowsEntry;
pub use vfs::{OsVfs, Vfs, VfsFile};

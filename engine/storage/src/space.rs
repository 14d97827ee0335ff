//! Where a database keeps what it holds: in memory up to a limit, and in files past that.

use std::sync::Arc;

use crate::disk::Folder;
use crate::disk::segment::Cache;
use crate::{Memory, SegmentSettings};

/// The memory and the files of one database.
pub struct Space {
    /// Its accounts.
    pub memory: Arc<Memory>,
    /// Its folder, or for a database in memory, a temporary one.
    pub folder: Folder,
    /// How it writes segments.
    pub segments: SegmentSettings,
    pub(crate) cache: Cache,
}

impl Space {
    /// A space with nothing in memory.
    pub fn new(folder: Folder, memory_limit: usize, segments: SegmentSettings) -> Arc<Self> {
        let memory = Memory::new(memory_limit);
        Arc::new(Self { cache: Cache::new(memory.cache_share()), memory, folder, segments })
    }
}

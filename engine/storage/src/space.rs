//! Where a database keeps what it holds: in memory up to a limit, and in files past that.

use std::sync::Arc;

use crate::added::Added;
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
    /// The functions and virtual tables that the program has added.
    pub added: Added,
    pub(crate) cache: Cache,
}

impl Space {
    /// A space with nothing in memory.
    pub fn new(folder: Folder, memory_limit: usize, segments: SegmentSettings) -> Arc<Self> {
        keep_freed_batches();
        let memory = Memory::new(memory_limit);
        let (cache, added) = (Cache::new(memory.cache_share()), Added::default());
        Arc::new(Self { cache, memory, folder, segments, added })
    }
}

/// At first, glibc gives memory back to the system once 128 KiB is free at the top of a heap. Each batch
/// of a scan would then fault its pages in again, which takes longer than all its work. Freeing one large
/// block raises that bound to twice its size, as `mallopt(3)` says. Other allocators need no such thing.
fn keep_freed_batches() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(2 << 20)));
}

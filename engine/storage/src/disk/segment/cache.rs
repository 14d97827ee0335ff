//! What has been read of segments, up to a share of memory, and a bounded number of open files.

use std::any::Any;
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter, sync};

use crate::Result;
use crate::disk::VfsFile;

const OPEN_FILES: usize = 64;
/// What an entry costs besides its contents.
const ENTRY_BYTES: usize = 256;
/// An entry that is larger than its shard is not kept, so a small cache has one shard.
const SHARD_BYTES: usize = 64 << 20;
const MAX_SHARDS: usize = 16;
const TYPICAL_ENTRY_BYTES: usize = 8 << 10;

/// Blocks by the number of their file and their offset. A long scan does not push out what is in
/// steady use.
pub struct Cache {
    blocks: sync::Cache<(u64, u64), Entry, Weights>,
    files: sync::Cache<u64, Arc<dyn VfsFile>>,
    closed: Mutex<Closed>,
}

/// The files that will not be read again, and whose blocks may still be held.
#[derive(Default)]
struct Closed {
    numbers: HashSet<u64>,
    bytes: u64,
}

#[derive(Clone)]
struct Entry(Arc<dyn Any + Send + Sync>, usize);

#[derive(Clone)]
struct Weights;

impl Weighter<(u64, u64), Entry> for Weights {
    fn weight(&self, _: &(u64, u64), Entry(_, bytes): &Entry) -> u64 {
        (ENTRY_BYTES + bytes) as u64
    }
}

impl Cache {
    /// An empty cache with room for `bytes`.
    pub fn new(bytes: usize) -> Self {
        let options = OptionsBuilder::new()
            .shards((bytes / SHARD_BYTES).clamp(1, MAX_SHARDS))
            .estimated_items_capacity((bytes / TYPICAL_ENTRY_BYTES).clamp(1, 1 << 20))
            .weight_capacity(bytes as u64)
            .build()
            .expect("the options are complete");
        let blocks = sync::Cache::with_options(
            options,
            Weights,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        );
        Self { blocks, files: sync::Cache::new(OPEN_FILES), closed: Mutex::default() }
    }

    /// The block at `place`, which `load` reads and weighs if it is not held.
    pub(super) fn block<T: Send + Sync + 'static>(
        &self,
        place: (u64, u64),
        load: impl FnOnce() -> Result<(T, usize)>,
    ) -> Result<Arc<T>> {
        if let Some(held) = self.blocks.get(&place).and_then(|entry| entry.0.downcast().ok()) {
            return Ok(held);
        }
        let (block, bytes) = load()?;
        let block = Arc::new(block);
        self.blocks.insert(place, Entry(block.clone(), bytes));
        Ok(block)
    }

    pub(super) fn file(
        &self,
        number: u64,
        open: impl FnOnce() -> Result<Arc<dyn VfsFile>>,
    ) -> Result<Arc<dyn VfsFile>> {
        self.files.get_or_insert_with(&number, open)
    }

    /// Lets go of a file of `bytes` that will not be read again. Finding its blocks means going
    /// through all, so those of small files wait until the files together are worth that. Left to age
    /// out, they would fill the cache however little is live.
    pub(super) fn close(&self, number: u64, bytes: u64) {
        self.files.remove(&number);
        let mut closed = self.closed.lock();
        closed.numbers.insert(number);
        closed.bytes = closed.bytes.saturating_add(bytes.max(ENTRY_BYTES as u64));
        if closed.bytes / ENTRY_BYTES as u64 >= self.blocks.len() as u64 {
            let Closed { numbers, .. } = std::mem::take(&mut *closed);
            drop(closed);
            self.blocks.retain(|(file, _), _| !numbers.contains(file));
        }
    }

    /// Lets go of all that it holds of a file.
    pub(super) fn forget(&self, number: u64) {
        self.files.remove(&number);
        self.blocks.retain(|(file, _), _| *file != number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_blocks_of_small_files_that_have_gone_do_not_pile_up() {
        let cache = Cache::new(64 << 20);
        let read = |file, offset| cache.block((file, offset), || Ok((file, 1000))).unwrap();
        (0..100).for_each(|offset| _ = read(0, offset));
        for file in 1..2000 {
            (0..2).for_each(|offset| _ = read(file, offset));
            cache.close(file, 2000);
            assert!(cache.blocks.len() < 150, "{} after {file} files", cache.blocks.len());
        }
        assert!((0..100).all(|offset| cache.blocks.contains_key(&(0, offset))));
    }
}

//! The rows that the last checkpoints have sealed, still in memory for as long as there is room.
//!
//! Changing a row of a segment misses the cache a dozen times, and changing one of the tail three or
//! four. So a table whose rows do change keeps the chunks that it has sealed, with an index:
//!
//! ```text
//! segments   0 ........ 900 .. 1400
//! warm                  900 .. 1400
//! tail                         1400 ..
//! ```
//!
//! It is a copy, so it may go at any time, and whatever it does not know is for the segments to say.
//! It has every key of its slots, and those reach to the tail, so it knows of no key an older row than
//! they do.

use super::{Lookup, Tail};
use crate::data::{Batch, Key};
use crate::disk::segment::Shape;
use crate::store::table::chunk::Chunk;
use crate::{Result, RowId, Slot, Version};

/// Its chunks are never merged or rewritten.
pub(in crate::store::table) struct Warm(Tail);

impl Default for Warm {
    fn default() -> Self {
        Self(Tail::new(Version::default(), Slot(0)))
    }
}

impl Warm {
    pub fn bytes(&self) -> usize {
        self.0.chunk_bytes + self.0.index.bytes()
    }

    pub fn is_empty(&self) -> bool {
        self.0.chunks.is_empty()
    }

    pub fn is_mostly_dead(&self) -> bool {
        let sum = |count: fn(&Chunk) -> usize| self.0.chunks.iter().map(count).sum::<usize>();
        2 * sum(Chunk::dead) > sum(Chunk::len)
    }

    /// Learns the keys of rows that it is about to get, in the order of their slots. Until it has those
    /// rows, it knows nothing of the keys.
    pub fn expect(&mut self, keys: impl Iterator<Item = (Key, Slot)>) {
        keys.for_each(|(key, slot)| _ = self.0.index.insert(key, slot));
    }

    /// Takes the chunks that have just been sealed.
    pub fn extend(&mut self, chunks: Vec<Chunk>) {
        self.0.chunk_bytes += chunks.iter().map(|chunk| chunk.bytes).sum::<usize>();
        self.0.chunks.extend(chunks);
    }

    /// Whether a slot before the tail is among its own.
    #[inline]
    pub fn covers(&self, slot: Slot) -> bool {
        self.0.chunks.first().is_some_and(|oldest| oldest.first <= slot)
    }

    /// Follows the deletion of a row before the tail.
    #[inline]
    pub fn delete(&mut self, version: Version, slot: Slot) {
        if let Some((chunk, row)) = self.0.locate(slot) {
            self.0.chunks[chunk].delete(row, version);
        }
    }

    /// Answers what it can of the lookups that the tail could not. See [`Tail::find_all`].
    pub fn find_all(&self, keys: &[Key], lookups: &mut [Lookup], end: Slot, version: Version) {
        let unknown = lookups.iter_mut().zip(keys).filter(|(it, _)| **it == Lookup::Unknown);
        let slots = Vec::from_iter(unknown.map(|(lookup, key)| (lookup, self.0.index.get(key))));
        slots.into_iter().for_each(|(lookup, slot)| *lookup = self.0.follow(slot, end, version));
    }

    /// See [`Tail::fetch`].
    pub fn fetch(
        &self,
        slots: &[Slot],
        shape: &Shape,
        columns: &[usize],
    ) -> Result<(Batch, Vec<RowId>)> {
        self.0.fetch(slots, shape, columns)
    }
}

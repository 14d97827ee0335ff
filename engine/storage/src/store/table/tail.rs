//! The newest versions of a relation's rows, in memory, and the index that finds them by key.
//!
//! The index gives a key's newest slot, and an older reader follows `previous` from there:
//!
//! ```text
//! slot      0    1    2    3        ends: version 5 at slot 3, version 8 at slot 4
//! key       a    b    c    b
//! deleted   -    8    -    -        at version 7: slots 0, 1, 2
//! previous  -    -    -    1        at version 8: slots 0, 2, 3
//! ```
//!
//! Merging chunks drops what no reader can see. It never changes a slot, so it leaves the index
//! alone, and a scan can let go of the tail between chunks.

mod garbage;
mod newest;
mod warm;

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::compute::interleave;
use hashbrown::HashMap;
use smallvec::SmallVec;

use self::newest::Newest;
pub(super) use self::warm::Warm;
use super::chunk::{Chunk, NO_SLOT, NewRows};
use super::index::Recent;
use super::{FEW_ROWS, gone};
use crate::data::{Batch, ColumnarBuffer, Key};
use crate::disk::segment::Shape;
use crate::{Result, RowId, Slot, Version};

pub(super) struct Tail {
    chunks: Vec<Chunk>,
    index: Newest,
    /// For each version that changed the table, the slot after that version's rows. Never empty.
    /// Segments answer for versions before the first.
    ends: VecDeque<(Version, Slot)>,
    /// Deleted keys, which leave the index once no reader is older than their deletion.
    deleted_keys: VecDeque<(Version, Key, Slot)>,
    /// Chunks that are worth compacting once no reader is older than the version.
    ripe: VecDeque<(Version, Slot)>,
    /// Chunks before this slot are being sealed, and keep their rows until that is done.
    frozen: Slot,
    chunk_bytes: usize,
    /// Whether it has gained a chunk since it last looked for small ones to merge.
    has_new_chunk: bool,
    pub recent: Recent,
}

/// What the tail knows of a key at a version.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lookup {
    Live(Slot),
    Deleted,
    /// Nothing, so it is for the segments to say.
    Unknown,
}

impl Tail {
    /// An empty tail of a table that was last changed at `version`, and whose next slot is `end`.
    pub fn new(version: Version, end: Slot) -> Self {
        let (chunks, index, deleted_keys, ripe, chunk_bytes, has_new_chunk) = Default::default();
        let (ends, frozen, recent) = ([(version, end)].into(), end, Recent::default());
        Self { chunks, index, ends, deleted_keys, ripe, frozen, chunk_bytes, has_new_chunk, recent }
    }

    /// Roughly its memory.
    pub fn bytes(&self) -> usize {
        let queues = self.ends.len() * size_of::<(Version, Slot)>()
            + self.deleted_keys.len() * size_of::<(Version, Key, Slot)>();
        self.chunk_bytes + self.index.bytes() + queues + self.recent.bytes()
    }

    pub fn chunks(&self) -> &[Chunk] {
        &self.chunks
    }

    /// The slot that its next row will get.
    pub fn end(&self) -> Slot {
        self.ends[self.ends.len() - 1].1
    }

    /// The last version up to `version` that changed the table, and the slot after that version's
    /// rows. If it no longer knows, this is a later version.
    #[inline]
    pub fn last_change(&self, version: Version) -> (Version, Slot) {
        if let Some(&last) = self.ends.back().filter(|(changed, _)| *changed <= version) {
            return last;
        }
        let after = self.ends.partition_point(|&(changed, _)| changed <= version);
        self.ends[after.saturating_sub(1)]
    }

    /// Looks for `key` at `version`, whose rows lie before `end`.
    #[inline]
    pub fn find(&self, key: &Key, end: Slot, version: Version) -> Lookup {
        self.follow(self.index.get(key), end, version)
    }

    /// [`Tail::find`] for many keys.
    pub fn find_all(&self, keys: &[Key], end: Slot, version: Version) -> Vec<Lookup> {
        // Two short loops let the processor overlap the cache misses of each.
        let slots: Vec<_> = keys.iter().map(|key| self.index.get(key)).collect();
        slots.into_iter().map(|slot| self.follow(slot, end, version)).collect()
    }

    #[inline]
    fn follow(&self, mut newest: Option<Slot>, end: Slot, version: Version) -> Lookup {
        while let Some(slot) = newest
            && let Some((chunk, row)) = self.row(slot)
        {
            if slot < end {
                return if chunk.is_live(row, version) {
                    Lookup::Live(slot)
                } else {
                    Lookup::Deleted
                };
            }
            newest = Some(chunk.previous(row));
        }
        Lookup::Unknown
    }

    /// The chunk that holds `slot`, and its row there.
    #[inline]
    pub fn row(&self, slot: Slot) -> Option<(&Chunk, usize)> {
        self.locate(slot).map(|(chunk, row)| (&self.chunks[chunk], row))
    }

    /// Some columns of `shape` for the rows in `slots`, and their ids.
    pub fn fetch(
        &self,
        slots: &[Slot],
        shape: &Shape,
        columns: &[usize],
    ) -> Result<(Batch, Vec<RowId>)> {
        // Sealing asks for every slot in turn, so the next row is tried before any search.
        let mut last = (0, 0);
        let place = |&slot: &Slot| {
            let follows = self
                .chunks
                .get(last.0)
                .is_some_and(|chunk| last.1 + 1 < chunk.len() && chunk.slot(last.1 + 1) == slot);
            last = if follows { (last.0, last.1 + 1) } else { self.locate(slot)? };
            Some(last)
        };
        let places: Option<Vec<_>> = slots.iter().map(place).collect();
        let mut places = places.ok_or_else(gone)?;
        let row_ids = places.iter().map(|&(chunk, row)| self.chunks[chunk].row_id(row)).collect();
        let is_as_held = || {
            columns.iter().copied().eq(0..shape.types.len())
                && places.iter().all(|&(chunk, _)| shape.matches(&self.chunks[chunk].shape))
        };
        if places.is_empty() || places.len() <= FEW_ROWS && is_as_held() {
            let mut rows = ColumnarBuffer::new(shape.types.clone());
            places
                .iter()
                .try_for_each(|&(chunk, row)| rows.push(self.chunks[chunk].rows.row(row)))?;
            return Ok((rows.into(), row_ids));
        }
        let (mut sources, mut numbers) = (Vec::new(), HashMap::new());
        for run in places.chunk_by_mut(|a, b| a.0 == b.0) {
            let number = *numbers.entry(run[0].0).or_insert_with_key(|&chunk| {
                sources.push(&self.chunks[chunk]);
                sources.len() - 1
            });
            run.iter_mut().for_each(|(chunk, _)| *chunk = number);
        }
        let column = |&column| {
            let arrays: Vec<_> = sources
                .iter()
                .map(|chunk| shape.column_of(&chunk.rows, &chunk.shape, column))
                .collect();
            interleave(&Vec::from_iter(arrays.iter().map(AsRef::as_ref)), &places)
        };
        Ok((columns.iter().map(column).collect::<Result<_, _>>()?, row_ids))
    }

    /// The first chunk with a row from `slot` on.
    pub fn chunk_from(&self, slot: Slot) -> Option<&Chunk> {
        self.chunks.get(self.chunks.partition_point(|chunk| chunk.end() <= slot))
    }

    #[inline]
    fn locate(&self, slot: Slot) -> Option<(usize, usize)> {
        let chunk = self.chunks.partition_point(|chunk| chunk.first <= slot).checked_sub(1)?;
        Some((chunk, self.chunks[chunk].find(slot)?))
    }

    /// Adds rows with their keys, and with their ids unless they are new. It tells `replaces` of each row
    /// whose key the index held, with the slot that it held, live or not.
    pub fn insert(
        &mut self,
        version: Version,
        shape: &Arc<Shape>,
        (rows, row_ids): (&Batch, &[RowId]),
        keys: impl IntoIterator<Item = Key>,
        mut replaces: impl FnMut(usize, Slot),
    ) {
        let (first, len) = (self.end(), rows.len());
        self.end_version(version, first.plus(len));
        let mut previous = SmallVec::<[Slot; 1]>::new();
        for (row, key) in keys.into_iter().enumerate() {
            let Some(slot) = self.index.insert(key, first.plus(row)) else { continue };
            previous.resize(len, NO_SLOT);
            previous[row] = slot;
            replaces(row, slot);
        }
        if len > 0 {
            self.push(NewRows { first, shape, rows, row_ids, previous: &previous });
        }
    }

    fn push(&mut self, rows: NewRows) {
        let last = self.chunks.len().checked_sub(1).filter(|&last| self.chunks[last].is_tail());
        if let Some(last) = last {
            let tail = &mut self.chunks[last];
            self.chunk_bytes -= tail.bytes;
            let absorbed = tail.first >= self.frozen && tail.absorb(&rows);
            if !absorbed {
                tail.end_tail();
            }
            self.chunk_bytes += tail.bytes;
            if absorbed {
                return;
            }
            self.queue_if_ripe(last, self.last_change(Version::MAX).0);
        }
        let chunk = Chunk::from(rows);
        self.chunk_bytes += chunk.bytes;
        self.chunks.push(chunk);
        self.has_new_chunk = true;
    }

    /// Deletes the row in `slot`, and says whether it was live.
    #[inline]
    pub fn delete(&mut self, version: Version, slot: Slot) -> bool {
        let Some((chunk, row)) = self.locate(slot) else { return false };
        self.recent.has_deletions = true;
        let was_live = self.chunks[chunk].delete(row, version);
        self.queue_if_ripe(chunk, version);
        was_live
    }

    /// Notes that the row in `slot` has been deleted with no row to take over its key.
    pub fn retire_key(&mut self, version: Version, key: Key, slot: Slot) {
        self.deleted_keys.push_back((version, key, slot));
    }

    /// Records that `version` changed the table, and that its rows end before `end`.
    pub fn end_version(&mut self, version: Version, end: Slot) {
        self.ends.pop_back_if(|(last, _)| *last == version);
        self.ends.push_back((version, end));
    }

    /// Forgets where the versions before `version` end.
    pub fn forget_ends(&mut self, version: Version) {
        while self.ends.get(1).is_some_and(|&(next, _)| next <= version) {
            self.ends.pop_front();
        }
    }

    /// Keeps every row that it has now in its place, and says where each version's rows end.
    pub fn freeze(&mut self) -> Vec<(Version, Slot)> {
        self.frozen = self.end();
        self.ends.iter().copied().collect()
    }

    /// Lets the frozen rows change again.
    pub fn thaw(&mut self) {
        self.frozen = Slot(0);
    }

    /// Gives up the frozen rows and their index, for the caller to free when it holds no lock.
    pub fn split_frozen(&mut self) -> (Vec<Chunk>, impl Sized + use<>) {
        let rest =
            self.chunks.split_off(self.chunks.partition_point(|chunk| chunk.first < self.frozen));
        let (sealed, index) =
            (std::mem::replace(&mut self.chunks, rest), std::mem::take(&mut self.index));
        for chunk in &self.chunks {
            for (row, key) in chunk.shape.keys(&chunk.rows).into_iter().enumerate() {
                if index.get(&key) == Some(chunk.slot(row)) {
                    self.index.insert(key, chunk.slot(row));
                }
            }
        }
        self.chunk_bytes = self.chunks.iter().map(|chunk| chunk.bytes).sum();
        self.deleted_keys.retain(|&(.., slot)| slot >= self.frozen);
        self.deleted_keys.shrink_to_fit();
        (sealed, (index, self.recent.take()))
    }
}

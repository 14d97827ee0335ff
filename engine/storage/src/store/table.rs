//! The versions of a relation's rows, and the index that finds them by key.
//!
//! Every version of a row gets the next slot. Slots follow commit order, so the table needs one
//! number for each commit, the slot where it ended, to know which rows existed at a version:
//!
//! ```text
//! slot      0    1    2    3        ends: version 5 at slot 3, version 8 at slot 4
//! key       a    b    c    b
//! deleted   -    8    -    -        at version 7: slots 0, 1, 2
//! previous  -    -    -    1        at version 8: slots 0, 2, 3
//! ```
//!
//! The index gives a key's newest slot, and an older reader follows `previous` from there.
//! Compaction drops what no reader can see. It never changes a slot, so it leaves the index alone,
//! and a scan can let go of the table between chunks.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{FilterBuilder, interleave};
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::chunk::{Chunk, NO_SLOT};
use crate::data::{
    Batch, ColumnarBuffer, Key, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType, Value, Zeros,
    rows_per_batch,
};
use crate::{ChangeBatch, Definition, Result, RowId, Slot, Version, error};

/// Up to this many rows are fetched as rows, and more as columns.
const FEW_ROWS: usize = 8;

/// This many small chunks at the end of the table are merged into one.
const MERGE_RUN: usize = 8;

/// A chunk with less garbage than this waits to be merged with others.
const MIN_GARBAGE_BYTES: usize = 1024;

/// The stored rows of a table or a view, or the uncommitted rows of a draft.
pub struct Table {
    types: Arc<[SqlType]>,
    key: Option<(Box<[usize]>, Zeros)>,
    chunks: Vec<Chunk>,
    index: HashMap<Key, Slot>,
    /// For each version that changed it, the slot after that version's rows. Never empty.
    ends: VecDeque<(Version, Slot)>,
    /// Deleted keys, which leave the index once no reader is older than their deletion.
    deleted_keys: VecDeque<(Version, Key, Slot)>,
    /// Chunks that are worth compacting once no reader is older than the version.
    ripe: VecDeque<(Version, Slot)>,
    live_rows: usize,
    /// No row that it has ever held took more bytes.
    widest_row: usize,
}

/// One chunk's rows as a reader sees them.
pub struct Visible {
    /// All the chunk's rows.
    pub rows: Batch,
    /// Which of them the reader sees. `None` is all.
    pub selection: Option<BooleanBuffer>,
    /// The slot of each selected row, if ids were asked for.
    pub slots: Vec<Slot>,
    /// The id of each selected row, if ids were asked for.
    pub row_ids: Vec<RowId>,
}

impl Table {
    /// Reads at this version see everything applied.
    pub const LATEST: Version = Version(u64::MAX - 1);

    /// An empty table whose first row will get `first_slot`.
    pub fn new(definition: &Definition, first_slot: Slot) -> Self {
        let (types, key) = if definition.is_counted() {
            let types = definition.types().iter().copied().chain([SqlType::Integer]).collect();
            (types, Some(((0..definition.columns.len()).collect(), Zeros::Distinct)))
        } else {
            (definition.types(), definition.key.as_deref().map(|key| (key.into(), Zeros::Equal)))
        };
        let (chunks, index, deleted_keys, ripe) = Default::default();
        let ends = [(Version(0), first_slot)].into();
        Self { types, key, chunks, index, ends, deleted_keys, ripe, live_rows: 0, widest_row: 0 }
    }

    /// The types of its stored columns.
    pub fn types(&self) -> &Arc<[SqlType]> {
        &self.types
    }

    /// How many rows it has after everything applied.
    pub fn live_rows(&self) -> usize {
        self.live_rows
    }

    /// How many row versions it holds, live or not.
    pub fn stored_rows(&self) -> usize {
        self.chunks.iter().map(Chunk::len).sum()
    }

    /// Cuts a list of slots into runs whose rows are sure to fit in a batch.
    pub fn batches(&self, slots: &[Slot]) -> Vec<Range<usize>> {
        let narrow = self.widest_row * slots.len().min(MAX_BATCH_ROWS) <= MAX_BATCH_BYTES;
        let width = |slot| self.locate(slot).map_or(0, |(chunk, _)| self.chunks[chunk].widest_row);
        let (mut runs, mut bytes) = (Vec::<Range<usize>>::new(), 0);
        for (place, &slot) in slots.iter().enumerate() {
            let width = if narrow { 0 } else { width(slot) };
            bytes += width;
            match runs.last_mut() {
                Some(run) if run.len() < MAX_BATCH_ROWS && bytes <= MAX_BATCH_BYTES => run.end += 1,
                _ => {
                    runs.push(place..place + 1);
                    bytes = width;
                }
            }
        }
        runs
    }

    /// The last version up to `version` that changed it, and the slot after that version's rows.
    #[inline]
    pub fn last_change(&self, version: Version) -> (Version, Slot) {
        let after = self.ends.partition_point(|&(changed, _)| changed <= version);
        self.ends[after.saturating_sub(1)]
    }

    /// The key of each row of a batch. A table with no key gives none.
    pub fn keys(&self, rows: &Batch) -> Vec<Key> {
        self.key
            .as_ref()
            .map_or(Vec::new(), |(columns, zeros)| Key::of_batch(rows, columns, *zeros))
    }

    /// The slot of the row with `key` at `version`.
    #[inline]
    pub fn find(&self, key: &Key, version: Version) -> Option<Slot> {
        self.follow(*self.index.get(key)?, self.last_change(version).1, version)
    }

    /// [`Table::find`] for many keys.
    pub fn find_all(&self, keys: &[Key], version: Version) -> Vec<Option<Slot>> {
        // Two short loops let the processor overlap the cache misses of each.
        let mut slots: Vec<_> = keys.iter().map(|key| self.index.get(key).copied()).collect();
        let end = self.last_change(version).1;
        slots.iter_mut().for_each(|slot| *slot = slot.and_then(|s| self.follow(s, end, version)));
        slots
    }

    #[inline]
    fn follow(&self, mut slot: Slot, end: Slot, version: Version) -> Option<Slot> {
        loop {
            let (chunk, row) = self.locate(slot)?;
            let chunk = &self.chunks[chunk];
            if slot < end {
                return (chunk.deleted(row) > version).then_some(slot);
            }
            slot = chunk.previous(row);
        }
    }

    /// Whether `slot` holds a row that was not deleted by `version`.
    pub fn is_live(&self, slot: Slot, version: Version) -> bool {
        self.locate(slot).is_some_and(|(chunk, row)| self.chunks[chunk].deleted(row) > version)
    }

    /// The id of the row in `slot`.
    pub fn row_id(&self, slot: Slot) -> Option<RowId> {
        self.locate(slot).map(|(chunk, row)| self.chunks[chunk].row_id(row))
    }

    /// The values of the row in `slot`.
    pub fn row(&self, slot: Slot) -> Option<Vec<Value>> {
        self.locate(slot).map(|(chunk, row)| self.chunks[chunk].rows.row(row).collect())
    }

    /// The rows in `slots` and their ids. A row that is gone was deleted by another transaction.
    pub fn fetch(&self, slots: &[Slot]) -> Result<(Batch, Vec<RowId>)> {
        let places: Option<Vec<_>> = slots.iter().map(|&slot| self.locate(slot)).collect();
        let gone = || error!(Conflict, "another transaction changed the same row first");
        let mut places = places.ok_or_else(gone)?;
        let row_ids = places.iter().map(|&(chunk, row)| self.chunks[chunk].row_id(row)).collect();
        if places.len() <= FEW_ROWS {
            let mut rows = ColumnarBuffer::new(self.types.clone());
            places
                .iter()
                .try_for_each(|&(chunk, row)| rows.push(self.chunks[chunk].rows.row(row)))?;
            return Ok((rows.into(), row_ids));
        }
        let (mut sources, mut numbers) = (Vec::new(), HashMap::new());
        for (chunk, _) in &mut places {
            *chunk = *numbers.entry(*chunk).or_insert_with(|| {
                sources.push(&self.chunks[*chunk].rows);
                sources.len() - 1
            });
        }
        let column = |column| {
            let arrays: Vec<_> = sources.iter().map(|rows| rows.column(column).as_ref()).collect();
            interleave(&arrays, &places)
        };
        Ok(((0..self.types.len()).map(column).collect::<Result<_, _>>()?, row_ids))
    }

    /// The next rows in `slots` at `version`, a chunk at a time. It moves the range's start on.
    pub fn next(
        &self,
        slots: &mut Range<Slot>,
        version: Version,
        with_ids: bool,
    ) -> Option<Visible> {
        let end = slots.end.min(self.last_change(version).1);
        let chunk = self.chunks.get(self.chunks.partition_point(|c| c.end() <= slots.start))?;
        if chunk.first.max(slots.start) >= end {
            return None;
        }
        let selection = chunk.selection(slots.start, end, version);
        slots.start = chunk.end();
        let selected = |&row: &usize| selection.as_ref().is_none_or(|rows| rows.value(row));
        let rows = (0..if with_ids { chunk.len() } else { 0 }).filter(selected);
        let (slots, row_ids) = rows.map(|row| (chunk.slot(row), chunk.row_id(row))).unzip();
        Some(Visible { rows: chunk.rows.clone(), selection, slots, row_ids })
    }

    #[inline]
    fn locate(&self, slot: Slot) -> Option<(usize, usize)> {
        let chunk = self.chunks.partition_point(|chunk| chunk.first <= slot).checked_sub(1)?;
        Some((chunk, self.chunks[chunk].find(slot)?))
    }

    /// Applies one piece of the commit `version`, which has been checked.
    pub fn apply(&mut self, version: Version, change: &ChangeBatch) {
        self.delete(version, &change.slots);
        match (&change.before, &change.after) {
            (_, Some(rows)) => {
                self.insert(version, rows.clone(), self.keys(rows), change.row_ids.clone());
            }
            (Some(rows), None) => {
                let keys = self.keys(rows).into_iter().zip(&change.slots);
                self.deleted_keys.extend(keys.map(|(key, &slot)| (version, key, slot)));
            }
            (None, None) => {}
        }
    }

    /// Adds rows with their [`keys`](Table::keys), and with their ids unless they are new. Returns
    /// each row whose key the index held, with the slot that it held, live or not.
    pub fn insert(
        &mut self,
        version: Version,
        rows: Batch,
        keys: Vec<Key>,
        row_ids: Vec<RowId>,
    ) -> Vec<(usize, Slot)> {
        let first = self.last_change(Self::LATEST).1;
        self.end_version(version, first.plus(rows.len()));
        let mut previous = Vec::new();
        self.index.reserve(if row_ids.is_empty() { keys.len() } else { 0 });
        for (row, key) in keys.into_iter().enumerate() {
            if let Some(slot) = self.index.insert(key, first.plus(row)) {
                if previous.is_empty() {
                    previous = vec![NO_SLOT; rows.len()];
                }
                previous[row] = slot;
            }
        }
        let replaced =
            previous.iter().copied().enumerate().filter(|&(_, slot)| slot != NO_SLOT).collect();
        self.push(Chunk::new(first, rows, row_ids, previous));
        replaced
    }

    /// Adds rows read from a segment, whose slots rise and follow those that it holds.
    pub(crate) fn restore(&mut self, slots: Vec<Slot>, row_ids: Vec<RowId>, rows: Batch) {
        self.index.extend(self.keys(&rows).into_iter().zip(slots.iter().copied()));
        self.push(Chunk::sparse(slots, rows, row_ids, Vec::new()));
    }

    fn push(&mut self, chunk: Chunk) {
        self.live_rows += chunk.len();
        self.widest_row = self.widest_row.max(chunk.widest_row);
        if chunk.len() == 0 || self.chunks.last_mut().is_some_and(|tail| tail.absorb(&chunk)) {
            return;
        }
        if let Some(last) = self.chunks.len().checked_sub(1).filter(|&c| self.chunks[c].is_tail()) {
            self.chunks[last].rows = self.chunks[last].rows.columns().cloned().collect();
            self.queue_if_ripe(last, self.last_change(Self::LATEST).0);
        }
        self.chunks.push(chunk);
    }

    /// Deletes those rows in `slots` that are live.
    pub fn delete(&mut self, version: Version, slots: &[Slot]) {
        self.end_version(version, self.last_change(Self::LATEST).1);
        for &slot in slots {
            if let Some((chunk, row)) = self.locate(slot) {
                self.live_rows -= usize::from(self.chunks[chunk].delete(row, version));
                self.queue_if_ripe(chunk, version);
            }
        }
    }

    /// Records that `version` changed the table, and that its rows end before `end`.
    pub(crate) fn end_version(&mut self, version: Version, end: Slot) {
        self.ends.pop_back_if(|(last, _)| *last == version);
        self.ends.push_back((version, end));
    }

    /// A chunk is ripe when half of it is dead, so each row that is copied pays for one dropped.
    #[inline]
    fn queue_if_ripe(&mut self, chunk: usize, version: Version) {
        let chunk = &mut self.chunks[chunk];
        let worthwhile =
            || chunk.dead == chunk.len() || chunk.dead * chunk.widest_row >= MIN_GARBAGE_BYTES;
        let ripe = chunk.dead * 2 >= chunk.len() && worthwhile();
        if ripe && !chunk.queued && !chunk.is_tail() {
            chunk.queued = true;
            self.ripe.push_back((version, chunk.first));
        }
    }

    /// Forgets what only a reader older than `horizon` could see, and merges small chunks.
    pub fn tidy(&mut self, horizon: Version) -> Result<()> {
        while self.ends.get(1).is_some_and(|&(version, _)| version <= horizon) {
            self.ends.pop_front();
        }
        while let Some((_, key, slot)) = self.deleted_keys.pop_front_if(|(v, ..)| *v <= horizon) {
            if let Entry::Occupied(entry) = self.index.entry(key)
                && *entry.get() == slot
            {
                entry.remove();
            }
        }
        while let Some((_, first)) = self.ripe.pop_front_if(|(version, _)| *version <= horizon) {
            let found = self.chunks.binary_search_by_key(&first, |chunk| chunk.first);
            if let Some(chunk) = found.ok().filter(|&chunk| self.chunks[chunk].queued) {
                let kept = self.chunks[chunk].len() - self.chunks[chunk].dead;
                self.merge(self.small_run(chunk, kept), horizon)?;
            }
        }
        if let Some(last) = self.chunks.iter().rposition(|chunk| !chunk.is_tail()) {
            let run = self.small_run(last, self.chunks[last].len());
            if run.len() >= MERGE_RUN {
                self.merge(run, horizon)?;
            }
        }
        Ok(())
    }

    /// The chunks up to `last`, which holds `rows`, that are cheap to merge with it. Each is no
    /// larger than those after it together, so a row is copied a logarithmic number of times.
    fn small_run(&self, last: usize, mut rows: usize) -> Range<usize> {
        let mut widest = self.chunks[last].widest_row;
        let joins = |chunk: &&Chunk| {
            let cheap = chunk.len() <= rows * 2;
            rows += chunk.len();
            widest = widest.max(chunk.widest_row);
            cheap && rows <= rows_per_batch(widest)
        };
        last - self.chunks[..last].iter().rev().take_while(joins).count()..last + 1
    }

    fn merge(&mut self, run: Range<usize>, horizon: Version) -> Result<()> {
        let merged = Chunk::merge(&self.chunks[run.clone()], horizon)?;
        let remains = merged.is_some();
        self.chunks.splice(run.clone(), merged);
        if remains {
            self.queue_if_ripe(run.start, self.last_change(Self::LATEST).0);
        }
        Ok(())
    }
}

impl Visible {
    /// How many rows the reader sees.
    pub fn count(&self) -> usize {
        self.selection.as_ref().map_or(self.rows.len(), BooleanBuffer::count_set_bits)
    }

    /// Some columns of the selected rows.
    pub fn columns(&self, columns: impl Iterator<Item = usize>) -> Result<Vec<ArrayRef>> {
        let arrays = columns.map(|column| self.rows.column(column));
        let Some(selection) = self.selection.clone() else { return Ok(arrays.cloned().collect()) };
        let filter = FilterBuilder::new(&BooleanArray::new(selection, None)).optimize().build();
        arrays.map(|array| Ok(filter.filter(array)?)).collect()
    }

    /// The place in `rows` of each selected row.
    pub fn places(&self) -> Vec<u32> {
        match &self.selection {
            Some(selection) => selection.set_indices_u32().collect(),
            None => (0..self.rows.len() as u32).collect(),
        }
    }

    /// Drops the selected rows whose slots fail `keep`. Ids must have been asked for.
    pub fn retain(&mut self, keep: impl Fn(Slot) -> bool) {
        let mut selection = vec![false; self.rows.len()];
        let rows = self.places().into_iter().zip(self.slots.iter().zip(&self.row_ids));
        (self.slots, self.row_ids) = rows
            .filter(|&(_, (&slot, _))| keep(slot))
            .map(|(row, (&slot, &row_id))| {
                selection[row as usize] = true;
                (slot, row_id)
            })
            .unzip();
        self.selection = Some(selection.into());
    }
}

#[cfg(test)]
mod tests;

//! A run of a table's row versions in slot order, with what MVCC knows of each.

mod dead;

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use self::dead::Dead;
use crate::data::Batch;
use crate::disk::segment::Shape;
use crate::ranks::Ranks;
use crate::{Result, RowId, Slot, Version};

/// In `previous`: the row's key had no earlier version.
pub(super) const NO_SLOT: Slot = Slot(u64::MAX);

/// Rows stay in the mutable tail until it holds this many, or this many bytes.
const TAIL_ROWS: usize = 512;
const TAIL_BYTES: usize = 256 << 10;

/// What is counted for each row besides its values.
const ROW_BYTES: usize = 24;

/// A vector has no entries for its last rows if they have the usual value. So rows that
/// were inserted and left alone cost nothing but their columns.
pub(super) struct Chunk {
    pub first: Slot,
    /// The shape that its rows were written in.
    pub shape: Arc<Shape>,
    pub rows: Batch,
    /// That of `rows`, whose arrays are seldom in the cache.
    len: usize,
    /// Usually consecutive from `first`.
    slots: Vec<Slot>,
    /// Its slots less `first`, if they have gaps, and few. A search of `slots` would miss the cache at
    /// each step.
    ranks: Ranks,
    /// Usually the row's slot.
    row_ids: Vec<RowId>,
    /// The version of the same key that came before. Usually [`NO_SLOT`].
    previous: Vec<Slot>,
    dead: Dead,
    /// Roughly its memory, with its vectors.
    pub bytes: usize,
    /// No row of it takes more bytes.
    pub widest_row: usize,
    /// Whether the table has it in its queue for compaction.
    pub queued: bool,
}

/// Rows for the end of a table, with as much of a [`Chunk`]'s vectors as they need.
#[derive(Clone, Copy)]
pub(super) struct NewRows<'a> {
    pub first: Slot,
    pub shape: &'a Arc<Shape>,
    pub rows: &'a Batch,
    pub row_ids: &'a [RowId],
    pub previous: &'a [Slot],
}

impl From<NewRows<'_>> for Chunk {
    fn from(NewRows { first, shape, rows, row_ids, previous }: NewRows) -> Self {
        Self::new(first, shape.clone(), rows.clone(), row_ids.into(), previous.into())
    }
}

impl Chunk {
    fn new(
        first: Slot,
        shape: Arc<Shape>,
        rows: Batch,
        row_ids: Vec<RowId>,
        previous: Vec<Slot>,
    ) -> Self {
        let (slots, ranks, dead) = Default::default();
        let widest_row = rows.widest_row();
        let bytes = size_of::<Self>() + rows.bytes() + rows.len() * ROW_BYTES;
        Self {
            first,
            shape,
            len: rows.len(),
            rows,
            slots,
            ranks,
            row_ids,
            previous,
            dead,
            bytes,
            widest_row,
            queued: false,
        }
    }

    /// A chunk of one or more rows whose slots may have gaps.
    fn sparse(
        slots: Vec<Slot>,
        shape: Arc<Shape>,
        rows: Batch,
        row_ids: Vec<RowId>,
        previous: Vec<Slot>,
    ) -> Self {
        let mut chunk = Self::new(slots[0], shape, rows, Vec::new(), Vec::new());
        if !row_ids.iter().zip(&slots).all(|(id, slot)| id.0 == slot.0) {
            chunk.row_ids = row_ids;
        }
        if previous.iter().any(|&slot| slot != NO_SLOT) {
            chunk.previous = previous;
        }
        if slots.last() != Some(&slots[0].plus(slots.len() - 1)) {
            let ranks = Ranks::of(slots.iter().map(|slot| slot.0 - slots[0].0));
            (chunk.ranks, chunk.slots) = (ranks.unwrap_or_default(), slots);
        }
        chunk
    }

    /// The rows of `chunks`, all of one shape, that a reader at `horizon` or later can see, if any. Each
    /// such reader has the rows before `seen`, and so looks for no earlier version of those.
    pub fn merge(chunks: &[Chunk], horizon: Version, seen: Slot) -> Result<Option<Self>> {
        let (mut parts, mut slots, mut row_ids, mut previous, mut dead): (
            Vec<_>,
            Vec<_>,
            Vec<_>,
            Vec<_>,
            Vec<_>,
        ) = Default::default();
        for chunk in chunks {
            let kept = Vec::from_iter(chunk.live(horizon).set_indices_u32());
            let place = |row| slots.len() + kept.partition_point(|&it| (it as usize) < row);
            let later = chunk.dead.iter().filter(|&(_, version)| version > horizon);
            dead.extend(later.map(|(row, version)| (version, place(row))));
            let rows = || kept.iter().map(|&row| row as usize);
            if chunk.end() > seen && !chunk.previous.is_empty() {
                previous.resize(slots.len(), NO_SLOT);
                previous.extend(rows().map(|row| chunk.previous(row)));
            }
            slots.extend(rows().map(|row| chunk.slot(row)));
            row_ids.extend(rows().map(|row| chunk.row_id(row)));
            if !kept.is_empty() {
                parts.push(chunk.rows.take(&kept)?);
            }
        }
        if parts.is_empty() {
            return Ok(None);
        }
        let mut merged =
            Self::sparse(slots, chunks[0].shape.clone(), Batch::concat(&parts)?, row_ids, previous);
        dead.sort_unstable();
        dead.into_iter().for_each(|(version, row)| _ = merged.delete(row, version));
        Ok(Some(merged))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// How many of its rows have been deleted.
    #[inline]
    pub fn dead(&self) -> usize {
        self.dead.len()
    }

    /// Whether it still holds its rows as rows.
    pub fn is_tail(&self) -> bool {
        matches!(self.rows, Batch::Rows(_))
    }

    /// Holds its rows as columns from now on.
    pub fn end_tail(&mut self) {
        self.rows = self.rows.columns().cloned().collect();
        self.bytes = size_of::<Self>() + self.rows.bytes() + self.len() * ROW_BYTES;
    }

    /// Each deleted row's slot, with the version that deleted it.
    pub fn deletions(&self) -> impl Iterator<Item = (Slot, Version)> {
        self.dead.iter().map(|(row, version)| (self.slot(row), version))
    }

    /// Takes in new rows, if both are held as rows and there is room.
    pub fn absorb(&mut self, new: &NewRows) -> bool {
        let NewRows { first, shape, rows, row_ids, previous } = *new;
        let (Batch::Rows(tail), Batch::Rows(buffer)) = (&mut self.rows, rows) else { return false };
        let (len, added) = (self.len, buffer.len());
        let full = len + added > TAIL_ROWS || tail.bytes() + buffer.bytes() > TAIL_BYTES;
        if full
            || !self.slots.is_empty()
            || first != self.first.plus(len)
            || !self.shape.matches(shape)
        {
            return false;
        }
        Arc::make_mut(tail).extend(buffer);
        self.widest_row = self.widest_row.max(rows.widest_row());
        self.bytes += buffer.bytes() + added * ROW_BYTES;
        if !row_ids.is_empty() {
            let own = (self.row_ids.len()..len).map(|row| RowId(self.first.plus(row).0));
            self.row_ids.extend(own.chain(row_ids.iter().copied()));
        }
        if !previous.is_empty() {
            self.previous.resize(len, NO_SLOT);
            self.previous.extend(previous);
        }
        self.len += added;
        true
    }

    /// The slot after its last.
    pub fn end(&self) -> Slot {
        self.slot(self.len() - 1).plus(1)
    }

    /// How many of its rows lie before `slot`.
    #[inline]
    pub fn rank(&self, slot: Slot) -> usize {
        if self.slots.is_empty() {
            (slot.0.saturating_sub(self.first.0) as usize).min(self.len())
        } else {
            self.ranked(slot).map_or_else(|| self.slots.partition_point(|&it| it < slot), |it| it.0)
        }
    }

    /// The rank of a slot that `ranks` covers, and whether it holds a row.
    #[inline]
    fn ranked(&self, slot: Slot) -> Option<(usize, bool)> {
        self.ranks.rank(slot.0.checked_sub(self.first.0)?)
    }

    /// The row in `slot`, if it holds one.
    #[inline]
    pub fn find(&self, slot: Slot) -> Option<usize> {
        match self.ranked(slot) {
            Some((row, is_held)) => is_held.then_some(row),
            None => Some(self.rank(slot)).filter(|&row| row < self.len() && self.slot(row) == slot),
        }
    }

    #[inline]
    pub fn slot(&self, row: usize) -> Slot {
        self.slots.get(row).copied().unwrap_or(self.first.plus(row))
    }

    #[inline]
    pub fn row_id(&self, row: usize) -> RowId {
        self.row_ids.get(row).copied().unwrap_or_else(|| RowId(self.slot(row).0))
    }

    #[inline]
    pub fn previous(&self, row: usize) -> Slot {
        self.previous.get(row).copied().unwrap_or(NO_SLOT)
    }

    /// Whether a row had not been deleted by `version`.
    #[inline]
    pub fn is_live(&self, row: usize, version: Version) -> bool {
        self.dead.is_live(row, version)
    }

    /// The same for every row.
    pub fn live(&self, version: Version) -> BooleanBuffer {
        self.dead.live(self.len, version)
    }

    /// Marks a row deleted, and says whether it was live.
    #[inline]
    pub fn delete(&mut self, row: usize, version: Version) -> bool {
        self.dead.add(row, self.len, version)
    }

    /// The rows from slot `from` to before `end` that are not deleted at `version`. `None` is all.
    pub fn selection(&self, from: Slot, end: Slot, version: Version) -> Option<BooleanBuffer> {
        let range = self.rank(from)..self.rank(end);
        if range.len() == self.len {
            return (self.dead() > 0).then(|| self.live(version));
        }
        Some(
            &self.live(version)
                & &BooleanBuffer::collect_bool(self.len, |row| range.contains(&row)),
        )
    }
}

//! From a slot to its row in a segment.
//!
//! Most segments have their rows in the order of their slots, with few gaps. A row's number is then
//! the count of slots before its own, which a bitmap gives without a search.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bytes::ensure;
use super::file::{BlockFile, BlockWriter, Extent};
use super::index::{Index, Search};
use crate::data::{Key, Value, Zeros};
use crate::ranks::Ranks;
use crate::{Result, Slot};

#[derive(Serialize, Deserialize)]
pub(super) enum SlotIndex {
    /// The first row has this slot, and each later row the next.
    Consecutive(Slot),
    /// The rows are in order from this slot on, and a block has a bit for each slot.
    Bitmap(Slot, Extent),
    Sorted(Index),
}

/// A [`SlotIndex`] that is being read.
pub(super) enum RowFinder<'a> {
    Consecutive(Slot),
    Bitmap(Slot, Arc<Ranks>),
    Sorted(Search<'a>),
}

/// A draft's slots and a table's never meet in one segment.
fn slot_key(slot: Slot) -> Key {
    Key::of(&[Value::Integer(slot.0 as i64)], Zeros::Equal)
}

impl SlotIndex {
    /// Writes the index of one or more rows, given the slot of each.
    pub fn write(file: &mut BlockWriter, slots: &[Slot]) -> Result<Self> {
        let first = slots[0];
        if slots.is_sorted() {
            if slots.last() == Some(&first.plus(slots.len() - 1)) {
                return Ok(Self::Consecutive(first));
            } else if let Some(ranks) = Ranks::of(slots.iter().map(|slot| slot.0 - first.0)) {
                let bitmap = ranks.words().flat_map(u64::to_le_bytes).collect();
                return Ok(Self::Bitmap(first, file.append(bitmap)?));
            }
        }
        let mut rows = Vec::from_iter(0..slots.len() as u32);
        rows.sort_unstable_by_key(|&row| slots[row as usize]);
        let entries = rows.into_iter().map(|row| (slot_key(slots[row as usize]), row.into()));
        Index::write(file, entries).map(Self::Sorted)
    }

    /// Whether it can be that of so many rows, without reading it.
    pub fn is_well_formed(&self, rows: usize) -> bool {
        !matches!(self, Self::Sorted(index) if index.len() != rows)
    }

    pub fn extents(&self) -> Vec<Extent> {
        match self {
            Self::Consecutive(_) => Vec::new(),
            Self::Bitmap(_, extent) => vec![*extent],
            Self::Sorted(index) => index.extents().collect(),
        }
    }

    pub fn memory(&self) -> usize {
        if let Self::Sorted(index) = self { index.memory() } else { 0 }
    }

    /// Begins to read it, in a segment of so many rows.
    pub fn finder<'a>(&'a self, file: &'a BlockFile, rows: usize) -> Result<RowFinder<'a>> {
        let read = |bytes: &[u8]| {
            let (words, rest) = bytes.as_chunks();
            let ranks = Ranks::of_words(words.iter().copied().map(u64::from_le_bytes));
            ensure(rest.is_empty() && ranks.len() == rows).map(|()| ranks)
        };
        Ok(match *self {
            Self::Consecutive(first) => RowFinder::Consecutive(first),
            Self::Bitmap(first, at) => {
                RowFinder::Bitmap(first, file.load(at, read, Ranks::memory)?)
            }
            Self::Sorted(ref index) => RowFinder::Sorted(index.search(file)),
        })
    }
}

impl RowFinder<'_> {
    /// The number of a slot's row. It may be past the last. Slots are best given in order.
    #[inline]
    pub fn find(&mut self, slot: Slot) -> Result<Option<u64>> {
        Ok(match self {
            Self::Consecutive(first) => slot.0.checked_sub(first.0),
            Self::Bitmap(first, ranks) => {
                let rank = slot.0.checked_sub(first.0).and_then(|place| ranks.rank(place));
                rank.and_then(|(row, is_held)| is_held.then_some(row as u64))
            }
            Self::Sorted(index) => index.find(&slot_key(slot), u64::MAX)?,
        })
    }
}

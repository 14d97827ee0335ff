//! Writes a segment, a block at a time.

use std::sync::Arc;

use super::file::BlockWriter;
use super::filter::Filter;
use super::footer::{Block, Footer};
use super::index::Index;
use super::slots::SlotIndex;
use super::statistics::{KeyRange, Statistics};
use super::{Segment, SegmentEntry, Shape, column, numbers};
use crate::data::{Batch, Key};
use crate::{Result, RowId, Slot, Version};

/// What it holds for each row until the end, besides long keys.
const INDEX_BYTES_PER_ROW: usize = size_of::<Slot>() + size_of::<(Key, u64)>();

/// Takes rows in the order of the relation's profile.
pub struct SegmentWriter {
    shape: Arc<Shape>,
    file: BlockWriter,
    blocks: Vec<Block>,
    slots: Vec<Slot>,
    keys: Vec<(Key, u64)>,
}

impl SegmentWriter {
    /// Creates the file of a segment that will have `rows` rows.
    pub fn create(shape: &Arc<Shape>, rows: usize) -> Result<Self> {
        let file =
            BlockWriter::create(&shape.space, shape.kind, shape.checksum, shape.compression)?;
        let keys = Vec::with_capacity(if shape.key.is_some() { rows } else { 0 });
        Ok(Self {
            shape: shape.clone(),
            file,
            blocks: Vec::new(),
            slots: Vec::with_capacity(rows),
            keys,
        })
    }

    /// Adds a block of up to [`BLOCK_ROWS`](super::BLOCK_ROWS) rows, at least one.
    pub fn push(&mut self, slots: &[Slot], row_ids: &[RowId], rows: &Batch) -> Result<()> {
        let mut columns = Vec::new();
        for (array, &sql_type) in rows.columns().zip(&*self.shape.types) {
            let physical = sql_type.to_physical(array);
            columns.push((
                self.file.append(column::write(&physical))?,
                Statistics::of(sql_type, array, &physical),
            ));
        }
        let mut append = |numbers: Vec<i64>| {
            let mut bytes = Vec::new();
            numbers::write(&numbers, &mut bytes);
            self.file.append(bytes)
        };
        let distances =
            slots.iter().zip(row_ids).map(|(slot, id)| slot.0.wrapping_sub(id.0) as i64);
        let first_row = self.slots.len() as u32;
        self.blocks.push(Block {
            first_row,
            rows: slots.len() as u32,
            widest_row: rows.widest_row().try_into().unwrap_or(u32::MAX),
            least_slot: *slots.iter().min().expect("a block has a row"),
            greatest_slot: *slots.iter().max().expect("a block has a row"),
            slots: append(slots.iter().map(|slot| slot.0 as i64).collect())?,
            row_ids: append(distances.collect())?,
            columns,
        });
        self.slots.extend(slots);
        self.keys.extend(self.shape.keys(rows).into_iter().zip(slots.iter().map(|slot| slot.0)));
        Ok(())
    }

    /// Ends a segment of one or more blocks. `ends` gives the slot after each version's rows, in
    /// order, and must reach past its last row.
    pub fn finish(mut self, ends: &[(Version, Slot)]) -> Result<Segment> {
        let slot_index = SlotIndex::write(&mut self.file, &self.slots)?;
        self.slots.sort_unstable();
        sort_mostly_rising(&mut self.keys);
        let rows = self.slots.len();
        let slots = self.slots[0]..self.slots[rows - 1].plus(1);
        let ends = &ends[ends.partition_point(|&(_, end)| end <= slots.start)..];
        let ends = &ends[..=ends.partition_point(|&(_, end)| end < slots.end)];
        // Of versions that left no row here between them, the first answers for all.
        let mut ends: Vec<_> =
            ends.iter().map(|&(version, end)| (version, end.min(slots.end))).collect();
        ends.dedup_by_key(|(_, end)| self.slots.partition_point(|slot| slot < end));

        let file = &mut self.file;
        let before_keys = file.size();
        let keys = Index::write(file, self.keys.iter().cloned())?;
        let index_bytes = file.size() - before_keys;
        let footer = Footer {
            profile: self.shape.profile,
            columns: self.shape.columns.iter().map(|c| (c.id(), c.sql_type())).collect(),
            blocks: self.blocks,
            keys: keys.into(),
            filter: Filter::write(file, self.keys.iter().map(|(key, _)| key), index_bytes)?,
            slots: slot_index,
            ends: file.append(numbers::write_pairs(
                ends.iter().map(|(version, end)| (version.0, end.0)),
            ))?,
        };
        let file = self.file.finish(&footer)?;
        let entry = SegmentEntry {
            file: file.entry,
            slots,
            rows,
            newest: ends[ends.len() - 1].0,
            key: self.shape.key_ids(),
            keys: KeyRange::of(
                self.keys.first().into_iter().chain(self.keys.last()).map(|(key, _)| key),
            ),
            index_bytes: rows * INDEX_BYTES_PER_ROW
                + self.keys.iter().map(|(key, _)| key.heap_bytes()).sum::<usize>(),
            deletes: None,
            runs: Vec::new(),
        };
        Ok(Segment {
            shape: self.shape,
            entry,
            file: Arc::new(file),
            deletes: None,
            runs: Arc::default(),
        })
    }
}

/// Sorts in place. New rows' keys often rise, and then only those of updated rows are out of order.
fn sort_mostly_rising(entries: &mut [(Key, u64)]) {
    let (mut rising, most_strays) = (0, entries.len() / 4);
    for place in 0..entries.len() {
        if rising == 0 || entries[rising - 1] < entries[place] {
            entries.swap(rising, place);
            rising += 1;
        } else if place - rising > most_strays {
            return entries.sort_unstable();
        }
    }
    let mut strays = entries[rising..].to_vec();
    strays.sort_unstable();
    let mut end = entries.len();
    for stray in strays.into_iter().rev() {
        while rising > 0 && entries[rising - 1] > stray {
            (rising, end) = (rising - 1, end - 1);
            entries.swap(rising, end);
        }
        end -= 1;
        entries[end] = stray;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Zeros;

    #[test]
    fn keys_are_sorted_however_many_are_out_of_order() {
        for (seed, strays) in (0..).zip([0, 1, 10, 25, 100]) {
            let mut random = fastrand::Rng::with_seed(seed);
            let entry = |slot: u64| {
                let key = if random.u8(..100) < strays { random.u64(..=slot) } else { slot };
                (Key::of(&[(key as i64).into()], Zeros::Equal), slot)
            };
            let mut entries = Vec::from_iter((0..500).map(entry));
            let mut sorted = entries.clone();
            sorted.sort_unstable();
            sort_mostly_rising(&mut entries);
            assert_eq!(entries, sorted, "seed {seed}");
        }
    }
}

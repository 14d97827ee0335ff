//! Reading a segment: by key, by slot, or a block at a time. Deletions are the caller's concern.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, UInt32Array};
use arrow::buffer::BooleanBuffer;

use super::bytes::{Input, ensure};
use super::column::{ColumnBlock, Gathered};
use super::file::Extent;
use super::footer::{Block, Footer};
use super::numbers::{self, Numbers};
use super::{Segment, Shape, Statistics, filter};
use crate::data::{Coded, Key, SqlType};
use crate::{Error, Profile, Result, RowId, Slot, Version};

/// A segment with its footer at hand.
#[derive(Clone)]
pub struct SegmentReader {
    pub(super) segment: Arc<Segment>,
    pub(super) footer: Arc<Footer>,
}

/// One block of a segment.
pub struct BlockReader {
    reader: SegmentReader,
    number: usize,
}

/// A key that is being looked for in one segment after another.
pub struct Sought<'a> {
    /// The key.
    pub key: &'a Key,
    /// Its place among those that were asked for.
    pub place: usize,
    /// Its slot, once that is found.
    pub slot: Option<Slot>,
    hash: u128,
}

impl<'a> Sought<'a> {
    /// A key that has not been found yet.
    pub fn new(key: &'a Key, place: usize) -> Self {
        Self { key, place, slot: None, hash: filter::hash(key) }
    }
}

impl Segment {
    /// Reads its footer.
    pub fn read(self: &Arc<Self>) -> Result<SegmentReader> {
        let footer = self.file.footer(Footer::weigh)?;
        Ok(SegmentReader { segment: self.clone(), footer })
    }
}

impl SegmentReader {
    /// Gives each key that has no slot yet its newest before `end`, if it has one here. The keys
    /// must be in order.
    pub fn find(&self, keys: &mut [Sought], end: Slot) -> Result<()> {
        let (file, end) = (&*self.segment.file, end.min(self.segment.entry.slots.end));
        let (mut may_have, mut likely) =
            (self.footer.filter.tester(file), Vec::with_capacity(keys.len()));
        for sought in &*keys {
            likely.push(sought.slot.is_none() && may_have(sought.hash)?);
        }
        let likely = keys.iter_mut().zip(likely).filter(|(_, likely)| *likely);
        let likely = Vec::from_iter(likely.map(|(sought, _)| (sought.key, &mut sought.slot)));
        let sought = likely.iter().map(|&(key, _)| key);
        let found = self.footer.keys.search(file).find_all(sought, end.0)?;
        likely.into_iter().zip(found).for_each(|((_, slot), found)| *slot = found.map(Slot));
        Ok(())
    }

    /// A search for the row that has a slot, if one has. Give it slots in order.
    pub fn row_finder(&self) -> Result<impl FnMut(Slot) -> Result<Option<u32>>> {
        let rows = self.footer.rows();
        let mut finder = self.footer.slots.finder(&self.segment.file, rows)?;
        Ok(move |slot| {
            Ok(finder.find(slot)?.filter(|&row| row < rows as u64).map(|row| row as u32))
        })
    }

    /// The slots of all its rows, in order.
    pub fn slots(&self) -> Result<Vec<Slot>> {
        let mut slots = Vec::with_capacity(self.footer.rows());
        for block in self.blocks() {
            slots.extend(
                block.slots()?.into_iter().filter(|slot| self.segment.entry.slots.contains(slot)),
            );
        }
        slots.sort_unstable();
        Ok(slots)
    }

    /// The slot after each version's rows, in order.
    pub fn ends(&self) -> Result<Arc<Vec<(Version, Slot)>>> {
        let read = |bytes: &[u8]| {
            let pairs = numbers::read_pairs(bytes, self.footer.rows())?;
            let ends: Vec<_> = pairs.map(|(version, end)| (Version(version), Slot(end))).collect();
            ensure(ends.is_sorted() && ends.is_sorted_by_key(|&(_, end)| end)).map(|()| ends)
        };
        self.segment.file.load(self.footer.ends, read, |ends| size_of_val(&**ends))
    }

    /// Its blocks, in order.
    pub fn blocks(&self) -> impl Iterator<Item = BlockReader> + use<> {
        let reader = self.clone();
        (0..self.footer.blocks.len())
            .map(move |number| BlockReader { reader: reader.clone(), number })
    }

    /// No row in the block of `row` takes more bytes.
    pub fn widest_near(&self, row: u32) -> usize {
        self.footer.blocks[self.footer.block_of(row)].widest_row as usize
    }

    /// Where it keeps the column that `shape` has at `place`, if it does.
    fn stored(&self, shape: &Shape, place: usize) -> Result<Option<usize>> {
        let (columns, id) = (&self.footer.columns, shape.columns[place].id());
        let stored = match columns.get(place) {
            Some(&(same, _)) if same == id => Some(place),
            _ => columns.iter().position(|&(held, _)| held == id),
        };
        if stored.is_some_and(|stored| columns[stored].1 != shape.types[place]) {
            return Err(self
                .segment
                .file
                .damaged("a column of it has another type than its table's"));
        }
        Ok(stored)
    }

    /// Some columns of `shape` for some rows, and their ids.
    pub fn fetch(
        &self,
        rows: &[(Slot, u32)],
        shape: &Shape,
        columns: &[usize],
    ) -> Result<(Vec<ArrayRef>, Vec<RowId>)> {
        let stored = columns.iter().map(|&place| self.stored(shape, place));
        let stored = stored.collect::<Result<Vec<_>>>()?;
        let (arrays, row_ids) =
            self.gather(rows, &Vec::from_iter(stored.iter().flatten().copied()))?;
        let mut arrays = arrays.into_iter();
        let column = |(stored, &place): (Option<usize>, _)| {
            stored.and_then(|_| arrays.next()).unwrap_or_else(|| shape.filled(place, rows.len()))
        };
        Ok((stored.into_iter().zip(columns).map(column).collect(), row_ids))
    }

    /// Some of its own columns. Each block is read once, and only these rows of it are decoded.
    fn gather(
        &self,
        rows: &[(Slot, u32)],
        columns: &[usize],
    ) -> Result<(Vec<ArrayRef>, Vec<RowId>)> {
        let mut order: Vec<u32> = (0..rows.len() as u32).collect();
        order.sort_unstable_by_key(|&place| rows[place as usize].1);
        let stored = &self.footer.columns;
        let mut gathered: Vec<_> =
            columns.iter().map(|&c| Gathered::new(stored[c].1, rows.len())).collect();
        let (mut row_ids, mut left) = (vec![RowId::default(); rows.len()], &order[..]);
        while let Some(&first) = left.first() {
            let block = &self.footer.blocks[self.footer.block_of(rows[first as usize].1)];
            let within = |place: &u32| (rows[*place as usize].1 - block.first_row) as usize;
            let places =
                left.split_off(..left.partition_point(|place| within(place) < block.rows as usize));
            let (places, distances) =
                (places.expect("it is in range"), self.numbers(block, block.row_ids)?);
            for place in places {
                let Slot(slot) = rows[*place as usize].0;
                row_ids[*place as usize] =
                    RowId(slot.wrapping_sub(distances.get(within(place)) as u64));
            }
            for (&column, gathered) in columns.iter().zip(&mut gathered) {
                gathered.extend(&*self.column(block, column)?, places.iter().map(within));
            }
        }
        let arrays =
            gathered.into_iter().map(|gathered| gathered.finish().map_err(|e| self.blame(e)));
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        if order.is_sorted() {
            return Ok((arrays, row_ids));
        }
        let mut back = vec![0; order.len()];
        (0..).zip(&order).for_each(|(sorted, &place)| back[place as usize] = sorted);
        Ok((arrow::compute::take_arrays(&arrays, &UInt32Array::from(back), None)?, row_ids))
    }

    fn column(&self, block: &Block, column: usize) -> Result<Arc<ColumnBlock>> {
        let read = |bytes: &[u8]| {
            ColumnBlock::read(bytes, self.footer.columns[column].1, block.rows as usize)
        };
        self.segment.file.load(block.columns[column].0, read, ColumnBlock::memory)
    }

    fn numbers(&self, block: &Block, extent: Extent) -> Result<Arc<Numbers>> {
        let read = |bytes: &[u8]| Numbers::read(&mut Input(bytes), block.rows as usize);
        self.segment.file.load(extent, read, Numbers::memory)
    }

    fn blame(&self, error: Error) -> Error {
        if error.kind() == crate::ErrorKind::Corrupt {
            self.segment.file.damaged(error)
        } else {
            error
        }
    }
}

impl BlockReader {
    fn block(&self) -> &Block {
        &self.reader.footer.blocks[self.number]
    }

    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.block().rows as usize
    }

    /// Its least and its greatest slot.
    pub fn slot_range(&self) -> RangeInclusive<Slot> {
        self.block().least_slot..=self.block().greatest_slot
    }

    /// Whether every row of the segment within [`slot_range`](Self::slot_range) is in this block.
    pub fn is_in_slot_order(&self) -> bool {
        self.reader.footer.profile == Profile::Plain
    }

    /// What is known of a column of `shape` without reading it, unless it lacks that.
    pub fn statistics(&self, shape: &Shape, place: usize) -> Result<Option<&Statistics>> {
        Ok(self.reader.stored(shape, place)?.map(|stored| self.stored_statistics(stored)))
    }

    pub(super) fn stored_statistics(&self, column: usize) -> &Statistics {
        &self.block().columns[column].1
    }

    /// The slot of each row.
    pub fn slots(&self) -> Result<Vec<Slot>> {
        let numbers = self.reader.numbers(self.block(), self.block().slots)?;
        Ok(numbers.to_vec().into_iter().map(|slot| Slot(slot as u64)).collect())
    }

    /// The id of each row, given their slots.
    pub fn row_ids(&self, slots: &[Slot]) -> Result<Vec<RowId>> {
        let distances = self.reader.numbers(self.block(), self.block().row_ids)?.to_vec();
        Ok(slots
            .iter()
            .zip(distances)
            .map(|(slot, back)| RowId(slot.0.wrapping_sub(back as u64)))
            .collect())
    }

    /// One column of `shape`, for the selected rows. `None` is all.
    pub fn column(
        &self,
        shape: &Shape,
        place: usize,
        selection: Option<&BooleanBuffer>,
    ) -> Result<ArrayRef> {
        match self.reader.stored(shape, place)? {
            Some(stored) => self.stored_column(stored, selection),
            None => {
                Ok(shape
                    .filled(place, selection.map_or(self.rows(), BooleanBuffer::count_set_bits)))
            }
        }
    }

    /// The same, if it is TEXT that this block stores with a dictionary.
    pub fn coded(
        &self,
        shape: &Shape,
        place: usize,
        selection: Option<&BooleanBuffer>,
    ) -> Result<Option<Coded>> {
        let stored = self.reader.stored(shape, place)?;
        let Some(stored) = stored.filter(|_| shape.types[place] == SqlType::Text) else {
            return Ok(None);
        };
        let block = self.reader.column(self.block(), stored)?;
        block.coded(selection).map_err(|error| self.reader.blame(error))
    }

    pub(super) fn stored_column(
        &self,
        column: usize,
        selection: Option<&BooleanBuffer>,
    ) -> Result<ArrayRef> {
        let (block, sql_type) =
            (self.reader.column(self.block(), column)?, self.reader.footer.columns[column].1);
        let array = match selection {
            None => block.decode(sql_type),
            // Many numbers are quicker to decode all together than one by one.
            Some(selection)
                if sql_type.is_numbers() && selection.count_set_bits() > self.rows() / 4 =>
            {
                let selection = BooleanArray::new(selection.clone(), None);
                block.decode(sql_type).and_then(|all| Ok(arrow::compute::filter(&all, &selection)?))
            }
            Some(selection) => {
                let rows: Vec<_> = selection.set_indices().collect();
                let mut gathered = Gathered::new(sql_type, rows.len());
                gathered.extend(&block, rows.iter().copied());
                gathered.finish()
            }
        };
        array.map_err(|error| self.reader.blame(error))
    }
}

//! The inner join on equal keys.
//!
//! For each value of the key it keeps the rows of both sides. A change to one side meets the other
//! side as that stands, and is then added to its own. The weights multiply:
//!
//! ```text
//! state 7: left {a: 1}, right {x: 1, y: 2}    left change (7, a) -1    output (a, x) -1, (a, y) -2
//! ```
//!
//! A pair is emitted when the later of its two rows arrives, so the order of changes is of no
//! account, and a table can be joined to itself.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take_arrays;
use freshet_storage::Result;
use freshet_storage::data::{ColumnBuilder, Key, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType, Zeros};

use super::{JoinKey, product};
use crate::circuit::Output;
use crate::operators::Operator;
use crate::state::{Bag, KeyedState, Keys, Reader, vector_bytes};
use crate::weighted::Weighted;

/// The output has both payloads.
pub(crate) struct Join {
    pub(super) key: JoinKey,
    pub(super) payload_types: [Vec<SqlType>; 2],
    keys: Keys,
    sides: [Vec<Bag>; 2],
    /// That of all the bags.
    heap_bytes: usize,
}

impl Join {
    pub fn new(key: JoinKey, input_types: [Vec<SqlType>; 2]) -> Self {
        let payload_types = input_types.map(|mut types| types.split_off(key.width()));
        Self { key, payload_types, keys: Keys::default(), sides: Default::default(), heap_bytes: 0 }
    }

    fn grow(&mut self) {
        self.sides.iter_mut().for_each(|bags| bags.resize_with(self.keys.id_bound(), Bag::default));
    }

    fn clear(&mut self, id: u32) {
        for bags in &mut self.sides {
            self.heap_bytes -= std::mem::take(&mut bags[id as usize]).heap_bytes();
        }
    }

    pub(super) fn bag(&self, id: u32, side: usize) -> &Bag {
        &self.sides[side][id as usize]
    }

    /// The id of each row's key.
    pub(super) fn ids(&mut self, rows: &Weighted) -> Vec<u32> {
        let key = &rows.columns[..self.key.width()];
        let ids = self.keys.touch_all(Key::of_arrays(key, rows.len(), Zeros::Equal));
        self.grow();
        ids
    }

    pub(super) fn remove_if_empty(&mut self, id: u32) {
        if self.sides.iter().all(|bags| bags[id as usize].len() == 0) {
            self.remove(id);
        }
    }

    /// Emits the pairs of a change to one side, and adds it to that side.
    pub(super) fn meet(
        &mut self,
        side: usize,
        ids: &[u32],
        rows: &Weighted,
        output: &mut Output,
    ) -> Result<()> {
        let payload = &rows.columns[self.key.width()..];
        let values = Key::of_arrays(payload, rows.len(), Zeros::Distinct);
        let other_types = &self.payload_types[1 - side];
        // Counting first also fetches the bags, many at a time, which the longer loop below cannot.
        let matches: usize = ids.iter().map(|&id| self.sides[1 - side][id as usize].len()).sum();
        let room = matches.min(MAX_BATCH_ROWS);
        let mut pairs = Pairs::new(other_types, room);
        for (row, ((&id, value), &weight)) in (0..).zip(ids.iter().zip(&values).zip(&rows.weights))
        {
            for (other, other_weight) in self.sides[1 - side][id as usize].iter() {
                pairs.weights.push(product(weight, other_weight)?);
                pairs.rows.push(row);
                pairs.bytes += value.heap_bytes() + other.heap_bytes();
                other.decode_into(&mut pairs.others);
                if pairs.rows.len() >= MAX_BATCH_ROWS || pairs.bytes >= MAX_BATCH_BYTES {
                    output.emit(
                        std::mem::replace(&mut pairs, Pairs::new(other_types, room))
                            .finish(side, payload)?,
                    )?;
                }
            }
        }
        output.emit(pairs.finish(side, payload)?)?;

        let (bags, mut changes) = (&mut self.sides[side], values.into_iter().zip(&rows.weights));
        for ids in ids.chunks(Bag::FETCHED) {
            Bag::fetch(ids.iter().map(|&id| &bags[id as usize]));
            for (&id, (value, &weight)) in ids.iter().zip(changes.by_ref()) {
                bags[id as usize].add(value, weight, &mut self.heap_bytes);
            }
        }
        Ok(())
    }
}

impl Operator for Join {
    fn push(&mut self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let (rows, _) = self.key.split(rows)?;
        let ids = self.ids(&rows);
        self.meet(side, &ids, &rows, output)?;
        ids.into_iter().for_each(|id| self.remove_if_empty(id));
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

/// One batch of output: for each pair, the row of the change and the other side's payload.
struct Pairs {
    rows: Vec<u32>,
    others: Vec<ColumnBuilder>,
    weights: Vec<i64>,
    bytes: usize,
}

impl Pairs {
    fn new(other_types: &[SqlType], room: usize) -> Self {
        let others =
            other_types.iter().map(|&sql_type| ColumnBuilder::new(sql_type, room)).collect();
        Self { rows: Vec::with_capacity(room), others, weights: Vec::with_capacity(room), bytes: 0 }
    }

    fn finish(self, side: usize, payload: &[ArrayRef]) -> Result<Weighted> {
        let mut columns = take_arrays(payload, &UInt32Array::from(self.rows), None)?;
        let at = if side == 0 { columns.len() } else { 0 };
        columns.splice(at..at, self.others.into_iter().map(ColumnBuilder::finish));
        Ok(Weighted { columns, weights: self.weights })
    }
}

impl KeyedState for Join {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + self.sides.iter().map(vector_bytes).sum::<usize>() + self.heap_bytes
    }

    fn write(&self, _: u32, _: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn read(&mut self, id: u32, _: &mut Reader) -> Result<()> {
        self.grow();
        self.clear(id);
        Ok(())
    }

    fn bags(&self, id: u32, take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        self.sides.iter().enumerate().try_for_each(|(side, bags)| take(side, &bags[id as usize]))
    }

    fn refill(&mut self, id: u32, side: usize, values: Vec<(Key, i64)>) -> Option<()> {
        let bag = &mut self.sides.get_mut(side)?[id as usize];
        values.into_iter().for_each(|(value, weight)| bag.add(value, weight, &mut self.heap_bytes));
        Some(())
    }

    fn remove(&mut self, id: u32) {
        self.keys.remove(id);
        self.clear(id);
    }
}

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

use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Zeros};

use super::JoinKey;
use super::pairs::emit_pairs;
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
        let ids = self.key.touch(&mut self.keys, rows);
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
        let rows = self.key.payloads(rows);
        let others = (&self.sides[1 - side][..], &self.payload_types[1 - side][..]);
        emit_pairs(side, ids, &rows, others, output)?;
        let values = Key::of_arrays(&rows.columns, rows.len(), Zeros::Distinct);
        Bag::add_all(&mut self.sides[side], ids, values, &rows.weights, &mut self.heap_bytes);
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

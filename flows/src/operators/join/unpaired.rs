//! Keeps the rows that could meet no other out of an inner range join.
//!
//! A row costs that join ten times what it costs to hold. So while only one side has rows with some
//! value of the key, they wait here. The first row of the other side lets them through, and the
//! value stays open until its last row has gone:
//!
//! ```text
//! 7: left {a, b}    right change (7, x)    output left (7, a), (7, b), right (7, x)    7: open
//! ```

use std::iter::repeat_n;

use arrow::array::BooleanArray;
use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Zeros};

use super::JoinKey;
use crate::circuit::Output;
use crate::operators::Operator;
use crate::state::{self, Bag, KeyedState, Keys, Reader, vector_bytes};
use crate::weighted::{Weight, Weighted};

/// More rows of one key are let through, since a checkpoint saves them all whenever one changes.
const MOST_WAITING: usize = 4096;

enum Rows {
    /// The payloads of one side.
    Waiting(u8, Bag),
    /// The weight of both sides' rows in the join.
    Passed(i64),
}

impl Default for Rows {
    fn default() -> Self {
        Self::Waiting(0, Bag::default())
    }
}

/// Each input's rows go to the same input of the join. Equal keys must be the same, since a row that
/// has waited gets its key from any of them.
pub(crate) struct Unpaired {
    key: JoinKey,
    input_types: [Vec<SqlType>; 2],
    keys: Keys,
    rows: Vec<Rows>,
    /// The ids that may have no rows left when the step ends.
    emptied: Vec<u32>,
    heap_bytes: usize,
}

impl Unpaired {
    pub fn new(key: JoinKey, input_types: [Vec<SqlType>; 2]) -> Self {
        let (keys, rows, emptied) = Default::default();
        Self { key, input_types, keys, rows, emptied, heap_bytes: 0 }
    }

    fn replace(&mut self, id: u32, rows: Rows) {
        self.rows.resize_with(self.keys.id_bound(), Rows::default);
        if let Rows::Waiting(_, bag) = std::mem::replace(&mut self.rows[id as usize], rows) {
            self.heap_bytes -= bag.heap_bytes();
        }
    }

    /// Emits the rows that have waited under some ids.
    fn release(&self, side: usize, bags: &[(u32, Bag)], output: &mut Output) -> Result<()> {
        let (key_types, payload_types) = self.input_types[side].split_at(self.key.width());
        let mut keys = bags.iter().flat_map(|(id, bag)| repeat_n(self.keys.key(*id), bag.len()));
        for mut rows in Weighted::decode(bags.iter().flat_map(|(_, bag)| bag.iter()), payload_types)
        {
            let keys = Vec::from_iter(keys.by_ref().take(rows.len()));
            rows.columns.splice(..0, Key::decode(keys.into_iter(), key_types));
            output.emit_to(side, rows)?;
        }
        Ok(())
    }
}

impl Operator for Unpaired {
    fn push(&mut self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let (rows, _) = self.key.split(rows)?;
        let (ids, payload) =
            (self.key.touch(&mut self.keys, &rows), &rows.columns[self.key.width()..]);
        self.rows.resize_with(self.keys.id_bound(), Rows::default);
        let values = Key::of_arrays(payload, rows.len(), Zeros::Distinct);
        let (mut passes, mut released) = (Vec::with_capacity(rows.len()), [Vec::new(), Vec::new()]);
        for (row, (value, &weight)) in values.into_iter().zip(&rows.weights).enumerate() {
            if row % Bag::FETCHED == 0 {
                let next = ids[row..].iter().take(Bag::FETCHED);
                Bag::fetch(next.filter_map(|&id| Some(self.rows[id as usize].waiting()?.1)));
            }
            let id = ids[row];
            let held = &mut self.rows[id as usize];
            if let Rows::Waiting(waiting, bag) = held
                && bag.len() > if usize::from(*waiting) == side { MOST_WAITING } else { 0 }
            {
                let (bag, mut passed) = (std::mem::take(bag), 0);
                bag.iter().for_each(|(_, weight)| passed.gain(weight));
                self.heap_bytes -= bag.heap_bytes();
                released[usize::from(*waiting)].push((id, bag));
                *held = Rows::Passed(passed);
            }
            passes.push(matches!(held, Rows::Passed(_)));
            match held {
                Rows::Passed(passed) => passed.gain(weight),
                Rows::Waiting(waiting, bag) => {
                    *waiting = side as u8;
                    bag.add(value, weight, &mut self.heap_bytes);
                }
            }
            self.emptied.extend(held.is_empty().then_some(id));
        }
        released
            .iter()
            .enumerate()
            .try_for_each(|(side, bags)| self.release(side, bags, output))?;
        output.emit_to(side, rows.filter(&BooleanArray::from(passes))?)
    }

    fn finish(&mut self, _: &mut Output) -> Result<()> {
        for id in std::mem::take(&mut self.emptied) {
            if self.rows[id as usize].is_empty() {
                self.remove(id);
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl Rows {
    fn waiting(&self) -> Option<(usize, &Bag)> {
        if let Self::Waiting(side, bag) = self { Some((usize::from(*side), bag)) } else { None }
    }

    /// Within a step, weights may also add up to zero because one is below it.
    fn is_empty(&self) -> bool {
        match self {
            Self::Waiting(_, bag) => bag.len() == 0,
            Self::Passed(weight) => *weight == 0,
        }
    }
}

impl KeyedState for Unpaired {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + vector_bytes(&self.rows) + vector_bytes(&self.emptied) + self.heap_bytes
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        let passed = if let Rows::Passed(weight) = self.rows[id as usize] { weight } else { 0 };
        state::write(block, &passed)
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        let passed = block.read()?;
        self.replace(id, if passed == 0 { Rows::default() } else { Rows::Passed(passed) });
        Ok(())
    }

    fn bags(&self, id: u32, take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        self.rows[id as usize].waiting().map_or(Ok(()), |(side, bag)| take(side, bag))
    }

    fn refill(&mut self, id: u32, side: usize, values: Vec<(Key, i64)>) -> Option<()> {
        let Rows::Waiting(waiting, bag) = &mut self.rows[id as usize] else { return None };
        *waiting = u8::try_from(side).ok().filter(|&side| side < 2)?;
        values.into_iter().for_each(|(value, weight)| bag.add(value, weight, &mut self.heap_bytes));
        Some(())
    }

    fn remove(&mut self, id: u32) {
        self.keys.remove(id);
        self.replace(id, Rows::default());
    }
}

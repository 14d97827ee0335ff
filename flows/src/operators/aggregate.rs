//! GROUP BY.
//!
//! When a step first touches a group, the group's row is taken back. When the step ends, its new
//! row is given. So a group costs two rows of output however many changes it took:
//!
//! ```text
//! state north: sum 100    change (north, 40) -1, (north, 55) +1    output (north, 100) -1, (north, 115) +1
//! ```

use std::ops::Range;

use arrow::array::BooleanArray;
use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Zeros, rows_per_batch};

use super::Operator;
use super::accumulators::Accumulator;
use crate::circuit::Output;
use crate::state::{self, Bag, KeyedState, Keys, Reader, vector_bytes};
use crate::weighted::{Weight, Weighted};

/// Once a step has touched one group in so many, it is quicker to go through them all.
const DENSE: usize = 8;

#[derive(Clone, Copy, Default)]
struct Group {
    /// The weight of its input rows.
    rows: i64,
    /// Whether its row is in the output.
    shown: bool,
    touched: bool,
}

/// The input has the columns of the key, then the arguments of each accumulator.
pub(crate) struct Aggregate {
    key_types: Vec<SqlType>,
    accumulators: Vec<Box<dyn Accumulator>>,
    /// The places of each accumulator's arguments.
    arguments: Vec<Range<usize>>,
    /// The groups that have a row even with no input, as the one without GROUP BY has.
    lasting: Vec<Key>,
    /// The places, among the key's columns and then the aggregates, of the output's columns.
    kept: Vec<usize>,
    keys: Keys,
    groups: Vec<Group>,
    touched: Vec<u32>,
}

impl Aggregate {
    pub fn new(
        key_types: Vec<SqlType>,
        accumulators: Vec<(Box<dyn Accumulator>, Range<usize>)>,
        lasting: Vec<Key>,
        kept: Vec<usize>,
    ) -> Self {
        let (accumulators, arguments) = accumulators.into_iter().unzip();
        Self {
            key_types,
            accumulators,
            arguments,
            lasting,
            kept,
            keys: Keys::default(),
            groups: Vec::new(),
            touched: Vec::new(),
        }
    }

    fn grow(&mut self) {
        let bound = self.keys.id_bound();
        self.groups.resize(bound, Group::default());
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.grow(bound));
    }

    /// Makes the lasting groups, before any other.
    fn begin(&mut self, output: &mut Output) -> Result<()> {
        if !self.groups.is_empty() {
            return Ok(());
        }
        let lasting = self.keys.touch_all(self.lasting.clone());
        self.touch(&lasting, output)
    }

    /// Takes back the rows of those groups that this step has not touched before.
    fn touch(&mut self, ids: &[u32], output: &mut Output) -> Result<()> {
        self.grow();
        let mut shown = Vec::new();
        for &id in ids {
            let group = &mut self.groups[id as usize];
            if !std::mem::replace(&mut group.touched, true) {
                self.touched.push(id);
                shown.extend(group.shown.then_some(id));
            }
        }
        self.emit(&shown, -1, output)
    }

    fn emit(&self, ids: &[u32], weight: i64, output: &mut Output) -> Result<()> {
        let widest_key = ids.iter().map(|&id| self.keys.key(id).heap_bytes()).max().unwrap_or(0);
        let widest_row = widest_key + self.accumulators.iter().map(|a| a.widest()).sum::<usize>();
        for ids in ids.chunks(rows_per_batch(widest_row)) {
            let mut columns = Key::decode(ids.iter().map(|&id| self.keys.key(id)), &self.key_types);
            let mut failures = Vec::new();
            columns.extend(self.accumulators.iter().map(|a| a.results(ids, &mut failures)));
            let kept = self.kept.iter().map(|&place| columns[place].clone()).collect();
            let mut rows = Weighted::uniform(kept, ids.len(), weight);
            if !failures.is_empty() {
                let mut sound = vec![true; ids.len()];
                for (row, error) in failures {
                    sound[row] = false;
                    output.fail_row(error, weight, &columns, row);
                }
                rows = rows.filter(&BooleanArray::from(sound))?;
            }
            output.emit(rows)?;
        }
        Ok(())
    }
}

impl Operator for Aggregate {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        self.begin(output)?;
        let key = &rows.columns[..self.key_types.len()];
        let ids = self.keys.touch_all(Key::of_arrays(key, rows.len(), Zeros::Equal));
        self.touch(&ids, output)?;
        ids.iter()
            .zip(&rows.weights)
            .for_each(|(&id, &weight)| self.groups[id as usize].rows.gain(weight));
        for (accumulator, places) in self.accumulators.iter_mut().zip(&self.arguments) {
            accumulator.add(&ids, &rows.columns[places.clone()], &rows.weights);
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        self.begin(output)?;
        let mut touched = std::mem::take(&mut self.touched);
        // In the order of their ids, they read memory in order, here and in the view.
        if touched.len() * DENSE > self.groups.len() {
            touched.clear();
            touched.extend((0..).zip(&self.groups).filter(|(_, it)| it.touched).map(|(id, _)| id));
        }
        touched.retain(|&id| {
            let group = &mut self.groups[id as usize];
            let shown = group.rows != 0 || self.lasting.contains(self.keys.key(id));
            (group.shown, group.touched) = (shown, false);
            if !shown {
                self.remove(id);
            }
            shown
        });
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.settle(&touched))?;
        self.emit(&touched, 1, output)
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl KeyedState for Aggregate {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        let accumulators: usize = self.accumulators.iter().map(|a| a.bytes()).sum();
        self.keys.bytes() + vector_bytes(&self.groups) + vector_bytes(&self.touched) + accumulators
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        state::write(block, &self.groups[id as usize].rows)?;
        self.accumulators.iter().try_for_each(|accumulator| accumulator.write(id, block))
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        self.grow();
        self.groups[id as usize] = Group { rows: block.read()?, shown: true, touched: false };
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.read(id, block))
    }

    fn bags(&self, id: u32, take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        let bags = self.accumulators.iter().map(|accumulator| accumulator.bag(id));
        bags.enumerate().try_for_each(|(place, bag)| bag.map_or(Ok(()), |bag| take(place, bag)))
    }

    fn refill(&mut self, id: u32, place: usize, values: Vec<(Key, i64)>) -> Option<()> {
        self.accumulators.get_mut(place)?.refill(id, values)
    }

    fn remove(&mut self, id: u32) {
        self.keys.remove(id);
        self.groups[id as usize] = Group::default();
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.clear(id));
    }
}

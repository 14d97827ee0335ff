//! The state of one aggregate for every group, in a vector by the group's id.

mod distinct;
mod extreme;
mod gathered;
mod totals;

use arrow::array::ArrayRef;
use arrow::buffer::NullBuffer;
use freshet_sql::functions::Statistic;
use freshet_storage::data::{Key, SqlType};
use freshet_storage::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::distinct::Distinct;
use self::extreme::Extreme;
pub(crate) use self::gathered::Gathered;
use self::totals::{BitCounts, Count, Measured, folded};
use crate::state::{self, Bag, Reader, vector_bytes};

/// A call of an aggregate function, as far as it decides the accumulator.
pub(crate) struct Call<'a> {
    pub function: &'a str,
    pub arguments: &'a [SqlType],
    pub is_distinct: bool,
    pub is_ordered: bool,
    pub is_append_only: bool,
}

impl Call<'_> {
    /// Its accumulator, if it has one that need not read the whole group. That passes over the
    /// rows in which an argument is NULL.
    pub fn accumulator(&self) -> Option<Box<dyn Accumulator>> {
        let extreme = |max, of| Some(groups(Extreme::new(max, of, self.is_append_only)));
        let all = match (self.function, self.arguments) {
            ("min" | "bool_and", &[of]) => return extreme(false, of),
            ("max" | "bool_or", &[of]) => return extreme(true, of),
            ("any_value" | "first_value" | "last_value", &[of]) if !self.is_ordered => {
                return extreme(false, of);
            }
            ("count" | "regr_count", _) => groups(Count),
            (name @ ("bit_and" | "bit_or" | "bit_xor"), [SqlType::Integer]) => {
                groups(BitCounts::of(name))
            }
            (name, _) if let Some(statistic) = Statistic::named(name) => {
                groups(Measured(statistic))
            }
            (name, &[of]) => folded(name, of)?,
            _ => return None,
        };
        Some(if self.is_distinct { Box::new(Distinct::new(all)) } else { all })
    }
}

fn groups(function: impl Function) -> Box<dyn Accumulator> {
    Box::new(Groups { function, states: Vec::new(), heap_bytes: 0 })
}

pub(crate) trait Accumulator: Send {
    /// Makes room for the ids below `bound`.
    fn grow(&mut self, bound: usize);
    /// Adds each row of its arguments to its group.
    fn add(&mut self, ids: &[u32], arguments: &[ArrayRef], weights: &[i64]);
    /// Readies the results of groups that have changed, at the end of a step.
    fn settle(&mut self, ids: &[u32]) -> Result<()>;
    /// The aggregate of each group. One that fails is NULL, and is listed by its place in `ids`.
    fn results(&self, ids: &[u32], failures: &mut Vec<(usize, Error)>) -> ArrayRef;
    /// No result takes more bytes than about this.
    fn widest(&self) -> usize;
    /// The memory that it takes.
    fn bytes(&self) -> usize;
    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()>;
    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()>;
    /// A group's values, if it keeps them. They are not among what it writes.
    fn bag(&self, id: u32) -> Option<&Bag>;
    fn refill(&mut self, id: u32, values: Vec<(Key, i64)>) -> Option<()>;
    fn clear(&mut self, id: u32);
}

/// What differs between aggregates. What changes a state keeps the sum of their `heap_bytes` right.
trait Function: Send + 'static {
    type State: Default + Serialize + DeserializeOwned + Send;

    fn add(
        &mut self,
        states: &mut [Self::State],
        ids: &[u32],
        arguments: &[ArrayRef],
        weights: &[i64],
        heap_bytes: &mut usize,
    );

    #[inline]
    fn settle(&mut self, _: &mut Self::State, _heap_bytes: &mut usize) -> Result<()> {
        Ok(())
    }

    fn results<'a>(
        &self,
        states: impl ExactSizeIterator<Item = &'a Self::State>,
        failures: &mut Vec<(usize, Error)>,
    ) -> ArrayRef;

    fn widest(&self) -> usize {
        0
    }

    fn heap_bytes(_: &Self::State) -> usize {
        0
    }

    fn bag(_: &Self::State) -> Option<&Bag> {
        None
    }

    fn refill(
        &mut self,
        _: &mut Self::State,
        _: Vec<(Key, i64)>,
        _heap_bytes: &mut usize,
    ) -> Option<()> {
        None
    }
}

struct Groups<F: Function> {
    function: F,
    states: Vec<F::State>,
    heap_bytes: usize,
}

impl<F: Function> Groups<F> {
    fn replace(&mut self, id: u32, state: F::State) {
        self.heap_bytes += F::heap_bytes(&state);
        self.heap_bytes -= F::heap_bytes(&std::mem::replace(&mut self.states[id as usize], state));
    }
}

impl<F: Function> Accumulator for Groups<F> {
    fn grow(&mut self, bound: usize) {
        self.states.resize_with(bound, F::State::default);
    }

    fn add(&mut self, ids: &[u32], arguments: &[ArrayRef], weights: &[i64]) {
        self.function.add(&mut self.states, ids, arguments, weights, &mut self.heap_bytes);
    }

    fn settle(&mut self, ids: &[u32]) -> Result<()> {
        for &id in ids {
            self.function.settle(&mut self.states[id as usize], &mut self.heap_bytes)?;
        }
        Ok(())
    }

    fn results(&self, ids: &[u32], failures: &mut Vec<(usize, Error)>) -> ArrayRef {
        self.function.results(ids.iter().map(|&id| &self.states[id as usize]), failures)
    }

    fn widest(&self) -> usize {
        self.function.widest()
    }

    fn bytes(&self) -> usize {
        vector_bytes(&self.states) + self.heap_bytes
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        state::write(block, &self.states[id as usize])
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        block.read().map(|state| self.replace(id, state))
    }

    fn bag(&self, id: u32) -> Option<&Bag> {
        F::bag(&self.states[id as usize])
    }

    fn refill(&mut self, id: u32, values: Vec<(Key, i64)>) -> Option<()> {
        self.function.refill(&mut self.states[id as usize], values, &mut self.heap_bytes)
    }

    fn clear(&mut self, id: u32) {
        self.replace(id, F::State::default());
    }
}

/// The place, group and weight of each row that has a weight, and no NULL among its arguments.
fn present<'a>(
    ids: &'a [u32],
    arguments: &[ArrayRef],
    weights: &'a [i64],
) -> impl Iterator<Item = (usize, usize, i64)> + use<'a> {
    let nulls = arguments.iter().fold(None, |all, a| NullBuffer::union(all.as_ref(), a.nulls()));
    let rows =
        ids.iter().zip(weights).enumerate().map(|(row, (&id, &weight))| (row, id as usize, weight));
    rows.filter(move |&(row, _, weight)| {
        weight != 0 && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
    })
}

//! The state of one aggregate for every group, in a vector by the group's id.
//!
//! `sum` and `avg` are the folds that queries use. `min` and `max` keep a weight for each
//! different value, so deleting the extreme uncovers the next:
//!
//! ```text
//! state {3: 1, 9: 2}    change (9, -2)    max was 9, and is 3
//! ```

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, Int64Array, PrimitiveArray};
use freshet_sql::functions::{Bits, Fold, WithFold, with_fold};
use freshet_storage::data::{Key, SqlType, Value, Zeros};
use freshet_storage::{Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::state::{self, Bag, Reader, key_bytes, vector_bytes};
use crate::weighted::Weight;

/// The accumulator for an aggregate function of an argument's type, if there is one.
pub(crate) fn accumulator(function: &str, input: SqlType) -> Option<Box<dyn Accumulator>> {
    match function {
        "count" => Some(groups(Count)),
        "min" | "max" => {
            Some(groups(Extreme { max: function == "max", sql_type: input, widest: 0 }))
        }
        _ => with_fold(function, input, Folding(input)),
    }
}

fn groups(function: impl Function) -> Box<dyn Accumulator> {
    Box::new(Groups { function, states: Vec::new(), heap_bytes: 0 })
}

struct Folding(SqlType);

impl WithFold for Folding {
    type Made = Box<dyn Accumulator>;

    fn make<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>>(self) -> Self::Made {
        groups(Folded::<F>(self.0, PhantomData))
    }
}

pub(crate) trait Accumulator: Send {
    /// Makes room for the ids below `bound`.
    fn grow(&mut self, bound: usize);
    /// Adds each value that is not NULL to its group.
    fn add(&mut self, ids: &[u32], values: &ArrayRef, weights: &[i64]);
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
        values: &ArrayRef,
        weights: &[i64],
        heap_bytes: &mut usize,
    );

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

    fn add(&mut self, ids: &[u32], values: &ArrayRef, weights: &[i64]) {
        self.function.add(&mut self.states, ids, values, weights, &mut self.heap_bytes);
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

/// The place, group and weight of each row whose value is not NULL.
fn present<'a>(
    ids: &'a [u32],
    values: &'a ArrayRef,
    weights: &'a [i64],
) -> impl Iterator<Item = (usize, usize, i64)> {
    let nulls = values.nulls();
    let rows =
        ids.iter().zip(weights).enumerate().map(|(row, (&id, &weight))| (row, id as usize, weight));
    rows.filter(move |&(row, ..)| nulls.is_none_or(|nulls| nulls.is_valid(row)))
}

struct Count;

impl Function for Count {
    type State = i64;

    fn add(
        &mut self,
        counts: &mut [i64],
        ids: &[u32],
        values: &ArrayRef,
        weights: &[i64],
        _: &mut usize,
    ) {
        present(ids, values, weights).for_each(|(_, id, weight)| counts[id].gain(weight));
    }

    fn results<'a>(
        &self,
        counts: impl ExactSizeIterator<Item = &'a i64>,
        _: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(counts.copied()))
    }
}

/// A fold of values of one type.
struct Folded<F>(SqlType, PhantomData<F>);

impl<F: Fold> Function for Folded<F> {
    type State = F;

    fn add(
        &mut self,
        folds: &mut [F],
        ids: &[u32],
        values: &ArrayRef,
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let numbers = values.as_primitive::<F::Input>().values();
        for (row, id, weight) in present(ids, values, weights) {
            *heap_bytes -= folds[id].heap_bytes();
            folds[id].add(numbers[row], weight);
            *heap_bytes += folds[id].heap_bytes();
        }
    }

    fn heap_bytes(fold: &F) -> usize {
        fold.heap_bytes()
    }

    fn results<'a>(
        &self,
        folds: impl ExactSizeIterator<Item = &'a F>,
        failures: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        let result = |(row, fold): (usize, &F)| {
            fold.finish(self.0).map_err(|error| failures.push((row, error))).ok()?
        };
        let results: PrimitiveArray<F::Output> = folds.enumerate().map(result).collect();
        Arc::new(results.with_data_type(F::result_type(self.0).arrow_type()))
    }
}

struct Extreme {
    max: bool,
    sql_type: SqlType,
    widest: usize,
}

/// A group's values, with the extreme at hand so that adding one need not read the others.
#[derive(Default, Serialize, Deserialize)]
struct Values {
    extreme: Option<Key>,
    #[serde(skip)]
    all: Bag,
}

impl Function for Extreme {
    type State = Values;

    fn add(
        &mut self,
        groups: &mut [Values],
        ids: &[u32],
        values: &ArrayRef,
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let mut keys = Key::of_arrays(std::slice::from_ref(values), values.len(), Zeros::Distinct);
        self.widest = keys.iter().map(Key::heap_bytes).fold(self.widest, usize::max);
        let beyond = if self.max { Ordering::Greater } else { Ordering::Less };
        for (row, id, weight) in present(ids, values, weights) {
            let (Values { extreme, all }, value) =
                (&mut groups[id], std::mem::replace(&mut keys[row], Key::EMPTY));
            *heap_bytes -= extreme.as_ref().map_or(0, key_bytes);
            let order = extreme.as_ref().map_or(beyond, |extreme| value.cmp(extreme));
            if order == beyond {
                *extreme = Some(value.clone());
            }
            // Within a step a weight may be below zero, and then adding the value removes it.
            let may_go = order.is_eq() && (weight < 0 || all.may_owe());
            all.add(value, weight, heap_bytes);
            if may_go {
                *extreme = all.extreme(self.max).cloned();
            }
            *heap_bytes += extreme.as_ref().map_or(0, key_bytes);
        }
    }

    fn results<'a>(
        &self,
        groups: impl ExactSizeIterator<Item = &'a Values>,
        _: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        let null = Key::of(&[Value::Null], Zeros::Distinct);
        Key::decode(groups.map(|group| group.extreme.as_ref().unwrap_or(&null)), &[self.sql_type])
            .remove(0)
    }

    fn widest(&self) -> usize {
        self.widest.max(self.sql_type.fixed_bytes())
    }

    fn heap_bytes(group: &Values) -> usize {
        group.all.heap_bytes() + group.extreme.as_ref().map_or(0, key_bytes)
    }

    fn bag(group: &Values) -> Option<&Bag> {
        Some(&group.all)
    }

    fn refill(
        &mut self,
        group: &mut Values,
        values: Vec<(Key, i64)>,
        heap_bytes: &mut usize,
    ) -> Option<()> {
        for (value, weight) in values {
            self.widest = self.widest.max(value.heap_bytes());
            group.all.add(value, weight, heap_bytes);
        }
        Some(())
    }
}

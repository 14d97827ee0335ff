//! The aggregates that can give a value back, and so keep no values: counts, sums and statistics.
//! `sum`, `avg` and the statistics run the code that queries run.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, AsArray, Float64Array, Int64Array, PrimitiveArray,
};
use arrow::datatypes::{Float64Type, Int64Type};
use freshet_sql::functions::{Bits, Fold, Moments, Statistic, WithFold, with_fold};
use freshet_storage::Error;
use freshet_storage::data::SqlType;
use smallvec::SmallVec;

use super::{Accumulator, Function, groups, present};
use crate::state::vector_bytes;
use crate::weighted::Weight;

/// `sum` or `avg` of a type, if that is the name.
pub(super) fn folded(name: &str, of: SqlType) -> Option<Box<dyn Accumulator>> {
    with_fold(name, of, Folding(of))
}

struct Folding(SqlType);

impl WithFold for Folding {
    type Made = Box<dyn Accumulator>;

    fn make<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>>(self) -> Self::Made {
        groups(Folded::<F>(self.0, PhantomData))
    }
}

pub(super) struct Count;

impl Function for Count {
    type State = i64;

    fn add(
        &mut self,
        counts: &mut [i64],
        ids: &[u32],
        arguments: &[ArrayRef],
        weights: &[i64],
        _: &mut usize,
    ) {
        present(ids, arguments, weights).for_each(|(_, id, weight)| counts[id].gain(weight));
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
        arguments: &[ArrayRef],
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let numbers = arguments[0].as_primitive::<F::Input>().values();
        for (row, id, weight) in present(ids, arguments, weights) {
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

pub(super) struct Measured(pub Statistic);

impl Function for Measured {
    type State = Moments;

    fn add(
        &mut self,
        groups: &mut [Moments],
        ids: &[u32],
        arguments: &[ArrayRef],
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        for (row, id, weight) in present(ids, arguments, weights) {
            let numbers = arguments.iter().map(|a| a.as_primitive::<Float64Type>().value(row));
            *heap_bytes -= groups[id].heap_bytes();
            groups[id].add(&numbers.collect::<SmallVec<[_; 2]>>(), weight);
            *heap_bytes += groups[id].heap_bytes();
        }
    }

    fn heap_bytes(moments: &Moments) -> usize {
        moments.heap_bytes()
    }

    fn results<'a>(
        &self,
        groups: impl ExactSizeIterator<Item = &'a Moments>,
        failures: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        let result = |(row, moments): (usize, &Moments)| {
            moments.finish(self.0).map_err(|error| failures.push((row, error))).ok()?
        };
        Arc::new(groups.enumerate().map(result).collect::<Float64Array>())
    }
}

/// `bit_and`, `bit_or` or `bit_xor`: whether a bit is set, given how many of all the values have it.
pub(super) struct BitCounts(fn(i64, i64) -> bool);

impl BitCounts {
    pub fn of(function: &str) -> Self {
        Self(match function {
            "bit_and" => |set, all| set == all,
            "bit_or" => |set, _| set > 0,
            _ => |set, _| set % 2 == 1,
        })
    }
}

impl Function for BitCounts {
    /// The count of values, and of those with each bit, up to the highest that has been set.
    type State = (i64, Vec<i64>);

    fn add(
        &mut self,
        groups: &mut [Self::State],
        ids: &[u32],
        arguments: &[ArrayRef],
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let numbers = arguments[0].as_primitive::<Int64Type>().values();
        for (row, id, weight) in present(ids, arguments, weights) {
            let ((all, counts), number) = (&mut groups[id], numbers[row]);
            *heap_bytes -= vector_bytes(counts);
            counts.resize(counts.len().max((i64::BITS - number.leading_zeros()) as usize), 0);
            *heap_bytes += vector_bytes(counts);
            all.gain(weight);
            (0..).zip(counts).for_each(|(bit, count)| count.gain(weight * (number >> bit & 1)));
        }
    }

    fn heap_bytes((_, counts): &Self::State) -> usize {
        vector_bytes(counts)
    }

    fn results<'a>(
        &self,
        groups: impl ExactSizeIterator<Item = &'a Self::State>,
        _: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        let result = |(all, counts): &Self::State| {
            let bits = counts.iter().rev().map(|&set| i64::from(self.0(set, *all)));
            (*all != 0).then(|| bits.fold(0, |number, bit| number << 1 | bit))
        };
        Arc::new(groups.map(result).collect::<Int64Array>())
    }
}

//! The aggregates that need all of a group's rows, such as `array_agg` and `median`.
//!
//! A group keeps its rows and its result. When it has changed, the accumulator that queries use takes
//! the rows again: in the order that the call asks for, and otherwise in that of their values.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::compute::{SortColumn, lexsort_to_indices, take_arrays};
use arrow::datatypes::DataType;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use freshet_sql::convert_error;
use freshet_storage::data::{Key, SqlType, Value, Zeros, cast_array, rows_per_batch};
use freshet_storage::{Error, Result, bail};
use serde::{Deserialize, Serialize};

use super::{Accumulator, Function, groups};
use crate::operators::expressions::{of_rows, planned_type};
use crate::state::{Bag, key_bytes};

/// A join can make more copies of a row than would fit anywhere.
const MAX_GROUP_ROWS: i128 = 1 << 24;

/// Its arguments are the call's, then its sort keys, then whether the row passes its FILTER.
pub(crate) struct Gathered {
    call: Arc<AggregateFunctionExpr>,
    /// For each argument but the last, its type here and in the plan.
    types: Vec<SqlType>,
    planned: Vec<DataType>,
    result_type: SqlType,
    widest: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Group {
    /// It has none until its first step ends.
    #[serde(with = "freshet_storage::stored")]
    result: Option<Result<Key>>,
    #[serde(skip)]
    rows: Bag,
}

impl Group {
    fn result_bytes(&self) -> usize {
        self.result.iter().flatten().map(key_bytes).sum()
    }
}

impl Gathered {
    pub fn accumulator(
        call: Arc<AggregateFunctionExpr>,
        types: Vec<SqlType>,
        planned: Vec<DataType>,
        result_type: SqlType,
    ) -> Box<dyn Accumulator> {
        groups(Self { call, types, planned, result_type, widest: 0 })
    }

    fn compute(&self, rows: &Bag) -> Result<Key> {
        let mut rows: Vec<_> = rows.iter().map(|(row, copies)| (row.to_key(), copies)).collect();
        rows.sort_unstable();
        if rows.iter().map(|&(_, copies)| i128::from(copies)).sum::<i128>() > MAX_GROUP_ROWS {
            let name = self.call.fun().name();
            bail!(Limit, "a group of {name}() is past the limit of {MAX_GROUP_ROWS} rows");
        }
        let columns = Key::decode(rows.iter().map(|(row, _)| row), &self.types);
        let columns = columns.iter().zip(&self.planned).map(|(c, to)| planned_type(c, to));
        let columns = columns.collect::<Result<Vec<_>>>()?;

        let order = self.call.order_bys();
        let sort_keys = columns[columns.len() - order.len()..].iter().zip(order);
        let sort_keys = sort_keys.map(|(values, sort)| SortColumn {
            values: values.clone(),
            options: Some(sort.options),
        });
        let order = match order {
            [] => UInt32Array::from_iter_values(0..rows.len() as u32),
            _ => lexsort_to_indices(&Vec::from_iter(sort_keys), None)?,
        };
        let copies = |&row: &u32| std::iter::repeat_n(row, rows[row as usize].1.max(0) as usize);
        let order: Vec<u32> = order.values().iter().flat_map(copies).collect();

        let mut accumulator = self.call.create_accumulator().map_err(convert_error)?;
        let widest = rows.iter().map(|(row, _)| row.heap_bytes()).max().unwrap_or(0);
        for part in order.chunks(rows_per_batch(widest)) {
            let part = take_arrays(&columns, &UInt32Array::from(part.to_vec()), None)?;
            accumulator.update_batch(&part).map_err(convert_error)?;
        }
        let result = accumulator.evaluate().and_then(|result| result.to_array());
        let result = cast_array(&result.map_err(convert_error)?, self.result_type)?;
        Ok(Key::of_arrays(&[result], 1, Zeros::Distinct).remove(0))
    }
}

impl Function for Gathered {
    type State = Group;

    fn add(
        &mut self,
        groups: &mut [Group],
        ids: &[u32],
        arguments: &[ArrayRef],
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let (passes, arguments) = arguments.split_last().expect("the last is the filter");
        let rows = Key::of_arrays(arguments, ids.len(), Zeros::Distinct).into_iter();
        for (((row, &id), &weight), passes) in rows.zip(ids).zip(weights).zip(passes.as_boolean()) {
            if passes == Some(true) {
                groups[id as usize].rows.add(row, weight, heap_bytes);
            }
        }
    }

    fn settle(&mut self, group: &mut Group, heap_bytes: &mut usize) -> Result<()> {
        let result = of_rows(self.compute(&group.rows))?;
        *heap_bytes -= group.result_bytes();
        group.result = Some(result);
        *heap_bytes += group.result_bytes();
        self.widest = self.widest.max(group.result_bytes());
        Ok(())
    }

    fn results<'a>(
        &self,
        groups: impl ExactSizeIterator<Item = &'a Group>,
        failures: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        let null = Key::of(&[Value::Null], Zeros::Distinct);
        let results = groups.enumerate().map(|(row, group)| match &group.result {
            Some(Ok(result)) => result,
            failed => {
                failures.extend(failed.clone().and_then(Result::err).map(|error| (row, error)));
                &null
            }
        });
        Key::decode(results, &[self.result_type]).remove(0)
    }

    fn widest(&self) -> usize {
        self.widest.max(self.result_type.fixed_bytes())
    }

    fn heap_bytes(group: &Group) -> usize {
        group.rows.heap_bytes() + group.result_bytes()
    }

    fn bag(group: &Group) -> Option<&Bag> {
        Some(&group.rows)
    }

    fn refill(
        &mut self,
        group: &mut Group,
        rows: Vec<(Key, i64)>,
        heap_bytes: &mut usize,
    ) -> Option<()> {
        self.widest = self.widest.max(group.result_bytes());
        rows.into_iter().for_each(|(row, weight)| group.rows.add(row, weight, heap_bytes));
        Some(())
    }
}

//! The operators that make rows and keep nothing: UNION ALL, VALUES, UNNEST and grouping sets.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array, new_null_array};
use arrow::compute::{concat, take};
use freshet_storage::Result;
use freshet_storage::data::{Cells, MAX_BATCH_ROWS, SqlType, cast_array, rows_per_batch};

use super::{Expressions, Operator, of_rows};
use crate::circuit::Output;
use crate::weighted::Weighted;

/// The rows of all its inputs.
pub(crate) struct Union;

impl Operator for Union {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        output.emit(rows)
    }
}

/// Constant rows. Its input is the one row with no columns that a circuit starts with.
pub(crate) struct Values {
    pub rows: Vec<Expressions>,
    pub types: Vec<SqlType>,
}

impl Operator for Values {
    fn push(&mut self, _: usize, unit: Weighted, output: &mut Output) -> Result<()> {
        let evaluate = |row: &Expressions| -> Result<Vec<ArrayRef>> {
            let values = row.evaluate(&unit.slice(0, 1))?;
            values.iter().zip(&self.types).map(|(value, &to)| cast_array(value, to)).collect()
        };
        for &weight in &unit.weights {
            for rows in self.rows.chunks(MAX_BATCH_ROWS) {
                let rows =
                    rows.iter().map(|row| of_rows(evaluate(row))).collect::<Result<Vec<_>>>()?;
                let sound = |row: Result<_>| row.map_err(|error| output.fail(error, weight)).ok();
                let rows: Vec<_> = rows.into_iter().filter_map(sound).collect();
                let column = |place: usize| {
                    concat(&Vec::from_iter(rows.iter().map(|row| row[place].as_ref())))
                };
                if !rows.is_empty() {
                    let columns = (0..self.types.len()).map(column).collect::<Result<_, _>>()?;
                    output.emit(Weighted::uniform(columns, rows.len(), weight))?;
                }
            }
        }
        Ok(())
    }
}

/// A row for each element of a row's lists, which go side by side. The shorter end in NULLs.
pub(crate) struct Unnest {
    /// The places of the lists.
    pub lists: Vec<usize>,
    pub kept: Vec<usize>,
}

impl Unnest {
    /// The output for some elements, each given by its row and its place in that row's lists.
    fn spread(&self, rows: &Weighted, elements: &[(usize, i32)]) -> Result<Weighted> {
        let copies = UInt32Array::from_iter_values(elements.iter().map(|&(row, _)| row as u32));
        let column = |place: &usize| {
            if !self.lists.contains(place) {
                return take(&rows.columns[*place], &copies, None);
            }
            let list = rows.columns[*place].as_list::<i32>();
            let index = |&(row, element): &(usize, i32)| {
                let is_there = list.is_valid(row) && element < list.value_length(row);
                is_there.then(|| (list.value_offsets()[row] + element) as u32)
            };
            take(list.values(), &UInt32Array::from_iter(elements.iter().map(index)), None)
        };
        Ok(Weighted {
            columns: self.kept.iter().map(column).collect::<Result<_, _>>()?,
            weights: elements.iter().map(|&(row, _)| rows.weights[row]).collect(),
        })
    }
}

impl Operator for Unnest {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let copied = self.kept.iter().filter(|place| !self.lists.contains(place));
        let copied: Vec<_> = copied.map(|&place| Cells::of(&rows.columns[place])).collect();
        let (mut elements, mut most) = (Vec::new(), MAX_BATCH_ROWS);
        for row in 0..rows.len() {
            let lists = self.lists.iter().map(|&place| rows.columns[place].as_list::<i32>());
            let lengths = lists.filter(|list| list.is_valid(row)).map(|l| l.value_length(row));
            let fitting =
                rows_per_batch(copied.iter().map(|cells| cells.bytes(row, row + 1)).sum());
            for element in 0..lengths.max().unwrap_or(0) {
                elements.push((row, element));
                most = most.min(fitting);
                if elements.len() >= most {
                    output.emit(self.spread(&rows, &std::mem::take(&mut elements))?)?;
                    most = MAX_BATCH_ROWS;
                }
            }
        }
        output.emit(self.spread(&rows, &elements)?)
    }
}

/// Each row once for each grouping set, with NULL for the keys that the set lacks. The set's id
/// follows the keys, as one more.
pub(crate) struct GroupingSets {
    /// Each one's id, and whether it has each key.
    pub sets: Vec<(i64, Vec<bool>)>,
}

impl Operator for GroupingSets {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        for (id, has) in &self.sets {
            let (keys, arguments) = rows.columns.split_at(has.len());
            let keys = keys.iter().zip(has).map(|(key, &has)| match has {
                true => key.clone(),
                false => new_null_array(key.data_type(), rows.len()),
            });
            let id: ArrayRef = Arc::new(Int64Array::from_value(*id, rows.len()));
            let columns = keys.chain([id]).chain(arguments.iter().cloned()).collect();
            output.emit(Weighted { columns, weights: rows.weights.clone() })?;
        }
        Ok(())
    }
}

//! The inner join on equal keys, where the rows of one side are only to be counted and added up.
//!
//! Of that side it keeps each key's totals, however many rows made them. When the other side changes, a few
//! rows with the same totals stand in for those. The aggregate above cannot tell the difference:
//!
//! ```text
//! left rows of 7    10, 25, NULL, 5          totals: 4 rows, 3 values, sum 40
//! right (7, x) +1   output (40, x) +1, (0, x) +2, (NULL, x) +1
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, Int64Array, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::{Decimal128Type, Int64Type};
use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Zeros, rows_per_batch};
use serde::{Deserialize, Serialize};

use super::pairs::emit_pairs;
use super::{JoinKey, product};
use crate::circuit::Output;
use crate::operators::Operator;
use crate::state::{self, Bag, KeyedState, Keys, Reader, vector_bytes};
use crate::weighted::{Weight, Weighted};

/// The output has both payloads.
pub(crate) struct SummedJoin {
    key: JoinKey,
    /// The side of which it keeps totals.
    summed: usize,
    payload_types: [Vec<SqlType>; 2],
    keys: Keys,
    /// The weight of each key's rows on that side.
    rows: Vec<i64>,
    /// For each column of that side, each key's total.
    totals: Vec<Vec<Total>>,
    /// Each key's rows on the other side.
    bags: Vec<Bag>,
    heap_bytes: usize,
}

/// Of the values that are not NULL. Fewer than 2^63 of them cannot overflow it.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Total {
    count: i64,
    sum: i128,
}

/// The least and the greatest value of a type that it can add up, in units of its last digit.
fn bounds(sql_type: SqlType) -> Option<[i128; 2]> {
    match sql_type {
        SqlType::Integer => Some([i64::MIN.into(), i64::MAX.into()]),
        SqlType::Decimal { precision: digits @ ..=18, .. } => {
            Some([-1, 1].map(|sign| sign * (10_i128.pow(digits.into()) - 1)))
        }
        _ => None,
    }
}

impl Total {
    /// Values of a type with weights that come to it.
    fn stand_ins(self, sql_type: SqlType) -> [(i128, i64); 3] {
        let bound = bounds(sql_type).expect("it is added up")[usize::from(self.sum > 0)];
        let (whole, rest) = ((self.sum / bound) as i64, self.sum % bound);
        let has_rest = i64::from(rest != 0);
        [(bound, whole), (rest, has_rest), (0, self.count - whole - has_rest)]
    }
}

impl SummedJoin {
    pub fn new(key: JoinKey, input_types: [Vec<SqlType>; 2], summed: usize) -> Self {
        let payload_types = input_types.map(|mut types| types.split_off(key.width()));
        let totals = vec![Vec::new(); payload_types[summed].len()];
        let (keys, rows, bags, heap_bytes) = Default::default();
        Self { key, summed, payload_types, keys, rows, totals, bags, heap_bytes }
    }

    /// Whether it can keep totals of a type.
    pub fn adds_up(sql_type: SqlType) -> bool {
        bounds(sql_type).is_some()
    }

    fn grow(&mut self) {
        let bound = self.keys.id_bound();
        self.rows.resize(bound, 0);
        self.totals.iter_mut().for_each(|totals| totals.resize(bound, Total::default()));
        self.bags.resize_with(bound, Bag::default);
    }

    fn add_to_totals(&mut self, ids: &[u32], rows: &Weighted) {
        ids.iter().zip(&rows.weights).for_each(|(&id, &n)| self.rows[id as usize].gain(n));
        for (totals, column) in self.totals.iter_mut().zip(&rows.columns) {
            let add = |(row, value): (usize, Option<i128>)| {
                let (Some(value), weight) = (value, rows.weights[row]) else { return };
                let total = &mut totals[ids[row] as usize];
                total.count.gain(weight);
                total.sum = total.sum.wrapping_add(value * i128::from(weight));
            };
            match column.as_primitive_opt::<Int64Type>() {
                Some(all) => all.iter().map(|it| it.map(i128::from)).enumerate().for_each(add),
                None => column.as_primitive::<Decimal128Type>().iter().enumerate().for_each(add),
            }
        }
    }

    /// Emits the pairs of a change to the side that has bags.
    fn meet_totals(&self, ids: &[u32], rows: &Weighted, output: &mut Output) -> Result<()> {
        let types = &self.payload_types[self.summed];
        let (mut places, mut weights, mut cells) = (Vec::new(), Vec::new(), Vec::new());
        for (row, (&id, &weight)) in (0..).zip(ids.iter().zip(&rows.weights)) {
            // Each stand-in has a value in one column at most.
            let (mut stand_ins, mut bare) = (Vec::new(), self.rows[id as usize]);
            for (column, totals) in self.totals.iter().enumerate() {
                let total = totals[id as usize];
                let values = total.stand_ins(types[column]);
                stand_ins.extend(values.map(|(value, copies)| (Some((column, value)), copies)));
                bare.gain(-total.count);
            }
            stand_ins.push((None, bare));
            for (cell, copies) in stand_ins.into_iter().filter(|&(_, copies)| copies != 0) {
                weights.push(product(weight, copies)?);
                places.push(row);
                cells.push(cell);
            }
        }
        let most = rows_per_batch(rows.widest_row() + size_of::<i128>() * types.len());
        for ((places, weights), cells) in
            places.chunks(most).zip(weights.chunks(most)).zip(cells.chunks(most))
        {
            let mut columns =
                take_arrays(&rows.columns, &UInt32Array::from(places.to_vec()), None)?;
            let column = |(place, sql_type): (usize, &SqlType)| -> ArrayRef {
                let values = cells.iter().map(|cell| Some(cell.filter(|it| it.0 == place)?.1));
                match sql_type {
                    SqlType::Integer => {
                        Arc::new(Int64Array::from_iter(values.map(|it| it.map(|n| n as i64))))
                    }
                    _ => Arc::new(
                        Decimal128Array::from_iter(values).with_data_type(sql_type.arrow_type()),
                    ),
                }
            };
            let at = if self.summed == 0 { 0 } else { columns.len() };
            columns.splice(at..at, types.iter().enumerate().map(column));
            output.emit(Weighted { columns, weights: weights.to_vec() })?;
        }
        Ok(())
    }

    fn is_empty(&self, id: usize) -> bool {
        self.bags[id].len() == 0
            && self.rows[id] == 0
            && self.totals.iter().all(|totals| totals[id] == Total::default())
    }
}

impl Operator for SummedJoin {
    fn push(&mut self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let (rows, _) = self.key.split(rows)?;
        let ids = self.key.touch(&mut self.keys, &rows);
        self.grow();
        let rows = self.key.payloads(&rows);
        if side == self.summed {
            emit_pairs(side, &ids, &rows, (&self.bags, &self.payload_types[1 - side]), output)?;
            self.add_to_totals(&ids, &rows);
        } else {
            self.meet_totals(&ids, &rows, output)?;
            let values = Key::of_arrays(&rows.columns, rows.len(), Zeros::Distinct);
            Bag::add_all(&mut self.bags, &ids, values, &rows.weights, &mut self.heap_bytes);
        }
        for id in ids {
            if self.is_empty(id as usize) {
                self.remove(id);
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl KeyedState for SummedJoin {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        let totals = vector_bytes(&self.rows) + self.totals.iter().map(vector_bytes).sum::<usize>();
        self.keys.bytes() + totals + vector_bytes(&self.bags) + self.heap_bytes
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        state::write(block, &self.rows[id as usize])?;
        self.totals.iter().try_for_each(|totals| state::write(block, &totals[id as usize]))
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        self.grow();
        self.heap_bytes -= std::mem::take(&mut self.bags[id as usize]).heap_bytes();
        self.rows[id as usize] = block.read()?;
        self.totals.iter_mut().try_for_each(|all| block.read().map(|it| all[id as usize] = it))
    }

    fn bags(&self, id: u32, take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        take(0, &self.bags[id as usize])
    }

    fn refill(&mut self, id: u32, _: usize, values: Vec<(Key, i64)>) -> Option<()> {
        let bag = &mut self.bags[id as usize];
        values.into_iter().for_each(|(value, weight)| bag.add(value, weight, &mut self.heap_bytes));
        Some(())
    }

    fn remove(&mut self, id: u32) {
        self.keys.remove(id);
        self.heap_bytes -= std::mem::take(&mut self.bags[id as usize]).heap_bytes();
        self.rows[id as usize] = 0;
        self.totals.iter_mut().for_each(|totals| totals[id as usize] = Total::default());
    }
}

//! The pairs that a change to one side of a join makes with the rows that the other side holds.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take_arrays;
use freshet_storage::Result;
use freshet_storage::data::{ColumnBuilder, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType};

use super::product;
use crate::circuit::Output;
use crate::state::Bag;
use crate::weighted::Weighted;

/// Pairs each of one side's payloads with those in the other side's bag for its id.
pub(super) fn emit_pairs(
    side: usize,
    ids: &[u32],
    payloads: &Weighted,
    (bags, other_types): (&[Bag], &[SqlType]),
    output: &mut Output,
) -> Result<()> {
    // Counting first also fetches the bags, many at a time, which the longer loop below cannot.
    let matches: usize = ids.iter().map(|&id| bags[id as usize].len()).sum();
    let (room, widest) = (matches.min(MAX_BATCH_ROWS), payloads.widest_row());
    let mut pairs = Pairs::new(other_types, room);
    for (row, (&id, &weight)) in (0..).zip(ids.iter().zip(&payloads.weights)) {
        for (other, other_weight) in bags[id as usize].iter() {
            pairs.weights.push(product(weight, other_weight)?);
            pairs.rows.push(row);
            pairs.bytes += widest + other.heap_bytes();
            other.decode_into(&mut pairs.others);
            if pairs.rows.len() >= MAX_BATCH_ROWS || pairs.bytes >= MAX_BATCH_BYTES {
                let full = std::mem::replace(&mut pairs, Pairs::new(other_types, room));
                output.emit(full.finish(side, &payloads.columns)?)?;
            }
        }
    }
    output.emit(pairs.finish(side, &payloads.columns)?)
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

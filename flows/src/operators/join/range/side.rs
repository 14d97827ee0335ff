//! What a range join computes from the rows of one side alone.

use arrow::array::ArrayRef;
use freshet_storage::Result;
use freshet_storage::data::{Cells, Key, SqlType, Zeros, conform_array};

use super::forest::Point;
use super::rows::{Row, Shelf};
use crate::operators::{Expressions, of_rows};
use crate::time::{Horizon, Time, micros};
use crate::weighted::Weighted;

/// Which of a side's rows are in the output by themselves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lone {
    Matched,
    Unmatched,
}

pub(crate) struct Side {
    /// Those of its payload.
    pub types: Vec<SqlType>,
    /// The places in the payload of the columns that are in the output.
    pub shown: Vec<usize>,
    pub lone: Option<Lone>,
    /// Over the payload: its operand of each inequality, and last, if it has horizons, the value
    /// that they must pass for a row to be freed.
    pub bounds: Expressions,
    /// For each inequality that is searched by, whether it holds when an operand is NULL.
    pub nulls_pass: Vec<bool>,
    pub horizons: Vec<Horizon>,
}

impl Side {
    /// The weight with which a row is in the output by itself.
    pub(super) fn lone_weight(&self, row: &Row) -> i64 {
        let is = if row.matches == 0 { Lone::Unmatched } else { Lone::Matched };
        if self.lone == Some(is) { row.weight } else { 0 }
    }

    pub(super) fn shown_types(&self) -> Vec<SqlType> {
        self.shown.iter().map(|&place| self.types[place]).collect()
    }

    pub(super) fn shown_columns(&self, payload: &[ArrayRef]) -> Vec<ArrayRef> {
        self.shown.iter().map(|&place| payload[place].clone()).collect()
    }

    pub(super) fn horizon(&self, time: &Time) -> Option<i64> {
        self.horizons.iter().map(|horizon| horizon.at(time)).min()?
    }

    /// The shelf, the point and the `until` of each payload.
    pub(super) fn locate(&self, payloads: &Weighted) -> Result<Vec<(Shelf, Point, Option<i64>)>> {
        let evaluate = |rows: &Weighted| -> Result<Vec<ArrayRef>> {
            self.bounds.evaluate(rows)?.iter().map(|column| Ok(conform_array(column)?.0)).collect()
        };
        let mut all = Vec::with_capacity(payloads.len());
        in_parts(payloads, &evaluate, &mut |rows, bounds| match bounds {
            Ok(bounds) => all.extend(self.locate_by(&bounds, rows.len())),
            Err(_) => all.push((Shelf::Unknown, [Key::EMPTY; 2], None)),
        })?;
        Ok(all)
    }

    fn locate_by(
        &self,
        bounds: &[ArrayRef],
        rows: usize,
    ) -> impl Iterator<Item = (Shelf, Point, Option<i64>)> {
        let [first, second] = [0, 1].map(|axis| match axis < self.nulls_pass.len() {
            true => Key::of_arrays(&bounds[axis..=axis], rows, Zeros::Equal),
            false => vec![Key::EMPTY; rows],
        });
        let untils = bounds.last().filter(|_| !self.horizons.is_empty()).map(Cells::of);
        first.into_iter().zip(second).enumerate().map(move |(row, point)| {
            let nulls = bounds.iter().zip(&self.nulls_pass).filter(|(bound, _)| bound.is_null(row));
            let shelf = match nulls.map(|(_, &passes)| passes).min() {
                None => Shelf::Bounded,
                Some(false) => Shelf::Null,
                Some(true) => Shelf::Unknown,
            };
            let until = untils.and_then(|untils| micros(&untils.value(row)));
            (shelf, point.into(), until)
        })
    }
}

/// Gives `take` the rows in order: each part that `evaluate` succeeds on, and each other row alone.
pub(super) fn in_parts<T>(
    rows: &Weighted,
    evaluate: &impl Fn(&Weighted) -> Result<T>,
    take: &mut impl FnMut(&Weighted, Result<T>),
) -> Result<()> {
    match (of_rows(evaluate(rows))?, rows.len() / 2) {
        (Err(_), half @ 1..) => {
            in_parts(&rows.slice(0, half), evaluate, take)?;
            in_parts(&rows.slice(half, rows.len() - half), evaluate, take)?;
        }
        (result, _) => take(rows, result),
    }
    Ok(())
}

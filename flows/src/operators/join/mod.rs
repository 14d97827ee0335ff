//! Joins. The condition decides what has to be kept, and so which operator runs:
//!
//! ```text
//! equal keys alone    Join, OuterJoin   each key's rows, on both sides
//!                     SemiJoin          each key's left rows, and a count of its right rows
//!                     SummedJoin        each key's rows on one side, and their totals on the other
//! anything more       RangeJoin         each key's rows in order, and how many match each
//! ```
//!
//! Every input has the columns of the key, then its payload.

mod consolidate;
mod inner;
mod outer;
mod pairs;
mod range;
mod semi;
mod summed;
mod unpaired;

use arrow::array::{BooleanArray, new_null_array};
use arrow::buffer::NullBuffer;
use freshet_storage::data::{Key, SqlType, Zeros};
use freshet_storage::{Result, error};

pub(crate) use self::consolidate::Consolidate;
pub(crate) use self::inner::Join;
pub(crate) use self::outer::OuterJoin;
pub(crate) use self::range::{Lone, Matching, RangeJoin, Reach, Side};
pub(crate) use self::semi::{Semi, SemiJoin};
pub(crate) use self::summed::SummedJoin;
pub(crate) use self::unpaired::Unpaired;
use crate::state::Keys;
use crate::weighted::Weighted;

/// The columns that must be equal for two rows to match.
pub(crate) struct JoinKey {
    /// For each, whether a NULL equals a NULL.
    pub nulls_match: Vec<bool>,
}

impl JoinKey {
    fn width(&self) -> usize {
        self.nulls_match.len()
    }

    /// The rows that could match, and the payloads of those that a NULL keeps from it.
    fn split(&self, rows: Weighted) -> Result<(Weighted, Option<Weighted>)> {
        let strict = rows.columns.iter().zip(&self.nulls_match).filter(|(_, matches)| !**matches);
        let nulls =
            strict.fold(None, |nulls, (key, _)| NullBuffer::union(nulls.as_ref(), key.nulls()));
        let Some(present) = nulls.map(NullBuffer::into_inner) else { return Ok((rows, None)) };
        let loners = self.payloads(&rows).filter(&BooleanArray::new(!&present, None))?;
        Ok((rows.filter(&BooleanArray::new(present, None))?, Some(loners)))
    }

    /// The id of each row's key, whose state is about to change.
    fn touch(&self, keys: &mut Keys, rows: &Weighted) -> Vec<u32> {
        keys.touch_all(Key::of_arrays(&rows.columns[..self.width()], rows.len(), Zeros::Equal))
    }

    fn payloads(&self, rows: &Weighted) -> Weighted {
        Weighted { columns: rows.columns[self.width()..].to_vec(), weights: rows.weights.clone() }
    }
}

/// Rows of one side, with NULLs of the types `missing` in the other's place.
fn padded(mut rows: Weighted, side: usize, missing: &[SqlType]) -> Weighted {
    let (at, len) = (if side == 0 { rows.columns.len() } else { 0 }, rows.len());
    let nulls = missing.iter().map(|sql_type| new_null_array(&sql_type.arrow_type(), len));
    rows.columns.splice(at..at, nulls);
    rows
}

/// The weight of a pair.
#[inline]
fn product(weight: i64, other: i64) -> Result<i64> {
    weight.checked_mul(other).ok_or_else(|| error!(Limit, "a join gives over 2^63 copies of a row"))
}

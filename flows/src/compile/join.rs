//! Joins.

use datafusion::common::NullEquality;
use datafusion::logical_expr::{self as logical, JoinType};
use freshet_storage::Result;

use super::{Compiler, Stream, columns, listed, unmaintainable, with_referenced};
use crate::operators::Join;

impl Compiler {
    pub(super) fn join(&mut self, join: &logical::Join, wanted: &[usize]) -> Result<Stream> {
        match join.join_type {
            JoinType::Inner => {}
            JoinType::Left | JoinType::Right | JoinType::Full => {
                return Err(unmaintainable("an outer join or a scalar subquery"));
            }
            _ => return Err(unmaintainable("EXISTS, IN with a subquery, INTERSECT or EXCEPT")),
        }
        let held = with_referenced(&join.schema, wanted, &join.filter)?;
        let left_width = join.left.schema().fields().len();
        let (left_held, right_held) =
            held.split_at(held.partition_point(|&place| place < left_width));
        let right_held: Vec<_> = right_held.iter().map(|place| place - left_width).collect();
        let (mut left, mut right): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        left.extend(columns(join.left.schema(), left_held));
        right.extend(columns(join.right.schema(), &right_held));

        let ((left, left_types), (right, right_types)) =
            (self.stored(&join.left, left)?, self.stored(&join.right, right)?);
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
        let joined = self.add(
            [left, right],
            Join::new(join.on.len(), [left_types, right_types], nulls_match),
            format!("Join on {}", listed(join.on.iter().map(|(a, b)| format!("{a} = {b}")))),
        );
        match &join.filter {
            Some(condition) => self.filter(joined, &join.schema, &held, condition, wanted),
            None => Ok(joined),
        }
    }
}

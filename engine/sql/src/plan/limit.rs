//! LIMIT and OFFSET as conditions on numbered rows, for where a step that counts will not do.

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, cast, lit};
use freshet_storage::data::SqlType;

/// The conditions under which a row is kept. Its `rank` is its `place`, unless ties are kept too.
/// A bound that is NULL is no bound.
pub(super) fn within_limit(
    place: &Column,
    rank: &Column,
    skip: Option<&Expr>,
    fetch: Option<&Expr>,
) -> Vec<Expr> {
    let signed = |column: &Column| cast(column.clone().into(), SqlType::Integer.arrow_type());
    let skipped = skip.map_or(lit(0i64), |skip| {
        datafusion::functions::core::coalesce().call(vec![skip.clone(), lit(0i64)])
    });
    let after = skip.map(|_| signed(place).gt(skipped.clone()));
    let before = fetch.map(|fetch| (signed(rank) - skipped).lt_eq(fetch.clone()).is_not_false());
    after.into_iter().chain(before).collect()
}

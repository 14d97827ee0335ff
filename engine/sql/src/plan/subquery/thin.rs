//! Leaves a semi join or an anti join only the rows that can decide it, since it visits every pair
//! that matches.
//!
//! ```text
//! outer = inner                one row for each value of inner
//! outer = inner AND x < y      one row for each value of inner, with the greatest y
//! ```

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr,
};

use crate::plan::build::{self, Names};
use crate::plan::guard::can_fail;

/// A test as `outer op inner`, where only the second uses the columns of `inner`, and no others.
fn compared<'e>(test: &'e Expr, inner: &DFSchema) -> Option<(&'e Expr, Operator, &'e Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test else { return None };
    let is_outer = |side: &Expr| !side.column_refs().iter().any(|column| inner.has_column(column));
    let is_inner = |side: &Expr| {
        !side.contains_outer() && side.column_refs().iter().all(|column| inner.has_column(column))
    };
    let ways = [(&**left, *op, &**right), (&**right, op.swap()?, &**left)].into_iter();
    ways.filter(|_| !test.is_volatile()).find(|(a, _, b)| is_outer(a) && is_inner(b))
}

/// The sides of `outer = inner`.
pub(super) fn sides<'e>(test: &'e Expr, inner: &DFSchema) -> Option<(&'e Expr, &'e Expr)> {
    compared(test, inner).filter(|(_, op, _)| *op == Operator::Eq).map(|(a, _, b)| (a, b))
}

/// Rows and conditions that match the same `outer` rows as those given.
pub(super) fn thin_out(
    rows: LogicalPlan,
    conditions: Vec<Expr>,
    outer: &DFSchema,
    names: &Names,
) -> Result<(LogicalPlan, Vec<Expr>)> {
    let schema = rows.schema().clone();
    let pairs = conditions.iter().filter_map(|condition| sides(condition, &schema)).collect();
    let others: Vec<_> = conditions.iter().filter(|c| sides(c, &schema).is_none()).collect();
    let (rows, pairs, last) = match others[..] {
        [] => distinct_values(rows, pairs, outer, names).map(|(rows, on)| (rows, on, None))?,
        [other] if let Some(bound) = Bound::of(other, outer, &schema) => {
            let (mut keys, pairs) = as_keys(pairs, names);
            let (extreme, condition) = bound.extreme(&mut keys, names);
            (build::group(rows, keys, vec![extreme])?, pairs, Some(condition))
        }
        _ => return Ok((rows, conditions)),
    };
    Ok((rows, pairs.into_iter().map(|(tested, given)| tested.eq(given)).chain(last).collect()))
}

/// One of `rows` for each value that is looked for, unless a side has a key, and the pairs for those.
pub(super) fn distinct_values(
    rows: LogicalPlan,
    pairs: Vec<(&Expr, &Expr)>,
    outer: &DFSchema,
    names: &Names,
) -> Result<(LogicalPlan, Vec<(Expr, Expr)>)> {
    let has_key = |(tested, given): &(&Expr, &Expr)| {
        build::is_key(tested, outer) || build::is_key(given, rows.schema())
    };
    if pairs.iter().any(has_key) {
        return Ok((rows, pairs.into_iter().map(|(a, b)| (a.clone(), b.clone())).collect()));
    }
    let (keys, pairs) = as_keys(pairs, names);
    Ok((build::group(rows, keys, Vec::new())?, pairs))
}

/// The inner sides as the keys of a GROUP BY, and the pairs for its rows.
fn as_keys(pairs: Vec<(&Expr, &Expr)>, names: &Names) -> (Vec<Expr>, Vec<(Expr, Expr)>) {
    let group = |(tested, given): (&Expr, &Expr)| {
        let (key, column) = names.define(given.clone(), "key");
        (key, (tested.clone(), Expr::Column(column)))
    };
    pairs.into_iter().map(group).unzip()
}

/// An inequality, which holds for some inner value if it does for the most extreme.
struct Bound<'e> {
    tested: &'e Expr,
    op: Operator,
    given: &'e Expr,
    /// Whether NULL counts as true, as in the search for a row that refutes ALL.
    nulls_pass: bool,
}

impl<'e> Bound<'e> {
    fn of(condition: &'e Expr, outer: &DFSchema, inner: &DFSchema) -> Option<Self> {
        use Operator::{Gt, GtEq, Lt, LtEq};
        let (test, nulls_pass) = if let Expr::IsNotFalse(test) = condition {
            (&**test, true)
        } else {
            (condition, false)
        };
        let (tested, op, given) = match test {
            Expr::Not(test) => {
                compared(test, inner).and_then(|(a, op, b)| Some((a, op.negate()?, b)))
            }
            _ => compared(test, inner),
        }?;
        // The comparison's conversion must keep the order of the values.
        let types = [tested.get_type(outer).ok()?, given.get_type(inner).ok()?];
        let is_ordered = types.iter().all(DataType::is_numeric)
            || types[0] == types[1] && (types[0].is_temporal() || types[0] == DataType::Utf8);
        (matches!(op, Lt | LtEq | Gt | GtEq) && is_ordered && !can_fail(given).ok()?)
            .then_some(Self { tested, op, given, nulls_pass })
    }

    /// The aggregate, and the condition on it. Where NULLs pass, they are a group of their own.
    fn extreme(self, keys: &mut Vec<Expr>, names: &Names) -> (Expr, Expr) {
        let Self { tested, op, given, nulls_pass } = self;
        let function =
            if matches!(op, Operator::Lt | Operator::LtEq) { max_udaf } else { min_udaf };
        let (call, column) = names.define(function().call(vec![given.clone()]), "bound");
        let condition = binary_expr(tested.clone(), op, column.into());
        if nulls_pass {
            keys.push(names.define(given.clone().is_null(), "key").0);
        }
        (call, if nulls_pass { condition.is_not_false() } else { condition })
    }
}

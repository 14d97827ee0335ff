//! LIMIT and OFFSET as conditions on numbered rows, for where a step that counts will not do, and
//! such conditions as a limit again.

use std::ops::Range;

use arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue};
use datafusion::functions::core::{coalesce, least};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator, cast, lit};

use super::guard::{can_fail, condition_terms};

fn signed(column: &Column) -> Expr {
    cast(column.clone().into(), DataType::Int64)
}

/// The conditions under which a row is kept. Its `rank` is its `place`, unless ties are kept too.
/// A bound that is NULL is no bound.
pub(super) fn within_limit(
    place: &Column,
    rank: &Column,
    skip: Option<&Expr>,
    fetch: Option<&Expr>,
) -> Vec<Expr> {
    let after = skip.map(|_| signed(place).gt(skipped(skip)));
    after.into_iter().chain(fetch.map(|fetch| before_end(rank, skip, fetch))).collect()
}

/// The condition under which a row is skipped or kept, and not past the limit.
pub(super) fn before_end(rank: &Column, skip: Option<&Expr>, fetch: &Expr) -> Expr {
    let fetched = least().call(vec![fetch.clone(), lit(i64::MAX) - skipped(skip)]);
    signed(rank).lt_eq(skipped(skip) + fetched)
}

fn skipped(skip: Option<&Expr>) -> Expr {
    skip.map_or(lit(0i64), |skip| coalesce().call(vec![skip.clone(), lit(0i64)]))
}

/// The values that the condition of an optimised plan leaves a column that counts from 1, each less
/// one, and what else it asks. The range ends at `i64::MAX` if the condition gives it no end.
pub fn kept_numbers(condition: &Expr, number: &Column) -> (Range<i64>, Option<Expr>) {
    let (mut kept, mut others, mut could_fail) = (0..i64::MAX, Vec::new(), false);
    for term in condition_terms(condition) {
        // A term that can fail must see the rows that a later one drops.
        match bounds(term, number).filter(|_| !could_fail) {
            Some((own, is_exact)) => {
                kept = kept.start.max(own.start)..kept.end.min(own.end);
                others.extend((!is_exact).then(|| term.clone()));
            }
            None => {
                could_fail |= can_fail(term).unwrap_or(true);
                others.push(term.clone());
            }
        }
    }
    let rest = others.pop().map(|last| match others.is_empty() {
        true => last,
        false => {
            let guard = |term: Expr| (Box::new(term.is_not_true()), Box::new(lit(false)));
            Expr::Case(Case::new(None, others.into_iter().map(guard).collect(), Some(last.into())))
        }
    });
    (kept.start..kept.end.max(kept.start), rest)
}

/// The range that a term keeps `number` less one in, and whether it keeps all of that range.
fn bounds(term: &Expr, number: &Column) -> Option<(Range<i64>, bool)> {
    let is_number = |expr: &Expr| *expr == signed(number) || expr.try_as_col() == Some(number);
    let constant = |expr: &Expr| match expr {
        Expr::Literal(ScalarValue::Int64(n), _) => n.map(|n| n.max(0)),
        Expr::Literal(ScalarValue::UInt64(n), _) => (*n)?.try_into().ok(),
        _ => None,
    };
    let (operator, n) = match term {
        Expr::InList(list) if !list.negated && is_number(&list.expr) => {
            let values = list.list.iter().map(constant).collect::<Option<Vec<_>>>()?;
            return Some((values.iter().min()? - 1..*values.iter().max()?, false));
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            let ((left, _), (right, _)) = (bounds(left, number)?, bounds(right, number)?);
            return Some((left.start.min(right.start)..left.end.max(right.end), false));
        }
        Expr::BinaryExpr(binary) if is_number(&binary.left) => {
            (binary.op, constant(&binary.right)?)
        }
        Expr::BinaryExpr(binary) if is_number(&binary.right) => {
            (binary.op.swap()?, constant(&binary.left)?)
        }
        _ => return None,
    };
    let kept = match operator {
        Operator::Eq => n - 1..n,
        Operator::Lt => 0..n - 1,
        Operator::LtEq => 0..n,
        Operator::Gt => n..i64::MAX,
        Operator::GtEq => n - 1..i64::MAX,
        _ => return None,
    };
    Some((kept, true))
}

//! Comparisons of rows, as comparisons of their values.
//!
//! ```text
//! (a, b) = (x, y)    a = x AND b = y
//! (a, b) < (x, y)    a <= x AND (a < x OR (a = x AND b < y))
//! ```

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::BinaryOperator::{
    self, And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or,
};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator,
};

use crate::plan::bind::function_name;
use crate::plan::build::refuse;
use crate::text::balanced;

/// Each value but the last nests an ordering's tree more deeply.
const MAX_ORDERED_VALUES: usize = 100;

pub(super) fn is_row(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(inner) => is_row(inner),
        _ => {
            matches!(expr, Expr::Tuple(_)) || function_name(expr).is_some_and(|name| name == "row")
        }
    }
}

/// The values of a row. Any other expression is a row of one.
pub(super) fn values(expr: Expr) -> Result<Vec<Expr>> {
    match expr {
        _ if !is_row(&expr) => Ok(vec![expr]),
        Expr::Nested(inner) => values(*inner),
        Expr::Tuple(values) => Ok(values),
        Expr::Function(call) => arguments(call.args),
        _ => Ok(vec![expr]),
    }
}

/// The arguments of a call that takes only plain ones.
pub(super) fn arguments(given: FunctionArguments) -> Result<Vec<Expr>> {
    match given {
        FunctionArguments::List(list)
            if list.clauses.is_empty() && list.duplicate_treatment.is_none() =>
        {
            plain(list.args)
        }
        other => refuse!(Syntax, "{other} is no list of values"),
    }
}

pub(super) fn plain(arguments: Vec<FunctionArg>) -> Result<Vec<Expr>> {
    let value = |argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok(value),
        other => refuse!(Syntax, "{other} is no value"),
    };
    arguments.into_iter().map(value).collect()
}

pub(super) fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op, right: right.into() }
}

pub(super) fn not(expr: Expr, negated: bool) -> Expr {
    if negated { Expr::UnaryOp { op: UnaryOperator::Not, expr: expr.into() } } else { expr }
}

fn chain(terms: impl IntoIterator<Item = Expr>, op: &BinaryOperator) -> Result<Expr> {
    match balanced(terms.into_iter().collect(), |left, right| binary(left, op.clone(), right)) {
        Some(whole) => Ok(whole),
        None => refuse!(Syntax, "a row needs at least one value"),
    }
}

fn pairs(left: Vec<Expr>, right: Vec<Expr>) -> Result<Vec<(Expr, Expr)>> {
    if left.len() != right.len() {
        refuse!(Syntax, "a row of {} values is compared with one of {}", left.len(), right.len());
    }
    Ok(left.into_iter().zip(right).collect())
}

pub(super) fn compare(left: Vec<Expr>, op: &BinaryOperator, right: Vec<Expr>) -> Result<Expr> {
    let mut pairs = pairs(left, right)?;
    let strict = match op {
        Lt | LtEq if pairs.len() > 1 => Lt,
        Gt | GtEq if pairs.len() > 1 => Gt,
        _ if matches!(op, Eq | NotEq) || pairs.len() <= 1 => {
            let terms = pairs.into_iter().map(|(a, b)| binary(a, op.clone(), b));
            return chain(terms, if *op == Eq { &And } else { &Or });
        }
        _ => refuse!(UndefinedFunction, "there is no operator {op} for rows"),
    };
    if pairs.len() > MAX_ORDERED_VALUES {
        refuse!(Limit, "{op} compares rows of up to {MAX_ORDERED_VALUES} values");
    }
    let (a, b) = pairs.pop().expect("it has two or more");
    // The OR implies this bound, which an index can use. Where the bound is NULL, so is the OR.
    let (first, other) = &pairs[0];
    let bound = (is_simple(first) && is_simple(other))
        .then(|| binary(first.clone(), if strict == Lt { LtEq } else { GtEq }, other.clone()));
    let ordered = pairs.into_iter().rfold(binary(a, op.clone(), b), |rest, (a, b)| {
        let decided = binary(a.clone(), strict.clone(), b.clone());
        binary(decided, Or, binary(binary(a, Eq, b), And, rest))
    });
    chain(bound.into_iter().chain([ordered]), &And)
}

/// Whether it is a column or a constant, and so costs nothing to write once more.
fn is_simple(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(expr) | Expr::Cast { expr, .. } | Expr::UnaryOp { expr, .. } => {
            is_simple(expr)
        }
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) => true,
        _ => matches!(expr, Expr::Value(_) | Expr::TypedString(_)),
    }
}

/// What a test of rows comes to, if `expr` is one.
pub(super) fn expand(expr: &Expr) -> Result<Option<Expr>> {
    let of = |row: &Expr| values(row.clone());
    Ok(Some(match expr {
        Expr::BinaryOp { left, op, right } if is_row(left) && is_row(right) => {
            compare(of(left)?, op, of(right)?)?
        }
        Expr::InList { expr: row, list, negated } if is_row(row) => {
            let tests = list.iter().map(|other| compare(of(row)?, &Eq, of(other)?));
            not(chain(tests.collect::<Result<Vec<_>>>()?, &Or)?, *negated)
        }
        Expr::Between { expr: row, negated, low, high } if is_row(row) => {
            let above = compare(of(row)?, &GtEq, of(low)?)?;
            not(binary(above, And, compare(of(row)?, &LtEq, of(high)?)?), *negated)
        }
        Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right)
            if is_row(left) =>
        {
            let pairs = pairs(of(left)?, of(right)?)?.into_iter();
            let same =
                chain(pairs.map(|(a, b)| Expr::IsNotDistinctFrom(a.into(), b.into())), &And)?;
            not(same, matches!(expr, Expr::IsDistinctFrom(..)))
        }
        Expr::IsNull(row) if is_row(row) => {
            chain(of(row)?.into_iter().map(|value| Expr::IsNull(value.into())), &And)?
        }
        Expr::IsNotNull(row) if is_row(row) => {
            chain(of(row)?.into_iter().map(|value| Expr::IsNotNull(value.into())), &And)?
        }
        _ if is_row(expr) => refuse!(
            Unsupported,
            "a row of several values can only be compared with another, or with a subquery"
        ),
        _ => return Ok(None),
    }))
}

//! The one type that several operands are given, where DataFusion would choose another.
//!
//! A quoted literal has no type of its own, and takes that of the values beside it. DataFusion
//! makes those text instead, so `CASE WHEN ... THEN n ELSE '0' END` would sort 10 before 9. And a
//! literal with a point is a FLOAT, except beside a DECIMAL, where it is read exactly.

use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, binary_expr, cast, lit};
use freshet_storage::data::{Decimal, SqlType, Value};
use freshet_storage::error;

use super::operators::arithmetic;
use crate::error::external;
use crate::functions::{Arithmetic, Function, scale};

/// The digits of the greatest INTEGER.
const INTEGER_DIGITS: u8 = 19;

/// Whether DataFusion's rules for a type are PostgreSQL's, near enough to correct afterwards.
pub(super) fn is_plain(sql_type: SqlType) -> bool {
    use SqlType::*;
    matches!(sql_type, Integer | Float | Boolean | Text | Timestamp | Date)
}

/// The type of an expression. It has none if it is a bare NULL, or if DataFusion will refuse it.
pub(super) fn type_of(expr: &Expr, schema: &DFSchema) -> Option<SqlType> {
    match Function::called(expr) {
        Some((_, result)) => Some(result),
        None => SqlType::holding(&expr.get_type(schema).ok().filter(|t| !t.is_null())?),
    }
}

/// [`type_of`], but `None` for an operator that was left to DataFusion. That gives a number, a
/// date, a truth or text, and typing each link of a long chain anew would take seconds.
pub(super) fn quick_type(expr: &Expr, schema: &DFSchema) -> Option<SqlType> {
    if matches!(expr, Expr::BinaryExpr(_)) { None } else { type_of(expr, schema) }
}

/// The type of an expression, if that is not plain.
pub(super) fn rich_type(expr: &Expr, schema: &DFSchema) -> Option<SqlType> {
    quick_type(expr, schema).filter(|&sql_type| !is_plain(sql_type))
}

pub(super) fn quoted(expr: &Expr) -> Option<&str> {
    if let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = expr { Some(text) } else { None }
}

/// The value of an INTEGER literal or argument.
pub(super) fn integer(expr: &Expr) -> Option<i64> {
    match expr {
        Expr::Literal(ScalarValue::Int64(n), _) => *n,
        Expr::Cast(cast) if cast.field.data_type().is_integer() => quoted(&cast.expr)?.parse().ok(),
        _ => None,
    }
}

/// A number with the least precision that holds it.
pub(super) fn decimal(number: Decimal) -> Expr {
    let sql_type = Value::Decimal(number).sql_type().expect("it is not NULL");
    cast(lit(number.to_string()), sql_type.arrow_type())
}

pub(super) fn convert(expr: &mut Expr, to: SqlType, schema: &DFSchema) {
    if expr.get_type(schema).ok() != Some(to.arrow_type()) {
        *expr = cast(std::mem::take(expr), to.arrow_type());
    }
}

/// Readies an operand that stands beside a DECIMAL.
pub(super) fn make_exact(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    if let Some(text) = quoted(expr) {
        *expr = decimal(text.parse().map_err(external)?);
    } else if let Some(n) = integer(expr) {
        *expr = decimal(n.into());
    } else if type_of(expr, schema) == Some(SqlType::Float)
        && let Some(exact) = exactly(expr, schema)
    {
        *expr = exact;
    }
    Ok(())
}

/// The expression as a DECIMAL, if only its literals make it a FLOAT.
fn exactly(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    match expr {
        Expr::Literal(ScalarValue::Float64(Some(x)), _) => {
            match Value::from(*x).cast(SqlType::Numeric) {
                Ok(Value::Decimal(number)) => Some(decimal(number)),
                _ => None,
            }
        }
        Expr::Negative(operand) => Some(-exactly(operand, schema)?),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (operator, mut right) = (Arithmetic::of(*op)?, exactly(right, schema)?);
            let mut left = exactly(left, schema)?;
            let planned = arithmetic(&mut left, operator, &mut right, schema).ok()?;
            Some(planned.unwrap_or_else(|| binary_expr(left, *op, right)))
        }
        Expr::Case(case) => {
            let mut case = case.clone();
            let results =
                case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr);
            let exact = results.map(|result| {
                exactly(result, schema).map(|exact| **result = exact).and(Some(&mut **result))
            });
            unify("CASE", &mut exact.collect::<Option<Vec<_>>>()?, schema).ok()?;
            Some(Expr::Case(case))
        }
        _ => type_of(expr, schema)
            .is_none_or(|t| t == SqlType::Integer || t.is_decimal())
            .then(|| expr.clone()),
    }
}

/// The type that holds the values of both, if there is one.
pub(super) fn common(a: SqlType, b: SqlType) -> Option<SqlType> {
    use SqlType::*;
    let whole_digits = |sql_type| match sql_type {
        Decimal { precision, scale, .. } => precision - scale,
        _ => INTEGER_DIGITS,
    };
    Some(match (a.unrounded(), b.unrounded()) {
        _ if a == b => a,
        (Array(_), Array(_)) => common(a.scalar(), b.scalar())?.array().ok()?,
        (Integer | Numeric, Integer | Numeric) => {
            let scale = scale(a).zip(scale(b)).map(|(a, b)| a.max(b));
            let whole = whole_digits(a).max(whole_digits(b));
            scale.and_then(|scale| SqlType::decimal(whole + scale, scale).ok()).unwrap_or(Numeric)
        }
        (Integer | Numeric | Float, Integer | Numeric | Float) => Float,
        (Date | Timestamp, Date | Timestamp) => Timestamp,
        (Date | Timestamp | TimestampTz, Date | Timestamp | TimestampTz) => TimestampTz,
        _ => return None,
    })
}

/// The type that holds the values of all, unless there are none.
pub(super) fn common_of(
    form: &str,
    types: impl IntoIterator<Item = SqlType>,
) -> Result<Option<SqlType>> {
    types.into_iter().try_fold(None, |so_far, next| {
        let so_far = so_far.unwrap_or(next);
        let mixed =
            || error!(TypeMismatch, "{form} mixes {so_far} and {next}. Convert one with CAST");
        common(so_far, next).map(Some).ok_or_else(|| external(mixed()))
    })
}

/// Gives operands one type, and returns it. Among plain types it converts only quoted literals.
pub(super) fn unify(
    form: &str,
    operands: &mut [&mut Expr],
    schema: &DFSchema,
) -> Result<Option<SqlType>> {
    let typed = |operands: &[&mut Expr]| -> Vec<SqlType> {
        operands
            .iter()
            .filter(|expr| quoted(expr).is_none())
            .filter_map(|expr| type_of(expr, schema))
            .collect()
    };
    let mut types = typed(operands);
    if types.iter().any(|sql_type| sql_type.is_decimal()) {
        operands.iter_mut().try_for_each(|operand| make_exact(operand, schema))?;
        types = typed(operands);
    }
    let all_plain = types.iter().copied().all(is_plain);
    let Some(mut to) = common_of(form, types)? else { return Ok(None) };
    let is_rounded = |text: &str| to.parse(text).ok() != to.unrounded().parse(text).ok();
    if to != to.unrounded() && operands.iter().filter_map(|expr| quoted(expr)).any(is_rounded) {
        to = to.unrounded();
    }
    let converted = operands.iter_mut().filter(|operand| !all_plain || quoted(operand).is_some());
    converted.for_each(|operand| convert(operand, to, schema));
    Ok(Some(to))
}

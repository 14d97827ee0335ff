//! Arguments and literals as nodes of a syntax tree, read by our code and not by DataFusion's.

use datafusion::sql::sqlparser::ast::{self, CastKind, DateTimeField, Expr};
use freshet_storage::data::{Interval, SqlType, Value};
use freshet_storage::{Result, bail};

use crate::types::type_name;

pub(super) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(ast::Value::Null))
}

pub(super) fn cast(expr: Expr, to: SqlType) -> Expr {
    Expr::Cast {
        kind: CastKind::Cast,
        expr: Box::new(expr),
        data_type: type_name(to),
        format: None,
    }
}

fn text(text: String) -> Expr {
    Expr::value(ast::Value::SingleQuotedString(text))
}

/// An argument as a node of the tree. It is never parsed, so text stays text.
///
/// Text and floats take their types from where they stand, as literals do. Other values are cast,
/// which also keeps `ORDER BY $1` from naming a column by its place.
pub(super) fn argument(value: &Value) -> Expr {
    match (value, value.sql_type()) {
        (_, None) => Expr::value(ast::Value::Null),
        (Value::Boolean(truth), _) => Expr::value(ast::Value::Boolean(*truth)),
        (Value::Float(x), _) if x.is_finite() => {
            Expr::Nested(Box::new(Expr::value(ast::Value::Number(format!("{x:e}"), false))))
        }
        (Value::Text(given), _) => text(given.to_string()),
        (_, Some(sql_type)) => cast(text(value.to_string()), sql_type),
    }
}

/// What stands for a number, unless DataFusion reads it as we do.
pub(super) fn number(digits: &str) -> Result<Option<Expr>> {
    Ok(match Value::of_number(&digits.replace('_', ""))? {
        exact @ Value::Decimal(_) => Some(argument(&exact)),
        _ => None,
    })
}

/// Has an operand such as `1.10` keep its digits until it is known what it stands beside.
pub(super) fn keep_zeros(operand: &mut Expr) {
    if let Expr::Value(literal) = operand
        && let ast::Value::Number(digits, _) = &literal.value
        && digits.contains('.')
        && digits.ends_with('0')
    {
        literal.value = ast::Value::Placeholder(format!("${}", digits.replace('_', "")));
    }
}

/// `INTERVAL 'text'` or `INTERVAL '3' DAY`. It stays such a node, which a window's frame needs.
pub(super) fn interval(given: &mut ast::Interval) -> Result<Expr> {
    use DateTimeField::{Day, Days, Hour, Hours, Minute, Minutes, Month, Second, Seconds, Year};
    let is_limited = given.leading_precision.or(given.fractional_seconds_precision).is_some();
    let written = match &*given.value {
        Expr::Value(literal) => match &literal.value {
            ast::Value::Number(digits, _) => Some(digits.clone()),
            other => other.clone().into_string(),
        },
        _ => None,
    };
    let read: Interval = match (written, &given.leading_field) {
        _ if is_limited || given.last_field.is_some() => {
            bail!(Unsupported, "{given} is not supported. Write the units within the quotes")
        }
        (None, None) => return Ok(cast(take(&mut given.value), SqlType::Interval)),
        (Some(written), None) => written.parse()?,
        (Some(count), Some(Second | Seconds)) => format!("{count} {Second}").parse()?,
        (
            Some(count),
            Some(unit @ (Year | Month | Day | Days | Hour | Hours | Minute | Minutes)),
        ) if count.trim().parse::<i64>().is_ok() => format!("{count} {unit}").parse()?,
        _ => bail!(Unsupported, "{given} is not supported. Write the units within the quotes"),
    };
    let [months, days, micros] = read.wide();
    let value = Box::new(text(format!("{months} months {days} days {micros} microseconds")));
    Ok(Expr::Interval(ast::Interval { value, leading_field: None, ..given.clone() }))
}

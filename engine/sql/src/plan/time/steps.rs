//! Reads an expression as steps from one time to another.
//!
//! ```text
//! date_trunc('hour', at) - INTERVAL '5 minutes'    at, then Floor and Shift
//! ```

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr};
use freshet_storage::TimeStep::{self, AddMonths, Floor, Shift};
use freshet_storage::data::MICROS_PER_DAY as DAY;

use super::grid::step_of;
use crate::functions::{Arithmetic, Function, truncation};
use crate::plan::operands::quoted;

/// The innermost expression of which `expr` is such a function, and the steps from that. It is
/// for plans that have been optimised, whose constants are literals.
pub fn time_steps(mut expr: &Expr) -> (&Expr, Vec<TimeStep>) {
    let mut steps = Vec::new();
    while let Some((inner, own)) = last_steps(expr) {
        steps.splice(..0, own.into_iter().filter(|step| !matches!(step, Shift(0) | AddMonths(0))));
        expr = inner;
    }
    (expr, steps)
}

fn last_steps(expr: &Expr) -> Option<(&Expr, Vec<TimeStep>)> {
    let call = match expr {
        Expr::Alias(alias) => return Some((&alias.expr, Vec::new())),
        // Days are added to a DATE.
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let steps = added(Arithmetic::of(*op)?, right)?;
            return matches!(steps, [_, Shift(days)] if days % DAY == 0)
                .then(|| (&**left, steps.into()));
        }
        Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Date32) => {
            return Some((&cast.expr, vec![TimeStep::DAY]));
        }
        // As that of a plain view's column to its own type.
        Expr::Cast(cast)
            if matches!(cast.field.data_type(), DataType::Timestamp(TimeUnit::Microsecond, _)) =>
        {
            return Some((&cast.expr, Vec::new()));
        }
        Expr::ScalarFunction(call) => call,
        _ => return None,
    };
    if let Some((Function::Arithmetic(operators), _)) = Function::called(expr) {
        let (time, lengths) = match &call.args[..] {
            [length @ Expr::Literal(..), time] if operators[0] == Arithmetic::Add => {
                (time, std::slice::from_ref(length))
            }
            operands => operands.split_first()?,
        };
        let steps = operators.iter().zip(lengths).map(|(&sign, length)| added(sign, length));
        return Some((time, steps.collect::<Option<Vec<_>>>()?.concat()));
    }
    let (time, step) = match (call.name(), &call.args[..]) {
        ("cast_timestamp" | "cast_timestamptz", [time]) => (time, Shift(0)),
        ("now" | "current_timestamp" | "localtimestamp", [time]) => (time, Shift(0)),
        ("cast_date" | "current_date", [time]) => (time, TimeStep::DAY),
        ("timezone", [zone, time]) if quoted(zone)?.eq_ignore_ascii_case("utc") => (time, Shift(0)),
        ("date_trunc", [unit, time]) => (time, truncation(quoted(unit)?)?),
        ("date_bin", [length, time, origin @ ..]) => {
            let [AddMonths(0), Shift(length @ 1..)] = added(Arithmetic::Add, length)? else {
                return None;
            };
            match origin {
                [] => (time, Floor(length, 0)),
                [Expr::Literal(ScalarValue::TimestampMicrosecond(Some(origin), _), _)] => {
                    (time, Floor(length, *origin))
                }
                _ => return None,
            }
        }
        (_, [time]) => (time, step_of(expr)?),
        _ => return None,
    };
    Some((time, vec![step]))
}

/// The steps that add a literal INTERVAL, or subtract it.
fn added(operator: Arithmetic, length: &Expr) -> Option<[TimeStep; 2]> {
    let Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(length)), _) = length else {
        return None;
    };
    let micros = i64::from(length.days).checked_mul(DAY)?.checked_add(length.nanoseconds / 1000)?;
    match operator {
        Arithmetic::Add => Some([AddMonths(length.months), Shift(micros)]),
        Arithmetic::Subtract => {
            Some([AddMonths(length.months.checked_neg()?), Shift(micros.checked_neg()?)])
        }
        _ => None,
    }
}

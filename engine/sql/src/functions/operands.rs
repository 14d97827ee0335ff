//! Which types `+ - * / %` take, and what they give for two values.

use freshet_storage::data::{Decimal, Interval, MICROS_PER_DAY, SqlType, Value};
use freshet_storage::{Result, bail};

use super::Arithmetic::{self, Add, Divide, Multiply, Remainder, Subtract};

/// The widest DECIMAL with a scale, or if there is none, the one that has any.
pub(crate) fn widest_decimal(scale: Option<u8>) -> SqlType {
    scale.and_then(|scale| SqlType::decimal(38, scale).ok()).unwrap_or(SqlType::Numeric)
}

/// The digits after the point of an INTEGER, or of a DECIMAL that declares them.
pub(crate) fn scale(sql_type: SqlType) -> Option<u8> {
    match sql_type {
        SqlType::Integer => Some(0),
        SqlType::Decimal { scale, .. } => Some(scale),
        _ => None,
    }
}

impl Arithmetic {
    /// The type of its result, if it takes operands of these types.
    pub fn result_type(self, left: SqlType, right: SqlType) -> Option<SqlType> {
        use SqlType::{Date, Float, Integer, Interval, Numeric, Time, Timestamp, TimestampTz};
        let scales = scale(left).zip(scale(right));
        Some(match (left.unrounded(), self, right.unrounded()) {
            (Integer, _, Integer) => Integer,
            (Integer | Numeric, Multiply, Integer | Numeric) => {
                widest_decimal(scales.map(|(a, b)| a + b))
            }
            (Integer | Numeric, Divide, Integer | Numeric) => Numeric,
            (Integer | Numeric, _, Integer | Numeric) => {
                widest_decimal(scales.map(|(a, b)| a.max(b)))
            }
            (Integer | Numeric | Float, _, Integer | Numeric | Float) => Float,

            (Date, Add | Subtract, Interval) | (Interval | Time, Add, Date) | (Date, Add, Time) => {
                Timestamp
            }
            (kept @ (Timestamp | TimestampTz | Time | Interval), Add | Subtract, Interval)
            | (Interval, Add, kept @ (Timestamp | TimestampTz | Time)) => kept,
            (Date, Subtract, Date) => return None,
            (Date | Timestamp | TimestampTz, Subtract, Date | Timestamp | TimestampTz)
            | (Time, Subtract, Time)
            | (Interval, Multiply | Divide, Integer | Numeric | Float)
            | (Integer | Numeric | Float, Multiply, Interval) => Interval,
            _ => return None,
        })
    }

    /// The result for two values, if neither is NULL and it takes their types. There is none for
    /// DECIMALs whose exact result is too long, since their declared types say if it is rounded.
    pub fn values(self, left: &Value, right: &Value) -> Result<Option<Value>> {
        if let (Value::Integer(a), Value::Integer(b)) = (left, right) {
            return self.integers(*a, *b).map(|n| Some(n.into()));
        }
        let types = left.sql_type().zip(right.sql_type());
        let Some(result) = types.and_then(|(a, b)| self.result_type(a, b)) else { return Ok(None) };
        let sign = if self == Subtract { -1 } else { 1 };
        Ok(Some(match (left, right) {
            _ if result == SqlType::Float => self.floats(float(left), float(right))?.into(),
            _ if result.is_decimal() => match self.decimals(decimal(left), decimal(right)) {
                Err(_) if matches!(self, Add | Subtract | Multiply) => return Ok(None),
                exact => exact?.into(),
            },
            (Value::Interval(a), Value::Interval(b)) => a.plus(*b, sign)?.into(),
            (Value::Interval(interval), other) | (other, Value::Interval(interval)) => {
                match other {
                    _ if matches!(self, Multiply | Divide) => self.scaled(*interval, other)?.into(),
                    Value::Time(time) => Value::Time(
                        (time + sign as i64 * interval.micros()).rem_euclid(MICROS_PER_DAY),
                    ),
                    _ => {
                        let signed = Interval::default().plus(*interval, sign)?;
                        Value::Timestamp(signed.after(micros(other)?)?).cast(result)?
                    }
                }
            }
            (Value::Time(a), Value::Time(b)) => Interval::new(0, 0, a - b)?.into(),
            (Value::Time(time), date) | (date, Value::Time(time)) => {
                Value::Timestamp(Interval::new(0, 0, *time)?.after(micros(date)?)?)
            }
            _ => Interval::of_span(i128::from(micros(left)?) - i128::from(micros(right)?))?.into(),
        }))
    }

    /// The result for two values that it takes, as a step towards a value of the type `result`.
    pub(super) fn step(self, left: &Value, right: &Value, result: SqlType) -> Result<Value> {
        if let Some(value) = self.values(left, right)? {
            return Ok(value);
        }
        let (a, b) = (decimal(left), decimal(right));
        match (self, result) {
            (Add, SqlType::Numeric) => a.nearest_sum(b),
            (Subtract, SqlType::Numeric) => a.nearest_sum(b.negated()),
            (Multiply, SqlType::Numeric) => a.nearest_product(b),
            _ => self.decimals(a, b),
        }
        .map(Value::from)
    }

    fn decimals(self, a: Decimal, b: Decimal) -> Result<Decimal> {
        match self {
            Add => a.plus(b),
            Subtract => a.plus(b.negated()),
            Multiply => a.times(b),
            Divide => a.divided_by(b),
            Remainder => a.remainder(b),
        }
    }

    fn scaled(self, interval: Interval, number: &Value) -> Result<Interval> {
        match (self, number, float(number)) {
            (Multiply, Value::Integer(n), _) => Interval::default().plus(interval, (*n).into()),
            (Multiply, _, factor) => Interval::scaled(interval.wide(), |part| part * factor),
            (_, _, 0.0) => bail!(DivisionByZero, "division by zero"),
            (_, _, divisor) => Interval::scaled(interval.wide(), |part| part / divisor),
        }
    }
}

fn float(number: &Value) -> f64 {
    match number {
        Value::Float(x) => *x,
        Value::Integer(n) => *n as f64,
        other => decimal(other).to_f64(),
    }
}

fn decimal(number: &Value) -> Decimal {
    match number {
        Value::Decimal(number) => *number,
        Value::Integer(n) => (*n).into(),
        other => unreachable!("{other:?} is no exact number"),
    }
}

fn micros(moment: &Value) -> Result<i64> {
    match moment.clone().cast(SqlType::Timestamp)? {
        Value::Timestamp(micros) => Ok(micros),
        other => unreachable!("{other:?} is no moment"),
    }
}

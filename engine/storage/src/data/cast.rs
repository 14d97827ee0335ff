//! From one type to another. Arrays convert by the same code as single values, so a point plan,
//! a query and a view cannot disagree.

use std::ops::RangeInclusive;

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::compute::{max, min};
use arrow::datatypes::DataType;

use super::conform::elements;
use super::decimal::{FLOAT_DIGITS, MAX_DIGITS, Written};
use super::text::{MICROS_PER_DAY, excerpt};
use super::{
    Cells, ColumnBuilder, Geometry, Interval, SqlArray, SqlType, Uuid, Value, admit_array,
    conform_array,
};
use crate::{Result, bail, error};

/// The largest value that a table stores.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// 0001-01-01 to 9999-12-31, in days since 1970.
const STORED_DAYS: RangeInclusive<i64> = -719_162..=2_932_896;

impl Value {
    /// Converts as `CAST` does.
    #[doc(hidden)]
    pub fn cast(self, to: SqlType) -> Result<Value> {
        use SqlType::{Timestamp, TimestampTz};
        let Some(from) = self.sql_type() else { return Ok(Value::Null) };
        let too_far = || error!(OutOfRange, "{self} is out of range for {to}");
        let moment = |n| if to == Timestamp { Value::Timestamp(n) } else { Value::TimestampTz(n) };
        Ok(match (&self, to) {
            (Value::Float(x), SqlType::Float) => Value::from(*x),
            (Value::Time(_), SqlType::Time) if !self.is_of(to) => {
                bail!(OutOfRange, "a TIME is from 00:00:00 to 24:00:00")
            }
            (Value::Vector(floats), SqlType::Vector { dimensions }) if !self.is_of(to) => {
                match floats.len() {
                    len if len == usize::from(dimensions) => {
                        bail!(DataException, "a VECTOR cannot hold NULL, NaN or an infinity")
                    }
                    len => bail!(DataException, "a vector of {len} dimensions is not a {to}"),
                }
            }
            _ if from == to => self,
            (Value::Text(text), _) => to.parse(text)?,
            (_, SqlType::Text) => self.to_string().into(),

            (Value::Integer(n), SqlType::Float) => Value::Float(*n as f64),
            (Value::Integer(n), SqlType::Boolean) => Value::Boolean(*n != 0),
            (Value::Boolean(b), SqlType::Integer) => Value::Integer(i64::from(*b)),
            (Value::Float(x), SqlType::Integer) => {
                let whole = Some(x.round_ties_even()).filter(|x| !x.is_nan());
                Value::Integer(whole.and_then(|x| (x as i128).try_into().ok()).ok_or_else(too_far)?)
            }
            (Value::Integer(n), _) if to.is_decimal() => Value::Decimal((*n).into()).cast(to)?,
            (Value::Float(x), _) if to.is_decimal() => {
                // These are the fewest digits that read back as it.
                to.parse(&format!("{x:e}")).map_err(|_| too_far())?
            }
            (Value::Decimal(n), SqlType::Decimal { precision, scale }) => {
                n.fit(precision, scale).ok_or_else(too_far)?.into()
            }
            (Value::Decimal(n), SqlType::Numeric) => n.trimmed().into(),
            (Value::Decimal(n), SqlType::Float) => Value::Float(n.to_f64()),
            (Value::Decimal(n), SqlType::Integer) => {
                let whole = n.fit(MAX_DIGITS, 0).and_then(|n| n.units().try_into().ok());
                Value::Integer(whole.ok_or_else(too_far)?)
            }

            (
                Value::Json(json),
                SqlType::Integer
                | SqlType::Float
                | SqlType::Numeric
                | SqlType::Decimal { .. }
                | SqlType::Boolean,
            ) => {
                let word = json.as_str().trim_ascii();
                match (word.as_bytes()[0], to) {
                    (b'n', _) => Value::Null,
                    (b't' | b'f', SqlType::Boolean) => to.parse(word)?,
                    (b'-' | b'0'..=b'9', SqlType::Integer) => {
                        SqlType::Numeric.parse(word)?.cast(to)?
                    }
                    (b'-' | b'0'..=b'9', _) if to != SqlType::Boolean => to.parse(word)?,
                    _ => bail!(InvalidArgument, "the JSON {} is no {to}", excerpt(word)),
                }
            }

            (Value::Date(days), Timestamp | TimestampTz) => {
                moment(i64::from(*days).checked_mul(MICROS_PER_DAY).ok_or_else(too_far)?)
            }
            (Value::Timestamp(n) | Value::TimestampTz(n), Timestamp | TimestampTz) => moment(*n),
            (Value::Timestamp(n) | Value::TimestampTz(n), SqlType::Date) => {
                Value::Date(n.div_euclid(MICROS_PER_DAY) as i32)
            }
            (Value::Timestamp(n) | Value::TimestampTz(n), SqlType::Time) => {
                Value::Time(n.rem_euclid(MICROS_PER_DAY))
            }
            (Value::Time(micros), SqlType::Interval) => Interval::new(0, 0, *micros)?.into(),
            (Value::Interval(n), SqlType::Time) => {
                Value::Time(n.micros().rem_euclid(MICROS_PER_DAY))
            }

            (Value::Uuid(id), SqlType::Bytes) => id.as_bytes()[..].into(),
            (Value::Bytes(bytes), SqlType::Uuid) => {
                let id = Uuid::from_slice(bytes);
                id.map_err(|_| error!(InvalidText, "a UUID has 16 bytes, not {}", bytes.len()))?
                    .into()
            }
            (Value::Geometry(geometry), SqlType::Bytes) => geometry.as_wkb().into(),
            (Value::Bytes(wkb), SqlType::Geometry) => Geometry::from_wkb(wkb)?.into(),

            (Value::Array(array), SqlType::Array(_)) => {
                SqlArray::new(to.scalar(), array.values())?.into()
            }
            (Value::Vector(floats), SqlType::Array(_)) => {
                SqlArray::new(to.scalar(), floats.iter().copied())?.into()
            }
            (Value::Array(array), SqlType::Vector { .. }) => {
                let float = |value: &Value| match value.clone().cast(SqlType::Float)? {
                    Value::Float(x) => Ok(x as f32),
                    _ => Ok(f32::NAN),
                };
                Value::Vector(array.values().iter().map(float).collect::<Result<_>>()?).cast(to)?
            }
            _ => bail!(TypeMismatch, "{from} cannot be converted to {to}"),
        })
    }

    /// A time or an interval with no more than `digits` after the point of its seconds.
    #[doc(hidden)]
    pub fn round_seconds(self, digits: u8) -> Result<Value> {
        /// PostgreSQL takes a half away from the start of 2000.
        const YEAR_2000: i64 = 10_957 * MICROS_PER_DAY;
        let unit = 10i64.pow(6u8.saturating_sub(digits).into());
        let round = |n: i64, zero| {
            n.saturating_add(unit / 2 - i64::from(n < zero && unit > 1))
                .div_euclid(unit)
                .saturating_mul(unit)
        };
        Ok(match self {
            Value::Timestamp(n) => Value::Timestamp(round(n, YEAR_2000)),
            Value::TimestampTz(n) => Value::TimestampTz(round(n, YEAR_2000)),
            Value::Time(n) => Value::Time(round(n, 0)),
            Value::Interval(n) => Interval::new(n.months(), n.days(), round(n.micros(), 0))?.into(),
            other => other,
        })
    }

    /// The value of a number that is written in SQL: an INTEGER if it is one, or else a FLOAT if
    /// that gives its digits back, or else a DECIMAL.
    #[doc(hidden)]
    pub fn of_number(digits: &str) -> Result<Value> {
        if let Ok(n) = digits.parse() {
            return Ok(Value::Integer(n));
        }
        let is_whole = !digits.contains(['.', 'e', 'E']);
        let long =
            (is_whole || digits.len() > FLOAT_DIGITS).then(|| Written::read(digits)).flatten();
        match long.filter(|written| is_whole || written.digits.len() > FLOAT_DIGITS) {
            Some(written) if let Some(exact) = written.exact() => Ok(exact.into()),
            Some(written) if written.significant().0.len() > MAX_DIGITS.into() => bail!(
                OutOfRange,
                "the number {} has more than {MAX_DIGITS} digits. To round it, quote it and cast it",
                excerpt(digits)
            ),
            _ => SqlType::Float.parse(digits),
        }
    }

    /// A value with the key of those values of the type `of` that equal this one. It is `None` for
    /// NULL, and where `=` would convert them and not this.
    #[doc(hidden)]
    pub fn into_key_of(self, of: SqlType) -> Result<Option<Value>> {
        use SqlType::{Date, Float, Integer, Numeric, Text, Timestamp, TimestampTz};
        let Some(from) = self.sql_type() else { return Ok(None) };
        match (from.unrounded(), of.unrounded()) {
            (from, to) if from == to || from == Text => self.cast(to).map(Some),
            (Integer | Float, to @ Numeric)
            | (Numeric, to @ Float)
            | (Date | Timestamp | TimestampTz, to @ (Timestamp | TimestampTz)) => {
                Ok(self.cast(to).ok())
            }
            _ => Ok(None),
        }
    }

    /// Converts for storing in a column of type `to`.
    pub(crate) fn assign(self, to: SqlType) -> Result<Value> {
        self.sql_type().map_or(Ok(()), |from| check_assignable(from, to))?;
        self.cast(to)
    }

    /// Refuses a value that is past what a table stores.
    pub(crate) fn check(&self) -> Result<()> {
        let days = match self {
            Value::Date(days) => i64::from(*days),
            Value::Timestamp(n) | Value::TimestampTz(n) => n.div_euclid(MICROS_PER_DAY),
            Value::Array(array) => {
                let fixed = array.sql_type().scalar().fixed_bytes();
                check_bytes(array.values().iter().map(|value| fixed + value.heap_bytes()).sum())?;
                return array.values().iter().try_for_each(Value::check);
            }
            _ => return check_bytes(self.heap_bytes()),
        };
        if !STORED_DAYS.contains(&days) {
            bail!(OutOfRange, "{self} is outside the years 1 to 9999");
        }
        Ok(())
    }
}

fn check_bytes(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_BYTES {
        bail!(Limit, "a value of {bytes} bytes is over the limit of {} MiB", MAX_VALUE_BYTES >> 20);
    }
    Ok(())
}

fn check_assignable(from: SqlType, to: SqlType) -> Result<()> {
    use SqlType::{Boolean, Integer};
    if matches!((from.scalar(), to.scalar()), (Integer, Boolean) | (Boolean, Integer)) {
        bail!(TypeMismatch, "the value is {from}, not {to}. Convert it with CAST");
    }
    Ok(())
}

/// [`Value::cast`] for a whole array.
pub fn cast_array(array: &ArrayRef, to: SqlType) -> Result<ArrayRef> {
    if array.data_type() == &DataType::Null {
        return Ok(new_null_array(&to.arrow_type(), array.len()));
    }
    let (array, from) = conform_array(array)?;
    if from == to {
        return Ok(array);
    }
    let cells = Cells::of(&array);
    let mut builder = ColumnBuilder::new(to, array.len());
    for row in 0..array.len() {
        builder.push(&cells.value(row).cast(to)?);
    }
    Ok(builder.finish())
}

/// [`Value::assign`] for a whole array, which anyone may have made.
pub(crate) fn assign_array(array: &ArrayRef, to: SqlType) -> Result<ArrayRef> {
    if array.data_type() == &DataType::Null {
        return cast_array(array, to);
    }
    let (array, from) = admit_array(array, to)?;
    check_assignable(from, to)?;
    if from == to { Ok(array) } else { cast_array(&array, to) }
}

/// [`Value::check`] for a whole array.
pub(crate) fn check_array(array: &ArrayRef) -> Result<()> {
    let extremes = match Cells::of(array) {
        Cells::Date(days) => [min(days), max(days)].map(|n| n.map(Value::Date)),
        Cells::Timestamp(times) | Cells::TimestampTz(times) => {
            [min(times), max(times)].map(|n| n.map(Value::Timestamp))
        }
        cells @ Cells::Array(arrays) => {
            return check_bytes(cells.widest() - 8).and_then(|()| check_array(&elements(arrays)));
        }
        cells => return check_bytes(cells.widest() - 8),
    };
    extremes.iter().flatten().try_for_each(Value::check)
}

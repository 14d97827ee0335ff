//! From one type to another. Arrays convert by the same code as single values, so a point plan,
//! a query and a view cannot disagree.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, max, min};
use arrow::datatypes::{DataType, Float64Type};

use super::text::MICROS_PER_DAY;
use super::{Cells, ColumnBuilder, SqlType, Value, one_nan};
use crate::{Result, bail, error};

/// The longest text that a table stores.
pub const MAX_TEXT_BYTES: usize = 64 << 20;

/// 0001-01-01 to 9999-12-31, in days since 1970.
const STORED_DAYS: RangeInclusive<i64> = -719_162..=2_932_896;

impl Value {
    /// Converts as `CAST` does.
    #[doc(hidden)]
    pub fn cast(self, to: SqlType) -> Result<Value> {
        let Some(from) = self.sql_type() else { return Ok(Value::Null) };
        let too_far = |value: &Value| error!(OutOfRange, "{value} is out of range for {to}");
        Ok(match (&self, to) {
            (Value::Float(x), SqlType::Float) => Value::from(*x),
            _ if from == to => self,
            (Value::Text(text), _) => to.parse(text)?,
            (_, SqlType::Text) => self.to_string().into(),
            (Value::Integer(n), SqlType::Float) => Value::Float(*n as f64),
            (Value::Integer(n), SqlType::Boolean) => Value::Boolean(*n != 0),
            (Value::Boolean(b), SqlType::Integer) => Value::Integer(i64::from(*b)),
            (Value::Float(x), SqlType::Integer) => {
                let whole = Some(x.round_ties_even()).filter(|x| !x.is_nan());
                let fitted = whole.and_then(|x| i64::try_from(x as i128).ok());
                Value::Integer(fitted.ok_or_else(|| too_far(&self))?)
            }
            (Value::Date(days), SqlType::Timestamp) => {
                let micros = i64::from(*days).checked_mul(MICROS_PER_DAY);
                Value::Timestamp(micros.ok_or_else(|| too_far(&self))?)
            }
            (Value::Timestamp(micros), SqlType::Date) => {
                Value::Date(micros.div_euclid(MICROS_PER_DAY) as i32)
            }
            _ => bail!(TypeMismatch, "{from} cannot be converted to {to}"),
        })
    }

    /// The value of a number that is written in SQL.
    #[doc(hidden)]
    pub fn of_number(digits: &str) -> Result<Value> {
        if digits.contains(['.', 'e', 'E']) { SqlType::Float } else { SqlType::Integer }
            .parse(digits)
    }

    /// A value with the key of those values of the type `of` that equal this one. It is `None` for
    /// NULL, and where `=` would convert them and not this.
    #[doc(hidden)]
    pub fn into_key_of(self, of: SqlType) -> Result<Option<Value>> {
        match self.sql_type() {
            Some(from) if from == of || from == SqlType::Text => self.cast(of).map(Some),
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
            Value::Text(text) => return check_text_bytes(text.len()),
            Value::Date(days) => i64::from(*days),
            Value::Timestamp(micros) => micros.div_euclid(MICROS_PER_DAY),
            _ => return Ok(()),
        };
        if !STORED_DAYS.contains(&days) {
            bail!(OutOfRange, "{self} is outside the years 1 to 9999");
        }
        Ok(())
    }
}

fn check_text_bytes(bytes: usize) -> Result<()> {
    if bytes > MAX_TEXT_BYTES {
        bail!(Limit, "a text of {bytes} bytes is over the limit of {} MiB", MAX_TEXT_BYTES >> 20);
    }
    Ok(())
}

fn check_assignable(from: SqlType, to: SqlType) -> Result<()> {
    use SqlType::{Boolean, Integer};
    if matches!((from, to), (Integer, Boolean) | (Boolean, Integer)) {
        bail!(TypeMismatch, "the value is {from}, not {to}. Convert it with CAST");
    }
    Ok(())
}

/// Gives an Arrow array the representation of the SQL type that holds its values.
pub fn conform_array(array: &ArrayRef) -> Result<(ArrayRef, SqlType)> {
    let Some(sql_type) = SqlType::holding(array.data_type()) else {
        bail!(Unsupported, "values of the Arrow type {} are not supported", array.data_type());
    };
    let checked = CastOptions { safe: false, ..CastOptions::default() };
    let array = cast_with_options(array, &sql_type.arrow_type(), &checked)?;
    if let Some(floats) = array.as_primitive_opt::<Float64Type>()
        && floats.values().iter().any(|x| x.is_nan())
    {
        return Ok((Arc::new(floats.unary::<_, Float64Type>(one_nan)), sql_type));
    }
    Ok((array, sql_type))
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

/// [`Value::assign`] for a whole array.
pub(crate) fn assign_array(array: &ArrayRef, to: SqlType) -> Result<ArrayRef> {
    SqlType::holding(array.data_type()).map_or(Ok(()), |from| check_assignable(from, to))?;
    cast_array(array, to)
}

/// [`Value::check`] for a whole array.
pub(crate) fn check_array(array: &ArrayRef) -> Result<()> {
    let extremes = match Cells::of(array) {
        text @ Cells::Text(_) => return check_text_bytes(text.widest()),
        Cells::Date(days) => [min(days), max(days)].map(|n| n.map(Value::Date)),
        Cells::Timestamp(times) => [min(times), max(times)].map(|n| n.map(Value::Timestamp)),
        _ => return Ok(()),
    };
    extremes.iter().flatten().try_for_each(Value::check)
}

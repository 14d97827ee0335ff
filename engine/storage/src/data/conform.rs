//! Arrow arrays from elsewhere, given the form of our types and held to their limits.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{CastOptions, cast_with_options, max, min};
use arrow::datatypes::{DataType, Float64Type};

use super::array::floats;
use super::decimal::MAX_DIGITS;
use super::{Cells, Decimal, Geometry, Json, SqlType, Value, one_nan};
use crate::{Result, bail, error};

fn holding(array: &ArrayRef) -> Result<SqlType> {
    let data_type = array.data_type();
    SqlType::holding(data_type).ok_or_else(|| {
        error!(Unsupported, "values of the Arrow type {data_type} are not supported")
    })
}

fn represent(array: &ArrayRef, sql_type: SqlType) -> Result<ArrayRef> {
    let (to, checked) = (sql_type.arrow_type(), CastOptions { safe: false, ..Default::default() });
    let array = match array.data_type() {
        same if *same == to => array.clone(),
        _ => cast_with_options(array, &to, &checked)?,
    };
    if let Some(floats) = array.as_primitive_opt::<Float64Type>()
        && floats.values().iter().any(|x| x.is_nan())
    {
        return Ok(Arc::new(floats.unary::<_, Float64Type>(one_nan)));
    }
    Ok(array)
}

/// Gives an array that a plan computed the representation of the SQL type that holds its values.
pub fn conform_array(array: &ArrayRef) -> Result<(ArrayRef, SqlType)> {
    let sql_type = holding(array)?;
    let conformed = represent(array, sql_type)?;
    if matches!(array.data_type(), DataType::Decimal256(..)) && !Arc::ptr_eq(array, &conformed) {
        check_values(&conformed)?;
    }
    Ok((conformed, sql_type))
}

/// [`conform_array`] for an array that anyone may have made, on its way to a column of the type
/// `to`. The Arrow types of JSON and GEOMETRY are then only long text and long bytes.
pub fn admit_array(array: &ArrayRef, to: SqlType) -> Result<(ArrayRef, SqlType)> {
    let held = holding(array)?;
    let sql_type = match (held.scalar(), to.scalar()) {
        (SqlType::Json, to) if to != SqlType::Json => held.with_scalar(SqlType::Text),
        (SqlType::Geometry, to) if to != SqlType::Text => held.with_scalar(SqlType::Bytes),
        _ => held,
    };
    let array = represent(array, sql_type)?;
    check_values(&array).map(|()| (array, sql_type))
}

/// Refuses values that an array's Arrow type can hold, and its SQL type cannot.
pub(super) fn check_values(array: &ArrayRef) -> Result<()> {
    match Cells::of(array) {
        Cells::Decimal(a) if a.validate_decimal_precision(a.precision()).is_err() => {
            bail!(OutOfRange, "a value has more than the {} digits of its type", a.precision())
        }
        Cells::Numeric(a) => {
            a.iter().flatten().try_for_each(|n| Decimal::from_wide(n, MAX_DIGITS.into()).map(drop))
        }
        Cells::Json(a) => a.iter().flatten().try_for_each(Json::check),
        Cells::Geometry(a) => a.iter().flatten().try_for_each(Geometry::check),
        Cells::Time(a) => {
            let mut extremes = [min(a), max(a)].into_iter().flatten();
            extremes.try_for_each(|micros| Value::Time(micros).cast(SqlType::Time).map(drop))
        }
        Cells::Interval(a) if a.iter().flatten().any(|part| part.nanoseconds % 1000 != 0) => {
            bail!(OutOfRange, "an INTERVAL is finer than a microsecond")
        }
        Cells::Vector(a) => {
            let is_sound = |row| {
                floats(a, row).iter().all(|x| x.is_finite())
                    && (a.values().null_count() == 0 || a.value(row).null_count() == 0)
            };
            if !(0..a.len()).all(|row| a.is_null(row) || is_sound(row)) {
                bail!(DataException, "a VECTOR cannot hold NULL, NaN or an infinity");
            }
            Ok(())
        }
        Cells::Array(a) => check_values(&elements(a)),
        _ => Ok(()),
    }
}

/// The elements of all the rows.
pub(super) fn elements(arrays: &arrow::array::ListArray) -> ArrayRef {
    let [start, end] = [0, arrays.len()].map(|row| arrays.value_offsets()[row] as usize);
    arrays.values().slice(start, end - start)
}

//! The values in Arrow batches.

use freshetdb::arrow::array::{Array, AsArray};
use freshetdb::arrow::datatypes::{
    Date32Type, Decimal128Type, Decimal256Type, Float32Type, Float64Type, Int64Type,
    IntervalMonthDayNanoType, Time64MicrosecondType, TimestampMicrosecondType,
};
use freshetdb::{Decimal, Geometry, Interval, SqlArray, SqlType, Uuid, Value};

use crate::files::database::Answer;
use crate::files::{FileError, Result};

/// Shows `visit` each row.
pub fn each_row(answer: Answer, mut visit: impl FnMut(&[Value]) -> Result<()>) -> Result<()> {
    let mut values = Vec::new();
    for batch in answer.batches {
        let batch = batch?;
        for row in 0..batch.num_rows() {
            values.clear();
            for (array, column) in batch.columns().iter().zip(&answer.columns) {
                values.push(value(array, column.sql_type, row)?);
            }
            visit(&values)?;
        }
    }
    Ok(())
}

/// The value in one row of an array, which has the Arrow type of `sql_type`.
pub fn value(array: &dyn Array, sql_type: SqlType, row: usize) -> Result<Value> {
    let micros = || array.as_primitive::<TimestampMicrosecondType>().value(row);
    Ok(match sql_type {
        _ if array.is_null(row) => Value::Null,
        SqlType::Integer => Value::Integer(array.as_primitive::<Int64Type>().value(row)),
        SqlType::Float => Value::Float(array.as_primitive::<Float64Type>().value(row)),
        SqlType::Boolean => Value::Boolean(array.as_boolean().value(row)),
        SqlType::Text => array.as_string::<i32>().value(row).into(),
        SqlType::Timestamp => Value::Timestamp(micros()),
        SqlType::TimestampTz => Value::TimestampTz(micros()),
        SqlType::Date => Value::Date(array.as_primitive::<Date32Type>().value(row)),
        SqlType::Time => Value::Time(array.as_primitive::<Time64MicrosecondType>().value(row)),
        SqlType::Decimal { scale, .. } => {
            Value::Decimal(Decimal::new(array.as_primitive::<Decimal128Type>().value(row), scale)?)
        }
        SqlType::Numeric => {
            let digits = array.as_primitive::<Decimal256Type>().value_as_string(row);
            sql_type.parse(digits.trim_end_matches('0').trim_end_matches('.'))?
        }
        SqlType::Uuid => Value::Uuid(
            Uuid::from_slice(array.as_fixed_size_binary().value(row)).map_err(FileError::new)?,
        ),
        SqlType::Bytes => Value::Bytes(array.as_binary::<i32>().value(row).into()),
        SqlType::Json => sql_type.parse(array.as_string::<i64>().value(row))?,
        SqlType::Interval => {
            let parts = array.as_primitive::<IntervalMonthDayNanoType>().value(row);
            Value::Interval(Interval::new(parts.months, parts.days, parts.nanoseconds / 1000)?)
        }
        SqlType::Vector { .. } => {
            let floats = array.as_fixed_size_list().value(row);
            Value::Vector(floats.as_primitive::<Float32Type>().values()[..].into())
        }
        SqlType::Geometry => {
            Value::Geometry(Geometry::from_wkb(array.as_binary::<i64>().value(row))?)
        }
        SqlType::Array(element) => {
            let (items, element) = (array.as_list::<i32>().value(row), element.sql_type());
            let values = (0..items.len()).map(|item| value(&items, element, item));
            Value::Array(SqlArray::new(element, values.collect::<Result<Vec<_>>>()?)?)
        }
        other => return Err(FileError::new(format!("{other} cannot be exported"))),
    })
}

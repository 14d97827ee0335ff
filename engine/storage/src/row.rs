//! One row of a result or of a change, and reading Rust values from it.

use std::fmt;
use std::sync::Arc;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};

use crate::data::{
    Batch, Decimal, Geometry, Interval, Json, MICROS_PER_DAY, SqlArray, Uuid, Value,
};
use crate::{Column, Error, Result, error};

/// A row with named columns.
///
/// It shares the batch that it came in, so it is cheap to clone. To keep a few rows out of many,
/// keep their [`values`](Row::values).
#[derive(Clone)]
pub struct Row {
    columns: Arc<[Column]>,
    batch: Batch,
    place: usize,
}

impl Row {
    #[doc(hidden)]
    pub fn new(columns: Arc<[Column]>, batch: Batch, place: usize) -> Self {
        Self { columns, batch, place }
    }

    /// Its columns.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The value of a column, given by its name or its place from 0. Ask for an `Option` where it
    /// may be NULL. A conversion that would lose something is an error.
    pub fn get<T: FromValue>(&self, column: impl ColumnIndex) -> Result<T> {
        let column = column.find(&self.columns)?;
        T::from_value(self.batch.value(self.place, column))
            .map_err(|e| e.within(format_args!("column \"{}\"", self.columns[column].name())))
    }

    /// All its values, in order.
    pub fn values(&self) -> Vec<Value> {
        (0..self.columns.len()).map(|column| self.batch.value(self.place, column)).collect()
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values: Vec<_> = self.values().iter().map(Value::to_string).collect();
        write!(f, "({})", values.join(", "))
    }
}

/// A way to name a column: its name, or its place from 0.
pub trait ColumnIndex {
    #[doc(hidden)]
    fn find(&self, columns: &[Column]) -> Result<usize>;
}

impl ColumnIndex for usize {
    fn find(&self, columns: &[Column]) -> Result<usize> {
        let count = columns.len();
        let place = Some(*self).filter(|&place| place < count);
        place.ok_or_else(|| error!(UndefinedColumn, "no column {self} in a row of {count}"))
    }
}

impl ColumnIndex for &str {
    fn find(&self, columns: &[Column]) -> Result<usize> {
        let exact = columns.iter().position(|column| column.name() == *self);
        exact
            .or_else(|| columns.iter().position(|c| c.name().eq_ignore_ascii_case(self)))
            .ok_or_else(|| error!(UndefinedColumn, "the row has no column \"{self}\""))
    }
}

/// A Rust type that can be read from a [`Value`].
pub trait FromValue: Sized {
    /// Converts the value, or says why it cannot.
    fn from_value(value: Value) -> Result<Self>;
}

impl FromValue for Value {
    fn from_value(value: Value) -> Result<Self> {
        Ok(value)
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: Value) -> Result<Self> {
        if value.is_null() { Ok(None) } else { T::from_value(value).map(Some) }
    }
}

fn unreadable(value: &Value, target: &str) -> Error {
    match value.sql_type() {
        Some(from) => error!(TypeMismatch, "the {from} {value} cannot be read as {target}"),
        None => error!(TypeMismatch, "NULL cannot be read as {target}. Ask for an Option"),
    }
}

macro_rules! from_value {
    ($($($target:ty),* { $($pattern:pat => $converted:expr),* })*) => {
        $(from_value!(@each $($target),*; { $($pattern => $converted,)* _ => None });)*
    };
    (@each $($target:ty),*; $arms:tt) => {$(
        impl FromValue for $target {
            fn from_value(value: Value) -> Result<Self> {
                let converted: Option<Self> = match &value $arms;
                converted.ok_or_else(|| unreadable(&value, stringify!($target)))
            }
        }
    )*};
}

from_value! {
    i16, i32, i64, u16, u32, u64, usize {
        Value::Integer(n) => i128::from(*n).try_into().ok(),
        Value::Decimal(n) => n.whole().and_then(|n| n.try_into().ok())
    }
    f64 {
        Value::Float(x) => Some(*x),
        Value::Integer(n) => Some(*n as f64).filter(|x| *x as i128 == i128::from(*n)),
        Value::Decimal(n) => Some(n.to_f64()).filter(|x| x.to_string().parse() == Ok(*n))
    }
    f32 { Value::Float(x) => Some(*x as f32).filter(|narrow| Value::from(*narrow) == (*x).into()) }
    Decimal { Value::Decimal(n) => Some(*n), Value::Integer(n) => Some((*n).into()) }
    bool { Value::Boolean(b) => Some(*b) }
    String { Value::Text(text) => Some(text.to_string()), Value::Json(json) => Some(json.to_string()) }
    NaiveDate { Value::Date(days) => NaiveDate::from_epoch_days(*days) }
    NaiveDateTime {
        Value::Timestamp(micros) => DateTime::from_timestamp_micros(*micros).map(|t| t.naive_utc())
    }
    DateTime<Utc> {
        Value::Timestamp(micros) | Value::TimestampTz(micros) => DateTime::from_timestamp_micros(*micros)
    }
    NaiveTime {
        Value::Time(micros @ 0..MICROS_PER_DAY) => DateTime::from_timestamp_micros(*micros).map(|t| t.time())
    }
    Interval { Value::Interval(interval) => Some(*interval) }
    Uuid { Value::Uuid(id) => Some(*id) }
    Vec<u8> { Value::Bytes(bytes) => Some(bytes.to_vec()) }
    Json { Value::Json(json) => Some(json.clone()) }
    Geometry { Value::Geometry(geometry) => Some(geometry.clone()) }
    SqlArray { Value::Array(array) => Some(array.clone()) }
}

/// The elements of an array, or the floats of a vector.
impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: Value) -> Result<Self> {
        match &value {
            Value::Array(array) => array.values().iter().cloned().map(T::from_value).collect(),
            Value::Vector(floats) => floats.iter().map(|&x| T::from_value(x.into())).collect(),
            _ => Err(unreadable(&value, "a Vec")),
        }
    }
}

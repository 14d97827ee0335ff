//! The SQL types and their values.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use serde::{Deserialize, Serialize};

/// The type of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SqlType {
    /// A signed integer of 64 bits.
    Integer,
    /// An IEEE 754 number of 64 bits.
    Float,
    /// True or false.
    Boolean,
    /// UTF-8 text, compared by its bytes.
    Text,
    /// A date and a time to the microsecond, without a time zone.
    Timestamp,
    /// A day.
    Date,
}

impl SqlType {
    /// The Arrow type of its columns.
    pub fn arrow_type(self) -> DataType {
        match self {
            Self::Integer => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Text => DataType::Utf8,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Date => DataType::Date32,
        }
    }

    /// The type that holds an Arrow type's values, if there is one. An untyped NULL is text.
    #[doc(hidden)]
    pub fn holding(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        Some(match data_type {
            integer if integer.is_integer() => Self::Integer,
            float if float.is_floating() => Self::Float,
            Boolean => Self::Boolean,
            Utf8 | LargeUtf8 | Utf8View | Null => Self::Text,
            Timestamp(..) => Self::Timestamp,
            Date32 | Date64 => Self::Date,
            Dictionary(_, values) => return Self::holding(values),
            _ => return None,
        })
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Integer => "INTEGER",
            Self::Float => "FLOAT",
            Self::Boolean => "BOOLEAN",
            Self::Text => "TEXT",
            Self::Timestamp => "TIMESTAMP",
            Self::Date => "DATE",
        })
    }
}

/// A value of any SQL type.
///
/// `==` asks whether two values are the same, not SQL's `=`: NULL is NULL, and NaN is NaN.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Value {
    /// No value.
    #[default]
    Null,
    /// An INTEGER.
    Integer(i64),
    /// A FLOAT.
    Float(f64),
    /// A BOOLEAN.
    Boolean(bool),
    /// A TEXT.
    Text(Arc<str>),
    /// A TIMESTAMP, in microseconds since 1970-01-01 00:00:00.
    Timestamp(i64),
    /// A DATE, in days since 1970-01-01.
    Date(i32),
}

/// Maps every NaN to the one that sorts above all numbers, as NaN does in SQL.
#[inline]
pub fn one_nan(x: f64) -> f64 {
    if x.is_nan() { f64::from_bits(0x7ff8 << 48) } else { x }
}

impl Value {
    /// Whether this is NULL.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Its type. NULL has none.
    pub fn sql_type(&self) -> Option<SqlType> {
        Some(match self {
            Self::Null => return None,
            Self::Integer(_) => SqlType::Integer,
            Self::Float(_) => SqlType::Float,
            Self::Boolean(_) => SqlType::Boolean,
            Self::Text(_) => SqlType::Text,
            Self::Timestamp(_) => SqlType::Timestamp,
            Self::Date(_) => SqlType::Date,
        })
    }

    /// The length of its text, or 0.
    pub(crate) fn text_bytes(&self) -> usize {
        if let Self::Text(text) = self { text.len() } else { 0 }
    }

    fn identity(&self) -> (Option<SqlType>, i64, &str) {
        let (number, text) = match self {
            Self::Null => (0, ""),
            Self::Integer(n) | Self::Timestamp(n) => (*n, ""),
            Self::Float(x) => (one_nan(*x).to_bits() as i64, ""),
            Self::Boolean(b) => (i64::from(*b), ""),
            Self::Date(days) => (i64::from(*days), ""),
            Self::Text(text) => (0, &**text),
        };
        (self.sql_type(), number, text)
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

macro_rules! into_value {
    ($($($source:ty),* => |$x:ident| $value:expr;)*) => {$($(
        impl From<$source> for Value {
            fn from($x: $source) -> Self {
                $value
            }
        }
    )*)*};
}

into_value! {
    i8, i16, i32, u8, u16, u32 => |n| Value::Integer(n.into());
    i64 => |n| Value::Integer(n);
    f32 => |x| f64::from(x).into();
    f64 => |x| Value::Float(one_nan(x));
    bool => |b| Value::Boolean(b);
    &str, String => |text| Value::Text(text.into());
    &String => |text| text.as_str().into();
    Arc<str> => |text| Value::Text(text);
    NaiveDate => |date| Value::Date(date.to_epoch_days());
    NaiveDateTime => |time| time.and_utc().into();
    DateTime<Utc> => |time| Value::Timestamp(time.timestamp_micros());
    &Value => |value| value.clone();
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

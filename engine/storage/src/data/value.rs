//! One value of any type.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Timelike, Utc};

use super::text::MICROS_PER_DAY;
use super::types::MAX_DIMENSIONS;
use super::{Decimal, Geometry, Interval, Json, Key, SqlArray, SqlType, Uuid, Zeros};

/// A value of any SQL type.
///
/// `==` asks whether two values are the same, not SQL's `=`: NULL is NULL, NaN is NaN, and a day
/// is not 24 hours.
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
    /// A DECIMAL.
    Decimal(Decimal),
    /// A UUID.
    Uuid(Uuid),
    /// BYTES.
    Bytes(Arc<[u8]>),
    /// A JSON document.
    Json(Json),
    /// A TIME, in microseconds since midnight.
    Time(i64),
    /// An INTERVAL.
    Interval(Interval),
    /// A TIMESTAMPTZ, in microseconds since 1970-01-01 00:00:00 UTC.
    TimestampTz(i64),
    /// A VECTOR.
    Vector(Arc<[f32]>),
    /// A GEOMETRY.
    Geometry(Geometry),
    /// An array.
    Array(SqlArray),
}

const _: () = assert!(size_of::<Value>() <= 24, "rows of values are copied on every write");

/// Maps every NaN to the one that sorts above all numbers, as NaN does in SQL.
#[inline]
pub fn one_nan(x: f64) -> f64 {
    if x.is_nan() { f64::from_bits(0x7ff8 << 48) } else { x }
}

impl Value {
    /// Whether this is NULL.
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Its type. NULL has none, and a DECIMAL has the least precision that holds it.
    #[inline]
    pub fn sql_type(&self) -> Option<SqlType> {
        Some(match self {
            Self::Null => return None,
            Self::Integer(_) => SqlType::Integer,
            Self::Float(_) => SqlType::Float,
            Self::Boolean(_) => SqlType::Boolean,
            Self::Text(_) => SqlType::Text,
            Self::Timestamp(_) => SqlType::Timestamp,
            Self::Date(_) => SqlType::Date,
            Self::Decimal(n) => SqlType::Decimal { precision: n.precision(), scale: n.scale() },
            Self::Uuid(_) => SqlType::Uuid,
            Self::Bytes(_) => SqlType::Bytes,
            Self::Json(_) => SqlType::Json,
            Self::Time(_) => SqlType::Time,
            Self::Interval(_) => SqlType::Interval,
            Self::TimestampTz(_) => SqlType::TimestampTz,
            Self::Vector(floats) => {
                SqlType::Vector { dimensions: floats.len().clamp(1, MAX_DIMENSIONS.into()) as u16 }
            }
            Self::Geometry(_) => SqlType::Geometry,
            Self::Array(array) => array.sql_type(),
        })
    }

    /// Whether a column of the type holds it as it is.
    #[inline]
    pub(crate) fn is_of(&self, sql_type: SqlType) -> bool {
        match (self, sql_type) {
            (Self::Decimal(_), SqlType::Numeric) => true,
            (Self::Decimal(n), SqlType::Decimal { precision, scale }) => {
                n.fit(precision, scale) == Some(*n)
            }
            (Self::Time(micros), SqlType::Time) => (0..=MICROS_PER_DAY).contains(micros),
            (Self::Vector(floats), SqlType::Vector { dimensions }) => {
                floats.len() == usize::from(dimensions) && floats.iter().all(|x| x.is_finite())
            }
            _ => self.sql_type().is_none_or(|own| own == sql_type),
        }
    }

    /// The memory that it holds outside itself.
    #[doc(hidden)]
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            Self::Json(json) => json.as_str().len(),
            Self::Vector(floats) => size_of_val(&**floats),
            Self::Geometry(geometry) => geometry.as_wkb().len(),
            Self::Array(array) => array.heap_bytes(),
            _ => 0,
        }
    }

    fn identity(&self) -> (std::mem::Discriminant<Self>, Key) {
        (std::mem::discriminant(self), Key::of([self], Zeros::Distinct))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Text(a), Self::Text(b)) => a == b,
            (Self::Array(a), Self::Array(b)) => a.values() == b.values(),
            _ => self.identity() == other.identity(),
        }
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
    NaiveDateTime => |time| Value::Timestamp(time.and_utc().timestamp_micros());
    DateTime<Utc> => |time| Value::TimestampTz(time.timestamp_micros());
    NaiveTime => |time| Value::Time(
        i64::from(time.num_seconds_from_midnight()) * 1_000_000 + i64::from(time.nanosecond() / 1000)
    );
    Decimal => |n| Value::Decimal(n);
    Uuid => |id| Value::Uuid(id);
    &[u8], Vec<u8> => |bytes| Value::Bytes(bytes.into());
    Json => |json| Value::Json(json);
    Interval => |interval| Value::Interval(interval);
    &[f32], Vec<f32> => |floats| Value::Vector(floats.into());
    Geometry => |geometry| Value::Geometry(geometry);
    SqlArray => |array| Value::Array(array);
    &Value => |value| value.clone();
}

macro_rules! into_array {
    ($($($element:ty),* => $sql_type:ident;)*) => {$($(
        into_value! {
            Vec<$element>, Vec<Option<$element>> => |values| {
                SqlArray::of(SqlType::$sql_type, values.into_iter().map(Into::into).collect()).into()
            };
        }
    )*)*};
}

into_array! {
    i32, i64 => Integer;
    f64 => Float;
    bool => Boolean;
    &str, String => Text;
    Uuid => Uuid;
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

//! From Rust's values to SQL's. Times are cut to the microsecond, and nothing else is lost.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone};

use crate::data::{Decimal, Geometry, Interval, Json, SqlArray, SqlType, Uuid, Value};
use crate::{Result, error};

/// A Rust type that can be a statement's parameter.
pub trait ToValue {
    /// Converts it, or says why no SQL value is the same.
    fn to_value(&self) -> Result<Value>;
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Result<Value> {
        (**self).to_value()
    }
}

impl<T: ToValue + ?Sized> ToValue for Box<T> {
    fn to_value(&self) -> Result<Value> {
        (**self).to_value()
    }
}

impl<T: ToValue + ?Sized> ToValue for Arc<T> {
    fn to_value(&self) -> Result<Value> {
        (**self).to_value()
    }
}

impl<T: ToValue + ToOwned + ?Sized> ToValue for Cow<'_, T> {
    fn to_value(&self) -> Result<Value> {
        (**self).to_value()
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Result<Value> {
        self.as_ref().map_or(Ok(Value::Null), T::to_value)
    }
}

impl<Zone: TimeZone> ToValue for DateTime<Zone> {
    fn to_value(&self) -> Result<Value> {
        Ok(self.to_utc().into())
    }
}

/// An INTEGER, or past that type's range, a DECIMAL.
fn whole<N: TryInto<i128> + Copy + std::fmt::Display>(number: N) -> Result<Value> {
    let exact = number.try_into().ok().and_then(|wide| match i64::try_from(wide) {
        Ok(narrow) => Some(Value::Integer(narrow)),
        Err(_) => Decimal::new(wide, 0).ok().map(Value::Decimal),
    });
    exact.ok_or_else(|| error!(OutOfRange, "{number} has more than the 38 digits of a DECIMAL"))
}

fn interval(length: TimeDelta) -> Result<Value> {
    let micros = i128::from(length.num_seconds()) * 1_000_000;
    let interval = Interval::of_span(micros + i128::from(length.subsec_nanos() / 1000)).ok();
    interval.filter(|interval| interval.months() == 0).map(Value::Interval).ok_or_else(too_long)
}

fn too_long() -> crate::Error {
    error!(DatetimeOverflow, "the duration is too long for an INTERVAL")
}

macro_rules! to_value {
    ($($($source:ty),* => |$x:ident| $value:expr;)*) => {$($(
        impl ToValue for $source {
            fn to_value(&self) -> Result<Value> {
                let $x = self;
                $value
            }
        }
    )*)*};
}

to_value! {
    i8, i16, i32, i64, u8, u16, u32, f32, f64, bool, Decimal, Uuid, Interval => |x| Ok((*x).into());
    NaiveDate, NaiveTime, NaiveDateTime => |time| Ok((*time).into());
    u64, usize, isize, i128, u128 => |n| whole(*n);
    str, String, [u8], [f32], Value => |x| Ok(x.into());
    Json, Geometry, SqlArray => |x| Ok(x.clone().into());
    serde_json::Value => |document| document.to_string().parse().map(Value::Json);
    TimeDelta => |length| interval(*length);
    Duration => |length| interval(TimeDelta::from_std(*length).map_err(|_| too_long())?);
}

fn array<T: ToValue>(element: SqlType, values: &[T]) -> Result<Value> {
    let values = values.iter().map(T::to_value).collect::<Result<Vec<_>>>()?;
    SqlArray::new(element, values).map(Value::Array)
}

/// A `Vec` or an array converts as its slice does.
macro_rules! sequences {
    ($($element:ty),*) => {$(
        impl ToValue for Vec<$element> {
            fn to_value(&self) -> Result<Value> {
                self[..].to_value()
            }
        }

        impl<const N: usize> ToValue for [$element; N] {
            fn to_value(&self) -> Result<Value> {
                self[..].to_value()
            }
        }
    )*};
}

sequences!(u8, f32);

macro_rules! arrays {
    ($($($element:ty),* => $sql_type:ident;)*) => {$($(
        to_value! {
            [$element], [Option<$element>] => |values| array(SqlType::$sql_type, values);
        }
        sequences!($element, Option<$element>);
    )*)*};
}

arrays! {
    i16, i32, i64, u16, u32, u64, usize => Integer;
    f64 => Float;
    Decimal => Numeric;
    bool => Boolean;
    &str, String => Text;
    Uuid => Uuid;
    NaiveDate => Date;
    NaiveTime => Time;
    NaiveDateTime => Timestamp;
    DateTime<chrono::Utc> => TimestampTz;
}

//! From SQL's values to Rust's. Whatever converts gives the same value, or an error.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Utc};

use crate::data::{Decimal, Geometry, Interval, Json, MICROS_PER_DAY, SqlArray, Uuid, Value};
use crate::{Error, Result, error};

/// A Rust type that can be read from a [`Value`].
pub trait FromValue: Sized {
    /// Converts the value, or says why it cannot.
    fn from_value(value: Value) -> Result<Self>;

    /// BYTES as a `Vec` of this type, which only `u8` offers.
    #[doc(hidden)]
    fn from_bytes(_: &[u8]) -> Option<Vec<Self>> {
        None
    }
}

impl FromValue for u8 {
    fn from_value(value: Value) -> Result<Self> {
        whole(&value).and_then(|n| n.try_into().ok()).ok_or_else(|| unreadable(&value, "u8"))
    }

    fn from_bytes(bytes: &[u8]) -> Option<Vec<Self>> {
        Some(bytes.into())
    }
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
    let advice = match (value, target) {
        (Value::Decimal(_) | Value::Integer(_), "f64") => {
            " without rounding. Cast it to FLOAT in the query, or ask for a Decimal"
        }
        (Value::Decimal(_) | Value::Integer(_) | Value::Float(_), "f32") => {
            " without rounding. Cast it to FLOAT in the query, and ask for an f64"
        }
        _ => "",
    };
    match value.sql_type() {
        Some(from) => {
            let shown = value.to_string();
            error!(TypeMismatch, "the {from} {shown:.200} cannot be read as {target}{advice}")
        }
        None => error!(TypeMismatch, "NULL cannot be read as {target}. Ask for an Option"),
    }
}

fn whole(value: &Value) -> Option<i128> {
    match value {
        Value::Integer(n) => Some((*n).into()),
        Value::Decimal(n) => n.whole(),
        Value::Float(x) if x.fract() == 0.0 && x.abs() < i128::MAX as f64 => Some(*x as i128),
        _ => None,
    }
}

/// A DECIMAL is the float that is written with the same digits, if there is one.
fn float(value: &Value) -> Option<f64> {
    match value {
        Value::Float(x) => Some(*x),
        Value::Integer(n) => Some(*n as f64).filter(|x| *x as i128 == i128::from(*n)),
        Value::Decimal(n) => Some(n.to_f64()).filter(|x| x.to_string().parse() == Ok(*n)),
        _ => None,
    }
}

fn instant(value: &Value) -> Option<DateTime<Utc>> {
    let (Value::Timestamp(micros) | Value::TimestampTz(micros)) = value else { return None };
    DateTime::from_timestamp_micros(*micros)
}

/// A day is 24 hours, as it is in UTC. A month has no length.
fn length(value: &Value) -> Option<TimeDelta> {
    let Value::Interval(interval) = value else { return None };
    let days = TimeDelta::try_days(interval.days().into()).filter(|_| interval.months() == 0)?;
    days.checked_add(&TimeDelta::microseconds(interval.micros()))
}

/// Whether serde_json, which has only 64-bit numbers, keeps every number of a document.
fn keeps_numbers(mut document: &str) -> bool {
    while let Some(start) = document.find(|c: char| c == '"' || c == '-' || c.is_ascii_digit()) {
        let rest = &document[start..];
        if let Some(text) = rest.strip_prefix('"') {
            let mut escaped = false;
            let end = text.find(|c| {
                let ends = c == '"' && !escaped;
                escaped = c == '\\' && !escaped;
                ends
            });
            document = end.map_or("", |end| &text[end + 1..]);
            continue;
        }
        let end = rest.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c));
        let written;
        (written, document) = rest.split_at(end.unwrap_or(rest.len()));
        let read = written.parse::<serde_json::Number>();
        if !read.is_ok_and(|read| significant(&read.to_string()) == significant(written)) {
            return false;
        }
    }
    true
}

/// The digits of a number, less its exponent and the zeros at either end.
fn significant(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    mantissa.replace(['-', '.'], "").trim_matches('0').into()
}

macro_rules! from_value {
    ($($($target:ty),* { $($pattern:pat => $converted:expr),* })*) => {
        $(from_value!(@each $($target),*; { $($pattern => $converted,)* _ => None });)*
    };
    (@each $($target:ty),*; $arms:tt) => {$(
        impl FromValue for $target {
            #[allow(unreachable_patterns, reason = "some targets look at every value themselves")]
            fn from_value(value: Value) -> Result<Self> {
                let converted: Option<Self> = match &value $arms;
                converted.ok_or_else(|| unreadable(&value, stringify!($target)))
            }
        }
    )*};
}

from_value! {
    i8, i16, i32, i64, isize, u16, u32, u64, u128, usize {
        number => whole(number).and_then(|n| n.try_into().ok())
    }
    i128 { number => whole(number) }
    f64 { number => float(number) }
    f32 { number => float(number).filter(|x| x.is_nan() || f64::from(*x as f32) == *x).map(|x| x as f32) }
    Decimal {
        Value::Decimal(n) => Some(*n),
        Value::Integer(n) => Some((*n).into()),
        Value::Float(x) => x.to_string().parse().ok().filter(|n: &Decimal| n.to_f64() == *x)
    }
    bool { Value::Boolean(b) => Some(*b), Value::Integer(n @ (0 | 1)) => Some(*n == 1) }
    String, Box<str> {
        Value::Null | Value::Bytes(_) => None,
        Value::Text(text) => Some((**text).into()),
        other => Some(other.to_string().as_str().into())
    }
    Arc<str> {
        Value::Null | Value::Bytes(_) => None,
        Value::Text(text) => Some(text.clone()),
        other => Some(other.to_string().into())
    }
    NaiveDate { Value::Date(days) => NaiveDate::from_epoch_days(*days) }
    NaiveDateTime { time => instant(time).map(|time| time.naive_utc()) }
    DateTime<Utc> { time => instant(time) }
    DateTime<FixedOffset> { time => instant(time).map(Into::into) }
    NaiveTime {
        Value::Time(micros @ 0..MICROS_PER_DAY) => DateTime::from_timestamp_micros(*micros).map(|t| t.time())
    }
    Interval { Value::Interval(interval) => Some(*interval) }
    TimeDelta { interval => length(interval) }
    Duration { interval => length(interval).and_then(|length| length.to_std().ok()) }
    Uuid { Value::Uuid(id) => Some(*id) }
    Arc<[u8]> { Value::Bytes(bytes) => Some(bytes.clone()) }
    Json { Value::Json(json) => Some(json.clone()) }
    serde_json::Value {
        Value::Json(json) => serde_json::from_str(json.as_str()).ok().filter(|_| keeps_numbers(json.as_str()))
    }
    Geometry { Value::Geometry(geometry) => Some(geometry.clone()) }
    SqlArray { Value::Array(array) => Some(array.clone()) }
}

/// The elements of an array, the floats of a vector, or bytes.
impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: Value) -> Result<Self> {
        match &value {
            Value::Array(array) => array.values().iter().cloned().map(T::from_value).collect(),
            Value::Vector(floats) => floats.iter().map(|&x| T::from_value(x.into())).collect(),
            Value::Bytes(bytes) if let Some(bytes) = T::from_bytes(bytes) => Ok(bytes),
            _ => Err(unreadable(&value, "a Vec")),
        }
    }
}

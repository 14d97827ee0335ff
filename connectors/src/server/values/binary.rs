//! Values in PostgreSQL's binary form. Numbers are big-endian, and times count from the year 2000.

use std::ops::Range;

use bytes::{Buf, BufMut, TryGetError};
use freshetdb::{Interval, SqlArray, SqlType, Uuid, Value};
use postgres_types::{Kind, Type};

use super::{Form, numeric, sql_type, wire_type, write_field, write_text};
use crate::server::fault::{Fault, Result, fault, refuse};

const DAY: i64 = 86_400_000_000;
const DAYS_TO_2000: i64 = 10_957;
/// The years 1 to 9999, in days from 2000.
const DAYS: Range<i64> = -730_119..2_921_940;

impl From<TryGetError> for Fault {
    fn from(_: TryGetError) -> Self {
        fault!("22P03", "a binary value is cut short")
    }
}

pub(super) fn write(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Integer(n) | Value::Time(n) => out.put_i64(*n),
        Value::Float(x) => out.put_f64(*x),
        Value::Decimal(number) => numeric::write(*number, out),
        Value::Boolean(truth) => out.push(u8::from(*truth)),
        Value::Bytes(bytes) => out.put_slice(bytes),
        Value::Uuid(id) => out.put_slice(id.as_bytes()),
        Value::Date(days) => out.put_i32(days.saturating_sub(DAYS_TO_2000 as i32)),
        Value::Timestamp(micros) | Value::TimestampTz(micros) => {
            out.put_i64(micros.saturating_sub(DAYS_TO_2000 * DAY));
        }
        Value::Interval(interval) => {
            out.put_i64(interval.micros());
            out.put_i32(interval.days());
            out.put_i32(interval.months());
        }
        Value::Array(array) => {
            let element = match value.sql_type() {
                Some(SqlType::Array(element)) => element.sql_type(),
                _ => SqlType::Text,
            };
            let elements = array.values();
            out.put_i32(i32::from(!elements.is_empty()));
            out.put_i32(i32::from(elements.iter().any(Value::is_null)));
            out.put_u32(wire_type(element).oid());
            if !elements.is_empty() {
                out.put_i32(elements.len() as i32);
                out.put_i32(1);
            }
            elements.iter().for_each(|element| write_field(element, Form::Binary, out));
        }
        other => write_text(other, out),
    }
}

pub(super) fn read(mut bytes: &[u8], theirs: &Type) -> Result<Value> {
    let rest = &mut bytes;
    let mut timestamp = || {
        let micros = rest.try_get_i64()?;
        days_since_1970(micros.div_euclid(DAY)).map(|_| micros + DAYS_TO_2000 * DAY)
    };
    let value = match *theirs {
        Type::TIMESTAMP => Value::Timestamp(timestamp()?),
        Type::TIMESTAMPTZ => Value::TimestampTz(timestamp()?),
        Type::DATE => Value::Date(days_since_1970(rest.try_get_i32()?.into())?),
        Type::TIME => match rest.try_get_i64()? {
            micros @ 0..=DAY => Value::Time(micros),
            _ => refuse!("22008", "the time is not within a day"),
        },
        Type::INTERVAL => {
            let (micros, days) = (rest.try_get_i64()?, rest.try_get_i32()?);
            Interval::new(rest.try_get_i32()?, days, micros)?.into()
        }
        Type::INT2 => rest.try_get_i16()?.into(),
        Type::INT4 => rest.try_get_i32()?.into(),
        Type::INT8 => rest.try_get_i64()?.into(),
        Type::OID => rest.try_get_u32()?.into(),
        Type::FLOAT4 => rest.try_get_f32()?.into(),
        Type::FLOAT8 => rest.try_get_f64()?.into(),
        Type::NUMERIC => numeric::read(rest)?,
        Type::BOOL => (rest.try_get_u8()? != 0).into(),
        Type::UUID => Uuid::from_u128(rest.try_get_u128()?).into(),
        Type::BYTEA => std::mem::take(rest).into(),
        Type::JSONB if rest.try_get_u8()? != 1 => refuse!("22P03", "unknown version of jsonb"),
        _ => match theirs.kind() {
            Kind::Array(element) => read_array(rest, element)?,
            _ => super::read(std::mem::take(rest), theirs, Form::Text)?,
        },
    };
    if !bytes.is_empty() {
        refuse!("22P03", "the binary value is too long for the type {theirs}");
    }
    Ok(value)
}

fn days_since_1970(since_2000: i64) -> Result<i32> {
    if !DAYS.contains(&since_2000) {
        refuse!("22008", "the date is not within the years 1 to 9999");
    }
    Ok((since_2000 + DAYS_TO_2000) as i32)
}

fn read_array(rest: &mut &[u8], element: &Type) -> Result<Value> {
    let (dimensions, _has_null, oid) =
        (rest.try_get_i32()?, rest.try_get_i32()?, rest.try_get_u32()?);
    let (count, _first) = match dimensions {
        0 => (0, 1),
        1 => (rest.try_get_u32()?, rest.try_get_i32()?),
        _ => refuse!("0A000", "an array of arrays is not supported. Arrays have one dimension"),
    };
    // The array says what it holds, which may be a narrower type than the one that was expected.
    let ours = sql_type(element).unwrap_or(SqlType::Text);
    let Some(theirs) = Type::from_oid(oid).filter(|it| sql_type(it) == Some(ours)) else {
        refuse!("42804", "the array does not hold the type {element}");
    };
    let mut elements = Vec::new();
    for _ in 0..count {
        elements.push(match usize::try_from(rest.try_get_i32()?) {
            Err(_) => Value::Null,
            Ok(length) => {
                let cut_short = TryGetError { requested: length, available: rest.len() };
                read(rest.split_off(..length).ok_or(cut_short)?, &theirs)?
            }
        });
    }
    Ok(SqlArray::new(ours, elements)?.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_and_the_last_day_are_taken_and_none_beyond() {
        let date =
            |days: i64| read(&(days as i32).to_be_bytes(), &Type::DATE).map(|it| it.to_string());
        assert_eq!(date(DAYS.start).unwrap(), "0001-01-01");
        assert_eq!(date(DAYS.end - 1).unwrap(), "9999-12-31");
        assert_eq!(date(DAYS.end).unwrap_err().sqlstate, "22008");
        assert_eq!(read(&i64::MAX.to_be_bytes(), &Type::TIMESTAMP).unwrap_err().sqlstate, "22008");
    }

    #[test]
    fn a_value_that_is_cut_short_or_too_long_is_refused() {
        let (value, mut bytes) = (Value::from(vec![Some(1_i64), None, Some(3)]), Vec::new());
        write(&value, &mut bytes);
        assert_eq!(read(&bytes, &Type::INT8_ARRAY).unwrap(), value);
        let whole = bytes.len();
        bytes.push(0);
        for length in (0..whole).chain([whole + 1]) {
            assert_eq!(read(&bytes[..length], &Type::INT8_ARRAY).unwrap_err().sqlstate, "22P03");
        }
    }
}

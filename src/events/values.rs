//! From a value in a JSON event to one of a column's type.
//!
//! Numbers are read from their text, so a DECIMAL or a large INTEGER never passes through a float.

use freshet_storage::data::{Geometry, Interval, SqlArray, SqlType, Value};
use freshet_storage::{Result, bail, error};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::malformed;

/// How serde writes a `SystemTime` and a `Duration`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Elapsed {
    #[serde(alias = "secs_since_epoch")]
    secs: u64,
    #[serde(alias = "nanos_since_epoch")]
    nanos: u32,
}

pub(super) fn read(raw: &RawValue, to: SqlType) -> Result<Value> {
    use SqlType::{
        Array, Boolean, Bytes, Float, Integer, Json, Text, Timestamp, TimestampTz, Vector,
    };
    let text = raw.get();
    let mismatch = || error!(TypeMismatch, "the JSON {text:.100} is no {to}");
    let elapsed = || {
        let Elapsed { secs, nanos } = serde_json::from_str(text).map_err(|_| mismatch())?;
        let micros = u128::from(secs) * 1_000_000 + u128::from(nanos / 1000);
        i64::try_from(micros).map_err(|_| error!(OutOfRange, "{text} is out of range for {to}"))
    };
    match (text.as_bytes()[0], to) {
        (b'n', _) => Ok(Value::Null),
        (_, Json) => to.parse(text),
        (b'"', _) if text.contains('\\') => {
            string(&serde_json::from_str::<String>(text).map_err(malformed)?, to)
        }
        (b'"', _) => string(&text[1..text.len() - 1], to),
        (b't' | b'f', Boolean | Text) => to.parse(text),
        (b'-' | b'0'..=b'9', Integer) => whole(text),
        (b'-' | b'0'..=b'9', Timestamp | TimestampTz) => Value::TimestampTz(micros(text)?).cast(to),
        (b'-' | b'0'..=b'9', _) if to.is_decimal() || matches!(to, Float | Text) => to.parse(text),
        (b'[', Array(_)) => Ok(SqlArray::new(to.scalar(), items(text, to.scalar())?)?.into()),
        (b'[', Vector { .. }) => Value::from(SqlArray::new(Float, items(text, Float)?)?).cast(to),
        (b'[', Bytes) => {
            Ok(serde_json::from_str::<Vec<u8>>(text).map_err(|_| mismatch())?[..].into())
        }
        (b'{', SqlType::Geometry) => Geometry::from_geojson(text).map(Value::from),
        (b'{', Timestamp | TimestampTz) => Value::TimestampTz(elapsed()?).cast(to),
        (b'{', SqlType::Interval) => Interval::new(0, 0, elapsed()?).map(Value::from),
        _ => Err(mismatch()),
    }
}

/// Text is read as in a CAST, but that an offset is not lost on a TIMESTAMP, which gets UTC.
fn string(text: &str, to: SqlType) -> Result<Value> {
    match to {
        SqlType::Timestamp => SqlType::TimestampTz.parse(text)?.cast(to),
        _ => to.parse(text),
    }
}

fn items(array: &str, element: SqlType) -> Result<Vec<Value>> {
    let items: Vec<&RawValue> = serde_json::from_str(array).map_err(malformed)?;
    items.into_iter().map(|item| read(item, element)).collect()
}

/// An INTEGER, which may be written as `2.0` or `1e3`.
fn whole(number: &str) -> Result<Value> {
    if let Ok(integer) = number.parse() {
        return Ok(Value::Integer(integer));
    }
    match SqlType::Numeric.parse(number)? {
        Value::Decimal(exact) if exact.scale() == 0 => Value::Decimal(exact).cast(SqlType::Integer),
        _ => bail!(InvalidText, "{number:.100} is not a whole number"),
    }
}

/// The microseconds in a number of milliseconds.
fn micros(millis: &str) -> Result<i64> {
    let micros = match millis.parse::<i64>() {
        Ok(whole) => whole.checked_mul(1000),
        Err(_) => match SqlType::decimal(18, 3)?.parse(millis) {
            Ok(Value::Decimal(exact)) => exact.units().try_into().ok(),
            _ => None,
        },
    };
    // A later one is most likely in another unit.
    const YEAR_10000: i64 = 253_402_300_800_000_000;
    micros.filter(|&micros| micros < YEAR_10000).ok_or_else(|| {
        error!(DatetimeOverflow, "{millis:.100} is out of range for a time, which as a number is in milliseconds since 1970")
    })
}

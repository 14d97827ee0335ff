//! The forms in which Debezium writes values that JSON has none for.
//!
//! ```text
//! io.debezium.time.Date                          19753     2024-01-31
//! org.apache.kafka.connect.data.Decimal, scale 2  "BOI="    12.50
//! ```

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use freshetdb::{Decimal, Geometry, Interval, SqlArray, SqlType, Value};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::files::error::excerpt;
use crate::files::spelling::of_json;

/// The nanoseconds in each unit of time.
const MILLI: i64 = 1_000_000;
const MICRO: i64 = 1000;
const NANO: i64 = 1;

/// A schema of Kafka Connect's.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Schema {
    pub field: String,
    r#type: String,
    name: Option<String>,
    parameters: Option<HashMap<String, String>>,
    pub fields: Vec<Schema>,
    items: Option<Box<Schema>>,
}

impl Schema {
    /// The fields of a row, in the schema of an event.
    pub fn row_fields(&self) -> &[Schema] {
        self.fields.iter().find(|it| it.field == "after").map_or(&[], |row| &row.fields)
    }

    /// The type that holds its values, and how they are written.
    pub fn meaning(&self) -> (SqlType, Wire) {
        let parameter = |name: &str| self.parameters.as_ref()?.get(name)?.parse::<u8>().ok();
        let name = self.name.as_deref().unwrap_or_default();
        let name =
            name.strip_prefix("io.debezium.").or(name.strip_prefix("org.apache.kafka.connect."));
        let sql_type = match (
            name.and_then(|name| name.rsplit('.').next()).unwrap_or_default(),
            &*self.r#type,
        ) {
            ("Time", _) => return (SqlType::Time, Wire::Time(MILLI)),
            ("NanoTime", _) => return (SqlType::Time, Wire::Time(NANO)),
            ("Timestamp", _) => return (SqlType::Timestamp, Wire::Timestamp(MILLI)),
            ("NanoTimestamp", _) => return (SqlType::Timestamp, Wire::Timestamp(NANO)),
            ("Decimal", _) => {
                let scale = parameter("scale").unwrap_or(0);
                let fixed = parameter("connect.decimal.precision")
                    .and_then(|it| SqlType::decimal(it, scale).ok());
                return (fixed.unwrap_or(SqlType::Numeric), Wire::Decimal(scale));
            }
            ("VariableScaleDecimal", _) => SqlType::Numeric,
            ("Date" | "IsoDate", _) => SqlType::Date,
            ("MicroTime" | "IsoTime", _) => SqlType::Time,
            ("MicroTimestamp" | "IsoTimestamp", _) => SqlType::Timestamp,
            ("ZonedTimestamp", _) => SqlType::TimestampTz,
            ("Interval" | "MicroDuration", _) => SqlType::Interval,
            ("Uuid", _) => SqlType::Uuid,
            ("Json", _) => SqlType::Json,
            ("Geometry" | "Geography" | "Point", _) => SqlType::Geometry,
            (_, "int8" | "int16" | "int32" | "int64") => SqlType::Integer,
            (_, "float" | "double" | "float32" | "float64") => SqlType::Float,
            (_, "boolean") => SqlType::Boolean,
            (_, "bytes") => SqlType::Bytes,
            (_, "string") => SqlType::Text,
            (_, "array")
                if let Some((element, wire)) = self.items.as_ref().map(|it| it.meaning())
                    && let Ok(array) = element.array() =>
            {
                return (array, Wire::list(element, wire));
            }
            _ => return (SqlType::Json, Wire::Plain),
        };
        (sql_type, Wire::presumed(sql_type))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Wire {
    /// As in any JSON.
    Plain,
    Days,
    /// A number of units, each of so many nanoseconds.
    Time(i64),
    Timestamp(i64),
    Micros,
    /// The bytes of a number of units, with this scale.
    Decimal(u8),
    /// An object with those bytes and their scale.
    Scaled,
    Base64,
    Wkb,
    /// JSON inside a string.
    Document,
    List(SqlType, Box<Wire>),
}

#[derive(Deserialize)]
struct Scaled {
    scale: u8,
    value: String,
}

#[derive(Deserialize)]
struct Shape {
    wkb: String,
}

impl Wire {
    /// How a type is written unless a schema says otherwise.
    pub fn presumed(sql_type: SqlType) -> Self {
        match sql_type {
            SqlType::Date => Self::Days,
            SqlType::Time => Self::Time(MICRO),
            SqlType::Timestamp => Self::Timestamp(MICRO),
            SqlType::Interval => Self::Micros,
            SqlType::Decimal { .. } | SqlType::Numeric => Self::Scaled,
            SqlType::Bytes => Self::Base64,
            SqlType::Geometry => Self::Wkb,
            SqlType::Json => Self::Document,
            SqlType::Array(element) => {
                Self::list(element.sql_type(), Self::presumed(element.sql_type()))
            }
            _ => Self::Plain,
        }
    }

    fn list(element: SqlType, wire: Self) -> Self {
        if wire == Self::Plain { wire } else { Self::List(element, Box::new(wire)) }
    }

    /// The value of `json`, or `None` if that is in no special form.
    pub fn decode(&self, json: &str) -> Result<Option<Value>, String> {
        let is_special = match (self, json.as_bytes()[0]) {
            (Self::Days | Self::Time(_) | Self::Timestamp(_) | Self::Micros, first) => {
                matches!(first, b'-' | b'0'..=b'9')
            }
            (Self::Decimal(_) | Self::Base64, b'"')
            | (Self::Scaled | Self::Wkb, b'{')
            | (Self::List(..), b'[') => true,
            (Self::Document, b'"') => return Ok(self.value(json)),
            _ => false,
        };
        let unreadable = || {
            format!("{} is not in Debezium's form for its type, or is out of range", excerpt(json))
        };
        is_special.then(|| self.value(json).ok_or_else(unreadable)).transpose()
    }

    fn value(&self, json: &str) -> Option<Value> {
        let string = || serde_json::from_str::<String>(json).ok();
        let micros = |unit: &i64| {
            i64::try_from(
                (i128::from(json.parse::<i64>().ok()?) * i128::from(*unit)).div_euclid(1000),
            )
            .ok()
        };
        Some(match self {
            Self::Plain => return None,
            Self::Days => Value::Date(json.parse().ok()?),
            Self::Time(unit) => {
                Value::Time(micros(unit).filter(|it| (0..=86_400_000_000).contains(it))?)
            }
            Self::Timestamp(unit) => Value::Timestamp(micros(unit)?),
            Self::Micros => Value::Interval(Interval::new(0, 0, micros(&MICRO)?).ok()?),
            Self::Decimal(scale) => decimal(&string()?, *scale)?,
            Self::Scaled => serde_json::from_str(json)
                .ok()
                .and_then(|Scaled { scale, value }| decimal(&value, scale))?,
            Self::Base64 => Value::Bytes(STANDARD.decode(string()?).ok()?.into()),
            Self::Wkb => {
                let Shape { wkb } = serde_json::from_str(json).ok()?;
                Value::Geometry(Geometry::from_wkb(&STANDARD.decode(wkb).ok()?).ok()?)
            }
            Self::Document => SqlType::Json.parse(&string()?).ok()?,
            Self::List(element, wire) => {
                let item = |item: &RawValue| {
                    wire.decode(item.get()).ok()?.or_else(|| of_json(item.get(), *element).ok())
                };
                let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
                let items = items.into_iter().map(item).collect::<Option<Vec<_>>>()?;
                Value::Array(SqlArray::new(*element, items).ok()?)
            }
        })
    }
}

/// The units are in two's complement, with the highest byte first.
fn decimal(base64: &str, scale: u8) -> Option<Value> {
    let bytes = STANDARD.decode(base64).ok()?;
    let (first, rest) = bytes.split_first()?;
    let add = |units: i128, &byte: &u8| units.checked_mul(256)?.checked_add(byte.into());
    let units = rest.iter().try_fold(i128::from(first.cast_signed()), add)?;
    Decimal::new(units, scale).ok().map(Value::Decimal)
}

//! The types that an array's elements can have.

use freshetdb::SqlType;

use crate::error::{FreshetError, Result};

/// The SQL type BOOLEAN.
pub const FRESHET_TYPE_BOOLEAN: u32 = 1;
/// The SQL type INTEGER.
pub const FRESHET_TYPE_INTEGER: u32 = 2;
/// The SQL type FLOAT.
pub const FRESHET_TYPE_FLOAT: u32 = 3;
/// The SQL type DECIMAL.
pub const FRESHET_TYPE_DECIMAL: u32 = 4;
/// The SQL type TEXT.
pub const FRESHET_TYPE_TEXT: u32 = 5;
/// The SQL type BYTES.
pub const FRESHET_TYPE_BYTES: u32 = 6;
/// The SQL type UUID.
pub const FRESHET_TYPE_UUID: u32 = 7;
/// The SQL type JSON.
pub const FRESHET_TYPE_JSON: u32 = 8;
/// The SQL type DATE.
pub const FRESHET_TYPE_DATE: u32 = 9;
/// The SQL type TIME.
pub const FRESHET_TYPE_TIME: u32 = 10;
/// The SQL type TIMESTAMP.
pub const FRESHET_TYPE_TIMESTAMP: u32 = 11;
/// The SQL type TIMESTAMPTZ.
pub const FRESHET_TYPE_TIMESTAMPTZ: u32 = 12;
/// The SQL type INTERVAL.
pub const FRESHET_TYPE_INTERVAL: u32 = 13;
/// The SQL type GEOMETRY.
pub const FRESHET_TYPE_GEOMETRY: u32 = 14;

pub(crate) fn sql_type(number: u32) -> Result<SqlType> {
    Ok(match number {
        FRESHET_TYPE_BOOLEAN => SqlType::Boolean,
        FRESHET_TYPE_INTEGER => SqlType::Integer,
        FRESHET_TYPE_FLOAT => SqlType::Float,
        FRESHET_TYPE_DECIMAL => SqlType::Numeric,
        FRESHET_TYPE_TEXT => SqlType::Text,
        FRESHET_TYPE_BYTES => SqlType::Bytes,
        FRESHET_TYPE_UUID => SqlType::Uuid,
        FRESHET_TYPE_JSON => SqlType::Json,
        FRESHET_TYPE_DATE => SqlType::Date,
        FRESHET_TYPE_TIME => SqlType::Time,
        FRESHET_TYPE_TIMESTAMP => SqlType::Timestamp,
        FRESHET_TYPE_TIMESTAMPTZ => SqlType::TimestampTz,
        FRESHET_TYPE_INTERVAL => SqlType::Interval,
        FRESHET_TYPE_GEOMETRY => SqlType::Geometry,
        _ => return Err(FreshetError::unknown(number, "FRESHET_TYPE_*")),
    })
}

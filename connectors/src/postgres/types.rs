//! The type in Freshet for each of PostgreSQL's.

use freshetdb::SqlType;
use serde::{Deserialize, Serialize};

// The oids of the built-in types, which no version changes.
const BOOL: u32 = 16;
const BYTEA: u32 = 17;
const INT8: u32 = 20;
const INT2: u32 = 21;
const INT4: u32 = 23;
const TEXT: u32 = 25;
const OID: u32 = 26;
const JSON: u32 = 114;
const FLOAT4: u32 = 700;
const FLOAT8: u32 = 701;
const VARCHAR: u32 = 1043;
const DATE: u32 = 1082;
const TIME: u32 = 1083;
const TIMESTAMP: u32 = 1114;
const TIMESTAMPTZ: u32 = 1184;
const INTERVAL: u32 = 1186;
const NUMERIC: u32 = 1700;
const UUID: u32 = 2950;
const JSONB: u32 = 3802;

/// What is left of a type once its domains and arrays have been taken off.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct BaseType {
    oid: u32,
    modifier: i32,
    /// The number of arrays. It is over 1 for an array of a domain over an array.
    depth: u32,
}

impl BaseType {
    pub const TEXT: Self = Self { oid: TEXT, modifier: -1, depth: 0 };

    pub fn sql_type(self) -> SqlType {
        let scalar = match self.oid {
            BOOL => SqlType::Boolean,
            BYTEA => SqlType::Bytes,
            INT2 | INT4 | INT8 | OID => SqlType::Integer,
            FLOAT4 | FLOAT8 => SqlType::Float,
            NUMERIC => decimal(self.modifier).unwrap_or(SqlType::Numeric),
            JSON | JSONB => SqlType::Json,
            DATE => SqlType::Date,
            TIME => SqlType::Time,
            TIMESTAMP => SqlType::Timestamp,
            TIMESTAMPTZ => SqlType::TimestampTz,
            INTERVAL => SqlType::Interval,
            UUID => SqlType::Uuid,
            _ => SqlType::Text,
        };
        match self.depth {
            0 => scalar,
            1 => scalar.array().unwrap_or(SqlType::Text),
            _ => SqlType::Text,
        }
    }
}

/// Less 4, the modifier has the precision in its upper half and the scale in its lower.
fn decimal(modifier: i32) -> Option<SqlType> {
    let packed = u32::try_from(modifier).ok()?.checked_sub(4)?;
    SqlType::decimal((packed >> 16).try_into().ok()?, (packed & 0xffff).try_into().ok()?).ok()
}

/// Whether a value that is stored as one type reads the same as the other.
pub fn print_alike(one: u32, other: u32) -> bool {
    one == other || [one, other].iter().all(|oid| [TEXT, VARCHAR].contains(oid))
}

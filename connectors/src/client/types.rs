//! The type in Freshet for each of PostgreSQL's.

use bytes::Bytes;
use freshetdb::{SqlType, Value};
use postgres_types::{Kind, Type};

use super::{Column, Result, malformed};

impl Column {
    pub fn sql_type(&self) -> SqlType {
        match Type::from_oid(self.type_oid).as_ref().map(Type::kind) {
            Some(Kind::Array(element)) => {
                scalar_type(element.oid(), self.type_modifier).array().unwrap_or(SqlType::Text)
            }
            _ => scalar_type(self.type_oid, self.type_modifier),
        }
    }
}

/// It is TEXT for any type that Freshet lacks.
pub fn scalar_type(oid: u32, modifier: i32) -> SqlType {
    match Type::from_oid(oid) {
        Some(Type::BOOL) => SqlType::Boolean,
        Some(Type::BYTEA) => SqlType::Bytes,
        Some(Type::INT2 | Type::INT4 | Type::INT8 | Type::OID) => SqlType::Integer,
        Some(Type::FLOAT4 | Type::FLOAT8) => SqlType::Float,
        Some(Type::NUMERIC) => decimal(modifier).unwrap_or(SqlType::Numeric),
        Some(Type::JSON | Type::JSONB) => SqlType::Json,
        Some(Type::DATE) => SqlType::Date,
        Some(Type::TIME) => SqlType::Time,
        Some(Type::TIMESTAMP) => SqlType::Timestamp,
        Some(Type::TIMESTAMPTZ) => SqlType::TimestampTz,
        Some(Type::INTERVAL) => SqlType::Interval,
        Some(Type::UUID) => SqlType::Uuid,
        _ => SqlType::Text,
    }
}

/// Less 4, the modifier has the precision in its upper half and the scale in its lower.
fn decimal(modifier: i32) -> Option<SqlType> {
    let packed = u32::try_from(modifier).ok()?.checked_sub(4)?;
    SqlType::decimal((packed >> 16).try_into().ok()?, (packed & 0xffff).try_into().ok()?).ok()
}

/// The values of a row from a Freshet server.
pub fn values(cells: &[Option<Bytes>], types: &[SqlType]) -> Result<Vec<Value>> {
    let value = |(cell, sql_type): (&Option<Bytes>, &SqlType)| match cell {
        Some(text) => sql_type.parse(str::from_utf8(text).ok()?).ok(),
        None => Some(Value::Null),
    };
    let values = cells.iter().zip(types).map(value).collect::<Option<_>>();
    values.filter(|_| cells.len() == types.len()).ok_or_else(malformed)
}

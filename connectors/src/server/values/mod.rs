//! Freshet's types as PostgreSQL's, and their values as text and in binary.
//!
//! VECTOR and GEOMETRY travel as `text`, since PostgreSQL has no fixed number for either.

mod binary;
mod numeric;

use std::io::Write;

use freshetdb::{SqlType, Value};
use postgres_types::{Kind, Type};

use super::fault::{Result, fault, refuse};

/// Each of our types, with the one that it is sent as, and that one's array.
static TYPES: [(SqlType, Type, Type); 13] = [
    (SqlType::Integer, Type::INT8, Type::INT8_ARRAY),
    (SqlType::Float, Type::FLOAT8, Type::FLOAT8_ARRAY),
    (SqlType::Numeric, Type::NUMERIC, Type::NUMERIC_ARRAY),
    (SqlType::Boolean, Type::BOOL, Type::BOOL_ARRAY),
    (SqlType::Text, Type::TEXT, Type::TEXT_ARRAY),
    (SqlType::Bytes, Type::BYTEA, Type::BYTEA_ARRAY),
    (SqlType::Uuid, Type::UUID, Type::UUID_ARRAY),
    (SqlType::Json, Type::JSON, Type::JSON_ARRAY),
    (SqlType::Date, Type::DATE, Type::DATE_ARRAY),
    (SqlType::Time, Type::TIME, Type::TIME_ARRAY),
    (SqlType::Timestamp, Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
    (SqlType::TimestampTz, Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
    (SqlType::Interval, Type::INTERVAL, Type::INTERVAL_ARRAY),
];

/// How a value travels, with the protocol's number for it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Text = 0,
    Binary = 1,
}

impl Form {
    /// The form of each of `count` values. No code means text, and one code is for all.
    pub fn of_codes(codes: &[i16], count: usize) -> Result<Vec<Self>> {
        if codes.len() > 1 && codes.len() != count {
            refuse!("08P01", "there are {} format codes for {count} values", codes.len());
        }
        let form = |place: usize| match codes.get(place).or(codes.first()) {
            None | Some(0) => Ok(Self::Text),
            Some(1) => Ok(Self::Binary),
            Some(other) => refuse!("22023", "there is no format code {other}"),
        };
        (0..count).map(form).collect()
    }
}

pub(super) fn wire_type(sql_type: SqlType) -> Type {
    let (scalar, is_array) = match sql_type {
        SqlType::Array(element) => (element.sql_type(), true),
        scalar => (scalar, false),
    };
    let scalar = match scalar {
        SqlType::Decimal { .. } => SqlType::Numeric,
        other => other,
    };
    match (TYPES.iter().find(|(ours, ..)| *ours == scalar), is_array) {
        (Some((_, theirs, _)), false) | (Some((_, _, theirs)), true) => theirs.clone(),
        (None, false) => Type::TEXT,
        (None, true) => Type::TEXT_ARRAY,
    }
}

/// The type that holds the values of one of PostgreSQL's.
pub(super) fn sql_type(theirs: &Type) -> Option<SqlType> {
    if let Kind::Array(element) = theirs.kind() {
        return sql_type(element)?.array().ok();
    }
    let widest = match *theirs {
        Type::INT2 | Type::INT4 | Type::OID => &Type::INT8,
        Type::FLOAT4 => &Type::FLOAT8,
        Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::CHAR => &Type::TEXT,
        Type::JSONB => &Type::JSON,
        _ => theirs,
    };
    TYPES.iter().find(|(_, sent_as, _)| sent_as == widest).map(|(ours, ..)| *ours)
}

/// The type that a client has given a parameter, unless it has left that to us.
pub(super) fn declared(oid: u32) -> Result<Option<Type>> {
    match Type::from_oid(oid) {
        None if oid == 0 => Ok(None),
        Some(Type::UNKNOWN) => Ok(None),
        Some(known) if sql_type(&known).is_some() => Ok(Some(known)),
        Some(other) => refuse!("0A000", "Freshet has no type {other}. Send the value as text"),
        None => refuse!("42704", "there is no type with the OID {oid}"),
    }
}

/// The bytes of a value in binary, or -1 if that varies.
pub(super) fn size(sql_type: SqlType) -> i16 {
    use SqlType::*;
    match sql_type {
        Boolean => 1,
        Date => 4,
        Integer | Float | Time | Timestamp | TimestampTz => 8,
        Uuid | Interval => 16,
        _ => -1,
    }
}

/// A DECIMAL's precision and scale, as PostgreSQL packs them.
pub(super) fn modifier(sql_type: SqlType) -> i32 {
    match sql_type {
        SqlType::Decimal { precision, scale, .. } => {
            (i32::from(precision) << 16 | i32::from(scale)) + 4
        }
        _ => -1,
    }
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| fault!("22021", "the text is not UTF-8"))
}

/// Reads a value that is not NULL.
pub(super) fn read(bytes: &[u8], theirs: &Type, form: Form) -> Result<Value> {
    match form {
        Form::Text => Ok(sql_type(theirs).unwrap_or(SqlType::Text).parse(utf8(bytes)?)?),
        Form::Binary => binary::read(bytes, theirs),
    }
}

/// Reads a value that is not NULL, of a type that we have told the client of.
pub(super) fn read_as(bytes: &[u8], ours: SqlType, form: Form) -> Result<Value> {
    if form == Form::Text {
        return Ok(ours.parse(utf8(bytes)?)?);
    }
    let theirs = wire_type(ours);
    match binary::read(bytes, &theirs)? {
        value if sql_type(&theirs) == Some(ours) => Ok(value),
        sent_as_text => Ok(ours.parse(&sent_as_text.to_string())?),
    }
}

/// Writes the text of a value that is not NULL.
pub(super) fn write_text(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Boolean(truth) => out.push(if *truth { b't' } else { b'f' }),
        Value::Text(text) => out.extend(text.as_bytes()),
        other => _ = write!(out, "{other}"),
    }
}

/// Writes a value after its length, as rows and arrays have it.
pub(super) fn write_field(value: &Value, form: Form, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend((-1_i32).to_be_bytes());
    match form {
        _ if value.is_null() => return,
        Form::Text => write_text(value, out),
        Form::Binary => binary::write(value, out),
    }
    let length = (out.len() - start - 4) as i32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

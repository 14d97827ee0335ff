//! The names of types. DataFusion's own table would make INTEGER 32 bits and FLOAT single.

use arrow::datatypes::DataType;
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::sql::sqlparser::ast::{
    self, ArrayElemTypeDef, CharacterLength, ExactNumberInfo, Ident, TimezoneInfo,
};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};

use crate::error::external;
use crate::text::{Tokens, relation_name, simple_name};

/// The type that a name stands for.
pub(crate) fn sql_type(name: &ast::DataType) -> Result<SqlType> {
    use TimezoneInfo::{Tz, WithTimeZone, WithoutTimeZone};
    use ast::DataType::*;
    let is_named = |name, wanted| simple_name(name).is_ok_and(|name| name == wanted);
    let narrow = |digits: i128| digits.try_into().unwrap_or(u8::MAX);
    Ok(match name {
        TinyInt(_) | SmallInt(_) | MediumInt(_) | Int(_) | Integer(_) | BigInt(_) | Int2(_)
        | Int4(_) | Int8(_) => SqlType::Integer,
        Float(_) | Real | Double(_) | DoublePrecision | Float4 | Float8 => SqlType::Float,
        Decimal(digits) | Numeric(digits) | Dec(digits) => match *digits {
            ExactNumberInfo::None => SqlType::Numeric,
            ExactNumberInfo::Precision(all) => SqlType::decimal(narrow(all.into()), 0)?,
            ExactNumberInfo::PrecisionAndScale(all, after) => {
                SqlType::decimal(narrow(all.into()), narrow(after.into()))?
            }
        },
        Boolean | Bool => SqlType::Boolean,
        Text | Varchar(_) | CharacterVarying(_) | CharVarying(_) | Char(_) | Character(_) => {
            SqlType::Text
        }
        String(None) | Nvarchar(_) | Clob(None) | TinyText | MediumText | LongText => SqlType::Text,
        Bytes(None) | Bytea | Blob(None) => SqlType::Bytes,
        Uuid => SqlType::Uuid,
        JSON | JSONB => SqlType::Json,
        Timestamp(_, TimezoneInfo::None | WithoutTimeZone) | Datetime(_) => SqlType::Timestamp,
        Timestamp(_, Tz | WithTimeZone) => SqlType::TimestampTz,
        Date => SqlType::Date,
        Time(_, TimezoneInfo::None | WithoutTimeZone) => SqlType::Time,
        Interval { fields: None, .. } => SqlType::Interval,
        Custom(name, details)
            if details.is_empty()
                && let Some(bare) = in_pg_catalog(name) =>
        {
            sql_type(&bare)?
        }
        Custom(name, details) if is_named(name, "geometry") && details.is_empty() => {
            SqlType::Geometry
        }
        Custom(name, details) if is_named(name, "vector") => match &details[..] {
            [dimensions] => SqlType::vector(dimensions.parse().unwrap_or(0))?,
            _ => bail!(Syntax, "a VECTOR needs its number of dimensions, as in VECTOR(3)"),
        },
        // As in PostgreSQL, a declared length is not kept to.
        Array(
            ArrayElemTypeDef::SquareBracket(element, _) | ArrayElemTypeDef::Qualified(element, _),
        ) => {
            if is_limited(element) {
                let plain = sql_type(element)?;
                bail!(Unsupported, "an array of {element} is not supported. Use {plain}[]");
            }
            sql_type(element)?.array()?
        }
        other => bail!(
            Unsupported,
            "the type {other} is not supported. The types are INTEGER, FLOAT, DECIMAL(p,s), BOOLEAN, \
             TEXT, BYTES, UUID, JSON, DATE, TIME, TIMESTAMP, TIMESTAMPTZ, INTERVAL, VECTOR(n), \
             GEOMETRY, and arrays such as INTEGER[]"
        ),
    })
}

/// The type that a name such as `pg_catalog.int4` has in that schema.
fn in_pg_catalog(name: &ast::ObjectName) -> Option<ast::DataType> {
    let name = relation_name(name).ok().filter(|name| name.schema() == "pg_catalog")?;
    let is_word = name.bare().bytes().all(|byte| byte.is_ascii_alphanumeric());
    Tokens::of(name.bare()).ok().filter(|_| is_word)?.parser().parse_data_type().ok()
}

/// A name that stands for a type.
pub(crate) fn type_name(sql_type: SqlType) -> ast::DataType {
    use ast::DataType::*;
    let custom = |name: &str, details| Custom(vec![Ident::new(name)].into(), details);
    match sql_type {
        SqlType::Integer => BigInt(None),
        SqlType::Float => Float8,
        SqlType::Decimal { precision, scale, .. } => {
            Decimal(ExactNumberInfo::PrecisionAndScale(precision.into(), scale.into()))
        }
        SqlType::Numeric => Decimal(ExactNumberInfo::None),
        SqlType::Boolean => Boolean,
        SqlType::Text => Text,
        SqlType::Bytes => Bytea,
        SqlType::Uuid => Uuid,
        SqlType::Json => JSON,
        SqlType::Timestamp => Timestamp(None, TimezoneInfo::None),
        SqlType::TimestampTz => Timestamp(None, TimezoneInfo::Tz),
        SqlType::Date => Date,
        SqlType::Time => Time(None, TimezoneInfo::None),
        SqlType::Interval => Interval { fields: None, precision: None },
        SqlType::Vector { dimensions, .. } => custom("vector", vec![dimensions.to_string()]),
        SqlType::Array(element) => {
            Array(ArrayElemTypeDef::SquareBracket(type_name(element.sql_type()).into(), None))
        }
        other => custom(&other.to_string(), Vec::new()),
    }
}

/// The most characters that a type allows, if it says.
pub(crate) fn max_chars(name: &ast::DataType) -> Option<u32> {
    use ast::DataType::*;
    match name {
        Char(None) | Character(None) => Some(1),
        Varchar(limit)
        | CharacterVarying(limit)
        | CharVarying(limit)
        | Nvarchar(limit)
        | Char(limit)
        | Character(limit) => {
            let CharacterLength::IntegerLength { length, .. } = (*limit)? else { return None };
            length.try_into().ok()
        }
        _ => None,
    }
}

/// The digits that a type keeps of a second's fraction, if it keeps fewer than all six.
pub(crate) fn second_digits(name: &ast::DataType) -> Option<u8> {
    use ast::DataType::*;
    match *name {
        Timestamp(digits, _)
        | Datetime(digits)
        | Time(digits, _)
        | Interval { precision: digits, .. } => {
            digits.filter(|&digits| digits < 6).map(|digits| digits as u8)
        }
        _ => None,
    }
}

/// Whether a CAST to a type does more than convert to its [`sql_type`].
pub(crate) fn is_limited(name: &ast::DataType) -> bool {
    max_chars(name).is_some() || second_digits(name).is_some()
}

/// Whether it is VECTOR with no number of dimensions.
pub(crate) fn is_bare_vector(name: &ast::DataType) -> bool {
    matches!(name, ast::DataType::Custom(name, details)
        if details.is_empty() && simple_name(name).is_ok_and(|name| name == "vector"))
}

#[derive(Debug)]
pub(crate) struct Types;

impl TypePlanner for Types {
    fn plan_type(&self, name: &ast::DataType) -> datafusion::common::Result<Option<DataType>> {
        Ok(Some(sql_type(name).map_err(external)?.arrow_type()))
    }
}

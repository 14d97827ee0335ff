//! The names of types. DataFusion's own table would make INTEGER 32 bits and FLOAT single.

use arrow::datatypes::DataType;
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::sql::sqlparser::ast::{self, CharacterLength, TimezoneInfo};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};

use crate::error::external;

/// The type that a name stands for.
pub(crate) fn sql_type(name: &ast::DataType) -> Result<SqlType> {
    use ast::DataType::*;
    Ok(match name {
        SmallInt(_) | Int(_) | Integer(_) | BigInt(_) | Int2(_) | Int4(_) | Int8(_) => {
            SqlType::Integer
        }
        Float(_) | Real | Double(_) | DoublePrecision | Float4 | Float8 => SqlType::Float,
        Boolean | Bool => SqlType::Boolean,
        Text | Varchar(_) | CharacterVarying(_) | CharVarying(_) | Char(_) | Character(_) => {
            SqlType::Text
        }
        Timestamp(None | Some(6), TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => {
            SqlType::Timestamp
        }
        Date => SqlType::Date,
        other => bail!(
            Unsupported,
            "the type {other} is not supported. The types are INTEGER, FLOAT, BOOLEAN, TEXT, TIMESTAMP and DATE"
        ),
    })
}

/// The most characters that a type allows, if it says.
pub(crate) fn max_chars(name: &ast::DataType) -> Option<u32> {
    use ast::DataType::*;
    match name {
        Char(None) | Character(None) => Some(1),
        Varchar(limit)
        | CharacterVarying(limit)
        | CharVarying(limit)
        | Char(limit)
        | Character(limit) => {
            let CharacterLength::IntegerLength { length, .. } = (*limit)? else { return None };
            length.try_into().ok()
        }
        _ => None,
    }
}

#[derive(Debug)]
pub(crate) struct Types;

impl TypePlanner for Types {
    fn plan_type(&self, name: &ast::DataType) -> datafusion::common::Result<Option<DataType>> {
        match name {
            ast::DataType::Interval { .. } => Ok(None),
            _ => Ok(Some(sql_type(name).map_err(external)?.arrow_type())),
        }
    }
}

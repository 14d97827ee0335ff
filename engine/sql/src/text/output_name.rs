//! The names that PostgreSQL gives to result columns.

use datafusion::sql::sqlparser::ast::{self, Expr, TrimWhereField};

use super::names::{ident, parts};

/// The name of a result column that has no alias.
pub(crate) fn output_name(expr: &Expr) -> String {
    given_name(expr).or_else(|| fallback_name(expr)).unwrap_or_else(|| "?column?".into())
}

fn given_name(expr: &Expr) -> Option<String> {
    let name = match expr {
        Expr::Identifier(name) => return Some(ident(name)),
        Expr::CompoundIdentifier(names) => return names.last().map(ident),
        Expr::Function(function) => return parts(&function.name).pop(),
        Expr::Nested(expr) | Expr::Cast { expr, .. } => return given_name(expr),
        Expr::Case { else_result, .. } => return given_name(else_result.as_ref()?),
        Expr::Subquery(query) => match query.body.as_select()?.projection.first()? {
            ast::SelectItem::UnnamedExpr(expr) => return Some(output_name(expr)),
            ast::SelectItem::ExprWithAlias { alias, .. } => return Some(ident(alias)),
            _ => return None,
        },
        Expr::CompoundFieldAccess { root, access_chain } => {
            let field = access_chain.iter().rev().find_map(|access| match access {
                ast::AccessExpr::Dot(name) => Some(name),
                ast::AccessExpr::Subscript(_) => None,
            });
            return given_name(field.unwrap_or(root));
        }
        Expr::Array(_) => "array",
        Expr::Exists { negated: false, .. } => "exists",
        Expr::Extract { .. } => "extract",
        Expr::AtTimeZone { .. } => "timezone",
        Expr::Substring { shorthand: true, .. } => "substr",
        Expr::Substring { .. } => "substring",
        Expr::Position { .. } => "position",
        Expr::Overlay { .. } => "overlay",
        Expr::Ceil { .. } => "ceil",
        Expr::Floor { .. } => "floor",
        Expr::Trim { trim_where: Some(TrimWhereField::Leading), .. } => "ltrim",
        Expr::Trim { trim_where: Some(TrimWhereField::Trailing), .. } => "rtrim",
        Expr::Trim { .. } => "btrim",
        _ => return None,
    };
    Some(name.into())
}

fn fallback_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Nested(expr) => fallback_name(expr),
        Expr::Case { .. } => Some("case".into()),
        Expr::Interval(_) => Some("interval".into()),
        Expr::Cast { data_type, .. } => type_name(data_type),
        Expr::TypedString(typed) => type_name(&typed.data_type),
        _ => None,
    }
}

fn type_name(data_type: &ast::DataType) -> Option<String> {
    use ast::DataType::*;
    use ast::TimezoneInfo::{Tz, WithTimeZone};
    let name = match data_type {
        SmallInt(_) | Int2(_) => "int2",
        Int(_) | Integer(_) | Int4(_) => "int4",
        BigInt(_) | Int8(_) => "int8",
        Real | Float4 => "float4",
        Float(_) | Double(_) | DoublePrecision | Float8 => "float8",
        Boolean | Bool => "bool",
        Varchar(_) | CharacterVarying(_) | CharVarying(_) => "varchar",
        Char(_) | Character(_) => "bpchar",
        Decimal(_) | Numeric(_) | Dec(_) => "numeric",
        Timestamp(_, Tz | WithTimeZone) => "timestamptz",
        Timestamp(..) => "timestamp",
        Time(..) => "time",
        Array(ast::ArrayElemTypeDef::SquareBracket(element, _)) => return type_name(element),
        Custom(name, _) => return parts(name).pop(),
        other => return Some(other.to_string().to_lowercase()),
    };
    Some(name.into())
}

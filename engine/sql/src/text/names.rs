//! Names as PostgreSQL reads and gives them.

use datafusion::sql::sqlparser::ast::{self, Expr, Ident, ObjectName, TrimWhereField};
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Result, bail};

/// A name as it is stored: in lower case, unless it was quoted.
pub(crate) fn ident(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

/// Whether a token is this word, in any case and without quotes.
pub(super) fn is_word(token: &Token, word: &str) -> bool {
    matches!(token, Token::Word(found) if found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word))
}

/// A stored name as a node of a syntax tree, which [`ident`] reads back unchanged.
pub(crate) fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

fn parts(name: &ObjectName) -> Vec<String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(ident).collect()
}

/// The name of a table or a view. Each is in the schema `public`, which may be written.
pub(crate) fn relation_name(name: &ObjectName) -> Result<String> {
    match &parts(name)[..] {
        [name] if !name.is_empty() && !name.contains('\0') => Ok(name.clone()),
        [schema, name] if schema == "public" && !name.is_empty() && !name.contains('\0') => {
            Ok(name.clone())
        }
        [_] => bail!(Syntax, "a name must not be empty, or hold the character 0"),
        _ => bail!(Unsupported, "{name}: schemas other than public are not supported"),
    }
}

/// The name of a column, without a table.
pub(crate) fn simple_name(name: &ObjectName) -> Result<String> {
    match <[_; 1]>::try_from(parts(name)) {
        Ok([name]) => Ok(name),
        Err(_) => bail!(Syntax, "name the column {name} without its table"),
    }
}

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

//! Readies a syntax tree for DataFusion: arguments go in, columns get PostgreSQL's names, and
//! clauses that DataFusion would pass over in silence are refused.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, CastKind, DataType, ExactNumberInfo, Expr, Ident, SelectItem, TableFactor, TimezoneInfo,
    UnaryOperator, VisitMut, VisitorMut,
};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Error, Result, bail};
use hashbrown::HashSet;

use crate::error::refuse_any;
use crate::text::{ident, output_name, parameter};
use crate::types::max_chars;

pub(super) fn bind(query: &mut ast::Query, arguments: &[Value]) -> Result<()> {
    query.visit(&mut Binder { arguments }).break_value().map_or(Ok(()), Err)
}

/// DataFusion needs the columns of a SELECT to differ in name, so a repeated name is given a
/// suffix after a zero character. This takes it off.
pub(super) fn shown_name(name: &str) -> &str {
    name.split('\0').next().unwrap_or(name)
}

struct Binder<'a> {
    arguments: &'a [Value],
}

fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Binder<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        flow(refuse_any(&[
            (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
            (query.with.as_ref().is_some_and(|with| with.recursive), "WITH RECURSIVE"),
        ]))
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        name_columns(&mut select.projection);
        flow(refuse_any(&[
            (select.into.is_some(), "SELECT INTO"),
            (select.projection.is_empty(), "SELECT with no column"),
        ]))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        let (version, sample) = match table {
            TableFactor::Table { version, sample, .. } => (version.is_some(), sample.is_some()),
            TableFactor::Derived { sample, .. } => (false, sample.is_some()),
            _ => (false, false),
        };
        flow(refuse_any(&[(version, "AS OF"), (sample, "TABLESAMPLE")]))
    }

    /// The least INTEGER is written as minus a number that is no INTEGER, so it is read first.
    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        if let Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } = expr
            && let Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) =
                &**operand
            && digits.parse() == Ok(i64::MIN.unsigned_abs())
        {
            *expr = argument(&i64::MIN.into());
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(self.bind_expr(expr))
    }
}

impl Binder<'_> {
    fn bind_expr(&self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Value(literal) => match &mut literal.value {
                ast::Value::Placeholder(name) => {
                    *expr = argument(&self.arguments[parameter(name)?])
                }
                ast::Value::NationalStringLiteral(text)
                | ast::Value::UnicodeStringLiteral(text) => {
                    literal.value = ast::Value::SingleQuotedString(std::mem::take(text));
                }
                // A whole number past INTEGER is a FLOAT, unless that would round it back into range.
                ast::Value::Number(digits, _)
                    if digits.replace('_', "").parse::<i64>().is_err() =>
                {
                    let whole = !digits.contains(['.', 'e', 'E']);
                    if SqlType::Float.parse(&digits.replace('_', ""))?
                        == Value::Float(2f64.powi(63))
                        && whole
                    {
                        bail!(OutOfRange, "{digits} is out of range for INTEGER");
                    }
                    digits.push_str(if whole { ".0" } else { "" });
                }
                _ => {}
            },
            Expr::Cast { kind: CastKind::TryCast | CastKind::SafeCast, .. } => {
                bail!(Unsupported, "TRY_CAST is not supported")
            }
            Expr::Cast { data_type, .. } if max_chars(data_type).is_some() => {
                bail!(
                    Unsupported,
                    "CAST to {data_type} is not supported. Cast to TEXT, and cut it with left()"
                )
            }
            _ => {}
        }
        Ok(())
    }
}

/// An argument as a node of the tree. It is never parsed, so text stays text.
///
/// Text takes its type from where it stands, as a quoted literal does. Other values are cast,
/// which also keeps `ORDER BY $1` from naming a column by its place.
fn argument(value: &Value) -> Expr {
    let text = Expr::value(ast::Value::SingleQuotedString(value.to_string()));
    let data_type = match value {
        Value::Null => return Expr::value(ast::Value::Null),
        Value::Boolean(truth) => return Expr::value(ast::Value::Boolean(*truth)),
        Value::Integer(_) => DataType::BigInt(None),
        Value::Float(_) => DataType::Float(ExactNumberInfo::None),
        Value::Timestamp(_) => DataType::Timestamp(None, TimezoneInfo::None),
        Value::Date(_) => DataType::Date,
        _ => return text,
    };
    Expr::Cast { kind: CastKind::Cast, expr: Box::new(text), data_type, format: None }
}

fn name_columns(items: &mut [SelectItem]) {
    let all_columns = items.iter().any(|item| matches!(item, SelectItem::Wildcard(_)));
    let all_of: Vec<String> = items
        .iter()
        .filter_map(|item| match item {
            SelectItem::QualifiedWildcard(
                ast::SelectItemQualifiedWildcardKind::ObjectName(table),
                _,
            ) => table.0.last()?.as_ident().map(ident),
            _ => None,
        })
        .collect();
    let mut taken = HashSet::new();
    for (place, item) in items.iter_mut().enumerate() {
        let (name, is_column, in_wildcard) = match &*item {
            SelectItem::UnnamedExpr(Expr::Identifier(name)) => (ident(name), true, all_columns),
            SelectItem::UnnamedExpr(expr @ Expr::CompoundIdentifier(path)) => (
                output_name(expr),
                true,
                all_columns || all_of.contains(&ident(&path[path.len() - 2])),
            ),
            SelectItem::UnnamedExpr(expr) => {
                // `*, id::text` takes its name from a column that the wildcard also gives.
                let renames =
                    matches!(expr, Expr::Cast { .. } | Expr::Nested(_) | Expr::Case { .. });
                (output_name(expr), false, renames && (all_columns || !all_of.is_empty()))
            }
            SelectItem::ExprWithAlias { alias, .. } => (ident(alias), false, false),
            _ => continue,
        };
        let repeated = in_wildcard || !taken.insert(name.clone());
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item
            && (repeated || !is_column)
        {
            let alias =
                Ident::with_quote('"', if repeated { format!("{name}\0{place}") } else { name });
            let expr = std::mem::replace(expr, Expr::value(ast::Value::Null));
            *item = SelectItem::ExprWithAlias { expr, alias };
        }
    }
}

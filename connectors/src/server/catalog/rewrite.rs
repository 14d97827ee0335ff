//! Takes out of a query what only PostgreSQL's catalog has: its schema, functions, casts and operators.

use std::ops::ControlFlow;
use std::sync::LazyLock;

use freshetdb::quote_literal as literal;
use regex::{Captures, Regex};
use sqlparser::ast::{
    BinaryOperator, DataType, Expr, FunctionArguments, Ident, ObjectName, Query, Select,
    SelectItem, SetExpr, Value, VisitorMut,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::{Parser, ParserError, ParserOptions};

use super::empty;
use crate::server::fault::{Fault, Result, fault, refuse};

/// A definition may repeat its arguments, so calls inside one another grow fast.
const MAX_EXPANSION_BYTES: usize = 64 << 10;

static PLACE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\$([1-9])").expect("it is a regular expression"));

/// It keeps strings as they were written, so that they print the same.
pub(super) fn parser(sql: &str) -> Result<Parser<'static>, ParserError> {
    let options = ParserOptions::new().with_unescape(false);
    Parser::new(&PostgreSqlDialect {}).with_options(options).try_with_sql(sql)
}

fn definition(name: &str) -> Option<&'static str> {
    include_str!("functions.txt").lines().find_map(|it| it.strip_prefix(name)?.strip_prefix(" = "))
}

fn unreadable(cause: ParserError) -> Fault {
    fault!("0A000", "this use of pg_catalog is not supported: {cause}")
}

fn expression(sql: &str) -> Result<Expr> {
    parser(sql).and_then(|mut parser| parser.parse_expr()).map_err(unreadable)
}

fn expand(definition: &str, arguments: &[String]) -> Result<Expr> {
    let sql = PLACE.replace_all(definition, |place: &Captures| {
        let argument = arguments.get(usize::from(place[1].as_bytes()[0] - b'1'));
        format!("({})", argument.map_or("NULL", String::as_str))
    });
    if sql.len() > MAX_EXPANSION_BYTES {
        refuse!("54000", "the functions of pg_catalog are nested too deeply");
    }
    expression(&format!("({sql})"))
}

pub(super) fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// The name of something that is, or may be, in `pg_catalog`.
pub(super) fn bare(name: &ObjectName) -> Option<String> {
    match &name.0[..] {
        [bare] => bare.as_ident().map(folded),
        [schema, bare] if folded(schema.as_ident()?) == "pg_catalog" => bare.as_ident().map(folded),
        _ => None,
    }
}

fn catalog_type(data_type: &DataType) -> Option<String> {
    match data_type {
        DataType::Regclass => Some("regclass".into()),
        DataType::Custom(name, _) => bare(name),
        _ => None,
    }
}

/// What PostgreSQL calls the column of an expression.
pub(super) fn label(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(folded(name)),
        Expr::CompoundIdentifier(names) => names.last().map(folded),
        Expr::Function(call) => bare(&call.name),
        Expr::Cast { expr, data_type, .. } => label(expr).or_else(|| catalog_type(data_type)),
        _ => None,
    }
}

pub(super) struct Rewriter<'a> {
    user: &'a str,
    pub has_changed: bool,
}

impl<'a> Rewriter<'a> {
    pub fn new(user: &'a str) -> Self {
        Self { user, has_changed: false }
    }

    /// Replaces each SELECT that reads no row with a plain one, and says whether the whole gives none.
    fn blank(&mut self, body: &mut SetExpr) -> Result<bool> {
        match body {
            SetExpr::SetOperation { left, right, .. } => Ok(self.blank(left)? & self.blank(right)?),
            SetExpr::Select(select) => {
                let Some((plain, has_row)) = empty::replacement(select) else { return Ok(false) };
                **select =
                    parser(&plain).and_then(|mut it| it.parse_select()).map_err(unreadable)?;
                self.has_changed = true;
                Ok(!has_row)
            }
            _ => Ok(false),
        }
    }

    fn unqualify(&mut self, name: &mut ObjectName) {
        if name.0.len() == 2 && bare(name).is_some() {
            name.0.remove(0);
            self.has_changed = true;
        }
    }

    fn replacement(&mut self, expr: &mut Expr) -> Result<Option<Expr>> {
        Ok(Some(match expr {
            Expr::Collate { expr, collation } if bare(collation).as_deref() == Some("default") => {
                (**expr).clone()
            }
            Expr::BinaryOp { left, op: BinaryOperator::PGCustomBinaryOperator(name), right } => {
                let sign = name.last().map_or("", String::as_str);
                expression(&format!("({left}) {sign} ({right})"))?
            }
            Expr::Cast { expr, data_type, .. } => {
                let is_text =
                    matches!(&**expr, Expr::Value(it) if !matches!(it.value, Value::Number(..)));
                let found = match catalog_type(data_type).as_deref() {
                    Some("regclass") if is_text => definition("to_regclass"),
                    name => name.and_then(|name| definition(&format!("::{name}"))),
                };
                return found.map(|found| expand(found, &[expr.to_string()])).transpose();
            }
            Expr::Function(call) => match (bare(&call.name).as_deref(), &call.args) {
                (Some("current_user" | "session_user"), FunctionArguments::None) => {
                    expression(&literal(self.user))?
                }
                (Some(name), FunctionArguments::List(list))
                    if let Some(found) = definition(name) =>
                {
                    expand(found, &Vec::from_iter(list.args.iter().map(ToString::to_string)))?
                }
                _ => {
                    self.unqualify(&mut call.name);
                    return Ok(None);
                }
            },
            _ => return Ok(None),
        }))
    }
}

fn flow(outcome: Result<()>) -> ControlFlow<Fault> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Rewriter<'_> {
    type Break = Fault;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Fault> {
        flow(self.blank(&mut query.body).map(|is_blank| _ = query.order_by.take_if(|_| is_blank)))
    }

    /// A call or a cast may be replaced, and its column keeps the name.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Fault> {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr @ (Expr::Function(_) | Expr::Cast { .. })) = item
                && let Some(name) = label(expr)
            {
                let alias = Ident::with_quote('"', name);
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<Fault> {
        self.unqualify(name);
        self.has_changed |= bare(name).is_some_and(|name| super::is_relation(&name));
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Fault> {
        flow(self.replacement(expr).map(|replacement| {
            if let Some(replacement) = replacement {
                (*expr, self.has_changed) = (replacement, true);
            }
        }))
    }
}

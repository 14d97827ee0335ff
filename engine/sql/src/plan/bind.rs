//! Readies a syntax tree for DataFusion: arguments go in, forms that it reads otherwise than
//! PostgreSQL are rewritten, and those that it would pass over or get wrong are refused.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, Expr, SetExpr, SetOperator, SetQuantifier, TableFactor,
    UnaryOperator, VisitMut, VisitorMut,
};
use freshet_storage::data::Value;
use freshet_storage::{Error, Result, bail};

use super::calls::{bind_call, collate_order, prepare_call};
use super::columns::{name_columns, unhide_sort_inputs};
use super::literals::{self, argument, take};
use super::relations::Relations;
use super::typing::{AMONG, SETTLE};
use super::using::Using;
use crate::error::refuse_any;
use crate::functions::Arithmetic;
use crate::text::{ident, output_name, parameter};

/// DataFusion writes out the operand of BETWEEN and coalesce twice, so each level doubles the plan.
const MAX_DOUBLINGS: usize = 8;

pub(super) fn bind(
    query: &mut ast::Query,
    relations: &Relations,
    arguments: &[Value],
) -> Result<()> {
    let mut binder = Binder {
        using: Using { relations, arguments, local_names: Vec::new() },
        queries: 0,
        doublings: 0,
    };
    query.visit(&mut binder).break_value().map_or(Ok(()), Err)
}

struct Binder<'a> {
    using: Using<'a>,
    /// How many queries, and how many BETWEENs and coalesces, enclose the node.
    queries: usize,
    doublings: usize,
}

fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Binder<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        self.queries += 1;
        flow(collate_order(query))?;
        self.using.local_names.extend(
            query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| ident(&cte.alias.name)),
        );
        flow(refuse_any(&[
            (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
            (query.with.as_ref().is_some_and(|with| with.recursive), "WITH RECURSIVE"),
            (counts_copies(&query.body), "INTERSECT ALL or EXCEPT ALL"),
        ]))
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        self.queries -= 1;
        flow(unhide_sort_inputs(query, self.queries == 0))
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        flow(self.using.expand(select))?;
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

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(prepare_call(expr))?;
        self.doublings += usize::from(doubles(expr));
        if let Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } = expr {
            match &mut **operand {
                // The least INTEGER is written as minus a number that is no INTEGER.
                Expr::Value(ast::ValueWithSpan {
                    value: ast::Value::Number(digits, _), ..
                }) if digits.parse() == Ok(i64::MIN.unsigned_abs()) => {
                    *expr = argument(&i64::MIN.into());
                }
                // DataFusion would negate only its first part.
                Expr::Interval(_) => **operand = Expr::Nested(Box::new(take(operand))),
                // The parser reads `-2 ^ 2` as `-(2 ^ 2)`.
                Expr::BinaryOp { left, op: BinaryOperator::PGExp, .. } => {
                    **left = Expr::UnaryOp { op: UnaryOperator::Minus, expr: left.clone() };
                    *expr = take(operand);
                }
                _ => {}
            }
        }
        if self.doublings > MAX_DOUBLINGS {
            return ControlFlow::Break(freshet_storage::error!(
                Limit,
                "BETWEEN and coalesce nest past the limit of {MAX_DOUBLINGS} levels"
            ));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.doublings -= usize::from(doubles(expr));
        flow(bind_call(expr).and_then(|()| self.bind_expr(expr)))
    }
}

impl Binder<'_> {
    fn bind_expr(&self, expr: &mut Expr) -> Result<()> {
        let name = function_name(expr);
        match expr {
            Expr::Value(literal) => match &mut literal.value {
                ast::Value::Placeholder(name) => {
                    *expr = argument(&self.using.arguments[parameter(name)?])
                }
                ast::Value::NationalStringLiteral(text)
                | ast::Value::UnicodeStringLiteral(text) => {
                    literal.value = ast::Value::SingleQuotedString(std::mem::take(text));
                }
                ast::Value::Number(digits, _) => {
                    if let Some(exact) = literals::number(digits)? {
                        *expr = exact;
                    }
                }
                _ => {}
            },
            Expr::Cast { kind: CastKind::TryCast | CastKind::SafeCast, .. } => {
                bail!(Unsupported, "TRY_CAST is not supported")
            }
            Expr::BinaryOp { left, op, right } if Arithmetic::written(op).is_some() => {
                [left, right].into_iter().for_each(|operand| literals::keep_zeros(operand));
            }
            Expr::BinaryOp { left: operand, .. }
            | Expr::InList { expr: operand, .. }
            | Expr::InSubquery { expr: operand, .. }
            | Expr::Between { expr: operand, .. } => {
                refuse_any(&[(
                    matches!(**operand, Expr::Tuple(_)),
                    "comparing rows of several values",
                )])?;
            }
            Expr::Function(call) if name.as_deref() == Some("current_version") => {
                if !call.to_string().ends_with("()") {
                    bail!(InvalidStatement, "current_version() takes no argument");
                }
                *expr = argument(&self.using.relations.version()?);
            }
            Expr::Interval(interval) => *expr = literals::interval(interval)?,
            Expr::Case { .. } => *expr = custom(take(expr), SETTLE, argument(&Value::Null)),
            Expr::AnyOp { right, .. } | Expr::AllOp { right, .. }
                if matches!(**right, Expr::Subquery(_)) => {}
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => {
                *expr = custom(take(left), AMONG, take(right))
            }
            Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => {
                let among = Box::new(custom(take(left), AMONG, take(right)));
                *expr = Expr::UnaryOp { op: UnaryOperator::Not, expr: among }
            }
            Expr::AnyOp { .. } | Expr::AllOp { .. } => {
                bail!(Unsupported, "with an array, only = ANY and <> ALL are supported")
            }
            _ => {}
        }
        Ok(())
    }
}

/// One of the operators by which [`super::Typing`] hears of other forms.
fn custom(left: Expr, name: &str, right: Expr) -> Expr {
    let op = BinaryOperator::Custom(name.into());
    Expr::Nested(Box::new(Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }))
}

pub(super) fn function_name(expr: &Expr) -> Option<String> {
    matches!(expr, Expr::Function(_)).then(|| output_name(expr))
}

fn doubles(expr: &Expr) -> bool {
    matches!(expr, Expr::Between { .. })
        || function_name(expr).is_some_and(|name| name == "coalesce")
}

fn counts_copies(body: &SetExpr) -> bool {
    let SetExpr::SetOperation { left, op, set_quantifier, right } = body else { return false };
    (*op != SetOperator::Union && *set_quantifier == SetQuantifier::All)
        || counts_copies(left)
        || counts_copies(right)
}

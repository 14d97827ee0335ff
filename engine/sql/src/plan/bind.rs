//! Readies a syntax tree for DataFusion: arguments go in, forms that it reads otherwise than
//! PostgreSQL are rewritten, and those that it would pass over or get wrong are refused.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::FunctionArg::Unnamed;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, Expr, SelectItem, TableFactor, UnaryOperator, VisitMut,
    VisitorMut,
};
use freshet_storage::data::Value;
use freshet_storage::{Error, Result, bail};

use super::calls::{bind_call, collate_order, prepare_call};
use super::literals::{self, argument, take};
use super::relations::Relations;
use super::typing::{AMONG, ESCAPE, PLUS, SETTLE};
use crate::error::refuse_any;
use crate::functions::Arithmetic;
use crate::text::{balanced, ident, output_name, parameter, quoted, template, too_deep};

/// Operators and calls, one inside another. A run of AND or OR counts as a few.
const MAX_DEPTH: usize = 1000;

pub(super) fn bind(
    query: &mut ast::Query,
    relations: &Relations,
    arguments: &[Value],
) -> Result<()> {
    let mut binder = Binder { relations, arguments, depth: 0 };
    query.visit(&mut binder).break_value().map_or(Ok(()), Err)
}

struct Binder<'a> {
    relations: &'a Relations<'a>,
    arguments: &'a [Value],
    /// How many expressions enclose the node.
    depth: usize,
}

fn flow(result: Result<()>) -> ControlFlow<Error> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Binder<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        flow(collate_order(query))?;
        flow(refuse_any(&[(
            !query.locks.is_empty(),
            "FOR UPDATE or FOR SHARE, but at the end of a SELECT statement,",
        )]))
    }

    /// A column is named for its expression as that was written.
    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item {
                let alias = quoted(&output_name(expr));
                *item = SelectItem::ExprWithAlias { expr: take(expr), alias };
            }
        }
        ControlFlow::Continue(())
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
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return ControlFlow::Break(too_deep());
        }
        balance(expr);
        call_bare_name(expr);
        let added = function_name(expr).and_then(|name| self.relations.function(&name));
        flow(prepare_call(expr, added.is_some()))?;
        flow(self.check_added_call(expr))?;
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
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        flow(bind_call(expr).and_then(|()| self.bind_expr(expr)))
    }
}

impl Binder<'_> {
    /// Refuses a function of the program's where it cannot be called, and the clauses that
    /// DataFusion would pass over.
    fn check_added_call(&self, expr: &Expr) -> Result<()> {
        let Expr::Function(call) = expr else { return Ok(()) };
        let Some(added) = function_name(expr).and_then(|it| self.relations.function(&it)) else {
            return Ok(());
        };
        let (name, ast::FunctionArguments::List(given)) = (added.name(), &call.args) else {
            bail!(Syntax, "{}() takes plain values", added.name());
        };
        let is_plain = |given: &_| matches!(given, Unnamed(ast::FunctionArgExpr::Expr(_)));
        let is_over_rows = given.duplicate_treatment.is_some()
            || !given.clauses.is_empty()
            || call.filter.is_some()
            || call.over.is_some();
        if !given.args.iter().all(is_plain) {
            bail!(UndefinedFunction, "{name}() takes plain values, with no name and no *");
        } else if is_over_rows && !added.is_aggregate() {
            bail!(WrongObjectType, "{name}() is no aggregate, and takes nothing but its arguments");
        }
        refuse_any(&[
            (call.null_treatment.is_some(), "IGNORE NULLS or RESPECT NULLS with this function"),
            (!call.within_group.is_empty(), "WITHIN GROUP with this function"),
            (call.over.is_some() && !given.clauses.is_empty(), "ORDER BY in a call with OVER"),
        ])
    }

    fn bind_expr(&self, expr: &mut Expr) -> Result<()> {
        let name = function_name(expr);
        match expr {
            Expr::Value(literal) => match &mut literal.value {
                ast::Value::Placeholder(name) => {
                    *expr = argument(&self.arguments[parameter(name)?])
                }
                ast::Value::UnicodeStringLiteral(text) => {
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
            Expr::UnaryOp { op: UnaryOperator::Plus, expr: operand } => {
                *expr = custom(take(operand), PLUS, argument(&Value::Null))
            }
            Expr::Function(call) if name.as_deref() == Some("current_version") => {
                if !call.to_string().ends_with("()") {
                    bail!(InvalidStatement, "current_version() takes no argument");
                }
                *expr = argument(&self.relations.version()?);
            }
            Expr::Like { pattern, escape_char, .. } | Expr::ILike { pattern, escape_char, .. } => {
                if let Some(escape) = escape_char.take() {
                    **pattern = custom(take(pattern), ESCAPE, *escape);
                }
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

/// Makes a call of a function that needs no parentheses, which the parser has taken for a column.
fn call_bare_name(expr: &mut Expr) {
    let Expr::Identifier(word @ ast::Ident { quote_style: None, .. }) = expr else { return };
    let query = match &*ident(word) {
        "current_schema" => template("SELECT current_schema()"),
        "current_catalog" => template("SELECT current_database()"),
        _ => return,
    };
    if let Some([SelectItem::UnnamedExpr(call)]) =
        query.body.as_select().map(|it| &it.projection[..])
    {
        *expr = call.clone();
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

/// The parser nests a run of AND or OR to the left, as deep as it is long.
fn balance(expr: &mut Expr) {
    let Expr::BinaryOp { left, op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } = expr
    else {
        return;
    };
    let op = op.clone();
    let continues = |expr: &Expr| matches!(expr, Expr::BinaryOp { op: own, .. } if *own == op);
    if !continues(left) {
        return;
    }
    let (mut terms, mut rest) = (Vec::new(), take(expr));
    while continues(&rest)
        && let Expr::BinaryOp { left, right, .. } = &mut rest
    {
        terms.push(take(right));
        rest = take(left);
    }
    terms.push(rest);
    terms.reverse();
    // The parentheses keep the parts from being taken for runs again.
    let join = |left: Expr, right: Expr| {
        Expr::Nested(
            Expr::BinaryOp { left: left.into(), op: op.clone(), right: right.into() }.into(),
        )
    };
    *expr = balanced(terms, join).expect("it has terms");
}

//! The expressions of CHECK and DEFAULT, on their way into the catalog as text and out again.

use std::ops::ControlFlow;

use arrow::array::ArrayRef;
use datafusion::sql::sqlparser::ast::{self, Expr, Ident, visit_expressions_mut};
use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::data::{Cells, SqlType, Value, conform_array};
use freshet_storage::store::Catalog;
use freshet_storage::{Check, Column, ColumnDefault, Definition, Result, bail};

use super::formula::Formula;
use super::rules::compile_check;
use super::trees::has_subquery;
use crate::error::syntax;
use crate::on_deep_stack;
use crate::text::{Tokens, ident, quote_identifier, quote_literal};

/// A CHECK of `table`, if `expr` can be one.
pub(crate) fn declare_check(expr: &Expr, table: &Definition, catalog: &Catalog) -> Result<Check> {
    declare_condition("CHECK", expr, table, catalog)
}

/// A condition on the rows of `table`, for a clause of that name.
pub(super) fn declare_condition(
    clause: &str,
    expr: &Expr,
    table: &Definition,
    catalog: &Catalog,
) -> Result<Check> {
    let (mut expr, mut columns) = (of_one_row(expr, clause)?, Vec::new());
    each_node(&mut expr, |node| {
        // The table may be renamed, so its name is not kept.
        if let Expr::CompoundIdentifier(path) = node
            && let [.., qualifier, name] = &path[..]
            && ident(qualifier) == table.name.bare()
        {
            *node = Expr::Identifier(name.clone());
        }
        if let Expr::Identifier(name) = node
            && let Ok(place) = table.column(&ident(name))
            && let named = (ident(name), table.columns[place].id())
            && !columns.contains(&named)
        {
            columns.push(named);
        }
    });
    let check = Check { sql: print(expr), columns };
    let (places, formula) = compile_check(&check, table, catalog)?;
    let no_rows = |at: usize| {
        arrow::array::new_empty_array(&table.columns[places[at]].sql_type().arrow_type())
    };
    expect_boolean(clause, &check.sql, &formula, no_rows).map(|()| check)
}

/// Refuses a condition of another type. `no_rows` has an empty array for each of its columns.
pub(super) fn expect_boolean(
    clause: &str,
    sql: &str,
    formula: &Formula,
    no_rows: impl Fn(usize) -> ArrayRef,
) -> Result<()> {
    let verdicts = formula.evaluate(no_rows, 0, 0)?.remove(0);
    match conform_array(&verdicts)?.1 {
        found if found == SqlType::Boolean || verdicts.data_type().is_null() => Ok(()),
        other => bail!(TypeMismatch, "{clause} takes a BOOLEAN, and ({sql}) is {other}"),
    }
}

/// A CHECK's expression, with the names that its columns have now.
pub(crate) fn check_text(check: &Check, table: &Definition) -> Result<String> {
    on_deep_stack(|| {
        let mut expr = parse(&check.sql)?;
        each_node(&mut expr, |node| {
            if let Expr::Identifier(name) = node
                && let Some((then, id)) =
                    check.columns.iter().find(|(then, _)| *then == ident(name))
                && let Some(now) = table.place_of(*id).map(|place| table.columns[place].name())
                && now != then
            {
                *name = if is_plain(now) { Ident::new(now) } else { Ident::with_quote('"', now) };
            }
        });
        Ok(print(expr))
    })
}

/// The text to store for a DEFAULT of `column`, if `expr` can be one.
pub(crate) fn declare_default(expr: &Expr, column: &Column, catalog: &Catalog) -> Result<String> {
    let sql = print(of_one_row(expr, "DEFAULT")?);
    let formula = Formula::of_text(&sql, &[], catalog).map_err(|error| match error.sqlstate() {
        "42703" => freshet_storage::error!(Unsupported, "DEFAULT cannot read a column: {sql}"),
        _ => error,
    })?;
    // Any time shows whether the value has a type that the column takes.
    value_of(&formula, column, 0).map(|_| sql)
}

/// The value that a column's default gives every row at `now`: NULL if it has no default, and
/// `None` if rows differ, as with a counter or `random()`.
pub(crate) fn constant_default(
    column: &Column,
    now: i64,
    catalog: &Catalog,
) -> Result<Option<Value>> {
    match column.default() {
        None => Ok(Some(Value::Null)),
        Some(ColumnDefault::Counter(_)) => Ok(None),
        Some(ColumnDefault::Expression(sql)) => {
            let formula = Formula::of_text(sql, &[], catalog)?;
            (!formula.is_volatile).then(|| value_of(&formula, column, now)).transpose()
        }
    }
}

/// What `column` would store for a default. NULL is left for the row to be refused for.
pub(super) fn value_of(default: &Formula, column: &Column, now: i64) -> Result<Value> {
    let array = default.evaluate(|_| unreachable!("a default is given no column"), 1, now)?;
    match Cells::of(&conform_array(&array[0])?.0).value(0) {
        Value::Null => Ok(Value::Null),
        value => column.accept(value),
    }
}

/// A copy of an expression that reads nothing but its row.
pub(super) fn of_one_row(expr: &Expr, clause: &str) -> Result<Expr> {
    if has_subquery(expr) {
        bail!(Unsupported, "{clause} cannot use a subquery");
    }
    let (mut expr, mut has_parameter) = (expr.clone(), false);
    each_node(&mut expr, |node| {
        has_parameter |=
            matches!(node, Expr::Value(value) if matches!(value.value, ast::Value::Placeholder(_)));
    });
    if has_parameter {
        bail!(UndefinedParameter, "{clause} cannot use a parameter. Write the value itself");
    }
    Ok(expr)
}

/// The expression that [`print`] wrote.
pub(super) fn parse(sql: &str) -> Result<Expr> {
    let mut parser = Tokens::of(sql)?.parser();
    let expr = parser.parse_expr().and_then(|expr| parser.expect_token(&Token::EOF).map(|_| expr));
    expr.map_err(|error| syntax(&error))
}

/// An expression as text that reads back the same. sqlparser's own does not where text has two
/// quotes together or one after a backslash, nor for `- -1`, which would begin a comment.
pub(super) fn print(mut expr: Expr) -> String {
    let verbatim = |literal: &mut ast::Value| {
        if let ast::Value::SingleQuotedString(text)
        | ast::Value::EscapedStringLiteral(text)
        | ast::Value::UnicodeStringLiteral(text) = literal
        {
            *literal = ast::Value::Placeholder(quote_literal(text));
        }
    };
    each_node(&mut expr, |node| match node {
        Expr::Value(literal) => verbatim(&mut literal.value),
        Expr::TypedString(typed) => verbatim(&mut typed.value.value),
        Expr::Identifier(name) if name.quote_style.is_some() => {
            *name = Ident::new(quote_identifier(&name.value));
        }
        Expr::UnaryOp { expr: operand, .. } if operand.to_string().starts_with(['-', '+', '~']) => {
            **operand = Expr::Nested(operand.clone());
        }
        _ => {}
    });
    expr.to_string()
}

/// Whether a name reads back the same without quotes.
fn is_plain(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && ALL_KEYWORDS.binary_search(&&*name.to_ascii_uppercase()).is_err()
}

pub(super) fn each_node(expr: &mut Expr, mut visit: impl FnMut(&mut Expr)) {
    _ = visit_expressions_mut(expr, |node| {
        visit(node);
        ControlFlow::<()>::Continue(())
    });
}

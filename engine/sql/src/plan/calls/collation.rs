//! COLLATE, where values are compared or sorted. Their keys take their places:
//!
//! ```text
//! a = b COLLATE NOCASE       collate(a, 'nocase') = collate(b, 'nocase')
//! ```

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, OrderByExpr, OrderByKind};
use freshet_storage::{Result, bail};

use super::{call, text};
use crate::functions::Collation;
use crate::plan::literals::take;
use crate::text::ident;

/// Has a query sort by the keys of the collations that its ORDER BY names.
pub(in crate::plan) fn collate_order(query: &mut ast::Query) -> Result<()> {
    match &mut query.order_by {
        Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), .. }) => collate_keys(keys),
        _ => Ok(()),
    }
}

pub(super) fn collate_keys(keys: &mut [OrderByExpr]) -> Result<()> {
    keys.iter_mut().try_for_each(|key| collate(vec![&mut key.expr]))
}

pub(super) fn collate_operands(expr: &mut Expr) -> Result<()> {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    match expr {
        Expr::BinaryOp { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right }
        | Expr::IsDistinctFrom(left, right)
        | Expr::IsNotDistinctFrom(left, right)
        | Expr::Like { expr: left, pattern: right, escape_char: None, .. } => {
            collate(vec![left, right])
        }
        Expr::Between { expr, low, high, .. } => collate(vec![expr, low, high]),
        Expr::InList { expr, list, .. } => collate([&mut **expr].into_iter().chain(list).collect()),
        _ => Ok(()),
    }
}

/// Puts their keys in the place of operands that are compared, if any names a collation.
fn collate(mut operands: Vec<&mut Expr>) -> Result<()> {
    let mut chosen = None;
    for operand in &mut operands {
        let Some(name) = take_collation(operand) else { continue };
        let collation = Collation::named(&name)?;
        if chosen.replace((collation, name)).is_some_and(|(other, _)| other != collation) {
            bail!(InvalidStatement, "the operands of one comparison name two collations");
        }
    }
    if let Some((_, name)) = chosen.filter(|(collation, _)| *collation != Collation::Binary) {
        operands
            .into_iter()
            .for_each(|operand| *operand = call("collate", [take(operand), text(&name)]));
    }
    Ok(())
}

/// Takes COLLATE off an expression, and gives its name.
pub(super) fn take_collation(expr: &mut Expr) -> Option<String> {
    match expr {
        Expr::Nested(inner) => take_collation(inner),
        Expr::Collate { expr: inner, collation } => {
            let name = collation.0.last().and_then(|part| part.as_ident()).map(ident);
            *expr = take(inner);
            name
        }
        _ => None,
    }
}

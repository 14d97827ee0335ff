//! References from a subquery to the columns of the queries around it.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ExprSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};

/// The outer columns that a plan uses, each once.
pub fn outer_columns(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let mut found = Vec::new();
    plan.apply(|node| {
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                if let Expr::OuterReferenceColumn(_, column) = expr
                    && !found.contains(column)
                {
                    found.push(column.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(found)
}

/// Those of them that `outer` has.
pub fn correlation(plan: &LogicalPlan, outer: &DFSchema) -> Result<Vec<Column>> {
    let mut columns = outer_columns(plan)?;
    columns.retain(|column| outer.has_column(column));
    Ok(columns)
}

pub(super) fn refers_to(expr: &Expr, outer: &DFSchema) -> bool {
    let found = expr.exists(|expr| {
        Ok(matches!(expr, Expr::OuterReferenceColumn(_, column) if outer.has_column(column)))
    });
    found.unwrap_or(true)
}

/// Replaces the outer references for which `local` has a column.
pub fn redirect(expr: Expr, local: impl Fn(&Column) -> Option<Column>) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| match &expr {
        Expr::OuterReferenceColumn(_, outer) if let Some(column) = local(outer) => {
            Ok(Transformed::yes(Expr::Column(column)))
        }
        _ => Ok(Transformed::no(expr)),
    });
    Ok(replaced?.data)
}

/// A subquery's expression, as the query whose rows have the schema `outer` would write it.
pub(super) fn lift(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    redirect(expr, |column| outer.has_column(column).then(|| column.clone()))
}

/// The reverse of [`lift`].
pub fn lower(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| match expr {
        Expr::Column(column) if outer.has_column(&column) => {
            let field = outer.field_from_column(&column)?.clone();
            Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

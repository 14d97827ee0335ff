//! The limits on a plan's size, which keep DataFusion's passes from taking exponential time.
//!
//! DataFusion writes out the operands of BETWEEN and `coalesce` twice, and writes a column's
//! expression into each condition that uses it. Nested, either doubles the plan at each level.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Case, Expr, LogicalPlan};
use hashbrown::HashMap;

use super::build::refuse;
use super::coalesce;

/// Steps, each on the result of the last.
const MAX_DEPTH: usize = 1000;
/// An expression may grow by this many terms, or else to this many times its size.
const MAX_GROWTH: usize = 5000;
const MAX_FACTOR: usize = 16;
const MAX_VISITS: usize = 50_000;

pub(super) fn check_depth(plan: &LogicalPlan) -> Result<()> {
    let mut level = vec![plan];
    for _ in 0..MAX_DEPTH {
        level = level.into_iter().flat_map(LogicalPlan::inputs).collect();
        if level.is_empty() {
            return Ok(());
        }
    }
    refuse!(
        Limit,
        "the query is past the limit of {MAX_DEPTH} steps in a row, such as joins and subqueries"
    )
}

/// Refuses an expression that DataFusion would take exponential time over. It types the parts of a CASE
/// several times, compiles an inner CASE again if that uses fewer columns, and makes a CASE of `coalesce`.
pub(super) fn check_choices(expr: &Expr) -> Result<()> {
    let Terms { given, written } = visits(expr)?;
    if written > (given + MAX_VISITS).max(given * MAX_FACTOR * MAX_FACTOR) {
        refuse!(
            Limit,
            "CASE or coalesce is nested past the limit of about 10 levels. Compute the inner part in a subquery in FROM"
        );
    }
    Ok(())
}

/// Whether one CASE is the ELSE of another, and their arms can make one list.
fn continues(outer: &Case, inner: &Case) -> bool {
    let is_else =
        matches!(outer.else_expr.as_deref(), Some(Expr::Case(own)) if std::ptr::eq(own, inner));
    is_else && outer.expr.is_none() && inner.expr.is_none()
}

/// A CASE with the arms of the one after its ELSE.
pub(super) fn merge_else(mut case: Case) -> Expr {
    if matches!(case.else_expr.as_deref(), Some(Expr::Case(inner)) if continues(&case, inner))
        && let Some(Expr::Case(inner)) = case.else_expr.take().map(|inner| *inner)
    {
        case.when_then_expr.extend(inner.when_then_expr);
        case.else_expr = inner.else_expr;
    }
    Expr::Case(case)
}

fn visits(expr: &Expr) -> Result<Terms> {
    let is_lazy = match expr {
        Expr::Case(_) => true,
        Expr::ScalarFunction(call) => call.name() == "coalesce" && coalesce::is_lazy(&call.args)?,
        _ => false,
    };
    let columns = if is_lazy { expr.column_refs().len() } else { 0 };
    let mut all = Terms { given: 1, written: 1 };
    expr.apply_children(|child| {
        let part = visits(child)?;
        let is_free = match (expr, child) {
            (Expr::Case(outer), Expr::Case(inner)) if continues(outer, inner) => true,
            (_, Expr::Case(_)) => is_lazy && child.column_refs().len() == columns,
            _ => coalesce::is_coalesce(child),
        };
        let times = if is_lazy && !is_free { 2 } else { 1 };
        all.given += part.given;
        all.written = all.written.saturating_add(part.written.saturating_mul(times));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(all)
}

/// The terms of an expression, as it is and once it has been written out.
#[derive(Clone, Copy)]
struct Terms {
    given: usize,
    written: usize,
}

pub(super) fn check_growth(plan: &LogicalPlan) -> Result<()> {
    grown_columns(plan, false).map(drop)
}

/// The terms of each column that a plan computes, if a filter above may have them written into it.
fn grown_columns(plan: &LogicalPlan, is_filtered: bool) -> Result<HashMap<Column, Terms>> {
    let filters = matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
    let mut columns = HashMap::new();
    for input in plan.inputs() {
        columns.extend(grown_columns(input, is_filtered || filters)?);
    }
    let mut own = Vec::new();
    plan.apply_expressions(|expr| {
        let mut terms = terms(expr, &columns)?;
        let used = expr.column_refs().into_iter().filter_map(|column| columns.get(column));
        terms.given += used.map(|used| used.given).max().unwrap_or(0);
        if terms.written > (terms.given + MAX_GROWTH).max(terms.given * MAX_FACTOR) {
            refuse!(
                Limit,
                "written out, an expression grows past the limit of {MAX_GROWTH} terms. BETWEEN, coalesce and a column that is used twice each repeat their operand"
            );
        }
        own.push(terms);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(match plan {
        _ if !is_filtered => HashMap::new(),
        LogicalPlan::Projection(_) => plan.schema().columns().into_iter().zip(own).collect(),
        LogicalPlan::SubqueryAlias(alias) => {
            let names = plan.schema().columns().into_iter().zip(alias.input.schema().columns());
            names.filter_map(|(to, from)| Some((to, *columns.get(&from)?))).collect()
        }
        _ => columns,
    })
}

fn terms(expr: &Expr, columns: &HashMap<Column, Terms>) -> Result<Terms> {
    let repeated = match expr {
        Expr::Column(column) => {
            return Ok(Terms {
                given: 1,
                written: columns.get(column).map_or(1, |own| own.written),
            });
        }
        Expr::Between(_) => 1,
        Expr::ScalarFunction(call) if call.name() == "coalesce" => {
            call.args.len().saturating_sub(1)
        }
        _ => 0,
    };
    let (mut all, mut place) = (Terms { given: 1, written: 1 }, 0);
    expr.apply_children(|child| {
        let part = terms(child, columns)?;
        let copies = if place < repeated { 2 } else { 1 };
        all.given += part.given;
        all.written = all.written.saturating_add(part.written.saturating_mul(copies));
        place += 1;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(all)
}

//! Makes `b <> 0 AND a / b > 1` safe.
//!
//! DataFusion evaluates the right side of AND and OR for a whole batch, or skips rows, by how many
//! pass the left. So whether a row failed would depend on its neighbours, and a view could differ
//! from its query. CASE is lazy for each row, so where a later term can fail, CASE takes over:
//!
//! ```text
//! WHERE a AND b    CASE WHEN a IS NOT TRUE THEN false ELSE b END
//! WHERE a OR b     CASE WHEN a IS TRUE THEN true ELSE b END
//! SELECT a AND b   CASE WHEN a IS FALSE THEN false ELSE a AND b END
//! ```
//!
//! It comes last, since the optimiser needs to see the terms.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::{split_binary_owned, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, LogicalPlan, Operator, lit};

use super::build::chain;
use super::correct::{compares, map_named};
use super::size::merge_else;
use crate::functions::Function;

/// Terms that would be written twice are not, past this many nodes. Nested, they would double at
/// each level.
const MAX_REPEATED_NODES: usize = 2000;

/// Nor is a CASE put around more than this many, since each doubles the time to compile those within.
const MAX_NESTED_CASES: usize = 6;

pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let guarded = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Filter(_) => node.map_expressions(|expr| guard(expr, true)),
        LogicalPlan::Join(mut join) => {
            let filter = join.filter.map(|expr| guard(safe_terms_first(expr), true));
            join.filter = filter.transpose()?.map(|expr| expr.data);
            Ok(Transformed::yes(LogicalPlan::Join(join)))
        }
        _ => {
            let node = map_named(node, |expr| guard(expr, false))?;
            if node.transformed { node.map_data(LogicalPlan::recompute_schema) } else { Ok(node) }
        }
    });
    Ok(guarded?.data)
}

/// A view's join skips the pairs that its first terms rule out, so those that cannot fail go first.
fn safe_terms_first(condition: Expr) -> Expr {
    let mut terms = split_binary_owned(condition, Operator::And);
    terms.sort_by_cached_key(|term| can_fail(term).unwrap_or(true));
    chain(terms, Operator::And).expect("it has terms")
}

/// The terms that must all be true for a condition of a finished plan to be, in the order in which
/// they are evaluated.
pub fn condition_terms(condition: &Expr) -> Vec<&Expr> {
    fn guarded(term: &Expr) -> Option<Vec<&Expr>> {
        let Expr::Case(Case { expr: None, when_then_expr, else_expr: Some(last) }) = term else {
            return None;
        };
        let guards = when_then_expr.iter().map(|(test, result)| match &**test {
            Expr::IsNotTrue(guard) if **result == lit(false) => Some(&**guard),
            _ => None,
        });
        guards.chain([Some(&**last)]).collect()
    }
    let parts = split_conjunction(condition).into_iter().flat_map(|term| match guarded(term) {
        Some(parts) => parts.into_iter().flat_map(condition_terms).collect(),
        None => vec![term],
    });
    parts.collect()
}

/// In a `condition`, NULL counts as false.
fn guard(expr: Expr, condition: bool) -> Result<Transformed<Expr>> {
    let op = match &expr {
        _ if !can_fail(&expr)? => return Ok(Transformed::no(expr)),
        Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) => *op,
        _ => return expr.map_children(|child| guard(child, false)),
    };
    let terms =
        split_binary_owned(expr, op).into_iter().map(|term| Ok(guard(term, condition)?.data));
    let mut terms = terms.collect::<Result<Vec<_>>>()?;
    let join = |terms: Vec<Expr>| chain(terms, op).expect("it has terms");
    let Some(last_fallible) =
        (1..terms.len()).rfind(|&place| can_fail(&terms[place]).unwrap_or(true))
    else {
        return Ok(Transformed::yes(join(terms)));
    };
    let guards: Vec<_> = match condition {
        _ if terms.iter().any(|term| nested_cases(term) > MAX_NESTED_CASES) => {
            return Ok(Transformed::yes(join(terms)));
        }
        true => terms.drain(..last_fallible).collect(),
        false if can_repeat(&terms[..last_fallible])? => terms[..last_fallible].to_vec(),
        false => return Ok(Transformed::yes(join(terms))),
    };
    let decides = |term: Expr| match (op, condition) {
        (Operator::And, true) => (Box::new(term.is_not_true()), Box::new(lit(false))),
        (Operator::And, false) => (Box::new(term.is_false()), Box::new(lit(false))),
        _ => (Box::new(term.is_true()), Box::new(lit(true))),
    };
    let case =
        Case::new(None, guards.into_iter().map(decides).collect(), Some(Box::new(join(terms))));
    Ok(Transformed::yes(merge_else(case)))
}

/// Whether an expression has any step but those known to succeed on every row.
pub fn can_fail(expr: &Expr) -> Result<bool> {
    expr.exists(|expr| {
        Ok(match expr {
            Expr::BinaryExpr(binary) => !(binary.op.is_logic_operator() || compares(binary.op)),
            _ if let Some((Function::SortKey | Function::BoxesOverlap, _)) =
                Function::called(expr) =>
            {
                false
            }
            Expr::Cast(cast) => !cast.field.data_type().is_floating(),
            other => {
                matches!(other, Expr::ScalarFunction(_) | Expr::SimilarTo(_) | Expr::Negative(_))
            }
        })
    })
}

fn nested_cases(expr: &Expr) -> usize {
    let mut deepest = 0;
    _ = expr.apply_children(|child| {
        deepest = deepest.max(nested_cases(child));
        Ok(TreeNodeRecursion::Continue)
    });
    deepest + usize::from(matches!(expr, Expr::Case(_)))
}

fn can_repeat(terms: &[Expr]) -> Result<bool> {
    let mut nodes = 0;
    for term in terms {
        term.apply(|_| {
            nodes += 1;
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(nodes <= MAX_REPEATED_NODES && !terms.iter().any(Expr::is_volatile))
}

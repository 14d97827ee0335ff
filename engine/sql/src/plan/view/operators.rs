//! The limit on a view's columns once the views under it are written out.
//!
//! The optimiser writes a view's expressions into those of its reader. So a stack of views makes
//! an expression that is deeper than the limits on one statement's text allow.

use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use freshet_storage::{Result, bail};

/// Operators, each on the result of the last. It leaves room for the most that one text can hold.
const MAX_DEPTH: usize = 1500;

/// The depth of each of a plan's columns, which must be within the limit.
pub(super) fn depths(plan: &LogicalPlan) -> Result<Vec<usize>> {
    let inputs = plan.inputs().into_iter().map(|input| Ok((input.schema(), depths(input)?)));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let given = |column: &Column| {
        let mut inputs = inputs.iter();
        inputs
            .find_map(|(schema, all)| Some(all[schema.maybe_index_of_column(column)?]))
            .unwrap_or(0)
    };
    let at = |place: usize| inputs.iter().filter_map(|(_, all)| all.get(place).copied()).max();
    let own: Vec<_> = match plan {
        LogicalPlan::Projection(projection) => {
            projection.expr.iter().map(|expr| depth(expr, &given)).collect()
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            (0..plan.schema().fields().len()).map(|place| at(place).unwrap_or(0)).collect()
        }
        _ => plan.schema().columns().iter().map(given).collect(),
    };
    if own.iter().any(|&depth| depth > MAX_DEPTH) {
        bail!(
            Limit,
            "with the views under it written out, a view's column is past the limit of {MAX_DEPTH} operators in a row"
        );
    }
    Ok(own)
}

fn depth(expr: &Expr, given: &dyn Fn(&Column) -> usize) -> usize {
    let mut deepest = 0;
    _ = expr.apply_children(|child| {
        deepest = deepest.max(depth(child, given));
        Ok(TreeNodeRecursion::Continue)
    });
    match expr {
        Expr::Column(column) => given(column),
        Expr::Alias(_) => deepest,
        _ => deepest + 1,
    }
}

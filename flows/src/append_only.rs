//! Which plans never take a row back. An operator over one keeps only what can still matter: `max`
//! keeps the greatest value, and not the others that a delete could uncover.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Volatility};
use freshet_sql::scanned_relation;

/// Whether every weight that `plan` gives is above zero, also within a step.
pub(crate) fn is_append_only(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let reads_the_clock = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarFunction(call)
            if call.func.signature().volatility != Volatility::Immutable))
    };
    let adds_only = match plan {
        TableScan(scan) => scanned_relation(scan).is_some_and(|table| table.stream.is_some()),
        Filter(filter) => filter.predicate.exists(reads_the_clock).is_ok_and(|reads| !reads),
        Join(join) => join.join_type == JoinType::Inner,
        Sort(sort) => sort.fetch.is_none(),
        EmptyRelation(_) | Projection(_) | SubqueryAlias(_) | Union(_) | Unnest(_) | Values(_) => {
            true
        }
        _ => false,
    };
    adds_only && plan.inputs().into_iter().all(is_append_only)
}

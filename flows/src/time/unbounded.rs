//! Why the watermarks bound no column of a plan, in words for its author.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use freshet_sql::scanned_relation;
use freshet_sql::time::reads_clock;

use super::Horizon;

pub(crate) fn why_unbounded(plan: &LogicalPlan) -> String {
    match sources(plan) {
        (timed, untimed) if timed.is_empty() => match untimed.first() {
            Some(name) => format!("{name} has no watermark. Read a stream with WATERMARK FOR"),
            None => "it reads no stream".into(),
        },
        (timed, _) => loss(plan, &timed[0]).unwrap_or_else(|| {
            format!("none of its columns follows the watermark of {}", timed[0])
        }),
    }
}

/// The lowest step that has lost the bound, on a plan that has none.
fn loss(plan: &LogicalPlan, stream: &str) -> Option<String> {
    let is_bounded = |rows: &LogicalPlan| {
        let mut columns = rows.schema().columns().into_iter().map(Expr::Column);
        columns.any(|column| Horizon::of(rows, &column).is_some())
    };
    let is_lost = |input: &&LogicalPlan| !is_bounded(input) && !sources(input).0.is_empty();
    if let Some(below) = plan.inputs().into_iter().filter(is_lost).find_map(|it| loss(it, stream)) {
        return Some(below);
    }
    let (_, untimed) = sources(plan);
    Some(match (plan, untimed.first()) {
        (LogicalPlan::Join(_) | LogicalPlan::Union(_), Some(name)) => format!(
            "a write to {name}, which has no watermark, could change any row. Bring it in with a view on this one"
        ),
        (LogicalPlan::Join(_), None) => {
            "its join has no condition that ties the times of its two sides".into()
        }
        (LogicalPlan::Aggregate(_), _) => format!(
            "its GROUP BY or DISTINCT has no window_end, or other time that follows the watermark of {stream}"
        ),
        (LogicalPlan::Window(_), _) => {
            "a window function lets a later row change an earlier one. Partition it by window_end"
                .into()
        }
        (LogicalPlan::Limit(_) | LogicalPlan::Sort(_), _) => {
            "a later row can displace any row under its LIMIT".into()
        }
        (LogicalPlan::Filter(filter), _) if reads_clock(&filter.predicate) => {
            "a filter on now() under its windows can remove any row".into()
        }
        _ => return None,
    })
}

/// The names of the relations that a plan reads: those with a watermark, and the others.
fn sources(plan: &LogicalPlan) -> (Vec<String>, Vec<String>) {
    let (mut timed, mut untimed) = (Vec::new(), Vec::new());
    _ = plan.apply(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(relation) = scanned_relation(scan)
        {
            let mut horizons = relation.view.iter().flat_map(|view| &view.horizons);
            let is_timed = relation.event_time().is_some() || horizons.any(|all| !all.is_empty());
            if is_timed { &mut timed } else { &mut untimed }.push(format!("\"{}\"", relation.name));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    (timed, untimed)
}

//! Lets sorts, aggregates and joins tell the scan below them which of its rows they need.
//!
//! None of them is replaced. Each gets fewer rows, and gives the answer that it would have given.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::exec::ScanExec;
use super::{first_rows, join_keys};

pub(super) type Plan = Arc<dyn ExecutionPlan>;

/// A plan with the same rows, which reads through indexes where that spares it others.
pub(crate) fn use_indexes(plan: Plan) -> Result<Plan> {
    let rewritten = plan.transform_up(|node| {
        let inputs = if let Some(sort) = node.downcast_ref::<SortExec>() {
            first_rows::for_sort(sort)?.map(|input| vec![input])
        } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
            first_rows::for_extreme(aggregate)?.map(|input| vec![input])
        } else {
            node.downcast_ref::<HashJoinExec>().map_or(Ok(None), join_keys::for_join)?
        };
        Ok(match inputs {
            Some(inputs) => Transformed::yes(replace_children_if_necessary(node, inputs)?),
            None => Transformed::no(node),
        })
    });
    Ok(rewritten?.data)
}

pub(super) fn place_of(expr: &Arc<dyn PhysicalExpr>) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// A scan, with the filters, projections and GROUP BYs above it.
pub(super) struct Path<'a> {
    operators: Vec<&'a Plan>,
    pub scan: &'a ScanExec,
    /// The place in the relation of each of some columns at the top, if it is one of that.
    pub columns: Vec<Option<usize>>,
}

impl<'a> Path<'a> {
    /// Follows some columns of a plan down to its scan.
    pub fn to_scan(mut plan: &'a Plan, mut columns: Vec<Option<usize>>) -> Option<Self> {
        let mut operators = Vec::new();
        let mut follow = |below: &dyn Fn(usize) -> Option<usize>| {
            columns.iter_mut().for_each(|column| *column = column.and_then(below))
        };
        loop {
            if let Some(scan) = plan.downcast_ref::<ScanExec>() {
                follow(&|column| scan.stored(column));
                return Some(Self { operators, scan, columns });
            } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
                follow(&|column| place_of(&projection.expr()[column].expr));
            } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
                let groups = aggregate.group_expr();
                (groups.is_single() && aggregate.limit_options().is_none()).then_some(())?;
                follow(&|column| place_of(&groups.expr().get(column)?.0));
            } else {
                let filter =
                    plan.downcast_ref::<FilterExec>().filter(|_| plan.fetch().is_none())?;
                let kept = filter.projection().as_ref();
                follow(&|column| Some(kept.map_or(column, |kept| kept[column])));
            }
            operators.push(plan);
            plan = plan.children()[0];
        }
    }

    /// Whether rows reach the top in the order in which the scan gives them.
    pub fn keeps_order(&self) -> bool {
        !self.operators.iter().any(|operator| operator.is::<AggregateExec>())
    }

    /// The same operators over another scan of the same columns.
    pub fn over(&self, scan: ScanExec) -> Result<Plan> {
        let is_in_order = scan.rows.walk().is_some();
        self.operators.iter().rev().try_fold(Arc::new(scan) as Plan, |input, &operator| {
            let operator = match operator.downcast_ref::<FilterExec>() {
                // It would otherwise gather a whole batch before it gave a row.
                Some(filter) if is_in_order => Arc::new(filter.with_batch_size(1)?),
                _ => operator.clone(),
            };
            replace_children_if_necessary(operator, vec![input])
        })
    }
}

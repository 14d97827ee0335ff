//! Keeps a physical plan within `memory_limit`.
//!
//! DataFusion sizes batches in rows, whatever their width, and lets one operator starve the next.
//! So each operator that holds rows is wrapped, and set up only once its first rows have come,
//! with batches that suit them and a [`Budget`] of its own. Past that budget:
//!
//! ```text
//! a sort, GROUP BY or DISTINCT      spills sorted runs, and merges them
//! a hash join                       becomes a merge join of two such sorts
//! NOT IN                            takes its rows a part at a time
//! any other join                    spills one side, as a nested loop
//! one group or window partition     fails with an error of the kind Limit
//! ```

mod batches;
mod budget;
mod join;
pub(crate) mod recursion;
mod relay;
mod sort;
mod spill;
mod window;

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use freshet_storage::Space;
use futures::TryStreamExt;

use self::batches::{adapt, peek};
use self::budget::Budget;

type Plan = Arc<dyn ExecutionPlan>;

/// About what an aggregate function keeps for each group.
const STATE_BYTES: usize = 32;
/// What a row is taken to hold where none has been seen.
const USUAL_ROW_BYTES: usize = 64;

/// A plan that gives the same rows within the memory of `space`, and the context to run it in.
pub(crate) fn bound(plan: Plan, space: &Arc<Space>) -> Result<(Plan, Arc<TaskContext>)> {
    let mut shares = 0;
    plan.apply(|node| {
        shares += shares_of(node).unwrap_or(0);
        Ok(TreeNodeRecursion::Continue)
    })?;
    let bounded = plan.transform_up(|node| {
        Ok(if let Some(join) = node.downcast_ref::<CrossJoinExec>() {
            let (left, right) = (join.left().clone(), join.right().clone());
            let join = NestedLoopJoinExec::try_new(left, right, None, &JoinType::Inner, None)?;
            Transformed::yes(Arc::new(join) as Plan)
        } else if node.is::<RecursiveQueryExec>() {
            Transformed::yes(recursion::limited(node)?)
        } else if shares_of(&node).is_some() {
            Transformed::yes(Bounded::wrap(node, Budget::new(space, shares)))
        } else {
            Transformed::no(node)
        })
    })?;
    let budget = Budget::new(space, shares);
    Ok((bounded.data, budget.context(budget.plain_pool(), USUAL_ROW_BYTES)?))
}

/// How many shares of memory an operator may hold at once, if it is one to wrap.
fn shares_of(operator: &Plan) -> Option<usize> {
    if operator.is::<HashJoinExec>() {
        Some(2)
    } else if operator.is::<SortExec>() || operator.is::<AggregateExec>() {
        Some(operator.output_partitioning().partition_count())
    } else {
        let is_window = operator.is::<WindowAggExec>() || operator.is::<BoundedWindowAggExec>();
        (is_window || operator.is::<FilterExec>()).then_some(0)
    }
}

/// An operator with its budget. It shows itself as that operator.
#[derive(Clone, Debug)]
struct Bounded {
    operator: Plan,
    budget: Budget,
}

impl Bounded {
    fn wrap(operator: Plan, budget: Budget) -> Plan {
        Arc::new(Self { operator, budget })
    }

    async fn start(
        self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let Self { operator, budget } = self;
        if let Some(join) = operator.downcast_ref::<HashJoinExec>() {
            return join::start(join, partition, context, budget).await;
        }
        let (first, input) = peek(operator.children()[0].execute(partition, context)?).await?;
        if let Some(sort) = operator.downcast_ref::<SortExec>() {
            return sort::start(sort, &first, input, partition, &budget);
        } else if operator.is::<WindowAggExec>() {
            return window::by_partitions(operator, input, partition, budget);
        } else if operator.is::<BoundedWindowAggExec>() {
            return window::metered(operator, &first, input, partition, budget);
        }
        let mut row_bytes = batches::row_bytes(&first);
        let (pool, input) = match operator.downcast_ref::<AggregateExec>() {
            Some(aggregate) if !aggregate.group_expr().is_empty() => {
                row_bytes += STATE_BYTES * aggregate.aggr_expr().len();
                budget.spilling_pool(input, 1.0)
            }
            _ => (budget.holding_pool(), input),
        };
        relay::feed(operator, input)?.execute(partition, budget.context(pool, row_bytes)?)
    }
}

impl DisplayAs for Bounded {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.operator.fmt_as(format, f)?;
        write!(f, "{}", self.budget.spills)
    }
}

impl ExecutionPlan for Bounded {
    fn name(&self) -> &str {
        self.operator.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.operator.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.operator.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.operator.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let operator = replace_children_if_necessary(self.operator.clone(), children)?;
        Ok(Self::wrap(operator, self.budget.clone()))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let started = futures::stream::once(self.clone().start(partition, context));
        Ok(adapt(self.schema(), started.try_flatten()))
    }
}

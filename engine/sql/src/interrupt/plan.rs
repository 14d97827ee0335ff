//! The places in a physical plan at which a statement can stop.
//!
//! One is before each batch of every operator. A join can try any number of pairs without taking
//! or giving a batch, so another is in its condition.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, stream};

use super::{Interrupt, check};
use crate::error::external;
use crate::properties::passes_on_input;

type Plan = Arc<dyn ExecutionPlan>;

/// The plan to run in place of a finished one, so that the current statement can stop it.
pub(crate) fn watch(plan: Plan) -> Result<Plan> {
    let Some(interrupt) = Interrupt::current() else { return Ok(plan) };
    let watched = |input| Arc::new(Watched { input, interrupt: interrupt.clone() }) as Plan;
    plan.transform_up(|operator| Ok(Transformed::yes(watched(operator)))).data()
}

/// The same plan, with joins whose conditions fail once the current statement is to stop.
pub(crate) fn watch_joins(plan: Plan) -> Result<Plan> {
    if Interrupt::current().is_none() {
        return Ok(plan);
    }
    let checked = |filter: &JoinFilter| {
        let condition = Arc::new(Checked(filter.expression().clone()));
        Some(JoinFilter::new(condition, filter.column_indices().into(), filter.schema().clone()))
    };
    plan.transform_up(|operator| {
        Ok(
            if let Some(join) = operator.downcast_ref::<HashJoinExec>()
                && let Some(filter) = join.filter()
            {
                Transformed::yes(join.builder().with_filter(checked(filter)).build_exec()?)
            } else if let Some(join) = operator.downcast_ref::<NestedLoopJoinExec>()
                && let Some(filter) = join.filter()
            {
                let join = NestedLoopJoinExecBuilder::from(join).with_filter(checked(filter));
                Transformed::yes(Arc::new(join.build()?) as Plan)
            } else {
                Transformed::no(operator)
            },
        )
    })
    .data()
}

/// Its input's rows. It carries the interrupt to whichever task DataFusion polls them on.
#[derive(Clone, Debug)]
struct Watched {
    input: Plan,
    interrupt: Interrupt,
}

impl DisplayAs for Watched {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Watched {
    fn name(&self) -> &str {
        "Watched"
    }

    passes_on_input!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (mut batches, interrupt) =
            (self.input.execute(partition, context)?, self.interrupt.clone());
        let batches = stream::poll_fn(move |context| {
            interrupt.check().map_err(external)?;
            interrupt.as_current(|| batches.poll_next_unpin(context))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// An expression that is evaluated only while the statement may go on. It shows as that expression.
#[derive(Debug, Eq)]
struct Checked(Arc<dyn PhysicalExpr>);

impl PartialEq for Checked {
    fn eq(&self, other: &Self) -> bool {
        *self.0 == *other.0
    }
}

impl Hash for Checked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Display for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl PhysicalExpr for Checked {
    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        check().map_err(external)?;
        self.0.evaluate(batch)
    }

    fn return_field(&self, input: &Schema) -> Result<FieldRef> {
        self.0.return_field(input)
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.0]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn PhysicalExpr>>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(Self(children.swap_remove(0))))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt_sql(f)
    }
}

//! A stream that has begun, as the input of an operator that is set up afterwards.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use parking_lot::Mutex;

use super::Plan;
use crate::properties::one_partition;

/// It gives its stream once, as whichever partition is asked for.
struct Relay {
    properties: Arc<PlanProperties>,
    batches: Mutex<Option<SendableRecordBatchStream>>,
}

/// A plan of one partition, whose rows are in no known order.
pub(super) fn relay(batches: SendableRecordBatchStream) -> Plan {
    let properties = one_partition(batches.schema());
    Arc::new(Relay { properties: properties.into(), batches: Some(batches).into() })
}

/// A plan of one partition that stands for `source`, and has its order.
pub(super) fn relay_for(source: &Plan, batches: SendableRecordBatchStream) -> Plan {
    let properties = (**source.properties()).clone();
    let properties = properties.with_partitioning(Partitioning::UnknownPartitioning(1)).into();
    Arc::new(Relay { properties, batches: Some(batches).into() })
}

/// An operator of one input, reading `batches` in place of a partition of that input.
pub(super) fn feed(operator: Plan, batches: SendableRecordBatchStream) -> Result<Plan> {
    let properties = operator.children()[0].properties().clone();
    let input = Arc::new(Relay { properties, batches: Some(batches).into() });
    replace_children_if_necessary(operator, vec![input])
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Relay {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Relay {
    fn name(&self) -> &str {
        "Relay"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.batches
            .lock()
            .take()
            .ok_or_else(|| internal_datafusion_err!("an input was read twice"))
    }
}

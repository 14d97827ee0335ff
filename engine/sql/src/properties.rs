//! What our own operators tell DataFusion of their output.

use arrow::datatypes::SchemaRef;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{Partitioning, PlanProperties};

/// One partition that ends, whose rows come as they are made and in no known order.
pub(crate) fn one_partition(schema: SchemaRef) -> PlanProperties {
    PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(1),
        EmissionType::Incremental,
        Boundedness::Bounded,
    )
}

/// The methods of an `ExecutionPlan` that can be cloned, has no expression, and gives rows with the
/// properties of its one `input`.
macro_rules! passes_on_input {
    () => {
        fn properties(&self) -> &Arc<datafusion::physical_plan::PlanProperties> {
            self.input.properties()
        }

        fn children(&self) -> Vec<&Plan> {
            vec![&self.input]
        }

        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(
                &Arc<dyn datafusion::physical_expr::PhysicalExpr>,
            ) -> Result<datafusion::common::tree_node::TreeNodeRecursion>,
        ) -> Result<datafusion::common::tree_node::TreeNodeRecursion> {
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        }

        fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
            Ok(Arc::new(Self { input: children.remove(0), ..(*self).clone() }))
        }
    };
}
pub(crate) use passes_on_input;

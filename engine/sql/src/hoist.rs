//! Keeps a join's condition from failing on a row for which no pair needs it.
//!
//! Before a nested loop join, DataFusion computes for every row each part of the condition that uses
//! one side alone. So `ON b.n <> 0 AND a.n > 6 / b.n` would divide by zero, and so would the second
//! term alone with no rows in `a`. Here, a plan whose condition calls a function goes without that.
//! Sums are left to it, since joins on a range of times have them and they only fail on overflow.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::projection::remove_unnecessary_projections;

type Plan = Arc<dyn ExecutionPlan>;

/// DataFusion's rules for physical plans, with that one mended.
pub(crate) fn rules() -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
    let mut rules = PhysicalOptimizer::new().rules;
    for rule in rules.iter_mut().filter(|rule| rule.name() == KeepConditions.name()) {
        *rule = Arc::new(KeepConditions);
    }
    rules
}

#[derive(Debug)]
struct KeepConditions;

impl PhysicalOptimizerRule for KeepConditions {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let may_fail = |node: &Plan| {
            let filter = node.downcast_ref::<NestedLoopJoinExec>().and_then(|join| join.filter());
            filter.map_or(Ok(false), |filter| filter.expression().exists(is_fallible_call))
        };
        match plan.exists(may_fail)? {
            true => plan.transform_down(remove_unnecessary_projections).data(),
            false => ProjectionPushdown::new().optimize(plan, config),
        }
    }

    fn name(&self) -> &str {
        "ProjectionPushdown"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn is_fallible_call(expr: &Arc<dyn PhysicalExpr>) -> Result<bool> {
    // The name of an arithmetic call ends with its operators, in brackets.
    let is_sum = |name: &str| name.trim_end_matches([']', '+', '-']).ends_with('[');
    Ok(expr.downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| !is_sum(call.name())))
}

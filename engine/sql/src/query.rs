//! Runs a logical plan on DataFusion, in one partition, on the task that polls it.

use std::sync::{Arc, LazyLock};

use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, displayable, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast;
use freshet_storage::Result;
use freshet_storage::data::{Batch, conform_array};
use freshet_storage::store::Workspace;
use futures::TryStreamExt;

use crate::plan::{Context, Planner, options, result_columns};
use crate::{ResultSet, convert_error};

/// It holds no table and no function, since the plans that it is given are already bound.
static SESSION: LazyLock<SessionState> = LazyLock::new(|| {
    SessionStateBuilder::new().with_config(SessionConfig::from((**options()).clone())).build()
});

pub(crate) async fn run(
    tree: ast::Query,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<ResultSet> {
    let plan = Planner::for_statement(workspace, context).plan(tree)?;
    let columns = result_columns(&plan)?;
    let conform =
        |batch: Batch| batch.columns().map(|column| Ok(conform_array(column)?.0)).collect();
    let batches = collect(&plan).await?.into_iter().map(conform).collect::<Result<_>>()?;
    Ok(ResultSet { columns: columns.into(), batches })
}

/// The rows of a plan, in DataFusion's types.
pub(crate) async fn collect(plan: &LogicalPlan) -> Result<Vec<Batch>> {
    let stream =
        execute_stream(physical(plan).await?, SESSION.task_ctx()).map_err(convert_error)?;
    let batches = stream.map_ok(|batch| Batch::Columns(batch.into_parts().1.into()));
    batches.try_collect().await.map_err(convert_error)
}

pub(crate) async fn explain(
    tree: ast::Query,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<String> {
    let plan = Planner::for_statement(workspace, context).plan(tree)?;
    Ok(displayable(physical(&plan).await?.as_ref()).indent(false).to_string().replace('\0', "#"))
}

async fn physical(plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
    DefaultPhysicalPlanner::default()
        .create_physical_plan(plan, &*SESSION)
        .await
        .map_err(convert_error)
}

//! From a query to its result.

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use freshet_storage::data::{Batch, conform_array};
use freshet_storage::store::Workspace;
use freshet_storage::{ChangeBatch, PieceWriter, RelationId, Result};
use futures::TryStreamExt;

use crate::ResultSet;
use crate::plan::{Context, Planner, result_columns};
use crate::query::Query;

/// Runs a query to its end, so that it has failed or not before its first row is seen.
pub(crate) async fn run(
    tree: ast::Query,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<ResultSet> {
    let plan = Planner::for_statement(workspace, context).plan(tree)?;
    stream(&plan, workspace).await
}

/// The result of a user's query.
pub(crate) async fn stream(plan: &LogicalPlan, workspace: &Workspace<'_>) -> Result<ResultSet> {
    let columns = result_columns(plan)?;
    let mut rows = Query::new(plan, workspace).await?.rows()?;
    let mut kept = PieceWriter::new(&workspace.snapshot().store().space);
    while let Some(batch) = rows.try_next().await? {
        let arrays = batch.columns().map(|column| Ok(conform_array(column)?.0));
        for batch in arrays.collect::<Result<Batch>>()?.bounded() {
            kept.push(ChangeBatch::new(RelationId::default(), None, Some(batch)))?;
        }
    }
    ResultSet::of_pieces(columns.into(), kept.finish()?)
}

//! From a query to its result.

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use freshet_storage::data::{Batch, conform_array};
use freshet_storage::store::Workspace;
use freshet_storage::{ChangeBatch, Column, PieceWriter, RelationId, Result};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use crate::ResultSet;
use crate::plan::{Context, Planner, result_columns};
use crate::query::Query;

/// A user's query computes this part of `memory_limit` before it returns, within these bounds.
const PARTS_IN_MEMORY: usize = 128;
const LEAST_AHEAD_BYTES: usize = 1 << 20;
const MOST_AHEAD_BYTES: usize = 4 << 20;

type Batches = BoxStream<'static, Result<Batch>>;

/// Runs a query to its end, so that it has failed or not before its first row is seen.
pub(crate) async fn run(
    tree: ast::Query,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<ResultSet> {
    let plan = Planner::for_statement(workspace, context).plan(tree)?;
    let (columns, batches) = start(&plan, workspace).await?;
    finish(columns, batches, workspace).await
}

/// The result of a user's query. A small one is whole, and the rest of a large one is computed as
/// it is read.
pub(crate) async fn stream(plan: &LogicalPlan, workspace: &Workspace<'_>) -> Result<ResultSet> {
    let (columns, batches) = start(plan, workspace).await?;
    deliver(columns, batches, workspace).await
}

/// [`stream`] for batches that come from anywhere. None is empty.
pub(crate) async fn deliver(
    columns: Vec<Column>,
    mut batches: Batches,
    workspace: &Workspace<'_>,
) -> Result<ResultSet> {
    let memory = workspace.snapshot().store().space.memory.limit();
    let room = (memory / PARTS_IN_MEMORY).clamp(LEAST_AHEAD_BYTES, MOST_AHEAD_BYTES);
    let (mut first, mut bytes) = (Vec::new(), 0);
    while bytes <= room {
        let Some(batch) = batches.try_next().await? else {
            return Ok(ResultSet::of_batches(columns.into(), first));
        };
        bytes += batch.bytes().max(batch.len());
        first.push(batch);
    }
    // A draft keeps no rows for its earlier statements, so a query that may read one must end now.
    if workspace.may_recompute() && !workspace.snapshot().is_past() {
        return finish(columns, stream::iter(first).map(Ok).chain(batches).boxed(), workspace)
            .await;
    }
    Ok(ResultSet::of_running(columns.into(), first, batches))
}

async fn start(plan: &LogicalPlan, workspace: &Workspace<'_>) -> Result<(Vec<Column>, Batches)> {
    let conform = |batch: Result<Batch>| {
        let batch: Result<Batch> = batch?.columns().map(|c| Ok(conform_array(c)?.0)).collect();
        batch.map(|batch| stream::iter(batch.bounded()).map(Ok))
    };
    let columns = result_columns(plan)?;
    Ok((columns, Query::new(plan, workspace).await?.rows()?.map(conform).try_flatten().boxed()))
}

/// Keeps all the batches, in a file if they are many.
async fn finish(
    columns: Vec<Column>,
    mut batches: Batches,
    workspace: &Workspace<'_>,
) -> Result<ResultSet> {
    let mut kept = PieceWriter::new(&workspace.snapshot().store().space);
    while let Some(batch) = batches.try_next().await? {
        kept.push(ChangeBatch::new(RelationId::default(), None, Some(batch)))?;
    }
    ResultSet::of_pieces(columns.into(), kept.finish()?)
}

//! FOR UPDATE and FOR SHARE.
//!
//! Nobody waits on a row, so there is no lock to take. What a lock promises is kept in another way:
//! the transaction cannot commit its writes if another has changed the tables that it read.

use datafusion::sql::sqlparser::ast::{self, NonBlock};
use freshet_storage::store::Workspace;
use freshet_storage::{Result, bail};

use super::{Context, Planner};
use crate::{ResultSet, answer};

pub(crate) async fn answer_for_update(
    mut query: ast::Query,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<ResultSet> {
    if query.locks.drain(..).any(|lock| lock.nonblock == Some(NonBlock::SkipLocked)) {
        bail!(
            Unsupported,
            "SKIP LOCKED is not supported, as no row is ever locked. Claim rows with UPDATE ... RETURNING"
        );
    }
    let (plan, sources) = {
        let planner = Planner::for_statement(workspace, context);
        (planner.plan(query)?, planner.into_sources())
    };
    for source in sources {
        let relation = workspace.catalog().require(source.id)?.clone();
        if relation.definition.is_materialized() {
            bail!(
                WrongObjectType,
                "FOR UPDATE cannot hold the materialized view \"{}\"",
                source.name
            );
        }
        workspace.require_unchanged(&relation);
    }
    answer::stream(&plan, workspace).await
}

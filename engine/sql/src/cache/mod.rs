//! The result cache.

use datafusion::sql::sqlparser::ast;
use freshet_storage::Result;
use freshet_storage::store::Workspace;

use crate::plan::{Context, Planner};
use crate::{ResultSet, Statement, answer};

/// The results of recent queries.
#[derive(Default)]
pub struct ResultCache {}

impl ResultCache {
    /// The result of `statement`, whose tree is `tree`.
    pub(crate) async fn answer(
        &self,
        _statement: &Statement<'_>,
        tree: ast::Query,
        workspace: &Workspace<'_>,
        context: Context<'_>,
    ) -> Result<ResultSet> {
        let plan = Planner::for_statement(workspace, context).plan(tree)?;
        answer::stream(&plan, workspace).await
    }
}

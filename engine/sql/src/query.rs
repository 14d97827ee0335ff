//! Runs a logical plan on DataFusion, in one partition, on the task that polls it. Only the
//! subtotals of a large scan have threads of their own.

use std::sync::{Arc, LazyLock};

use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, displayable, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;
use freshet_storage::Result;
use freshet_storage::data::Batch;
use freshet_storage::store::Workspace;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future};

use crate::bounded::bound;
use crate::convert_error;
use crate::error::convert_failure;
use crate::interrupt::{watch, watch_joins};
use crate::plan::{KeepPeers, options, spell_out_ties};
use crate::scan::{take_subtotals, use_indexes};

/// It holds no table and no function, since the plans that it is given are already bound.
pub(crate) fn session() -> &'static SessionState {
    static SESSION: LazyLock<SessionState> = LazyLock::new(|| {
        let mut options = (**options()).clone();
        // No scan takes such a filter, and a join that has one cannot give way to another kind.
        options.optimizer.enable_dynamic_filter_pushdown = false;
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_topk_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        // It only compares which columns may be NULL, which two passes may each judge safely.
        options.execution.skip_physical_aggregate_schema_check = true;
        let mut rules = crate::hoist::rules();
        rules.insert(0, Arc::new(KeepPeers));
        let builder = SessionStateBuilder::new().with_physical_optimizer_rules(rules);
        builder.with_config(SessionConfig::from(options)).build()
    });
    &SESSION
}

/// Marks the session of a plan that is only to be described, and so waits for no view.
pub(crate) struct Unrun;

/// A plan that is ready to run within the database's memory. It reads what its workspace held when
/// it was planned, whatever is written there afterwards.
pub(crate) struct Query {
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    memory_limit: usize,
}

impl Query {
    pub async fn new(plan: &LogicalPlan, workspace: &Workspace<'_>) -> Result<Self> {
        Self::in_session(plan, workspace, session()).await
    }

    /// The operators that a plan would have, also if a view that it reads is filling or has failed.
    pub async fn outline(plan: &LogicalPlan, workspace: &Workspace<'_>) -> Result<String> {
        let mut session = session().clone();
        session.config_mut().set_extension(Arc::new(Unrun));
        Ok(Self::in_session(plan, workspace, &session).await?.describe())
    }

    async fn in_session(
        plan: &LogicalPlan,
        workspace: &Workspace<'_>,
        session: &SessionState,
    ) -> Result<Self> {
        let plan = spell_out_ties(plan.clone()).map_err(convert_error)?;
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, session).await;
        let space = &workspace.snapshot().store().space;
        let (plan, context) = plan
            .and_then(use_indexes)
            .and_then(|plan| take_subtotals(plan, space))
            .and_then(watch_joins)
            .and_then(|plan| bound(plan, space))
            .map_err(convert_error)?;
        Ok(Self { plan, context, memory_limit: space.memory.limit() })
    }

    /// Its rows, in DataFusion's types. No batch is empty.
    pub fn rows(&self) -> Result<BoxStream<'static, Result<Batch>>> {
        let limit = self.memory_limit;
        let failed = move |failure| convert_failure(failure, limit);
        let rows = execute_stream(watch(self.plan.clone()).map_err(failed)?, self.context.clone())
            .map_err(failed)?;
        Ok(rows
            .try_filter(|batch| future::ready(batch.num_rows() > 0))
            .map_ok(|batch| Batch::Columns(batch.into_parts().1.into()))
            .map_err(failed)
            .boxed())
    }

    /// Its operators, a line for each. Once it has run, they say what they read and spilled.
    pub fn describe(&self) -> String {
        displayable(self.plan.as_ref()).indent(false).to_string().replace('\0', "#")
    }
}

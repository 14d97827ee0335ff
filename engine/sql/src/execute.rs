//! Runs one statement in a workspace.

use std::panic::AssertUnwindSafe;

use datafusion::sql::sqlparser::ast;
use freshet_storage::data::Value;
use freshet_storage::store::Workspace;
use freshet_storage::{Clock, Error, Result, bail};
use futures::FutureExt;

use crate::error::refuse_any;
use crate::plan::Context;
use crate::{NewView, ResultSet, Statement, ddl, dml, explain, history, query, stack};

/// What a statement came to.
pub enum Outcome {
    /// The answer to a query.
    Rows(ResultSet),
    /// It wrote to the draft, and changed this many rows.
    Changed(u64),
    /// A view to create, if a flow can maintain it.
    View(Box<NewView>),
}

/// Runs a statement other than a [`Control`](crate::Control). Poll it within a tokio runtime.
pub async fn execute(
    statement: &Statement<'_>,
    arguments: &[Value],
    workspace: &mut Workspace<'_>,
    clock: &dyn Clock,
) -> Result<Outcome> {
    statement.check_arguments(arguments.len())?;
    if let Some((plan, values)) = statement.point_plan(workspace.catalog(), arguments)
        && let Some(outcome) = plan.run(workspace, values).await?
    {
        return Ok(outcome);
    }
    // After a write, or in the past, a view's query may be run in place of the view, however deep.
    let deep = statement.is_deep() || workspace.may_recompute() || statement.reads_past();
    let planned = stack::poll(
        deep,
        plan_and_run(statement, Context { arguments, now: clock.now() }, workspace),
    );
    let outcome = Box::pin(AssertUnwindSafe(planned).catch_unwind()).await;
    outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
}

async fn plan_and_run(
    statement: &Statement<'_>,
    context: Context<'_>,
    workspace: &mut Workspace<'_>,
) -> Result<Outcome> {
    let mut tree = statement.tree()?;
    if statement.reads_past() {
        history::resolve(&mut tree, workspace, context).await?;
    }
    let changed = match tree {
        ast::Statement::Query(tree) => {
            return Ok(Outcome::Rows(query::run(*tree, workspace, context).await?));
        }
        ast::Statement::Explain { analyze, options, statement, .. } => {
            let analyze = analyze | explain::asks_to_analyze(&options.unwrap_or_default())?;
            return explain::explain(*statement, analyze, workspace, context)
                .await
                .map(Outcome::Rows);
        }
        ast::Statement::ExplainTable { .. } => {
            bail!(Unsupported, "EXPLAIN takes a query, or a write by key")
        }
        ast::Statement::Insert(insert) => dml::insert(insert, workspace, context).await?,
        ast::Statement::Update(update) => dml::update(update, workspace, context).await?,
        ast::Statement::Delete(delete) => dml::delete(delete, workspace, context).await?,
        ast::Statement::CreateTable(create) => ddl::create_table(&create, workspace).map(|()| 0)?,
        ast::Statement::CreateView(create) => {
            refuse_any(&[(!context.arguments.is_empty(), "a parameter in a view")])?;
            let view = ddl::create_view(create, statement.sql(), workspace)?;
            return Ok(view.map_or(Outcome::Changed(0), |view| Outcome::View(Box::new(view))));
        }
        ast::Statement::Drop { object_type, if_exists, names, cascade, .. } => {
            ddl::drop(object_type, &names, if_exists, cascade, workspace).map(|()| 0)?
        }
        other => {
            let text = other.to_string();
            let words: Vec<_> =
                text.split(' ').take(3).take_while(|w| *w == w.to_uppercase()).collect();
            bail!(Unsupported, "{} is not supported", words.join(" "));
        }
    };
    Ok(Outcome::Changed(changed))
}

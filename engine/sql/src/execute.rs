//! Runs one statement in a workspace.

use std::panic::AssertUnwindSafe;

use datafusion::sql::sqlparser::ast;
use freshet_storage::data::Value;
use freshet_storage::store::Workspace;
use freshet_storage::{Clock, Code, Column, Error, Result, error};
use futures::FutureExt;

use crate::plan::{Context, Planner, answer_for_update, result_columns};
use crate::rights::authorize;
use crate::statement::Form;
use crate::text::locate;
use crate::{
    ExplainedView, NewView, ResultCache, ResultSet, Statement, dml, explain, extend, history, stack,
};

/// What a statement came to.
pub enum Outcome {
    /// The answer to a query.
    Rows(ResultSet),
    /// It wrote to the draft, and changed this many rows.
    Changed(u64),
    /// It did the same, and has these rows for its RETURNING.
    Returned(u64, ResultSet),
    /// A view to create, if a flow can maintain it.
    View(Box<NewView>),
    /// A view whose circuit is asked for.
    Circuit(Box<ExplainedView>),
}

/// Runs a statement other than a [`Control`](crate::Control). Poll it within a tokio runtime.
pub async fn execute(
    statement: &Statement<'_>,
    arguments: &[Value],
    workspace: &mut Workspace<'_>,
    clock: &dyn Clock,
    cache: &ResultCache,
) -> Result<Outcome> {
    statement.check_arguments(arguments.len())?;
    authorize(statement, workspace)?;
    if let Some((plan, values)) = statement.point_plan(workspace.catalog(), arguments) {
        plan.wait(workspace).await?;
        if let Some(outcome) = plan.execute(workspace, values, clock)? {
            return Ok(outcome);
        }
    }
    // It is planning that checks what a user reads.
    if workspace.restricted_user().is_none()
        && let Some(result) = cache.recall(statement, arguments, workspace)
    {
        return Ok(Outcome::Rows(result));
    }
    let deep = is_deep(statement, workspace);
    let planned = stack::poll(
        deep,
        plan_and_run(statement, Context::new(arguments, clock), workspace, cache),
    );
    let outcome = Box::pin(AssertUnwindSafe(planned).catch_unwind()).await;
    let outcome = outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)));
    outcome.map_err(|error| locate(error, statement.sql()))
}

/// Runs a statement whose arguments have been checked, if it works by key and need wait for
/// nothing. If not, it has written nothing, and is for [`execute`].
pub fn execute_by_key(
    statement: &Statement<'_>,
    arguments: &[Value],
    workspace: &mut Workspace<'_>,
    clock: &dyn Clock,
) -> Result<Option<Outcome>> {
    authorize(statement, workspace)?;
    let plan = statement.point_plan(workspace.catalog(), arguments);
    plan.map_or(Ok(None), |(plan, values)| plan.execute(workspace, values, clock))
}

/// Plans a query or a write and does not run it, to report what is wrong with it whatever its
/// arguments are. Poll it within a tokio runtime.
pub async fn validate(
    statement: &Statement<'_>,
    workspace: &mut Workspace<'_>,
    clock: &dyn Clock,
) -> Result<()> {
    authorize(statement, workspace)?;
    let arguments = vec![Value::Null; statement.parameters()];
    let (deep, context) = (is_deep(statement, workspace), Context::new(&arguments, clock));
    let planned = stack::poll(deep, plan_only(statement, context, workspace));
    let outcome = Box::pin(AssertUnwindSafe(planned).catch_unwind()).await;
    let Err(error) = outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic))) else {
        return Ok(());
    };
    let is_certain = match error.code() {
        Code::Syntax | Code::UndefinedTable | Code::UndefinedSchema => true,
        Code::UndefinedColumn | Code::AmbiguousColumn | Code::Denied => true,
        Code::UndefinedFunction if error.to_string().contains("() does not exist") => true,
        // The NULLs that stand for the arguments may be to blame.
        _ => arguments.is_empty(),
    };
    if is_certain { Err(locate(error, statement.sql())) } else { Ok(()) }
}

/// Plans a query or a write, and gives the columns of its rows. It leaves other statements alone.
pub(crate) async fn plan_only(
    statement: &Statement<'_>,
    context: Context<'_>,
    workspace: &mut Workspace<'_>,
) -> Result<Option<Vec<Column>>> {
    let Form::Tree(_) = statement.form() else { return Ok(None) };
    let mut tree = statement.tree()?;
    if statement.reads_past() {
        history::resolve(&mut tree, workspace, context).await?;
    }
    let columns = |tree| match tree {
        tree if dml::is_write(&tree) => dml::plan(tree, workspace, context).map(|it| it.returned),
        ast::Statement::Query(mut tree) => {
            tree.locks.clear();
            result_columns(&Planner::for_statement(workspace, context).plan(*tree)?)
        }
        ast::Statement::Call(call) => extend::plan_call(&call, workspace, context),
        other => Err(unsupported(&other)),
    };
    match tree {
        ast::Statement::Explain { statement, .. } => {
            // Only for the types of its parameters.
            _ = context.guesses.map(|_| columns(*statement));
            Ok(Some(vec![explain::column()]))
        }
        other => columns(other).map(Some),
    }
}

/// A view's query may be planned within the statement, however deep it is: a plain view's always,
/// and a materialized one's after a write or in the past.
pub(crate) fn is_deep(statement: &Statement<'_>, workspace: &Workspace<'_>) -> bool {
    let mut views = workspace.catalog().relations().flat_map(|relation| &relation.definition.view);
    statement.is_deep()
        || statement.reads_past()
        || workspace.may_recompute()
        || views.any(|view| !view.is_materialized)
}

async fn plan_and_run(
    statement: &Statement<'_>,
    context: Context<'_>,
    workspace: &mut Workspace<'_>,
    cache: &ResultCache,
) -> Result<Outcome> {
    match statement.form() {
        Form::Ddl(ddl) => {
            workspace.check_outside_trigger()?;
            return ddl.run(statement.sql(), workspace, context).await;
        }
        Form::Show(show) => return show.run(workspace, context).await.map(Outcome::Rows),
        Form::Idle => return Ok(Outcome::Changed(0)),
        _ => {}
    }
    let mut tree = statement.tree()?;
    if statement.reads_past() {
        history::resolve(&mut tree, workspace, context).await?;
    }
    match tree {
        tree if dml::is_write(&tree) => dml::run(tree, workspace, context).await,
        ast::Statement::Query(tree) if !tree.locks.is_empty() => {
            answer_for_update(*tree, workspace, context).await.map(Outcome::Rows)
        }
        ast::Statement::Query(tree) => {
            cache.answer(statement, *tree, workspace, context).await.map(Outcome::Rows)
        }
        ast::Statement::Explain { analyze, options, statement, .. } => {
            let analyze = analyze | explain::asks_to_analyze(&options.unwrap_or_default())?;
            explain::explain(*statement, analyze, workspace, context).await.map(Outcome::Rows)
        }
        ast::Statement::Call(call) => extend::call(&call, workspace, context).await,
        other => Err(unsupported(&other)),
    }
}

/// Refuses a statement by its first words.
pub(crate) fn unsupported(statement: &ast::Statement) -> Error {
    let text = statement.to_string();
    let words: Vec<_> = text.split(' ').take(3).take_while(|w| *w == w.to_uppercase()).collect();
    error!(Unsupported, "{} is not supported", words.join(" "))
}

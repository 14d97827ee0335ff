//! EXPLAIN, and EXPLAIN ANALYZE, which runs the query first.

use datafusion::sql::sqlparser::ast;
use freshet_storage::data::SqlType;
use freshet_storage::store::Workspace;
use freshet_storage::{Column, Result, bail};
use futures::{TryStreamExt, future};

use crate::plan::{Context, Planner};
use crate::point::{self, PointPlan};
use crate::query::Query;
use crate::text::ident;
use crate::{Outcome, ResultSet, dml};

/// Whether the options in `EXPLAIN (...)` ask for ANALYZE, which is the only one.
pub(crate) fn asks_to_analyze(options: &[ast::UtilityOption]) -> Result<bool> {
    let mut analyze = false;
    for option in options {
        let value = option.arg.as_ref().map(|value| value.to_string().to_lowercase());
        analyze = match (&*ident(&option.name), value.as_deref()) {
            ("analyze", None | Some("true" | "on")) => true,
            ("analyze", Some("false" | "off")) => false,
            _ => bail!(Unsupported, "EXPLAIN ({option}) is not supported"),
        };
    }
    Ok(analyze)
}

/// The one column of its result.
pub(crate) fn column() -> Column {
    Column::new(0, "QUERY PLAN", SqlType::Text)
}

pub(crate) async fn explain(
    tree: ast::Statement,
    analyze: bool,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<ResultSet> {
    if analyze && dml::is_write(&tree) {
        bail!(Unsupported, "EXPLAIN ANALYZE takes a query, and no write");
    }
    let text = match by_key(&tree, analyze, workspace, context).await? {
        Some(text) => text,
        None => planned(tree, analyze, workspace, context).await?,
    };
    ResultSet::of_values(column(), text.lines().map(Into::into))
}

async fn by_key(
    tree: &ast::Statement,
    analyze: bool,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<Option<String>> {
    let target = point::target(tree).and_then(|name| workspace.catalog().lookup(&name));
    let Some(plan) = target.and_then(|target| PointPlan::compile(tree, &target.definition)) else {
        return Ok(None);
    };
    if !analyze {
        return Ok(Some(plan.to_string()));
    }
    plan.wait(workspace).await?;
    let Some(Outcome::Rows(found)) = plan.run(workspace, context.arguments)? else {
        return Ok(None);
    };
    let rows = found.map(|batch| Ok(batch?.len())).sum::<Result<usize>>()?;
    Ok(Some(format!("{plan}\nRows: {rows}")))
}

/// The plan of a query, or of the one that gives a write its rows.
async fn planned(
    tree: ast::Statement,
    analyze: bool,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<String> {
    let plan = match tree {
        _ if dml::is_write(&tree) => match dml::plan(tree, workspace, context)?.rows {
            Some(plan) => plan,
            None => return Ok("Insert of VALUES".into()),
        },
        ast::Statement::Query(tree) => Planner::for_statement(workspace, context).plan(*tree)?,
        _ => bail!(Unsupported, "EXPLAIN takes SELECT, INSERT, UPDATE or DELETE"),
    };
    if !analyze {
        return Query::outline(&plan, workspace).await;
    }
    let query = Query::new(&plan, workspace).await?;
    let rows = query.rows()?.try_fold(0, |rows, batch| future::ok(rows + batch.len())).await?;
    Ok(format!("{}Rows: {rows}", query.describe()))
}

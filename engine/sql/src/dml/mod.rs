//! INSERT, UPDATE and DELETE that need the planner. Each writes its query's rows as they come, which
//! is sound because a query does not see what is written after it is planned. So all of a
//! statement's queries are planned before it writes.

mod assigned;
mod assignments;
mod insert;
mod projection;
mod queries;
mod returning;
mod target;
mod update;
mod upsert;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, SetExpr};
use freshet_storage::store::Workspace;
use freshet_storage::{Column, Result, bail};

pub(crate) use self::assigned::guess_assigned;
pub(crate) use self::assignments::Assignments;
use self::insert::{Insertion, Source};
pub(crate) use self::insert::{insert_plan, inserted_columns, values};
use self::queries::Queries;
pub(crate) use self::queries::{check, evaluate};
pub(crate) use self::target::Target;
use self::update::Change;
pub(crate) use self::upsert::{EXCLUDED, OnConflict, Resolution};
use crate::Outcome;
use crate::plan::Context;
use crate::text::ident;

/// Runs an INSERT, an UPDATE or a DELETE.
pub(crate) async fn run(
    tree: ast::Statement,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<Outcome> {
    let (with, tree) = prepare(tree)?;
    let queries = Queries { with, context };
    match tree {
        ast::Statement::Insert(statement) => {
            Insertion::plan(&statement, &queries, workspace)?.run(&queries, workspace).await
        }
        other => Change::plan(other, &queries, workspace)?.run(workspace, context.now).await,
    }
}

/// What planning a write shows.
pub(crate) struct Planned {
    /// The query that gives it its rows. An INSERT of VALUES has none.
    pub rows: Option<LogicalPlan>,
    /// The columns of its RETURNING.
    pub returned: Vec<Column>,
}

/// Plans all of a write, so what is wrong with it is an error here.
pub(crate) fn plan(
    tree: ast::Statement,
    workspace: &Workspace,
    context: Context,
) -> Result<Planned> {
    let (with, tree) = prepare(tree)?;
    let queries = Queries { with, context };
    let ast::Statement::Insert(insert) = tree else {
        let Change { plan, tally, .. } = Change::plan(tree, &queries, workspace)?;
        return Ok(Planned { rows: Some(plan), returned: tally.columns() });
    };
    let Insertion { source, tally, .. } = Insertion::plan(&insert, &queries, workspace)?;
    let rows = match source {
        Source::Query(plan) => Some(*plan),
        Source::Values(cells) => {
            queries.check(cells.into_iter().flatten(), workspace).map(|()| None)?
        }
    };
    Ok(Planned { rows, returned: tally.columns() })
}

/// A write's WITH, and the write itself with its table's columns named as a plan knows them.
fn prepare(tree: ast::Statement) -> Result<(Option<ast::With>, ast::Statement)> {
    let (with, mut tree) = split_with(tree)?;
    let target = match &tree {
        ast::Statement::Insert(insert) => Target::of_insert(insert),
        ast::Statement::Update(update) => Target::of_update(update),
        ast::Statement::Delete(delete) => Target::of_delete(delete),
        _ => bail!(Internal, "the statement writes no rows"),
    }?;
    // A query of that name would hide the table from a subquery.
    let mut named = with.iter().flat_map(|with| &with.cte_tables);
    if !named.any(|query| ident(&query.alias.name) == target.alias) {
        target.drop_schema(&mut tree);
    }
    Ok((with, tree))
}

fn split_with(tree: ast::Statement) -> Result<(Option<ast::With>, ast::Statement)> {
    let ast::Statement::Query(mut query) = tree else { return Ok((None, tree)) };
    let with = query.with.take();
    match (crate::point::is_bare(&query), *query.body) {
        (true, SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write)) => {
            Ok((with, write))
        }
        _ => bail!(Unsupported, "a write takes no ORDER BY, LIMIT or FOR. Put it in a subquery"),
    }
}

/// The INSERT, UPDATE or DELETE that a statement is, after its WITH if it has one.
pub(crate) fn write_of(tree: &ast::Statement) -> Option<&ast::Statement> {
    match tree {
        ast::Statement::Insert(_) | ast::Statement::Update(_) | ast::Statement::Delete(_) => {
            Some(tree)
        }
        ast::Statement::Query(query) => match &*query.body {
            SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) => Some(write),
            _ => None,
        },
        _ => None,
    }
}

/// Whether a statement is one for [`run`]. The parser takes a write after WITH for a query.
pub(crate) fn is_write(tree: &ast::Statement) -> bool {
    write_of(tree).is_some()
}

/// The RETURNING of a write, if it has one.
pub(crate) fn returned_items(tree: &ast::Statement) -> Option<&[ast::SelectItem]> {
    match write_of(tree)? {
        ast::Statement::Insert(insert) => insert.returning.as_deref(),
        ast::Statement::Update(update) => update.returning.as_deref(),
        ast::Statement::Delete(delete) => delete.returning.as_deref(),
        _ => None,
    }
}

/// Whether a statement is a write that has RETURNING.
pub(crate) fn returns_rows(tree: &ast::Statement) -> bool {
    returned_items(tree).is_some()
}

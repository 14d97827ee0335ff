//! CREATE TABLE and CREATE STREAM, with columns or with a query.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast;
use freshet_storage::store::Workspace;
use freshet_storage::{CatalogChange, Column, Definition, Result, bail};

use super::syntax::{Columns, CreateTable, NewConstraint, NewRule};
use super::{columns, constraints, names, stream};
use crate::layout::layout;
use crate::plan::{Context, Planner};
use crate::{history, write};

/// Creates a table, and returns the number of rows that its query gave it.
pub(super) async fn create(
    create: &CreateTable,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<u64> {
    if create.if_not_exists && names::holder(workspace.catalog(), &create.name).is_some() {
        return Ok(0);
    }
    match &create.columns {
        Columns::Declared(declared) => {
            let declared = declared.iter().enumerate();
            let declared = declared
                .map(|(place, column)| columns::declared(place, column, workspace.catalog()));
            let declared = declared.collect::<Result<Vec<_>>>()?;
            columns::check(&declared)?;
            define(create, declared, workspace).map(|()| 0)
        }
        Columns::OfQuery { names, query, reads_past, with_data } => {
            let mut tree = (**query).clone();
            if *reads_past {
                history::resolve(&mut tree, workspace, context).await?;
            }
            let ast::Statement::Query(query) = tree else {
                bail!(Internal, "a table is made of something other than a query");
            };
            let plan = Planner::for_statement(workspace, context).plan(*query)?;
            define(create, columns::of_query(&plan, names, &create.name)?, workspace)?;
            if !with_data {
                return Ok(0);
            }
            let table = workspace.catalog().named(&create.name)?.clone();
            let places = Vec::from_iter(0..table.definition.columns.len());
            write::insert_plan(&table, &places, &plan, workspace, context).await
        }
    }
}

fn define(create: &CreateTable, columns: Vec<Column>, workspace: &mut Workspace) -> Result<()> {
    let id = workspace.snapshot().store().new_id();
    let mut table = Definition::new(id, create.name.clone(), columns);
    let mut wanted =
        Vec::from_iter(create.constraints.iter().filter(|new| !is_implied(new, create)));
    wanted.sort_by_key(|constraint| constraints::turn(constraint));
    for constraint in wanted {
        constraints::add(&mut table, constraint, workspace.catalog())?;
    }
    table.layout = layout(&create.options, &table)?;
    create.stream.iter().try_for_each(|new| stream::declare(&mut table, new, workspace))?;
    names::check(&table, workspace.catalog())?;
    let table = Arc::new(table);
    workspace.alter(CatalogChange::Create(table.clone()))?;
    stream::mirror(&table, workspace)
}

/// Whether it is a UNIQUE with no name that repeats the primary key.
fn is_implied(constraint: &NewConstraint, create: &CreateTable) -> bool {
    let NewConstraint { name: None, rule: NewRule::Unique(columns) } = constraint else {
        return false;
    };
    let is_key = |rule: &NewRule| matches!(rule, NewRule::PrimaryKey(key) if key == columns);
    create.constraints.iter().any(|other| is_key(&other.rule))
}

//! CREATE and DROP.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{
    self, ColumnOption, CreateTableOptions, ObjectName, ObjectType, TableConstraint,
};
use freshet_storage::store::Workspace;
use freshet_storage::{
    CatalogChange, Column, Definition, Layout, RelationId, Result, ViewDefinition, bail,
};
use hashbrown::HashSet;

use crate::error::refuse_any;
use crate::layout::layout;
use crate::plan::{Planner, result_columns};
use crate::text::{ident, relation_name};
use crate::types::{max_chars, sql_type};

const MAX_COLUMNS: usize = 1600;

/// A view that has been planned and is not yet in the catalog.
pub struct NewView {
    /// Its definition, less the key, which its circuit decides.
    pub definition: Definition,
    /// Its query.
    pub plan: LogicalPlan,
}

pub(crate) fn create_table(create: &ast::CreateTable, workspace: &mut Workspace) -> Result<()> {
    let options = match &create.table_options {
        CreateTableOptions::None => &[][..],
        CreateTableOptions::With(options) => options,
        other => bail!(Unsupported, "{other} is not supported. A table's options go in WITH (...)"),
    };
    let plain = CreateTableBuilder::new(create.name.clone())
        .if_not_exists(create.if_not_exists)
        .columns(create.columns.clone())
        .constraints(create.constraints.clone())
        .table_options(create.table_options.clone());
    refuse_any(&[
        (create.query.is_some(), "CREATE TABLE AS"),
        (create.temporary, "a temporary table"),
        (
            *create != plain.build(),
            "CREATE TABLE with more than columns, a primary key and options",
        ),
        (create.columns.is_empty(), "a table with no column"),
    ])?;
    let name = relation_name(&create.name)?;
    if create.if_not_exists && workspace.catalog().lookup(&name).is_some() {
        return Ok(());
    }

    let (mut columns, mut keys) = (Vec::new(), Vec::new());
    for (place, declared) in create.columns.iter().enumerate() {
        let mut column = Column::new(place, ident(&declared.name), sql_type(&declared.data_type)?);
        column.limit_chars(max_chars(&declared.data_type));
        for option in &declared.options {
            match &option.option {
                ColumnOption::Null => {}
                ColumnOption::NotNull => column.forbid_null(),
                ColumnOption::PrimaryKey(key) if key.characteristics.is_none() => {
                    keys.push(vec![column.name().to_owned()]);
                }
                other => bail!(Unsupported, "{other} is not supported on a column"),
            }
        }
        columns.push(column);
    }
    for constraint in &create.constraints {
        keys.push(primary_key(constraint)?);
    }
    check_columns(&columns)?;

    let id = workspace.snapshot().store().new_id();
    let mut table = Definition {
        id,
        name,
        columns: columns.into(),
        key: None,
        view: None,
        layout: Layout::default(),
    };
    table.key = match &keys[..] {
        [] => None,
        [names] => Some(table.places(names)?),
        _ => bail!(InvalidStatement, "\"{}\" has more than one primary key", table.name),
    };
    for &place in table.key.iter().flatten() {
        Arc::make_mut(&mut table.columns)[place].forbid_null();
    }
    table.layout = layout(options, &table)?;
    workspace.alter(CatalogChange::Create(Arc::new(table)))
}

fn primary_key(constraint: &TableConstraint) -> Result<Vec<String>> {
    let name = |column: &ast::IndexColumn| match &column.column.expr {
        ast::Expr::Identifier(name) => Ok(ident(name)),
        other => bail!(Syntax, "a primary key is made of columns, and {other} is not one"),
    };
    match constraint {
        TableConstraint::PrimaryKey(key) if key.characteristics.is_none() => {
            key.columns.iter().map(name).collect()
        }
        other => bail!(Unsupported, "{other} is not supported"),
    }
}

fn check_columns(columns: &[Column]) -> Result<()> {
    if columns.len() > MAX_COLUMNS {
        bail!(Limit, "{} columns are over the limit of {MAX_COLUMNS}", columns.len());
    }
    let mut names = HashSet::new();
    for name in columns.iter().map(Column::name) {
        if name.is_empty() || name.contains('\0') {
            bail!(Syntax, "a name must not be empty, or hold the character 0");
        } else if !names.insert(name) {
            bail!(DuplicateColumn, "two columns are named \"{name}\". Give each its own name");
        }
    }
    Ok(())
}

/// Plans a view. It is `None` if it exists and the statement allows that.
pub(crate) fn create_view(
    create: ast::CreateView,
    sql: &str,
    workspace: &Workspace,
) -> Result<Option<NewView>> {
    refuse_any(&[
        (!create.materialized, "a view that is not MATERIALIZED"),
        (create.or_replace || create.or_alter, "OR REPLACE"),
        (create.temporary, "a temporary view"),
        (
            create.options != CreateTableOptions::None || !create.cluster_by.is_empty(),
            "a view with options",
        ),
    ])?;
    let name = relation_name(&create.name)?;
    if create.if_not_exists && workspace.catalog().lookup(&name).is_some() {
        return Ok(None);
    }
    let planner = Planner::for_view(workspace.catalog(), None);
    let plan = planner.plan(*create.query)?;
    let mut columns = result_columns(&plan)?;
    if create.columns.len() > columns.len() {
        bail!(
            Syntax,
            "\"{name}\" names {} columns, and its query has {}",
            create.columns.len(),
            columns.len()
        );
    }
    for (place, given) in create.columns.iter().enumerate() {
        columns[place] = Column::new(place, ident(&given.name), columns[place].sql_type());
    }
    check_columns(&columns)?;
    let view = Some(ViewDefinition { sql: sql.into(), sources: planner.into_sources() });
    let id = workspace.snapshot().store().new_id();
    Ok(Some(NewView {
        definition: Definition {
            id,
            name,
            columns: columns.into(),
            key: None,
            view,
            layout: Layout::default(),
        },
        plan,
    }))
}

pub(crate) fn drop(
    kind: ObjectType,
    names: &[ObjectName],
    if_exists: bool,
    cascade: bool,
    workspace: &mut Workspace,
) -> Result<()> {
    let views = match kind {
        ObjectType::Table => false,
        ObjectType::View | ObjectType::MaterializedView => true,
        other => bail!(Unsupported, "DROP {other} is not supported"),
    };
    for name in names {
        let name = relation_name(name)?;
        if if_exists && workspace.catalog().lookup(&name).is_none() {
            continue;
        }
        let definition = workspace.catalog().named(&name)?.definition.clone();
        if definition.view.is_some() != views {
            let right = if views { "TABLE" } else { "MATERIALIZED VIEW" };
            bail!(WrongObjectType, "\"{name}\" is not a {kind}. Use DROP {right}");
        }
        drop_relation(definition.id, cascade, workspace)?;
    }
    Ok(())
}

fn drop_relation(id: RelationId, cascade: bool, workspace: &mut Workspace) -> Result<()> {
    let dependent = |workspace: &Workspace| Some(workspace.catalog().dependents(id).next()?.id);
    while cascade && let Some(view) = dependent(workspace) {
        drop_relation(view, cascade, workspace)?;
    }
    workspace.alter(CatalogChange::Drop(id))
}

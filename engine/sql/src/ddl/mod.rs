//! CREATE and DROP.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{
    self, ColumnOption, CreateTableOptions, ObjectName, ObjectType, TableConstraint,
};
use freshet_storage::store::Workspace;
use freshet_storage::{
    CatalogChange, Column, Definition, RelationId, Result, ViewDefinition, bail,
};
use hashbrown::HashSet;

use crate::Outcome;
use crate::error::refuse_any;
use crate::layout::layout;
use crate::plan::{Context, Planner, result_columns};
use crate::text::{Tokens, ident, is_word, relation_name};
use crate::types::{max_chars, sql_type};

const MAX_COLUMNS: usize = 1600;

/// A view that has been planned and is not yet in the catalog.
pub struct NewView {
    /// Its definition, less the key, which its circuit decides.
    pub definition: Definition,
    /// Its query.
    pub plan: LogicalPlan,
}

/// A statement that changes the catalog.
pub(crate) struct Ddl(ast::Statement);

impl Ddl {
    /// The statement, if it is one.
    pub fn parse(tokens: &Tokens) -> Result<Option<Self>> {
        let begins =
            |first| ["create", "alter", "drop", "truncate"].iter().any(|w| is_word(first, w));
        let is_ddl = tokens.code().next().is_some_and(begins);
        is_ddl.then(|| tokens.clone().parse().map(Self)).transpose()
    }

    /// Runs it. Its text is `sql`.
    pub async fn run(
        &self,
        sql: &str,
        workspace: &mut Workspace<'_>,
        context: Context<'_>,
    ) -> Result<Outcome> {
        match self.0.clone() {
            ast::Statement::CreateTable(create) => create_table(&create, workspace)?,
            ast::Statement::CreateView(create) => {
                refuse_any(&[(!context.arguments.is_empty(), "a parameter in a view")])?;
                if let Some(view) = create_view(create, sql, workspace)? {
                    return Ok(Outcome::View(Box::new(view)));
                }
            }
            ast::Statement::Drop { object_type, if_exists, names, cascade, .. } => {
                drop(object_type, &names, if_exists, cascade, workspace)?
            }
            other => return Err(crate::execute::unsupported(&other)),
        }
        Ok(Outcome::Changed(0))
    }
}

fn create_table(create: &ast::CreateTable, workspace: &mut Workspace) -> Result<()> {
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
    let mut table = Definition::new(id, name, columns);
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
    let view = Some(ViewDefinition {
        is_materialized: true,
        sql: sql.into(),
        sources: planner.into_sources(),
    });
    let id = workspace.snapshot().store().new_id();
    Ok(Some(NewView {
        definition: Definition { view, ..Definition::new(id, name, columns) },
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

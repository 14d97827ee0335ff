//! CREATE VIEW and CREATE MATERIALIZED VIEW.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use freshet_storage::store::Workspace;
use freshet_storage::{CatalogChange, Column, Definition, Result, ViewDefinition, bail};

use super::revision::save;
use super::syntax::{CreateView, Kind};
use super::{columns, names};
use crate::Outcome;
use crate::plan::{Context, Planner};

/// A materialized view that has been planned and is not yet in the catalog.
pub struct NewView {
    /// Its definition, less the key, which its circuit decides.
    pub definition: Definition,
    /// Its query.
    pub plan: LogicalPlan,
}

/// Creates a plain view, or plans a materialized one.
pub(super) fn create(
    create: &CreateView,
    sql: &str,
    workspace: &mut Workspace,
    context: Context,
) -> Result<Outcome> {
    let &CreateView { ref name, ref query, is_materialized, .. } = create;
    let catalog = workspace.catalog().clone();
    if create.if_not_exists && names::holder(&catalog, name).is_some() {
        return Ok(Outcome::Changed(0));
    }
    let sources = Planner::bind_view(query, is_materialized, workspace)?;
    let plan = match is_materialized {
        true => Planner::for_view(&catalog, Some(&sources)).plan((**query).clone())?,
        false => Planner::for_statement(workspace, context).plan((**query).clone())?,
    };
    let plan = crate::time::emitting(plan, create.emits_on_close);
    let columns = columns::of_query(&plan, &create.columns, name)?;
    let view = Some(ViewDefinition {
        is_materialized,
        sql: sql.into(),
        sources,
        emits_on_close: create.emits_on_close,
        follows_clock: is_materialized && crate::time::follows_clock(&plan),
        horizons: Vec::new(),
    });
    if let Some(old) = catalog.lookup(name).filter(|_| create.or_replace) {
        check_replacement(&old.definition, &columns)?;
        let next = Definition { view, columns: columns.into(), ..old.definition.next_revision() };
        return save(next, workspace).map(|_| Outcome::Changed(0));
    }
    let id = workspace.snapshot().store().new_id();
    let definition = Definition { view, ..Definition::new(id, name.clone(), columns) };
    names::check(&definition, &catalog)?;
    if is_materialized {
        hold_plain_views(&definition, workspace)?;
        return Ok(Outcome::View(Box::new(NewView { definition, plan })));
    }
    workspace.alter(CatalogChange::Create(Arc::new(definition))).map(|()| Outcome::Changed(0))
}

/// Gives each plain view under a materialized one its next revision. A transaction that replaces
/// one meanwhile, and so changes the query of the flow, then conflicts with this one.
fn hold_plain_views(view: &Definition, workspace: &mut Workspace) -> Result<()> {
    for id in workspace.catalog().inputs(view) {
        let input = &workspace.catalog().require(id)?.definition;
        if Kind::of(input) == Kind::View {
            save(input.next_revision(), workspace)?;
        }
    }
    Ok(())
}

/// Refuses a new query that those who read a view could not carry on with.
fn check_replacement(old: &Definition, columns: &[Column]) -> Result<()> {
    let (name, kind) = (&old.name, Kind::of(old));
    if kind != Kind::View {
        bail!(WrongObjectType, "\"{name}\" is a {kind}, and only a plain view can be replaced");
    }
    for (place, kept) in old.columns.iter().enumerate() {
        let (column, sql_type) = (kept.name(), kept.sql_type());
        if columns.get(place).is_none_or(|new| (new.name(), new.sql_type()) != (column, sql_type)) {
            bail!(
                InvalidTable,
                "column {} of \"{name}\" must stay \"{column}\" {sql_type}. A new query can only add columns at the end",
                place + 1
            );
        }
    }
    Ok(())
}

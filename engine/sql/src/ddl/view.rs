//! CREATE VIEW and CREATE MATERIALIZED VIEW, OR REPLACE, REFRESH, and EXPLAIN of a view.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use freshet_storage::added::Needs;
use freshet_storage::data::Value;
use freshet_storage::store::{Catalog, Relation, Workspace};
use freshet_storage::{
    CatalogChange, Column, Definition, Name, RelationId, Result, Source, ViewDefinition, bail,
};

use super::revision::save;
use super::syntax::{CreateView, Ddl, Kind};
use super::{columns, names};
use crate::plan::{Context, Planner};
use crate::text::Tokens;
use crate::{Outcome, plan_view};

/// A materialized view that has been planned and is not yet in the catalog.
pub struct NewView {
    /// Its definition, less the key, which its circuit decides.
    pub definition: Definition,
    /// Its query.
    pub plan: LogicalPlan,
}

/// A materialized view whose circuit is to be drawn.
pub struct ExplainedView {
    /// Its query.
    pub plan: LogicalPlan,
    /// The view, if it has a flow that runs that query.
    pub running: Option<Arc<Relation>>,
}

impl NewView {
    /// Plans a query as a view that is to be in no catalog.
    pub fn live(query: &str, workspace: &Workspace) -> Result<Self> {
        let sql = format!("CREATE MATERIALIZED VIEW \"query\" AS {query}");
        let Some(Ddl::CreateView(create)) = Ddl::parse(&Tokens::of(&sql)?)? else {
            bail!(Syntax, "only a query can be subscribed to");
        };
        let sources = Planner::bind_view(&create.query, true, workspace)?;
        let planner = Planner::for_view(workspace.catalog(), Some(&sources));
        let (plan, needs) = planner.plan_with_needs(&create.query)?;
        let plan = crate::time::emitting(plan, create.emits_on_close);
        let columns = columns::of_query(&plan, &[], &create.name)?;
        let view = Some(definition_of(&create, &sql, sources, needs, &plan, 0));
        let definition =
            Definition { view, ..Definition::new(RelationId::LIVE, create.name, columns) };
        Ok(Self { definition, plan })
    }

    /// Puts a view that has its key in the catalog, in place of an earlier one with its id.
    pub fn install(definition: Definition, workspace: &mut Workspace) -> Result<()> {
        let replaces = workspace.catalog().get(definition.id).is_some();
        let change = if replaces { CatalogChange::Alter } else { CatalogChange::Create };
        workspace.alter(change(Arc::new(definition)))
    }
}

/// Creates or replaces a plain view, or plans a materialized one.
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
    let old = catalog.lookup(name).filter(|_| create.or_replace).map(|old| &*old.definition);
    let sources = Planner::bind_view(query, is_materialized, workspace)?;
    let (plan, needs) = match is_materialized {
        true => Planner::for_view(&catalog, Some(&sources)).plan_with_needs(query)?,
        false => Planner::for_statement(workspace, context).plan_with_needs(query)?,
    };
    let plan = crate::time::emitting(plan, create.emits_on_close);
    let columns = columns::of_query(&plan, &create.columns, name)?;
    let generation = old.and_then(Definition::generation).map_or(0, |old| old.wrapping_add(1));
    let view = Some(definition_of(create, sql, sources, needs, &plan, generation));
    let definition = match old {
        Some(old) if is_materialized => {
            Definition { view, ..replacement(old, columns, workspace)? }
        }
        Some(old) => {
            check_replacement(old, &columns)?;
            Definition { view, columns: columns.into(), ..old.next_revision() }
        }
        None => {
            let id = workspace.snapshot().store().new_id();
            Definition { view, ..Definition::new(id, name.clone(), columns) }
        }
    };
    names::check(&definition, &catalog)?;
    if is_materialized {
        hold_inputs(&definition, workspace)?;
        return Ok(Outcome::View(Box::new(NewView { definition, plan })));
    }
    NewView::install(definition, workspace).map(|()| Outcome::Changed(0))
}

fn definition_of(
    &CreateView { is_materialized, emits_on_close, .. }: &CreateView,
    sql: &str,
    sources: Vec<Source>,
    needs: Needs,
    plan: &LogicalPlan,
    generation: u32,
) -> ViewDefinition {
    ViewDefinition {
        is_materialized,
        sql: sql.into(),
        sources,
        generation,
        emits_on_close,
        follows_clock: is_materialized && crate::time::follows_clock(plan),
        horizons: Vec::new(),
        needs,
    }
}

/// The next revision of a materialized view. A column that keeps its name and type is the same
/// column, wherever it stands. An index goes with any of its columns.
fn replacement(
    old: &Definition,
    columns: Vec<Column>,
    workspace: &Workspace,
) -> Result<Definition> {
    check_refill(old, workspace.catalog(), "replaced")?;
    let identify = |new: Column| {
        let is_same = |old: &&Column| (old.name(), old.sql_type()) == (new.name(), new.sql_type());
        let id = old.columns.iter().find(is_same).map(Column::id);
        new.added(id.unwrap_or_else(|| workspace.new_column_id()), &Value::Null)
    };
    let mut next = old.next_revision();
    next.columns = columns.into_iter().map(identify).collect();
    let is_kept = |id| next.columns.iter().any(|column| column.id() == id);
    next.indexes.retain(|index| index.column_ids().all(is_kept));
    Ok(next)
}

/// Has a materialized view filled anew. One with a history of its own can only be started again.
pub(super) fn refresh(name: &Name, workspace: &mut Workspace) -> Result<()> {
    let Relation { definition: old, progress, .. } = &**workspace.catalog().named(name)?;
    if progress.flow.stopped().is_none() {
        check_refill(old, workspace.catalog(), "refreshed")?;
    }
    let mut next = old.next_revision();
    let catalog = workspace.catalog();
    if let Some(view) = &mut next.view {
        view.generation = view.generation.wrapping_add(1);
        let updated = view.needs.updated(&catalog.added().get());
        if let Some(needs) = updated.filter(|_| !catalog.has_own_history(old)) {
            view.needs = needs;
        }
    }
    // It could not be filled, and no checkpoint could be taken until it had been.
    let added = catalog.added().get();
    let inputs = catalog.inputs(old).into_iter().filter_map(|id| catalog.get(id));
    let inputs = inputs.filter_map(|input| input.definition.view.as_ref());
    for view in next.view.iter().chain(inputs.filter(|it| it.needs.updated(&added).is_none())) {
        let checked = view.needs.check(&added, true);
        checked.map_err(|it| it.within(format_args!("\"{name}\" cannot be refreshed")))?;
    }
    save(next, workspace).map(drop)
}

fn check_refill(view: &Definition, catalog: &Catalog, done: &str) -> Result<()> {
    let (name, kind) = (&view.name, Kind::of(view));
    if kind != Kind::MaterializedView {
        bail!(
            WrongObjectType,
            "\"{name}\" is a {kind}, and only a materialized view can be {done} so"
        );
    } else if catalog.has_own_history(view) {
        bail!(
            Unsupported,
            "\"{name}\" cannot be {done}: it is defined by its history, which its query can no longer read. To start afresh, drop it and create it again"
        );
    }
    Ok(())
}

/// Plans a materialized view that exists.
pub(super) fn explain(name: &Name, workspace: &Workspace) -> Result<Outcome> {
    let view = workspace.catalog().named(name)?;
    let (definition, kind) = (&view.definition, Kind::of(&view.definition));
    if kind != Kind::MaterializedView {
        bail!(WrongObjectType, "\"{name}\" is a {kind}, which has no flow. Use EXPLAIN SELECT");
    }
    let committed = workspace.snapshot().catalog().get(definition.id);
    let running = committed.filter(|it| it.definition.generation() == definition.generation());
    workspace.snapshot().refuse_waiting(view)?;
    let plan = plan_view(definition, workspace.catalog())?;
    Ok(Outcome::Circuit(Box::new(ExplainedView { plan, running: running.cloned() })))
}

/// Plans a materialized view, and creates nothing.
pub(super) fn explain_new(create: &CreateView, workspace: &Workspace) -> Result<Outcome> {
    let sources = Planner::bind_view(&create.query, true, workspace)?;
    let planner = Planner::for_view(workspace.catalog(), Some(&sources));
    let plan = crate::time::emitting(planner.plan((*create.query).clone())?, create.emits_on_close);
    Ok(Outcome::Circuit(Box::new(ExplainedView { plan, running: None })))
}

/// Makes a transaction that replaces a view under a materialized one conflict with this one, which
/// has planned on its old query. A plain view gets its next revision, so either may come first.
fn hold_inputs(view: &Definition, workspace: &mut Workspace) -> Result<()> {
    let catalog = workspace.catalog().clone();
    for input in catalog.direct_inputs(view).map(|input| &input.definition) {
        match Kind::of(input) {
            Kind::View => _ = save(input.next_revision(), workspace)?,
            Kind::MaterializedView => workspace.require_unaltered(input.id),
            _ => {}
        }
    }
    Ok(())
}

/// Refuses a new query that those who read a view could not carry on with.
fn check_replacement(old: &Definition, columns: &[Column]) -> Result<()> {
    let (name, kind) = (&old.name, Kind::of(old));
    if kind != Kind::View {
        bail!(WrongObjectType, "\"{name}\" is a {kind}, and only a plain view can be replaced so");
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

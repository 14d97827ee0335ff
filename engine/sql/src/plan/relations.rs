//! What the names in a query mean.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result as DataFusionResult, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use freshet_storage::added::{Additions, Function, NeededFunction, Needs};
use freshet_storage::data::Value;
use freshet_storage::store::{Catalog, Draft, Relation, Workspace};
use freshet_storage::{
    Definition, Name, PUBLIC, Privileges, RelationId, Result, Source, Version, bail,
};
use hashbrown::HashMap;

use super::{options, view};
use crate::error::external;
use crate::extend::{aggregate, dice, table};
use crate::functions::{self, FUNCTIONS};
use crate::scan::Provider;
use crate::types::Types;
use crate::{history, system};

/// In this catalog, which no user can name, a table has its slots as a last column.
pub(crate) const TARGET: &str = "\0target";
/// In this one, a materialized view has the rows that are stored, whatever its status.
pub(super) const STORED: &str = "\0stored";
/// The schema of the tables that [`Planner::with_table`](super::Planner::with_table) adds.
pub(crate) const GIVEN: &str = "\0given";

/// Views that read views, one over another.
const MAX_VIEW_DEPTH: usize = 64;

pub(super) struct Relations<'a> {
    catalog: &'a Catalog,
    /// Where rows come from, if the plan is to be run.
    workspace: Option<&'a Workspace<'a>>,
    /// The names of a stored view's query.
    bound: Option<&'a [Source]>,
    /// How many views enclose the query.
    depth: usize,
    /// Whether the plan is only to show what the query names, so that a view is a table to it.
    is_shallow: bool,
    /// Whether a materialized view is a table to it, even one whose rows are not the transaction's.
    takes_stored_rows: bool,
    /// Whether it is read AS OF a version.
    is_past: bool,
    seen: Rc<RefCell<Seen>>,
    pub given: Vec<(&'a str, Arc<dyn TableSource>)>,
}

/// What a query has looked up, with the queries of the views that it reads.
#[derive(Default)]
struct Seen {
    read: Vec<Source>,
    /// Whether it reads a table of the system's that changes with no commit.
    is_live: bool,
    /// What the program had added when that was first asked. All of one plan sees the same.
    added: Option<Arc<Additions>>,
    /// What it has used of that.
    needs: Needs,
    /// A view is planned once for each depth, however many paths lead to it.
    views: HashMap<(RelationId, usize), Arc<dyn TableSource>>,
}

impl<'a> Relations<'a> {
    pub fn new(
        catalog: &'a Catalog,
        workspace: Option<&'a Workspace<'a>>,
        bound: Option<&'a [Source]>,
    ) -> Self {
        let (depth, is_shallow, takes_stored_rows, is_past, seen, given) = Default::default();
        Self {
            catalog,
            workspace,
            bound,
            depth,
            is_shallow,
            takes_stored_rows,
            is_past,
            seen,
            given,
        }
    }

    pub fn shallow(workspace: &'a Workspace<'a>, bound: Option<&'a [Source]>) -> Self {
        Self { is_shallow: true, ..Self::new(workspace.catalog(), Some(workspace), bound) }
    }

    /// One that looks no further than a query's own names, if this has used anything that was added.
    pub fn shallow_twin(&self) -> Option<Self> {
        let twin = Self::shallow(self.workspace.filter(|_| !self.needs().is_empty())?, None);
        twin.seen.borrow_mut().added = Some(self.added());
        Some(twin)
    }

    /// For a plan that is not to be run, and is as deep as a reader's who has written nothing.
    pub fn over_stored_rows(workspace: &'a Workspace<'a>) -> Self {
        Self { takes_stored_rows: true, ..Self::new(workspace.catalog(), Some(workspace), None) }
    }

    /// Whether what it has read can change with no commit.
    pub fn is_live(&self) -> bool {
        self.seen.borrow().is_live
    }

    pub fn added(&self) -> Arc<Additions> {
        self.seen.borrow_mut().added.get_or_insert_with(|| self.catalog.added().get()).clone()
    }

    /// What it has used of that.
    pub fn needs(&self) -> Needs {
        self.seen.borrow().needs.clone()
    }

    /// The function of the program's that has this name. It is noted as used.
    pub fn function(&self, name: &str) -> Option<Function> {
        let function = self.added().functions.get(name)?.clone();
        let needed = &mut self.seen.borrow_mut().needs.functions;
        if needed.iter().all(|known| known.name != name) {
            needed.push(NeededFunction::of(&function));
        }
        Some(function)
    }

    /// The virtual table that has this name, unless a relation has it, or had for a view's query.
    fn virtual_table(&self, name: &Name) -> Result<Option<Arc<dyn TableSource>>> {
        let is_real = match self.bound {
            Some(sources) => sources.iter().any(|source| source.name == *name),
            None => self.catalog.lookup(name).is_some(),
        };
        let Some(added) = (!is_real).then(|| self.added().tables.get(name).cloned()).flatten()
        else {
            return Ok(None);
        };
        let Some(workspace) = self.workspace else {
            bail!(
                Unsupported,
                "the virtual table \"{name}\" changes with no commit, so no materialized view or live query can read it. Copy its rows to a table"
            );
        };
        if self.is_past {
            bail!(Unsupported, "the virtual table \"{name}\" has no versions to read AS OF");
        } else if self.depth == 0 {
            workspace.require_admin(&format!("read the virtual table \"{name}\""))?;
        }
        let Seen { is_live, needs, .. } = &mut *self.seen.borrow_mut();
        *is_live = true;
        if needs.tables.iter().all(|(known, _)| known != name) {
            needs.tables.push((name.clone(), added.signature()));
        }
        Ok(Some(table::source(added)))
    }

    /// The names of a view that this query reads.
    pub fn within<'v>(&'v self, sources: &'v [Source]) -> Result<Relations<'v>> {
        if self.depth == MAX_VIEW_DEPTH {
            bail!(Limit, "views read views past the limit of {MAX_VIEW_DEPTH} levels");
        }
        let inner = Relations::new(self.catalog, self.workspace, Some(sources));
        let (seen, takes_stored_rows) = (self.seen.clone(), self.takes_stored_rows);
        Ok(Relations {
            depth: self.depth + 1,
            seen,
            takes_stored_rows,
            is_past: self.is_past,
            ..inner
        })
    }

    /// Each relation that was looked up, also by a view's query, as it is now.
    pub fn into_sources(self) -> Vec<Source> {
        self.seen.take().read
    }

    /// The version that the statement reads. A view's query has none.
    pub fn version(&self) -> Result<Value> {
        let Some(workspace) = self.workspace else {
            bail!(
                Unsupported,
                "current_version() changes with every commit, so a view cannot use it"
            );
        };
        Ok(Value::Integer(workspace.snapshot().version().0 as i64))
    }

    /// That version's timestamp.
    pub fn timestamp(&self) -> Option<i64> {
        Some(self.workspace?.snapshot().timestamp())
    }

    /// The relation that a name means, and what it was if the query is a view's.
    fn relation(&self, name: &Name) -> Result<(&Arc<Relation>, Option<&Source>)> {
        match self.bound.map(|sources| sources.iter().find(|source| source.name == *name)) {
            Some(Some(source)) => Ok((self.catalog.require(source.id)?, Some(source))),
            Some(None) => bail!(UndefinedTable, "the view does not read \"{name}\""),
            None => Ok((self.catalog.named(name)?, None)),
        }
    }

    fn source(&self, reference: &TableReference) -> Result<Arc<dyn TableSource>> {
        let name = Name::new(reference.schema().unwrap_or(PUBLIC), reference.table());
        let with_slots = reference.catalog() == Some(TARGET);
        let past = reference.catalog().and_then(history::version_of);
        if let Some((version, now)) = past.zip(self.workspace) {
            return past_source(&name, version, now);
        } else if reference.catalog() == Some(STORED) {
            return self.stored_rows(name);
        } else if reference.catalog().is_some() && !with_slots {
            bail!(Syntax, "{reference} has too many parts. Write table, or schema.table");
        } else if name.schema() == GIVEN
            && let Some((_, table)) = self.given.iter().find(|(given, _)| *given == name.bare())
        {
            return Ok(table.clone());
        } else if system::is_system(name.schema()) {
            self.seen.borrow_mut().is_live |= system::is_live(&name);
            return system::table(&name, self.catalog, self.workspace).map(provider_as_source);
        } else if !with_slots && let Some(table) = self.virtual_table(&name)? {
            return Ok(table);
        }
        let (relation, was) = self.relation(&name)?;
        let today = &relation.definition;
        // Whoever may read a view needs no right to what that reads.
        if let Some(workspace) = self.workspace.filter(|_| self.depth == 0) {
            workspace.require(Privileges::SELECT, today)?;
        }
        self.note(name, today);
        let table = |definition, rows| -> Arc<dyn TableSource> {
            provider_as_source(Arc::new(Provider::new(definition, rows, with_slots)))
        };
        let is_stored = match self.workspace {
            _ if today.view.is_none() || self.is_shallow => true,
            Some(workspace) if !self.takes_stored_rows => workspace.can_read_stored(today),
            _ => today.is_materialized(),
        };
        let rows = match (self.workspace.filter(|_| !self.is_shallow), was) {
            _ if !is_stored => self.expanded(today)?,
            (Some(workspace), _) => table(today.clone(), Some(workspace.scan(relation)?)),
            (None, None) => table(today.clone(), None),
            // A flow finds these columns by id in each commit, so its plan never changes.
            (None, Some(Source { name, id, columns, key, .. })) => {
                let was = Definition::new(*id, name.clone(), columns.clone());
                let (view, stream) = (today.view.clone(), today.stream.clone());
                let was = Definition { key: key.clone(), view, stream, ..was };
                return Ok(table(Arc::new(was), None));
            }
        };
        was.map_or(Ok(rows.clone()), |was| view::as_it_was(rows, today, was))
    }

    fn stored_rows(&self, name: Name) -> Result<Arc<dyn TableSource>> {
        let Some(workspace) = self.workspace.filter(|_| !self.is_shallow) else {
            bail!(
                Unsupported,
                "stored_rows() depends on how a flow has fared, so no view can read it"
            );
        };
        let view = workspace.snapshot().catalog().named(&name)?;
        workspace.require(Privileges::SELECT, &view.definition)?;
        if !view.definition.is_materialized() {
            bail!(
                WrongObjectType,
                "stored_rows() takes a materialized view, and \"{name}\" is none"
            );
        }
        self.seen.borrow_mut().is_live = true;
        let rows = workspace.scan(view)?.of_stored_rows();
        Ok(provider_as_source(Arc::new(Provider::new(view.definition.clone(), Some(rows), false))))
    }

    fn note(&self, name: Name, relation: &Definition) {
        let (id, read) = (relation.id, &mut self.seen.borrow_mut().read);
        if !read.iter().any(|known| known.id == id && known.name == name) {
            let columns = relation.columns.clone();
            read.push(Source { name, id, columns, used: Vec::new(), key: None });
        }
    }

    fn expanded(&self, view: &Definition) -> Result<Arc<dyn TableSource>> {
        let key = (view.id, self.depth);
        if let Some(known) = self.seen.borrow().views.get(&key) {
            return Ok(known.clone());
        }
        if self.catalog.has_own_history(view) {
            bail!(
                Unsupported,
                "the view \"{}\" is defined by its history, so it cannot be computed AS OF an earlier version, or in a transaction that has changed what it reads. Read it after the commit",
                view.name
            );
        }
        if let Some(stored) = &view.view {
            let met = stored.needs.check(&self.added(), view.is_materialized());
            met.map_err(|unmet| unmet.of_view(&view.name))?;
        }
        let expanded = view::expand(view, self)?;
        self.seen.borrow_mut().views.insert(key, expanded.clone());
        Ok(expanded)
    }
}

/// What a name meant at `version`, with its rows of then. No transaction's own writes are in it.
fn past_source(name: &Name, version: Version, now: &Workspace) -> Result<Arc<dyn TableSource>> {
    let snapshot = match now.snapshot() {
        pinned if pinned.version() == version => pinned.clone(),
        other => other.store().snapshot_at(version)?,
    };
    let mut draft = Draft::default();
    let then = Workspace::new(snapshot, &mut draft)?.restricted(now.restricted_user().cloned());
    let name = TableReference::partial(name.schema(), name.bare());
    let relations =
        Relations { is_past: true, ..Relations::new(then.catalog(), Some(&then), None) };
    let source = relations.source(&name);
    source.map_err(|error| error.within(format_args!("at version {version}")))
}

impl ContextProvider for Relations<'_> {
    fn get_table_source(&self, name: TableReference) -> DataFusionResult<Arc<dyn TableSource>> {
        self.source(&name).map_err(external)
    }

    fn create_cte_work_table(
        &self,
        name: &str,
        schema: SchemaRef,
    ) -> DataFusionResult<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &FUNCTIONS.planners
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let added = self.function(name);
        match added.or_else(|| dice::function(name, self.catalog.added().dice.get()?)) {
            Some(added) if added.is_aggregate() => None,
            Some(added) => Some(functions::Function::unresolved(added).into()),
            None => FUNCTIONS.scalar.get(name).cloned(),
        }
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        match self.function(name) {
            Some(added) => added.is_aggregate().then(|| aggregate::udf(added)),
            None => FUNCTIONS.aggregate.get(name).cloned(),
        }
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        FUNCTIONS.window.get(name).filter(|_| self.function(name).is_none()).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        options()
    }

    fn udf_names(&self) -> Vec<String> {
        FUNCTIONS.scalar.keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        FUNCTIONS.aggregate.keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        FUNCTIONS.window.keys().cloned().collect()
    }
}

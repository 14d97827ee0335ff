//! What the names in a query mean.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Column, Result as DataFusionResult, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, LogicalPlanBuilder, ScalarUDF, TableSource,
    WindowUDF, cast,
};
use freshet_storage::data::Value;
use freshet_storage::store::{Catalog, Draft, Relation, Workspace};
use freshet_storage::{Definition, Name, PUBLIC, Result, Source, Version, bail};

use super::view::stored_query;
use super::{options, translate};
use crate::convert_error;
use crate::error::external;
use crate::functions::FUNCTIONS;
use crate::scan::Provider;
use crate::types::Types;
use crate::{history, system};

/// In this catalog, which no user can name, a table has its slots as a last column.
pub(crate) const TARGET: &str = "\0target";
/// The schema of the tables that [`Planner::with_table`](super::Planner::with_table) adds.
pub(crate) const GIVEN: &str = "\0given";

pub(super) struct Relations<'a> {
    catalog: &'a Catalog,
    /// Where rows come from, if the plan is to be run.
    workspace: Option<&'a Workspace<'a>>,
    /// The names of a stored view's query.
    bound: Option<&'a [Source]>,
    read: RefCell<Vec<Source>>,
    pub given: Vec<(&'a str, Arc<dyn TableSource>)>,
}

impl<'a> Relations<'a> {
    pub fn new(
        catalog: &'a Catalog,
        workspace: Option<&'a Workspace<'a>>,
        bound: Option<&'a [Source]>,
    ) -> Self {
        Self { catalog, workspace, bound, read: RefCell::default(), given: Vec::new() }
    }

    pub fn into_sources(self) -> Vec<Source> {
        self.read.into_inner()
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

    fn relation(&self, name: &Name) -> Result<&Arc<Relation>> {
        match self.bound.map(|sources| sources.iter().find(|source| source.name == *name)) {
            Some(Some(source)) => self.catalog.require(source.id),
            Some(None) => bail!(UndefinedTable, "the view does not read \"{name}\""),
            None => self.catalog.named(name),
        }
    }

    fn source(&self, reference: &TableReference) -> Result<Arc<dyn TableSource>> {
        let name = Name::new(reference.schema().unwrap_or(PUBLIC), reference.table());
        let with_slots = reference.catalog() == Some(TARGET);
        if let Some((version, now)) = history::version_of(name.schema()).zip(self.workspace) {
            return past_source(name.bare(), version, now);
        } else if reference.catalog().is_some() && !with_slots {
            bail!(Syntax, "{reference} has too many parts. Write table, or schema.table");
        } else if name.schema() == GIVEN
            && let Some((_, table)) = self.given.iter().find(|(given, _)| *given == name.bare())
        {
            return Ok(table.clone());
        } else if system::is_system(name.schema()) {
            return system::table(&name, self.catalog).map(provider_as_source);
        }
        let relation = self.relation(&name)?;
        let definition = &relation.definition;
        let (columns, used) = (definition.columns.clone(), Vec::new());
        let source = Source { name, id: definition.id, columns, used, key: None };
        if !self.read.borrow().contains(&source) {
            self.read.borrow_mut().push(source);
        }
        if definition.view.is_some()
            && self.workspace.is_some_and(|w| !w.can_read_stored(definition))
        {
            return Ok(provider_as_source(Arc::new(ViewTable::new(
                self.recompute(definition)?,
                None,
            ))));
        }
        let rows = self.workspace.map(|workspace| workspace.scan(relation)).transpose()?;
        Ok(provider_as_source(Arc::new(Provider::new(definition.clone(), rows, with_slots))))
    }

    /// A view's query with the view's columns, for a reader that its stored rows do not fit.
    fn recompute(&self, view: &Definition) -> Result<LogicalPlan> {
        let (query, sources) = stored_query(view)?;
        let plan =
            translate(&Relations::new(self.catalog, self.workspace, Some(sources)), query, &[])?;
        let column = |(given, stored): (Column, &freshet_storage::Column)| {
            cast(Expr::Column(given), stored.sql_type().arrow_type()).alias(stored.name())
        };
        let columns: Vec<_> =
            plan.schema().columns().into_iter().zip(&*view.columns).map(column).collect();
        LogicalPlanBuilder::from(plan)
            .project(columns)
            .and_then(LogicalPlanBuilder::build)
            .map_err(convert_error)
    }
}

/// What a name meant at `version`, with its rows of then. No transaction's own writes are in it.
fn past_source(name: &str, version: Version, now: &Workspace) -> Result<Arc<dyn TableSource>> {
    let snapshot = match now.snapshot() {
        pinned if pinned.version() == version => pinned.clone(),
        other => other.store().snapshot_at(version)?,
    };
    let mut draft = Draft::default();
    let then = Workspace::new(snapshot, &mut draft)?;
    let source =
        Relations::new(then.catalog(), Some(&then), None).source(&TableReference::bare(name));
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
        FUNCTIONS.scalar.get(name).cloned()
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        FUNCTIONS.aggregate.get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        FUNCTIONS.window.get(name).cloned()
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

//! The one logical plan that queries and views share.
//!
//! A query is bound, translated with its subqueries as joins, typed, corrected where DataFusion is
//! not PostgreSQL, and optimised. Whatever runs it afterwards computes the same values.

mod bind;
mod build;
mod calls;
mod coalesce;
mod correct;
mod escape;
mod guard;
mod joins;
mod limit;
mod literals;
mod locks;
mod operands;
mod operators;
mod optimise;
mod ordering;
mod relations;
mod series;
mod size;
mod subquery;
mod ties;
pub mod time;
mod translate;
mod typing;
mod unfolded;
mod view;

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use datafusion::catalog::TableProvider;
use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::optimizer::Analyzer;
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregateBuilder};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::sql::sqlparser::ast;
use freshet_storage::added::Needs;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Clock, Column, Result, Source, bail};

pub use self::guard::{can_fail, condition_terms};
pub use self::limit::kept_numbers;
pub(crate) use self::locks::answer_for_update;
pub use self::ordering::is_group_key;
use self::relations::Relations;
pub(crate) use self::relations::{GIVEN, TARGET};
pub(crate) use self::ties::{KeepPeers, spell_out_ties};
pub use self::ties::{split_ties, window_call};
pub(crate) use self::typing::Typing;
pub use self::view::plan_view;
use crate::convert_error;
use crate::describe::Guesses;

/// What a statement is run with.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub arguments: &'a [Value],
    /// `now()`, in microseconds.
    pub now: i64,
    /// Hears of each plan, if the statement is being described.
    pub guesses: Option<&'a Guesses>,
}

impl<'a> Context<'a> {
    pub fn new(arguments: &'a [Value], clock: &dyn Clock) -> Self {
        Self { arguments, now: clock.now(), guesses: None }
    }
}

pub(crate) fn options() -> &'static Arc<ConfigOptions> {
    static OPTIONS: LazyLock<Arc<ConfigOptions>> = LazyLock::new(|| {
        let mut options = ConfigOptions::new();
        options.execution.target_partitions = 1;
        options.catalog.create_default_catalog_and_schema = false;
        options.sql_parser.map_string_types_to_utf8view = false;
        Arc::new(options)
    });
    &OPTIONS
}

pub(crate) struct Planner<'a> {
    relations: Relations<'a>,
    /// A view has none, since it is run at no one time.
    context: Option<Context<'a>>,
    is_view: bool,
    varies: Cell<bool>,
}

impl<'a> Planner<'a> {
    pub fn for_statement(workspace: &'a Workspace<'a>, context: Context<'a>) -> Self {
        Self {
            relations: Relations::new(workspace.catalog(), Some(workspace), None),
            context: Some(context),
            is_view: false,
            varies: Cell::default(),
        }
    }

    /// Plans a view's query. Its names mean what `sources` says, once it has been created.
    pub fn for_view(catalog: &'a Catalog, sources: Option<&'a [Source]>) -> Self {
        let relations = Relations::new(catalog, None, sources);
        Self { relations, context: None, is_view: true, varies: Cell::default() }
    }

    /// Plans expressions that are kept and run at many times, so `now()` stays a call.
    pub fn for_expressions(catalog: &'a Catalog) -> Self {
        Self { is_view: false, ..Self::for_view(catalog, None) }
    }

    /// Lets its plans read `table`, under `name` in the schema [`GIVEN`].
    pub fn with_table(mut self, name: &'a str, table: Arc<dyn TableProvider>) -> Self {
        self.relations.given.push((name, provider_as_source(table)));
        self
    }

    pub fn plan(&self, query: ast::Query) -> Result<LogicalPlan> {
        static ANALYSER: LazyLock<Analyzer> = LazyLock::new(Analyzer::new);
        let plan = translate(
            &self.relations,
            query,
            self.context.map_or(&[], |context| context.arguments),
        )?;
        self.check_added()?;
        let volatile = correct::most_volatile_call(&plan).map_err(convert_error)?;
        self.varies.set(self.varies.get() || volatile.is_some());
        let follows_clock = match volatile.filter(|_| self.is_view) {
            Some((Volatility::Volatile, name)) => {
                bail!(Unsupported, "a view cannot use {name}(), whose value changes with no write")
            }
            stable => stable.is_some(),
        };
        let guesses = self.context.and_then(|context| context.guesses);
        let optimised = ties::plan(plan, self.is_view)
            .and_then(typing::plan)
            .and_then(|plan| ANALYSER.execute_and_check(plan, options(), |_, _| ()))
            .inspect(|plan| guesses.iter().for_each(|guesses| guesses.note(plan)))
            .and_then(correct::expressions)
            .and_then(|plan| match self.is_view && !self.relations.needs().is_empty() {
                true => unfolded::plan(plan),
                false => Ok(plan),
            })
            .and_then(|plan| size::check_growth(&plan).map(|()| plan))
            .and_then(|plan| if follows_clock { time::lift_clock_filters(plan) } else { Ok(plan) })
            .and_then(|plan| optimise::plan(plan, self.context.map(|context| context.now)));
        let plan =
            optimised.and_then(ordering::plan).and_then(guard::plan).map_err(convert_error)?;
        if follows_clock {
            time::check_clock(&plan).map_err(convert_error)?;
        }
        Ok(plan)
    }

    /// Refuses the program's functions where their calls would be kept, and they cannot be.
    fn check_added(&self) -> Result<()> {
        for name in self.relations.needs().functions.iter().map(|needed| &needed.name) {
            let is_volatile = !self.relations.added().functions[name].is_deterministic();
            self.varies.set(self.varies.get() || is_volatile);
            if self.is_view && is_volatile {
                bail!(
                    Unsupported,
                    "a view cannot use {name}(), which was not added as deterministic, so its value may change with no write"
                );
            } else if !self.is_view && self.context.is_none() {
                bail!(
                    Unsupported,
                    "{name}() was added by the program, so no CHECK, DEFAULT, filter or trigger's condition can call it"
                );
            }
        }
        Ok(())
    }

    /// Plans a new view's query, and says what that uses of all that the program has added.
    pub fn plan_with_needs(self, query: &ast::Query) -> Result<(LogicalPlan, Needs)> {
        let plan = self.plan(query.clone())?;
        // A plain view under a plain one has its own needs, and may yet be replaced.
        let own = if self.is_view { None } else { self.relations.shallow_twin() };
        let Some(own) = own else { return Ok((plan, self.relations.needs())) };
        translate(&own, query.clone(), &[]).map(|_| (plan, own.needs()))
    }

    /// Whether one of its plans calls a function whose value changes with no write.
    pub fn varies(&self) -> bool {
        self.varies.get() || self.relations.is_live()
    }

    /// The relations that its plans have read.
    pub fn into_sources(self) -> Vec<Source> {
        self.relations.into_sources()
    }
}

fn translate(
    relations: &Relations,
    mut query: ast::Query,
    arguments: &[Value],
) -> Result<LogicalPlan> {
    bind::bind(&mut query, relations, arguments)?;
    translate::plan(query, relations).map_err(convert_error)
}

/// The evaluator of one of a plan's expressions, over rows with the schema `input`.
pub fn compile_expression(expr: &Expr, input: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    create_physical_expr(expr, input, &ExecutionProps::new(), &PhysicalPlanningContext::default())
        .map_err(convert_error)
}

/// The same for a call of an aggregate. Its accumulators take its arguments, then its sort keys.
pub fn compile_aggregate(call: &Expr, input: &DFSchema) -> Result<Arc<AggregateFunctionExpr>> {
    let (properties, context) = (ExecutionProps::new(), PhysicalPlanningContext::default());
    let call = LoweredAggregateBuilder::new(call, input, input.as_arrow(), &properties, &context);
    Ok(call.build().map_err(convert_error)?.aggregate)
}

/// The columns of a plan's result, with the names that the user sees.
pub(crate) fn result_columns(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let column = |(place, field): (usize, &arrow::datatypes::FieldRef)| {
        let (name, data_type) = (build::shown_name(field.name()), field.data_type());
        match SqlType::holding(data_type) {
            Some(sql_type) => Ok(Column::new(place, name, sql_type)),
            None => bail!(
                Unsupported,
                "column \"{name}\" would be of the type {data_type}, which is not supported"
            ),
        }
    };
    plan.schema().fields().iter().enumerate().map(column).collect()
}

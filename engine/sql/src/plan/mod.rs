//! The one logical plan that queries and views share.
//!
//! A query is bound, planned and typed by DataFusion, corrected where DataFusion is not
//! PostgreSQL, and optimised. Whatever runs it afterwards computes the same values.

mod bind;
mod calls;
mod columns;
mod correct;
mod guard;
mod literals;
mod operands;
mod operators;
mod ordering;
mod relations;
mod typing;
mod using;
mod view;

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use chrono::{DateTime, Utc};
use datafusion::catalog::TableProvider;
use datafusion::common::DFSchema;
use datafusion::common::alias::AliasGenerator;
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::registry::FunctionRegistry;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{Analyzer, Optimizer, OptimizerConfig, OptimizerContext};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::sql::planner::{ParserOptions, SqlToRel};
use datafusion::sql::sqlparser::ast;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Column, Result, Source, bail};

pub use self::ordering::is_group_key;
use self::relations::Relations;
pub(crate) use self::relations::{GIVEN, TARGET};
pub(crate) use self::typing::Typing;
pub use self::view::plan_view;
use crate::convert_error;
use crate::functions::FUNCTIONS;

/// What a statement is run with.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub arguments: &'a [Value],
    /// `now()`, in microseconds.
    pub now: i64,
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
        static PASSES: LazyLock<(Analyzer, Optimizer)> = LazyLock::new(|| {
            // That rule makes a semi join of an inner join, and flows have no semi join.
            let mut optimiser = Optimizer::new();
            optimiser.rules.retain(|rule| rule.name() != "eliminate_join");
            (Analyzer::new(), optimiser)
        });
        let plan = translate(
            &self.relations,
            query,
            self.context.map_or(&[], |context| context.arguments),
        )?;
        match correct::check_deterministic(&plan) {
            Err(refusal) if self.is_view => return Err(refusal),
            checked => self.varies.set(self.varies.get() || checked.is_err()),
        }
        let config = OptimizerContext::new_with_config_options(options().clone());
        let config =
            match self.context.and_then(|context| DateTime::from_timestamp_micros(context.now)) {
                Some(now) => config.with_query_execution_start_time(now),
                None => config.without_query_execution_start_time(),
            };
        let config = Optimising(config);
        let typed = typing::plan(plan)
            .and_then(|plan| PASSES.0.execute_and_check(plan, options(), |_, _| ()));
        let optimised = typed
            .and_then(correct::expressions)
            .and_then(|p| PASSES.1.optimize(p, &config, |_, _| ()));
        optimised.and_then(ordering::plan).and_then(guard::plan).map_err(convert_error)
    }

    /// Whether one of its plans calls a function whose value changes with no write.
    pub fn varies(&self) -> bool {
        self.varies.get()
    }

    /// The relations that its plans have read.
    pub fn into_sources(self) -> Vec<Source> {
        self.relations.into_sources()
    }
}

/// The optimiser's settings, with the functions that its rules look up.
struct Optimising(OptimizerContext);

impl OptimizerConfig for Optimising {
    fn query_execution_start_time(&self) -> Option<DateTime<Utc>> {
        self.0.query_execution_start_time()
    }

    fn alias_generator(&self) -> &Arc<AliasGenerator> {
        self.0.alias_generator()
    }

    fn options(&self) -> Arc<ConfigOptions> {
        self.0.options()
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(&FUNCTIONS.for_optimiser)
    }
}

fn translate(
    relations: &Relations,
    mut query: ast::Query,
    arguments: &[Value],
) -> Result<LogicalPlan> {
    bind::bind(&mut query, relations, arguments)?;
    let planner = SqlToRel::new_with_options(relations, ParserOptions::from(&options().sql_parser));
    planner.sql_statement_to_plan(ast::Statement::Query(Box::new(query))).map_err(convert_error)
}

/// The evaluator of one of a plan's expressions, over rows with the schema `input`.
pub fn compile_expression(expr: &Expr, input: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    create_physical_expr(expr, input, &ExecutionProps::new(), &PhysicalPlanningContext::default())
        .map_err(convert_error)
}

/// The columns of a plan's result, with the names that the user sees.
pub(crate) fn result_columns(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let column = |(place, field): (usize, &arrow::datatypes::FieldRef)| {
        let (name, data_type) = (columns::shown_name(field.name()), field.data_type());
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

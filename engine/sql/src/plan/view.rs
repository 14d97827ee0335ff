//! The plans of stored views.
//!
//! A view's query is kept as it was written, with what each name in it meant then. It is planned
//! against those columns for ever, so no later ALTER TABLE can change what it means:
//!
//! ```text
//! CREATE VIEW v AS SELECT a FROM t          t was (a, b), and is now (x, c)
//! is planned as    SELECT a FROM (SELECT x AS a, NULL AS b FROM t) t
//! ```

mod operators;
mod uses;

use std::borrow::Cow;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{
    Column as PlanColumn, Constraint, Constraints, ScalarValue, TableReference,
};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableSource, cast, lit,
};
use datafusion::sql::sqlparser::ast;
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Column, Definition, Result, Source, bail, error};

use super::relations::Relations;
use super::time::emitting;
use super::{Planner, correct, ties, translate};
use crate::convert_error;
use crate::ddl::Ddl;
use crate::text::Tokens;

/// The plan of a materialized view that is in `catalog`.
pub fn plan_view(view: &Definition, catalog: &Catalog) -> Result<LogicalPlan> {
    let (query, sources) = Planner::stored_query(view)?;
    let on_close = view.view.as_ref().is_some_and(|view| view.emits_on_close);
    let planner = Planner::for_view(catalog, Some(sources));
    view.view.iter().try_for_each(|view| view.needs.check(&planner.relations.added(), true))?;
    planner.plan(query).map(|plan| emitting(plan, on_close))
}

impl Planner<'_> {
    /// The query of a view, and what its names mean.
    pub fn stored_query(view: &Definition) -> Result<(ast::Query, &[Source])> {
        let stored =
            view.view.as_ref().ok_or_else(|| error!(Internal, "\"{}\" is no view", view.name))?;
        match Ddl::parse(&Tokens::of(&stored.sql)?)? {
            Some(Ddl::CreateView(create)) => Ok((*create.query, &stored.sources)),
            _ => bail!(Corrupt, "the definition of \"{}\" creates no view", view.name),
        }
    }

    /// What the names in a new view's query mean, and which columns and keys it needs.
    pub fn bind_view(
        query: &ast::Query,
        is_materialized: bool,
        workspace: &Workspace,
    ) -> Result<Vec<Source>> {
        let can_plan = |sources: &[Source]| {
            translate(&Relations::shallow(workspace, Some(sources)), query.clone(), &[]).is_ok()
        };
        let relations = Relations::shallow(workspace, None);
        let plan = translate(&relations, query.clone(), &[])?;
        let mut sources = relations.into_sources();
        for source in &mut sources {
            let table = &workspace.catalog().require(source.id)?.definition;
            // A view keeps the rows that have expired, whose keys may come again.
            let is_lasting =
                (table.view.is_none() || is_materialized) && table.retention().is_none();
            source.key = table.key.clone().filter(|_| is_lasting);
        }
        uses::fill(&mut sources, query, &plan, can_plan);
        // A flow tells rows apart by a key that it reads. A plain view needs one only to group by it.
        for number in 0..sources.len() {
            let Source { key, columns, used, .. } = &mut sources[number];
            let is_read = |key: &Vec<usize>| key.iter().all(|&at| used.contains(&columns[at].id()));
            if let Some(key) = key.take().filter(is_read)
                && (is_materialized || !can_plan(&sources))
            {
                sources[number].key = Some(key);
            }
        }
        // NOT NULL may be dropped under a view, so its plan must not count on it.
        for Source { columns, key, .. } in &mut sources {
            let columns = Arc::make_mut(columns).iter_mut().enumerate();
            let loose = columns.filter(|(place, _)| key.iter().flatten().all(|key| key != place));
            loose.for_each(|(_, column)| column.allow_null());
        }
        // It must be within the limits where it is read, which is a level further down.
        let reader = Relations::over_stored_rows(workspace);
        written_out(query.clone(), &sources, &reader)?;
        Ok(sources)
    }
}

/// A view's query with the view's columns, for a reader that has no stored rows to read.
pub(super) fn expand(view: &Definition, outer: &Relations) -> Result<Arc<dyn TableSource>> {
    let (query, sources) = Planner::stored_query(view)?;
    let mut plan = written_out(query, sources, outer)?;
    if let Some(time) = outer.timestamp().filter(|_| view.view.iter().any(|it| it.follows_clock)) {
        plan = at_time(plan, time).map_err(convert_error)?;
    }
    let plan = ties::plan(plan, true).map_err(convert_error)?;
    let plan = if view.is_materialized() { ties::unordered(plan) } else { plan };
    let column = |(given, stored): (PlanColumn, &Column)| {
        cast(Expr::Column(given), stored.sql_type().arrow_type()).alias(stored.name())
    };
    let columns = plan.schema().columns().into_iter().zip(&*view.columns).map(column).collect();
    inline(LogicalPlanBuilder::from(plan), columns, None)
}

/// In a materialized view, `now()` is the timestamp of the version that is read.
fn at_time(plan: LogicalPlan, micros: i64) -> datafusion::common::Result<LogicalPlan> {
    correct::rewrite(plan, |expr, schema| match &expr {
        Expr::ScalarFunction(call) if call.name() == "now" && call.args.is_empty() => {
            let time = ScalarValue::TimestampMicrosecond(Some(micros), None);
            Ok(Transformed::yes(lit(time.cast_to(&expr.get_type(schema)?)?)))
        }
        _ => Ok(Transformed::no(expr)),
    })
}

fn written_out(query: ast::Query, sources: &[Source], outer: &Relations) -> Result<LogicalPlan> {
    let plan = translate(&outer.within(sources)?, query, &[])?;
    operators::depths(&plan).map(|_| plan)
}

/// The rows of a relation that is now `today`, with the columns that it had for `source`.
pub(super) fn as_it_was(
    rows: Arc<dyn TableSource>,
    today: &Definition,
    source: &Source,
) -> Result<Arc<dyn TableSource>> {
    let label = |column: &Column| (column.id(), column.name().to_owned());
    if today.columns.iter().map(label).eq(source.columns.iter().map(label)) {
        return Ok(rows);
    }
    let scan = LogicalPlanBuilder::scan(TableReference::bare(today.name.bare()), rows, None);
    let scan = scan.map_err(convert_error)?;
    let given = scan.schema().columns();
    let column = |old: &Column| {
        let value =
            match today.place_of(old.id()) {
                Some(place) => Expr::Column(given[place].clone()),
                None => lit(ScalarValue::try_new_null(&old.sql_type().arrow_type())
                    .map_err(convert_error)?),
            };
        Ok(value.alias(old.name()))
    };
    let key = source.key.clone().filter(|_| today.view.is_none());
    inline(scan, source.columns.iter().map(column).collect::<Result<_>>()?, key)
}

/// A plan that takes the place of a table, with the table's key if GROUP BY may rely on that.
struct Inlined {
    plan: LogicalPlan,
    key: Constraints,
}

impl TableSource for Inlined {
    fn schema(&self) -> SchemaRef {
        self.plan.schema().inner().clone()
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.key)
    }

    fn get_logical_plan(&self) -> Option<Cow<'_, LogicalPlan>> {
        Some(Cow::Borrowed(&self.plan))
    }
}

fn inline(
    plan: LogicalPlanBuilder,
    columns: Vec<Expr>,
    key: Option<Vec<usize>>,
) -> Result<Arc<dyn TableSource>> {
    let plan = plan.project(columns).and_then(LogicalPlanBuilder::build).map_err(convert_error)?;
    let key = Constraints::new_unverified(key.map(Constraint::PrimaryKey).into_iter().collect());
    Ok(Arc::new(Inlined { plan, key }))
}

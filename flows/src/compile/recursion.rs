//! WITH RECURSIVE, as a loop in the circuit.
//!
//! A query runs the step once for each level. A circuit runs it for all levels at once, so the
//! step's plan is made to carry each row's level, and to keep the levels apart:
//!
//! ```text
//! DISTINCT           GROUP BY ..., level
//! f() OVER (...)     f() OVER (PARTITION BY level ...)
//! ORDER BY o LIMIT n row_number() OVER (PARTITION BY level ORDER BY o) <= n
//! ```

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{self as planner, Column, not_impl_err};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{Sort, WindowFunction};
use datafusion::logical_expr::logical_plan::builder::LogicalTableSource;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, FetchType, Filter, LogicalPlan, LogicalPlanBuilder, Projection,
    RecursiveQuery, SkipType, TableScan, Union, Unnest, Window, WindowFrame, lit,
};
use freshet_sql::convert_error;
use freshet_storage::Result;

use super::{Compiler, Stream, all, columns, expressions};
use crate::operators::{Map, Recursion};

/// A recursion whose step is being compiled.
pub(crate) struct Loop {
    name: String,
    /// The nodes that read the level before.
    readers: Vec<usize>,
}

impl Compiler {
    pub(super) fn recursion(&mut self, query: &RecursiveQuery, wanted: &[usize]) -> Result<Stream> {
        let whole = |plan: &LogicalPlan| columns(plan.schema(), &all(plan.schema()));
        let (start, types) = self.stored(&query.static_term, whole(&query.static_term))?;
        let step = Levels::of(query).step(&query.recursive_term).map_err(convert_error)?;
        self.loops.push(Loop { name: query.name.clone(), readers: Vec::new() });
        let (step, _) = self.stored(&step, whole(&step))?;
        let Loop { name, readers } = self.loops.pop().expect("it was pushed");
        let recursion = Recursion::new(types, query.is_distinct, wanted.to_vec(), readers);
        let union = if query.is_distinct { "UNION" } else { "UNION ALL" };
        Ok(self.add([start, step], recursion, format!("Recursion: {name}, with {union}")))
    }

    /// Whether a scan reads the level before, in the step that is being compiled.
    pub(super) fn is_last_level(&self, scan: &TableScan) -> bool {
        self.loops.last().is_some_and(|own| own.name == scan.table_name.table())
    }

    pub(super) fn last_level(&mut self, scan: &TableScan, wanted: &[usize]) -> Result<Stream> {
        let schema = planner::DFSchema::try_from(scan.source.schema()).map_err(convert_error)?;
        let place = |&place: &usize| scan.projection.as_ref().map_or(place, |all| all[place]);
        let picked = columns(&schema, &Vec::from_iter(wanted.iter().map(place)));
        let map = Map::new(expressions(&schema, &all(&schema), &picked)?, false);
        self.loops.last_mut().expect("it is in a step").readers.push(self.nodes.len());
        Ok(self.add([], map, format!("Last level of {}", scan.table_name.table())))
    }
}

/// Rewrites the step of one recursion.
struct Levels<'a> {
    query: &'a RecursiveQuery,
    /// The name of the level's column.
    name: String,
}

impl<'a> Levels<'a> {
    fn of(query: &'a RecursiveQuery) -> Self {
        let suffix = query.name.rsplit('\0').next().unwrap_or_default();
        Self { query, name: format!("level\0{suffix}") }
    }

    fn is_own(&self, plan: &LogicalPlan) -> bool {
        matches!(plan, LogicalPlan::TableScan(scan) if scan.table_name.table() == self.query.name)
    }

    fn recurs(&self, plan: &LogicalPlan) -> bool {
        plan.exists(|node| Ok(self.is_own(node))).unwrap_or(true)
    }

    fn level(&self, plan: &LogicalPlan) -> planner::Result<Expr> {
        Ok(Column::from(plan.schema().qualified_field_with_unqualified_name(&self.name)?).into())
    }

    /// The columns of `plan` in their order, and then the level.
    fn step(&self, plan: &LogicalPlan) -> planner::Result<LogicalPlan> {
        let carried = if self.recurs(plan) { self.carry(plan)? } else { self.at_each_level(plan)? };
        let mut exprs = columns(plan.schema(), &all(plan.schema()));
        exprs.push(self.level(&carried)?.alias(&self.name));
        Projection::try_new(exprs, carried.into()).map(LogicalPlan::Projection)
    }

    /// A part of the step that does not read the level before still runs once for each level.
    fn at_each_level(&self, plan: &LogicalPlan) -> planner::Result<LogicalPlan> {
        let rows = self.scan(self.query.static_term.schema().as_arrow(), Some(Vec::new()))?;
        let (level, calls) = (vec![self.level(&rows)?], Vec::new());
        let levels = LogicalPlan::Aggregate(Aggregate::try_new(rows.into(), level, calls)?);
        LogicalPlanBuilder::from(plan.clone()).cross_join(levels)?.build()
    }

    fn scan(&self, rows: &Schema, projection: Option<Vec<usize>>) -> planner::Result<LogicalPlan> {
        let mut fields = rows.fields().to_vec();
        let projection = projection.map(|places| [places, vec![fields.len()]].concat());
        fields.push(Field::new(&self.name, DataType::Int64, true).into());
        let source = Arc::new(LogicalTableSource::new(Schema::new(fields).into()));
        let name = planner::TableReference::bare(&*self.query.name);
        LogicalPlanBuilder::scan(name, source, projection)?.build()
    }

    /// A plan that reads the level before, with the level among its columns.
    fn carry(&self, plan: &LogicalPlan) -> planner::Result<LogicalPlan> {
        let input = |input: &LogicalPlan| -> planner::Result<_> {
            let input = self.carry(input)?;
            Ok((self.level(&input)?, Arc::new(input)))
        };
        Ok(match plan {
            LogicalPlan::TableScan(scan) => {
                self.scan(&scan.source.schema(), scan.projection.clone())?
            }
            LogicalPlan::Projection(projection) => {
                let (level, input) = input(&projection.input)?;
                let exprs = [&projection.expr[..], &[level]].concat();
                LogicalPlan::Projection(Projection::try_new(exprs, input)?)
            }
            LogicalPlan::Aggregate(aggregate)
                if !matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)]) =>
            {
                let (level, input) = input(&aggregate.input)?;
                let groups = [&aggregate.group_expr[..], &[level]].concat();
                LogicalPlan::Aggregate(Aggregate::try_new(
                    input,
                    groups,
                    aggregate.aggr_expr.clone(),
                )?)
            }
            LogicalPlan::Window(window) => {
                let (level, input) = input(&window.input)?;
                let names = &window.schema.fields()[window.input.schema().fields().len()..];
                let call = |(call, field): (&Expr, &Arc<Field>)| {
                    let mut call = call.clone().unalias_nested().data;
                    if let Expr::WindowFunction(call) = &mut call {
                        call.params.partition_by.push(level.clone());
                    }
                    call.alias(field.name())
                };
                let calls = window.window_expr.iter().zip(names).map(call).collect();
                LogicalPlan::Window(Window::try_new(calls, input)?)
            }
            LogicalPlan::Sort(sort) => self.limit(&sort.input, &sort.expr, 0, sort.fetch)?,
            LogicalPlan::Limit(limit) => {
                let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
                    (limit.get_skip_type()?, limit.get_fetch_type()?)
                else {
                    return not_impl_err!("a LIMIT that is no constant");
                };
                match &*limit.input {
                    LogicalPlan::Sort(sort) => {
                        let left = sort.fetch.map(|first| first.saturating_sub(skip));
                        self.limit(
                            &sort.input,
                            &sort.expr,
                            skip,
                            fetch.into_iter().chain(left).min(),
                        )?
                    }
                    // The optimiser may leave these between a limit and its sort.
                    between @ (LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)) => {
                        let below = vec![between.inputs()[0].clone()];
                        let limited = plan.with_new_exprs(plan.expressions(), below)?;
                        self.carry(&between.with_new_exprs(between.expressions(), vec![limited])?)?
                    }
                    rows => self.limit(rows, &[], skip, fetch)?,
                }
            }
            LogicalPlan::Unnest(unnest) => {
                let (lists, options) = (unnest.exec_columns.clone(), unnest.options.clone());
                LogicalPlan::Unnest(Unnest::try_new(input(&unnest.input)?.1, lists, options)?)
            }
            LogicalPlan::Union(union) => {
                let branches = union.inputs.iter().map(|branch| self.step(branch).map(Arc::new));
                let branches = branches.collect::<planner::Result<_>>()?;
                LogicalPlan::Union(Union::try_new_with_loose_types(branches)?)
            }
            LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Join(_) => {
                let carried = |input: &LogicalPlan| match self.recurs(input) {
                    true => self.carry(input),
                    false => Ok(input.clone()),
                };
                let inputs =
                    plan.inputs().into_iter().map(carried).collect::<planner::Result<_>>()?;
                plan.with_new_exprs(plan.expressions(), inputs)?
            }
            _ => {
                return not_impl_err!(
                    "in a materialized view, grouping sets or WITH RECURSIVE over the rows of a recursion's last step"
                );
            }
        })
    }

    /// The rows that OFFSET and LIMIT leave of each level.
    fn limit(
        &self,
        rows: &LogicalPlan,
        order: &[Sort],
        skip: usize,
        fetch: Option<usize>,
    ) -> planner::Result<LogicalPlan> {
        let rows = self.carry(rows)?;
        let place = Column::from_name(format!("place{}", self.name));
        let after = (skip > 0).then(|| Expr::from(place.clone()).gt(lit(skip as u64)));
        let last = fetch.map(|fetch| skip.saturating_add(fetch) as u64);
        let before = last.map(|last| Expr::from(place.clone()).lt_eq(lit(last)));
        let Some(kept) = conjunction(before.into_iter().chain(after)) else { return Ok(rows) };

        let mut call = WindowFunction::new(row_number_udwf(), Vec::new());
        call.params.window_frame = WindowFrame::new(Some(true));
        (call.params.partition_by, call.params.order_by) = (vec![self.level(&rows)?], order.into());
        let own = columns(rows.schema(), &all(rows.schema()));
        let numbered = Window::try_new(vec![Expr::from(call).alias(place.name)], rows.into())?;
        let kept = Filter::try_new(kept, LogicalPlan::Window(numbered).into())?;
        Projection::try_new(own, LogicalPlan::Filter(kept).into()).map(LogicalPlan::Projection)
    }
}

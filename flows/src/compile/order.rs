//! LIMIT, OFFSET and window functions.
//!
//! A [`Top`] keeps a limit, or one ranking function with the bounds that a filter puts on it. A
//! [`Window`] keeps the other functions. A step of the plan that has both becomes several.

mod columns;

use std::ops::Range;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, plan_err};
use datafusion::logical_expr::expr::{Sort, WindowFunction};
use datafusion::logical_expr::{
    self as logical, Expr, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, lit,
};
use freshet_sql::{convert_error, kept_numbers, split_ties, window_call};
use freshet_storage::Result;

use self::columns::Columns;
use super::fallible::Fallible;
use super::{Compiler, Stream, columns, expressions, listed, with_referenced};
use crate::append_only::is_append_only;
use crate::operators::{Map, Numbering, Ranking, Top, Window, WindowCall, WindowCalls};
use crate::time::{Finality, Horizon, rises};

const UNBOUNDED: Range<i64> = 0..i64::MAX;

/// A call of a window step, with its column's place.
#[derive(Clone, Copy)]
struct Placed<'a> {
    place: usize,
    expr: &'a Expr,
    call: &'a WindowFunction,
}

impl Placed<'_> {
    fn numbering(&self) -> Option<Numbering> {
        match self.call.fun.name() {
            "row_number" => Some(Numbering::RowNumber),
            "rank" => Some(Numbering::Rank),
            "dense_rank" => Some(Numbering::DenseRank),
            _ => None,
        }
    }
}

/// The calls of a window step that have some places.
fn calls_at<'a>(window: &'a logical::Window, places: &[usize]) -> Vec<Placed<'a>> {
    let placed = |&place: &usize| {
        let expr = &window.window_expr[place.checked_sub(window.input.schema().fields().len())?];
        Some(Placed { place, expr, call: window_call(expr)? })
    };
    places.iter().filter_map(placed).collect()
}

impl Compiler {
    /// A Limit, or a Sort that has one.
    pub(super) fn limit(&mut self, plan: &LogicalPlan, wanted: &[usize]) -> Result<Stream> {
        let (mut bounds, mut input) = (UNBOUNDED, plan);
        if let LogicalPlan::Limit(limit) = plan {
            (bounds, input) = (bounds_of(limit).map_err(convert_error)?, &limit.input);
        }
        let mut order = &[][..];
        match input {
            LogicalPlan::Sort(sort) => {
                let end = sort.fetch.and_then(|rows| rows.try_into().ok()).unwrap_or(i64::MAX);
                (bounds.end, input, order) = (bounds.end.min(end), &sort.input, &sort.expr);
            }
            // The optimiser may leave these between a limit and its sort.
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                let below = vec![input.inputs()[0].clone()];
                let swapped = (plan.with_new_exprs(plan.expressions(), below))
                    .and_then(|limited| input.with_new_exprs(input.expressions(), vec![limited]));
                return self.build(&swapped.map_err(convert_error)?, wanted);
            }
            _ => {}
        }
        self.top(input, (&[], order), Numbering::RowNumber, bounds, wanted)
    }

    /// The rows of `input` whose numbers are within bounds. The number is the column after its own.
    fn top(
        &mut self,
        input: &LogicalPlan,
        (partition, order): (&[Expr], &[Sort]),
        numbering: Numbering,
        bounds: Range<i64>,
        wanted: &[usize],
    ) -> Result<Stream> {
        let own = &wanted[..wanted.partition_point(|&at| at < input.schema().fields().len())];
        let mut held = Columns::new(partition, order);
        let kept = columns(input.schema(), own).into_iter().map(|it| held.place(it)).collect();
        let (stream, layout) = held.stored(self, input)?;
        let is_append_only = is_append_only(input) && bounds.end < i64::MAX;
        let name = match numbering {
            Numbering::RowNumber => "row_number",
            Numbering::Rank => "rank",
            Numbering::DenseRank => "dense_rank",
        };
        let label = match bounds {
            UNBOUNDED => format!("Rank: {name}"),
            Range { start, end: i64::MAX } => format!("Top: {name} > {start}"),
            Range { start: 0, end } => format!("Top: {name} <= {end}"),
            Range { start, end } => format!("Top: {start} < {name} <= {end}"),
        };
        let keeps = if is_append_only { "; keeps only the winners" } else { "" };
        let label = format!("{label}{}{keeps}", over(partition, order));
        let is_numbered = own.len() < wanted.len();
        let ranking = Ranking { layout, numbering, bounds, kept, is_numbered, is_append_only };
        let top = self.add([stream], Top::new(ranking), label);
        self.free_by_time(&top, &[(input, partition)]);
        Ok(top)
    }

    /// A step's one call that is wanted or has bounds, which is a ranking function.
    fn ranked(
        &mut self,
        window: &logical::Window,
        (call, numbering): (&WindowFunction, Numbering),
        bounds: Range<i64>,
        wanted: &[usize],
    ) -> Result<Stream> {
        let over = (&call.params.partition_by[..], &call.params.order_by[..]);
        self.top(&window.input, over, numbering, bounds, wanted)
    }

    pub(super) fn window(&mut self, window: &logical::Window, wanted: &[usize]) -> Result<Stream> {
        let (input, calls) = (&*window.input, calls_at(window, wanted));
        // Copies of a row are told apart by their row numbers first, so later calls agree with those.
        let ranking = calls.iter().filter_map(|it| Some((it, it.numbering()?)));
        match ranking.min_by_key(|(_, numbering)| *numbering != Numbering::RowNumber) {
            None if calls.is_empty() => return self.build(input, wanted),
            None => {}
            Some((only, numbering)) if calls.len() == 1 => {
                return self.ranked(window, (only.call, numbering), UNBOUNDED, wanted);
            }
            Some((first, _)) => {
                let apart = apart(window, first, None, &calls).map_err(convert_error)?;
                let wanted = columns(&window.schema, wanted);
                return self.map(&apart, wanted, false);
            }
        }
        let (partition, order) =
            (&calls[0].call.params.partition_by, &calls[0].call.params.order_by);
        let mut held = Columns::new(partition, order);
        let kept = columns(input.schema(), &wanted[..wanted.len() - calls.len()]);
        let kept = kept.into_iter().map(|column| held.place(column)).collect();
        let rebound: Vec<_> = calls.iter().map(|it| held.rebind(it.call)).collect();
        let schema = held.schema(input.schema()).map_err(convert_error)?;
        let compiled = rebound.into_iter().map(|call| WindowCall::new(call, &schema));
        let compiled = compiled.collect::<Result<Vec<_>, _>>().map_err(convert_error)?;
        let described = calls.iter().zip(&compiled).map(|(Placed { call, .. }, compiled)| {
            format!("{}({}) {}", call.fun.name(), listed(&call.params.args), compiled.cost())
        });
        let label =
            format!("Window: {}{}", Vec::from_iter(described).join(", "), over(partition, order));
        let (stream, layout) = held.stored(self, input)?;
        let first = split_ties(order).0.first();
        let trimmed_by =
            first.filter(|key| rises(input, key) && compiled.iter().all(WindowCall::is_local));
        let horizon = trimmed_by.and_then(|key| Horizon::of(input, &key.expr));
        let note = horizon
            .as_ref()
            .and(Some("; the watermark frees all but the last rows of each partition"));
        let calls = WindowCalls { layout, schema: schema.inner().clone(), calls: compiled, kept };
        let stream = self.add([stream], Window::new(calls, horizon), label);
        self.free_by_time(&stream, &[(input, partition)]);
        let stream = self.freeing(stream, note);

        let rows = LogicalPlan::Window(window.clone());
        let keys = partition.iter().chain(first.map(|key| &key.expr));
        Ok(self.finalising(stream, Finality::by(keys.map(|key| Horizon::of(&rows, key)))))
    }

    /// A filter that bounds a ranking function of the window step under it, if it is one.
    pub(super) fn top_filter(
        &mut self,
        filter: &logical::Filter,
        wanted: &[usize],
    ) -> Result<Option<Stream>> {
        let (mut condition, mut exprs) =
            (filter.predicate.clone(), columns(filter.input.schema(), wanted));
        let window = match &*filter.input {
            LogicalPlan::Window(window) => window,
            LogicalPlan::Projection(projection)
                if let LogicalPlan::Window(window) = &*projection.input =>
            {
                for expr in exprs.iter_mut().chain([&mut condition]) {
                    *expr = inlined(std::mem::take(expr), projection).map_err(convert_error)?;
                }
                window
            }
            _ => return Ok(None),
        };
        let schema = &window.schema;
        let calls =
            calls_at(window, &with_referenced(schema, &[], exprs.iter().chain([&condition]))?);
        // Any other function would miss the rows that the bounds leave out.
        let Some(numberings) = calls.iter().map(Placed::numbering).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        for (placed, numbering) in calls.iter().zip(numberings) {
            let number = Column::from(schema.qualified_field(placed.place));
            let (bounds, rest) = kept_numbers(&condition, &number);
            if calls.len() == 1 && bounds != UNBOUNDED {
                let rows = LogicalPlan::Window(window.clone());
                let Fallible { held: shown, finality, .. } = Fallible::new(&rows, &[], &exprs)?;
                let tested = Fallible::new(&rows, &shown, rest.as_slice())?;
                let mut stream =
                    self.ranked(window, (placed.call, numbering), bounds, &tested.held)?;
                if let Some(rest) = rest {
                    stream = self.filter(stream, schema, &tested.held, &rest, &shown)?;
                    stream = self.finalising(stream, tested.finality);
                }
                if exprs != columns(schema, &shown) {
                    let map = Map::new(expressions(schema, &shown, &exprs)?, false);
                    stream = self.add([stream], map, format!("Map: {}", listed(exprs)));
                    stream = self.finalising(stream, finality);
                }
                return Ok(Some(stream));
            } else if bounds.end < i64::MAX {
                let first = Expr::Column(number).lt_eq(lit(bounds.end as u64));
                let plan = apart(window, placed, Some(first), &calls)
                    .and_then(|plan| logical::Filter::try_new(condition, plan.into()));
                return self
                    .map(&LogicalPlan::Filter(plan.map_err(convert_error)?), exprs, false)
                    .map(Some);
            }
        }
        Ok(None)
    }
}

fn bounds_of(limit: &logical::Limit) -> datafusion::common::Result<Range<i64>> {
    let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
        (limit.get_skip_type()?, limit.get_fetch_type()?)
    else {
        return plan_err!("LIMIT and OFFSET must be constants");
    };
    let end = fetch.and_then(|fetch| (skip + fetch).try_into().ok());
    Ok(skip as i64..end.unwrap_or(i64::MAX))
}

/// A window step as two: one for its `first` call, whose rows must meet a condition, and one for
/// the other `calls`.
fn apart(
    window: &logical::Window,
    first: &Placed,
    condition: Option<Expr>,
    calls: &[Placed],
) -> datafusion::common::Result<LogicalPlan> {
    let step = |input: LogicalPlan, exprs| {
        logical::Window::try_new(exprs, input.into()).map(LogicalPlan::Window)
    };
    let mut plan = step((*window.input).clone(), vec![first.expr.clone()])?;
    if let Some(condition) = condition {
        plan = LogicalPlanBuilder::from(plan).filter(condition)?.build()?;
    }
    step(
        plan,
        calls.iter().filter(|it| it.place != first.place).map(|it| it.expr.clone()).collect(),
    )
}

/// An expression of a projection's columns, as one of its input's.
fn inlined(expr: Expr, projection: &logical::Projection) -> datafusion::common::Result<Expr> {
    let inlined = expr.transform_up(|part| match &part {
        Expr::Column(column) => {
            let place = projection.schema.index_of_column(column)?;
            Ok(Transformed::yes(projection.expr[place].clone().unalias_nested().data))
        }
        _ => Ok(Transformed::no(part)),
    });
    Ok(inlined?.data)
}

fn over(partition: &[Expr], order: &[Sort]) -> String {
    let key = |key: &Sort| format!("{}{}", listed([&key.expr]), if key.asc { "" } else { " DESC" });
    let clauses = [
        ("PARTITION", listed(partition)),
        ("ORDER", Vec::from_iter(split_ties(order).0.iter().map(key)).join(", ")),
    ];
    let written = clauses.into_iter().filter(|(_, keys)| !keys.is_empty());
    written.map(|(clause, keys)| format!("; {clause} BY {keys}")).collect()
}

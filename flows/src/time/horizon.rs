//! How far the watermarks bound a column of a plan.
//!
//! A stream gets no row from before its watermark. That carries up a plan for as long as each step
//! changes only rows whose times follow from those of its input's change:
//!
//! ```text
//! stream       at                      the watermark
//! TUMBLE       window_end              the end of the window that the watermark is in
//! GROUP BY     window_end, if a key    the same
//! join         a.at <= b.at + 5        for b.at, the lesser of its own and a's less 5
//! ```

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::expr::{Sort, WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, GroupingSet, Join, LogicalPlan, Operator, TableScan, Window,
    WindowFrameBound, WindowFrameUnits,
};
use freshet_sql::time::{Edge, Sessions, reads_clock, time_steps};
use freshet_sql::{condition_terms, scanned_relation};
use freshet_storage::{Bound, RelationId, TimeStep};

use super::Time;

/// A bound on one expression of a plan's rows: the least of some functions of watermarks. Within
/// this module, one with none is that of rows which never change.
#[derive(Clone, PartialEq)]
pub(crate) struct Horizon(Vec<Bound>);

/// The bounds of each column of a view's plan, for the views that will read it.
pub fn view_horizons(plan: &LogicalPlan) -> Vec<Vec<Bound>> {
    let bounds = |column| Horizon::of(plan, &Expr::Column(column)).map_or(Vec::new(), |h| h.0);
    plan.schema().columns().into_iter().map(bounds).collect()
}

impl Horizon {
    /// The bound on `expr` in the rows of `plan`, if there is one. It says nothing of NULLs.
    pub fn of(plan: &LogicalPlan, expr: &Expr) -> Option<Self> {
        of_expr(plan, expr).filter(|horizon| !horizon.0.is_empty())
    }

    /// After this step, no row enters or leaves whose value is below this.
    pub fn at(&self, time: &Time) -> Option<i64> {
        self.0.iter().try_fold(i64::MAX, |least, Bound { stream, steps }| {
            Some(least.min(steps.iter().fold(time.watermark(*stream)?, |at, step| step.least(at))))
        })
    }

    pub fn streams(&self) -> impl Iterator<Item = RelationId> {
        self.0.iter().map(|bound| bound.stream)
    }

    /// The bound that holds where either of two does.
    pub fn min(mut self, other: Self) -> Self {
        for bound in other.0 {
            if !self.0.contains(&bound) {
                self.0.push(bound);
            }
        }
        self
    }

    fn then(mut self, steps: impl Iterator<Item = TimeStep> + Clone) -> Self {
        self.0.iter_mut().for_each(|bound| bound.steps.extend(steps.clone()));
        self
    }
}

fn least(mut all: impl Iterator<Item = Option<Horizon>>) -> Option<Horizon> {
    all.try_fold(Horizon(Vec::new()), |least, next| Some(least.min(next?)))
}

fn of_expr(plan: &LogicalPlan, expr: &Expr) -> Option<Horizon> {
    let (origin, steps) = time_steps(expr);
    let horizon = match origin {
        Expr::Column(column) => of_column(plan, plan.schema().maybe_index_of_column(column)?),
        // It is one of its results, as is the shared column of a FULL JOIN.
        Expr::Case(case) => {
            let results = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
            least(results.map(|result| of_expr(plan, result)))
        }
        Expr::Literal(value, _) if value.is_null() => Some(Horizon(Vec::new())),
        _ => None,
    };
    Some(horizon?.then(steps.into_iter()))
}

fn of_column(plan: &LogicalPlan, place: usize) -> Option<Horizon> {
    let column = || Column::from(plan.schema().qualified_field(place));
    if !plan.schema().field(place).data_type().is_temporal() {
        return None;
    }
    match plan {
        LogicalPlan::TableScan(scan) => of_scan(scan, place),
        LogicalPlan::Projection(projection) => of_expr(&projection.input, &projection.expr[place]),
        LogicalPlan::Filter(filter) if !reads_clock(&filter.predicate) => {
            of_column(&filter.input, place)
        }
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => of_column(&sort.input, place),
        LogicalPlan::SubqueryAlias(alias) => of_column(&alias.input, place),
        LogicalPlan::Unnest(unnest) => match &*unnest.input {
            // A list has a bound on its elements.
            LogicalPlan::Projection(lists) => of_expr(&lists.input, &lists.expr[place]),
            input => of_column(input, place),
        },
        LogicalPlan::Union(union) => least(union.inputs.iter().map(|rows| of_column(rows, place))),
        LogicalPlan::Aggregate(aggregate) => of_group(aggregate, place, &column()),
        LogicalPlan::Window(window) => of_window(window, place, &column()),
        LogicalPlan::Join(join) => of_join(join, &column()),
        _ => is_constant(plan).then_some(Horizon(Vec::new())),
    }
}

/// Whether a plan's rows never change.
fn is_constant(plan: &LogicalPlan) -> bool {
    let varies = |node: &LogicalPlan| {
        Ok(match node {
            LogicalPlan::Filter(filter) => reads_clock(&filter.predicate),
            LogicalPlan::EmptyRelation(_) | LogicalPlan::Values(_) => false,
            _ => node.inputs().is_empty(),
        })
    };
    plan.exists(varies).is_ok_and(|varies| !varies)
}

fn of_scan(scan: &TableScan, place: usize) -> Option<Horizon> {
    let relation = scanned_relation(scan)?;
    let place = scan.projection.as_ref().map_or(place, |columns| columns[place]);
    if let Some(view) = &relation.view {
        return view.horizons.get(place).filter(|all| !all.is_empty()).cloned().map(Horizon);
    }
    let is_time =
        relation.stream.as_ref()?.event_time.as_ref()?.column == relation.columns[place].id();
    is_time.then(|| Horizon(vec![Bound { stream: relation.id, steps: Vec::new() }]))
}

fn of_group(aggregate: &Aggregate, place: usize, column: &Column) -> Option<Horizon> {
    let key = match &aggregate.group_expr[..] {
        [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => {
            let is_it = |key: &&Expr| {
                key.qualified_name() == (column.relation.clone(), column.name.clone())
            };
            let mut found = sets.iter().map(|set| set.iter().find(is_it));
            found.try_fold(None, |_, key| key.map(Some))??
        }
        keys => keys.get(place)?,
    };
    of_expr(&aggregate.input, key)
}

/// The bound on `column` where `greater`, which may be a function of it, is at least `lesser`.
fn implied(column: &Column, greater: &Expr, rows: &LogicalPlan, lesser: &Expr) -> Option<Horizon> {
    let (origin, steps) = time_steps(greater);
    (origin.try_as_col()? == column).then_some(())?;
    Some(of_expr(rows, lesser)?.then(steps.into_iter().rev().map(TimeStep::undone)))
}

/// A change to a row changes others of its partition, or only later ones if no function looks ahead.
fn of_window(window: &Window, place: usize, column: &Column) -> Option<Horizon> {
    let (input, added) = (&window.input, place.checked_sub(window.input.schema().fields().len()));
    let sessions = Sessions::of(window);
    if let Some(added) = added {
        let sessions = sessions.filter(|sessions| sessions.edges[added] == Edge::End)?;
        // A session that ends at the watermark can take no more rows.
        return Some(of_expr(input, sessions.time)?.then([TimeStep::Shift(1)].into_iter()));
    }
    least(window.window_expr.iter().map(|call| {
        let Expr::WindowFunction(call) = call.clone().unalias_nested().data else { return None };
        let order = call.params.order_by.first().filter(|it| rises(input, it) && looks_back(&call));
        let mut keys = call.params.partition_by.iter().chain(order.map(|order| &order.expr));
        keys.find_map(|key| implied(column, key, input, key))
    }))
}

/// Whether a key puts each row to come after those whose times have been passed. A row with no time
/// may come whenever it likes, and so must not sort first.
pub(crate) fn rises(rows: &LogicalPlan, key: &Sort) -> bool {
    key.asc && (!key.nulls_first || follows_event_time(rows, &key.expr))
}

/// Whether `expr` is a function of a stream's event time alone, which is never NULL.
fn follows_event_time(plan: &LogicalPlan, expr: &Expr) -> bool {
    let column = time_steps(expr).0.try_as_col();
    let Some(place) = column.and_then(|it| plan.schema().maybe_index_of_column(it)) else {
        return false;
    };
    match plan {
        LogicalPlan::TableScan(scan) => {
            scanned_relation(scan).is_some_and(|it| it.view.is_none())
                && of_scan(scan, place).is_some()
        }
        LogicalPlan::Projection(step) => follows_event_time(&step.input, &step.expr[place]),
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            let input = plan.inputs()[0];
            follows_event_time(input, &Column::from(input.schema().qualified_field(place)).into())
        }
        _ => false,
    }
}

fn looks_back(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    let ends_here = match &frame.end_bound {
        WindowFrameBound::Following(_) => false,
        WindowFrameBound::Preceding(_) => true,
        WindowFrameBound::CurrentRow => frame.units != WindowFrameUnits::Groups,
    };
    match (&call.fun, call.fun.name()) {
        (_, "row_number" | "rank" | "dense_rank") => true,
        (_, "lag") => {
            call.params.args.get(1).is_none_or(|offset| {
                matches!(offset, Expr::Literal(ScalarValue::Int64(Some(0..)), _))
            })
        }
        (WindowFunctionDefinition::AggregateUDF(_), _)
        | (_, "first_value" | "last_value" | "nth_value") => ends_here,
        _ => false,
    }
}

/// A row of the result changes with its row of one side, or with a row of the other that matches.
fn of_join(join: &Join, column: &Column) -> Option<Horizon> {
    let is_left = join.left.schema().has_column(column);
    let (own, other) = if is_left { (&join.left, &join.right) } else { (&join.right, &join.left) };
    let horizon = of_column(own, own.schema().maybe_index_of_column(column)?)?;
    if is_constant(other) {
        return Some(horizon);
    }
    // Pairs of which the first is at least the second.
    let mut ordered = Vec::from_iter(join.on.iter().flat_map(|(a, b)| [(a, b), (b, a)]));
    for term in join.filter.iter().flat_map(condition_terms) {
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term {
            use Operator::{Eq, Gt, GtEq, Lt, LtEq};
            ordered.extend(matches!(op, Eq | Gt | GtEq).then_some((&**left, &**right)));
            ordered.extend(matches!(op, Eq | Lt | LtEq).then_some((&**right, &**left)));
        }
    }
    let mut pairs = ordered.into_iter().filter(|_| !join.null_aware);
    Some(horizon.min(pairs.find_map(|(greater, lesser)| implied(column, greater, other, lesser))?))
}

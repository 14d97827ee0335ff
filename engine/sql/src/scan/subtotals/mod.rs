//! Aggregates over a large scan, on all cores.
//!
//! Each thread reads a part of the scan and sums up its own rows. DataFusion then merges those
//! subtotals, within the query's memory as it does any groups. A join with a much smaller table gets
//! subtotals by its key in place of the rows:
//!
//! ```text
//! Aggregate by region          Aggregate by region, of subtotals
//!   Join on customer             Join on customer
//!     customers                    customers
//!     orders                       Subtotals by customer
//!                                    orders
//! ```

mod exec;
mod groups;
mod totals;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::joins::{HashJoinExec, HashJoinExecBuilder};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use freshet_storage::Space;

use self::exec::SubtotalsExec;
use self::totals::Call;
use super::exec::ScanExec;
use super::rewrite::{Plan, place_of};

type Expr = Arc<dyn PhysicalExpr>;

/// The functions whose results do not depend on the order of rows, or on how they are split.
const ORDERLESS: [&str; 7] = ["count", "sum", "avg", "min", "max", "bool_and", "bool_or"];

/// Subtotals go under a join if there are so many rows for each of the other table's.
const LEAST_ROWS_FOR_KEY: usize = 8;

/// The most uses of computed columns that are written out.
const MOST_COMPUTED: usize = 8;

/// A plan with the same rows, whose aggregates merge subtotals where that is quicker.
pub(crate) fn take_subtotals(plan: Plan, space: &Arc<Space>) -> Result<Plan> {
    plan.transform_up(|node| {
        let Some(aggregate) = node.downcast_ref::<AggregateExec>() else {
            return Ok(Transformed::no(node));
        };
        let Some(input) = subtotals(aggregate, space)? else { return Ok(Transformed::no(node)) };
        let calls = aggregate.aggr_expr().to_vec();
        let (keys, filters) = (aggregate.group_expr().as_final(), vec![None; calls.len()]);
        let (mode, schema) = (AggregateMode::Final, aggregate.input_schema());
        let merged = AggregateExec::try_new(mode, keys, calls, filters, input, schema)?;
        Ok(Transformed::yes(Arc::new(merged) as Plan))
    })
    .data()
}

/// A plan that gives an aggregate's keys, and then the states of its functions.
fn subtotals(aggregate: &AggregateExec, space: &Arc<Space>) -> Result<Option<Plan>> {
    let (groups, mut input) = (aggregate.group_expr(), aggregate.input());
    let is_plain = *aggregate.mode() == AggregateMode::Single
        && groups.is_single()
        && aggregate.limit_options().is_none()
        && aggregate.properties().output_ordering().is_none();
    let Some(mut calls) = calls(aggregate).filter(|_| is_plain) else { return Ok(None) };
    let mut keys = groups.expr().to_vec();
    if let Some(projection) = input.downcast_ref::<ProjectionExec>() {
        let taken = calls.iter_mut().flat_map(|it| it.arguments.iter_mut().chain(&mut it.filter));
        if !write_in(projection, taken.chain(keys.iter_mut().map(|(key, _)| key)))? {
            return Ok(None);
        }
        input = projection.input();
    }
    match Joined::of(input) {
        Some(joined) => joined.with_subtotals(&keys, calls, space),
        None => Ok(SubtotalsExec::new(input, keys, calls, space)?.map(|it| Arc::new(it) as Plan)),
    }
}

/// Makes expressions over a projection's columns into ones over its input's, and says whether they
/// will do. They compute a column anew at each use.
fn write_in<'a>(
    projection: &ProjectionExec,
    exprs: impl Iterator<Item = &'a mut Expr>,
) -> Result<bool> {
    let mut computed = 0;
    for expr in exprs {
        let below = |expr: Expr| {
            let Some(place) = place_of(&expr) else { return Ok(Transformed::no(expr)) };
            computed += usize::from(!is_given(&projection.expr()[place].expr));
            Ok(Transformed::yes(projection.expr()[place].expr.clone()))
        };
        *expr = expr.clone().transform_up(below)?.data;
    }
    Ok(computed <= MOST_COMPUTED && !projection.expr().iter().any(|it| is_volatile(&it.expr)))
}

fn calls(aggregate: &AggregateExec) -> Option<Vec<Call>> {
    let calls = aggregate.aggr_expr().iter().zip(aggregate.filter_expr());
    let calls = calls.map(|(function, filter)| {
        let arguments = function.expressions();
        let fits = ORDERLESS.contains(&function.fun().name())
            && !function.is_distinct()
            && function.order_bys().is_empty()
            && function.groups_accumulator_supported()
            // An argument must not fail on a row that the FILTER leaves out.
            && (filter.is_none() || arguments.iter().all(is_given));
        fits.then(|| Call { function: function.clone(), arguments, filter: filter.clone() })
    });
    calls.collect()
}

/// Whether an expression needs no computing, and so cannot fail.
fn is_given(expr: &Expr) -> bool {
    expr.is::<Column>() || expr.is::<Literal>()
}

/// An inner join on keys alone, whose left side is a whole table.
struct Joined<'a> {
    join: &'a HashJoinExec,
    left_rows: usize,
    /// The place among the columns of both sides of each that it gives.
    places: Vec<usize>,
}

impl<'a> Joined<'a> {
    fn of(plan: &'a Plan) -> Option<Self> {
        let join = plan.downcast_ref::<HashJoinExec>()?;
        let is_by_keys = *join.join_type() == JoinType::Inner && join.filter().is_none();
        let left = join.left().downcast_ref::<ScanExec>().filter(|left| left.is_whole())?;
        let all = || (0..plan.schema().fields().len()).collect();
        let places = join.projection.as_deref().map_or_else(all, <[usize]>::to_vec);
        let is_plain = is_by_keys && join.fetch().is_none() && plan.output_ordering().is_none();
        is_plain.then_some(Self { join, left_rows: left.rows.estimate(), places })
    }

    /// The same join of subtotals, if the functions take only columns of the right side.
    fn with_subtotals(
        &self,
        keys: &[(Expr, String)],
        calls: Vec<Call>,
        space: &Arc<Space>,
    ) -> Result<Option<Plan>> {
        let (left, right) = (self.join.left(), self.join.right());
        let width = left.schema().fields().len();
        let of_right = |expr: &Expr| -> Option<Expr> {
            let Some(place) = place_of(expr) else { return is_given(expr).then(|| expr.clone()) };
            let place = self.places[place].checked_sub(width)?;
            Some(Arc::new(Column::new(right.schema().field(place).name(), place)))
        };
        let call = |call: Call| {
            let arguments = call.arguments.iter().map(of_right).collect::<Option<_>>()?;
            let filter = call.filter.as_ref().map_or(Some(None), |it| of_right(it).map(Some))?;
            Some(Call { arguments, filter, ..call })
        };
        let Some(calls) = calls.into_iter().map(call).collect() else { return Ok(None) };

        let named = |key: &Expr| (key.clone(), key.to_string());
        let mut own_keys = Vec::from_iter(self.join.on().iter().map(|(_, key)| named(key)));
        let mut places = Vec::new();
        for (key, name) in keys {
            let Some(place) = place_of(key) else { return Ok(None) };
            let own = of_right(key).map(|key| (key, name.clone()));
            places.push(if own.is_some() { width + own_keys.len() } else { self.places[place] });
            own_keys.extend(own);
        }
        let states = own_keys.len();
        let subtotals = SubtotalsExec::new(right, own_keys, calls, space)?;
        let Some(subtotals) = subtotals.filter(|it| it.rows / LEAST_ROWS_FOR_KEY >= self.left_rows)
        else {
            return Ok(None);
        };
        let schema = subtotals.schema();
        let on = (0..).zip(self.join.on()).map(|(place, (key, _))| {
            (key.clone(), Arc::new(Column::new(schema.field(place).name(), place)) as Expr)
        });
        places.extend(width + states..width + schema.fields().len());
        let (subtotals, on) = (Arc::new(subtotals), on.collect());
        let join = HashJoinExecBuilder::new(left.clone(), subtotals, on, JoinType::Inner)
            .with_partition_mode(*self.join.partition_mode())
            .with_null_equality(self.join.null_equality())
            .build_exec()?;
        let names = keys.iter().map(|(_, name)| name);
        let names = names.chain(schema.fields()[states..].iter().map(|field| field.name()));
        let joined = join.schema();
        let column = |(place, name): (usize, &String)| {
            (Arc::new(Column::new(joined.field(place).name(), place)) as Expr, name.clone())
        };
        Ok(Some(Arc::new(ProjectionExec::try_new(
            places.into_iter().zip(names).map(column),
            join,
        )?)))
    }
}

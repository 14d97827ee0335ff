//! Which columns of a plan's result tell its rows apart.
//!
//! A view with such a key can be read by key, and its consumers get updates where they would
//! otherwise get a delete and an insert.

use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use freshet_sql::functions::is_group_key;
use freshet_sql::scanned_relation;

/// No more keys than this are carried up from a join, where their number could multiply.
const MAX_KEYS: usize = 8;

/// The shortest key that the result of a [`Circuit`](crate::Circuit)'s plan is known to have.
pub fn view_key(plan: &LogicalPlan) -> Option<Vec<usize>> {
    keys(plan).into_iter().min_by_key(Vec::len)
}

/// Whether a step gives at most one row out and one row in for each value of the plan's key.
pub(crate) fn ends_in_aggregate(plan: &LogicalPlan) -> bool {
    match plan.inputs()[..] {
        _ if matches!(plan, LogicalPlan::Aggregate(_)) => true,
        [input] if keeps_rows(plan) => ends_in_aggregate(input),
        _ => false,
    }
}

/// Whether each row of a node's output comes of one row of its input, and no other row does.
fn keeps_rows(plan: &LogicalPlan) -> bool {
    use LogicalPlan::{Filter, Projection, Sort, SubqueryAlias};
    matches!(plan, Projection(_) | SubqueryAlias(_))
        || matches!(plan, Filter(filter) if !filter.predicate.is_volatile())
        || matches!(plan, Sort(sort) if sort.fetch.is_none())
}

fn keys(plan: &LogicalPlan) -> Vec<Vec<usize>> {
    match plan {
        LogicalPlan::TableScan(scan) => {
            let key = scanned_relation(scan).and_then(|table| table.key.clone());
            let place = |column| {
                scan.projection
                    .as_ref()
                    .map_or(Some(column), |p| p.iter().position(|&c| c == column))
            };
            moved(key, place)
        }
        LogicalPlan::Projection(projection) => {
            let input = projection.input.schema();
            let place = |column| {
                projection.expr.iter().position(|expr| column_of(expr, input) == Some(column))
            };
            moved(keys(&projection.input), place)
        }
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_) => {
            keys(plan.inputs()[0])
        }
        LogicalPlan::Aggregate(aggregate)
            if let [Expr::GroupingSet(_)] = aggregate.group_expr[..] =>
        {
            vec![Vec::from_iter(0..aggregate.schema.fields().len() - aggregate.aggr_expr.len())]
        }
        LogicalPlan::Aggregate(aggregate) => {
            // DataFusion adds the columns that a grouped primary key decides, so that key still holds.
            let input = aggregate.input.schema();
            let place = |column| {
                aggregate.group_expr.iter().position(|expr| column_of(expr, input) == Some(column))
            };
            // A value that is grouped by its key is shown by one of the last aggregates.
            let keyed = aggregate.group_expr.iter().filter(|expr| is_group_key(expr)).count();
            let mut shown = aggregate.schema.fields().len() - keyed..;
            let groups = aggregate.group_expr.iter().enumerate();
            let groups =
                groups.filter_map(
                    |(place, expr)| if is_group_key(expr) { shown.next() } else { Some(place) },
                );
            [moved(keys(&aggregate.input), place), vec![groups.collect()]].concat()
        }
        LogicalPlan::Join(join) => join_keys(join),
        _ => Vec::new(),
    }
}

/// A row of one side that matches at most one row of the other keeps its key. Otherwise it takes
/// a key of each side.
fn join_keys(join: &Join) -> Vec<Vec<usize>> {
    let width = join.left.schema().fields().len();
    let left_on: Vec<_> =
        join.on.iter().filter_map(|on| column_of(&on.0, join.left.schema())).collect();
    let right_on: Vec<_> = join
        .on
        .iter()
        .filter_map(|on| Some(width + column_of(&on.1, join.right.schema())?))
        .collect();
    let (left, right) = (keys(&join.left), moved(keys(&join.right), |column| Some(width + column)));
    let is_matched = |keys: &[Vec<usize>], on: &[usize]| {
        keys.iter().any(|key| key.iter().all(|c| on.contains(c)))
    };
    let kept_left = left.iter().filter(|_| is_matched(&right, &right_on));
    let kept_right = right.iter().filter(|_| is_matched(&left, &left_on));
    let pairs = left.iter().flat_map(|left| right.iter().map(|right| [&left[..], right].concat()));
    kept_left.chain(kept_right).cloned().chain(pairs).take(MAX_KEYS).collect()
}

/// The keys whose columns all have a new place.
fn moved(
    keys: impl IntoIterator<Item = Vec<usize>>,
    place: impl Fn(usize) -> Option<usize>,
) -> Vec<Vec<usize>> {
    keys.into_iter().filter_map(|key| key.into_iter().map(&place).collect()).collect()
}

fn column_of(expr: &Expr, schema: &DFSchema) -> Option<usize> {
    match expr {
        Expr::Alias(alias) => column_of(&alias.expr, schema),
        Expr::Column(column) => schema.maybe_index_of_column(column),
        _ => None,
    }
}

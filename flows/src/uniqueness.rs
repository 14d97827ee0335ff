//! Which columns of a plan's result tell its rows apart.
//!
//! A view with such a key can be read by key, and its consumers get updates where they would
//! otherwise get a delete and an insert. In a key, NULL is a value like any other. A node that is
//! not known here has no key.

use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, Filter, Join, JoinType, LogicalPlan, Operator, Window,
};
use freshet_sql::functions::is_group_key;
use freshet_sql::scanned_relation;

/// No more keys than this are carried up from a join, where their number could multiply.
const MAX_KEYS: usize = 8;

/// The shortest key that the result of a [`Circuit`](crate::Circuit)'s plan is known to have.
pub fn view_key(plan: &LogicalPlan) -> Option<Vec<usize>> {
    keys(plan).into_iter().min_by_key(Vec::len)
}

/// Whether no two rows of `plan` agree in all of `exprs`.
pub(crate) fn is_unique_in(plan: &LogicalPlan, exprs: &[Expr]) -> bool {
    let places = Vec::from_iter(exprs.iter().filter_map(|expr| column_of(expr, plan.schema())));
    keys(plan).iter().any(|key| key.iter().all(|place| places.contains(place)))
}

/// Whether a step gives at most one row out and one row in for each value of the plan's key.
pub(crate) fn ends_in_aggregate(plan: &LogicalPlan) -> bool {
    let passes_rows_on = match plan {
        LogicalPlan::Aggregate(aggregate) => return !has_sets(aggregate),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => true,
        LogicalPlan::Filter(filter) => !filter.predicate.is_volatile(),
        LogicalPlan::Sort(sort) => sort.fetch.is_none(),
        _ => false,
    };
    passes_rows_on && ends_in_aggregate(plan.inputs()[0])
}

fn has_sets(aggregate: &Aggregate) -> bool {
    aggregate.group_expr.iter().any(|expr| matches!(expr, Expr::GroupingSet(_)))
}

fn keys(plan: &LogicalPlan) -> Vec<Vec<usize>> {
    match plan {
        LogicalPlan::TableScan(scan) => {
            // A stream's key may come again once its row has expired, and a view keeps both rows.
            let lasting = scanned_relation(scan)
                .filter(|table| table.stream.as_ref().is_none_or(|s| s.retention.is_none()));
            let place = |column| {
                scan.projection
                    .as_ref()
                    .map_or(Some(column), |p| p.iter().position(|&c| c == column))
            };
            moved(lasting.and_then(|table| table.key.clone()), place)
        }
        LogicalPlan::Projection(projection) => {
            let input = projection.input.schema();
            let place = |column| {
                projection.expr.iter().position(|expr| column_of(expr, input) == Some(column))
            };
            moved(keys(&projection.input), place)
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => {
            keys(plan.inputs()[0])
        }
        LogicalPlan::Filter(filter) => filter_keys(filter),
        LogicalPlan::Aggregate(aggregate) if has_sets(aggregate) => {
            vec![Vec::from_iter(0..aggregate.schema.fields().len() - aggregate.aggr_expr.len())]
        }
        LogicalPlan::Aggregate(aggregate) => aggregate_keys(aggregate),
        LogicalPlan::Window(window) => {
            let numbered = numberings(window).map(|(number, mut key)| {
                key.push(number);
                key
            });
            keys(&window.input).into_iter().chain(numbered).collect()
        }
        LogicalPlan::Join(join) => join_keys(join),
        _ => Vec::new(),
    }
}

fn aggregate_keys(aggregate: &Aggregate) -> Vec<Vec<usize>> {
    // DataFusion adds the columns that a grouped primary key decides, so that key still holds.
    let input = aggregate.input.schema();
    let place = |column| {
        aggregate.group_expr.iter().position(|expr| column_of(expr, input) == Some(column))
    };
    // A value that is grouped by its key is shown by one of the last aggregates.
    let keyed = aggregate.group_expr.iter().filter(|expr| is_group_key(expr)).count();
    let mut shown = aggregate.schema.fields().len() - keyed..;
    let groups = aggregate.group_expr.iter().enumerate();
    let groups = groups
        .filter_map(|(place, expr)| if is_group_key(expr) { shown.next() } else { Some(place) });
    [moved(keys(&aggregate.input), place), vec![groups.collect()]].concat()
}

/// The place of each `row_number()`, and those of the columns that it partitions by.
fn numberings(window: &Window) -> impl Iterator<Item = (usize, Vec<usize>)> {
    let input = window.input.schema();
    (input.fields().len()..).zip(&window.window_expr).filter_map(|(place, expr)| {
        let Expr::WindowFunction(call) = expr.clone().unalias_nested().data else { return None };
        let partition = call.params.partition_by.iter().map(|expr| column_of(expr, input));
        Some((place, partition.collect::<Option<_>>().filter(|_| call.fun.name() == "row_number")?))
    })
}

/// Where a filter leaves a `row_number()` one value, the partition is a key. It comes first, so that
/// a new winner is an update.
fn filter_keys(filter: &Filter) -> Vec<Vec<usize>> {
    let mut keys = keys(&filter.input);
    for term in split_conjunction(&filter.predicate) {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { continue };
        let most = match right.as_literal() {
            Some(ScalarValue::Int64(Some(n))) => i128::from(*n),
            Some(ScalarValue::UInt64(Some(n))) => i128::from(*n),
            _ => continue,
        };
        if matches!((op, most), (Operator::Eq, _) | (Operator::LtEq, 1) | (Operator::Lt, 2)) {
            keys.splice(..0, partition_of(left, &filter.input));
        }
    }
    keys
}

/// If `number` is a `row_number()` in the rows of `plan`, the places of its partition's columns.
fn partition_of(number: &Expr, plan: &LogicalPlan) -> Option<Vec<usize>> {
    let place = column_of(number, plan.schema())?;
    match plan {
        LogicalPlan::Window(window) => Some(numberings(window).find(|(at, _)| *at == place)?.1),
        LogicalPlan::Projection(projection) => {
            let input = projection.input.schema();
            let place_of = |column| {
                projection.expr.iter().position(|expr| column_of(expr, input) == Some(column))
            };
            moved(partition_of(&projection.expr[place], &projection.input), place_of).pop()
        }
        _ => None,
    }
}

/// A row of one side that matches at most one row of the other keeps its key, unless the other's
/// rows are padded. Otherwise it takes a key of each side.
fn join_keys(join: &Join) -> Vec<Vec<usize>> {
    let pads = match join.join_type {
        JoinType::Inner => [false, false],
        JoinType::Left => [true, false],
        JoinType::Right => [false, true],
        JoinType::LeftSemi | JoinType::LeftAnti => return keys(&join.left),
        // In a full join, a row of each side whose key is NULL would be padded to the same key.
        _ => return Vec::new(),
    };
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
    let kept_left = left.iter().filter(|_| !pads[1] && is_matched(&right, &right_on));
    let kept_right = right.iter().filter(|_| !pads[0] && is_matched(&left, &left_on));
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

/// The column whose values an expression tells apart, no more and no less.
fn column_of(expr: &Expr, schema: &DFSchema) -> Option<usize> {
    match expr {
        Expr::Alias(alias) => column_of(&alias.expr, schema),
        Expr::Column(column) => schema.maybe_index_of_column(column),
        // A row's number is unsigned until it is shown.
        Expr::Cast(cast) if cast.field.data_type().is_integer() => column_of(&cast.expr, schema)
            .filter(|&place| schema.field(place).data_type().is_integer()),
        _ => None,
    }
}

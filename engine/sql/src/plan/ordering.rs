//! Equality and order, for the types whose Arrow values do not have SQL's.
//!
//! A day equals 24 hours, JSON is equal by what it says, and a NULL in an array sorts last. Wherever
//! such a value is compared, sorted, joined or grouped, its key stands in for it:
//!
//! ```text
//! a < b         sort_key(a) < sort_key(b)
//! GROUP BY a    GROUP BY sort_key(a), and min(a) to show for the group
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::expr::{
    AggregateFunction, Sort, WindowFunction, WindowFunctionDefinition,
};
use datafusion::logical_expr::utils::{grouping_set_to_exprlist, merge_schema};
use datafusion::logical_expr::{Aggregate, AggregateUDF, Expr, LogicalPlan, Projection, lit};
use freshet_storage::data::SqlType;
use freshet_storage::error;

use super::correct::{compares, map_named};
use super::operands::{convert, is_plain, quick_type, rich_type, type_of, unify};
use super::operators::no_function;
use super::ties::change_calls;
use crate::error::external;
use crate::extend::aggregate::added;
use crate::functions::{Function, convert_arguments, extreme_by_key};

/// How the names begin of the aggregates that compute in FLOAT.
const STATISTICS: [&str; 5] = ["stddev", "var", "corr", "covar", "regr_"];
const GROUP_KEY: &str = "\0key";

fn is_compared_by_key(sql_type: &SqlType) -> bool {
    use SqlType::*;
    matches!(sql_type, Interval | Json | Vector { .. } | Array(_))
}

/// Refuses a type that has no order.
pub(super) fn ordered(sql_type: SqlType) -> Result<SqlType> {
    if matches!(sql_type.scalar(), SqlType::Json | SqlType::Geometry) {
        return Err(external(error!(
            Unsupported,
            "{sql_type} has no order. Convert it to TEXT to sort it"
        )));
    }
    Ok(sql_type)
}

/// Puts its key in the place of a value that needs one, and says whether it did.
fn use_key(expr: &mut Expr, is_ordering: bool, schema: &DFSchema) -> Result<bool> {
    let Some(sql_type) = rich_type(expr, schema) else { return Ok(false) };
    if is_ordering {
        ordered(sql_type)?;
    }
    if is_compared_by_key(&sql_type) {
        *expr = Function::SortKey.call(vec![std::mem::take(expr)], SqlType::Bytes);
    }
    Ok(is_compared_by_key(&sql_type))
}

fn sort_by_keys(order: &mut [Sort], schema: &DFSchema) -> Result<bool> {
    order.iter_mut().try_fold(false, |any, sort| Ok(use_key(&mut sort.expr, true, schema)? | any))
}

/// DataFusion sorts -0 before 0 and parts them in a window, though they are equal. `-0 + 0` is 0.
fn one_zero(key: &mut Expr, schema: &DFSchema) {
    if type_of(key, schema) == Some(SqlType::Float) {
        *key = std::mem::take(key) + lit(0.0);
    }
}

/// Whether an expression of GROUP BY stands in for a value. Such values are the last aggregates.
pub fn is_group_key(expr: &Expr) -> bool {
    matches!(expr, Expr::Alias(alias) if alias.name.starts_with(GROUP_KEY))
}

/// Readies operands that are compared with each other, unless DataFusion's rules will do. Those do
/// not read a quoted literal as a BOOLEAN.
pub(super) fn comparable(
    form: &str,
    operands: &mut [&mut Expr],
    is_ordering: bool,
    schema: &DFSchema,
) -> Result<()> {
    // The two have the same values, and a scan prunes by a column only if that is not converted.
    let has_type = |expr: &Expr, wanted| quick_type(expr, schema) == Some(wanted);
    if operands.iter().any(|e| matches!(e, Expr::Column(_)) && has_type(e, SqlType::Timestamp)) {
        for operand in operands.iter_mut().filter(|e| has_type(e, SqlType::TimestampTz)) {
            convert(operand, SqlType::Timestamp, schema);
        }
    }
    let is_ours = |sql_type| !is_plain(sql_type) || sql_type == SqlType::Boolean;
    if operands.iter().filter_map(|operand| quick_type(operand, schema)).any(is_ours) {
        unify(form, operands, schema)?;
        operands
            .iter_mut()
            .try_for_each(|operand| use_key(operand, is_ordering, schema).map(drop))?;
    }
    Ok(())
}

pub(super) fn aggregate(call: &mut AggregateFunction, schema: &DFSchema) -> Result<()> {
    let AggregateFunction { func, params } = call;
    sort_by_keys(&mut params.order_by, schema)?;
    if let Some(added) = added(func) {
        return convert_arguments(added, &mut params.args, schema).map_err(external);
    } else if let Some(ours) = over_rows(func.name(), &mut params.args, params.distinct, schema)? {
        *func = ours;
    }
    settle_order(call, schema);
    Ok(())
}

/// Where an aggregate's value depends on the order of its rows, rows that its ORDER BY does not tell
/// apart go in the order of its argument. So do those of one with DISTINCT, as in PostgreSQL.
fn settle_order(AggregateFunction { func, params }: &mut AggregateFunction, schema: &DFSchema) {
    let is_ordered = !params.order_by.is_empty();
    let needs_order = match func.name() {
        "array_agg" | "string_agg" => is_ordered != params.distinct,
        "first_value" | "last_value" | "nth_value" => is_ordered && !params.distinct,
        _ => false,
    };
    let Some(mut value) = params.args.first().filter(|_| needs_order).cloned() else { return };
    // Values that are equal by their keys may still be written in different ways.
    if rich_type(&value, schema).is_some_and(|sql_type| is_compared_by_key(&sql_type)) {
        convert(&mut value, SqlType::Text, schema);
    }
    if value.any_column_refs() && params.order_by.iter().all(|sort| sort.expr != value) {
        params.order_by.push(value.sort(true, false));
    }
}

pub(super) fn window(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    let WindowFunction { fun, params } = call;
    sort_by_keys(&mut params.order_by, schema)?;
    params.partition_by.iter_mut().try_for_each(|key| use_key(key, false, schema).map(drop))?;
    if let WindowFunctionDefinition::AggregateUDF(function) = &*fun
        && let Some(added) = added(function)
    {
        return convert_arguments(added, &mut params.args, schema).map_err(external);
    } else if !super::time::is_session_function(fun)
        && let Some(ours) = over_rows(fun.name(), &mut params.args, params.distinct, schema)?
    {
        *fun = WindowFunctionDefinition::AggregateUDF(ours);
    }
    Ok(())
}

/// Readies the arguments of an aggregate or a window function, and gives ours if it needs that.
fn over_rows(
    name: &str,
    arguments: &mut [Expr],
    distinct: bool,
    schema: &DFSchema,
) -> Result<Option<Arc<AggregateUDF>>> {
    if let ("string_agg", [first, ..]) = (name, &*arguments)
        && let Some(given) = type_of(first, schema).filter(|&given| given != SqlType::Text)
    {
        return Err(no_function(name, given));
    }
    let Some(rich) = arguments.iter().find_map(|argument| rich_type(argument, schema)) else {
        return Ok(None);
    };
    let by_key = is_compared_by_key(&rich);
    match (name, arguments) {
        ("min" | "max", _) => {
            return ordered(rich).map(|_| by_key.then(|| extreme_by_key(name == "max", rich)));
        }
        ("count", arguments) if distinct => {
            arguments
                .iter_mut()
                .try_for_each(|argument| use_key(argument, false, schema).map(drop))?;
        }
        _ if distinct && by_key => return Err(no_function(&format!("DISTINCT in {name}"), rich)),
        ("lag" | "lead", [value, _, default]) if rich_type(value, schema).is_some() => {
            convert(default, rich, schema)
        }
        (
            "count" | "sum" | "avg" | "array_agg" | "lag" | "lead" | "first_value" | "last_value"
            | "nth_value" | "grouping",
            _,
        ) => {}
        (_, arguments) if rich.is_decimal() && STATISTICS.iter().any(|s| name.starts_with(s)) => {
            arguments.iter_mut().for_each(|argument| convert(argument, SqlType::Float, schema))
        }
        _ => return Err(no_function(name, rich)),
    }
    Ok(None)
}

/// Has sorts, joins and groups use keys. It follows the optimiser, which makes these of DISTINCT,
/// set operations and subqueries.
pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let keyed = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Sort(mut sort) => {
            sort_by_keys(&mut sort.expr, sort.input.schema())?;
            // In the last key, zeros are in order whichever comes first.
            let earlier = sort.expr.iter_mut().rev().skip(1);
            earlier.for_each(|key| one_zero(&mut key.expr, sort.input.schema()));
            Ok(Transformed::yes(LogicalPlan::Sort(sort)))
        }
        LogicalPlan::Window(mut window) => {
            change_calls(&mut window.window_expr, |WindowFunction { params, .. }| {
                let order = params.order_by.iter_mut().map(|key| &mut key.expr);
                let keys = params.partition_by.iter_mut().chain(order);
                keys.for_each(|key| one_zero(key, window.input.schema()));
            });
            Ok(Transformed::yes(LogicalPlan::Window(window)))
        }
        LogicalPlan::Join(_) | LogicalPlan::Filter(_) => {
            let schema = merge_schema(&node.inputs());
            let mut node =
                node.map_expressions(|expr| expr.transform_up(|e| comparison(e, &schema)))?;
            if let LogicalPlan::Join(join) = &mut node.data {
                for (left, right) in &mut join.on {
                    node.transformed |= use_key(left, false, join.left.schema())?
                        | use_key(right, false, join.right.schema())?;
                }
            }
            Ok(node)
        }
        LogicalPlan::Aggregate(_) => {
            let schema = node.inputs()[0].schema().clone();
            let sorted = map_named(node, |expr| {
                expr.transform_up(|mut expr| {
                    let Expr::AggregateFunction(call) = &mut expr else {
                        return Ok(Transformed::no(expr));
                    };
                    let changed = sort_by_keys(&mut call.params.order_by, &schema)?;
                    Ok(Transformed::new_transformed(expr, changed))
                })
            })?;
            sorted.transform_data(group_by_keys)
        }
        _ => Ok(Transformed::no(node)),
    });
    Ok(keyed?.data)
}

fn comparison(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let changed = match &mut expr {
        Expr::BinaryExpr(binary) if compares(binary.op) => {
            use_key(&mut binary.left, false, schema)? && use_key(&mut binary.right, false, schema)?
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(expr, changed))
}

fn group_by_keys(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(old) = &node else { return Ok(Transformed::no(node)) };
    let input = old.input.schema();
    let keyed_type = |expr: &Expr| rich_type(expr, input).filter(is_compared_by_key);
    let Some(first) = grouping_set_to_exprlist(&old.group_expr)?.into_iter().find_map(keyed_type)
    else {
        return Ok(Transformed::no(node));
    };
    if matches!(old.group_expr[0], Expr::GroupingSet(_)) {
        return Err(external(error!(
            Unsupported,
            "GROUPING SETS, ROLLUP or CUBE of {first} is not supported"
        )));
    }
    let (mut groups, mut aggregates) = (old.group_expr.clone(), old.aggr_expr.clone());
    let mut shown: Vec<_> = old.schema.columns().into_iter().map(Expr::Column).collect();
    for (place, group) in groups.iter_mut().enumerate() {
        let Some(sql_type) = keyed_type(group) else { continue };
        let (value, name) = (group.clone().unalias(), format!("\0value{place}"));
        aggregates.push(extreme_by_key(false, sql_type).call(vec![value.clone()]).alias(&name));
        *group = Function::SortKey
            .call(vec![value], SqlType::Bytes)
            .alias(format!("{GROUP_KEY}{place}"));
        let (table, field) = old.schema.qualified_field(place);
        shown[place] =
            Expr::Column(Column::from_name(name)).alias_qualified(table.cloned(), field.name());
    }
    let grouped =
        LogicalPlan::Aggregate(Aggregate::try_new(old.input.clone(), groups, aggregates)?);
    Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(shown, grouped.into())?)))
}

//! Where DataFusion's answer is not PostgreSQL's, the plan is changed, once for queries and views.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, Volatility, lit,
};
use freshet_storage::data::SqlType;

use super::coalesce;
use super::size::merge_else;
use crate::functions::{Arithmetic, convert, float_extreme};

/// Replaces wrapping arithmetic and Arrow's casts with ours, in a plan that has been typed.
pub(super) fn expressions(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite(plan, expression)
}

/// Applies a rule to every expression, from the leaves up, and keeps the names of columns.
pub(super) fn rewrite(
    plan: LogicalPlan,
    rule: impl Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let node = map_named(node, |expr| expr.transform_up(|expr| rule(expr, &schema)))?;
        node.map_data(LogicalPlan::recompute_schema)
    });
    Ok(rewritten?.data)
}

/// Changes each of a node's expressions, under the name by which the nodes above refer to it. In a
/// grouping set, it is the members that have names.
pub(super) fn map_named(
    node: LogicalPlan,
    change: impl Fn(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&node);
    let named = |expr: Expr| {
        let name = names.save(&expr);
        Ok(change(expr)?.update_data(|expr| name.restore(expr)))
    };
    node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(named),
        _ => named(expr),
    })
}

fn expression(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_number = |expr: &Expr| expr.get_type(schema).map(|t| t.is_integer() || t.is_floating());
    let in_nanos = |expr: &Expr| {
        expr.get_type(schema).map(|t| t == DataType::Timestamp(TimeUnit::Nanosecond, None))
    };
    Ok(Transformed::yes(match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match Arithmetic::of(op) {
            Some(operator) if is_number(&left)? && is_number(&right)? => {
                operator.call(*left, *right)
            }
            None if compares(op) && in_nanos(&left)? => Expr::BinaryExpr(BinaryExpr::new(
                in_micros(*left, schema).into(),
                op,
                in_micros(*right, schema).into(),
            )),
            _ => return Ok(Transformed::no(Expr::BinaryExpr(BinaryExpr { left, op, right }))),
        },
        Expr::Between(mut between) if in_nanos(&between.expr)? => {
            for operand in [&mut between.expr, &mut between.low, &mut between.high] {
                **operand = in_micros(std::mem::take(operand), schema);
            }
            Expr::Between(between)
        }
        Expr::ScalarFunction(call) if call.name() == "coalesce" => coalesce::unnest(call)?,
        Expr::Case(case) => merge_else(case),
        Expr::InList(mut list) if in_nanos(&list.expr)? => {
            for operand in list.list.iter_mut().chain([&mut *list.expr]) {
                *operand = in_micros(std::mem::take(operand), schema);
            }
            Expr::InList(list)
        }
        Expr::Negative(operand) if is_number(&operand)? => {
            let minus_one = lit(-1i64).cast_to(&operand.get_type(schema)?, schema)?;
            Arithmetic::Multiply.call(*operand, minus_one)
        }
        Expr::Cast(cast) => match conversion(&cast, schema)? {
            Some(to) => convert(*cast.expr, to),
            None => return Ok(Transformed::no(Expr::Cast(cast))),
        },
        Expr::AggregateFunction(mut call) => {
            let over_floats = matches!(&call.params.args[..], [arg] if arg.get_type(schema)? == DataType::Float64);
            call.func =
                float_extreme(call.func.name()).filter(|_| over_floats).unwrap_or(call.func);
            Expr::AggregateFunction(call)
        }
        other => return Ok(Transformed::no(other)),
    }))
}

pub(super) fn compares(operator: Operator) -> bool {
    use Operator::*;
    matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// DataFusion compares a timestamp with text or a date in nanoseconds, which end in 2262.
fn in_micros(operand: Expr, schema: &DFSchema) -> Expr {
    let operand = if let Expr::Cast(cast) = operand { *cast.expr } else { operand };
    match operand.get_type(schema) {
        Ok(given) if given == SqlType::Timestamp.arrow_type() => operand,
        _ => convert(operand, SqlType::Timestamp),
    }
}

/// The type that a cast is to, if Arrow would round, read or print the value otherwise than we do.
fn conversion(cast: &Cast, schema: &DFSchema) -> Result<Option<SqlType>> {
    let (from, to) = (cast.expr.get_type(schema)?, cast.field.data_type());
    let (Some(ours), Some(target)) = (SqlType::holding(&from), SqlType::holding(to)) else {
        return Ok(None);
    };
    let agreed =
        ours == target || (ours, target) == (SqlType::Integer, SqlType::Float) || from.is_null();
    Ok((!agreed && target.arrow_type() == *to).then_some(target))
}

/// The function whose value depends the most on more than its arguments, if any does.
pub(super) fn most_volatile_call(plan: &LogicalPlan) -> Result<Option<(Volatility, String)>> {
    let mut most = (Volatility::Immutable, String::new());
    let mut note = |expr: &Expr| {
        if let Expr::ScalarFunction(call) = expr
            && call.func.signature().volatility > most.0
        {
            most = (call.func.signature().volatility, call.name().into());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.apply(&mut note)))?;
    Ok(Some(most).filter(|most| most.0 != Volatility::Immutable))
}

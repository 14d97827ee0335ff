//! Types that must be settled before DataFusion settles them otherwise.
//!
//! A quoted literal has no type of its own, and takes that of the values beside it. DataFusion
//! makes those text instead, so `CASE WHEN ... THEN n ELSE '0' END` would sort 10 before 9.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawAggregateExpr, RawBinaryExpr, RawScalarExpr,
};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use freshet_storage::data::SqlType;
use freshet_storage::error;

use super::correct::rewrite;
use crate::error::external;

/// The part that DataFusion calls while it builds a plan.
#[derive(Debug)]
pub(crate) struct Typing;

impl ExprPlanner for Typing {
    /// A date and an interval give a timestamp, and not the day that it falls on.
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_interval = |expr: &Expr| {
            matches!(expr.get_type(schema), Ok(DataType::Interval(_) | DataType::Duration(_)))
        };
        let is_date = |expr: &Expr| matches!(expr.get_type(schema), Ok(DataType::Date32));
        let to_timestamp =
            |date: &mut Expr| *date = cast(std::mem::take(date), SqlType::Timestamp.arrow_type());
        if matches!(expr.op, BinaryOperator::Plus | BinaryOperator::Minus) {
            if is_interval(&expr.right) && is_date(&expr.left) {
                to_timestamp(&mut expr.left);
            } else if is_date(&expr.right) && is_interval(&expr.left) {
                to_timestamp(&mut expr.right);
            }
        }
        Ok(PlannerResult::Original(expr))
    }

    /// DataFusion tells aggregates apart by a name that leaves out casts and parentheses, and so takes
    /// `sum(x)` and `sum(x::int)` for duplicates.
    fn plan_aggregate(
        &self,
        mut call: RawAggregateExpr,
    ) -> Result<PlannerResult<RawAggregateExpr>> {
        for argument in &mut call.args {
            if argument.exists(|expr| Ok(matches!(expr, Expr::Cast(_) | Expr::BinaryExpr(_))))? {
                let name = argument.to_string();
                *argument = std::mem::take(argument).alias(name);
            }
        }
        Ok(PlannerResult::Original(call))
    }

    fn plan_scalar(
        &self,
        mut call: RawScalarExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawScalarExpr>> {
        if matches!(call.func.name(), "coalesce" | "nullif" | "greatest" | "least") {
            unify(call.func.name(), call.args.iter_mut().collect(), schema)?;
        }
        Ok(PlannerResult::Original(call))
    }
}

/// The part for CASE and UNION, which have no such call.
pub(super) fn literals(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = rewrite(plan, |expr, schema| {
        let Expr::Case(mut case) = expr else { return Ok(Transformed::no(expr)) };
        let results =
            case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr);
        unify("CASE", results.map(|result| &mut **result).collect(), schema)?;
        Ok(Transformed::yes(Expr::Case(case)))
    })?;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Union(union) = node {
            for column in 0..union.schema.fields().len() {
                check_unmixed(
                    "UNION",
                    union
                        .inputs
                        .iter()
                        .map(|input| input.schema().field(column).data_type().clone()),
                )?;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(plan)
}

/// Gives the quoted literals among some values the type of the others.
fn unify(form: &str, values: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
    let is_quoted = |expr: &&mut Expr| matches!(expr, Expr::Literal(ScalarValue::Utf8(Some(_)), _));
    let (quoted, typed): (Vec<_>, Vec<_>) = values.into_iter().partition(is_quoted);
    let types = typed.iter().filter_map(|expr| expr.get_type(schema).ok());
    if let Some(to) = check_unmixed(form, types)? {
        quoted
            .into_iter()
            .for_each(|literal| *literal = cast(std::mem::take(literal), to.arrow_type()));
    }
    Ok(())
}

/// Refuses text beside another type, and gives the widest of the other types.
fn check_unmixed(form: &str, types: impl Iterator<Item = DataType>) -> Result<Option<SqlType>> {
    let types: Vec<_> = types
        .filter(|data_type| !data_type.is_null())
        .filter_map(|t| SqlType::holding(&t))
        .collect();
    let others = types.iter().copied().filter(|&sql_type| sql_type != SqlType::Text);
    match others.max_by_key(|sql_type| matches!(sql_type, SqlType::Float | SqlType::Timestamp)) {
        Some(other) if types.contains(&SqlType::Text) => Err(external(error!(
            TypeMismatch,
            "{form} mixes TEXT and {other}. Convert one with CAST"
        ))),
        other => Ok(other),
    }
}

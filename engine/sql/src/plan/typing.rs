//! Types that must be settled before DataFusion settles them otherwise.
//!
//! Whatever has a type that others depend on is settled while DataFusion builds the plan, through
//! [`Typing`]. The rest waits for [`plan`], which also sees all that DataFusion built unasked.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawAggregateExpr, RawBinaryExpr, RawFieldAccessExpr, RawScalarExpr,
};
use datafusion::logical_expr::{
    BinaryExpr, Expr, GetFieldAccess, LogicalPlan, Operator, Union, lit,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use freshet_storage::data::SqlType;
use freshet_storage::error;

use super::correct::rewrite;
use super::operands::{common, common_of, decimal, is_plain, rich_type, type_of, unify};
use super::operators;
use super::ordering::{self, comparable};
use crate::error::external;
use crate::functions::{Arithmetic, Function};

/// DataFusion asks about every binary operator, so forms that it does not ask about are written as
/// these. This one stands for its left operand, settled.
pub(super) const SETTLE: &str = "\0settle";
/// `left = ANY(right)`.
pub(super) const AMONG: &str = "\0among";

/// The part that DataFusion calls while it builds a plan.
#[derive(Debug)]
pub(crate) struct Typing;

impl ExprPlanner for Typing {
    fn plan_binary_op(
        &self,
        raw: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let RawBinaryExpr { op, mut left, mut right } = raw;
        read_number(&mut left, &right, schema)?;
        read_number(&mut right, &left, schema)?;
        let operator = match &op {
            BinaryOperator::Custom(name) if name == SETTLE => {
                return settle(left, schema).map(PlannerResult::Planned);
            }
            BinaryOperator::Custom(name) if name == AMONG => {
                return operators::among(left, right, schema).map(PlannerResult::Planned);
            }
            BinaryOperator::PGOverlap => {
                return operators::overlap(left, right, schema).map(PlannerResult::Planned);
            }
            BinaryOperator::StringConcat => Some(Operator::StringConcat),
            BinaryOperator::Eq => Some(Operator::Eq),
            BinaryOperator::NotEq => Some(Operator::NotEq),
            BinaryOperator::Lt => Some(Operator::Lt),
            BinaryOperator::LtEq => Some(Operator::LtEq),
            BinaryOperator::Gt => Some(Operator::Gt),
            BinaryOperator::GtEq => Some(Operator::GtEq),
            other => Arithmetic::written(other).map(Arithmetic::operator),
        };
        let planned =
            operator.map(|op| operators::binary(&mut left, op, &mut right, schema)).transpose()?;
        Ok(planned.flatten().map_or(
            PlannerResult::Original(RawBinaryExpr { op, left, right }),
            PlannerResult::Planned,
        ))
    }

    fn plan_array_literal(
        &self,
        elements: Vec<Expr>,
        schema: &DFSchema,
    ) -> Result<PlannerResult<Vec<Expr>>> {
        operators::array(elements, schema).map(PlannerResult::Planned)
    }

    fn plan_field_access(
        &self,
        access: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        let GetFieldAccess::ListIndex { key } = access.field_access else {
            return Err(external(error!(Unsupported, "slices and named fields are not supported")));
        };
        operators::subscript(access.expr, *key, schema).map(PlannerResult::Planned)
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
        call: RawScalarExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawScalarExpr>> {
        settle(call.func.call(call.args), schema).map(PlannerResult::Planned)
    }
}

/// An operand such as `1.10` comes as a placeholder with its digits, since a FLOAT would forget the
/// zero that a DECIMAL keeps.
fn read_number(operand: &mut Expr, other: &Expr, schema: &DFSchema) -> Result<()> {
    let Expr::Placeholder(written) = operand else { return Ok(()) };
    let digits = &written.id[1..];
    *operand = match digits.parse() {
        Ok(exact) if rich_type(other, schema).is_some_and(SqlType::is_decimal) => decimal(exact),
        _ => lit(digits.parse::<f64>().expect("it was read as a FLOAT")),
    };
    Ok(())
}

/// Settles one node, whose operands have been settled. Doing so again changes nothing.
fn settle(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let is_ours = Function::called(&expr).is_some();
    let replacement = match &mut expr {
        Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }) => None,
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            operators::binary(left, *op, right, schema)?
        }
        Expr::ScalarFunction(call) if !is_ours => {
            operators::function(call.func.name(), &mut call.args, schema)?
        }
        Expr::Negative(operand) => rich_type(operand, schema)
            .map(|rich| match rich {
                _ if rich.is_decimal() || rich == SqlType::Interval => {
                    Ok(Function::Negate.call(vec![std::mem::take(operand)], rich))
                }
                _ => Err(external(error!(TypeMismatch, "there is no operator - {rich}"))),
            })
            .transpose()?,
        Expr::Case(case) => {
            let (tests, mut results): (Vec<_>, Vec<_>) = case
                .when_then_expr
                .iter_mut()
                .map(|(when, then)| (&mut **when, &mut **then))
                .unzip();
            results.extend(case.else_expr.as_deref_mut());
            unify("CASE", &mut results, schema)?;
            if let Some(operand) = case.expr.as_deref_mut() {
                comparable(
                    "CASE",
                    &mut Vec::from_iter([operand].into_iter().chain(tests)),
                    false,
                    schema,
                )?;
            }
            None
        }
        Expr::Between(between) => {
            comparable(
                "BETWEEN",
                &mut [&mut between.expr, &mut between.low, &mut between.high],
                true,
                schema,
            )?;
            None
        }
        Expr::InList(list) => {
            comparable(
                "IN",
                &mut Vec::from_iter([&mut *list.expr].into_iter().chain(&mut list.list)),
                false,
                schema,
            )?;
            None
        }
        Expr::Like(like) | Expr::SimilarTo(like) => {
            match rich_type(&like.expr, schema).or(rich_type(&like.pattern, schema)) {
                Some(rich) => {
                    return Err(external(error!(
                        TypeMismatch,
                        "LIKE takes TEXT, not {rich}. Convert it with CAST"
                    )));
                }
                None => None,
            }
        }
        Expr::InSubquery(InSubquery { expr, subquery, .. })
        | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
            let given = subquery.subquery.schema().fields().first();
            check_matched([
                type_of(expr, schema),
                given.and_then(|f| SqlType::holding(f.data_type())),
            ])?;
            None
        }
        Expr::AggregateFunction(call) => ordering::aggregate(call, schema).map(|()| None)?,
        Expr::WindowFunction(call) => ordering::window(call, schema).map(|()| None)?,
        _ => None,
    };
    Ok(replacement.unwrap_or(expr))
}

/// Settles all that is left in a plan.
pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = rewrite(plan, |expr, schema| match expr {
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) => Ok(Transformed::no(expr)),
        _ => settle(expr, schema).map(Transformed::yes),
    })?;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Union(union) = node {
            (0..union.schema.fields().len()).try_for_each(|column| check_union(union, column))?;
        } else if let LogicalPlan::Join(join) = node {
            for (left, right) in &join.on {
                check_matched([
                    type_of(left, join.left.schema()),
                    type_of(right, join.right.schema()),
                ])?;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(plan)
}

/// Refuses a column of a UNION unless the type that DataFusion gave it holds every value.
fn check_union(union: &Union, column: usize) -> Result<()> {
    let type_in = |schema: &DFSchema| {
        SqlType::holding(Some(schema.field(column).data_type()).filter(|t| !t.is_null())?)
    };
    let types = union.inputs.iter().filter_map(|input| type_in(input.schema()));
    match (common_of("UNION", types)?, type_in(&union.schema)) {
        (Some(needed), Some(given))
            if !(is_plain(needed) && is_plain(given)) && common(needed, given) != Some(given) =>
        {
            Err(external(error!(
                TypeMismatch,
                "UNION mixes types. Convert each to {needed} with CAST"
            )))
        }
        _ => Ok(()),
    }
}

/// Refuses to match a DECIMAL against a query's FLOATs, or the reverse. DataFusion would round them.
fn check_matched(types: [Option<SqlType>; 2]) -> Result<()> {
    let types = types.map(|sql_type| Some(sql_type?.scalar().unrounded()));
    if types.contains(&Some(SqlType::Float)) && types.contains(&Some(SqlType::Numeric)) {
        return Err(external(error!(
            TypeMismatch,
            "a subquery mixes DECIMAL and FLOAT. Convert one with CAST"
        )));
    }
    Ok(())
}

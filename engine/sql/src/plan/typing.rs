//! Types that must be settled before DataFusion settles them otherwise.
//!
//! Whatever has a type that others depend on is settled while DataFusion builds the plan, through
//! [`Typing`]. The rest waits for [`plan`], which also sees all that DataFusion built unasked.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawBinaryExpr, RawFieldAccessExpr, RawScalarExpr,
};
use datafusion::logical_expr::{BinaryExpr, Expr, GetFieldAccess, LogicalPlan, Operator, lit};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use freshet_storage::data::SqlType;
use freshet_storage::error;

use super::coalesce::flatten;
use super::correct::rewrite;
use super::escape;
use super::operands::{decimal, rich_type, unify};
use super::operators;
use super::ordering::{self, comparable};
use super::size;
use crate::error::external;
use crate::functions::{Arithmetic, Function};

/// DataFusion asks about every binary operator, so forms that it does not ask about are written as
/// these. This one stands for its left operand, settled.
pub(super) const SETTLE: &str = "\0settle";
/// `+left`.
pub(super) const PLUS: &str = "\0plus";
/// `left = ANY(right)`.
pub(super) const AMONG: &str = "\0among";
/// The pattern of `LIKE left ESCAPE right`.
pub(super) const ESCAPE: &str = "\0escape";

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
                size::check_choices(&left)?;
                return settle(left, schema).map(PlannerResult::Planned);
            }
            BinaryOperator::Custom(name) if name == AMONG => {
                return operators::among(left, right, schema).map(PlannerResult::Planned);
            }
            BinaryOperator::Custom(name) if name == PLUS => {
                return operators::plus(left, schema).map(PlannerResult::Planned);
            }
            BinaryOperator::Custom(name) if name == ESCAPE => {
                return escape::pattern(left, right, schema).map(PlannerResult::Planned);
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

    fn plan_scalar(
        &self,
        call: RawScalarExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawScalarExpr>> {
        let is_coalesce = call.func.name() == "coalesce";
        let call = call.func.call(if is_coalesce { flatten(call.args) } else { call.args });
        if is_coalesce {
            size::check_choices(&call)?;
        }
        settle(call, schema).map(PlannerResult::Planned)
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
        Expr::AggregateFunction(call) => ordering::aggregate(call, schema).map(|()| None)?,
        Expr::WindowFunction(call) => ordering::window(call, schema).map(|()| None)?,
        _ => None,
    };
    Ok(replacement.unwrap_or(expr))
}

/// Settles all that is left in a plan.
pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite(plan, |expr, schema| match expr {
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) => Ok(Transformed::no(expr)),
        _ => settle(expr, schema).map(Transformed::yes),
    })
}

//! The forms of subquery in an expression, each as a plan and a value over its rows.

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit, when};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};
use freshet_storage::data::SqlType;

use super::expression::reference;
use super::scope::{Named, Rows};
use super::{Translator, rows};
use crate::error::external;
use crate::plan::build::{self, refuse};
use crate::plan::operands::convert;
use crate::plan::subquery::{Kind, Subquery};
use crate::text::simple_name;

impl Translator<'_> {
    /// `x op ALL (...)` is planned as its opposite, `NOT (x op y)` for any `y`.
    pub(super) fn subquery(&mut self, expr: ast::Expr) -> Result<(Subquery, DataType)> {
        use ast::Expr::{AllOp, AnyOp, BinaryOp, Exists, InSubquery};
        let (left, op, right, kind, negated) = match expr {
            Exists { subquery, .. } => {
                let plan = self.query(*subquery)?.plan;
                return Ok((
                    Subquery { plan, value: lit(true), kind: Kind::Any },
                    DataType::Boolean,
                ));
            }
            ast::Expr::Subquery(query) => {
                let (plan, named) = self.one_column(*query)?;
                let subquery = Subquery { plan, value: named.expr(), kind: Kind::Scalar };
                return Ok((subquery, named.data_type));
            }
            ast::Expr::Function(call) => return self.array(call),
            InSubquery { expr, subquery, .. } => {
                (expr, BinaryOperator::Eq, ast::Expr::Subquery(subquery), Kind::Any, false)
            }
            AllOp { left, compare_op: BinaryOperator::NotEq, right } => {
                (left, BinaryOperator::Eq, *right, Kind::Any, false)
            }
            AllOp { left, compare_op, right } => (left, compare_op, *right, Kind::Any, true),
            AnyOp { left, compare_op, right, .. } => (left, compare_op, *right, Kind::Any, false),
            BinaryOp { left, op, right } => (left, op, *right, Kind::Scalar, false),
            other => refuse!(Internal, "{other} has no subquery"),
        };
        let ast::Expr::Subquery(query) = right else { refuse!(Internal, "{right} is no subquery") };
        let given = self.query(*query)?;
        let left = rows::values(*left)?;
        if left.len() != given.columns.len() {
            let (has, needs) = (given.columns.len(), left.len());
            refuse!(Syntax, "the subquery has {has} columns, and is compared with {needs}");
        }
        let right = given.columns.iter().map(|named| reference(&named.column)).collect();
        let test = rows::not(rows::compare(left, &op, right)?, negated);
        let (mut tests, schema) = self.exprs(vec![test], &given.columns)?;
        if tests[0].get_type(&schema)? != DataType::Boolean {
            refuse!(TypeMismatch, "{op} does not compare, so it cannot take a subquery's rows");
        }
        Ok((Subquery { plan: given.plan, value: tests.remove(0), kind }, DataType::Boolean))
    }

    fn one_column(&mut self, query: ast::Query) -> Result<(LogicalPlan, Named)> {
        let Rows { plan, mut columns } = self.query(query)?;
        if columns.len() != 1 {
            refuse!(Syntax, "a subquery that is used as a value must have one column");
        }
        Ok((plan, columns.remove(0)))
    }

    /// `ARRAY(SELECT ...)`, which keeps the subquery's order.
    fn array(&mut self, call: ast::Function) -> Result<(Subquery, DataType)> {
        let ast::FunctionArguments::Subquery(query) = call.args else {
            refuse!(Internal, "no subquery")
        };
        if !simple_name(&call.name).is_ok_and(|name| name == "array") {
            refuse!(
                Syntax,
                "a subquery that is an argument of {}() needs its own parentheses",
                call.name
            );
        }
        let (mut plan, named) = self.one_column(*query)?;
        // What only ORDER BY needs is under the last projection.
        if let LogicalPlan::Projection(last) = &plan
            && matches!(*last.input, LogicalPlan::Sort(_) | LogicalPlan::Limit(_))
            && last.expr == [named.expr()]
        {
            plan = (*last.input).clone();
        }
        let element = SqlType::holding(&named.data_type).unwrap_or(SqlType::Text);
        let (list, mut value) = (element.array().map_err(external)?.arrow_type(), named.expr());
        convert(&mut value, element, plan.schema());
        let mut gather = array_agg_udaf().call(vec![value]);
        let sorted = if let LogicalPlan::Limit(limit) = &plan { &limit.input } else { &plan };
        if let (LogicalPlan::Sort(sort), Expr::AggregateFunction(call)) = (sorted, &mut gather) {
            call.params.order_by = sort.expr.clone();
        }
        let (gather, all) = self.names.define(gather, "array");
        let (plan, all) = (build::group(plan, Vec::new(), vec![gather])?, Expr::Column(all));
        let value = when(all.clone().is_null(), cast(lit("{}"), list.clone())).otherwise(all)?;
        Ok((Subquery { plan, value, kind: Kind::Scalar }, list))
    }
}

//! Values and expressions as EXPLAIN writes them, which is as SQL does.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::Expr;
use freshet_storage::data::{Cells, SqlType, Value};

use crate::functions::Function;
use crate::quote_literal;

pub(crate) fn literal(value: &Value) -> String {
    match value {
        Value::Null
        | Value::Integer(_)
        | Value::Float(_)
        | Value::Decimal(_)
        | Value::Boolean(_) => value.to_string(),
        Value::Interval(length) => format!("INTERVAL '{length}'"),
        other => quote_literal(&other.to_string()),
    }
}

/// An expression of a plan, with its constants as literals and its arithmetic as operators.
pub fn written(expr: &Expr) -> String {
    // A column is displayed as its bare name.
    let spell = |part: Expr| {
        Ok(spelled(&part)
            .map_or(Transformed::no(part), |text| Transformed::yes(Column::from_name(text).into())))
    };
    expr.clone().transform(spell).as_ref().map_or(expr, |spelled| &spelled.data).to_string()
}

fn spelled(part: &Expr) -> Option<String> {
    match (part, Function::called(part)) {
        (Expr::Literal(constant, _), _) => {
            let array = constant.to_array().ok()?;
            let is_ours = SqlType::holding(array.data_type())
                .is_some_and(|it| it.arrow_type() == *array.data_type());
            Some(if is_ours { literal(&Cells::of(&array).value(0)) } else { constant.to_string() })
        }
        // Its operators apply from left to right.
        (Expr::ScalarFunction(call), Some((Function::Arithmetic(operators), _))) => {
            let (first, others) = call.args.split_first()?;
            let steps = operators.iter().zip(others);
            Some(steps.fold(first.to_string(), |left, (step, right)| {
                format!("({left} {} {right})", step.operator())
            }))
        }
        _ => None,
    }
}

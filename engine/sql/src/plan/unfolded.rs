//! In a view's plan, a call of an added function stays a call, even of constants.
//!
//! The view's fingerprint would otherwise depend on the call's result, and on whether that could be
//! computed when the database was opened.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::build::refuse;
use super::correct;
use crate::functions::{Function, is_added_call};

pub(super) fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    correct::rewrite(plan, |expr, _| {
        check_constants(&expr).map(|()| Function::keep_added_call(expr))
    })
}

/// DataFusion takes only literals as these arguments, and would not say so until the first row.
fn check_constants(expr: &Expr) -> Result<()> {
    let (name, arguments) = match expr {
        Expr::WindowFunction(call) => (call.fun.name(), &call.params.args),
        Expr::AggregateFunction(call) => (call.func.name(), &call.params.args),
        _ => return Ok(()),
    };
    let first = match name {
        "ntile" => 0,
        "lead" | "lag" | "nth_value" | "percentile_cont" | "approx_percentile_cont" => 1,
        "approx_percentile_cont_with_weight" => 2,
        _ => return Ok(()),
    };
    for argument in arguments.iter().skip(first) {
        if argument.exists(|part| Ok(is_added_call(part)))? {
            refuse!(
                Unsupported,
                "in a view, {name}() cannot take a constant from an added function. Write the value itself"
            );
        }
    }
    Ok(())
}

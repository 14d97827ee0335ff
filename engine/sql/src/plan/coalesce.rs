//! `coalesce` within `coalesce`.
//!
//! DataFusion makes it a CASE, which is lazy, and so writes each operand but the last twice. Where
//! that would double at each level, and laziness cannot matter, all operands are computed once.

use arrow::compute::is_not_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::guard::can_fail;

pub(super) fn is_coalesce(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "first_present"))
}

/// Whether it matters that an operand is computed only if those before it are NULL.
pub(super) fn is_lazy(operands: &[Expr]) -> Result<bool> {
    let fails = |operand: &Expr| Ok(operand.any_column_refs() && can_fail(operand)?);
    operands
        .iter()
        .skip(1)
        .try_fold(false, |found, operand| if found { Ok(true) } else { fails(operand) })
}

/// The operands of a call, with those of the calls among them in their place.
pub(super) fn flatten(operands: Vec<Expr>) -> Vec<Expr> {
    let own = |operand| match operand {
        Expr::ScalarFunction(inner) if inner.name() == "coalesce" => inner.args,
        other => vec![other],
    };
    operands.into_iter().flat_map(own).collect()
}

/// Rewrites a call whose operands have one type, and have been rewritten.
pub(super) fn unnest(call: ScalarFunction) -> Result<Expr> {
    let operands = call.args;
    let is_nested =
        operands.iter().any(|operand| operand.exists(|e| Ok(is_coalesce(e))).unwrap_or(true));
    Ok(match is_nested && !is_lazy(&operands)? {
        true => ScalarUDF::from(FirstPresent(Signature::variadic_any(Volatility::Immutable)))
            .call(operands),
        false => call.func.call(operands),
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FirstPresent(Signature);

impl ScalarUDFImpl for FirstPresent {
    fn name(&self) -> &str {
        "first_present"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        Ok(operands[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut found = call.args[0].to_array(call.number_rows)?;
        for next in &call.args[1..] {
            found = zip(&is_not_null(&found)?, &found, &next.to_array(call.number_rows)?)?;
        }
        Ok(ColumnarValue::Array(found))
    }
}

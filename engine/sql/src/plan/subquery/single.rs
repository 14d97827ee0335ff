//! The check that a scalar subquery has at most one row.
//!
//! It is a function of the row count, and not a step of the plan. So it fails only for the outer
//! rows that use the value, and a view can treat the failure as it does any other.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::plan::build::refuse;

pub(super) fn single(rows: Expr, value: Expr) -> Expr {
    ScalarUDF::from(Single(Signature::any(2, Volatility::Immutable))).call(vec![rows, value])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Single(Signature);

impl ScalarUDFImpl for Single {
    fn name(&self) -> &str {
        "single_row"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[1].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.args[0].to_array(call.number_rows)?;
        if rows.as_primitive::<Int64Type>().iter().any(|rows| rows > Some(1)) {
            refuse!(
                Cardinality,
                "a subquery that is used as a value gave more than one row. Narrow it, aggregate it, or add LIMIT 1"
            );
        }
        Ok(call.args[1].clone())
    }
}

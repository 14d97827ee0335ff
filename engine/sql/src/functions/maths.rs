//! Maths functions that fail where their result is no number.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use freshet_storage::data::{SqlType, cast_array};
use freshet_storage::error;

use crate::error::external;

/// The function with a check on its result, if it can give an infinity or NaN for finite arguments.
pub(crate) fn checked_maths(function: &Arc<ScalarUDF>) -> Option<ScalarUDF> {
    let partial =
        ["exp", "ln", "log", "log10", "power", "sqrt", "asin", "acos", "sinh", "cosh", "degrees"];
    partial.contains(&function.name()).then(|| Finite(function.clone()).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Finite(Arc<ScalarUDF>);

impl ScalarUDFImpl for Finite {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (given, rows) = (args.args.clone(), args.number_rows);
        let result = self.0.invoke_with_args(args)?.into_array(rows)?;
        let floats = |array: &ArrayRef| cast_array(array, SqlType::Float).map_err(external);
        let is_finite =
            |array: &ArrayRef, row| array.as_primitive::<Float64Type>().value(row).is_finite();
        let results = floats(&result)?;
        let mut odd =
            (0..rows).filter(|&row| results.is_valid(row) && !is_finite(&results, row)).peekable();
        if odd.peek().is_some() {
            let given = given
                .iter()
                .map(|value| floats(&value.to_array(rows)?))
                .collect::<Result<Vec<_>>>()?;
            if odd.any(|row| given.iter().all(|array| is_finite(array, row))) {
                return Err(external(error!(
                    OutOfRange,
                    "the argument of {}() is out of range",
                    self.name()
                )));
            }
        }
        Ok(ColumnarValue::Array(result))
    }
}

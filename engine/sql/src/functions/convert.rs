//! CAST between our types, by the code that also converts parameters and imported text.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use freshet_storage::data::{SqlType, cast_array};

use crate::error::external;

pub(crate) fn convert(operand: Expr, to: SqlType) -> Expr {
    let (name, signature) =
        (format!("cast_{to}").to_lowercase(), Signature::any(1, Volatility::Immutable));
    ScalarUDF::from(Convert { to, name, signature }).call(vec![operand])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Convert {
    to: SqlType,
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Convert {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.to.arrow_type())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(
            self.name(),
            self.to.arrow_type(),
            args.arg_fields[0].is_nullable(),
        )))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let operand = args.args[0].to_array(args.number_rows)?;
        cast_array(&operand, self.to).map(ColumnarValue::Array).map_err(external)
    }
}

//! The key that breaks ties: the exact bytes of some columns, of any types.

use std::sync::Arc;

use arrow::array::BinaryArray;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use freshet_storage::data::{Key, Zeros, conform_array};

use crate::error::external;

/// Keys with different numbers differ, so the optimiser makes no shared column of them.
pub(super) fn ties(number: usize, columns: Vec<Expr>) -> Expr {
    let signature = Signature::variadic_any(Volatility::Immutable);
    ScalarUDF::from(Ties { number, signature }).call(columns)
}

fn columns_of(key: &Sort) -> Option<&[Expr]> {
    let Expr::ScalarFunction(call) = &key.expr else { return None };
    call.func.inner().downcast_ref::<Ties>().map(|_| &call.args[..])
}

pub(super) fn has_ties(order: &[Sort]) -> bool {
    order.last().and_then(columns_of).is_some()
}

/// The keys of an order that say which rows are peers, and the columns that order those peers.
pub fn split_ties(order: &[Sort]) -> (&[Sort], Vec<Sort>) {
    let (keys, ties) = order.split_at(order.partition_point(|key| columns_of(key).is_none()));
    let columns = ties.iter().flat_map(|key| {
        columns_of(key).into_iter().flatten().map(|column| key.with_expr(column.clone()))
    });
    (keys, columns.collect())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Ties {
    number: usize,
    signature: Signature,
}

impl ScalarUDFImpl for Ties {
    fn name(&self) -> &str {
        "ties"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Binary)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let column = |argument: &ColumnarValue| {
            Ok(conform_array(&argument.to_array(call.number_rows)?).map_err(external)?.0)
        };
        let columns = call.args.iter().map(column).collect::<Result<Vec<_>>>()?;
        let keys = Key::of_arrays(&columns, call.number_rows, Zeros::Distinct);
        let bytes = BinaryArray::from_iter_values(keys.iter().map(Key::to_vec));
        Ok(ColumnarValue::Array(Arc::new(bytes)))
    }
}

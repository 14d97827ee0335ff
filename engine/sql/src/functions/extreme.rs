//! `min` and `max` in the order of keys, for the types that Arrow would order otherwise.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use freshet_storage::data::{Key, SqlType, Value, Zeros, conform_array};

use super::sliding::recomputing;
use crate::error::external;

/// `max` or `min` of one type.
pub(crate) fn extreme_by_key(max: bool, sql_type: SqlType) -> Arc<AggregateUDF> {
    Arc::new(ByKey { max, sql_type, signature: Signature::any(1, Volatility::Immutable) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ByKey {
    max: bool,
    sql_type: SqlType,
    signature: Signature,
}

impl AggregateUDFImpl for ByKey {
    fn name(&self) -> &str {
        if self.max { "max" } else { "min" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.sql_type.arrow_type())
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Extreme { max: self.max, sql_type: self.sql_type, held: None }))
    }

    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let (max, sql_type) = (self.max, self.sql_type);
        Ok(recomputing(move || Ok(Box::new(Extreme { max, sql_type, held: None }))))
    }
}

#[derive(Debug)]
struct Extreme {
    max: bool,
    sql_type: SqlType,
    held: Option<Key>,
}

impl Accumulator for Extreme {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let (array, _) = conform_array(&values[0]).map_err(external)?;
        let keys = Key::of_arrays(std::slice::from_ref(&array), array.len(), Zeros::Distinct);
        let present = (0..).zip(keys).filter(|(row, _)| array.is_valid(*row)).map(|(_, key)| key);
        let all = present.chain(self.held.take());
        self.held = if self.max { all.max() } else { all.min() };
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let key = self.held.clone().unwrap_or_else(|| Key::of(&[Value::Null], Zeros::Distinct));
        ScalarValue::try_from_array(&Key::decode([&key].into_iter(), &[self.sql_type])[0], 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.held.as_ref().map_or(0, Key::heap_bytes)
    }
}

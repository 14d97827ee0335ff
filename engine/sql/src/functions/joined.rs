//! `string_agg`. It sorts its own values, so that each call in a query can have its own order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::PhysicalSortExpr;
use freshet_storage::data::MAX_VALUE_BYTES;
use freshet_storage::error;
use hashbrown::HashSet;
use serde::{Deserialize, Serialize};

use super::aggregate::{pack, unpack};
use crate::error::external;

pub(super) fn string_agg() -> Arc<AggregateUDF> {
    Arc::new(StringAgg(Signature::exact(vec![DataType::Utf8; 2], Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct StringAgg(Signature);

impl AggregateUDFImpl for StringAgg {
    fn name(&self) -> &str {
        "string_agg"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    /// So it is given its sort keys, and rows in any order.
    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Beneficial
    }

    fn with_beneficial_ordering(
        self: Arc<Self>,
        _: bool,
    ) -> Result<Option<Arc<dyn AggregateUDFImpl>>> {
        Ok(Some(self))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::Binary, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let field = |sort: &PhysicalSortExpr| {
            Ok(SortField::new_with_options(sort.expr.data_type(args.schema)?, sort.options))
        };
        let order = args.order_bys.iter().map(field).collect::<Result<_>>()?;
        Ok(Box::new(Joined { order, is_distinct: args.is_distinct, parts: Vec::new(), bytes: 0 }))
    }
}

#[derive(Debug)]
struct Joined {
    order: Vec<SortField>,
    is_distinct: bool,
    parts: Vec<Part>,
    bytes: usize,
}

/// A value, or several that need no sorting.
#[derive(Debug, Serialize, Deserialize)]
struct Part {
    key: Vec<u8>,
    separator: String,
    text: String,
}

impl Joined {
    fn push(&mut self, key: &[u8], separator: &str, text: &str) {
        self.bytes += key.len() + separator.len() + text.len();
        match self.parts.last_mut().filter(|_| self.order.is_empty() && !self.is_distinct) {
            Some(all) => all.text.extend([separator, text]),
            None => self.parts.push(Part {
                key: key.into(),
                separator: separator.into(),
                text: text.into(),
            }),
        }
    }
}

impl Accumulator for Joined {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let (texts, separators) = (columns[0].as_string::<i32>(), columns[1].as_string::<i32>());
        let keys = || RowConverter::new(self.order.clone())?.convert_columns(&columns[2..]);
        let keys = (!self.order.is_empty()).then(keys).transpose()?;
        for (row, separator) in
            separators.iter().enumerate().filter(|&(row, _)| texts.is_valid(row))
        {
            let key = keys.as_ref().map_or(&[][..], |keys| keys.row(row).data());
            self.push(key, separator.unwrap_or(""), texts.value(row));
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for state in states[0].as_binary::<i32>().iter().flatten() {
            let parts: Vec<Part> = unpack(state)?;
            parts.iter().for_each(|part| self.push(&part.key, &part.separator, &part.text));
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(pack(&self.parts)?))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.parts.sort_by(|a, b| a.key.cmp(&b.key));
        let (mut seen, mut joined) = (HashSet::new(), None::<String>);
        for Part { separator, text, .. } in &self.parts {
            match &mut joined {
                _ if self.is_distinct && !seen.insert((separator, text)) => {}
                Some(joined) => joined.extend([&**separator, text]),
                None => joined = Some(text.clone()),
            }
        }
        if joined.as_ref().is_some_and(|joined| joined.len() > MAX_VALUE_BYTES) {
            let limit = MAX_VALUE_BYTES >> 20;
            return Err(external(error!(Limit, "string_agg() is past the limit of {limit} MiB")));
        }
        Ok(ScalarValue::Utf8(joined))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.parts.capacity() * size_of::<Part>() + self.bytes
    }
}

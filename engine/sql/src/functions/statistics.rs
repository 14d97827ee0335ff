//! Each [`Statistic`] as one of DataFusion's aggregate functions.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use freshet_storage::error;
use smallvec::SmallVec;

use super::aggregate::{pack, unpack};
use super::{Bits, Moments, Statistic};
use crate::error::external;

pub(super) fn functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let signature = || Signature::user_defined(Volatility::Immutable);
    Statistic::all().map(move |statistic| Arc::new(Measure(statistic, signature()).into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Measure(Statistic, Signature);

impl AggregateUDFImpl for Measure {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    /// DataFusion would bury an error from here in a message of its own.
    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let is_number = |given: &DataType| given.is_numeric() || given.is_null();
        let coerce = |given| if is_number(given) { &DataType::Float64 } else { given }.clone();
        Ok(types.iter().map(coerce).collect())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        if self.coerce_types(types)? != vec![DataType::Float64; self.0.width()] {
            let numbers = if self.0.width() == 1 { "one number" } else { "two numbers" };
            return Err(external(error!(UndefinedFunction, "{}() takes {numbers}", self.name())));
        }
        Ok(DataType::Float64)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::Binary, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let rows = match args.is_distinct {
            true => Rows::Distinct(BTreeMap::new()),
            false => Rows::All(Box::default()),
        };
        Ok(Box::new(Group(self.0, rows)))
    }
}

#[derive(Debug)]
struct Group(Statistic, Rows);

type Row<T> = SmallVec<[T; 2]>;

#[derive(Debug)]
enum Rows {
    All(Box<Moments>),
    /// The weight of each different row, by its bits.
    Distinct(BTreeMap<[u64; 2], i64>),
}

impl Group {
    fn add(&mut self, arguments: &[ArrayRef], weight: i64) -> Result<()> {
        let columns: Row<_> = arguments.iter().map(|a| a.as_primitive::<Float64Type>()).collect();
        for row in (0..columns[0].len()).filter(|&row| columns.iter().all(|c| c.is_valid(row))) {
            let row: Row<_> = columns.iter().map(|column| column.value(row)).collect();
            match &mut self.1 {
                Rows::All(moments) => moments.add(&row, weight),
                Rows::Distinct(rows) => {
                    *rows.entry([row[0].bits(), row[row.len() - 1].bits()]).or_default() += weight
                }
            }
        }
        Ok(())
    }
}

impl Accumulator for Group {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.add(arguments, 1)
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.add(arguments, -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for state in states[0].as_binary::<i32>().iter().flatten() {
            match &mut self.1 {
                Rows::All(moments) => moments.merge(&unpack(state)?),
                Rows::Distinct(rows) => {
                    let more = unpack::<BTreeMap<[u64; 2], i64>>(state)?.into_iter();
                    more.for_each(|(row, weight)| *rows.entry(row).or_default() += weight);
                }
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let state = match &self.1 {
            Rows::All(moments) => pack(moments),
            Rows::Distinct(rows) => pack(rows),
        };
        Ok(vec![ScalarValue::Binary(Some(state?))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let result = match &self.1 {
            Rows::All(moments) => moments.finish(self.0),
            Rows::Distinct(rows) => {
                let mut moments = Moments::default();
                for (row, _) in rows.iter().filter(|(_, weight)| **weight != 0) {
                    moments.add(&row.map(f64::from_bits)[..self.0.width()], 1);
                }
                moments.finish(self.0)
            }
        };
        Ok(ScalarValue::Float64(result.map_err(external)?))
    }

    /// A tree's nodes are about half full.
    fn size(&self) -> usize {
        size_of::<Self>()
            + match &self.1 {
                Rows::All(moments) => size_of::<Moments>() + moments.heap_bytes(),
                Rows::Distinct(rows) => 2 * rows.len() * size_of::<([u64; 2], i64)>(),
            }
    }
}

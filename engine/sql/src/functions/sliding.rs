//! Aggregates in a frame whose start moves, for those that cannot take a row back.
//!
//! The frame's rows are kept, and aggregated anew for each result.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};

use super::Statistic;

/// The aggregate as a window function that serves in any frame.
pub(super) fn in_any_frame(function: &Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    match takes_rows_back(function.name()) {
        true => Arc::clone(function),
        false => Arc::new(Windowed(Arc::clone(function)).into()),
    }
}

fn takes_rows_back(name: &str) -> bool {
    matches!(name, "count" | "sum" | "avg" | "min" | "max")
        || Statistic::all().any(|statistic| statistic.name() == name)
}

/// Whether an aggregate's value is the same in whatever order and parts it takes its rows.
pub fn ignores_order(name: &str) -> bool {
    takes_rows_back(name)
        || matches!(name, "bool_and" | "bool_or" | "bit_and" | "bit_or" | "bit_xor")
}

/// It offers no reverse, so that `string_agg` and `array_agg` get their rows in the window's order.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Windowed(Arc<AggregateUDF>);

impl AggregateUDFImpl for Windowed {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(fields)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.0.default_value(data_type)
    }

    fn supports_null_handling_clause(&self) -> bool {
        self.0.supports_null_handling_clause()
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let AccumulatorArgs { return_field, ignore_nulls, is_reversed, is_distinct, .. } = args;
        let (function, name) = (Arc::clone(&self.0), args.name.to_owned());
        let (schema, order_bys) = (args.schema.clone(), args.order_bys.to_vec());
        let (exprs, expr_fields) = (args.exprs.to_vec(), args.expr_fields.to_vec());
        Ok(recomputing(move || {
            function.accumulator(AccumulatorArgs {
                return_field: Arc::clone(&return_field),
                schema: &schema,
                ignore_nulls,
                order_bys: &order_bys,
                is_reversed,
                name: &name,
                is_distinct,
                exprs: &exprs,
                expr_fields: &expr_fields,
            })
        }))
    }
}

/// A sliding accumulator, given the way to make an empty plain one.
pub(crate) fn recomputing(
    fresh: impl Fn() -> Result<Box<dyn Accumulator>> + Send + Sync + 'static,
) -> Box<dyn Accumulator> {
    Box::new(Frame { fresh: Box::new(fresh), columns: Vec::new() })
}

struct Frame {
    fresh: Box<dyn Fn() -> Result<Box<dyn Accumulator>> + Send + Sync>,
    /// The arguments of the frame's rows, oldest first. There are none before the first row.
    columns: Vec<ArrayRef>,
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Frame").field("columns", &self.columns).finish_non_exhaustive()
    }
}

impl Accumulator for Frame {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        if self.columns.is_empty() {
            self.columns = values.to_vec();
            return Ok(());
        }
        for (held, entering) in self.columns.iter_mut().zip(values) {
            *held = concat(&[held.as_ref(), entering.as_ref()])?;
        }
        Ok(())
    }

    /// Rows leave in the order that they came in.
    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for (held, leaving) in self.columns.iter_mut().zip(values) {
            let Some(kept) = held.len().checked_sub(leaving.len()) else {
                return internal_err!("more rows left a frame than had entered it");
            };
            *held = held.slice(leaving.len(), kept);
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let mut plain = (self.fresh)()?;
        if self.columns.first().is_some_and(|column| !column.is_empty()) {
            plain.update_batch(&self.columns)?;
        }
        plain.evaluate()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a frame is never computed in parts")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a frame is never computed in parts")
    }

    fn size(&self) -> usize {
        let held = self.columns.iter().map(|column| column.get_array_memory_size());
        size_of::<Self>() + held.sum::<usize>()
    }
}

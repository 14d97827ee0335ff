//! An aggregate of the program's, as one of DataFusion's.
//!
//! It gathers a group's rows, and sorts them before the body sees them. So its result depends on
//! which rows there are and never on how they came, and a view equals its query whatever the body does.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::PhysicalSortExpr;
use freshet_storage::added::Function;
use freshet_storage::data::{Key, Zeros, conform_array};
use hashbrown::HashSet;

use crate::error::external;
use crate::functions::{pack, recomputing, unpack};
use crate::interrupt;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Added {
    function: Function,
    signature: Signature,
    /// A window has put its rows in order, and broken their ties.
    is_in_window: bool,
}

pub(crate) fn udf(function: Function) -> Arc<AggregateUDF> {
    let volatility =
        if function.is_deterministic() { Volatility::Immutable } else { Volatility::Volatile };
    let signature = Signature::user_defined(volatility);
    Arc::new(Added { function, signature, is_in_window: false }.into())
}

/// The function of the program's that this is, if it is one.
pub(crate) fn added(udf: &AggregateUDF) -> Option<&Function> {
    udf.inner().downcast_ref().map(|added: &Added| &added.function)
}

/// If it is one, the same as a window function.
pub(crate) fn in_window(udf: &AggregateUDF) -> Option<Arc<AggregateUDF>> {
    let added: &Added = udf.inner().downcast_ref()?;
    Some(Arc::new(Added { is_in_window: true, ..added.clone() }.into()))
}

impl Added {
    fn group(&self, order: Vec<SortField>, is_distinct: bool) -> Box<dyn Accumulator> {
        let (function, is_in_window) = (self.function.clone(), self.is_in_window);
        Box::new(Group { function, is_in_window, order, is_distinct, rows: Vec::new(), bytes: 0 })
    }
}

impl AggregateUDFImpl for Added {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// Its arguments are converted with the rest of the plan.
    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.function.result().arrow_type())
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
        Ok(self.group(args.order_bys.iter().map(field).collect::<Result<_>>()?, args.is_distinct))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let (added, is_distinct) = (self.clone(), args.is_distinct);
        Ok(recomputing(move || Ok(added.group(Vec::new(), is_distinct))))
    }
}

/// The sort keys of a row, and its arguments.
type Row = (Vec<u8>, Key);

#[derive(Debug)]
struct Group {
    function: Function,
    is_in_window: bool,
    order: Vec<SortField>,
    is_distinct: bool,
    rows: Vec<Row>,
    bytes: usize,
}

impl Group {
    fn push(&mut self, row: Row) {
        self.bytes += row.0.len() + row.1.heap_bytes();
        self.rows.push(row);
    }
}

impl Accumulator for Group {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let (arguments, keys) = columns.split_at(self.function.parameters().len());
        let keys = (!self.order.is_empty())
            .then(|| RowConverter::new(self.order.clone())?.convert_columns(keys))
            .transpose()?;
        let arguments = arguments.iter().map(|it| Ok(conform_array(it).map_err(external)?.0));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        let rows = Key::of_arrays(&arguments, arguments[0].len(), Zeros::Distinct);
        for (place, row) in rows.into_iter().enumerate() {
            self.push((keys.as_ref().map_or(Vec::new(), |it| it.row(place).data().into()), row));
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for state in states[0].as_binary::<i32>().iter().flatten() {
            unpack::<Vec<Row>>(state)?.into_iter().for_each(|row| self.push(row));
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(pack(&self.rows)?))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if !self.is_in_window {
            self.rows.sort_unstable();
        }
        let (types, mut seen) = (self.function.parameters(), HashSet::new());
        let rows = self.rows.iter().map(|(_, row)| row).filter(|row| {
            !self.is_distinct || seen.insert(Key::of(&row.values(types), Zeros::Equal))
        });
        let rows = Vec::from_iter(rows);
        let columns = Key::decode(rows.iter().copied(), types);
        let result = self.function.evaluate(&columns, rows.len(), interrupt::check);
        ScalarValue::try_from_array(&result.map_err(external)?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.rows.capacity() * size_of::<Row>() + self.bytes
    }
}

//! Our [`Fold`]s as DataFusion's aggregate functions.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryArray, BooleanArray, PrimitiveArray,
};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use freshet_storage::data::SqlType;
use freshet_storage::error;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fold::{Bits, Distinct, Extreme};
use super::{Fold, WithFold, with_fold};
use crate::error::external;

/// `sum` and `avg`.
pub(super) fn sums() -> [Arc<AggregateUDF>; 2] {
    ["sum", "avg"].map(function)
}

/// Our `min` or `max` of FLOAT, if that is the name.
pub(crate) fn float_extreme(name: &str) -> Option<Arc<AggregateUDF>> {
    ["min", "max"].into_iter().find(|&ours| ours == name).map(function)
}

fn function(name: &'static str) -> Arc<AggregateUDF> {
    Arc::new(Folding { name, signature: Signature::user_defined(Volatility::Immutable) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Folding {
    name: &'static str,
    signature: Signature,
}

/// Makes the groups of a fold over values of one type.
#[derive(Clone, Copy)]
struct MakeGroups {
    of: SqlType,
    distinct: bool,
}

impl WithFold for MakeGroups {
    type Made = Box<dyn AnyGroups>;

    fn make<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>>(self) -> Self::Made {
        match self.distinct {
            true => Box::new(Groups::<Distinct<F>>::new(self.of)),
            false => Box::new(Groups::<F>::new(self.of)),
        }
    }
}

impl Folding {
    fn groups(&self, input: &DataType, distinct: bool) -> Result<Box<dyn AnyGroups>> {
        let of = if input.is_null() { Some(SqlType::Integer) } else { SqlType::holding(input) };
        let groups = of.and_then(|of| match (self.name, MakeGroups { of, distinct }) {
            ("min", groups) => Some(groups.make::<Extreme<false>>()),
            ("max", groups) => Some(groups.make::<Extreme<true>>()),
            (name, groups) => with_fold(name, of, groups),
        });
        groups.ok_or_else(|| self.refusal())
    }

    fn refusal(&self) -> DataFusionError {
        external(error!(UndefinedFunction, "{}() takes one number or one INTERVAL", self.name))
    }
}

impl AggregateUDFImpl for Folding {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        // DataFusion would bury an error from here in a message of its own.
        let groups = if let [input] = types { self.groups(input, false).ok() } else { None };
        Ok(groups.map_or_else(|| types.to_vec(), |groups| vec![groups.types()[0].arrow_type()]))
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        let [input] = types else { return Err(self.refusal()) };
        Ok(self.groups(input, false)?.types()[1].arrow_type())
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::Binary, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.groups(args.expr_fields[0].data_type(), args.is_distinct)?.one_group())
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.groups(args.expr_fields[0].data_type(), args.is_distinct)?)
    }
}

trait AnyGroups: GroupsAccumulator {
    fn one_group(&self) -> Box<dyn Accumulator>;
    /// The types that it takes and gives.
    fn types(&self) -> [SqlType; 2];
}

pub(crate) fn pack(state: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec(state).map_err(|error| DataFusionError::External(Box::new(error)))
}

pub(crate) fn unpack<T: DeserializeOwned>(state: &[u8]) -> Result<T> {
    rmp_serde::from_slice(state).map_err(|error| DataFusionError::External(Box::new(error)))
}

struct Groups<F> {
    of: SqlType,
    folds: Vec<F>,
    heap_bytes: usize,
}

impl<F: Fold> Groups<F> {
    fn new(of: SqlType) -> Self {
        Self { of, folds: Vec::new(), heap_bytes: 0 }
    }

    #[inline]
    fn change(&mut self, group: usize, change: impl FnOnce(&mut F)) {
        let fold = &mut self.folds[group];
        self.heap_bytes -= fold.heap_bytes();
        change(fold);
        self.heap_bytes += fold.heap_bytes();
    }

    fn take(&mut self, emit: EmitTo) -> Vec<F> {
        let taken = emit.take_needed(&mut self.folds);
        self.heap_bytes -= taken.iter().map(F::heap_bytes).sum::<usize>();
        taken
    }
}

impl<F: Fold> AnyGroups for Groups<F> {
    fn one_group(&self) -> Box<dyn Accumulator> {
        Box::new(OneGroup(F::default(), self.of))
    }

    fn types(&self) -> [SqlType; 2] {
        [self.of, F::result_type(self.of)]
    }
}

impl<F: Fold> GroupsAccumulator for Groups<F> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.folds.resize_with(group_count, F::default);
        let values = values[0].as_primitive::<F::Input>();
        if filter.is_none() && values.null_count() == 0 {
            for (&value, &group) in values.values().iter().zip(groups) {
                self.change(group, |fold| fold.add(value, 1));
            }
            return Ok(());
        }
        let passes = |row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
        for (row, (value, &group)) in values.iter().zip(groups).enumerate() {
            if let Some(value) = value.filter(|_| passes(row)) {
                self.change(group, |fold| fold.add(value, 1));
            }
        }
        Ok(())
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.folds.resize_with(group_count, F::default);
        for (state, &group) in states[0].as_binary::<i32>().iter().zip(groups) {
            state
                .map(unpack)
                .transpose()?
                .inspect(|other| self.change(group, |fold| fold.merge(other)));
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let folds = self.take(emit);
        let results = folds.iter().map(|fold| fold.finish(self.of).map_err(external));
        let results = results.collect::<Result<PrimitiveArray<F::Output>>>()?;
        Ok(Arc::new(results.with_data_type(F::result_type(self.of).arrow_type())))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        let states = self.take(emit).into_iter().map(|fold| pack(&fold).map(Some));
        Ok(vec![Arc::new(states.collect::<Result<BinaryArray>>()?)])
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let (mut singles, rows) = (Self::new(self.of), values[0].len());
        singles.update_batch(values, &Vec::from_iter(0..rows), filter, rows)?;
        singles.state(EmitTo::All)
    }

    fn size(&self) -> usize {
        self.folds.capacity() * size_of::<F>() + self.heap_bytes
    }
}

#[derive(Debug)]
struct OneGroup<F>(F, SqlType);

impl<F: Fold> OneGroup<F> {
    fn add(&mut self, values: &[ArrayRef], weight: i64) -> Result<()> {
        values[0]
            .as_primitive::<F::Input>()
            .iter()
            .flatten()
            .for_each(|value| self.0.add(value, weight));
        Ok(())
    }
}

impl<F: Fold> Accumulator for OneGroup<F> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(values, 1)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(values, -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let mut states = states[0].as_binary::<i32>().iter().flatten();
        states.try_for_each(|state| unpack(state).map(|fold| self.0.merge(&fold)))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::new_primitive::<F::Output>(
            self.0.finish(self.1).map_err(external)?,
            &F::result_type(self.1).arrow_type(),
        )
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(pack(&self.0)?))])
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.0.heap_bytes()
    }
}

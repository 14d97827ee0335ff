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
use freshet_storage::error;

use super::fold::{Bits, Distinct, Extreme};
use super::{FloatSum, Fold, IntegerSum, Mean};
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

impl Folding {
    fn groups(&self, args: &AccumulatorArgs) -> Box<dyn AnyGroups> {
        fn of<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>>(
            distinct: bool,
        ) -> Box<dyn AnyGroups> {
            if distinct {
                Box::new(Groups::<Distinct<F>>(Vec::new()))
            } else {
                Box::new(Groups::<F>(Vec::new()))
            }
        }
        let of = match (self.name, args.expr_fields[0].data_type().is_integer()) {
            ("sum", true) => of::<IntegerSum>,
            ("sum", false) => of::<FloatSum>,
            ("avg", true) => of::<Mean<IntegerSum>>,
            ("avg", false) => of::<Mean<FloatSum>>,
            ("min", _) => of::<Extreme<false>>,
            _ => of::<Extreme<true>>,
        };
        of(args.is_distinct)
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
        match types {
            [number] if number.is_integer() || number.is_null() => Ok(vec![DataType::Int64]),
            [number] if number.is_floating() => Ok(vec![DataType::Float64]),
            _ => Err(external(error!(TypeMismatch, "{}() takes one INTEGER or FLOAT", self.name))),
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(if self.name == "avg" { DataType::Float64 } else { types[0].clone() })
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::Binary, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.groups(&args).one_group())
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.groups(&args))
    }
}

trait AnyGroups: GroupsAccumulator {
    fn one_group(&self) -> Box<dyn Accumulator>;
}

fn pack(fold: &impl Fold) -> Result<Vec<u8>> {
    rmp_serde::to_vec(fold).map_err(|error| DataFusionError::External(Box::new(error)))
}

fn unpack<F: Fold>(state: &[u8]) -> Result<F> {
    rmp_serde::from_slice(state).map_err(|error| DataFusionError::External(Box::new(error)))
}

struct Groups<F>(Vec<F>);

impl<F: Fold> AnyGroups for Groups<F> {
    fn one_group(&self) -> Box<dyn Accumulator> {
        Box::new(OneGroup(F::default()))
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
        self.0.resize_with(group_count, F::default);
        let passes = |row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
        for (row, (value, &group)) in
            values[0].as_primitive::<F::Input>().iter().zip(groups).enumerate()
        {
            if let Some(value) = value.filter(|_| passes(row)) {
                self.0[group].add(value, 1);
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
        self.0.resize_with(group_count, F::default);
        for (state, &group) in states[0].as_binary::<i32>().iter().zip(groups) {
            state.map(unpack).transpose()?.inspect(|fold| self.0[group].merge(fold));
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let results =
            emit.take_needed(&mut self.0).into_iter().map(|fold| fold.finish().map_err(external));
        Ok(Arc::new(results.collect::<Result<PrimitiveArray<F::Output>>>()?))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        let states = emit.take_needed(&mut self.0).into_iter().map(|fold| pack(&fold).map(Some));
        Ok(vec![Arc::new(states.collect::<Result<BinaryArray>>()?)])
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let (mut singles, rows) = (Self(Vec::new()), values[0].len());
        singles.update_batch(values, &Vec::from_iter(0..rows), filter, rows)?;
        singles.state(EmitTo::All)
    }

    fn size(&self) -> usize {
        self.0.capacity() * size_of::<F>()
    }
}

#[derive(Debug)]
struct OneGroup<F>(F);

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
            self.0.finish().map_err(external)?,
            &F::Output::DATA_TYPE,
        )
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(pack(&self.0)?))])
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

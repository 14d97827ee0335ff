//! `sum` and `avg` of DECIMAL and INTERVAL. With `MEAN`, each is `avg`.

use std::fmt::Debug;
use std::marker::PhantomData;

use arrow::array::ArrowPrimitiveType;
use arrow::datatypes::{
    Decimal128Type, Decimal256Type, IntervalMonthDayNano, IntervalMonthDayNanoType, i256,
};
use freshet_storage::data::{Decimal, Interval, SqlType};
use freshet_storage::{Result, error};
use serde::{Deserialize, Serialize};

use super::Fold;
use super::operands::{scale, widest_decimal};

/// The scale at which Arrow holds a DECIMAL that declares none.
const NUMERIC_SCALE: u8 = 38;

/// A sum of units, too wide to overflow: of their low 128 bits, and of the bits above.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Total {
    halves: [(u128, i128); 2],
    count: i64,
}

impl Total {
    fn gain(&mut self, half: usize, amount: i256) {
        let (low, high) = self.halves[half];
        self.halves[half] = (i256::from_parts(low, high) + amount).to_parts();
    }

    #[inline]
    fn add(&mut self, units: i256, weight: i64) {
        let times = |n: i256| if weight == 1 { n } else { n * i256::from(weight) };
        match units.to_i128() {
            Some(_) => self.gain(0, times(units)),
            None => {
                let (low, high) = units.to_parts();
                self.gain(0, times(i256::from_parts(low, 0)));
                self.gain(1, times(i256::from_i128(high)));
            }
        }
        self.count += weight;
    }

    fn merge(&mut self, other: &Self) {
        for (half, (low, high)) in other.halves.into_iter().enumerate() {
            self.gain(half, i256::from_parts(low, high));
        }
        self.count += other.count;
    }

    fn sum(&self, of: SqlType) -> Result<Option<Decimal>> {
        let [(low, carry), (high, above)] = self.halves;
        let high = (i256::from_parts(high, above) + i256::from_i128(carry)).to_i128();
        let scale = scale(of).unwrap_or(NUMERIC_SCALE);
        // Only what is read is rounded, so the order of rows and their deletion leave no trace.
        let narrow = if of == SqlType::Numeric { Decimal::nearest } else { Decimal::from_wide };
        let sum = high.and_then(|high| narrow(i256::from_parts(low, high), scale.into()).ok());
        let sum = sum.ok_or_else(too_far)?;
        Ok((self.count != 0).then(|| if of == SqlType::Numeric { sum.trimmed() } else { sum }))
    }
}

fn too_far() -> freshet_storage::Error {
    error!(OutOfRange, "the sum is out of range for DECIMAL")
}

/// `sum` of a DECIMAL that declares its scale.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DecimalSum(Total);

impl Fold for DecimalSum {
    type Input = Decimal128Type;
    type Output = Decimal128Type;

    #[inline]
    fn add(&mut self, units: i128, weight: i64) {
        self.0.add(i256::from_i128(units), weight);
    }

    fn merge(&mut self, other: &Self) {
        self.0.merge(&other.0);
    }

    fn finish(&self, of: SqlType) -> Result<Option<i128>> {
        let units = |sum: Decimal| (Some(sum.scale()) == scale(of)).then(|| sum.units());
        self.0.sum(of)?.map(|sum| units(sum).ok_or_else(too_far)).transpose()
    }

    fn result_type(of: SqlType) -> SqlType {
        widest_decimal(scale(of))
    }
}

/// An aggregate of either DECIMAL, whose result declares no scale.
#[derive(Debug, Serialize, Deserialize)]
#[serde(bound = "", transparent)]
pub struct NumericSum<T, const MEAN: bool>(Total, #[serde(skip)] PhantomData<fn(T)>);

impl<T, const MEAN: bool> Default for NumericSum<T, MEAN> {
    fn default() -> Self {
        Self(Total::default(), PhantomData)
    }
}

impl<T, const MEAN: bool> Fold for NumericSum<T, MEAN>
where
    T: ArrowPrimitiveType<Native: Into<i256>> + Debug,
{
    type Input = T;
    type Output = Decimal256Type;

    #[inline]
    fn add(&mut self, units: T::Native, weight: i64) {
        self.0.add(units.into(), weight);
    }

    fn merge(&mut self, other: &Self) {
        self.0.merge(&other.0);
    }

    fn finish(&self, of: SqlType) -> Result<Option<i256>> {
        let Some(sum) = self.0.sum(of)? else { return Ok(None) };
        let result = if MEAN { sum.divided_by(self.0.count.into())? } else { sum };
        Ok(Some(result.wide(NUMERIC_SCALE)))
    }

    fn result_type(_: SqlType) -> SqlType {
        SqlType::Numeric
    }
}

/// `sum` of INTERVAL.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IntervalSum<const MEAN: bool> {
    parts: [i128; 3],
    count: i64,
}

impl<const MEAN: bool> IntervalSum<MEAN> {
    fn gain(&mut self, parts: [i128; 3], count: i64) {
        self.parts.iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
        self.count += count;
    }
}

impl<const MEAN: bool> Fold for IntervalSum<MEAN> {
    type Input = IntervalMonthDayNanoType;
    type Output = IntervalMonthDayNanoType;

    fn add(&mut self, value: IntervalMonthDayNano, weight: i64) {
        self.gain(Interval::from(value).wide().map(|part| part * i128::from(weight)), weight);
    }

    fn merge(&mut self, other: &Self) {
        self.gain(other.parts, other.count);
    }

    fn finish(&self, _: SqlType) -> Result<Option<IntervalMonthDayNano>> {
        Ok(Some(match self.count {
            0 => return Ok(None),
            count if MEAN => Interval::scaled(self.parts, |part| part / count as f64)?.into(),
            _ => Interval::from_wide(self.parts)?.into(),
        }))
    }
}

//! The accumulators that queries and views share. Each is exact, so its result depends on which
//! values it holds, and not on their order or on values that came and went.

use std::collections::BTreeMap;
use std::fmt::Debug;

use arrow::array::ArrowPrimitiveType;
use arrow::datatypes::{Float64Type, Int64Type};
use freshet_storage::data::one_nan;
use freshet_storage::{Result, error};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

type Native<T> = <T as ArrowPrimitiveType>::Native;

/// The state of one aggregate for one group.
pub trait Fold:
    Clone + Debug + Default + Serialize + DeserializeOwned + Send + Sync + 'static
{
    /// What it takes.
    type Input: ArrowPrimitiveType;
    /// What it gives.
    type Output: ArrowPrimitiveType;

    /// Takes a value `weight` times. A negative weight gives it back.
    fn add(&mut self, value: Native<Self::Input>, weight: i64);
    /// Takes all the values of another.
    fn merge(&mut self, other: &Self);
    /// The aggregate, which is NULL for no values.
    fn finish(&self) -> Result<Option<Native<Self::Output>>>;
}

/// A sum that can also be divided by its count.
pub trait Sum: Fold {
    /// The mean, which is NULL for no values.
    fn mean(&self) -> Result<Option<f64>>;
}

/// `sum` of INTEGER. Only the total has to fit in 64 bits.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IntegerSum {
    total: i128,
    count: i64,
}

impl Fold for IntegerSum {
    type Input = Int64Type;
    type Output = Int64Type;

    #[inline]
    fn add(&mut self, value: i64, weight: i64) {
        self.total += i128::from(value) * i128::from(weight);
        self.count += weight;
    }

    fn merge(&mut self, other: &Self) {
        self.total += other.total;
        self.count += other.count;
    }

    #[inline]
    fn finish(&self) -> Result<Option<i64>> {
        let total = self
            .total
            .try_into()
            .map_err(|_| error!(OutOfRange, "the sum is out of range for INTEGER"))?;
        Ok((self.count != 0).then_some(total))
    }
}

impl Sum for IntegerSum {
    fn mean(&self) -> Result<Option<f64>> {
        Ok((self.count != 0).then(|| self.total as f64 / self.count as f64))
    }
}

/// `avg`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Mean<S>(S);

impl<S: Sum> Fold for Mean<S> {
    type Input = S::Input;
    type Output = Float64Type;

    #[inline]
    fn add(&mut self, value: Native<S::Input>, weight: i64) {
        self.0.add(value, weight);
    }

    fn merge(&mut self, other: &Self) {
        self.0.merge(&other.0);
    }

    fn finish(&self) -> Result<Option<f64>> {
        self.0.mean()
    }
}

/// A number as 64 bits that are equal when SQL says that the numbers are.
pub(super) trait Bits: Copy {
    fn bits(self) -> u64;
    fn from_bits(bits: u64) -> Self;
}

impl Bits for i64 {
    fn bits(self) -> u64 {
        self as u64
    }

    fn from_bits(bits: u64) -> Self {
        bits as i64
    }
}

impl Bits for f64 {
    fn bits(self) -> u64 {
        one_nan(self + 0.0).to_bits()
    }

    fn from_bits(bits: u64) -> Self {
        f64::from_bits(bits)
    }
}

/// A fold of each different value once.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Distinct<F>(BTreeMap<u64, i64>, std::marker::PhantomData<F>);

impl<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>> Fold for Distinct<F> {
    type Input = F::Input;
    type Output = F::Output;

    fn add(&mut self, value: Native<F::Input>, weight: i64) {
        *self.0.entry(value.bits()).or_default() += weight;
    }

    fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&bits, &weight)| self.add(Bits::from_bits(bits), weight));
    }

    fn finish(&self) -> Result<Option<Native<F::Output>>> {
        let mut fold = F::default();
        let held = self.0.iter().filter(|(_, weight)| **weight != 0);
        held.for_each(|(&bits, _)| fold.add(Bits::from_bits(bits), 1));
        fold.finish()
    }
}

/// `max` or `min` of FLOAT in a query, in the order that keys have: NaN is the greatest. It cannot
/// give a value back, so a view keeps the values themselves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Extreme<const MAX: bool>(Option<f64>);

impl<const MAX: bool> Fold for Extreme<MAX> {
    type Input = Float64Type;
    type Output = Float64Type;

    fn add(&mut self, value: f64, weight: i64) {
        assert!(weight > 0, "an extreme is never used in a sliding window");
        let value = one_nan(value);
        if self.0.is_none_or(|held| value.total_cmp(&held).is_gt() == MAX) {
            self.0 = Some(value);
        }
    }

    fn merge(&mut self, other: &Self) {
        other.0.into_iter().for_each(|value| self.add(value, 1));
    }

    fn finish(&self) -> Result<Option<f64>> {
        Ok(self.0)
    }
}

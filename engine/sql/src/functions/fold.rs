//! The accumulators that queries and views share. Each is exact, so its result depends on which
//! values it holds, and not on their order or on values that came and went.

use std::collections::BTreeMap;
use std::convert::identity;
use std::fmt::Debug;

use arrow::array::ArrowPrimitiveType;
use arrow::datatypes::{
    Decimal128Type, Decimal256Type, Float64Type, Int64Type, IntervalMonthDayNano, i256,
};
use freshet_storage::data::{SqlType, one_nan};
use freshet_storage::{Result, error};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::exact::FloatSum;
use super::totals::{DecimalSum, IntervalSum, NumericSum};

type Native<T> = <T as ArrowPrimitiveType>::Native;

/// The state of one aggregate for one group.
pub trait Fold: Debug + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// What it takes.
    type Input: ArrowPrimitiveType;
    /// What it gives.
    type Output: ArrowPrimitiveType;

    /// Takes a value `weight` times. A negative weight gives it back.
    fn add(&mut self, value: Native<Self::Input>, weight: i64);
    /// Takes all the values of another.
    fn merge(&mut self, other: &Self);
    /// The aggregate of values of the type `of`, which is NULL for no values.
    fn finish(&self, of: SqlType) -> Result<Option<Native<Self::Output>>>;

    /// The type of that aggregate.
    fn result_type(_of: SqlType) -> SqlType {
        SqlType::holding(&Self::Output::DATA_TYPE).expect("it is one of our types")
    }

    /// The memory that it holds outside itself.
    #[inline]
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// Makes something of a fold whose type is chosen at run time.
pub trait WithFold {
    /// What it makes.
    type Made;

    /// Makes it.
    fn make<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>>(self) -> Self::Made;
}

/// Calls `with` for the fold that is `sum` or `avg` of a type, if there is one.
pub fn with_fold<W: WithFold>(name: &str, of: SqlType, with: W) -> Option<W::Made> {
    Some(match (name, of) {
        ("sum", SqlType::Integer) => with.make::<IntegerSum>(),
        ("avg", SqlType::Integer) => with.make::<Mean<IntegerSum>>(),
        ("sum", SqlType::Float) => with.make::<FloatSum>(),
        ("avg", SqlType::Float) => with.make::<Mean<FloatSum>>(),
        ("sum", SqlType::Decimal { .. }) => with.make::<DecimalSum>(),
        ("avg", SqlType::Decimal { .. }) => with.make::<NumericSum<Decimal128Type, true>>(),
        ("sum", SqlType::Numeric) => with.make::<NumericSum<Decimal256Type, false>>(),
        ("avg", SqlType::Numeric) => with.make::<NumericSum<Decimal256Type, true>>(),
        ("sum", SqlType::Interval) => with.make::<IntervalSum<false>>(),
        ("avg", SqlType::Interval) => with.make::<IntervalSum<true>>(),
        _ => return None,
    })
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
    fn finish(&self, _: SqlType) -> Result<Option<i64>> {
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

    fn finish(&self, _: SqlType) -> Result<Option<f64>> {
        self.0.mean()
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}

/// A value as bits that give it back. Equal numbers have equal bits.
pub trait Bits: Copy {
    /// The bits.
    type Bits: Copy + Debug + Default + Ord + Serialize + DeserializeOwned + Send + Sync;

    /// Its bits.
    fn bits(self) -> Self::Bits;
    /// The value that has these bits.
    fn from_bits(bits: Self::Bits) -> Self;
}

macro_rules! bits {
    ($($native:ty as $bits:ty: $to:expr, $from:expr;)*) => {$(
        impl Bits for $native {
            type Bits = $bits;

            fn bits(self) -> $bits {
                $to(self)
            }

            fn from_bits(bits: $bits) -> Self {
                $from(bits)
            }
        }
    )*};
}

bits! {
    i64 as i64: identity, identity;
    i128 as i128: identity, identity;
    i256 as [u8; 32]: i256::to_le_bytes, i256::from_le_bytes;
    f64 as u64: |x: f64| one_nan(x + 0.0).to_bits(), f64::from_bits;
    IntervalMonthDayNano as (i32, i32, i64):
        |n: Self| (n.months, n.days, n.nanoseconds), |(months, days, nanos)| Self::new(months, days, nanos);
}

type BitsOf<F> = <Native<<F as Fold>::Input> as Bits>::Bits;

/// A fold of each different value once.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Distinct<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>>(
    BTreeMap<BitsOf<F>, i64>,
);

impl<F: Fold<Input: ArrowPrimitiveType<Native: Bits>>> Fold for Distinct<F> {
    type Input = F::Input;
    type Output = F::Output;

    fn add(&mut self, value: Native<F::Input>, weight: i64) {
        *self.0.entry(value.bits()).or_default() += weight;
    }

    fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&bits, &weight)| self.add(Bits::from_bits(bits), weight));
    }

    fn finish(&self, of: SqlType) -> Result<Option<Native<F::Output>>> {
        let mut fold = F::default();
        let held = self.0.iter().filter(|(_, weight)| **weight != 0);
        held.for_each(|(&bits, _)| fold.add(Bits::from_bits(bits), 1));
        fold.finish(of)
    }

    fn result_type(of: SqlType) -> SqlType {
        F::result_type(of)
    }

    /// A tree's nodes are about half full.
    fn heap_bytes(&self) -> usize {
        2 * self.0.len() * size_of::<(BitsOf<F>, i64)>()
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

    fn finish(&self, _: SqlType) -> Result<Option<f64>> {
        Ok(self.0)
    }
}

//! The exact sum of floats, rounded once when it is read.
//!
//! Every finite float is a whole multiple of 2^-1074, so a sum is one long integer. It is kept in
//! digits of 32 bits, only those that some value has touched, and each digit has room to put off
//! its carry until the sum is read:
//!
//! ```text
//! add 2.5, add 3e37, take 3e37 back    floats give 0, and this gives 2.5
//! ```

use arrow::datatypes::Float64Type;
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};
use num_bigint::BigInt;
use serde::{Deserialize, Serialize};

use super::{Fold, Sum};

const DIGIT_BITS: usize = 32;
const DIGIT: u128 = (1 << DIGIT_BITS) - 1;
const FRACTION_BITS: usize = 52;

/// A finite float's size is `mantissa << shift` units of 2^-1074.
#[inline]
pub(super) fn parts(value: f64) -> (u64, usize) {
    let bits = value.abs().to_bits();
    let shift = ((bits >> FRACTION_BITS) as usize).saturating_sub(1);
    (bits - ((shift as u64) << FRACTION_BITS), shift)
}

/// `head` times 2^`exponent`, for an exponent of at most 2044 either way.
pub(super) fn scaled(head: u128, exponent: i64) -> f64 {
    let power = |exponent: i64| f64::from_bits(((exponent + 1023) as u64) << FRACTION_BITS);
    head as f64 * power(exponent / 2) * power(exponent - exponent / 2)
}

/// `sum` of FLOAT.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FloatSum {
    units: LongSum,
    count: i64,
    /// How many values are NaN, Infinity and -Infinity.
    special: [i64; 3],
}

/// A sum of integers of any length.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct LongSum {
    /// The place of `digits[0]`. The digit in place `n` counts 2^(32 n).
    lowest: usize,
    digits: Vec<i128>,
}

impl LongSum {
    /// Adds `mantissa << shift`, `weight` times.
    #[inline]
    pub fn add(&mut self, mantissa: u64, shift: usize, weight: i128) {
        if mantissa != 0 {
            let mantissa = u128::from(mantissa) << (shift % DIGIT_BITS);
            for (place, digit) in self.digits(shift / DIGIT_BITS, 3).iter_mut().enumerate() {
                *digit += (mantissa >> (place * DIGIT_BITS) & DIGIT) as i128 * weight;
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        if !other.digits.is_empty() {
            let digits = self.digits(other.lowest, other.digits.len());
            digits.iter_mut().zip(&other.digits).for_each(|(ours, theirs)| *ours += theirs);
        }
    }

    pub fn total(&self) -> BigInt {
        let digits = self.digits.iter().rev();
        let total = digits.fold(BigInt::ZERO, |total, &digit| (total << DIGIT_BITS) + digit);
        total << (self.lowest * DIGIT_BITS)
    }

    pub fn heap_bytes(&self) -> usize {
        self.digits.capacity() * size_of::<i128>()
    }

    /// The `len` digits from `place` up.
    fn digits(&mut self, place: usize, len: usize) -> &mut [i128] {
        if self.digits.is_empty() {
            self.lowest = place;
        } else if place < self.lowest {
            self.digits.splice(..0, std::iter::repeat_n(0, self.lowest - place));
            self.lowest = place;
        }
        let start = place - self.lowest;
        if self.digits.len() < start + len {
            self.digits.resize(start + len, 0);
        }
        &mut self.digits[start..start + len]
    }

    /// The digits of `sign` times the sum, with carries done, unless that is below zero.
    fn magnitude(&self, sign: i128) -> Option<Vec<u32>> {
        let (mut carry, mut digits) = (0, Vec::with_capacity(self.digits.len() + 4));
        for digit in self.digits.iter().chain(&[0; 4]) {
            carry += sign * digit;
            digits.push(carry as u32);
            carry >>= DIGIT_BITS;
        }
        (carry == 0).then_some(digits)
    }

    /// The float nearest to as many units of 2^-1074. A tie goes to the even one.
    fn round(&self) -> f64 {
        let positive = self.magnitude(1).map(|digits| (1.0, digits));
        let (sign, digits) =
            positive.or_else(|| Some((-1.0, self.magnitude(-1)?))).expect("it has a sign");
        let Some(top) = digits.iter().rposition(|&digit| digit != 0) else { return 0.0 };

        // The top three digits hold over 53 bits. A last bit stands for all that lie below.
        let (below, kept) = digits[..=top].split_at(top.saturating_sub(2));
        let head = kept.iter().rev().fold(0, |head, &digit| head << DIGIT_BITS | u128::from(digit));
        let head = head | u128::from(below.iter().any(|&digit| digit != 0));

        // The conversion rounds. Scaling is then exact, since a sum below 2^-1022 has under 53 bits.
        sign * scaled(head, ((self.lowest + below.len()) * DIGIT_BITS) as i64 - 1074)
    }
}

impl Fold for FloatSum {
    type Input = Float64Type;
    type Output = Float64Type;

    #[inline]
    fn add(&mut self, value: f64, weight: i64) {
        self.count += weight;
        if !value.is_finite() {
            self.special[if value.is_nan() { 0 } else { 1 + usize::from(value < 0.0) }] += weight;
        } else {
            let (mantissa, shift) = parts(value);
            let weight = if value < 0.0 { -i128::from(weight) } else { i128::from(weight) };
            self.units.add(mantissa, shift, weight);
        }
    }

    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.special.iter_mut().zip(other.special).for_each(|(ours, theirs)| *ours += theirs);
        self.units.merge(&other.units);
    }

    fn finish(&self, _: SqlType) -> Result<Option<f64>> {
        Ok(Some(match self.special.map(|count| count != 0) {
            _ if self.count == 0 => return Ok(None),
            [true, ..] | [_, true, true] => f64::NAN,
            [_, true, _] => f64::INFINITY,
            [.., true] => f64::NEG_INFINITY,
            _ => match self.units.round() {
                sum if sum.is_finite() => sum,
                _ => bail!(OutOfRange, "the sum is out of range for FLOAT"),
            },
        }))
    }

    fn heap_bytes(&self) -> usize {
        self.units.heap_bytes()
    }
}

impl Sum for FloatSum {
    fn mean(&self) -> Result<Option<f64>> {
        Ok(self.finish(SqlType::Float)?.map(|sum| sum / self.count as f64))
    }
}

#[cfg(test)]
mod tests {
    use proptest::num::f64::{NEGATIVE, NORMAL, POSITIVE, SUBNORMAL};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn sum(values: &[(f64, i64)]) -> Option<f64> {
        let (mut odd, mut even) = (FloatSum::default(), FloatSum::default());
        for (place, &(value, weight)) in values.iter().enumerate() {
            if place % 2 == 0 { &mut even } else { &mut odd }.add(value, weight);
        }
        even.merge(&odd);
        even.finish(SqlType::Float).ok().flatten()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        /// The processor rounds the sum of two floats correctly, so it is the model.
        #[test]
        fn two_values_round_as_the_processor_does_whatever_came_and_went(
            a in POSITIVE | NEGATIVE | NORMAL | SUBNORMAL,
            ratio in -2.0..2.0f64,
            scale in -70..3,
            gone in prop::num::f64::ANY,
            weight in 1..i64::MAX / 2,
        ) {
            let b = a * ratio * 2f64.powi(scale);
            prop_assume!(b.is_finite());
            let expected = Some(a + b).filter(|sum| sum.is_finite());
            prop_assert_eq!(sum(&[(gone, weight), (a, 1), (b, 1), (gone, -weight)]), expected);
        }
    }

    #[test]
    fn a_tie_is_broken_by_a_value_far_below_it() {
        let half = f64::EPSILON / 2.0;
        assert_eq!(sum(&[(1.0, 1), (half, 1)]), Some(1.0));
        assert_eq!(sum(&[(1.0, 1), (half, 1), (1e-300, 1)]), Some(1.0 + f64::EPSILON));
        assert_eq!(sum(&[(0.1, 10)]), Some(1.0));
        assert!(sum(&[(f64::INFINITY, 1), (f64::NEG_INFINITY, 1)]).unwrap().is_nan());
    }
}

//! Bit-packing: each number as its distance from the least, in steps of their common divisor.
//!
//! ```text
//! 3600, 10800, 7200    least 3600, step 3600, width 2    bits 00 10 01
//! ```

use super::bytes::{Input, ensure};
use crate::Result;

/// The least, the step and the width.
const HEAD_BYTES: usize = 17;

/// Numbers that are read in place.
pub(super) struct Packed {
    scale: Scale,
    len: usize,
    /// With a word of zeros after them, so that every number is within one load.
    bits: Box<[u8]>,
}

/// How some numbers pack.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    least: i64,
    step: u64,
    /// Up to 56, or 64.
    width: usize,
}

impl Scale {
    pub fn of(numbers: &[i64]) -> Self {
        let first = numbers.first().copied().unwrap_or(0);
        let (least, most) = numbers.iter().fold((first, first), |(a, b), &n| (a.min(n), b.max(n)));
        let mut step = most.abs_diff(least);
        for distance in numbers.iter().map(|n| n.abs_diff(least)) {
            if step <= 1 {
                break;
            }
            step = gcd(distance, step);
        }
        let step = step.max(1);
        let width = (u64::BITS - (most.abs_diff(least) / step).leading_zeros()) as usize;
        Self { least, step, width: if width > 56 { 64 } else { width } }
    }

    /// The scale of the numbers from 0 to `most`.
    pub fn up_to(most: usize) -> Self {
        Self { least: 0, step: 1, width: (usize::BITS - most.leading_zeros()) as usize }
    }

    /// The number in the lowest bits of a word.
    #[inline]
    fn first_in(self, word: u64) -> i64 {
        let steps = word & !u64::MAX.unbounded_shl(self.width as u32);
        self.least.wrapping_add_unsigned(steps.wrapping_mul(self.step))
    }

    /// The size of `count` numbers.
    pub fn bytes(self, count: usize) -> usize {
        HEAD_BYTES + (count * self.width).div_ceil(8)
    }

    /// Writes numbers that are on this scale.
    pub fn write(self, numbers: &[i64], out: &mut Vec<u8>) {
        out.reserve(self.bytes(numbers.len()));
        out.extend(self.least.to_le_bytes());
        out.extend(self.step.to_le_bytes());
        out.push(self.width as u8);
        let (mut word, mut filled) = (0u128, 0);
        for distance in numbers.iter().map(|n| n.abs_diff(self.least)) {
            let steps = if self.step == 1 { distance } else { distance / self.step };
            word |= u128::from(steps) << filled;
            filled += self.width;
            if filled >= 64 {
                out.extend((word as u64).to_le_bytes());
                (word, filled) = (word >> 64, filled - 64);
            }
        }
        out.extend(&word.to_le_bytes()[..filled.div_ceil(8)]);
    }
}

/// Whether all of some numbers are from 0 to less than `bound`. It has no branch, so it takes several at once.
pub(super) fn are_below(numbers: &[i64], bound: usize) -> bool {
    let last = bound as i64 - 1;
    numbers.iter().fold(0, |signs, &number| signs | number | last.wrapping_sub(number)) >= 0
}

fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

impl Packed {
    pub fn read(input: &mut Input, len: usize) -> Result<Self> {
        let (least, step, width) = (input.i64()?, input.i64()? as u64, usize::from(input.u8()?));
        ensure(width <= 56 || width == 64)?;
        let bits = [input.take((len * width).div_ceil(8))?, &[0; 8]].concat().into();
        Ok(Self { scale: Scale { least, step, width }, len, bits })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.bits.len()
    }

    /// The one number that it repeats, if it does.
    pub fn constant(&self) -> Option<i64> {
        (self.scale.width == 0).then_some(self.scale.least)
    }

    /// The bits from those of a number on, of which there are at least 57.
    #[inline]
    fn word(&self, place: usize) -> u64 {
        let bit = place * self.scale.width;
        u64::from_le_bytes(*self.bits[bit / 8..].first_chunk().expect("a word follows"))
            >> (bit % 8)
    }

    #[inline]
    pub fn get(&self, place: usize) -> i64 {
        self.scale.first_in(self.word(place))
    }

    pub fn to_vec(&self) -> Vec<i64> {
        match self.scale.width {
            ..=7 => self.unpack::<8>(),
            8..=14 => self.unpack::<4>(),
            15..=28 => self.unpack::<2>(),
            _ => self.unpack::<1>(),
        }
    }

    /// All its numbers, if a word holds `AT_ONCE` of them.
    fn unpack<const AT_ONCE: usize>(&self) -> Vec<i64> {
        let (scale, words) = (self.scale, self.len.div_ceil(AT_ONCE));
        let numbers =
            |word: u64| std::array::from_fn(|at| scale.first_in(word >> (at * scale.width)));
        let groups = (0..words).map(|group| numbers(self.word(group * AT_ONCE)));
        let mut all = Vec::<[i64; AT_ONCE]>::from_iter(groups).into_flattened();
        all.truncate(self.len);
        all
    }
}

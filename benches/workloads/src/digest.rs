//! A checksum of some rows, in any order.

use std::hash::{BuildHasher, Hash};
use std::iter::Sum;

use foldhash::quality::FixedState;

/// The sum of the hashes of rows, each times its weight. So a view's changes add up to its rows.
///
/// A row is a tuple of `i64`s and text. A time is in microseconds, and NULL is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    rows: i64,
    sum: u64,
}

impl Digest {
    /// Adds a row as often as `weight` says, or takes it away.
    #[inline]
    pub fn add(&mut self, row: impl Hash, weight: i64) {
        let hash = FixedState::with_seed(1).hash_one(row);
        self.rows += weight;
        self.sum = self.sum.wrapping_add(hash.wrapping_mul(weight as u64));
    }
}

impl<R: Hash> Extend<R> for Digest {
    fn extend<I: IntoIterator<Item = R>>(&mut self, rows: I) {
        rows.into_iter().for_each(|row| self.add(row, 1));
    }
}

impl<R: Hash> FromIterator<R> for Digest {
    fn from_iter<I: IntoIterator<Item = R>>(rows: I) -> Self {
        let mut digest = Self::default();
        digest.extend(rows);
        digest
    }
}

impl Sum for Digest {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let add = |a: Self, b: Self| Self { rows: a.rows + b.rows, sum: a.sum.wrapping_add(b.sum) };
        parts.fold(Self::default(), add)
    }
}

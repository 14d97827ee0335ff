//! The two shapes of data: plain numbers, and text keys with skew, wide rows and NULLs.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::sync::LazyLock;

/// The type of a workload's keys, which decides the rest of its shape.
pub trait Key: Clone + Debug + Display + Hash + Ord + Send + Sync + 'static {
    /// Whether this is the second workload.
    const IS_WIDE: bool;
    /// Its type in SQL.
    const SQL: &str;

    /// The key of a row, by the order of its making.
    fn row(number: i64) -> Self;
    /// The key of a customer.
    fn customer(number: i64) -> Self;
    /// A number below `bound`.
    fn choose(random: &mut fastrand::Rng, bound: i64) -> i64;
}

impl Key for i64 {
    const IS_WIDE: bool = false;
    const SQL: &str = "INTEGER";

    fn row(number: i64) -> Self {
        number
    }

    fn customer(number: i64) -> Self {
        number
    }

    fn choose(random: &mut fastrand::Rng, bound: i64) -> i64 {
        random.i64(0..bound)
    }
}

impl Key for String {
    const IS_WIDE: bool = true;
    const SQL: &str = "TEXT";

    /// These come in no order.
    fn row(number: i64) -> Self {
        format!("row-{:016x}", (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    fn customer(number: i64) -> Self {
        format!("customer.{number}@example.com")
    }

    /// One number in a hundred is chosen a third of the time.
    fn choose(random: &mut fastrand::Rng, bound: i64) -> i64 {
        (random.f64().powi(4) * bound as f64) as i64
    }
}

/// From 60 to 180 letters and spaces that `number` decides, or for one number in five, NULL.
pub fn prose(number: i64) -> Option<&'static str> {
    const STARTS: usize = 1 << 20;
    static TEXT: LazyLock<String> = LazyLock::new(|| {
        let mut random = fastrand::Rng::with_seed(7);
        let letter = |_| if random.u8(..6) == 0 { ' ' } else { random.lowercase() };
        (0..STARTS + 180).map(letter).collect()
    });
    let number = number as usize;
    (!number.is_multiple_of(5)).then(|| &TEXT[number * 97 % STARTS..][..60 + number % 121])
}

//! Variance, covariance, correlation and regression, from exact sums of values and their products.
//!
//! The textbook formula, `n Σxy - Σx Σy`, loses its digits in floats and none in whole numbers. So
//! a result is rounded once, and depends neither on the order of rows nor on rows that have gone.

use freshet_storage::{Result, bail};
use num_bigint::{BigInt, Sign};
use serde::{Deserialize, Serialize};

use super::exact::{LongSum, parts, scaled};

/// A float is a whole number of units of 2 to minus this.
const UNIT_BITS: usize = 1074;

/// What can be read from [`Moments`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Statistic {
    name: &'static str,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    /// These three hold what is taken from the count: 1 for a sample, and 0 for a population.
    Variance(i64),
    Deviation(i64),
    Covariance(i64),
    Correlation,
    Determination,
    Slope,
    Intercept,
    /// Of the argument in this place.
    Mean(usize),
    /// The sum of the products of two arguments' distances from their means.
    Scatter(usize, usize),
}

const Y: usize = 0;
const X: usize = 1;

impl Statistic {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let kinds = [
            ("var var_samp var_sample", Kind::Variance(1)),
            ("var_pop var_population", Kind::Variance(0)),
            ("stddev stddev_samp", Kind::Deviation(1)),
            ("stddev_pop", Kind::Deviation(0)),
            ("covar covar_samp", Kind::Covariance(1)),
            ("covar_pop", Kind::Covariance(0)),
            ("corr", Kind::Correlation),
            ("regr_r2", Kind::Determination),
            ("regr_slope", Kind::Slope),
            ("regr_intercept", Kind::Intercept),
            ("regr_avgx", Kind::Mean(X)),
            ("regr_avgy", Kind::Mean(Y)),
            ("regr_sxx", Kind::Scatter(X, X)),
            ("regr_sxy", Kind::Scatter(X, Y)),
            ("regr_syy", Kind::Scatter(Y, Y)),
        ];
        kinds
            .into_iter()
            .flat_map(|(names, kind)| names.split(' ').map(move |name| Self { name, kind }))
    }

    /// The aggregate of this name, if it is one of them.
    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|statistic| statistic.name == name)
    }

    pub(super) fn name(self) -> &'static str {
        self.name
    }

    /// How many arguments it takes.
    pub fn width(self) -> usize {
        if matches!(self.kind, Kind::Variance(_) | Kind::Deviation(_)) { 1 } else { 2 }
    }
}

/// The state of a [`Statistic`] for one group.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moments {
    count: i64,
    /// How many values of each argument are NaN or infinite.
    special: [i64; 2],
    sums: [LongSum; 2],
    /// That of the arguments in two places is at the sum of the places.
    products: [LongSum; 3],
}

impl Moments {
    /// Takes a row of one argument or two, `weight` times. A negative weight gives it back.
    pub fn add(&mut self, row: &[f64], weight: i64) {
        self.count += weight;
        let signed = |is_negative| if is_negative { -i128::from(weight) } else { weight.into() };
        for (place, &value) in row.iter().enumerate() {
            if !value.is_finite() {
                self.special[place] += weight;
                continue;
            }
            let (mantissa, shift) = parts(value);
            self.sums[place].add(mantissa, shift, signed(value < 0.0));
            for (other, &factor) in row[..=place].iter().enumerate().filter(|(_, x)| x.is_finite())
            {
                let (factor_mantissa, factor_shift) = parts(factor);
                let product = u128::from(mantissa) * u128::from(factor_mantissa);
                let (shift, weight) =
                    (shift + factor_shift, signed((value < 0.0) != (factor < 0.0)));
                self.products[place + other].add(product as u64, shift, weight);
                self.products[place + other].add((product >> 64) as u64, shift + 64, weight);
            }
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.special.iter_mut().zip(other.special).for_each(|(ours, theirs)| *ours += theirs);
        let ours = self.sums.iter_mut().chain(&mut self.products);
        ours.zip(other.sums.iter().chain(&other.products)).for_each(|(ours, sum)| ours.merge(sum));
    }

    /// The memory that it holds outside itself.
    pub fn heap_bytes(&self) -> usize {
        self.sums.iter().chain(&self.products).map(LongSum::heap_bytes).sum()
    }

    /// The statistic, which is NULL where there are too few rows or too little spread for it.
    pub fn finish(&self, Statistic { name, kind }: Statistic) -> Result<Option<f64>> {
        let is_special = |place: usize| self.special[place] != 0;
        let (taken, is_special) = match kind {
            Kind::Variance(taken) | Kind::Deviation(taken) | Kind::Covariance(taken) => {
                (taken, is_special(X) || is_special(Y))
            }
            Kind::Mean(place) => (0, is_special(place)),
            Kind::Scatter(a, b) => (0, is_special(a) || is_special(b)),
            _ => (0, is_special(X) || is_special(Y)),
        };
        if self.count <= taken || is_special {
            return Ok((self.count > taken).then_some(f64::NAN));
        }
        let count = || BigInt::from(self.count);
        let (sum, product) = (|a: usize| self.sums[a].total(), |a: usize| self.products[a].total());
        let spread = |a, b| count() * product(a + b) - sum(a) * sum(b);
        let moment = |a, b, per: i64| ratio(spread(a, b), (count() * per) << (2 * UNIT_BITS));
        let explained = || ratio(spread(X, Y).pow(2), spread(X, X) * spread(Y, Y));
        let result = match kind {
            Kind::Variance(_) => moment(Y, Y, self.count - taken),
            Kind::Deviation(_) => moment(Y, Y, self.count - taken).map(f64::sqrt),
            Kind::Covariance(_) => moment(X, Y, self.count - taken),
            Kind::Correlation if spread(X, Y).sign() == Sign::Minus => {
                explained().map(|r| -r.sqrt())
            }
            Kind::Correlation => explained().map(f64::sqrt),
            Kind::Determination => explained().or((spread(X, X) != BigInt::ZERO).then_some(1.0)),
            Kind::Slope => ratio(spread(X, Y), spread(X, X)),
            Kind::Intercept => {
                ratio(sum(Y) * product(X + X) - sum(X) * product(X + Y), spread(X, X) << UNIT_BITS)
            }
            Kind::Mean(place) => ratio(sum(place), count() << UNIT_BITS),
            Kind::Scatter(a, b) => moment(a, b, 1),
        };
        if result.is_some_and(f64::is_infinite) {
            bail!(OutOfRange, "{name}() is out of range for FLOAT");
        }
        Ok(result)
    }
}

/// The float nearest to a fraction, unless its denominator is zero. That is never negative.
fn ratio(numerator: BigInt, denominator: BigInt) -> Option<f64> {
    let (top, bottom) = (numerator.magnitude(), denominator.magnitude());
    if bottom.bits() == 0 {
        return None;
    }
    // The quotient gets 64 bits or 65, and a last bit that stands for the remainder.
    let exponent = top.bits() as i64 - bottom.bits() as i64 - 64;
    let (top, bottom) = (top << (-exponent).max(0), bottom << exponent.max(0));
    let quotient = u128::try_from(&top / &bottom).expect("it has at most 65 bits");
    let size =
        scaled(quotient | u128::from((top % bottom).bits() != 0), exponent.clamp(-2044, 2044));
    Some(if numerator.sign() == Sign::Minus { -size } else { size })
}

//! Exact numbers of up to 38 digits, with PostgreSQL's arithmetic.
//!
//! A number is a count of units and a scale: 12.50 is 1250 units at scale 2. Steps are taken in
//! 256 bits, so only a result has to fit. A half is rounded away from zero.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use arrow::datatypes::i256;

use super::SqlType;
use super::text::{invalid, too_far};
use crate::{Error, Result, bail, error};

pub(super) const MAX_DIGITS: u8 = 38;
/// A FLOAT gives back any number of this many digits.
pub(super) const FLOAT_DIGITS: usize = 15;
/// A quotient has at least this many significant digits.
const QUOTIENT_DIGITS: i32 = 16;

const POWERS: [i128; MAX_DIGITS as usize + 1] = {
    let (mut powers, mut place) = ([1; _], 1);
    while place < powers.len() {
        powers[place] = powers[place - 1] * 10;
        place += 1;
    }
    powers
};

/// An exact number: `units / 10^scale`. It compares by its value, so 1.5 equals 1.50.
#[derive(Clone, Copy)]
pub struct Decimal {
    /// As bytes, since the alignment of an `i128` would make every `Value` larger.
    units: [u8; 16],
    scale: u8,
}

fn overflow() -> Error {
    error!(OutOfRange, "the result has more than the {MAX_DIGITS} digits of a DECIMAL")
}

fn shifted(units: i256, places: u32) -> Option<i256> {
    match POWERS.get(places as usize) {
        Some(1) => Some(units),
        Some(&power) => units.checked_mul(i256::from_i128(power)),
        None => units.checked_mul(i256::from_i128(10).checked_pow(places)?),
    }
}

fn rounded_quotient(dividend: i256, divisor: i256) -> i256 {
    let rest = (dividend % divisor).wrapping_abs();
    let away = rest >= divisor.wrapping_abs() - rest;
    dividend / divisor + if away { dividend.signum() * divisor.signum() } else { i256::ZERO }
}

impl Decimal {
    /// `units / 10^scale`. It is an error if `units` has more than 38 digits, or `scale` is over 38.
    pub fn new(units: i128, scale: u8) -> Result<Self> {
        if units.unsigned_abs() >= POWERS[usize::from(MAX_DIGITS)] as u128 || scale > MAX_DIGITS {
            return Err(overflow());
        }
        Ok(Self::of(units, scale))
    }

    pub(super) fn of(units: i128, scale: u8) -> Self {
        Self { units: units.to_le_bytes(), scale }
    }

    /// Its digits as a whole number.
    pub fn units(self) -> i128 {
        i128::from_le_bytes(self.units)
    }

    /// How many of its digits are after the point.
    pub fn scale(self) -> u8 {
        self.scale
    }

    fn digits(self) -> u8 {
        self.units().unsigned_abs().checked_ilog10().map_or(0, |log| log as u8 + 1)
    }

    pub(super) fn precision(self) -> u8 {
        self.digits().max(self.scale).max(1)
    }

    /// The number, less the zeros at its end if it has too many digits with them.
    #[doc(hidden)]
    pub fn from_wide(mut units: i256, mut scale: u32) -> Result<Self> {
        let ten = i256::from_i128(10);
        loop {
            let narrow = units.to_i128().filter(|_| scale <= MAX_DIGITS.into());
            match narrow.map(|units| Self::new(units, scale as u8)) {
                Some(Ok(number)) => return Ok(number),
                _ if scale == 0 => return Err(overflow()),
                _ => {}
            }
            let trimmed = [(16, i256::from_i128(POWERS[16])), (1, ten)]
                .into_iter()
                .find(|&(places, power)| scale >= places && units % power == i256::ZERO);
            let (places, power) = trimmed.ok_or_else(overflow)?;
            (units, scale) = (units / power, scale - places);
        }
    }

    /// The number, with its fraction rounded to the digits that its whole part leaves.
    #[doc(hidden)]
    pub fn nearest(units: i256, scale: u32) -> Result<Self> {
        let above = units / i256::from_i128(POWERS[usize::from(MAX_DIGITS)]);
        let above = above.to_i128().ok_or_else(overflow)?.unsigned_abs();
        let excess = above.checked_ilog10().map_or(0, |log| log + 1);
        let dropped = excess.max(scale.saturating_sub(MAX_DIGITS.into()));
        let kept = scale.checked_sub(dropped).ok_or_else(overflow)?;
        let power = shifted(i256::ONE, dropped).ok_or_else(overflow)?;
        Self::from_wide(rounded_quotient(units, power), kept)
    }

    /// Its units at a scale that is no less than its own, and at most 38.
    #[doc(hidden)]
    pub fn wide(self, scale: u8) -> i256 {
        shifted(i256::from_i128(self.units()), (scale - self.scale).into()).expect("76 digits fit")
    }

    /// The same number with no zeros at the end of its fraction.
    #[doc(hidden)]
    pub fn trimmed(self) -> Self {
        let (mut units, mut scale) = (self.units(), self.scale);
        for places in [32, 16, 8, 4, 2, 1] {
            if scale >= places && units % POWERS[usize::from(places)] == 0 {
                (units, scale) = (units / POWERS[usize::from(places)], scale - places);
            }
        }
        Self::of(units, scale)
    }

    /// Its value, if that is a whole number.
    pub(crate) fn whole(self) -> Option<i128> {
        Some(self.trimmed()).filter(|number| number.scale == 0).map(Self::units)
    }

    /// Rounded to `scale`, unless that has more than `precision` digits.
    pub(super) fn fit(self, precision: u8, scale: u8) -> Option<Self> {
        let units = match scale.checked_sub(self.scale) {
            Some(places) => self.units().checked_mul(POWERS[usize::from(places)])?,
            None => self.round(scale.into(), Rounding::Nearest).ok()?.units(),
        };
        (units.unsigned_abs() < POWERS[usize::from(precision)] as u128)
            .then(|| Self::of(units, scale))
    }

    /// With no digit past `places` after the point, or if that is below zero, before it.
    #[doc(hidden)]
    pub fn round(self, places: i64, rounding: Rounding) -> Result<Self> {
        let dropped = i64::from(self.scale).saturating_sub(places);
        let units = self.units();
        let Some(&power) = POWERS.get(dropped.max(0) as usize) else { return Ok(0.into()) };
        let (kept, rest) = (units / power, units % power);
        let away = match rounding {
            Rounding::Nearest => rest.abs() >= power - rest.abs(),
            Rounding::Down => rest < 0,
            Rounding::Up => rest > 0,
            Rounding::ToZero => false,
        };
        let kept = i256::from_i128(kept + if away { units.signum() } else { 0 });
        let units = shifted(kept, places.min(0).unsigned_abs() as u32).ok_or_else(overflow)?;
        Self::from_wide(units, places.clamp(0, self.scale.into()) as u32)
    }

    /// `self + other`.
    #[doc(hidden)]
    pub fn plus(self, other: Self) -> Result<Self> {
        let scale = self.scale.max(other.scale);
        Self::from_wide(self.wide(scale) + other.wide(scale), scale.into())
    }

    /// `self + other`, rounded to fit.
    #[doc(hidden)]
    pub fn nearest_sum(self, other: Self) -> Result<Self> {
        let scale = self.scale.max(other.scale);
        Self::nearest(self.wide(scale) + other.wide(scale), scale.into())
    }

    /// `-self`.
    #[doc(hidden)]
    pub fn negated(self) -> Self {
        Self::of(-self.units(), self.scale)
    }

    /// `self * other`.
    #[doc(hidden)]
    pub fn times(self, other: Self) -> Result<Self> {
        let units = i256::from_i128(self.units()) * i256::from_i128(other.units());
        Self::from_wide(units, (self.scale + other.scale).into())
    }

    /// `self * other`, rounded to fit.
    #[doc(hidden)]
    pub fn nearest_product(self, other: Self) -> Result<Self> {
        let units = i256::from_i128(self.units()) * i256::from_i128(other.units());
        Self::nearest(units, (self.scale + other.scale).into())
    }

    /// `self / divisor`, rounded at the place that PostgreSQL chooses, or sooner to fit.
    #[doc(hidden)]
    pub fn divided_by(self, divisor: Self) -> Result<Self> {
        if divisor.units() == 0 {
            bail!(DivisionByZero, "division by zero");
        }
        let ((place, lead), (divisor_place, divisor_lead)) = (self.lead(), divisor.lead());
        let place = place - divisor_place - i32::from(lead <= divisor_lead);
        let scale = (QUOTIENT_DIGITS - 4 * place).max(self.scale.max(divisor.scale).into());
        // A dividend of 76 digits gives all the 38 that can be kept.
        let shift = i32::from(divisor.scale) - i32::from(self.scale);
        let room = i32::from(2 * MAX_DIGITS - self.digits()) - shift;
        let scale = scale.min(room).min(MAX_DIGITS.into());
        let (scale, places) = (scale as u32, (scale + shift) as u32);
        let dividend = shifted(i256::from_i128(self.units()), places).ok_or_else(overflow)?;
        Self::nearest(rounded_quotient(dividend, i256::from_i128(divisor.units())), scale)
    }

    /// The place and the value of its first digit in base 10,000.
    fn lead(self) -> (i32, u128) {
        if self.units() == 0 {
            return (0, 0);
        }
        let place = (i32::from(self.digits()) - 1 - i32::from(self.scale)).div_euclid(4);
        let (units, below) = (self.units().unsigned_abs(), 4 * place + i32::from(self.scale));
        let power = POWERS[below.unsigned_abs() as usize] as u128;
        (place, if below < 0 { units * power } else { units / power })
    }

    /// `self % divisor`, which has the sign of `self`.
    #[doc(hidden)]
    pub fn remainder(self, divisor: Self) -> Result<Self> {
        if divisor.units() == 0 {
            bail!(DivisionByZero, "division by zero");
        }
        let scale = self.scale.max(divisor.scale);
        Self::from_wide(self.wide(scale) % divisor.wide(scale), scale.into())
    }

    /// The nearest float.
    pub fn to_f64(self) -> f64 {
        match self.units() {
            // Both are exact, so the one division rounds correctly.
            units if units.unsigned_abs() < 1 << 53 && self.scale <= 22 => {
                units as f64 / POWERS[usize::from(self.scale)] as f64
            }
            units => format!("{units}e-{}", self.scale).parse().expect("it is a number"),
        }
    }

    /// Reads a number as the DECIMAL type `to`. Only a declared scale rounds.
    pub(super) fn parse(text: &str, to: SqlType) -> Result<Self> {
        let written = Written::read(text.trim_ascii()).ok_or_else(|| invalid(text, to, ""))?;
        let number = match to {
            SqlType::Decimal { precision, scale } => {
                written.at_scale(scale).and_then(|number| number.fit(precision, scale))
            }
            _ => written.exact(),
        };
        number.ok_or_else(|| too_far(text, to))
    }
}

/// Where [`Decimal::round`] goes from between two numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Rounding {
    Nearest,
    Down,
    Up,
    ToZero,
}

/// A number of any length: `digits * 10^-scale`.
pub(super) struct Written {
    negative: bool,
    /// Each is 0 to 9, and the first is not 0.
    pub digits: Vec<u8>,
    scale: i64,
}

impl Written {
    pub fn read(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (number, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let all = || whole.bytes().chain(fraction.bytes());
        (all().next().is_some() && all().all(|byte| byte.is_ascii_digit())).then_some(())?;
        Some(Self {
            negative: text.starts_with('-'),
            digits: all().map(|byte| byte - b'0').skip_while(|&digit| digit == 0).collect(),
            scale: fraction.len() as i64 - i64::from(exponent.parse::<i32>().ok()?),
        })
    }

    /// Its digits without the zeros at their end, and the scale that they then have.
    pub fn significant(&self) -> (&[u8], i64) {
        let len = self.digits.iter().rposition(|&digit| digit != 0).map_or(0, |last| last + 1);
        let zeros = (self.digits.len() - len) as i64;
        (&self.digits[..len], if len == 0 { 0 } else { self.scale - zeros })
    }

    pub fn is_negative(&self) -> bool {
        self.negative && !self.digits.is_empty()
    }

    fn at_scale(&self, scale: u8) -> Option<Decimal> {
        let kept = self.digits.len() as i64 + i64::from(scale) - self.scale;
        if kept < 0 || self.digits.is_empty() {
            return Some(Decimal::of(0, scale));
        }
        let kept = Some(kept as usize).filter(|&kept| kept <= MAX_DIGITS.into())?;
        let digit = |place| i128::from(self.digits.get(place).copied().unwrap_or(0));
        let units = (0..kept).fold(0, |units, place| units * 10 + digit(place));
        let units = units + i128::from(digit(kept) >= 5);
        Decimal::new(if self.negative { -units } else { units }, scale).ok()
    }

    /// At the scale that it was written with, or failing that, at the least that loses nothing.
    pub fn exact(&self) -> Option<Decimal> {
        let at =
            |scale: i64| self.at_scale(scale.max(0).try_into().ok().filter(|&s| s <= MAX_DIGITS)?);
        at(self.scale).or_else(|| at(self.significant().1))
    }
}

impl From<i64> for Decimal {
    fn from(n: i64) -> Self {
        Self::of(n.into(), 0)
    }
}

impl FromStr for Decimal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, SqlType::Numeric)
    }
}

/// With a precision, as in `{:.2}`, it is rounded or padded to that many places.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = f.precision().unwrap_or(self.scale.into());
        let shown = self.round(places as i64, Rounding::Nearest).map_err(|_| fmt::Error)?;
        let scale = usize::from(shown.scale);
        let mut text = format!("{:01$}", shown.units().unsigned_abs(), scale + 1);
        if places > 0 {
            text.insert(text.len() - scale, '.');
            text.extend(std::iter::repeat_n('0', places - scale));
        }
        f.pad_integral(shown.units() >= 0, "", &text)
    }
}

impl fmt::Debug for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let scale = self.scale.max(other.scale);
        self.wide(scale).cmp(&other.wide(scale))
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Decimal {}

impl Hash for Decimal {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { units, scale } = self.trimmed();
        (units, scale).hash(state);
    }
}

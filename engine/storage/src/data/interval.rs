//! Lengths of time, and their arithmetic and text as PostgreSQL has them.
//!
//! Months, days and microseconds are kept apart, since a month has no one length. Only to compare
//! is a month 30 days, and a day 24 hours.

use std::fmt;
use std::str::FromStr;

use arrow::datatypes::IntervalMonthDayNano;
use chrono::{DateTime, Months};

use super::SqlType;
use super::text::{MICROS_PER_DAY, clock_text, excerpt, too_far};
use crate::{Error, Result, bail, error};

const SECOND: i64 = 1_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAYS_PER_MONTH: i64 = 30;
/// Arrow holds the time in nanoseconds.
const MAX_MICROS: i64 = i64::MAX / 1000;

/// Months, days and microseconds, each with its own sign.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Interval {
    months: i32,
    days: i32,
    micros: i64,
}

fn overflow() -> Error {
    error!(OutOfRange, "the result is out of range for INTERVAL")
}

impl Interval {
    /// An interval. It is an error if `micros` comes to more than 292 years.
    pub fn new(months: i32, days: i32, micros: i64) -> Result<Self> {
        Self::from_wide([months.into(), days.into(), micros.into()])
    }

    /// Its months. A year is 12.
    pub fn months(self) -> i32 {
        self.months
    }

    /// Its days.
    pub fn days(self) -> i32 {
        self.days
    }

    /// Its microseconds.
    pub fn micros(self) -> i64 {
        self.micros
    }

    /// Its months, days and microseconds.
    #[doc(hidden)]
    pub fn wide(self) -> [i128; 3] {
        [self.months.into(), self.days.into(), self.micros.into()]
    }

    /// The inverse of [`Interval::wide`].
    #[doc(hidden)]
    pub fn from_wide([months, days, micros]: [i128; 3]) -> Result<Self> {
        match (months.try_into(), days.try_into()) {
            (Ok(months), Ok(days)) if micros.unsigned_abs() <= MAX_MICROS as u128 => {
                Ok(Self { months, days, micros: micros as i64 })
            }
            _ => Err(overflow()),
        }
    }

    /// Its length in microseconds, by which it is compared.
    pub(super) fn span(self) -> i128 {
        let [months, days, micros] = self.wide();
        (months * i128::from(DAYS_PER_MONTH) + days) * i128::from(MICROS_PER_DAY) + micros
    }

    /// The interval of a length in days and less than a day. It has months only if it must.
    #[doc(hidden)]
    pub fn of_span(micros: i128) -> Result<Self> {
        let (day, month) = (i128::from(MICROS_PER_DAY), i128::from(DAYS_PER_MONTH));
        let days = micros / day;
        Self::from_wide([0, days, micros % day]).or_else(|_| {
            let months = (days / month).clamp(i32::MIN.into(), i32::MAX.into());
            let days = (days - months * month).clamp(i32::MIN.into(), i32::MAX.into());
            Self::from_wide([months, days, micros - (months * month + days) * day])
        })
    }

    /// `self + other * sign`.
    #[doc(hidden)]
    pub fn plus(self, other: Self, sign: i128) -> Result<Self> {
        Self::from_wide(std::array::from_fn(|part| self.wide()[part] + sign * other.wide()[part]))
    }

    /// The parts as `scale` gives them. A fraction of a month becomes days, and one of a day, time.
    #[doc(hidden)]
    pub fn scaled([months, days, micros]: [i128; 3], scale: impl Fn(f64) -> f64) -> Result<Self> {
        const DAY: f64 = (MICROS_PER_DAY / SECOND) as f64;
        let to_micro = |x: f64| (x * 1e6).round_ties_even() / 1e6;
        let (months, days) = (scale(months as f64), scale(days as f64));
        let more_days = to_micro(months.fract() * DAYS_PER_MONTH as f64);
        let seconds = to_micro((days.fract() + more_days - more_days.trunc()) * DAY);
        let days = days.trunc() + more_days.trunc() + (seconds / DAY).trunc();
        let micros = (scale(micros as f64) + seconds % DAY * 1e6).round_ties_even();
        let parts = [months, days, micros];
        if parts.iter().any(|part| !part.is_finite()) {
            return Err(overflow());
        }
        Self::from_wide(parts.map(|part| part as i128))
    }

    /// The timestamp that lies this long after another. A day past its month's end is the last.
    #[doc(hidden)]
    pub fn after(self, timestamp: i64) -> Result<i64> {
        let in_month = || {
            let time = DateTime::from_timestamp_micros(timestamp)?;
            let months = Months::new(self.months.unsigned_abs());
            match self.months {
                ..0 => time.checked_sub_months(months),
                _ => time.checked_add_months(months),
            }
        };
        let start = match self.months {
            0 => Some(timestamp),
            _ => in_month().map(|time| time.timestamp_micros()),
        };
        let end = start.map(|start| i128::from(start) + Self { months: 0, ..self }.span());
        end.and_then(|end| end.try_into().ok())
            .filter(|&end| DateTime::from_timestamp_micros(end).is_some())
            .ok_or_else(|| error!(OutOfRange, "the result is out of range for TIMESTAMP"))
    }
}

#[doc(hidden)]
impl From<IntervalMonthDayNano> for Interval {
    fn from(IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano) -> Self {
        Self { months, days, micros: nanoseconds / 1000 }
    }
}

#[doc(hidden)]
impl From<Interval> for IntervalMonthDayNano {
    fn from(Interval { months, days, micros }: Interval) -> Self {
        Self::new(months, days, micros * 1000)
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A part that follows one below zero shows its plus.
        let (mut parts, mut plus) = (Vec::new(), "");
        for (count, unit) in
            [(self.months / 12, "year"), (self.months % 12, "mon"), (self.days, "day")]
        {
            if count != 0 {
                let sign = if count > 0 { plus } else { "" };
                parts.push(format!("{sign}{count} {unit}{}", if count == 1 { "" } else { "s" }));
                plus = if count < 0 { "+" } else { "" };
            }
        }
        if self.micros != 0 || parts.is_empty() {
            let sign = if self.micros < 0 { "-" } else { plus };
            parts.push(format!("{sign}{}", clock_text(self.micros.abs())));
        }
        f.pad(&parts.join(" "))
    }
}

impl FromStr for Interval {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (lower, mut sum) = (text.trim_ascii().to_ascii_lowercase(), Sum::default());
        let read = match lower.strip_prefix('p') {
            Some(iso) => sum.iso(iso),
            None => sum.words(lower.strip_prefix('@').unwrap_or(&lower)),
        };
        if read.is_none() || sum.seen.is_empty() {
            bail!(
                InvalidDatetime,
                "{} is not an INTERVAL (the form is 1 year 2 months 3 days 04:05:06)",
                excerpt(text)
            );
        }
        Self::from_wide(sum.parts).map_err(|_| too_far(text, SqlType::Interval))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Years(i64),
    Month,
    Days(i64),
    Micros(i64),
}

impl Unit {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "millennium" | "millennia" | "mil" | "mils" => Self::Years(1000),
            "century" | "centuries" | "c" | "cent" => Self::Years(100),
            "decade" | "decades" | "dec" | "decs" => Self::Years(10),
            "year" | "years" | "y" | "yr" | "yrs" => Self::Years(1),
            "month" | "months" | "mon" | "mons" => Self::Month,
            "week" | "weeks" | "w" => Self::Days(7),
            "day" | "days" | "d" => Self::Days(1),
            "hour" | "hours" | "h" | "hr" | "hrs" => Self::Micros(HOUR),
            "minute" | "minutes" | "m" | "min" | "mins" => Self::Micros(MINUTE),
            "second" | "seconds" | "s" | "sec" | "secs" => Self::Micros(SECOND),
            "millisecond" | "milliseconds" | "ms" | "msec" | "msecs" => Self::Micros(1000),
            "microsecond" | "microseconds" | "us" | "usec" | "usecs" => Self::Micros(1),
            _ => return None,
        })
    }
}

/// The parts of an interval that is being read.
#[derive(Default)]
struct Sum {
    parts: [i128; 3],
    seen: Vec<Unit>,
}

/// Takes from `text` the characters at its start that pass a test.
fn take<'a>(text: &mut &'a str, test: impl Fn(char) -> bool) -> &'a str {
    let taken;
    (taken, *text) = text.split_at(text.find(|c| !test(c)).unwrap_or(text.len()));
    taken
}

fn in_number(c: char) -> bool {
    c.is_ascii_digit() || "+-.:".contains(c)
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

impl Sum {
    /// Adds a number, with any sign and fraction, of a unit that has not come before.
    fn add(&mut self, number: &str, unit: Unit) -> Option<()> {
        (!self.seen.contains(&unit)).then(|| self.seen.push(unit))?;
        let sign = if number.starts_with('-') { -1 } else { 1 };
        let number = number.strip_prefix(['+', '-']).unwrap_or(number);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        (is_digits(whole) && is_digits(fraction) && whole.len() + fraction.len() > 0)
            .then_some(())?;
        let whole = i128::from(format!("0{whole}").parse().unwrap_or(u64::MAX));
        let fraction: f64 = format!("0.{fraction}").parse().ok()?;
        let micros = |micros: f64| micros.round_ties_even() as i128;
        let days = |days: f64| [0, days as i128, micros(days.fract() * MICROS_PER_DAY as f64)];
        let (part, size, mut added) = match unit {
            Unit::Years(n) => (0, 12 * n, [micros(fraction * 12.0 * n as f64), 0, 0]),
            Unit::Month => (0, 1, days(fraction * DAYS_PER_MONTH as f64)),
            Unit::Days(n) => (1, n, days(fraction * n as f64)),
            Unit::Micros(n) => (2, n, [0, 0, micros(fraction * n as f64)]),
        };
        added[part] += whole * i128::from(size);
        self.parts.iter_mut().zip(added).for_each(|(part, added)| *part += sign * added);
        Some(())
    }

    /// Adds numbers that share the sign of the first. The others are below `bound`.
    fn add_fields(&mut self, text: &str, mark: char, units: &[Unit], bound: f64) -> Option<()> {
        let sign = if text.starts_with('-') { "-" } else { "+" };
        let fields: Vec<_> = text.strip_prefix(sign).unwrap_or(text).split(mark).collect();
        (fields.len() == units.len()).then_some(())?;
        for (place, (field, &unit)) in fields.iter().zip(units).enumerate() {
            let in_range = place == 0 || field.parse().is_ok_and(|n: f64| n < bound);
            (in_range && (is_digits(field) || unit == Unit::Micros(SECOND))).then_some(())?;
            self.add(&format!("{sign}{field}"), unit)?;
        }
        Some(())
    }

    /// `1 year 2 mons -3 days 04:05:06 ago`, or `1-2 3 4:05`.
    fn words(&mut self, text: &str) -> Option<()> {
        let (mut rest, sign) = text.strip_suffix(" ago").map_or((text, 1), |rest| (rest, -1));
        let is_gap = |c: char| c.is_ascii_whitespace() || c == ',';
        take(&mut rest, is_gap);
        while !rest.is_empty() {
            let number = take(&mut rest, in_number);
            take(&mut rest, is_gap);
            let name = take(&mut rest, |c| c.is_ascii_alphabetic());
            take(&mut rest, is_gap);
            let clock = [HOUR, MINUTE, SECOND].map(Unit::Micros);
            match number.matches(':').count() {
                _ if !name.is_empty() => self.add(number, Unit::named(name)?),
                1 if number.contains('.') => self.add_fields(number, ':', &clock[1..], 60.0),
                1 => self.add_fields(number, ':', &clock[..2], 60.0),
                2.. => self.add_fields(number, ':', &clock, 60.0),
                0 if number.rfind('-') > Some(0) => {
                    self.add_fields(number, '-', &[Unit::Years(1), Unit::Month], 12.0)
                }
                0 if rest.is_empty() => self.add(number, Unit::Micros(SECOND)),
                0 if take(&mut { rest }, in_number).contains(':') => {
                    self.add(number, Unit::Days(1))
                }
                0 => None,
            }?;
        }
        self.parts = self.parts.map(|part| sign * part);
        Some(())
    }

    /// What follows the P of `P1Y2M3DT4H5M6S`.
    fn iso(&mut self, text: &str) -> Option<()> {
        let (date, time) = text.split_once('t').unwrap_or((text, ""));
        for (mut rest, in_date) in [(date, true), (time, false)] {
            while !rest.is_empty() {
                let number = take(&mut rest, in_number);
                let unit = match (take(&mut rest, |c| c.is_ascii_alphabetic()), in_date) {
                    ("m", true) => Unit::Month,
                    (name @ ("y" | "w" | "d"), true) | (name @ ("h" | "m" | "s"), false) => {
                        Unit::named(name)?
                    }
                    _ => return None,
                };
                self.add(number, unit)?;
            }
        }
        Some(())
    }
}

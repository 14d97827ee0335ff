//! The fields of a date, a time or an interval: reading one, and dropping those below one.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};
use datafusion::logical_expr::Expr;
use freshet_storage::data::{Decimal, Interval, MICROS_PER_DAY, SqlType, Value};
use freshet_storage::{Error, Result, TimeStep, bail, error};

use self::Field::*;
use super::dates::zone;
use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;
use crate::functions::resolve::quoted;

pub(super) const SECOND: i64 = 1_000_000;
pub(super) const MINUTE: i64 = 60 * SECOND;
pub(super) const HOUR: i64 = 60 * MINUTE;
/// The Julian day of 1970-01-01.
pub(super) const JULIAN_1970: i64 = 2_440_588;

const MOMENT: Type = Type::Moment;
const EXTRACTED: Type = Type::Chosen(extracted_type);

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("extract", &[TEXT, MOMENT], EXTRACTED, named_field),
    row("extract", &[TEXT, TIME], EXTRACTED, named_field),
    row("extract", &[TEXT, INTERVAL], EXTRACTED, named_field),
    row("date_part", &[TEXT, MOMENT], FLOAT, named_field),
    row("date_part", &[TEXT, TIME], FLOAT, named_field),
    row("date_part", &[TEXT, INTERVAL], FLOAT, named_field),
    row("year", &[MOMENT], INTEGER, |a| Year.of(&a.value(0))),
    row("month", &[MOMENT], INTEGER, |a| Month.of(&a.value(0))),
    row("day", &[MOMENT], INTEGER, |a| Day.of(&a.value(0))),
    row("hour", &[MOMENT], INTEGER, |a| Ok(on_clock(a, HOUR, 24))),
    row("hour", &[TIME], INTEGER, |a| Hour.of(&a.value(0))),
    row("minute", &[MOMENT], INTEGER, |a| Ok(on_clock(a, MINUTE, 60))),
    row("minute", &[TIME], INTEGER, |a| Ok(on_clock(a, MINUTE, 60))),
    row("second", &[MOMENT], INTEGER, |a| Ok(on_clock(a, SECOND, 60))),
    row("second", &[TIME], INTEGER, |a| Ok(on_clock(a, SECOND, 60))),
    row("date_trunc", &[TEXT, MOMENT], Type::Like(1), |a| {
        Field::named(a.text(0))?.start(a.micros(1)).map(Value::Timestamp)
    }),
    row("date_trunc", &[TEXT, DATE], TIMESTAMPTZ, |a| {
        let Value::Date(days) = a.value(1) else { unreachable!("the plan has typed it") };
        let midnight = i64::from(days).saturating_mul(MICROS_PER_DAY);
        Field::named(a.text(0))?.start(midnight).map(Value::Timestamp)
    }),
    row("date_trunc", &[TEXT, TIMESTAMPTZ, TEXT], TIMESTAMPTZ, |a| {
        let (field, zone) = (Field::named(a.text(0))?, zone(a.text(2))?);
        let offset = zone.offset_at(a.micros(1));
        let local = field.start(a.micros(1).saturating_add(offset))?;
        // An hour that a clock shows twice starts twice.
        Ok(Value::Timestamp(if field < Day { local - offset } else { zone.instant(local) }))
    }),
    row("date_trunc", &[TEXT, INTERVAL], INTERVAL, |a| {
        Field::named(a.text(0))?.whole(a.interval(1)).map(Value::from)
    }),
];

/// The units are in the order of their lengths.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Field {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    Dow,
    IsoDow,
    Doy,
    IsoYear,
    Epoch,
    Julian,
    Timezone,
}

pub(super) fn too_far() -> Error {
    error!(DatetimeOverflow, "the date or the time is out of range")
}

/// A timestamp with its calendar.
pub(super) fn calendar(micros: i64) -> Result<NaiveDateTime> {
    DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc()).ok_or_else(too_far)
}

pub(super) fn midnight(date: NaiveDate) -> i64 {
    i64::from(date.to_epoch_days()) * MICROS_PER_DAY
}

/// What `date_trunc` does to a timestamp, for the units up to a year.
pub(crate) fn truncation(unit: &str) -> Option<TimeStep> {
    Some(match Field::named(unit).ok()? {
        Millisecond => TimeStep::Floor(SECOND / 1000, 0),
        Second => TimeStep::Floor(SECOND, 0),
        Minute => TimeStep::Floor(MINUTE, 0),
        Hour => TimeStep::Floor(HOUR, 0),
        Day => TimeStep::DAY,
        // 1970 began on a Thursday.
        Week => TimeStep::Floor(7 * MICROS_PER_DAY, 4 * MICROS_PER_DAY),
        Month => TimeStep::FloorMonths(1),
        Quarter => TimeStep::FloorMonths(3),
        Year => TimeStep::FloorMonths(12),
        _ => return None,
    })
}

fn named_field(a: &Arguments) -> Result<Value> {
    Field::named(a.text(0))?.of(&a.value(1))
}

fn on_clock(a: &Arguments, unit: i64, units: i64) -> Value {
    a.micros(0).div_euclid(unit).rem_euclid(units).into()
}

fn extracted_type(arguments: &[Expr]) -> Result<SqlType> {
    match quoted(&arguments[0]).map(Field::named).transpose()? {
        None | Some(Millisecond | Second | Epoch | Julian) => Ok(SqlType::Numeric),
        Some(_) => SqlType::decimal(18, 0),
    }
}

fn fraction(units: impl Into<i128>, scale: u8) -> Result<Value> {
    Decimal::new(units.into(), scale).map(Value::from)
}

impl Field {
    pub fn named(name: &str) -> Result<Self> {
        let mut buffer = [0; 16];
        let lower = buffer.get_mut(..name.len()).unwrap_or_default();
        lower.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte.to_ascii_lowercase());
        let lower = str::from_utf8(lower).unwrap_or_default();
        Ok(match lower.strip_suffix('s').filter(|one| one.len() > 1).unwrap_or(lower) {
            "microsecond" | "usec" | "us" => Microsecond,
            "millisecond" | "msec" | "ms" => Millisecond,
            "second" | "sec" | "s" => Second,
            "minute" | "min" | "m" => Minute,
            "hour" | "hr" | "h" => Hour,
            "day" | "d" => Day,
            "week" | "w" => Week,
            "month" | "mon" => Month,
            "quarter" | "qtr" => Quarter,
            "year" | "yr" | "y" => Year,
            "decade" => Decade,
            "century" | "centurie" => Century,
            "millennium" | "millennia" => Millennium,
            "dow" => Dow,
            "isodow" => IsoDow,
            "doy" => Doy,
            "isoyear" => IsoYear,
            "epoch" => Epoch,
            "julian" => Julian,
            "timezone" | "timezone_hour" | "timezone_minute" => Timezone,
            _ => bail!(InvalidArgument, "a date or a time has no field \"{name}\""),
        })
    }

    fn lacking(self, what: &str) -> Error {
        error!(Unsupported, "{what} has no {}", format!("{self:?}").to_lowercase())
    }

    /// The months, days and microseconds in one of this unit.
    pub fn length(self) -> Result<[i64; 3]> {
        Ok(match self {
            Microsecond => [0, 0, 1],
            Millisecond => [0, 0, 1000],
            Second => [0, 0, SECOND],
            Minute => [0, 0, MINUTE],
            Hour => [0, 0, HOUR],
            Day => [0, 1, 0],
            Week => [0, 7, 0],
            Month => [1, 0, 0],
            Quarter => [3, 0, 0],
            Year => [12, 0, 0],
            Decade => [120, 0, 0],
            Century => [1200, 0, 0],
            Millennium => [12_000, 0, 0],
            _ => {
                bail!(InvalidArgument, "{} is no unit of time", format!("{self:?}").to_lowercase())
            }
        })
    }

    fn of(self, value: &Value) -> Result<Value> {
        match *value {
            Value::TimestampTz(_) if self == Timezone => Ok(0.into()),
            Value::Timestamp(micros) | Value::TimestampTz(micros) => self.of_moment(micros),
            Value::Time(micros) => self.of_clock(micros, "a TIME"),
            Value::Interval(interval) => self.of_interval(interval),
            _ => unreachable!("the plan has typed {value:?}"),
        }
    }

    fn of_clock(self, micros: i64, what: &str) -> Result<Value> {
        match self {
            Microsecond => Ok((micros % MINUTE).into()),
            Millisecond => fraction(micros % MINUTE, 3),
            Second => fraction(micros % MINUTE, 6),
            Minute => Ok((micros / MINUTE % 60).into()),
            Hour => Ok((micros / HOUR).into()),
            Epoch => fraction(micros, 6),
            _ => Err(self.lacking(what)),
        }
    }

    fn of_moment(self, micros: i64) -> Result<Value> {
        let date = calendar(micros)?.date();
        Ok(match self {
            Day => date.day().into(),
            Week => date.iso_week().week().into(),
            Month => date.month().into(),
            Quarter => date.quarter().into(),
            Year => date.year().into(),
            Decade => date.year().div_euclid(10).into(),
            Century => (date.year() + 99).div_euclid(100).into(),
            Millennium => (date.year() + 999).div_euclid(1000).into(),
            Dow => date.weekday().num_days_from_sunday().into(),
            IsoDow => date.weekday().number_from_monday().into(),
            Doy => date.ordinal().into(),
            IsoYear => date.iso_week().year().into(),
            Epoch => fraction(micros, 6)?,
            Julian => {
                let days = Decimal::from(micros.rem_euclid(MICROS_PER_DAY));
                let days = days.divided_by(MICROS_PER_DAY.into())?;
                days.plus((i64::from(date.to_epoch_days()) + JULIAN_1970).into())?.into()
            }
            _ => self.of_clock(micros.rem_euclid(MICROS_PER_DAY), "a TIMESTAMP")?,
        })
    }

    fn of_interval(self, interval: Interval) -> Result<Value> {
        let (months, days) = (i64::from(interval.months()), i64::from(interval.days()));
        Ok(match self {
            Day => days.into(),
            Month => (months % 12).into(),
            Quarter => (months % 12 / 3 + if months < 0 { -1 } else { 1 }).into(),
            Year | Decade | Century | Millennium => (months / self.length()?[0]).into(),
            Epoch => {
                // A whole year has 365.25 days.
                let quarter_days = 1461 * (months / 12) + 4 * (30 * (months % 12) + days);
                let micros = i128::from(quarter_days) * i128::from(MICROS_PER_DAY / 4);
                fraction(micros + i128::from(interval.micros()), 6)?
            }
            _ => self.of_clock(interval.micros(), "an INTERVAL")?,
        })
    }

    /// The start of the unit that a timestamp is in.
    pub fn start(self, micros: i64) -> Result<i64> {
        let date = calendar(micros)?.date();
        Ok(match self.length()? {
            [0, 0, unit] => micros - micros.rem_euclid(unit),
            [0, 1, _] => midnight(date),
            [0, ..] => {
                midnight(date) - i64::from(date.weekday().num_days_from_monday()) * MICROS_PER_DAY
            }
            [unit, ..] => {
                // A century starts with its year 1.
                let first = if self > Decade { 12 } else { 0 };
                let months = date.year() * 12 + date.month0() as i32;
                let months = months - (months - first).rem_euclid(unit as i32);
                let (year, month) = (months.div_euclid(12), months.rem_euclid(12) as u32 + 1);
                midnight(NaiveDate::from_ymd_opt(year, month, 1).ok_or_else(too_far)?)
            }
        })
    }

    /// An interval without its parts that are smaller than this unit.
    fn whole(self, interval: Interval) -> Result<Interval> {
        let (months, days, micros) = (interval.months(), interval.days(), interval.micros());
        match self.length()? {
            [0, 0, unit] => Interval::new(months, days, micros - micros % unit),
            [0, 1, _] => Interval::new(months, days, 0),
            [0, ..] => Err(self.lacking("an INTERVAL")),
            [unit, ..] => Interval::new(months - months % unit as i32, 0, 0),
        }
    }
}

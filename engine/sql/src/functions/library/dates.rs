//! The present, and making, moving and comparing dates. The zone of every session is UTC.

use chrono::{Datelike, NaiveDate};
use freshet_storage::data::{Interval, MICROS_PER_DAY, SqlType, Value, Zone};
use freshet_storage::{Result, bail, error};

use super::fields::{Field, HOUR, MINUTE, SECOND, calendar, midnight, too_far};
use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;

const MOMENT: Type = Type::Moment;
const FIELDS: &[Type] = &[INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, FLOAT];

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("now transaction_timestamp", &[], TIMESTAMPTZ, now).stable(),
    row("current_timestamp", &[INTEGER], TIMESTAMPTZ, now).optional(1).stable(),
    row("localtimestamp", &[INTEGER], TIMESTAMP, now).optional(1).stable(),
    row("localtime", &[INTEGER], TIME, now).optional(1).stable(),
    row("current_date", &[], DATE, now).stable(),
    row("current_time", &[], TEXT, |a| {
        Ok(Value::Time(a.micros(0).rem_euclid(MICROS_PER_DAY) / SECOND * SECOND))
    })
    .stable(),
    row(ROUND_SECONDS, &[Type::Any, INTEGER], Type::Like(0), |a| {
        a.value(0).round_seconds(a.integer(1) as u8)
    }),
    row("make_date", &[INTEGER, INTEGER, INTEGER], DATE, |a| date(a).map(Value::Timestamp)),
    row("make_time", &[INTEGER, INTEGER, FLOAT], TIME, |a| time(a, 0).map(Value::Time)),
    row("make_timestamp", FIELDS, TIMESTAMP, |a| Ok(Value::Timestamp(date(a)? + time(a, 3)?))),
    row(
        "make_timestamptz",
        &[INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, FLOAT, TEXT],
        TIMESTAMPTZ,
        |a| {
            // Here an offset has the sign that it has in a timestamp's text.
            let name = a.maybe_text(6).unwrap_or("UTC");
            let zone = Zone::of_offset(name).map_or_else(|| zone(name), Ok)?;
            Ok(Value::Timestamp(zone.instant(date(a)? + time(a, 3)?)))
        },
    )
    .optional(1),
    row(
        "make_interval",
        &[INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, FLOAT],
        INTERVAL,
        make_interval,
    )
    .optional(7),
    row("to_timestamp", &[FLOAT], TIMESTAMPTZ, |a| {
        let micros = from_seconds(a.float(0))?;
        calendar(micros).map(|_| Value::Timestamp(micros))
    }),
    row("timezone", &[TEXT, TIMESTAMPTZ], TIMESTAMP, |a| local(zone(a.text(0))?, a)),
    row("timezone", &[TEXT, DATE], TIMESTAMP, |a| local(zone(a.text(0))?, a)),
    row("timezone", &[TEXT, TIMESTAMP], TIMESTAMPTZ, |a| instant(zone(a.text(0))?, a)),
    row("timezone", &[INTERVAL, TIMESTAMPTZ], TIMESTAMP, |a| local(fixed(a.interval(0))?, a)),
    row("timezone", &[INTERVAL, TIMESTAMP], TIMESTAMPTZ, |a| instant(fixed(a.interval(0))?, a)),
    row("date_add", &[MOMENT, INTEGER, TEXT], Type::Like(0), |a| add_units(a, 1)).optional(1),
    row("date_sub", &[MOMENT, INTEGER, TEXT], Type::Like(0), |a| add_units(a, -1)).optional(1),
    row("date_add", &[MOMENT, INTERVAL], Type::Like(0), |a| add(a, a.interval(1), 1)),
    row("date_sub", &[MOMENT, INTERVAL], Type::Like(0), |a| add(a, a.interval(1), -1)),
    row("datediff", &[MOMENT, MOMENT], INTEGER, |a| {
        Ok((a.micros(0).div_euclid(MICROS_PER_DAY) - a.micros(1).div_euclid(MICROS_PER_DAY)).into())
    }),
    row("age", &[MOMENT, MOMENT], INTERVAL, |a| age(a.micros(0), a.micros(1))),
    row("age", &[MOMENT], INTERVAL, |a| age(Field::Day.start(a.micros(1))?, a.micros(0))).stable(),
    row("justify_hours", &[INTERVAL], INTERVAL, |a| justify(a.interval(0), true, false)),
    row("justify_days", &[INTERVAL], INTERVAL, |a| justify(a.interval(0), false, true)),
    row("justify_interval", &[INTERVAL], INTERVAL, |a| justify(a.interval(0), true, true)),
    row("date_bin", &[INTERVAL, MOMENT, MOMENT], Type::Like(1), |a| {
        let [0, days, micros] = a.interval(0).wide() else {
            bail!(Unsupported, "months and years differ in length. Use date_trunc() for those");
        };
        let origin = a.given(2).map_or(0, |place| a.micros(place));
        bin(a.micros(1), 1000 * (days * i128::from(MICROS_PER_DAY) + micros), origin)
    })
    .optional(1),
    row("time_trunc", &[TEXT, MOMENT], Type::Like(1), |a| {
        let nanos = duration(a.text(0)).ok_or_else(|| {
            error!(
                InvalidArgument,
                "a duration is written as 15m or 1h30m, in ns, us, ms, s, m or h"
            )
        });
        bin(a.micros(1), nanos?, 0)
    }),
];

/// Stands for a CAST to a type such as TIMESTAMP(3). No SQL can name it.
pub(crate) const ROUND_SECONDS: &str = "\0round_seconds";

fn now(a: &Arguments) -> Result<Value> {
    match a.count() {
        1 => Ok(a.value(0)),
        _ => a.value(1).round_seconds(a.integer(0).clamp(0, 6) as u8),
    }
}

/// A zone's name, or an offset that counts hours to the west, as POSIX does: `UTC+3` is behind UTC.
pub(super) fn zone(name: &str) -> Result<Zone> {
    let posix = || {
        let offset = name.trim_start_matches(|c: char| c.is_ascii_alphabetic());
        let signed = Zone::of_offset(offset).or_else(|| Zone::of_offset(&format!("+{offset}")));
        Some(Zone::Fixed(-signed?.offset_at(0)))
    };
    Zone::named(name).or_else(posix).ok_or_else(|| {
        error!(InvalidArgument, "there is no time zone \"{name}\". One is named as Europe/Paris is")
    })
}

fn fixed(offset: Interval) -> Result<Zone> {
    if (offset.months(), offset.days()) != (0, 0) {
        bail!(InvalidArgument, "the offset of a time zone has no months and no days");
    }
    Ok(Zone::Fixed(offset.micros()))
}

fn local(zone: Zone, a: &Arguments) -> Result<Value> {
    let Value::Timestamp(micros) = a.value(1).cast(SqlType::Timestamp)? else {
        unreachable!("it was converted")
    };
    calendar(micros).map(|_| Value::Timestamp(micros + zone.offset_at(micros)))
}

fn instant(zone: Zone, a: &Arguments) -> Result<Value> {
    calendar(a.micros(1)).map(|_| Value::Timestamp(zone.instant(a.micros(1))))
}

/// The midnight of the year, the month and the day in the first arguments.
fn date(a: &Arguments) -> Result<i64> {
    let [year, month, day] = [0, 1, 2].map(|place| a.integer(place));
    let narrow = |n: i64| u16::try_from(n).ok().filter(|&n| n > 0);
    let date = || {
        NaiveDate::from_ymd_opt(narrow(year)?.into(), narrow(month)?.into(), narrow(day)?.into())
    };
    date()
        .map(midnight)
        .ok_or_else(|| error!(DatetimeOverflow, "there is no date {year}-{month}-{day}"))
}

/// The time of the hour, the minute and the second in three arguments.
fn time(a: &Arguments, first: usize) -> Result<i64> {
    let (hour, minute, second) = (a.integer(first), a.integer(first + 1), a.float(first + 2));
    if (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&second) {
        let micros = hour * HOUR + minute * MINUTE + from_seconds(second)?;
        if micros <= MICROS_PER_DAY {
            return Ok(micros);
        }
    }
    bail!(DatetimeOverflow, "there is no time {hour}:{minute}:{second}")
}

pub(super) fn from_seconds(seconds: f64) -> Result<i64> {
    let whole = Some(seconds.trunc()).filter(|whole| whole.abs() < 9e12).ok_or_else(too_far)?;
    Ok(whole as i64 * SECOND + (seconds.fract() * 1e6).round_ties_even() as i64)
}

fn make_interval(a: &Arguments) -> Result<Value> {
    let [years, months, weeks, days, hours, minutes] =
        std::array::from_fn(|place| i128::from(a.maybe_integer(place).unwrap_or(0)));
    let seconds = from_seconds(a.given(6).map_or(0.0, |place| a.float(place)))?;
    let micros = (hours * 60 + minutes) * i128::from(MINUTE) + i128::from(seconds);
    Interval::from_wide([years * 12 + months, weeks * 7 + days, micros]).map(Value::from)
}

fn add(a: &Arguments, interval: Interval, sign: i128) -> Result<Value> {
    Interval::default().plus(interval, sign)?.after(a.micros(0)).map(Value::Timestamp)
}

fn add_units(a: &Arguments, sign: i128) -> Result<Value> {
    let unit = a.maybe_text(2).map_or(Ok(Field::Day), Field::named)?.length()?;
    let [months, days, micros] = unit.map(|part| i128::from(part) * i128::from(a.integer(1)));
    let day = i128::from(MICROS_PER_DAY);
    add(a, Interval::from_wide([months, days + micros / day, micros % day])?, sign)
}

/// The difference of each field. A day that is borrowed comes from the earlier one's month.
fn age(end: i64, start: i64) -> Result<Value> {
    let [early, late] = [start.min(end), start.max(end)];
    let (from, to) = (calendar(early)?, calendar(late)?);
    let micros = late.rem_euclid(MICROS_PER_DAY) - early.rem_euclid(MICROS_PER_DAY);
    let mut days = to.day() as i32 - from.day() as i32 - i32::from(micros < 0);
    let mut months = (to.year() - from.year()) * 12 + to.month() as i32 - from.month() as i32;
    if days < 0 {
        (months, days) = (months - 1, days + i32::from(from.num_days_in_month()));
    }
    let age = Interval::new(months, days, micros.rem_euclid(MICROS_PER_DAY))?;
    Interval::default().plus(age, if end < start { -1 } else { 1 }).map(Value::from)
}

/// Makes days of 24 hours, months of 30 days, or both. The parts that it joins get one sign.
fn justify(interval: Interval, joins_hours: bool, joins_days: bool) -> Result<Value> {
    let ([mut months, mut days, mut micros], day) = (interval.wide(), i128::from(MICROS_PER_DAY));
    if joins_days {
        days += 30 * std::mem::take(&mut months);
    }
    if joins_hours {
        micros += days * day;
        (days, micros) = (micros / day, micros % day);
    }
    if joins_days {
        (months, days) = (days / 30, days % 30);
    }
    Interval::from_wide([months, days, micros]).map(Value::from)
}

/// The start of the stretch of `nanos` that a timestamp is in, where one starts at `origin`.
fn bin(micros: i64, nanos: i128, origin: i64) -> Result<Value> {
    if nanos <= 0 {
        bail!(DatetimeOverflow, "the length to round to must be more than zero");
    }
    let excess = (1000 * (i128::from(micros) - i128::from(origin))).rem_euclid(nanos);
    let start = (1000 * i128::from(micros) - excess).div_euclid(1000);
    let start = start.try_into().map_err(|_| too_far())?;
    calendar(start).map(|_| Value::Timestamp(start))
}

/// The nanoseconds in `15m`, `1.5h` or `1h30m`.
fn duration(text: &str) -> Option<i128> {
    let (mut rest, mut nanos) = (text.trim(), 0i128);
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(char::is_alphabetic)?);
        let unit;
        (unit, rest) =
            after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        let unit = match unit {
            "ns" => 1.0,
            "us" | "µs" => 1e3,
            "ms" => 1e6,
            "s" => 1e9,
            "m" => 60e9,
            "h" => 3600e9,
            _ => return None,
        };
        nanos = nanos.checked_add((number.trim().parse::<f64>().ok()? * unit).round() as i128)?;
    }
    (nanos > 0).then_some(nanos)
}

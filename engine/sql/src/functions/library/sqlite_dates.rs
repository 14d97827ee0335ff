//! SQLite's functions of dates. Each takes a time, and modifiers that apply from the left:
//!
//! ```text
//! date('2024-03-15', 'start of month', '+1 month', '-1 day')    2024-03-31
//! ```

use chrono::Datelike;
use freshet_storage::data::{Interval, MICROS_PER_DAY, SqlType, Value};
use freshet_storage::{Result, bail, error};

use super::dates::from_seconds;
use super::fields::{Field, JULIAN_1970, SECOND, calendar};
use crate::functions::builtin::*;
use crate::functions::evaluate::{Arguments, Output};

const MODIFIED: &[Type] = &[Type::Any, TEXT];

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("date", MODIFIED, DATE, whole_seconds).optional(1).variadic(),
    row("time", MODIFIED, TIME, whole_seconds).optional(1).variadic(),
    row("datetime", MODIFIED, TIMESTAMP, whole_seconds).optional(1).variadic(),
    row("unixepoch", MODIFIED, INTEGER, |a| Ok(moment(a, 0)?.div_euclid(SECOND).into()))
        .optional(1)
        .variadic(),
    row("julianday", MODIFIED, FLOAT, |a| Ok(julian(moment(a, 0)?).into())).optional(1).variadic(),
    row("strftime", &[TEXT, Type::Any, TEXT], TEXT, strftime).optional(1).variadic(),
];

/// The Julian day of the start of 1970. One starts at noon.
const START: f64 = JULIAN_1970 as f64 - 0.5;

fn julian(micros: i64) -> f64 {
    START + micros as f64 / MICROS_PER_DAY as f64
}

fn whole_seconds(a: &Arguments) -> Result<Value> {
    Field::Second.start(moment(a, 0)?).map(Value::Timestamp)
}

/// The time in a place, with the modifiers after it applied.
fn moment(a: &Arguments, place: usize) -> Result<i64> {
    let mut modifiers = (place + 1..a.count()).map(|at| a.text(at).to_ascii_lowercase()).peekable();
    let is_unix = modifiers.next_if_eq("unixepoch").is_some();
    let given = a.value(place);
    let is_number = matches!(given, Value::Integer(_) | Value::Float(_) | Value::Decimal(_));
    let start = match given.cast(if is_unix || is_number {
        SqlType::Float
    } else {
        SqlType::TimestampTz
    })? {
        Value::Float(seconds) if is_unix => from_seconds(seconds)?,
        // A FLOAT holds a Julian day to the millisecond.
        Value::Float(day) => from_seconds(((day - START) * 86_400e3).round() / 1e3)?,
        Value::TimestampTz(micros) => micros,
        other => unreachable!("{other:?} was converted"),
    };
    modifiers.try_fold(start, |micros, modifier| modify(micros, modifier.trim()))
}

fn modify(micros: i64, modifier: &str) -> Result<i64> {
    let time = calendar(micros)?;
    if let Some(unit) = modifier.strip_prefix("start of ") {
        return Field::named(unit)?.start(micros);
    } else if let Some(Ok(wanted @ 0..7)) = modifier.strip_prefix("weekday ").map(str::parse::<u32>)
    {
        let days = (wanted + 7 - time.weekday().num_days_from_sunday()) % 7;
        return Ok(micros + i64::from(days) * MICROS_PER_DAY);
    } else if matches!(modifier, "utc" | "localtime") {
        return Ok(micros);
    }
    let interval = modifier.parse::<Interval>().ok().filter(|_| modifier.contains([' ', ':']));
    let interval = interval.ok_or_else(|| {
        error!(
            InvalidArgument,
            "\"{modifier}\" is no modifier, such as '-7 days' or 'start of month'"
        )
    })?;
    // The days past a month's end run into the next.
    let days = i64::from(time.day0()) * MICROS_PER_DAY;
    interval.after(micros - days).map(|moved| moved + days)
}

fn strftime(a: &Arguments) -> Result<Value> {
    let micros = moment(a, 1)?;
    let (time, mut rest, mut output) = (calendar(micros)?.and_utc(), a.text(0), Output::default());
    while let Some((plain, after)) = rest.split_once('%') {
        let mut after = after.chars();
        output.push(plain)?;
        output.push(&match after.next() {
            Some('f') => time.format("%S%.3f").to_string(),
            Some('J') => julian(micros).to_string(),
            Some(code) if "deFGgHIjklmMpPRsSTUuVwWY%".contains(code) => {
                time.format(&format!("%{code}")).to_string()
            }
            other => bail!(InvalidArgument, "strftime() has no code %{}", other.unwrap_or(' ')),
        })?;
        rest = after.as_str();
    }
    output.push(rest)?;
    Ok(output.into())
}

//! Dates and times, written and read by a template such as `FMDDth Month YYYY, HH24:MI`.

mod read;

use chrono::{Datelike, NaiveDate};
use freshet_storage::data::{Interval, Value};
use freshet_storage::{Result, bail};

use self::read::read;
use super::fields::{HOUR, JULIAN_1970, MINUTE, SECOND, calendar, midnight};
use super::text::capitalised;
use crate::functions::builtin::*;
use crate::functions::evaluate::Output;

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("to_char", &[Type::Moment, TEXT], TEXT, |a| {
        let zone = if matches!(a.value(0), Value::TimestampTz(_)) { "UTC" } else { "" };
        let date = calendar(a.micros(0))?.date();
        let (year, month, day) = (date.year().into(), date.month().into(), date.day().into());
        let micros = a.micros(0) - midnight(date);
        Fields { year, month, day, micros, date: Some(date), zone }.write(a.text(1))
    }),
    row("to_char", &[INTERVAL, TEXT], TEXT, |a| Fields::of(a.interval(0)).write(a.text(1))),
    row("to_timestamp", &[TEXT, TEXT], TIMESTAMPTZ, |a| {
        read(a).map(|(at, zone)| Value::Timestamp(at - zone))
    }),
    row("to_date", &[TEXT, TEXT], DATE, |a| read(a).map(|(at, _)| Value::Timestamp(at))),
];

/// Each comes before those that it starts with.
const CODES: [&str; 53] = [
    "HH24", "HH12", "HH", "MI", "SSSSS", "SSSS", "SS", "MS", "US", "FF1", "FF2", "FF3", "FF4",
    "FF5", "FF6", "AM", "PM", "A.M.", "P.M.", "AD", "BC", "A.D.", "B.C.", "Y,YYY", "YYYY", "YYY",
    "YY", "Y", "IYYY", "IYY", "IY", "IDDD", "ID", "IW", "I", "MONTH", "MON", "MM", "DAY", "DY",
    "DDD", "DD", "D", "WW", "W", "CC", "J", "Q", "RM", "TZH", "TZM", "TZ", "OF",
];
const MONTHS: [&str; 12] = [
    "JANUARY",
    "FEBRUARY",
    "MARCH",
    "APRIL",
    "MAY",
    "JUNE",
    "JULY",
    "AUGUST",
    "SEPTEMBER",
    "OCTOBER",
    "NOVEMBER",
    "DECEMBER",
];
const DAYS: [&str; 7] =
    ["SUNDAY", "MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY"];
const NUMERALS: [&str; 12] =
    ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

enum Item<'a> {
    Code(Code<'a>),
    Text(&'a str),
}

struct Code<'a> {
    name: &'static str,
    /// As it was written, which is the case that a word is written in.
    written: &'a str,
    is_padded: bool,
    /// `TH`, `th` or nothing.
    ordinal: &'a str,
}

fn take<'a>(rest: &mut &'a str, marks: &[&str]) -> Option<&'a str> {
    let (mark, after) = rest.split_at(marks.iter().find(|mark| rest.starts_with(**mark))?.len());
    *rest = after;
    Some(mark)
}

/// Takes a word from the start of `rest`, whatever its case.
fn take_word<'a>(rest: &mut &'a str, word: &str) -> Option<&'a str> {
    let (found, after) = rest.split_at_checked(word.len())?;
    found.eq_ignore_ascii_case(word).then(|| *rest = after).map(|()| found)
}

fn items(mut rest: &str) -> impl Iterator<Item = Item<'_>> {
    let mut is_quoted = false;
    std::iter::from_fn(move || {
        while take(&mut rest, &["\""]).is_some() {
            is_quoted = !is_quoted;
        }
        if rest.starts_with("\\\"") || (is_quoted && rest.starts_with('\\')) {
            rest = &rest[1..];
        } else if !is_quoted {
            take(&mut rest, &["FX", "fx"]);
            let is_padded = take(&mut rest, &["FM", "fm", "TM", "tm"]).is_none();
            for name in CODES {
                let mut after = rest;
                let Some(written) = take_word(&mut after, name) else { continue };
                let is_word = ["MONTH", "MON", "DAY", "DY"].contains(&name);
                if written == name || !written[usize::from(is_word)..].contains(char::is_uppercase)
                {
                    let ordinal = take(&mut after, &["TH", "th"]).unwrap_or_default();
                    rest = after;
                    return Some(Item::Code(Code { name, written, is_padded, ordinal }));
                }
            }
        }
        let text;
        (text, rest) = rest.split_at(rest.chars().next()?.len_utf8());
        Some(Item::Text(text))
    })
}

impl Code<'_> {
    fn word(&self, capitals: &str, width: usize) -> String {
        let word = match self.written {
            written if written == self.name => capitals.into(),
            written if written.starts_with(char::is_uppercase) => capitalised(capitals),
            _ => capitals.to_lowercase(),
        };
        format!("{word:0$}", if self.is_padded { width } else { 0 })
    }

    fn number(&self, n: i64, width: usize) -> String {
        let ending = match (n.abs() % 100, n.abs() % 10) {
            _ if self.ordinal.is_empty() => "",
            (11..=13, _) | (_, 0 | 4..) => "TH",
            (_, 1) => "ST",
            (_, 2) => "ND",
            _ => "RD",
        };
        let ending = if self.ordinal == "th" { ending.to_lowercase() } else { ending.into() };
        format!("{n:00$}{ending}", if self.is_padded { width + usize::from(n < 0) } else { 0 })
    }

    /// The digits that it has of a second's fraction, if it is one.
    fn places(&self) -> Option<u32> {
        match self.name {
            "MS" => Some(3),
            "US" => Some(6),
            name => name.strip_prefix("FF")?.parse().ok(),
        }
    }
}

/// What a timestamp and an interval both have.
struct Fields {
    year: i64,
    month: i64,
    day: i64,
    micros: i64,
    date: Option<NaiveDate>,
    zone: &'static str,
}

impl Fields {
    fn of(interval: Interval) -> Self {
        let (months, day) = (i64::from(interval.months()), interval.days().into());
        let (year, month, micros) = (months / 12, months % 12, interval.micros());
        Self { year, month, day, micros, date: None, zone: "" }
    }

    fn write(&self, template: &str) -> Result<Value> {
        let mut output = Output::default();
        for item in items(template) {
            match item {
                Item::Text(text) => output.push(text),
                Item::Code(code) => output.push(&self.field(&code)?),
            }?;
        }
        Ok(if template.is_empty() { Value::Null } else { output.into() })
    }

    fn field(&self, code: &Code) -> Result<String> {
        let (name, hour) = (code.name, self.micros / HOUR);
        let last_digits =
            |year: i64| if name.len() < 4 { year % 10i64.pow(name.len() as u32) } else { year };
        Ok(match name {
            "HH24" => code.number(hour, 2),
            "HH12" | "HH" => code.number(if hour % 12 == 0 { 12 } else { hour % 12 }, 2),
            "MI" => code.number(self.micros / MINUTE % 60, 2),
            "SS" => code.number(self.micros / SECOND % 60, 2),
            "SSSS" | "SSSSS" => code.number(self.micros / SECOND, 0),
            _ if let Some(places) = code.places() => {
                format!("{:01$}", self.micros % SECOND / 10i64.pow(6 - places), places as usize)
            }
            "AM" | "PM" => code.word(if hour % 24 < 12 { "AM" } else { "PM" }, 0),
            "A.M." | "P.M." => code.word(if hour % 24 < 12 { "A.M." } else { "P.M." }, 0),
            "YYYY" | "YYY" | "YY" | "Y" => code.number(last_digits(self.year), name.len()),
            "Y,YYY" => format!("{},{:03}", self.year / 1000, self.year % 1000),
            "MM" => code.number(self.month, 2),
            "DD" => code.number(self.day, 2),
            _ => {
                let Some(date) = self.date else {
                    bail!(
                        InvalidDatetime,
                        "an INTERVAL has no place in the calendar, so no {name}"
                    );
                };
                let (month, week) = (date.month0() as usize, date.iso_week());
                let weekday = date.weekday().num_days_from_sunday() as usize;
                let iso_day = date.weekday().number_from_monday();
                match name {
                    "MONTH" => code.word(MONTHS[month], 9),
                    "MON" => code.word(&MONTHS[month][..3], 0),
                    "RM" => code.word(NUMERALS[month], 4),
                    "DAY" => code.word(DAYS[weekday], 9),
                    "DY" => code.word(&DAYS[weekday][..3], 0),
                    "DDD" => code.number(date.ordinal().into(), 3),
                    "D" => code.number(weekday as i64 + 1, 1),
                    "ID" => code.number(iso_day.into(), 1),
                    "IDDD" => code.number((week.week0() * 7 + iso_day).into(), 3),
                    "IW" => code.number(week.week().into(), 2),
                    "WW" => code.number((date.ordinal0() / 7 + 1).into(), 2),
                    "W" => code.number((date.day0() / 7 + 1).into(), 1),
                    "Q" => code.number(date.quarter().into(), 1),
                    "CC" => code.number((self.year + 99) / 100, 2),
                    "J" => code.number(i64::from(date.to_epoch_days()) + JULIAN_1970, 0),
                    "AD" | "BC" => code.word("AD", 0),
                    "A.D." | "B.C." => code.word("A.D.", 0),
                    "TZ" => code.word(self.zone, 0),
                    "TZH" | "OF" => format!("+{}", code.number(0, 2)),
                    "TZM" => "00".into(),
                    _ => code.number(last_digits(week.year().into()), name.len()),
                }
            }
        })
    }
}

//! Values as text, read and written as PostgreSQL does.

use std::fmt;
use std::num::IntErrorKind;

use chrono::{DateTime, Datelike, NaiveDate, Timelike};

use super::{SqlType, Value};
use crate::{Code, Error, Result, error};

pub(super) const MICROS_PER_DAY: i64 = 86_400_000_000;

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Null => f.pad("NULL"),
            Value::Integer(n) => n.fmt(f),
            Value::Float(x) if f.precision().is_some() => x.fmt(f),
            Value::Float(x) => f.pad(&float_text(*x)),
            Value::Boolean(b) => b.fmt(f),
            Value::Text(text) => f.pad(text),
            Value::Timestamp(micros) => f.pad(&timestamp_text(*micros)),
            Value::Date(days) => f.pad(&date_text(*days)),
        }
    }
}

/// The shortest digits that read back as `x`, with an exponent outside 1e-4 to 1e15.
fn float_text(x: f64) -> String {
    if x.is_nan() {
        return "NaN".into();
    } else if x.is_infinite() {
        return if x > 0.0 { "Infinity" } else { "-Infinity" }.into();
    } else if x == 0.0 || (1e-4..1e15).contains(&x.abs()) {
        return x.to_string();
    }
    let text = format!("{x:e}");
    let (digits, exponent) = text.split_once('e').expect("the format has an exponent");
    let (sign, exponent) = exponent.strip_prefix('-').map_or(('+', exponent), |rest| ('-', rest));
    format!("{digits}e{sign}{exponent:0>2}")
}

fn date_text(days: i32) -> String {
    match NaiveDate::from_epoch_days(days) {
        Some(date) => format!("{:04}-{:02}-{:02}", date.year(), date.month(), date.day()),
        None => format!("{days} days after 1970-01-01"),
    }
}

fn timestamp_text(micros: i64) -> String {
    let Some(time) = DateTime::from_timestamp_micros(micros) else {
        return format!("{micros} microseconds after 1970-01-01");
    };
    let date = date_text(time.date_naive().to_epoch_days());
    let fraction = format!(".{:06}", time.timestamp_subsec_micros());
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!("{date} {:02}:{:02}:{:02}{fraction}", time.hour(), time.minute(), time.second())
}

impl SqlType {
    /// Reads `text` as a value of this type, as `CAST(text AS type)` does.
    pub fn parse(self, text: &str) -> Result<Value> {
        let bare = text.trim_ascii();
        let invalid = |code: Code, hint: &str| {
            let article = if self == Self::Integer { "an" } else { "a" };
            Error::new(code, format!("{} is not {article} {self}{hint}", excerpt(text)))
        };
        let too_far = || error!(OutOfRange, "{} is out of range for {self}", excerpt(text));
        let form = if self == Self::Date {
            " (the form is 2024-01-31)"
        } else {
            " (the form is 2024-01-31 13:45:00)"
        };
        let no_date = || invalid(Code::InvalidDatetime, form);
        match self {
            Self::Text => Ok(text.into()),
            Self::Integer => bare.parse().map(Value::Integer).map_err(|e| match e.kind() {
                IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => too_far(),
                _ => invalid(Code::InvalidText, ""),
            }),
            Self::Float => {
                let x: f64 = bare.parse().map_err(|_| invalid(Code::InvalidText, ""))?;
                let mut digits = bare.bytes().take_while(|b| !b.eq_ignore_ascii_case(&b'e'));
                let lost =
                    (x == 0.0 || x.is_infinite()) && digits.any(|b| b"123456789".contains(&b));
                if lost { Err(too_far()) } else { Ok(x.into()) }
            }
            Self::Boolean => {
                boolean(bare).map(Value::Boolean).ok_or_else(|| invalid(Code::InvalidText, ""))
            }
            Self::Date => moment(bare).map(|(days, _)| Value::Date(days)).ok_or_else(no_date),
            Self::Timestamp => {
                let (days, micros) = moment(bare).ok_or_else(no_date)?;
                Ok(Value::Timestamp(i64::from(days) * MICROS_PER_DAY + micros))
            }
        }
    }
}

/// The start of `text`, quoted and escaped for a message.
fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

fn boolean(text: &str) -> Option<bool> {
    let words = [("true", 1), ("yes", 1), ("on", 2), ("1", 1)];
    let negatives = [("false", 1), ("no", 1), ("off", 2), ("0", 1)];
    let begins = |&(word, shortest): &(&str, usize)| {
        text.len() >= shortest
            && word.get(..text.len()).is_some_and(|w| w.eq_ignore_ascii_case(text))
    };
    let truth = words.iter().any(begins);
    (truth || negatives.iter().any(begins)).then_some(truth)
}

/// Reads a date with the year first and an optional time, as days and microseconds. A zone is
/// read and ignored, as PostgreSQL does for types without one.
fn moment(text: &str) -> Option<(i32, i64)> {
    let mut rest = Scanner(text);
    let year = rest.number(4, 4).filter(|&year| year > 0)?;
    let (month, day) = match ["-", "/"].into_iter().find(|mark| rest.skip(mark)) {
        Some(mark) => (rest.number(1, 2)?, rest.skip(mark).then(|| rest.number(1, 2))??),
        None => (rest.number(2, 2)?, rest.number(2, 2)?),
    };
    let days = NaiveDate::from_ymd_opt(year as i32, month as u32, day as u32)?.to_epoch_days();
    if rest.0.is_empty() {
        return Some((days, 0));
    }
    (rest.skip("T") || rest.skip("t") || rest.skip(" ")).then_some(())?;
    let micros = rest.time()?;
    rest.zone()?;
    rest.0.is_empty().then_some((days, micros))
}

struct Scanner<'a>(&'a str);

impl Scanner<'_> {
    fn skip(&mut self, mark: &str) -> bool {
        self.0.strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    fn digits(&mut self, most: usize) -> &str {
        let count = self.0.bytes().take(most).take_while(u8::is_ascii_digit).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        digits
    }

    fn number(&mut self, least: usize, most: usize) -> Option<i64> {
        Some(self.digits(most)).filter(|digits| digits.len() >= least)?.parse().ok()
    }

    fn time(&mut self) -> Option<i64> {
        self.0 = self.0.trim_ascii_start();
        let hour = self.number(1, 2)?;
        let minute = self.skip(":").then(|| self.number(1, 2))??;
        let second = if self.skip(":") { self.number(1, 2)? } else { 0 };
        let mut micros = ((hour * 60 + minute) * 60 + second) * 1_000_000;
        if self.skip(".") {
            let fraction: f64 = format!("0.{}", self.digits(usize::MAX)).parse().ok()?;
            micros += (fraction * 1e6).round_ties_even() as i64;
        }
        (minute < 60 && second <= 60 && micros <= MICROS_PER_DAY).then_some(micros)
    }

    fn zone(&mut self) -> Option<()> {
        self.0 = self.0.trim_ascii_start();
        if self.skip("+") || self.skip("-") {
            self.number(1, 2).filter(|&hours| hours < 16)?;
            if self.skip(":") || !self.0.is_empty() {
                self.number(2, 2).filter(|&minutes| minutes < 60)?;
            }
        } else {
            _ = self.skip("Z") || self.skip("z") || self.skip("UTC");
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::SqlType::*;

    #[test]
    fn text_reads_and_prints_as_in_postgresql() {
        let cases = [
            (Integer, " +42 ", "42"),
            (Float, "1e15", "1e+15"),
            (Float, "123456789012345.6", "123456789012345.6"),
            (Float, "0.00001", "1e-05"),
            (Float, "-0", "-0"),
            (Float, "-inf", "-Infinity"),
            (Float, "nan", "NaN"),
            (Boolean, "YE", "true"),
            (Boolean, "of", "false"),
            (Date, "2024/2/29", "2024-02-29"),
            (Date, "20240229", "2024-02-29"),
            (Date, "2024-02-29 23:00", "2024-02-29"),
            (Timestamp, "2013-01-01T10:00:00Z", "2013-01-01 10:00:00"),
            (Timestamp, "1969-12-31 23:59:59.50+02:00", "1969-12-31 23:59:59.5"),
            (Timestamp, "2024-12-31 23:59:59.9999999", "2025-01-01 00:00:00"),
        ];
        for (sql_type, text, printed) in cases {
            assert_eq!(sql_type.parse(text).unwrap().to_string(), printed, "{text}");
        }
    }

    #[test]
    fn bad_text_is_refused_with_its_sqlstate() {
        let cases = [
            (Integer, "12 kg", "22P02"),
            (Integer, "1.0", "22P02"),
            (Integer, "9223372036854775808", "22003"),
            (Float, "1e999", "22003"),
            (Float, "1e-999", "22003"),
            (Boolean, "o", "22P02"),
            (Boolean, "", "22P02"),
            (Date, "2023-02-29", "22007"),
            (Date, "01/02/2024", "22007"),
            (Timestamp, "2024-01-01 24:00:01", "22007"),
            (Timestamp, "2024-01-01 10:00 tomorrow", "22007"),
        ];
        for (sql_type, text, sqlstate) in cases {
            assert_eq!(sql_type.parse(text).unwrap_err().sqlstate(), sqlstate, "{text}");
        }
    }
}

//! Values as text, read and written as PostgreSQL does.

use std::fmt;
use std::num::IntErrorKind;

use chrono::{DateTime, Datelike, NaiveDate};

use super::{Decimal, SqlArray, SqlType, Uuid, Value, Zone};
use crate::{Code, Error, Result, error};

/// The microseconds in a day.
pub const MICROS_PER_DAY: i64 = 86_400_000_000;

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Null => f.pad("NULL"),
            Value::Integer(n) => n.fmt(f),
            Value::Float(x) if f.precision().is_some() => x.fmt(f),
            Value::Float(x) => f.pad(&float_text(*x, 15)),
            Value::Boolean(b) => b.fmt(f),
            Value::Text(text) => f.pad(text),
            Value::Timestamp(micros) => f.pad(&timestamp_text(*micros)),
            Value::Date(days) => f.pad(&date_text(*days)),
            Value::Decimal(number) => number.fmt(f),
            Value::Uuid(id) => f.pad(&id.to_string()),
            Value::Bytes(bytes) => {
                let digit = |n: u8| char::from(b"0123456789abcdef"[usize::from(n)]);
                let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15].map(digit));
                f.pad(&"\\x".chars().chain(digits).collect::<String>())
            }
            Value::Json(json) => json.fmt(f),
            Value::Time(micros) => f.pad(&clock_text(*micros)),
            Value::Interval(interval) => interval.fmt(f),
            Value::TimestampTz(micros) => f.pad(&(timestamp_text(*micros) + "+00")),
            Value::Vector(floats) => {
                let floats = Vec::from_iter(floats.iter().map(|&x| float_text(x, 6)));
                f.pad(&format!("[{}]", floats.join(",")))
            }
            Value::Geometry(geometry) => geometry.fmt(f),
            Value::Array(array) => array.fmt(f),
        }
    }
}

/// The shortest digits that read back as `x`, with an exponent outside 1e-4 to 10^`digits`.
fn float_text(x: impl fmt::Display + fmt::LowerExp, digits: i32) -> String {
    let text = format!("{x:e}");
    let Some((mantissa, exponent)) = text.split_once('e') else {
        return text.replace("inf", "Infinity");
    };
    match exponent.parse::<i32>().expect("an exponent is a number") {
        exponent if (-4..digits).contains(&exponent) => x.to_string(),
        exponent => format!("{mantissa}e{exponent:+03}"),
    }
}

/// Hours, minutes and seconds, with a fraction if there is one.
pub(super) fn clock_text(micros: i64) -> String {
    let (seconds, fraction) = (micros / 1_000_000, format!(".{:06}", micros % 1_000_000));
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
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
    format!("{date} {}", clock_text(micros.rem_euclid(MICROS_PER_DAY)))
}

impl SqlType {
    /// Reads `text` as a value of this type, as `CAST(text AS type)` does.
    pub fn parse(self, text: &str) -> Result<Value> {
        let bare = text.trim_ascii();
        let (unreadable, too_far) = (|| invalid(text, self, ""), || too_far(text, self));
        let no_date = |form: &str| {
            let error = invalid(text, self, &format!(" (the form is {form})"));
            Error::new(Code::InvalidDatetime, error.to_string())
        };
        Ok(match self {
            Self::Text => text.into(),
            Self::Integer => bare.parse().map(Value::Integer).map_err(|e| match e.kind() {
                IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => too_far(),
                _ => unreadable(),
            })?,
            Self::Float => {
                let x: f64 = bare.parse().map_err(|_| unreadable())?;
                let mut digits = bare.bytes().take_while(|b| !b.eq_ignore_ascii_case(&b'e'));
                if (x == 0.0 || x.is_infinite()) && digits.any(|b| b"123456789".contains(&b)) {
                    return Err(too_far());
                }
                x.into()
            }
            Self::Boolean => boolean(bare).ok_or_else(unreadable)?.into(),
            Self::Date => Value::Date(moment(bare).ok_or_else(|| no_date("2024-01-31"))?.days),
            Self::Timestamp => Value::Timestamp(
                moment(bare).ok_or_else(|| no_date("2024-01-31 13:45:00"))?.local(),
            ),
            Self::TimestampTz => {
                let moment = moment(bare).ok_or_else(|| no_date("2024-01-31 13:45:00+02:00"))?;
                Value::TimestampTz(moment.zone.instant(moment.local()))
            }
            Self::Time => {
                let mut rest = Scanner(bare);
                let alone = rest.time().filter(|_| rest.zone().is_some());
                let dated = || moment(bare).filter(|_| bare.contains(':')).map(|m| m.micros);
                Value::Time(alone.or_else(dated).ok_or_else(|| no_date("13:45:00"))?)
            }
            Self::Decimal { .. } => Decimal::parse(text, self)?.into(),
            Self::Numeric => Decimal::parse(text, self)?.trimmed().into(),
            Self::Uuid => uuid(bare).ok_or_else(unreadable)?.into(),
            Self::Bytes => {
                let form = " (the form is \\x00ff, or text with \\\\ for a backslash)";
                bytes(text).ok_or_else(|| invalid(text, self, form))?.into()
            }
            Self::Json => Value::Json(text.parse()?),
            Self::Interval => Value::Interval(text.parse()?),
            Self::Vector { .. } => {
                let inner = bare.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
                let floats =
                    |inner: &str| inner.split(',').map(|x| x.trim_ascii().parse().ok()).collect();
                let form = " (the form is [1,2.5,3])";
                Value::Vector(inner.and_then(floats).ok_or_else(|| invalid(text, self, form))?)
                    .cast(self)?
            }
            Self::Geometry => Value::Geometry(text.parse()?),
            Self::Array(_) => SqlArray::parse(text, self)?.into(),
        })
    }
}

/// The start of `text`, quoted and escaped for a message.
pub(super) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

pub(super) fn invalid(text: &str, to: SqlType, hint: &str) -> Error {
    let article = match to {
        SqlType::Json | SqlType::Bytes => "valid",
        _ if to.to_string().starts_with('I') => "an",
        _ => "a",
    };
    error!(InvalidText, "{} is not {article} {to}{hint}", excerpt(text))
}

pub(super) fn too_far(text: &str, to: SqlType) -> Error {
    error!(OutOfRange, "{} is out of range for {to}", excerpt(text))
}

/// Pairs of hexadecimal digits, with any space between the pairs.
pub(super) fn hex_bytes(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: Option<&u8>| char::from(*byte?).to_digit(16).map(|digit| digit as u8);
    let pairs = text.split_ascii_whitespace().flat_map(|run| run.as_bytes().chunks(2));
    pairs.map(|pair| Some(digit(pair.first())? << 4 | digit(pair.get(1))?)).collect()
}

/// `\x` and hexadecimal digits, or text in which a backslash is doubled or starts three octal digits.
fn bytes(text: &str) -> Option<Vec<u8>> {
    if let Some(hex) = text.strip_prefix("\\x") {
        return hex_bytes(hex);
    }
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::with_capacity(text.len()));
    loop {
        let byte;
        (byte, rest) = match rest {
            [] => return Some(bytes),
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [b'\\', ..] => return None,
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
    }
}

/// 32 hexadecimal digits, in braces or not, with a hyphen after any group of four.
fn uuid(text: &str) -> Option<Uuid> {
    let bare = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(text);
    let is_grouped = bare.split('-').all(|group| !group.is_empty() && group.len() % 4 == 0);
    let digits = Some(bare.replace('-', "")).filter(|digits| is_grouped && digits.len() == 32)?;
    Uuid::try_parse(&digits).ok()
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

struct Moment {
    days: i32,
    micros: i64,
    /// As in PostgreSQL, a type without a zone ignores this.
    zone: Zone,
}

impl Moment {
    fn local(&self) -> i64 {
        i64::from(self.days) * MICROS_PER_DAY + self.micros
    }
}

/// Reads a date with the year first, an optional time, and after that an optional zone.
fn moment(text: &str) -> Option<Moment> {
    let mut rest = Scanner(text);
    let year = rest.number(4, 4).filter(|&year| year > 0)?;
    let (month, day) = match ["-", "/"].into_iter().find(|mark| rest.skip(mark)) {
        Some(mark) => (rest.number(1, 2)?, rest.skip(mark).then(|| rest.number(1, 2))??),
        None => (rest.number(2, 2)?, rest.number(2, 2)?),
    };
    let days = NaiveDate::from_ymd_opt(year as i32, month as u32, day as u32)?.to_epoch_days();
    if rest.0.is_empty() {
        return Some(Moment { days, micros: 0, zone: Zone::Fixed(0) });
    }
    (rest.skip("T") || rest.skip("t") || rest.skip(" ")).then_some(())?;
    Some(Moment { days, micros: rest.time()?, zone: rest.zone()? })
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
        self.0 = self.0.trim_ascii_start();
        let (word, rest) = self.0.split_at(self.0.find([' ', '+', '-']).unwrap_or(self.0.len()));
        if let Some(half) = ["AM", "PM"].iter().position(|half| half.eq_ignore_ascii_case(word)) {
            (hour <= 12).then_some(())?;
            micros += (half as i64 - hour / 12) * MICROS_PER_DAY / 2;
            self.0 = rest;
        }
        (minute < 60 && second <= 60 && micros <= MICROS_PER_DAY).then_some(micros)
    }

    /// Reads all that is left.
    fn zone(&self) -> Option<Zone> {
        match self.0.trim_ascii_start() {
            "" => Some(Zone::Fixed(0)),
            zone => Zone::of_offset(zone).or_else(|| Zone::named(zone)),
        }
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

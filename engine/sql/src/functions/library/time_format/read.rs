//! Reading a date and a time from text, as leniently as PostgreSQL does.

use chrono::{NaiveDate, Weekday};
use freshet_storage::data::MICROS_PER_DAY;
use freshet_storage::{Result, bail, error};

use super::{Code, DAYS, Item, MONTHS, items, take, take_word};
use crate::functions::evaluate::Arguments;
use crate::functions::library::fields::{HOUR, MINUTE, SECOND, midnight};

/// The fields that have been read.
#[derive(Default)]
struct Reading {
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    iso_week: Option<i64>,
    iso_day: Option<i64>,
    /// Hours, minutes and seconds.
    clock: [i64; 3],
    micros: i64,
    has_half_days: bool,
    is_afternoon: bool,
    is_west: bool,
    zone: i64,
}

/// The time that text gives by a template, and how far it says that it is ahead of UTC.
pub(super) fn read(a: &Arguments) -> Result<(i64, i64)> {
    let (mut rest, mut items) = (a.text(0), items(a.text(1)).peekable());
    let (mut reading, mut skipped) = (Reading::default(), None);
    while let Some(item) = items.next().filter(|_| !rest.trim_start().is_empty()) {
        match item {
            // A separator stands for any one separator, or none. A letter stands for any character.
            Item::Text(text) => {
                let skips = |c: char| !c.is_alphanumeric() || text.contains(char::is_alphanumeric);
                skipped = rest.chars().next().filter(|&c| skips(c));
                rest = &rest[skipped.map_or(0, char::len_utf8)..];
            }
            Item::Code(code) => {
                let is_word = |name: &str| name.contains(['A', 'P', 'N']) || name == "DY";
                let is_packed =
                    matches!(items.peek(), Some(Item::Code(next)) if !is_word(next.name));
                reading.is_west |= code.name == "TZH" && skipped == Some('-');
                (rest, skipped) = (rest.trim_start(), None);
                reading.field(&code, &mut rest, is_packed && code.is_padded)?;
                rest = rest.trim_start();
            }
        }
    }
    let micros = reading.micros().ok_or_else(|| {
        error!(DatetimeOverflow, "a field of the date or the time is out of range")
    })?;
    Ok((micros, if reading.is_west { -reading.zone } else { reading.zone }))
}

impl Reading {
    /// Reads one field. A number that another follows directly has no more than its own digits.
    fn field(&mut self, code: &Code, rest: &mut &str, is_packed: bool) -> Result<()> {
        let (name, found) = (code.name, String::from_iter(rest.chars().take(12)));
        let unreadable =
            || error!(InvalidDatetime, "\"{found}\" does not start with a value for {name}");
        let mut word = |words: &[&str], length: usize| {
            let starts = |word: &&str| take_word(rest, &word[..length.min(word.len())]).is_some();
            words.iter().position(starts).map(|place| place as i64 + 1).ok_or_else(unreadable)
        };
        let length = if name.len() > 3 || name == "DAY" { usize::MAX } else { 3 };
        match name {
            "MONTH" | "MON" => return word(&MONTHS, length).map(|month| self.month = Some(month)),
            "DAY" | "DY" => return word(&DAYS, length).map(drop),
            "AM" | "PM" | "A.M." | "P.M." => {
                self.has_half_days = true;
                return word(&["AM", "PM", "A.M.", "P.M."], 4)
                    .map(|n| self.is_afternoon = n % 2 == 0);
            }
            "TZH" => self.is_west |= take(rest, &["+", "-"]) == Some("-"),
            _ => {}
        }
        let width = code
            .places()
            .map_or(if name.starts_with("HH") { 2 } else { name.len() }, |n| n as usize);
        let width = if name.starts_with("TZ") { 2 } else { width };
        let digits = rest
            .bytes()
            .take(if is_packed { width } else { 9 })
            .take_while(u8::is_ascii_digit)
            .count();
        let n: i64 = rest[..digits].parse().map_err(|_| unreadable())?;
        *rest = &rest[digits..];
        if !code.ordinal.is_empty() {
            *rest = rest.get(2..).unwrap_or_default();
        }
        match name {
            "YYYY" | "IYYY" => self.year = Some(n),
            // The year nearest 2020 that ends so.
            "YYY" | "YY" | "Y" | "IYY" | "IY" | "I" => {
                self.year = Some(match n {
                    _ if digits > 3 => n,
                    0..70 | 100..520 => n + 2000,
                    70..100 => n + 1900,
                    _ => n + 1000,
                })
            }
            "MM" => self.month = Some(n),
            "DD" => self.day = Some(n),
            "DDD" => self.day_of_year = Some(n),
            "IW" => self.iso_week = Some(n),
            "ID" => self.iso_day = Some(n),
            "HH24" => self.clock[0] = n,
            "HH" | "HH12" => (self.clock[0], self.has_half_days) = (n, true),
            "MI" => self.clock[1] = n,
            "SS" => self.clock[2] = n,
            "SSSS" | "SSSSS" => self.clock = [n / 3600, n / 60 % 60, n % 60],
            "TZH" => self.zone = n * HOUR + self.zone % HOUR,
            "TZM" => self.zone = self.zone / HOUR * HOUR + n * MINUTE,
            _ if let Some(places) = code.places() => {
                let unit = 10i64.pow(6 - places);
                self.micros += (n * SECOND / 10i64.pow(digits as u32) + unit / 2) / unit * unit;
            }
            _ => bail!(Unsupported, "reading {name} from text is not supported"),
        }
        Ok(())
    }

    fn micros(&self) -> Option<i64> {
        let (year, or_first) =
            (self.year.unwrap_or(1) as i32, |n: Option<i64>| n.unwrap_or(1) as u32);
        let date = match (self.iso_week, self.day_of_year) {
            (Some(week), _) => {
                let weekday = u8::try_from(self.iso_day.unwrap_or(1) - 1).ok()?;
                NaiveDate::from_isoywd_opt(year, week as u32, Weekday::try_from(weekday).ok()?)
            }
            (None, Some(day)) => NaiveDate::from_yo_opt(year, day as u32),
            (None, None) => NaiveDate::from_ymd_opt(year, or_first(self.month), or_first(self.day)),
        };
        let [mut hour, minute, second] = self.clock;
        if self.has_half_days {
            hour = Some(hour).filter(|hour| (1..=12).contains(hour))? % 12;
            hour += if self.is_afternoon { 12 } else { 0 };
        }
        let time = hour * HOUR + minute * MINUTE + second * SECOND;
        let is_sound = year > 0 && minute < 60 && second < 60 && time < MICROS_PER_DAY;
        (is_sound && self.zone < 16 * HOUR).then_some(midnight(date?) + time + self.micros)
    }
}

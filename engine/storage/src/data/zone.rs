//! Time zones: the IANA database's names, the common abbreviations, and plain offsets.

use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};

use super::MICROS_PER_DAY;

const MINUTE: i64 = 60_000_000;
/// The last year for which the database spells out when summer time starts and ends.
const LAST_YEAR: i32 = 2099;

/// Minutes ahead of UTC. As in PostgreSQL, these come before names, so `CET` has no summer time.
#[rustfmt::skip]
const ABBREVIATIONS: &[(&str, i64)] = &[
    ("UTC", 0), ("Z", 0), ("GMT", 0), ("WET", 0), ("BST", 60), ("CET", 60), ("MET", 60), ("WAT", 60),
    ("CEST", 120), ("EET", 120), ("SAST", 120), ("EEST", 180), ("EAT", 180), ("HKT", 480),
    ("AWST", 480), ("JST", 540), ("KST", 540), ("ACST", 570), ("AEST", 600), ("AEDT", 660),
    ("NZST", 720), ("NZDT", 780), ("BRT", -180), ("ADT", -180), ("AST", -240), ("EDT", -240),
    ("EST", -300), ("CDT", -300), ("CST", -360), ("MDT", -360), ("MST", -420), ("PDT", -420),
    ("PST", -480), ("AKDT", -480), ("AKST", -540), ("HST", -600),
];

/// A rule for how far a clock is ahead of UTC. Times and offsets are in microseconds.
#[derive(Clone, Copy)]
pub enum Zone {
    /// Always this far.
    Fixed(i64),
    /// As a place has had it.
    Place(Tz),
}

impl Zone {
    /// The zone with a name or an abbreviation, in any case.
    pub fn named(name: &str) -> Option<Self> {
        let short = ABBREVIATIONS.iter().find(|(short, _)| short.eq_ignore_ascii_case(name));
        let any_case = || TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(name));
        let place = || name.parse().ok().or_else(|| any_case().copied()).map(Self::Place);
        short.map(|(_, minutes)| Self::Fixed(minutes * MINUTE)).or_else(place)
    }

    /// The zone that is written as `+02`, `-0800` or `+5:30`.
    pub fn of_offset(text: &str) -> Option<Self> {
        let (sign, digits) =
            (if text.starts_with('-') { -1 } else { 1 }, text.strip_prefix(['+', '-'])?);
        let (hours, minutes) = match digits.split_once(':') {
            Some(parts) => parts,
            None if digits.len() > 2 => digits.split_at_checked(digits.len() - 2)?,
            None => (digits, "00"),
        };
        let number = |digits: &str, below| {
            let is_plain = digits.len() <= 2 && digits.bytes().all(|byte| byte.is_ascii_digit());
            digits.parse::<i64>().ok().filter(|&n| is_plain && n < below)
        };
        Some(Self::Fixed(sign * (number(hours, 16)? * 60 + number(minutes, 60)?) * MINUTE))
    }

    /// How far it is ahead of UTC at an instant.
    pub fn offset_at(self, instant: i64) -> i64 {
        let place = match self {
            Self::Fixed(offset) => return offset,
            Self::Place(place) => place,
        };
        let mut time = DateTime::from_timestamp_micros(instant).unwrap_or_default().naive_utc();
        if time.year() > LAST_YEAR {
            // The last rule goes on, so a year with the same calendar has the same changes.
            let calendar =
                |year| NaiveDate::from_yo_opt(year, 1).map(|day| (day.weekday(), day.leap_year()));
            let twin =
                (LAST_YEAR - 27..=LAST_YEAR).rfind(|&year| calendar(year) == calendar(time.year()));
            time = twin.and_then(|year| time.with_year(year)).unwrap_or(time);
        }
        i64::from(place.offset_from_utc_datetime(&time).fix().local_minus_utc()) * 1_000_000
    }

    /// The instant at which its clocks show a time. If they show it twice, it is the later. If they
    /// skip it, it is read by the offset from before.
    pub fn instant(self, local: i64) -> i64 {
        let [before, after] = [-1, 1].map(|days| self.offset_at(local + days * MICROS_PER_DAY));
        local - if self.offset_at(local - after) == after { after } else { before }
    }
}

//! The type of a new column: the one that holds every field of the file without loss, or else TEXT.

use freshetdb::SqlType;

use super::values::string;
use super::{Readings, Spelling, Subject, Tally, dates, numbers};
use crate::files::error::excerpt;
use crate::files::read::Kind;

/// A column that is TEXT for so few fields is worth a note.
const FEW: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Number,
    Date,
    Time,
    Boolean,
    Uuid,
    Json,
}

/// The types that hold every number so far.
#[derive(Clone, Copy)]
struct Fit {
    integer: bool,
    /// Each number is how its FLOAT prints.
    float: bool,
    decimal: bool,
    /// No number has more digits than it takes to name a FLOAT.
    nearest_float: bool,
}

impl Fit {
    const ALL: Self = Self { integer: true, float: true, decimal: true, nearest_float: true };

    fn narrow(&mut self, plain: &str) {
        let is_whole = !plain.contains(['.', 'e', 'E']);
        self.integer &= is_whole && plain.parse::<i64>().is_ok();
        if plain.len() <= 15 && !plain.contains(['e', 'E']) {
            return;
        }
        let digits = numbers::significant(plain);
        let float = SqlType::Float.parse(plain).ok().filter(|_| !is_whole || plain.len() <= 16);
        self.nearest_float &= float.is_some() && digits.len() <= 17;
        self.float &= float.is_some_and(|float| numbers::significant(&float.to_string()) == digits);
        self.decimal &= SqlType::Numeric.parse(plain).is_ok();
    }

    fn sql_type(self) -> SqlType {
        match self {
            Self { integer: true, .. } => SqlType::Integer,
            Self { float: true, .. } => SqlType::Float,
            Self { decimal: true, .. } => SqlType::Numeric,
            Self { nearest_float: true, .. } => SqlType::Float,
            _ => SqlType::Text,
        }
    }
}

pub struct Profile<'s> {
    spelling: &'s Spelling,
    /// That of the first field that is not plain text.
    family: Option<Family>,
    members: u64,
    /// The other fields, and the first of them with its line.
    strangers: u64,
    stranger: Option<(u64, String)>,
    numbers: Tally,
    dates: Tally,
    /// By each decimal mark.
    fits: [Fit; 2],
    has_time: bool,
    has_zone: bool,
}

impl<'s> Profile<'s> {
    pub fn new(spelling: &'s Spelling) -> Self {
        Self {
            spelling,
            family: None,
            members: 0,
            strangers: 0,
            stranger: None,
            numbers: Tally::new(Subject::Number, spelling),
            dates: Tally::new(Subject::Date, spelling),
            fits: [Fit::ALL; 2],
            has_time: false,
            has_zone: false,
        }
    }

    pub(super) fn is_typed(text: &str) -> bool {
        static SPELLING: Spelling = Spelling {
            nulls: Vec::new(),
            decimal: None,
            dates: None,
            epoch: None,
            is_spreadsheet: false,
        };
        Profile::new(&SPELLING).family_of(text.trim(), 0).is_some()
    }

    /// Takes in a field. `delimiter` is there if quotes that a field does not need make it text.
    pub fn add(&mut self, kind: Kind, text: &str, line: u64, delimiter: Option<u8>) {
        if kind == Kind::Json && text.starts_with(['{', '[']) {
            self.family = Some(Family::Json);
        }
        if self.strangers > FEW || self.family == Some(Family::Json) {
            return;
        }
        let family = match (kind, delimiter) {
            (Kind::Missing | Kind::Typed, _) => return,
            (Kind::Quoted, Some(delimiter)) if !text.as_bytes().contains(&delimiter) => None,
            (Kind::Bare | Kind::Quoted, _)
                if self.spelling.is_null(text) || self.spelling.is_null(text.trim()) =>
            {
                return;
            }
            (Kind::Bare | Kind::Quoted, _) => self.family_of(text.trim(), line),
            (Kind::Json, _) => match (text, string(text)) {
                ("null", _) => return,
                ("true" | "false", _) => Some(Family::Boolean),
                (_, Ok(Some(text))) => {
                    self.unbounded(&text).or_else(|| self.family_of_string(&text, line))
                }
                (_, Ok(None)) => {
                    self.fits.iter_mut().for_each(|fit| fit.narrow(text));
                    Some(Family::Number)
                }
                (_, Err(_)) => None,
            },
        };
        self.family = self.family.or(family);
        if family.is_some() && family == self.family {
            self.members += 1;
        } else {
            self.strangers += 1;
            self.stranger.get_or_insert_with(|| {
                (line, if kind == Kind::Json { format!("{text:.60}") } else { excerpt(text) })
            });
        }
    }

    fn family_of(&mut self, text: &str, line: u64) -> Option<Family> {
        // A zero or a plus in front marks a code or a telephone number.
        let is_code =
            matches!(text.trim_start_matches('-').as_bytes(), [b'0', b'0'..=b'9' | b' ', ..])
                || text
                    .strip_prefix('+')
                    .is_some_and(|rest| rest.len() > 6 && !rest.contains(['.', ',']));
        if !is_code && text.len() <= 15 && text.parse::<i64>().is_ok() {
            return Some(Family::Number);
        }
        let readings = if is_code { Readings::default() } else { numbers::read(text) };
        if readings.iter().any(Option::is_some) {
            self.numbers.count(&readings, line, text);
            let read = self.fits.iter_mut().zip(&readings);
            read.for_each(|(fit, plain)| plain.iter().for_each(|plain| fit.narrow(plain)));
            return Some(Family::Number);
        }
        if ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text)) {
            return Some(Family::Boolean);
        }
        self.unbounded(text).or_else(|| self.family_of_string(text, line))
    }

    fn unbounded(&mut self, text: &str) -> Option<Family> {
        matches!(text.strip_prefix('-').unwrap_or(text), "NaN" | "nan" | "Infinity" | "Inf" | "inf")
            .then(|| {
                self.fits.iter_mut().for_each(|fit| (fit.integer, fit.decimal) = (false, false));
                Family::Number
            })
    }

    /// The family of what even JSON has to write as a string.
    fn family_of_string(&mut self, text: &str, line: u64) -> Option<Family> {
        match text.as_bytes() {
            [_, _, b':', _, _, b':', _, _, rest @ ..]
                if rest.iter().all(|&it| it == b'.' || it.is_ascii_digit()) =>
            {
                return SqlType::Time.parse(text).ok().map(|_| Family::Time);
            }
            bytes if bytes.len() == 36 && bytes[8] == b'-' && SqlType::Uuid.parse(text).is_ok() => {
                return Some(Family::Uuid);
            }
            _ => {}
        }
        let readings = dates::read(text);
        let plain = readings.iter().flatten().next().filter(|_| !dates::is_like_version(text))?;
        if let Some((_, time)) = plain.split_once(' ') {
            SqlType::TimestampTz.parse(plain).ok()?;
            let after = time
                .trim_start_matches(|c: char| c.is_ascii_digit() || matches!(c, ':' | '.' | ' '));
            self.has_time = true;
            self.has_zone |= !["", "AM", "PM"].iter().any(|half| half.eq_ignore_ascii_case(after));
        }
        self.dates.count(&readings, line, text);
        Some(Family::Date)
    }

    /// The column's convention so far, if it is one of numbers or of dates.
    pub fn tally(&mut self) -> Option<&mut Tally> {
        let tally = match self.family.filter(|_| self.strangers == 0)? {
            Family::Number => &mut self.numbers,
            Family::Date => &mut self.dates,
            _ => return None,
        };
        (!tally.is_mixed()).then_some(tally)
    }

    /// The type, once the tally has been settled.
    pub fn sql_type(&self) -> SqlType {
        match self.family {
            Some(Family::Json) => SqlType::Json,
            _ if self.strangers > 0 || self.numbers.is_mixed() || self.dates.is_mixed() => {
                SqlType::Text
            }
            Some(Family::Number) => self.fits[self.numbers.side().unwrap_or(0)].sql_type(),
            Some(Family::Date) if self.has_zone => SqlType::TimestampTz,
            Some(Family::Date) if self.has_time => SqlType::Timestamp,
            Some(Family::Date) => SqlType::Date,
            Some(Family::Time) => SqlType::Time,
            Some(Family::Boolean) => SqlType::Boolean,
            Some(Family::Uuid) => SqlType::Uuid,
            None => SqlType::Text,
        }
    }

    /// Why it is TEXT, where that would be a surprise.
    pub fn surprise(&self) -> Option<String> {
        match &self.stranger {
            _ if self.family == Some(Family::Json) => None,
            Some((line, text)) if self.strangers <= FEW && self.members > self.strangers => {
                Some(format!("because of {text} in line {line}"))
            }
            None if self.numbers.is_mixed() => {
                Some("because it has both decimal points and decimal commas".into())
            }
            None if self.dates.is_mixed() => {
                Some("because it has both the day first and the month first".into())
            }
            _ => None,
        }
    }
}

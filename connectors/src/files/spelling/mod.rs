//! From the text of fields to values, however numbers and dates are spelled.
//!
//! Each has two conventions: a point or a comma, and the day or the month first. Most fields read the
//! same by both, or by one alone, which settles their column. The rest wait for the whole column.

mod dates;
mod numbers;
mod profile;
mod tally;
mod values;

use freshetdb::SqlType;

pub(super) use self::profile::Profile;
pub(super) use self::tally::Tally;
pub(super) use self::values::{Misread, Reader, of_json};

/// What stands between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// As in `1,234.5`.
    Point,
    /// As in `1.234,5`.
    Comma,
}

/// The order of a date that ends in its year.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// As in `31/01/2024`.
    DayFirst,
    /// As in `01/31/2024`.
    MonthFirst,
}

/// What a number counts, where a column wants a date or a timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Epoch {
    /// Seconds since 1970.
    Seconds,
    /// Milliseconds since 1970.
    Milliseconds,
    /// Microseconds since 1970.
    Microseconds,
    /// Nanoseconds since 1970.
    Nanoseconds,
    /// Days since 30 December 1899, as spreadsheets count.
    Spreadsheet,
}

/// What the user has said of a file's fields.
#[derive(Clone, Debug)]
pub(super) struct Spelling {
    pub nulls: Vec<String>,
    pub decimal: Option<DecimalMark>,
    pub dates: Option<DateOrder>,
    pub epoch: Option<Epoch>,
    /// Whether an apostrophe guards text that looks like a formula.
    pub is_spreadsheet: bool,
}

impl Default for Spelling {
    fn default() -> Self {
        Self {
            nulls: vec![String::new(), "NA".into()],
            decimal: None,
            dates: None,
            epoch: None,
            is_spreadsheet: false,
        }
    }
}

impl Spelling {
    fn is_null(&self, text: &str) -> bool {
        self.nulls.iter().any(|null| null == text)
    }

    fn unguarded<'t>(&self, text: &'t str) -> &'t str {
        text.strip_prefix('\'')
            .filter(|rest| self.is_spreadsheet && super::is_formula(rest))
            .unwrap_or(text)
    }

    /// The convention that the user has chosen, by its place in [`Readings`].
    fn side(&self, subject: Subject) -> Option<usize> {
        match subject {
            Subject::Number => self.decimal.map(|mark| usize::from(mark == DecimalMark::Comma)),
            Subject::Date => self.dates.map(|order| usize::from(order == DateOrder::MonthFirst)),
        }
    }
}

/// A field as SQL would write it, by each convention that can read it.
type Readings = [Option<String>; 2];

/// What there are two conventions for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Subject {
    Number,
    Date,
}

impl Subject {
    fn of(sql_type: SqlType) -> Option<Self> {
        match sql_type {
            SqlType::Integer | SqlType::Float | SqlType::Decimal { .. } | SqlType::Numeric => {
                Some(Self::Number)
            }
            SqlType::Date | SqlType::Timestamp | SqlType::TimestampTz => Some(Self::Date),
            _ => None,
        }
    }

    fn read(self, text: &str) -> Readings {
        match self {
            Self::Number => numbers::read(text),
            Self::Date => dates::read(text),
        }
    }
}

pub(super) fn is_number_or_date(text: &str) -> bool {
    [Subject::Number, Subject::Date]
        .iter()
        .any(|subject| subject.read(text).iter().any(Option::is_some))
}

/// Whether a new table would take a field without quotes for something other than text.
pub(super) fn looks_typed(text: &str) -> bool {
    Profile::is_typed(text)
}

/// Whether a field of any type needs quotes to be read as it is.
pub(super) fn needs_quotes(text: &str) -> bool {
    // Any delimiter may be taken for the file's, and PostgreSQL's COPY ends at `\.`.
    matches!(text, "" | "NA" | "\\.")
        || text.trim() != text
        || text.starts_with('\u{feff}')
        || text.bytes().any(|it| matches!(it, b',' | b';' | b'\t' | b'|' | b'"' | b'\r' | b'\n'))
}

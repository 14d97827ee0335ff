//! From a field to a value of its column's type.

use std::borrow::Cow;

use freshetdb::{Geometry, SqlArray, SqlType, Value};
use serde_json::value::RawValue;

use super::{Epoch, Spelling, Subject, Tally, numbers};
use crate::files::FileError;
use crate::files::error::excerpt;
use crate::files::read::Kind;
use crate::files::read::json::malformed;

const MICROS_PER_DAY: i64 = 86_400_000_000;

/// What other programs write for NULL.
const ABSENT: [&str; 6] = ["NULL", "\\N", "N/A", "#N/A", "None", "-"];

/// Why a field gave no value.
pub enum Misread {
    /// It reads in two ways, and its column is not settled.
    Ambiguous,
    Refused(FileError),
}

impl From<String> for Misread {
    fn from(problem: String) -> Self {
        Self::Refused(FileError::new(problem).of_bad_row())
    }
}

impl From<freshetdb::Error> for Misread {
    fn from(error: freshetdb::Error) -> Self {
        Self::Refused(FileError::from(error).of_bad_row())
    }
}

/// Reads the fields of one column.
pub struct Reader<'s> {
    sql_type: SqlType,
    spelling: &'s Spelling,
    /// The unit of a JSON number that stands for a time, if the user has named none.
    usual_epoch: Epoch,
    pub tally: Option<Tally>,
}

impl<'s> Reader<'s> {
    pub fn new(sql_type: SqlType, spelling: &'s Spelling, usual_epoch: Epoch) -> Self {
        let tally = Subject::of(sql_type).map(|subject| Tally::new(subject, spelling));
        Self { sql_type, spelling, usual_epoch, tally }
    }

    /// The value of a field for a TEXT column.
    #[inline]
    pub fn text<'t>(&self, kind: Kind, text: &'t str) -> Result<Option<Cow<'t, str>>, Misread> {
        Ok(match kind {
            Kind::Missing => None,
            Kind::Bare if self.spelling.is_null(text) => None,
            Kind::Bare | Kind::Quoted => Some(self.spelling.unguarded(text).into()),
            Kind::Json if text == "null" => None,
            Kind::Json => Some(string(text)?.unwrap_or(text.into())),
            Kind::Typed => Some(text.into()),
        })
    }

    /// The value of a field for a column of any other type.
    #[inline]
    pub fn value(&mut self, kind: Kind, text: &str, line: u64) -> Result<Value, Misread> {
        match (kind, self.sql_type) {
            (Kind::Missing, _) => Ok(Value::Null),
            (Kind::Bare, _) if self.spelling.is_null(text) => Ok(Value::Null),
            (Kind::Bare | Kind::Json, SqlType::Integer) if let Ok(integer) = text.parse() => {
                Ok(Value::Integer(integer))
            }
            (Kind::Bare | Kind::Quoted, to) => {
                self.spelled(self.spelling.unguarded(text), to, line)
            }
            (Kind::Typed, to) => Ok(exactly(text, to)?),
            (Kind::Json, _) => self.json(text, line),
        }
    }

    /// Learns what it can from a field, without reading it.
    pub fn observe(&mut self, kind: Kind, text: &str, line: u64) {
        let text = match kind {
            Kind::Bare | Kind::Quoted => Some(text.into()),
            Kind::Json => string(text).ok().flatten(),
            Kind::Missing | Kind::Typed => None,
        };
        if let Some((tally, text)) = self.tally.as_mut().zip(text)
            && !self.spelling.is_null(text.trim())
        {
            tally.count(&tally.subject.read(text.trim()), line, text.trim());
        }
    }

    fn json(&mut self, json: &str, line: u64) -> Result<Value, Misread> {
        let to = self.sql_type;
        match (json.as_bytes()[0], string(json)?) {
            (_, Some(text)) if to == SqlType::Timestamp => {
                Ok(in_utc(self.spelled(&text, SqlType::TimestampTz, line)?))
            }
            (_, Some(text)) if to != SqlType::Json => self.spelled(&text, to, line),
            (b'-' | b'0'..=b'9', _) if Subject::of(to) == Some(Subject::Date) => {
                let value = counted(json, self.spelling.epoch.unwrap_or(self.usual_epoch), to);
                // A number in a larger unit lands near 1970, and one in a smaller is out of range.
                let is_likely = |value: &Value| match value {
                    Value::Timestamp(micros) | Value::TimestampTz(micros) => {
                        *micros == 0 || micros.abs() > 1000 * MICROS_PER_DAY
                    }
                    _ => false,
                };
                Ok(value
                    .filter(|it| self.spelling.epoch.is_some() || is_likely(it))
                    .ok_or_else(|| uncounted(json, to))?)
            }
            _ => Ok(of_json(json, to)?),
        }
    }

    fn spelled(&mut self, text: &str, to: SqlType, line: u64) -> Result<Value, Misread> {
        let bare = text.trim();
        // Only text can be empty or NA, so here quotes and spaces change nothing.
        if self.spelling.is_null(bare) {
            return Ok(Value::Null);
        }
        let Some(tally) = &mut self.tally else { return Ok(to.parse(text)?) };
        let is_date = tally.subject == Subject::Date;
        if let Some(epoch) = self.spelling.epoch.filter(|_| is_date)
            && let Some(value) = counted(&bare.replace(',', "."), epoch, to)
        {
            return Ok(value);
        }
        if (is_date || tally.side() == Some(0) || !bare.contains('.'))
            && let Ok(value) = to.parse(bare)
        {
            return Ok(value);
        }
        let readings = tally.subject.read(bare);
        tally.count(&readings, line, bare);
        match (tally.side(), &readings) {
            (_, [None, None])
                if is_date && bare.len() != 8 && bare.parse::<f64>().is_ok_and(f64::is_finite) =>
            {
                Err(uncounted(bare, to).into())
            }
            (_, [None, None]) if ABSENT.iter().any(|word| word.eq_ignore_ascii_case(bare)) => Err(
                format!("{bare:?} is no {to}. If it means NULL, pass --null '' --null '{bare}'")
                    .into(),
            ),
            (_, [None, None]) => Ok(to.parse(text)?),
            (_, [Some(a), Some(b)]) if a == b => Ok(exactly(a, to)?),
            (Some(side), _) => match &readings[side] {
                Some(plain) => Ok(exactly(plain, to)?),
                None => Err(Misread::Refused(tally.contradiction(side, bare, self.spelling))),
            },
            (None, _) => Err(Misread::Ambiguous),
        }
    }
}

/// The text of a JSON value, if it is a string.
pub(super) fn string(json: &str) -> Result<Option<Cow<'_, str>>, String> {
    match json.strip_prefix('"') {
        Some(rest) if !rest.contains('\\') => Ok(rest.strip_suffix('"').map(Cow::from)),
        Some(_) => Ok(Some(serde_json::from_str::<String>(json).map_err(malformed)?.into())),
        None => Ok(None),
    }
}

/// As CAST reads text, but an INTEGER may be written as `2.0` or `1e3`.
fn exactly(text: &str, to: SqlType) -> Result<Value, String> {
    let refusal = match to.parse(text) {
        Ok(value) => return Ok(value),
        Err(refusal) => refusal.to_string(),
    };
    match SqlType::Numeric.parse(text) {
        Ok(Value::Decimal(exact)) if to == SqlType::Integer && exact.scale() == 0 => {
            let digits = exact.units().unsigned_abs().to_string().len();
            if text.contains('E') && digits >= 12 && numbers::significant(text).len() < digits {
                return Err(format!(
                    "{} is how a spreadsheet shortens a long number, so digits may be lost. Save the column as text",
                    excerpt(text)
                ));
            }
            exact.units().try_into().map(Value::Integer).map_err(|_| refusal)
        }
        _ => Err(refusal),
    }
}

/// A JSON value in the forms that `Database::append_json` takes, but for numbers that stand for times.
pub fn of_json(json: &str, to: SqlType) -> Result<Value, String> {
    let items = |element: SqlType| -> Result<Vec<Value>, String> {
        let items: Vec<&RawValue> = serde_json::from_str(json).map_err(malformed)?;
        items.into_iter().map(|item| of_json(item.get(), element)).collect()
    };
    let value = match (json.as_bytes()[0], to) {
        (b'n', _) => Ok(Value::Null),
        (_, SqlType::Json) => to.parse(json),
        (b'"', _) => to.parse(&string(json)?.unwrap_or_default()),
        (b'[', SqlType::Array(element)) => {
            SqlArray::new(element.sql_type(), items(element.sql_type())?).map(Value::Array)
        }
        (b'[', SqlType::Bytes) if let Ok(bytes) = serde_json::from_str::<Vec<u8>>(json) => {
            Ok(Value::Bytes(bytes.into()))
        }
        (b'{', SqlType::Geometry) => Geometry::from_geojson(json).map(Value::Geometry),
        (b'-' | b'0'..=b'9', _) if Subject::of(to) == Some(Subject::Number) => {
            return exactly(json, to);
        }
        (b'[', SqlType::Vector { .. })
        | (b't' | b'f' | b'0' | b'1', SqlType::Boolean)
        | (_, SqlType::Text) => to.parse(json),
        _ => return Err(format!("the JSON {} is no {to}", excerpt(json))),
    };
    value.map_err(|error| error.to_string())
}

fn in_utc(value: Value) -> Value {
    if let Value::TimestampTz(micros) = value { Value::Timestamp(micros) } else { value }
}

/// The date or the time that a number stands for.
fn counted(number: &str, epoch: Epoch, to: SqlType) -> Option<Value> {
    const YEAR_10000: i64 = 2_932_897 * MICROS_PER_DAY;
    const DAYS_BEFORE_1970: i64 = 25_569;
    let Ok(Value::Decimal(count)) = SqlType::Numeric.parse(number) else { return None };
    let times = |unit: i128| {
        Some(count.units().checked_mul(unit)?.div_euclid(10i128.pow(count.scale().into())))
    };
    let micros = match epoch {
        Epoch::Seconds => times(1_000_000)?,
        Epoch::Milliseconds => times(1000)?,
        Epoch::Microseconds => times(1)?,
        Epoch::Nanoseconds => times(1)?.div_euclid(1000),
        // A fraction of a day is seldom exact, and spreadsheets show milliseconds at most.
        Epoch::Spreadsheet => {
            times(MICROS_PER_DAY.into())?.checked_add(500)?.div_euclid(1000) * 1000
                - i128::from(DAYS_BEFORE_1970 * MICROS_PER_DAY)
        }
    };
    let micros =
        i64::try_from(micros).ok().filter(|micros| (-YEAR_10000..YEAR_10000).contains(micros))?;
    Some(match to {
        SqlType::Date => Value::Date(micros.div_euclid(MICROS_PER_DAY) as i32),
        SqlType::Timestamp => Value::Timestamp(micros),
        _ => Value::TimestampTz(micros),
    })
}

fn uncounted(number: &str, to: SqlType) -> String {
    format!(
        "the number {number:.60} is a {to} only by what it counts. Pass --epoch with seconds, milliseconds, microseconds, nanoseconds or spreadsheet"
    )
}

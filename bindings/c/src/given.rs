//! A value as it was bound, and what it becomes for the type that its statement takes.

use std::sync::Arc;

use freshetdb::chrono::{DateTime, FixedOffset};
use freshetdb::{SqlArray, SqlType, Value};

use crate::error::{FRESHET_ERROR_DATA, FreshetError, Result};

const MICROS_A_DAY: i128 = 86_400_000_000;

#[derive(Clone)]
pub(crate) enum Given {
    Exact(Value),
    Raw(Arc<[u8]>),
    /// Microseconds since 1970 in UTC, and the zone in which they have their date.
    Instant(i64, FixedOffset),
    /// An array, and the elements that it was made of.
    Array(Value, Arc<[Given]>),
}

impl Given {
    /// Whether its value depends on the statement.
    pub(crate) fn is_open(&self) -> bool {
        match self {
            Self::Exact(_) => false,
            Self::Array(_, elements) => elements.iter().any(Self::is_open),
            Self::Raw(_) | Self::Instant(..) => true,
        }
    }

    /// Its value where no type is wanted.
    pub(crate) fn plain(&self) -> Value {
        match self {
            Self::Exact(value) | Self::Array(value, _) => value.clone(),
            Self::Raw(bytes) => Value::Bytes(bytes.clone()),
            Self::Instant(micros, _) => Value::TimestampTz(*micros),
        }
    }

    pub(crate) fn fitted(&self, wanted: SqlType) -> Result<Value> {
        Ok(match (self, wanted) {
            (Self::Raw(bytes), SqlType::Text) => text_of(bytes)?.into(),
            (Self::Raw(bytes), SqlType::Json) => Value::Json(text_of(bytes)?.parse()?),
            (Self::Raw(bytes), SqlType::Vector { .. }) if bytes.len().is_multiple_of(4) => {
                let floats = bytes.as_chunks().0.iter().map(|it| f32::from_le_bytes(*it));
                Value::Vector(Vec::from_iter(floats).into())
            }
            (Self::Instant(micros, zone), SqlType::Date) => date_of(*micros, *zone),
            (Self::Array(_, elements), SqlType::Array(element))
                if self.is_open()
                    && matches!(
                        element.sql_type(),
                        SqlType::Text | SqlType::Json | SqlType::Date
                    ) =>
            {
                let values = elements.iter().map(|it| it.fitted(element.sql_type()));
                SqlArray::new(element.sql_type(), values.collect::<Result<Vec<_>>>()?)?.into()
            }
            _ => self.plain(),
        })
    }
}

fn text_of(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|cause| {
        let problem = format_args!(
            "it is taken as text, and is not UTF-8 at byte {}. If BYTES are meant, CAST it to that",
            cause.valid_up_to()
        );
        FreshetError::new(FRESHET_ERROR_DATA, "22021", problem)
    })
}

/// It is text where that reads as the date, so that another use of the parameter has the time too.
fn date_of(micros: i64, zone: FixedOffset) -> Value {
    let local = i128::from(micros) + i128::from(zone.local_minus_utc()) * 1_000_000;
    let date = Value::Date(local.div_euclid(MICROS_A_DAY) as i32);
    let text = DateTime::from_timestamp_micros(micros)
        .map(|it| it.with_timezone(&zone).to_rfc3339())
        .filter(|text| SqlType::Date.parse(text).is_ok_and(|read| read == date));
    text.map_or(date, |text| text.as_str().into())
}

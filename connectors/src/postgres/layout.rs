//! From the text of PostgreSQL's values to batches for a mirror.

use freshetdb::arrow::array::RecordBatch;
use freshetdb::{ColumnarBuffer, SqlType, Transaction, Value};

use super::catalog::Table;
use super::names::{Name, quote};
use super::{Options, Result};
use crate::host::Failure;

/// Rows go to the transaction once they take this much, and it keeps what does not fit on disk.
pub const BATCH_BYTES: usize = 4 << 20;

/// The engine's limit. Left to the engine, a value in the log could never be got past.
const MAX_VALUE_BYTES: usize = 64 << 20;

/// The columns of a table and its mirror, in PostgreSQL's order.
pub struct Layout {
    table: Name,
    pub target: Name,
    pub names: Vec<String>,
    pub types: Vec<SqlType>,
    /// The places of the key's columns.
    pub key: Vec<usize>,
    clamps_infinity: bool,
}

impl Layout {
    pub fn new(table: &Table, target: &Name, options: &Options) -> Result<Self> {
        let place = |number: &i16| table.columns.iter().position(|it| it.number == *number);
        let key = table.key.iter().map(place).collect::<Option<_>>().ok_or_else(|| {
            let fault = "is generated or left out of the publication, so its rows cannot be found";
            Failure::Lasting(format!("a column of the key of {} {fault}", table.name))
        })?;
        Ok(Self {
            table: table.name.clone(),
            target: target.clone(),
            names: table.columns.iter().map(|column| column.name.clone()).collect(),
            types: table.columns.iter().map(|column| column.base.sql_type()).collect(),
            key,
            clamps_infinity: options.clamps_infinity,
        })
    }

    pub fn value(&self, place: usize, text: &[u8]) -> Result<Value> {
        let sql_type = self.types[place];
        let bytes =
            if sql_type == SqlType::Bytes { text.len().saturating_sub(2) / 2 } else { text.len() };
        if bytes > MAX_VALUE_BYTES {
            return Err(Failure::Lasting(format!(
                "a value of {} is over the limit of {} MiB. Shorten it, or use a publication that leaves the column out",
                self.column(place),
                MAX_VALUE_BYTES >> 20
            )));
        }
        let text = str::from_utf8(text).map_err(|_| self.unfit(place, "it is not UTF-8", false))?;
        // In a key, that could make one row of two.
        let clamped = clamp(sql_type, text).filter(|_| !self.key.contains(&place));
        let text = clamped.filter(|_| self.clamps_infinity).unwrap_or(text);
        let unfit =
            |cause: freshetdb::Error| self.unfit(place, &cause.to_string(), clamped.is_some());
        sql_type.parse(text).map_err(unfit)
    }

    fn column(&self, place: usize) -> String {
        format!("{}.{}", self.table.quoted(), quote(&self.names[place]))
    }

    fn unfit(&self, place: usize, cause: &str, can_clamp: bool) -> Failure {
        let column = self.column(place);
        let other = if can_clamp { ", or set clamp_infinity = true" } else { "" };
        Failure::Lasting(format!(
            "Freshet cannot hold a value of {column}: {cause}. Add the column to the option \"text_columns\"{other}"
        ))
    }

    pub fn buffer(&self) -> ColumnarBuffer {
        ColumnarBuffer::new(&self.types[..])
    }

    /// Empties a buffer of whole rows.
    pub fn batch(&self, rows: &mut ColumnarBuffer) -> Result<RecordBatch> {
        Ok(rows.drain_front(usize::MAX).to_batch(&self.names)?)
    }

    /// Inserts the rows of a buffer, and empties it.
    pub fn append(&self, transaction: &mut Transaction, rows: &mut ColumnarBuffer) -> Result<()> {
        if !rows.is_empty() {
            transaction.append(&self.target.to_string(), &self.batch(rows)?)?;
        }
        Ok(())
    }
}

/// The first or the last value of Freshet's, for an infinite date or time.
fn clamp(sql_type: SqlType, text: &str) -> Option<&'static str> {
    match (sql_type, text) {
        (SqlType::Date, "infinity") => Some("9999-12-31"),
        (SqlType::Timestamp | SqlType::TimestampTz, "infinity") => {
            Some("9999-12-31 23:59:59.999999")
        }
        (SqlType::Date | SqlType::Timestamp | SqlType::TimestampTz, "-infinity") => {
            Some("0001-01-01")
        }
        _ => None,
    }
}

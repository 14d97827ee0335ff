//! A column, and the values that it accepts.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::datatypes::{Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::data::{Cells, ColumnBuilder, Key, SqlType, Value, Zeros, assign_array, check_array};
use crate::stored::stored_as;
use crate::{ColumnId, Error, Result, error};

/// A column of a table, a view or a result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    id: ColumnId,
    name: String,
    sql_type: SqlType,
    nullable: bool,
    max_chars: Option<u32>,
    /// The digits that it keeps of a second's fraction, as for TIMESTAMP(3).
    second_digits: Option<u8>,
    default: Option<ColumnDefault>,
    /// What it holds in the rows that are older than it, unless that is NULL.
    fill: Option<Key>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Column")]
struct OnDisk {
    id: ColumnId,
    name: String,
    #[serde(with = "crate::stored")]
    sql_type: SqlType,
    nullable: bool,
    max_chars: Option<u32>,
    second_digits: Option<u8>,
    default: Option<ColumnDefault>,
    fill: Option<Key>,
}

stored_as!(Column, OnDisk);

/// Where a column's value comes from when a write gives none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnDefault {
    /// An expression that reads no column, as SQL.
    Expression(String),
    /// A counter: AUTO_INCREMENT, SERIAL or an identity.
    Counter(Counter),
}

/// Numbers an INTEGER column. Each number is above all that the column has held or been promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counter {
    /// The least number that it gives.
    pub start: i64,
    /// How often it has been restarted. A restart forgets the earlier numbers.
    pub restarts: u32,
    /// GENERATED ALWAYS: a statement may not give a value of its own.
    pub is_always: bool,
}

impl Column {
    /// A fill is repeated for each row of a batch, so a column with a longer one needs a rewrite.
    #[doc(hidden)]
    pub const MAX_FILL_BYTES: usize = 1024;

    #[doc(hidden)]
    pub fn new(place: usize, name: impl Into<String>, sql_type: SqlType) -> Self {
        let id = ColumnId(place as u32);
        Self {
            id,
            name: name.into(),
            sql_type,
            nullable: true,
            max_chars: None,
            second_digits: None,
            default: None,
            fill: None,
        }
    }

    /// The column as an addition to a table, whose rows get `fill`, a value of its type.
    #[doc(hidden)]
    pub fn added(self, id: ColumnId, fill: &Value) -> Self {
        Self { id, fill: (!fill.is_null()).then(|| Key::of([fill], Zeros::Distinct)), ..self }
    }

    /// What it holds in the rows that are older than it. It is `None` only if a file was forged.
    pub(crate) fn fill(&self) -> Option<Value> {
        self.fill.as_ref().map_or(Some(Value::Null), |key| key.value(self.sql_type))
    }

    /// What it holds in the rows that its table had when it was added. No change says so for each.
    pub fn initial_value(&self) -> Value {
        self.fill().unwrap_or_default()
    }

    /// The column, for rows that are older than it.
    #[doc(hidden)]
    pub fn filled(&self, rows: usize) -> ArrayRef {
        let fill = self.initial_value();
        if fill.is_null() {
            return new_null_array(&self.sql_type.arrow_type(), rows);
        }
        let mut column = ColumnBuilder::new(self.sql_type, rows);
        (0..rows).for_each(|_| column.push(&fill));
        column.finish()
    }

    pub(crate) fn counter(&self) -> Option<Counter> {
        if let Some(ColumnDefault::Counter(counter)) = self.default { Some(counter) } else { None }
    }

    #[doc(hidden)]
    pub fn rename(&mut self, name: impl Into<String>) {
        self.name = name.into();
    }

    #[doc(hidden)]
    pub fn allow_null(&mut self) {
        self.nullable = true;
    }

    #[doc(hidden)]
    pub fn set_default(&mut self, default: Option<ColumnDefault>) {
        self.default = default;
    }

    #[doc(hidden)]
    pub fn default(&self) -> Option<&ColumnDefault> {
        self.default.as_ref()
    }

    #[doc(hidden)]
    pub fn max_chars(&self) -> Option<u32> {
        self.max_chars
    }

    #[doc(hidden)]
    pub fn forbid_null(&mut self) {
        self.nullable = false;
    }

    #[doc(hidden)]
    pub fn limit_chars(&mut self, max_chars: Option<u32>) {
        self.max_chars = max_chars;
    }

    #[doc(hidden)]
    pub fn second_digits(&self) -> Option<u8> {
        self.second_digits
    }

    #[doc(hidden)]
    pub fn limit_seconds(&mut self, digits: Option<u8>) {
        self.second_digits = digits;
    }

    /// The Arrow schema of rows with these columns.
    #[doc(hidden)]
    pub fn schema(columns: &[Column]) -> SchemaRef {
        let field = |c: &Column| Field::new(&c.name, c.sql_type.arrow_type(), c.nullable);
        Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
    }

    #[doc(hidden)]
    pub fn id(&self) -> ColumnId {
        self.id
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its type.
    pub fn sql_type(&self) -> SqlType {
        self.sql_type
    }

    /// Whether a write that gives it no value gets one from a default or a counter.
    pub fn has_default(&self) -> bool {
        self.default.is_some()
    }

    /// Whether it may hold NULL.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }

    /// The value that this column would store for `value`, or why it would refuse it.
    /// Text is read as the column's type, as in an INSERT.
    pub fn accept(&self, value: Value) -> Result<Value> {
        let mut value = value.assign(self.sql_type).map_err(|error| self.blame(&error))?;
        if let Some(digits) = self.second_digits {
            value = value.round_seconds(digits)?;
        }
        match &value {
            Value::Null if !self.nullable => return Err(self.null_error()),
            Value::Text(text) => self.check_chars(text)?,
            _ => {}
        }
        value.check().map_err(|error| self.blame(&error))?;
        Ok(value)
    }

    /// Whether it is plain that [`Column::accept`] would give a value back as it is.
    #[inline]
    pub(crate) fn plainly_accepts(&self, value: &Value) -> bool {
        match (value, self.sql_type) {
            (Value::Null, _) => self.nullable,
            (Value::Integer(_), SqlType::Integer) | (Value::Boolean(_), SqlType::Boolean) => true,
            (Value::Text(_), SqlType::Text) => self.max_chars.is_none() && value.check().is_ok(),
            _ => false,
        }
    }

    /// [`Column::accept`] for a whole array.
    #[doc(hidden)]
    pub fn accept_array(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let mut array = assign_array(array, self.sql_type).map_err(|error| self.blame(&error))?;
        if let Some(digits) = self.second_digits {
            let (cells, mut rounded) =
                (Cells::of(&array), ColumnBuilder::new(self.sql_type, array.len()));
            for row in 0..array.len() {
                rounded.push(&cells.value(row).round_seconds(digits)?);
            }
            array = rounded.finish();
        }
        if !self.nullable && array.null_count() > 0 {
            return Err(self.null_error());
        }
        if self.max_chars.is_some() {
            array.as_string::<i32>().iter().flatten().try_for_each(|t| self.check_chars(t))?;
        }
        check_array(&array).map_err(|error| self.blame(&error))?;
        Ok(array)
    }

    fn check_chars(&self, text: &str) -> Result<()> {
        match self.max_chars {
            Some(max) if text.chars().nth(max as usize).is_some() => {
                Err(self.blame(&error!(TextTooLong, "the text is longer than the limit of {max}")))
            }
            _ => Ok(()),
        }
    }

    fn null_error(&self) -> Error {
        self.blame(&error!(NotNull, "NULL is not allowed, as the column is NOT NULL"))
    }

    fn blame(&self, error: &Error) -> Error {
        error.within(format_args!("column \"{}\"", self.name))
    }
}

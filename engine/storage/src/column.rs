//! A column, and the values that it accepts.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::data::{SqlType, Value, assign_array, check_array};
use crate::{ColumnId, Error, Result, error};

/// A column of a table, a view or a result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    id: ColumnId,
    name: String,
    sql_type: SqlType,
    nullable: bool,
    max_chars: Option<u32>,
}

impl Column {
    #[doc(hidden)]
    pub fn new(place: usize, name: impl Into<String>, sql_type: SqlType) -> Self {
        let id = ColumnId(place as u32);
        Self { id, name: name.into(), sql_type, nullable: true, max_chars: None }
    }

    #[doc(hidden)]
    pub fn forbid_null(&mut self) {
        self.nullable = false;
    }

    #[doc(hidden)]
    pub fn limit_chars(&mut self, max_chars: Option<u32>) {
        self.max_chars = max_chars;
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

    /// Whether it may hold NULL.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }

    /// The value that this column would store for `value`, or why it would refuse it.
    /// Text is read as the column's type, as in an INSERT.
    pub fn accept(&self, value: Value) -> Result<Value> {
        let value = value.assign(self.sql_type).map_err(|error| self.blame(&error))?;
        match &value {
            Value::Null if !self.nullable => return Err(self.null_error()),
            Value::Text(text) => self.check_chars(text)?,
            _ => {}
        }
        value.check().map_err(|error| self.blame(&error))?;
        Ok(value)
    }

    /// [`Column::accept`] for a whole array.
    #[doc(hidden)]
    pub fn accept_array(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let array = assign_array(array, self.sql_type).map_err(|error| self.blame(&error))?;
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

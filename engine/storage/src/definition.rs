//! What tables and views are: their names, columns and keys.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::data::{Batch, SqlType, Value, assign_array, check_array};
use crate::{ColumnId, Error, RelationId, Result, bail, error};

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

/// A table or a view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    /// Its id.
    pub id: RelationId,
    /// Its name.
    pub name: String,
    /// Its columns, in order.
    pub columns: Arc<[Column]>,
    /// The places of the columns that tell its rows apart. A view's key is derived from its
    /// query, and is empty if the view has at most one row.
    pub key: Option<Vec<usize>>,
    /// The query, if this is a view.
    pub view: Option<ViewDefinition>,
}

/// The query of a view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewDefinition {
    /// The CREATE statement, as it was given.
    pub sql: String,
    /// What each name in the query meant when the view was created.
    pub sources: Vec<Source>,
}

/// A relation that a view reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// Its name in the view's query.
    pub name: String,
    /// Its id.
    pub id: RelationId,
}

/// One step of DDL.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CatalogChange {
    /// Adds a table or a view.
    Create(Arc<Definition>),
    /// Removes one.
    Drop(RelationId),
}

impl Definition {
    /// Whether each distinct row is stored once, with its number of copies in a last, hidden
    /// column. A view without a key is, so that a row can be removed by its value.
    pub fn is_counted(&self) -> bool {
        self.view.is_some() && self.key.is_none()
    }

    /// The relations that it reads: none for a table.
    pub fn sources(&self) -> impl Iterator<Item = RelationId> + '_ {
        self.view.iter().flat_map(|view| &view.sources).map(|source| source.id)
    }

    /// The type of each column.
    pub fn types(&self) -> Arc<[SqlType]> {
        self.columns.iter().map(Column::sql_type).collect()
    }

    /// The place of the column called `name`.
    pub fn column(&self, name: &str) -> Result<usize> {
        let place = self.columns.iter().position(|column| column.name == name);
        place.ok_or_else(|| error!(UndefinedColumn, "\"{}\" has no column \"{name}\"", self.name))
    }

    /// The places of the named columns, each of which may be named once.
    pub fn places<S: AsRef<str>>(&self, names: impl IntoIterator<Item = S>) -> Result<Vec<usize>> {
        let mut places = Vec::new();
        for name in names {
            let place = self.column(name.as_ref())?;
            if places.contains(&place) {
                bail!(DuplicateColumn, "column \"{}\" is named twice", name.as_ref());
            }
            places.push(place);
        }
        Ok(places)
    }

    /// Converts a value for each column to what the table would store, or says why it would not.
    pub fn accept(&self, row: &mut [Value]) -> Result<()> {
        for (column, value) in self.columns.iter().zip(row) {
            *value = column.accept(std::mem::take(value)).map_err(|error| self.blame(&error))?;
        }
        Ok(())
    }

    /// [`Definition::accept`] for an array for each column.
    pub fn accept_arrays(&self, arrays: &[ArrayRef]) -> Result<Batch> {
        let arrays =
            self.columns.iter().zip(arrays).map(|(column, array)| column.accept_array(array));
        arrays.collect::<Result<_>>().map_err(|error| self.blame(&error))
    }

    fn blame(&self, error: &Error) -> Error {
        error.within(format_args!("table \"{}\"", self.name))
    }

    /// Refuses a view.
    pub fn expect_table(&self) -> Result<()> {
        if self.view.is_some() {
            bail!(WrongObjectType, "\"{}\" is a view. Change the tables that it reads", self.name);
        }
        Ok(())
    }
}

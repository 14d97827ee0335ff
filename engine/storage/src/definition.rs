//! What tables and views are: their names, columns and keys.

use std::sync::Arc;

use arrow::array::ArrayRef;
use serde::{Deserialize, Serialize};

use crate::data::{Batch, SqlType, Value};
use crate::{Column, Error, Layout, RelationId, Result, bail, error};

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
    /// How its segments are written.
    pub layout: Layout,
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
        let place = self.columns.iter().position(|column| column.name() == name);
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

//! Altering and dropping what exists.

use super::{Fragment, NewColumn, TableName};
use crate::statement::Source;
use crate::{Sql, Statement};

/// An ALTER TABLE or a DROP, which `execute` takes in place of text. None cascades.
#[derive(Clone, Debug)]
#[must_use]
pub struct SchemaChange(Statement);

impl SchemaChange {
    /// Adds a column to a table.
    pub fn add_column(table: impl Into<TableName>, column: NewColumn) -> Self {
        Self::alter(&table.into(), Fragment::of(" ADD COLUMN ").then(column.0))
    }

    /// Drops a column.
    pub fn drop_column(table: impl Into<TableName>, column: &str) -> Self {
        Self::alter(&table.into(), Fragment::of(" DROP COLUMN ").name(column))
    }

    /// Gives a column another name.
    pub fn rename_column(table: impl Into<TableName>, column: &str, to: &str) -> Self {
        let action = Fragment::of(" RENAME COLUMN ").name(column).words(" TO ").name(to);
        Self::alter(&table.into(), action)
    }

    /// Gives a table another name in its schema.
    pub fn rename_table(table: impl Into<TableName>, to: &str) -> Self {
        Self::alter(&table.into(), Fragment::of(" RENAME TO ").name(to))
    }

    /// Drops a table.
    pub fn drop_table(table: impl Into<TableName>) -> Self {
        Self(Fragment::of("DROP TABLE ").then(table.into().fragment()).into_definition())
    }

    /// Drops an index of a table.
    pub fn drop_index(table: impl Into<TableName>, index: &str) -> Self {
        let table = table.into();
        let index = TableName { bare: index.into(), ..table.clone() };
        let index = Fragment::of("DROP INDEX ").then(index.fragment());
        Self(index.words(" ON ").then(table.fragment()).into_definition())
    }

    fn alter(table: &TableName, action: Fragment) -> Self {
        Self(Fragment::of("ALTER TABLE ").then(table.fragment()).then(action).into_definition())
    }
}

impl Sql for SchemaChange {
    fn source(&self) -> Source<'_> {
        self.0.source()
    }
}

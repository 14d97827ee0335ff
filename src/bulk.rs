//! Appending rows of Rust's values, with no SQL and no Arrow.

use std::sync::Arc;

use freshet_actors::block_on;
use freshet_sql::write::Write;
use freshet_storage::data::{MAX_BATCH_BYTES, Value};
use freshet_storage::store::Workspace;
use freshet_storage::{Clock, Error, Privileges, Result, bail, error};

use crate::opening::Opening;
use crate::work::Work;
use crate::{Database, Params};

const BATCH_ROWS: usize = 4096;

/// Rows for a table.
pub(crate) struct NewRows {
    table: String,
    columns: Vec<String>,
    /// One row after another.
    values: Vec<Value>,
    is_trusted: bool,
}

impl NewRows {
    pub fn new(
        table: &str,
        columns: impl IntoIterator<Item: AsRef<str>>,
        rows: impl IntoIterator<Item: Params>,
    ) -> Result<Self> {
        let columns = Vec::from_iter(columns.into_iter().map(|name| name.as_ref().to_owned()));
        let (width, mut values) = (columns.len(), Vec::new());
        if width == 0 {
            bail!(InvalidArgument, "name at least one column of \"{table}\" for the rows to fill");
        }
        for (place, row) in rows.into_iter().enumerate() {
            let row = row.into_arguments().in_columns(&columns).and_then(|row| match row.len() {
                given if given == width => Ok(row),
                given => Err(error!(InvalidArgument, "it has {given} values for {width} columns")),
            });
            values.extend(row.map_err(|error| blame(&error, table, place))?);
        }
        Ok(Self { table: table.into(), columns, values, is_trusted: false })
    }

    pub fn trusted(self) -> Self {
        Self { is_trusted: true, ..self }
    }

    pub fn into_work(self, opening: &Opening) -> Result<Work<'static>> {
        Ok(Work::Rows(Arc::new(self), opening.restriction()?))
    }

    /// Inserts them, and returns their number.
    pub fn append(&self, workspace: &mut Workspace, clock: &dyn Clock) -> Result<u64> {
        let table = workspace.catalog().spelled(&self.table)?.clone();
        workspace.require(Privileges::INSERT, &table.definition)?;
        if self.is_trusted {
            workspace.require_admin(UNCHECKED)?;
        }
        let (places, width) = (table.definition.places(&self.columns)?, self.columns.len());
        let mut write = Write::new(&table, workspace, clock)?;
        write.is_trusting = self.is_trusted;
        let blame_from = |start: usize, error: Error| {
            error.row().map_or(error.clone(), |row| blame(&error, &self.table, start + row))
        };
        let (mut rest, mut written) = (&self.values[..], 0);
        while !rest.is_empty() {
            let count = first_batch(rest, width);
            let (batch, later) = rest.split_at(count * width);
            let rows = write.admit_values(&places, batch.iter().cloned().map(Some));
            rows.and_then(|rows| write.insert(rows)).map_err(|error| blame_from(written, error))?;
            (rest, written) = (later, written + count);
        }
        write.finish().map(|()| written as u64).map_err(|error| blame_from(0, error))
    }
}

/// What a user who is no admin is told that they may not do.
pub(crate) const UNCHECKED: &str = "append rows unchecked";

/// How many of some rows to write together.
fn first_batch(values: &[Value], width: usize) -> usize {
    let mut bytes = 0;
    let rows = values.chunks(width).take(BATCH_ROWS).take_while(|row| {
        let has_room = bytes < MAX_BATCH_BYTES;
        bytes += row.iter().map(Value::heap_bytes).sum::<usize>();
        has_room
    });
    rows.count()
}

/// An error in the row at `place`.
fn blame(error: &Error, table: &str, place: usize) -> Error {
    error.within(format_args!("row {} for \"{table}\"", place + 1)).at_row(place)
}

impl Database {
    /// Inserts rows that have a value for each of `columns`, and returns their number. A row is
    /// anything that can be a statement's parameters, such as a tuple or a `Vec<Value>`.
    ///
    /// Values are converted as in an INSERT, and the other columns take their defaults. An error
    /// names the table and the row, and nothing is written.
    pub fn append_rows(
        &self,
        table: &str,
        columns: impl IntoIterator<Item: AsRef<str>>,
        rows: impl IntoIterator<Item: Params>,
    ) -> Result<u64> {
        block_on(self.append_rows_async(table, columns, rows))
    }

    /// [`Database::append_rows`] as a future.
    pub async fn append_rows_async(
        &self,
        table: &str,
        columns: impl IntoIterator<Item: AsRef<str>>,
        rows: impl IntoIterator<Item: Params>,
    ) -> Result<u64> {
        let work = NewRows::new(table, columns, rows)?.into_work(&self.opening)?;
        self.opening.perform_alone(work).await?.finish().await
    }
}

//! The answer to a query.

use std::fmt;

use arrow::array::RecordBatch;
use freshet_sql::ResultSet;
use freshet_storage::data::Batch;
use freshet_storage::{Column, Result, Row};

/// The rows of a query, one at a time or as Arrow batches.
///
/// The query has run to its end. A large result waits in a temporary file, and reading that can
/// fail. No row follows an error.
pub struct Rows {
    result: ResultSet,
    /// The batch that is being read, and how many of its rows have been taken. Some are left.
    open: Option<(Batch, usize)>,
    changed: u64,
}

impl Rows {
    pub(crate) fn new(result: ResultSet) -> Self {
        Self { result, open: None, changed: 0 }
    }

    pub(crate) fn of_write(self, changed: u64) -> Self {
        Self { changed, ..self }
    }

    /// How many rows the statement inserted, updated or deleted, if it is a write with RETURNING.
    pub fn changed(&self) -> u64 {
        self.changed
    }

    /// The columns, which it has even with no rows.
    pub fn columns(&self) -> &[Column] {
        self.result.columns()
    }

    /// The rows that are left, as Arrow batches.
    pub fn into_batches(self) -> impl Iterator<Item = Result<RecordBatch>> {
        let schema = Column::schema(self.columns());
        let rest = self.open.map(|(batch, taken)| Ok(batch.slice(taken, batch.len() - taken)));
        rest.into_iter().chain(self.result).map(move |batch| {
            Ok(RecordBatch::try_new(schema.clone(), batch?.columns().cloned().collect())?)
        })
    }
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        let open =
            self.open.take().map(Ok).or_else(|| Some(self.result.next()?.map(|b| (b, 0))))?;
        Some(open.map(|(batch, place)| {
            self.open = (place + 1 < batch.len()).then(|| (batch.clone(), place + 1));
            Row::new(self.result.columns().clone(), batch, place)
        }))
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("columns", &self.columns()).finish_non_exhaustive()
    }
}

//! The answer to a query.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use freshet_sql::ResultSet;
use freshet_storage::data::Batch;
use freshet_storage::{Column, Result, Row};

/// The rows of a query, one at a time or as Arrow batches.
pub struct Rows {
    columns: Arc<[Column]>,
    /// None is empty.
    batches: VecDeque<Batch>,
    /// How many rows of the first batch have been taken.
    taken: usize,
}

impl Rows {
    pub(crate) fn new(ResultSet { columns, mut batches }: ResultSet) -> Self {
        batches.retain(|batch| !batch.is_empty());
        Self { columns, batches: batches.into(), taken: 0 }
    }

    /// The columns, which it has even with no rows.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The rows that are left, as Arrow batches.
    pub fn into_batches(self) -> impl Iterator<Item = Result<RecordBatch>> {
        let (schema, mut taken) = (Column::schema(&self.columns), self.taken);
        self.batches.into_iter().map(move |batch| {
            let start = std::mem::take(&mut taken);
            let columns = batch.columns().map(|column| column.slice(start, batch.len() - start));
            Ok(RecordBatch::try_new(schema.clone(), columns.collect())?)
        })
    }
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        let batch = self.batches.front()?;
        let row = Row::new(self.columns.clone(), batch.clone(), self.taken);
        self.taken += 1;
        if self.taken == batch.len() {
            self.batches.pop_front();
            self.taken = 0;
        }
        Some(Ok(row))
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("columns", &self.columns).finish_non_exhaustive()
    }
}

//! What a transaction does without SQL, besides its checked batches and events.

use std::sync::Arc;

use arrow::array::RecordBatch;
use freshet_actors::block_on;
use freshet_storage::Result;
use freshet_storage::store::{Catalog, Workspace};

use super::Transaction;
use crate::batches::BatchWrite;
use crate::bulk::NewRows;
use crate::opening::Opening;
use crate::work::Work;
use crate::{Params, Rows, fetch};

impl Transaction {
    /// As [`Database::append_rows`](crate::Database::append_rows). It never waits.
    pub fn append_rows(
        &mut self,
        table: &str,
        columns: impl IntoIterator<Item: AsRef<str>>,
        rows: impl IntoIterator<Item: Params>,
    ) -> Result<u64> {
        let rows = NewRows::new(table, columns, rows);
        self.write(rows.and_then(|rows| rows.into_work(&self.opening)))
    }

    /// [`Transaction::append`] for rows that are known to keep to each CHECK, UNIQUE and foreign
    /// key, which are not tested. Only an admin may call it.
    ///
    /// Types, NOT NULL and the primary key are still checked, so a row that breaks the promise does
    /// no damage. It is stored, and stays until it is deleted. Meanwhile a statement that finds rows
    /// by a UNIQUE value that several have may find only one.
    pub fn append_unchecked(&mut self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(Work::batch(BatchWrite::AppendUnchecked, table, batch, &self.opening))
    }

    /// [`Transaction::append_rows`] on the terms of [`Transaction::append_unchecked`].
    pub fn append_rows_unchecked(
        &mut self,
        table: &str,
        columns: impl IntoIterator<Item: AsRef<str>>,
        rows: impl IntoIterator<Item: Params>,
    ) -> Result<u64> {
        let rows = NewRows::new(table, columns, rows);
        self.write(rows.and_then(|rows| rows.trusted().into_work(&self.opening)))
    }

    /// As [`Database::fetch_by_index`](crate::Database::fetch_by_index).
    pub fn fetch_by_index(&mut self, table: &str, index: &str, key: impl Params) -> Result<Rows> {
        let mut rows =
            self.look(|opening, seen| fetch::by_index(opening, seen, table, index, key))?;
        rows.report_to(&self.result_failed);
        Ok(rows)
    }

    /// Reads what it sees, as a statement of its own.
    pub(crate) fn look<T>(
        &mut self,
        read: impl FnOnce(&Arc<Opening>, &Workspace) -> Result<T>,
    ) -> Result<T> {
        let engine = &self.opening.core()?.engine;
        if self.pinned.is_none() && engine.is_tick_due() {
            block_on(engine.tick());
        }
        self.as_statement(|opening, seen| read(opening, seen))
    }

    /// The relations that its next statement would see.
    pub(crate) fn catalog(&mut self) -> Result<Arc<Catalog>> {
        self.opening.for_listing()?;
        self.prepare_with(|_, snapshot, draft| {
            Ok(Workspace::new(snapshot, draft)?.catalog().clone())
        })
    }

    pub(crate) fn opening(&self) -> &Arc<Opening> {
        &self.opening
    }
}

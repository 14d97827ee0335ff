//! Several statements that commit together or not at all.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use freshet_actors::block_on;
use freshet_storage::store::Draft;
use freshet_storage::{Error, Result, Version, error};

use crate::batches::BatchWrite;
use crate::opening::Opening;
use crate::work::Work;
use crate::{Outcome, Params, Rows};

/// A transaction, at the level READ COMMITTED. Dropping it rolls it back.
///
/// Each statement sees the latest commit and this transaction's own writes. Nobody waits for a row:
/// if another transaction changes the same one first, this one fails with
/// [`ErrorKind::Conflict`](crate::ErrorKind::Conflict), and can be run again.
///
/// After a statement has failed, or its future has been dropped half way, the transaction can only
/// be rolled back.
pub struct Transaction {
    /// It is taken out while a statement runs, and put back only if that succeeds.
    draft: Option<Draft>,
    opening: Arc<Opening>,
}

fn failed() -> Error {
    error!(
        TransactionFailed,
        "a statement in this transaction has failed, so it can only be rolled back"
    )
}

impl Transaction {
    pub(crate) fn new(opening: Arc<Opening>) -> Self {
        Self { draft: Some(Draft::default()), opening }
    }

    /// Runs one statement, and returns how many rows it inserted, updated or deleted.
    pub fn execute(&mut self, sql: &str, params: impl Params) -> Result<u64> {
        block_on(self.execute_async(sql, params))
    }

    /// [`Transaction::execute`] as a future.
    pub async fn execute_async(&mut self, sql: &str, params: impl Params) -> Result<u64> {
        let statement =
            self.opening.core().and_then(|core| core.prepare(sql)).inspect_err(|_| self.abort())?;
        self.perform(Work::Statement(&statement, &params.into_values())).await.map(Outcome::changed)
    }

    /// Runs a query.
    pub fn query(&mut self, sql: &str, params: impl Params) -> Result<Rows> {
        block_on(self.query_async(sql, params))
    }

    /// [`Transaction::query`] as a future.
    pub async fn query_async(&mut self, sql: &str, params: impl Params) -> Result<Rows> {
        let statement = self
            .opening
            .core()
            .and_then(|core| core.prepare_query(sql))
            .inspect_err(|_| self.abort())?;
        self.perform(Work::Statement(&statement, &params.into_values())).await?.rows()
    }

    /// As [`Database::append`](crate::Database::append). It never waits, so it has no async form.
    pub fn append(&mut self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(BatchWrite::Append, table, batch)
    }

    /// As [`Database::upsert`](crate::Database::upsert). It never waits.
    pub fn upsert(&mut self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(BatchWrite::Upsert, table, batch)
    }

    /// As [`Database::delete`](crate::Database::delete). It never waits.
    pub fn delete(&mut self, table: &str, keys: &RecordBatch) -> Result<u64> {
        self.write(BatchWrite::Delete, table, keys)
    }

    /// Commits, and returns the commit's version. With no net change, it returns the latest version.
    pub fn commit(self) -> Result<Version> {
        block_on(self.commit_async())
    }

    /// [`Transaction::commit`] as a future. If it is dropped, the commit happens whole or not at all.
    pub async fn commit_async(self) -> Result<Version> {
        self.opening.core()?.commit(self.draft.ok_or_else(failed)?, false).await
    }

    /// Discards its writes.
    pub fn rollback(self) {}

    pub(crate) fn abort(&mut self) {
        self.draft = None;
    }

    fn write(&mut self, write: BatchWrite, table: &str, batch: &RecordBatch) -> Result<u64> {
        block_on(self.perform(Work::Batch(write, table, batch))).map(Outcome::changed)
    }

    pub(crate) async fn perform(&mut self, work: Work<'_>) -> Result<Outcome> {
        let core = self.opening.core()?;
        let mut draft = self.draft.take().ok_or_else(failed)?;
        let outcome = core.perform(work, core.engine.store().snapshot(), &mut draft).await?;
        self.draft = Some(draft);
        Ok(outcome)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("failed", &self.draft.is_none()).finish()
    }
}

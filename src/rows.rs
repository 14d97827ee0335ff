//! The answer to a query.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use freshet_actors::{Engine, block_on};
use freshet_sql::{Interrupt, ResultSet};
use freshet_storage::data::{Batch, SqlType, Value};
use freshet_storage::{Column, FromRow, Result, Row, bail};
use futures::{Stream, stream};

use crate::opening::Opening;

/// The rows of a query, one at a time or as Arrow batches. No row follows an error.
///
/// A result of up to about 1 MiB is whole from the start. The rest of a larger one is computed as it
/// is read, from the version at which the query began, whatever is written meanwhile. Until that
/// ends or this is dropped, it keeps that version and holds the database open. After `close` it
/// gives an error.
pub struct Rows {
    result: ResultSet,
    /// The batch that is being read, and how many of its rows have been taken. Some are left.
    open: Option<(Batch, usize)>,
    changed: u64,
    /// Tells its transaction of an error.
    has_failed: Option<Arc<AtomicBool>>,
    /// It comes after `result`, so that the query ends before the database can close.
    running: Option<Box<Running>>,
}

/// What a query needs in order to go on.
struct Running {
    engine: Arc<Engine>,
    interrupt: Interrupt,
    opening: Option<Arc<Opening>>,
}

impl Running {
    async fn next(&self, result: &mut ResultSet) -> Result<Option<Batch>> {
        let check_open = || self.opening.iter().try_for_each(|opening| opening.core().map(drop));
        check_open()?;
        let next = pin!(async { result.next_async().await.transpose() });
        let next = self.engine.enter(self.interrupt.guard(next)).await;
        // A close takes away files and tasks, so it is the cause of whatever came meanwhile.
        check_open().and(next)
    }
}

impl Rows {
    /// The rows of a query that has ended.
    #[inline]
    pub(crate) fn new(result: ResultSet) -> Self {
        Self { result, open: None, changed: 0, has_failed: None, running: None }
    }

    /// The rows of a query that may still be running.
    #[inline]
    pub(crate) fn of_query(result: ResultSet, engine: &Arc<Engine>, interrupt: &Interrupt) -> Self {
        let running = result.is_running().then(|| {
            Box::new(Running {
                engine: engine.clone(),
                interrupt: interrupt.clone(),
                opening: None,
            })
        });
        Self { running, ..Self::new(result) }
    }

    /// One row of one column.
    pub(crate) fn of_value(name: &str, sql_type: SqlType, value: Value) -> Result<Self> {
        ResultSet::of_values(Column::new(0, name, sql_type), [value]).map(Self::new)
    }

    pub(crate) fn of_write(self, changed: u64) -> Self {
        Self { changed, ..self }
    }

    /// Makes a query that is still running depend on `opening`.
    pub(crate) fn tie(&mut self, opening: &Arc<Opening>) {
        self.running.iter_mut().for_each(|running| running.opening = Some(opening.clone()));
    }

    /// Has an error among its rows set `has_failed`.
    pub(crate) fn report_to(&mut self, has_failed: &Arc<AtomicBool>) {
        self.has_failed = Some(has_failed.clone());
    }

    /// The columns, which it has even with no rows.
    pub fn columns(&self) -> &[Column] {
        self.result.columns()
    }

    /// How many rows the statement inserted, updated or deleted, if it is a write with RETURNING.
    pub fn changed(&self) -> u64 {
        self.changed
    }

    /// [`Iterator::next`] as a future. No row is lost if it is dropped.
    pub async fn next_async(&mut self) -> Option<Result<Row>> {
        if let Err(error) = self.fill().await? {
            return Some(Err(error));
        }
        self.take_row().map(Ok)
    }

    /// The rows that are left, as a stream.
    pub fn into_stream(self) -> impl Stream<Item = Result<Row>> + Send + Unpin {
        Box::pin(stream::unfold(self, |mut rows| async { Some((rows.next_async().await?, rows)) }))
    }

    /// The rows that are left, as Arrow batches.
    pub fn into_batches(mut self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        std::iter::from_fn(move || block_on(self.next_batch()))
    }

    /// The rows that are left, as a stream of Arrow batches.
    pub fn into_batch_stream(self) -> impl Stream<Item = Result<RecordBatch>> + Send + Unpin {
        Box::pin(stream::unfold(self, |mut rows| async { Some((rows.next_batch().await?, rows)) }))
    }

    /// Opens the next batch, unless one is open. It is `None` at the end.
    async fn fill(&mut self) -> Option<Result<()>> {
        if self.open.is_some() {
            return Some(Ok(()));
        }
        let next = match &self.running {
            Some(running) => Box::pin(running.next(&mut self.result)).await.transpose(),
            None => self.result.next(),
        };
        self.take_batch(next)
    }

    /// The next row of a query that has ended, with no future to set up.
    #[inline]
    fn next_ended(&mut self) -> Option<Result<Row>> {
        if self.open.is_none() {
            let next = self.result.next();
            if let Err(error) = self.take_batch(next)? {
                return Some(Err(error));
            }
        }
        self.take_row().map(Ok)
    }

    #[inline]
    fn take_batch(&mut self, next: Option<Result<Batch>>) -> Option<Result<()>> {
        if let (Some(Err(_)), Some(has_failed)) = (&next, &self.has_failed) {
            has_failed.store(true, Ordering::SeqCst);
        }
        if !matches!(next, Some(Ok(_))) {
            self.result.clear();
            self.running = None;
        }
        Some(next?.map(|batch| self.open = Some((batch, 0))))
    }

    #[inline]
    fn take_row(&mut self) -> Option<Row> {
        let (batch, place) = self.open.take()?;
        self.open = (place + 1 < batch.len()).then(|| (batch.clone(), place + 1));
        Some(Row::new(self.result.columns().clone(), batch, place))
    }

    async fn next_batch(&mut self) -> Option<Result<RecordBatch>> {
        if let Err(error) = self.fill().await? {
            return Some(Err(error));
        }
        let (batch, taken) = self.open.take()?;
        let rest = if taken == 0 { batch } else { batch.slice(taken, batch.len() - taken) };
        let schema = Column::schema(self.columns());
        Some(RecordBatch::try_new(schema, rest.columns().cloned().collect()).map_err(Into::into))
    }

    /// Its row, if it has one and no more.
    pub(crate) async fn only(mut self) -> Result<Option<Row>> {
        let [first, second] = match self.running {
            Some(_) => [self.next_async().await.transpose()?, self.next_async().await.transpose()?],
            None => [self.next_ended().transpose()?, self.next_ended().transpose()?],
        };
        if second.is_some() {
            bail!(TooManyRows, "the query gave more than one row. Add LIMIT 1, or use query");
        }
        Ok(first)
    }

    pub(crate) async fn all<T: FromRow>(mut self) -> Result<Vec<T>> {
        let mut all = Vec::new();
        while let Some(row) = self.next_async().await {
            all.push(T::from_row(&row?)?);
        }
        Ok(all)
    }

    /// Runs the query to its end, and gives the number of rows that were changed.
    pub(crate) async fn finish(mut self) -> Result<u64> {
        while self.running.is_some() {
            self.open = None;
            self.fill().await.transpose()?;
        }
        Ok(self.changed)
    }
}

impl Iterator for Rows {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.take_row().map(Ok).or_else(|| block_on(self.next_async()))
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("columns", &self.columns()).finish_non_exhaustive()
    }
}

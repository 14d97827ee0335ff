//! The answer to a query, which may be larger than memory.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use freshet_storage::data::{Batch, ColumnarBuffer, Value};
use freshet_storage::{Column, Error, Piece, PieceCursor, Pieces, Result, error};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;

use crate::stack;

/// The answer to a query, a batch at a time. No batch is empty, and none follows an error.
///
/// It is an iterator only if its query has ended. [`ResultSet::next_async`] reads any.
pub struct ResultSet {
    columns: Arc<[Column]>,
    /// The next batch, if it is the only one. Such a result allocates nothing, and is quick to move.
    sole: Option<Batch>,
    many: Option<Box<Many>>,
}

struct Many {
    /// The next batches.
    held: VecDeque<Batch>,
    /// Where those after them are.
    rest: Option<Rest>,
}

enum Rest {
    Staged(Box<(Pieces, PieceCursor)>),
    Running(Running),
}

/// A query that computes its batches as they are asked for. The lock only makes it `Sync`.
struct Running(Mutex<BoxStream<'static, Result<Batch>>>);

impl Drop for Running {
    fn drop(&mut self) {
        stack::on_deep_stack(|| *self.0.get_mut() = futures::stream::empty().boxed());
    }
}

impl ResultSet {
    #[inline]
    pub(crate) fn of_batch(columns: Arc<[Column]>, batch: Batch) -> Self {
        Self { columns, sole: Some(batch).filter(|batch| !batch.is_empty()), many: None }
    }

    fn of_many(columns: Arc<[Column]>, held: VecDeque<Batch>, rest: Option<Rest>) -> Self {
        Self { columns, sole: None, many: Some(Many { held, rest }.into()) }
    }

    /// An answer whose batches are all in memory. None is empty.
    pub fn of_batches(columns: Arc<[Column]>, batches: impl IntoIterator<Item = Batch>) -> Self {
        Self::of_many(columns, batches.into_iter().collect(), None)
    }

    pub(crate) fn of_running(
        columns: Arc<[Column]>,
        first: Vec<Batch>,
        rest: BoxStream<'static, Result<Batch>>,
    ) -> Self {
        Self::of_many(columns, first.into(), Some(Rest::Running(Running(rest.into()))))
    }

    #[inline]
    fn rest(&self) -> Option<&Rest> {
        self.many.as_ref()?.rest.as_ref()
    }

    /// Whether its query has yet to end.
    #[inline]
    pub fn is_running(&self) -> bool {
        matches!(self.rest(), Some(Rest::Running(_)))
    }

    /// The next batch. Poll it within a tokio runtime. No batch is lost if the future is dropped.
    pub async fn next_async(&mut self) -> Option<Result<Batch>> {
        let due = self.many.as_mut().filter(|many| many.held.is_empty());
        let Some(Rest::Running(running)) = due.and_then(|many| many.rest.as_mut()) else {
            return self.next();
        };
        let next = stack::poll(true, running.0.get_mut().next());
        let next = AssertUnwindSafe(next).catch_unwind().await;
        let next = next.unwrap_or_else(|panic| Some(Err(Error::from_panic(&*panic))));
        self.end_unless_more(next)
    }

    /// Gives up the batches that are left.
    #[inline]
    pub fn clear(&mut self) {
        (self.sole, self.many) = Default::default();
    }

    fn end_unless_more(&mut self, next: Option<Result<Batch>>) -> Option<Result<Batch>> {
        if !matches!(next, Some(Ok(_))) {
            self.clear();
        }
        next
    }

    /// All its batches, if the query has ended and they are in memory.
    pub fn whole(&self) -> Option<impl Iterator<Item = &Batch>> {
        let held = self.many.iter().flat_map(|many| &many.held);
        self.rest().is_none().then(|| self.sole.iter().chain(held))
    }

    /// An answer of one column.
    pub fn of_values(column: Column, values: impl IntoIterator<Item = Value>) -> Result<Self> {
        let mut rows = ColumnarBuffer::new([column.sql_type()]);
        values.into_iter().try_for_each(|value| rows.push([value]))?;
        Ok(Self::of_batch([column].into(), rows.into()))
    }

    /// The rows that enter in `pieces`. If some are in a file, that is opened now, so that they can
    /// still be read once the database has closed and let go of its folder.
    pub(crate) fn of_pieces(columns: Arc<[Column]>, pieces: Pieces) -> Result<Self> {
        let (mut held, mut cursor) = (VecDeque::new(), PieceCursor::default());
        while let Some(piece) = cursor.next(&pieces, |_| true)? {
            let is_staged = matches!(piece, Cow::Owned(_));
            held.extend(entering(piece));
            if is_staged {
                let rest = Some(Rest::Staged((pieces, cursor).into()));
                return Ok(Self::of_many(columns, held, rest));
            }
        }
        Ok(Self::of_many(columns, held, None))
    }

    /// Its columns.
    #[inline]
    pub fn columns(&self) -> &Arc<[Column]> {
        &self.columns
    }
}

fn entering(piece: Cow<Piece>) -> Option<Batch> {
    if let Piece::Rows(rows) = &*piece { rows.after.clone() } else { None }
}

impl Iterator for ResultSet {
    type Item = Result<Batch>;

    #[inline]
    fn next(&mut self) -> Option<Result<Batch>> {
        let Some(many) = &mut self.many else { return self.sole.take().map(Ok) };
        if let Some(batch) = many.held.pop_front() {
            return Some(Ok(batch));
        }
        let next = match many.rest.as_mut()? {
            Rest::Staged(staged) => {
                let (pieces, cursor) = &mut **staged;
                cursor.next(pieces, |_| true).map(|piece| piece.and_then(entering)).transpose()
            }
            Rest::Running(_) => Some(Err(error!(Internal, "the query has not ended"))),
        };
        self.end_unless_more(next)
    }
}

//! The answer to a query, which may be larger than memory.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use freshet_storage::data::{Batch, ColumnarBuffer, Value};
use freshet_storage::{Column, Piece, PieceCursor, Pieces, Result};

/// The answer to a query, a batch at a time. No batch is empty, and none follows an error.
pub struct ResultSet {
    columns: Arc<[Column]>,
    /// The next batches.
    held: VecDeque<Batch>,
    /// Where those after them are.
    rest: Option<Box<(Pieces, PieceCursor)>>,
}

impl ResultSet {
    pub(crate) fn of_batch(columns: Arc<[Column]>, batch: Batch) -> Self {
        let held = Some(batch).filter(|batch| !batch.is_empty()).into_iter().collect();
        Self { columns, held, rest: None }
    }

    /// An answer whose batches are all in memory. None is empty.
    pub fn of_batches(columns: Arc<[Column]>, batches: impl IntoIterator<Item = Batch>) -> Self {
        Self { columns, held: batches.into_iter().collect(), rest: None }
    }

    /// All its batches, if the query has ended and they are in memory.
    pub fn whole(&self) -> Option<impl Iterator<Item = &Batch>> {
        self.rest.is_none().then(|| self.held.iter())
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
                return Ok(Self { columns, held, rest: Some(Box::new((pieces, cursor))) });
            }
        }
        Ok(Self { columns, held, rest: None })
    }

    /// Its columns.
    pub fn columns(&self) -> &Arc<[Column]> {
        &self.columns
    }
}

fn entering(piece: Cow<Piece>) -> Option<Batch> {
    if let Piece::Rows(rows) = &*piece { rows.after.clone() } else { None }
}

impl Iterator for ResultSet {
    type Item = Result<Batch>;

    fn next(&mut self) -> Option<Result<Batch>> {
        if let Some(batch) = self.held.pop_front() {
            return Some(Ok(batch));
        }
        let (pieces, cursor) = self.rest.as_deref_mut()?;
        let next = cursor.next(pieces, |_| true).map(|piece| piece.and_then(entering)).transpose();
        if !matches!(next, Some(Ok(_))) {
            self.rest = None;
        }
        next
    }
}

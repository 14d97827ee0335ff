//! Immutable rows, shared and not copied: Arrow columns, or a few rows not yet made columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::{concat, take};

use super::{Cells, ColumnarBuffer, Value};
use crate::Result;

/// The most rows in one piece of a commit, one chunk of a table or one batch in a flow.
pub const MAX_BATCH_ROWS: usize = 16_384;

/// A batch is cut at about this size, unless it is a single row.
pub const MAX_BATCH_BYTES: usize = 16 << 20;

/// How many rows of up to `row_bytes` fit in a batch.
pub fn rows_per_batch(row_bytes: usize) -> usize {
    (MAX_BATCH_BYTES / row_bytes.max(1)).clamp(1, MAX_BATCH_ROWS)
}

/// Rows of one or more columns. Cloning shares them.
#[derive(Clone, Debug)]
pub enum Batch {
    /// Held row by row.
    Rows(Arc<ColumnarBuffer>),
    /// Held as arrays of equal length, each with the Arrow type of a SQL type.
    Columns(Arc<[ArrayRef]>),
}

impl From<ColumnarBuffer> for Batch {
    #[inline]
    fn from(buffer: ColumnarBuffer) -> Self {
        Self::Rows(Arc::new(buffer))
    }
}

impl FromIterator<ArrayRef> for Batch {
    fn from_iter<I: IntoIterator<Item = ArrayRef>>(columns: I) -> Self {
        Self::Columns(columns.into_iter().collect())
    }
}

impl Batch {
    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Rows(buffer) => buffer.len(),
            Self::Columns(columns) => columns.first().map_or(0, |column| column.len()),
        }
    }

    /// Whether it has no row.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of columns.
    #[inline]
    pub fn width(&self) -> usize {
        match self {
            Self::Rows(buffer) => buffer.types().len(),
            Self::Columns(columns) => columns.len(),
        }
    }

    /// Roughly the bytes of its values.
    #[inline]
    pub fn bytes(&self) -> usize {
        match self {
            Self::Rows(buffer) => buffer.bytes(),
            Self::Columns(columns) => columns.iter().map(|c| Cells::of(c).bytes(0, c.len())).sum(),
        }
    }

    /// No row of it takes more bytes than this.
    pub fn widest_row(&self) -> usize {
        match self {
            Self::Rows(buffer) => buffer.widest_row(),
            Self::Columns(columns) => columns.iter().map(|c| Cells::of(c).widest()).sum(),
        }
    }

    /// One column.
    #[inline]
    pub fn column(&self, column: usize) -> &ArrayRef {
        match self {
            Self::Rows(buffer) => buffer.column(column),
            Self::Columns(columns) => &columns[column],
        }
    }

    /// Every column.
    pub fn columns(&self) -> impl Iterator<Item = &ArrayRef> {
        (0..self.width()).map(|column| self.column(column))
    }

    /// One value.
    #[inline]
    pub fn value(&self, row: usize, column: usize) -> Value {
        match self {
            Self::Rows(buffer) => buffer.row(row)[column].clone(),
            Self::Columns(columns) => Cells::of(&columns[column]).value(row),
        }
    }

    /// The values of one row.
    pub fn row(&self, row: usize) -> impl Iterator<Item = Value> {
        (0..self.width()).map(move |column| self.value(row, column))
    }

    /// `len` rows from `start` on.
    pub fn slice(&self, start: usize, len: usize) -> Self {
        match self {
            _ if len == self.len() => self.clone(),
            Self::Rows(buffer) => buffer.take(start..start + len).into(),
            Self::Columns(columns) => columns.iter().map(|c| c.slice(start, len)).collect(),
        }
    }

    /// The given rows, in the given order.
    pub fn take(&self, rows: &[u32]) -> Result<Self> {
        if rows.iter().copied().eq(0..self.len() as u32) {
            return Ok(self.clone());
        }
        match self {
            Self::Rows(buffer) => Ok(buffer.take(rows.iter().map(|&row| row as usize)).into()),
            Self::Columns(columns) => {
                let rows = UInt32Array::from(rows.to_vec());
                columns.iter().map(|column| Ok(take(column, &rows, None)?)).collect()
            }
        }
    }

    /// The rows of one or more batches with the same columns, as columns.
    pub fn concat(batches: &[Self]) -> Result<Self> {
        let column = |column| {
            let arrays: Vec<_> = batches.iter().map(|b| b.column(column).as_ref()).collect();
            Ok(concat(&arrays)?)
        };
        (0..batches[0].width()).map(column).collect()
    }

    /// Each row as many times as its count, in batches within the bounds.
    pub fn repeat(self, counts: Vec<i64>) -> impl Iterator<Item = Result<Self>> {
        let most = rows_per_batch(self.widest_row());
        let copies = |(row, count)| std::iter::repeat_n(row, count as usize);
        let mut rows = (0..).zip(counts).flat_map(copies);
        std::iter::from_fn(move || {
            let rows: Vec<u32> = rows.by_ref().take(most).collect();
            (!rows.is_empty()).then(|| self.take(&rows))
        })
    }

    /// Its rows in order, in batches within [`MAX_BATCH_ROWS`] and [`MAX_BATCH_BYTES`].
    pub fn bounded(self) -> impl Iterator<Item = Self> {
        let mut start = 0;
        std::iter::from_fn(move || {
            let mut len = (self.len() - start).min(MAX_BATCH_ROWS);
            let mut part = (len > 0).then(|| self.slice(start, len))?;
            while len > 1 && part.bytes() > MAX_BATCH_BYTES {
                len /= 2;
                part = part.slice(0, len);
            }
            start += len;
            Some(part)
        })
    }
}

//! Rows that arrive one at a time, and become columns on demand.
//!
//! Building Arrow arrays for one row costs more than the rest of its commit. So single rows are
//! held as they come, and a column is extracted when something first asks for it:
//!
//! ```text
//! push (1, 'a', 10)   push (2, 'b', 20)   column(2) = [10, 20]   columns 0 and 1 cost nothing
//! ```

use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch};

use super::{ColumnBuilder, SqlType, Value};
use crate::{Result, bail};

/// Holds rows, and hands out their columns as Arrow arrays, each extracted at most once.
#[derive(Clone, Debug)]
pub struct ColumnarBuffer {
    types: Arc<[SqlType]>,
    /// Row after row.
    values: Vec<Value>,
    rows: usize,
    heap_bytes: usize,
    columns: OnceLock<Box<[OnceLock<ArrayRef>]>>,
}

/// What a row takes outside its values. A vector counts even if it is NULL, as it does in a column.
#[inline]
fn heap_bytes(row: &[Value], types: &[SqlType]) -> usize {
    let bytes = |(value, sql_type): (&Value, &SqlType)| match sql_type {
        SqlType::Vector { .. } => sql_type.fixed_bytes(),
        _ => value.heap_bytes(),
    };
    row.iter().zip(types).map(bytes).sum()
}

impl ColumnarBuffer {
    /// An empty buffer for rows of these types.
    #[inline]
    pub fn new(types: impl Into<Arc<[SqlType]>>) -> Self {
        let (values, columns) = Default::default();
        Self { types: types.into(), values, rows: 0, heap_bytes: 0, columns }
    }

    /// Row after row of values that are known to have these types, of which there is at least one.
    #[doc(hidden)]
    #[inline]
    pub fn of_fitting(types: Arc<[SqlType]>, values: Vec<Value>) -> Self {
        debug_assert!(values.len().is_multiple_of(types.len()));
        debug_assert!(values.iter().zip(types.iter().cycle()).all(|(it, &to)| it.is_of(to)));
        let rows = values.chunks(types.len());
        let (rows, heap_bytes) = (rows.len(), rows.map(|row| heap_bytes(row, &types)).sum());
        Self { types, values, rows, heap_bytes, columns: OnceLock::new() }
    }

    /// Adds a row, and forgets the columns extracted so far.
    ///
    /// It is an error, and changes nothing, unless the row has one value for each column, NULL or
    /// of the column's type.
    pub fn push(&mut self, row: impl IntoIterator<Item = Value>) -> Result<()> {
        let start = self.values.len();
        self.values.extend(row);
        let row = &self.values[start..];
        let fits = |(value, &to): (&Value, _)| value.is_of(to);
        if row.len() != self.types.len() || !row.iter().zip(&*self.types).all(fits) {
            let row = self.values.split_off(start);
            bail!(TypeMismatch, "the row {row:?} does not have the types {:?}", self.types);
        }
        self.heap_bytes += heap_bytes(row, &self.types);
        self.rows += 1;
        self.columns.take();
        Ok(())
    }

    /// Adds the rows of a buffer with the same types.
    #[doc(hidden)]
    pub fn extend(&mut self, other: &Self) {
        debug_assert_eq!(self.types, other.types);
        self.values.extend_from_slice(&other.values);
        self.heap_bytes += other.heap_bytes;
        self.rows += other.rows;
        self.columns.take();
    }

    /// Removes the first `count` rows, or all if there are fewer, and returns them.
    pub fn drain_front(&mut self, count: usize) -> Self {
        let mut front = Self::new(self.types.clone());
        front.rows = count.min(self.rows);
        front.values = self.values.drain(..front.rows * self.types.len()).collect();
        front.heap_bytes = (0..front.rows).map(|row| heap_bytes(front.row(row), &self.types)).sum();
        self.rows -= front.rows;
        self.heap_bytes -= front.heap_bytes;
        self.columns.take();
        front
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.rows
    }

    /// Whether it holds no row.
    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    /// The type of each column.
    #[inline]
    pub fn types(&self) -> &[SqlType] {
        &self.types
    }

    /// Roughly the memory that its rows take.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.values.len() * size_of::<Value>() + self.heap_bytes
    }

    /// One row. Panics if there is no such row.
    #[inline]
    pub fn row(&self, row: usize) -> &[Value] {
        &self.values[row * self.types.len()..][..self.types.len()]
    }

    /// One column, extracted now unless it has been since the rows last changed. Panics if there
    /// is no such column.
    pub fn column(&self, column: usize) -> &ArrayRef {
        let columns = self.columns.get_or_init(|| vec![OnceLock::new(); self.types.len()].into());
        columns[column].get_or_init(|| {
            let mut builder = ColumnBuilder::new(self.types[column], self.rows);
            self.values.iter().skip(column).step_by(self.types.len()).for_each(|v| builder.push(v));
            builder.finish()
        })
    }

    /// All its rows as an Arrow batch, with a name for each column.
    pub fn to_batch(
        &self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<RecordBatch> {
        let names: Vec<_> = names.into_iter().collect();
        if names.len() != self.types.len() {
            bail!(
                InvalidArgument,
                "{} names were given for {} columns",
                names.len(),
                self.types.len()
            );
        }
        let column = |(place, name)| (name, self.column(place).clone(), true);
        Ok(RecordBatch::try_from_iter_with_nullable(names.iter().enumerate().map(column))?)
    }

    /// Whether a column has been extracted.
    pub fn is_extracted(&self, column: usize) -> bool {
        self.columns.get().and_then(|columns| columns.get(column)?.get()).is_some()
    }

    /// No row of it takes more bytes than this, as columns.
    pub(super) fn widest_row(&self) -> usize {
        let fixed = self.types.iter().map(|sql_type| sql_type.fixed_bytes().min(32)).sum::<usize>();
        fixed + (0..self.rows).map(|row| heap_bytes(self.row(row), &self.types)).max().unwrap_or(0)
    }

    /// A buffer of the given rows of this one.
    pub(super) fn take(&self, rows: impl Iterator<Item = usize>) -> Self {
        let mut taken = Self::new(self.types.clone());
        rows.for_each(|row| taken.push(self.row(row).iter().cloned()).expect("the same types"));
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Cells;

    #[test]
    fn a_column_is_extracted_once_and_only_when_asked_for() {
        let mut buffer = ColumnarBuffer::new([SqlType::Integer, SqlType::Text]);
        buffer.push([1.into(), "a".into()]).unwrap();
        buffer.push([Value::Null, "b".into()]).unwrap();
        assert!(!buffer.is_extracted(0));

        let first = buffer.column(0).clone();
        assert!(Arc::ptr_eq(&first, buffer.column(0)));
        assert!(buffer.is_extracted(0) && !buffer.is_extracted(1));
        assert_eq!(Cells::of(&first).value(1), Value::Null);

        buffer.push([3.into(), Value::Null]).unwrap();
        assert!(!buffer.is_extracted(0));
        assert_eq!(buffer.drain_front(2).row(1), [Value::Null, "b".into()]);
        assert_eq!(Cells::of(buffer.column(0)).value(0), 3.into());
    }

    #[test]
    fn a_row_that_does_not_fit_changes_nothing() {
        let mut buffer = ColumnarBuffer::new([SqlType::Integer]);
        assert!(buffer.push(["one".into()]).is_err());
        assert!(buffer.push([1.into(), 2.into()]).is_err());
        assert_eq!((buffer.len(), buffer.bytes()), (0, 0));
    }
}

//! What passes between operators: columns, and a signed weight for each row.

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::FilterBuilder;
use freshet_storage::Result;
use freshet_storage::data::{
    Batch, ColumnBuilder, KeyRef, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType,
};

/// Rows that enter a relation as often as their weights say, or leave it where those are negative.
/// There may be no columns, as in the input of `count(*)`.
pub(crate) struct Weighted {
    pub columns: Vec<ArrayRef>,
    pub weights: Vec<i64>,
}

impl Weighted {
    pub fn uniform(columns: Vec<ArrayRef>, rows: usize, weight: i64) -> Self {
        Self { columns, weights: vec![weight; rows] }
    }

    /// The first columns of encoded rows, in batches, without the rows whose weight is zero.
    pub fn decode<'a>(
        rows: impl Iterator<Item = (impl Into<KeyRef<'a>>, i64)>,
        types: &[SqlType],
    ) -> impl Iterator<Item = Self> {
        let rows = rows.map(|(row, weight)| (row.into(), weight));
        let mut rows = rows.filter(|&(_, weight)| weight != 0).peekable();
        std::iter::from_fn(move || {
            rows.peek()?;
            let mut columns: Vec<_> = types.iter().map(|&t| ColumnBuilder::new(t, 1)).collect();
            let (mut weights, mut bytes) = (Vec::new(), 0);
            while weights.len() < MAX_BATCH_ROWS
                && bytes < MAX_BATCH_BYTES
                && let Some((row, weight)) = rows.next()
            {
                row.decode_into(&mut columns);
                weights.push(weight);
                bytes += row.heap_bytes();
            }
            Some(Self {
                columns: columns.into_iter().map(ColumnBuilder::finish).collect(),
                weights,
            })
        })
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// No row of it takes more bytes than this.
    pub fn widest_row(&self) -> usize {
        Batch::from_iter(self.columns.iter().cloned()).widest_row()
    }

    pub fn slice(&self, start: usize, len: usize) -> Self {
        let columns = self.columns.iter().map(|column| column.slice(start, len)).collect();
        Self { columns, weights: self.weights[start..start + len].to_vec() }
    }

    /// The rows for which `keep` is true, and not false or NULL.
    pub fn filter(self, keep: &BooleanArray) -> Result<Self> {
        let filter = FilterBuilder::new(keep).optimize().build();
        if filter.count() == self.len() {
            return Ok(self);
        }
        let columns = self.columns.iter().map(|column| filter.filter(column));
        let weights = self.weights.into_iter().zip(keep).filter(|(_, keep)| *keep == Some(true));
        Ok(Self {
            columns: columns.collect::<Result<_, _>>()?,
            weights: weights.map(|(w, _)| w).collect(),
        })
    }
}

/// A sum of weights.
pub(crate) trait Weight {
    /// Adds a weight. Only joins of joins can pass 2^63 rows, and that panics, which stops the flow.
    fn gain(&mut self, weight: i64);
}

impl Weight for i64 {
    #[inline]
    fn gain(&mut self, weight: i64) {
        *self = self.checked_add(weight).expect("a view's query counts over 2^63 rows");
    }
}

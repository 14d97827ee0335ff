//! The changes of many small commits to one table, which go through the circuit as one batch.
//!
//! An operator has a cost for each batch that is that of some hundred rows.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::concat;
use freshet_storage::data::{Batch, MAX_BATCH_BYTES};
use freshet_storage::{Definition, Result};

/// A batch of so many rows gains nothing by being copied.
const AMPLE_ROWS: usize = 4096;

/// Changes to one revision of a table, in the order in which they came.
pub(super) struct Gathered {
    pub table: Arc<Definition>,
    parts: Vec<Batch>,
    pub weights: Vec<i64>,
    bytes: usize,
}

impl Gathered {
    pub fn new(table: Arc<Definition>) -> Self {
        Self { table, parts: Vec::new(), weights: Vec::new(), bytes: 0 }
    }

    /// Whether `batch` is to go through the circuit with the rows that it has.
    pub fn takes(&self, batch: &Batch) -> bool {
        self.weights.len().max(batch.len()) < AMPLE_ROWS
            && self.bytes + batch.bytes() <= MAX_BATCH_BYTES
    }

    pub fn add(&mut self, batch: &Batch, weight: i64) {
        self.weights.resize(self.weights.len() + batch.len(), weight);
        self.bytes += batch.bytes();
        match (self.parts.last_mut(), batch) {
            (Some(Batch::Rows(held)), Batch::Rows(rows)) => Arc::make_mut(held).extend(rows),
            _ => self.parts.push(batch.clone()),
        }
    }

    /// One column of all its rows. Only those that are asked for are extracted from rows.
    pub fn column(&self, place: usize) -> Result<ArrayRef> {
        if let [whole] = &self.parts[..] {
            return Ok(whole.column(place).clone());
        }
        Ok(concat(&Vec::from_iter(self.parts.iter().map(|part| part.column(place).as_ref())))?)
    }
}

//! Whole rows that an operator holds back, each with its weight.

use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Zeros, rows_per_batch};

use super::{KeyedState, Keys, Reader, vector_bytes, write};
use crate::weighted::{Weight, Weighted};

pub(crate) struct HeldRows {
    types: Vec<SqlType>,
    /// Each row is its own key.
    pub keys: Keys,
    weights: Vec<i64>,
}

impl HeldRows {
    pub fn new(types: Vec<SqlType>) -> Self {
        Self { types, keys: Keys::default(), weights: Vec::new() }
    }

    /// Adds the rows' weights, and gives their ids. A row whose weight comes to zero stays until it
    /// is removed.
    pub fn add(&mut self, rows: &Weighted) -> Vec<u32> {
        let ids = self.keys.touch_all(Key::of_arrays(&rows.columns, rows.len(), Zeros::Distinct));
        self.weights.resize(self.keys.id_bound(), 0);
        ids.iter().zip(&rows.weights).for_each(|(&id, &w)| self.weights[id as usize].gain(w));
        ids
    }

    pub fn weight(&self, id: u32) -> i64 {
        self.weights[id as usize]
    }

    /// Sets the weight of a row that is being loaded.
    pub fn restore(&mut self, id: u32, weight: i64) {
        self.weights.resize(self.keys.id_bound(), 0);
        self.weights[id as usize] = weight;
    }

    /// How many of these rows fit in a batch.
    pub fn batch_len(&self, ids: &[u32]) -> usize {
        rows_per_batch(ids.iter().map(|&id| self.keys.key(id).heap_bytes()).max().unwrap_or(0))
    }

    pub fn rows(&self, ids: &[u32]) -> Weighted {
        Weighted {
            columns: Key::decode(ids.iter().map(|&id| self.keys.key(id)), &self.types),
            weights: ids.iter().map(|&id| self.weight(id)).collect(),
        }
    }
}

impl KeyedState for HeldRows {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + vector_bytes(&self.weights)
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        write(block, &self.weight(id))
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        block.read().map(|weight| self.restore(id, weight))
    }

    fn remove(&mut self, id: u32) {
        self.keys.remove(id);
        self.weights[id as usize] = 0;
    }
}

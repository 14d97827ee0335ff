//! DISTINCT in an aggregate: a value counts when its first copy comes, and until its last goes.

use arrow::array::ArrayRef;
use freshet_storage::data::{Key, Zeros};
use freshet_storage::{Error, Result};

use super::{Accumulator, present};
use crate::state::{Bag, Reader, vector_bytes};

pub(super) struct Distinct {
    /// It keeps no bag.
    inner: Box<dyn Accumulator>,
    values: Vec<Bag>,
    heap_bytes: usize,
}

impl Distinct {
    pub fn new(inner: Box<dyn Accumulator>) -> Self {
        Self { inner, values: Vec::new(), heap_bytes: 0 }
    }

    fn forget(&mut self, id: u32) {
        self.heap_bytes -= std::mem::take(&mut self.values[id as usize]).heap_bytes();
    }
}

impl Accumulator for Distinct {
    fn grow(&mut self, bound: usize) {
        self.values.resize_with(bound, Bag::default);
        self.inner.grow(bound);
    }

    fn add(&mut self, ids: &[u32], arguments: &[ArrayRef], weights: &[i64]) {
        let mut keys = Key::of_arrays(arguments, ids.len(), Zeros::Equal);
        let mut counted = vec![0; ids.len()];
        for (row, id, weight) in present(ids, arguments, weights) {
            let (values, value) =
                (&mut self.values[id], std::mem::replace(&mut keys[row], Key::EMPTY));
            let before = values.weight(&value, &mut self.heap_bytes);
            counted[row] = i64::from(before != -weight) - i64::from(before != 0);
            values.add(value, weight, &mut self.heap_bytes);
        }
        self.inner.add(ids, arguments, &counted);
    }

    fn settle(&mut self, ids: &[u32]) -> Result<()> {
        self.inner.settle(ids)
    }

    fn results(&self, ids: &[u32], failures: &mut Vec<(usize, Error)>) -> ArrayRef {
        self.inner.results(ids, failures)
    }

    fn widest(&self) -> usize {
        self.inner.widest()
    }

    fn bytes(&self) -> usize {
        self.inner.bytes() + vector_bytes(&self.values) + self.heap_bytes
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        self.inner.write(id, block)
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        self.forget(id);
        self.inner.read(id, block)
    }

    fn bag(&self, id: u32) -> Option<&Bag> {
        Some(&self.values[id as usize])
    }

    fn refill(&mut self, id: u32, values: Vec<(Key, i64)>) -> Option<()> {
        let bag = &mut self.values[id as usize];
        values.into_iter().for_each(|(value, weight)| bag.add(value, weight, &mut self.heap_bytes));
        Some(())
    }

    fn clear(&mut self, id: u32) {
        self.forget(id);
        self.inner.clear(id);
    }
}

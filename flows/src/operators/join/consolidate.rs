//! Holds a step's change back from a join, so that what cancels meets no row there.
//!
//! An aggregate takes back a group's row and gives a new one, though the columns that the join
//! reads may be the same in both:
//!
//! ```text
//! change (north, max 90) -1, (north, max 90) +1    output nothing
//! ```

use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Zeros};
use hashbrown::HashMap;

use crate::circuit::Output;
use crate::operators::Operator;
use crate::state::key_bytes;
use crate::weighted::{Weight, Weighted};

/// A step whose change passes this size goes through as it comes.
const MAX_HELD_BYTES: usize = 1 << 20;

pub(crate) struct Consolidate {
    types: Vec<SqlType>,
    held: HashMap<Key, i64>,
    step_bytes: usize,
}

impl Consolidate {
    pub fn new(types: Vec<SqlType>) -> Self {
        Self { types, held: HashMap::new(), step_bytes: 0 }
    }
}

impl Operator for Consolidate {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        if self.step_bytes > MAX_HELD_BYTES {
            return output.emit(rows);
        }
        let values = Key::of_arrays(&rows.columns, rows.len(), Zeros::Distinct);
        for (value, weight) in values.into_iter().zip(rows.weights) {
            let bytes = size_of::<(Key, i64)>() + key_bytes(&value);
            let held = self.held.entry(value).or_insert_with(|| {
                self.step_bytes += bytes;
                0
            });
            held.gain(weight);
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        self.step_bytes = 0;
        let held = std::mem::take(&mut self.held);
        let net = held.iter().map(|(row, &weight)| (row, weight));
        Weighted::decode(net, &self.types).try_for_each(|rows| output.emit(rows))
    }
}

//! Adds up the rows of a batch that fall in the same overlapping windows, before each is copied to all.
//!
//! ```text
//! (a, starts [4, 6, 8]) +1, (b, [4, 6, 8]) +1, (a, [4, 6, 8]) +1    output (a, ...) +2, (b, ...) +1
//! ```

use arrow::array::{Array, AsArray, UInt32Array};
use arrow::compute::{take, take_arrays};
use freshet_storage::Result;
use freshet_storage::data::{Key, Zeros};
use hashbrown::HashMap;

use super::Operator;
use crate::circuit::Output;
use crate::weighted::{Weight, Weighted};

/// After a batch in which most rows differ, so many go through as they are.
const SKIPPED_BATCHES: usize = 32;

pub(crate) struct Panes {
    /// The place of the list of a row's windows.
    list: usize,
    skips: usize,
}

impl Panes {
    pub fn new(list: usize) -> Self {
        Self { list, skips: 0 }
    }
}

impl Operator for Panes {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let lists = rows.columns[self.list].as_list::<i32>();
        if self.skips > 0 || lists.null_count() > 0 {
            self.skips = self.skips.saturating_sub(1);
            return output.emit(rows);
        }
        let firsts = lists.value_offsets()[..rows.len()].iter().map(|&at| at as u32);
        let mut telling = rows.columns.clone();
        telling[self.list] = take(lists.values(), &UInt32Array::from_iter_values(firsts), None)?;
        let (mut places, mut kept, mut weights) = (HashMap::new(), Vec::new(), Vec::new());
        let keys = Key::of_arrays(&telling, rows.len(), Zeros::Distinct);
        for ((row, key), &weight) in (0..).zip(keys).zip(&rows.weights) {
            let place = *places.entry(key).or_insert_with(|| {
                kept.push(row);
                weights.push(0);
                kept.len() - 1
            });
            weights[place].gain(weight);
        }
        if kept.len() > rows.len() / 2 {
            self.skips = SKIPPED_BATCHES;
            return output.emit(rows);
        }
        let net = kept.into_iter().zip(weights).filter(|&(_, weight)| weight != 0);
        let (kept, weights): (Vec<u32>, _) = net.unzip();
        let columns = take_arrays(&rows.columns, &UInt32Array::from(kept), None)?;
        output.emit(Weighted { columns, weights })
    }
}

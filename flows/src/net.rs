//! The net change of a step, however many rows come out of the circuit.
//!
//! Rows are held while they fit in a buffer. Past that they are sorted by the view's key into
//! [`Runs`], and the merge brings each key's rows together. The view is then written a part at a
//! time, and in the order of its keys, which is the order that its segments are quickest in.

use std::sync::Arc;

use freshet_storage::data::{
    Cells, Key, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType, Zeros, rows_per_batch,
};
use freshet_storage::{Definition, Reservation, Result, Space};

use crate::runs::{Entry, Runs};
use crate::state::Keys;
use crate::weighted::{Weight, Weighted};

/// Up to this much is held however little room there is, so small steps never wait on a file.
const ALWAYS_HELD_BYTES: usize = 256 << 10;
/// What a row takes while it is consolidated or sorted, besides two copies of its values.
const ROW_BYTES: usize = 96;

/// Gathers a step's output. It is empty between steps.
pub(crate) struct Net {
    space: Arc<Space>,
    types: Arc<[SqlType]>,
    key: Option<Vec<usize>>,
    held: Vec<Weighted>,
    held_bytes: usize,
    room: Reservation,
    runs: Option<Runs>,
}

impl Net {
    pub fn new(space: &Arc<Space>, view: &Definition) -> Self {
        let (types, key) = (view.types(), view.key.clone());
        let (space, room) = (space.clone(), space.memory.work());
        Self { space, types, key, held: Vec::new(), held_bytes: 0, room, runs: None }
    }

    pub fn push(&mut self, rows: Weighted) -> Result<()> {
        let values: usize = rows.columns.iter().map(|c| Cells::of(c).bytes(0, c.len())).sum();
        self.held_bytes += 2 * values + ROW_BYTES * rows.len();
        self.held.push(rows);
        let fits = self.held_bytes <= ALWAYS_HELD_BYTES
            || self.held_bytes <= self.space.memory.buffer_share()
                && self.room.try_resize(self.held_bytes);
        if fits { Ok(()) } else { self.spill() }
    }

    fn spill(&mut self) -> Result<()> {
        let mut entries = Vec::with_capacity(self.held.iter().map(Weighted::len).sum());
        for Weighted { columns, weights } in self.held.drain(..) {
            let key: Vec<_> =
                self.key.iter().flatten().map(|&place| columns[place].clone()).collect();
            let keys = Key::of_arrays(&key, weights.len(), Zeros::Equal);
            let rows = Key::of_arrays(&columns, weights.len(), Zeros::Distinct);
            entries.extend(keys.into_iter().zip(rows).zip(weights));
        }
        self.held_bytes = 0;
        self.runs.get_or_insert_with(|| Runs::new(&self.space)).add(entries)
    }

    /// Gives `write` the change in parts, with all the rows of a key in one. No row is in it twice
    /// or with no weight, unless the output `is_net` by key already.
    pub fn drain(
        &mut self,
        is_net: bool,
        mut write: impl FnMut(Vec<Weighted>) -> Result<()>,
    ) -> Result<()> {
        if self.runs.is_some() {
            self.spill()?;
        }
        let (held, runs) = (std::mem::take(&mut self.held), self.runs.take());
        match runs {
            Some(runs) => self.write_merged(runs, write)?,
            None => write(if is_net { held } else { consolidate(held, &self.types) })?,
        }
        self.held_bytes = 0;
        self.room.resize(0);
        Ok(())
    }

    fn write_merged(
        &self,
        runs: Runs,
        mut write: impl FnMut(Vec<Weighted>) -> Result<()>,
    ) -> Result<()> {
        let most_bytes =
            self.space.memory.buffer_share().clamp(ALWAYS_HELD_BYTES, MAX_BATCH_BYTES) / 4;
        let (mut part, mut bytes) = (Vec::<Entry>::new(), 0);
        let mut write = |part: &[Entry]| {
            write(vec![decode(part.iter().map(|((_, row), weight)| (row, *weight)), &self.types)])
        };
        let fixed_bytes: usize = self.types.iter().map(|sql_type| sql_type.fixed_bytes()).sum();
        runs.merge(|((key, row), weight)| {
            // Without a key, each row stands alone. With one, at most two rows share it.
            let is_full = bytes >= most_bytes || part.len() >= MAX_BATCH_ROWS - 1;
            if is_full
                && (self.key.is_none() || part.last().is_some_and(|((last, _), _)| *last != key))
            {
                write(&part)?;
                part.clear();
                bytes = 0;
            }
            bytes += fixed_bytes + row.heap_bytes();
            part.push(((key, row), weight));
            Ok(())
        })?;
        if part.is_empty() { Ok(()) } else { write(&part) }
    }
}

fn decode<'a>(
    rows: impl ExactSizeIterator<Item = (&'a Key, i64)> + Clone,
    types: &[SqlType],
) -> Weighted {
    let weights = rows.clone().map(|(_, weight)| weight).collect();
    Weighted { columns: Key::decode(rows.map(|(row, _)| row), types), weights }
}

/// Sums the weights of equal rows, and drops those that cancel.
fn consolidate(parts: Vec<Weighted>, types: &[SqlType]) -> Vec<Weighted> {
    let (mut rows, mut weights) = (Keys::default(), Vec::new());
    for part in parts {
        let ids = rows.touch_all(Key::of_arrays(&part.columns, part.len(), Zeros::Distinct));
        weights.resize(rows.id_bound(), 0);
        ids.iter().zip(part.weights).for_each(|(&id, weight)| weights[id as usize].gain(weight));
    }
    let net = (0..).zip(weights).filter(|&(_, weight)| weight != 0);
    let net: Vec<_> = net.map(|(id, weight)| (rows.key(id), weight)).collect();
    let widest = net.iter().map(|(row, _)| row.heap_bytes()).max().unwrap_or(0);
    net.chunks(rows_per_batch(widest)).map(|part| decode(part.iter().copied(), types)).collect()
}

//! The ordered rows of each partition, and the changes that wait for the end of the step.

use std::collections::BTreeSet;

use freshet_storage::data::Key;
use freshet_storage::{Result, error};

use super::{Layout, Ordered, Row};
use crate::state::{Bag, KeyedState, Keys, Reader, vector_bytes};
use crate::weighted::{Weight, Weighted};

/// A partition is saved in bags of so many rows.
const SAVED_ROWS: usize = 64;

/// What an operator has worked out from a partition's rows. It is not saved, so it may be missing.
pub(crate) trait Notes: Default {
    /// The memory that it holds outside itself.
    fn bytes(&self) -> usize;
}

#[derive(Default)]
pub(crate) struct Partition<N> {
    pub rows: Ordered,
    pub notes: N,
}

impl<N: Notes> Partition<N> {
    pub fn add(&mut self, row: &Row, weight: i64) -> Result<()> {
        let added = self.rows.add(row, weight);
        added.ok_or_else(|| error!(Internal, "a row left a partition that it was not in"))
    }

    fn bytes(&self) -> usize {
        self.rows.bytes() + self.notes.bytes()
    }
}

pub(crate) struct Change {
    pub partition: u32,
    pub row: Row,
    pub weight: i64,
}

#[derive(Default)]
pub(crate) struct Partitions<N> {
    keys: Keys,
    held: Vec<Partition<N>>,
    held_bytes: usize,
    waiting: Vec<Change>,
    waiting_bytes: usize,
    /// If they are trimmed, each one's id under the keys that a horizon must pass for it to have more
    /// to lose. An id may have been freed since, or stand here twice.
    untrimmed: Option<BTreeSet<(Key, u32)>>,
}

impl<N: Notes> Partitions<N> {
    /// Partitions that are ready for [`Partitions::trim`].
    pub fn trimmed() -> Self {
        Self { untrimmed: Some(BTreeSet::new()), ..Self::default() }
    }

    /// Keeps some changes for [`Partitions::take_changes`], and says how many wait.
    pub fn push(&mut self, layout: &Layout, rows: Weighted) -> usize {
        let (keys, encoded) = layout.encode(&rows);
        let ids = self.keys.touch_all(keys);
        self.held.resize_with(self.keys.id_bound(), Partition::default);
        for ((partition, row), weight) in ids.into_iter().zip(encoded).zip(rows.weights) {
            self.waiting_bytes += row.heap_bytes();
            self.waiting.push(Change { partition, row, weight });
        }
        self.waiting.len()
    }

    /// The net changes that have waited, by partition and in order. Each must now be made.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let mut changes = std::mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        changes.sort_unstable_by(|a, b| (a.partition, &a.row).cmp(&(b.partition, &b.row)));
        changes.dedup_by(|later, kept| {
            let is_same = later.partition == kept.partition && later.row == kept.row;
            kept.weight.gain(if is_same { later.weight } else { 0 });
            is_same
        });
        for own in changes.chunk_by(|a, b| a.partition == b.partition) {
            if own.iter().all(|change| change.weight == 0) {
                self.change(own[0].partition, |_, _| ());
            } else if let Some(untrimmed) = &mut self.untrimmed {
                untrimmed.insert((own[0].row.peers.clone(), own[0].partition));
            }
        }
        changes.retain(|change| change.weight != 0);
        changes
    }

    /// Lets `change` at a partition and its key. One that it leaves empty is removed.
    pub fn change<T>(&mut self, id: u32, change: impl FnOnce(&Key, &mut Partition<N>) -> T) -> T {
        let partition = &mut self.held[id as usize];
        self.held_bytes -= partition.bytes();
        let result = change(self.keys.key(id), partition);
        self.held_bytes += partition.bytes();
        if partition.rows.copies() == 0 {
            self.remove(id);
        }
        result
    }

    /// Drops the first rows of the partitions in which `horizon` has passed more rows. `first_needed`
    /// is given the place of the last that it has passed, and says which rows stay.
    pub fn trim(
        &mut self,
        horizon: &Key,
        first_needed: impl Fn(&Key, &Partition<N>, i64) -> i64,
    ) -> Result<()> {
        let Some(mut untrimmed) = self.untrimmed.take() else { return Ok(()) };
        let due = untrimmed.extract_if(..(horizon.clone(), 0), |_| true);
        for id in BTreeSet::from_iter(due.map(|(_, id)| id)) {
            let (key, partition) = (self.keys.key(id), &self.held[id as usize]);
            let passed = partition.rows.partition_point(|row| row.peers < *horizon);
            let next = partition.rows.range(passed..passed + 1);
            untrimmed.extend(next.map(|(row, _)| (row.peers.clone(), id)));
            let mut unneeded =
                if passed > 0 { first_needed(key, partition, passed - 1) } else { 0 };
            while unneeded > 0 {
                let (row, places) = self.held[id as usize].rows.at(0);
                let (row, copies) = (row.clone(), places.end.min(unneeded));
                self.keys.mark(id);
                self.change(id, |_, partition| partition.add(&row, -copies))?;
                unneeded -= copies;
            }
        }
        self.untrimmed = Some(untrimmed);
        Ok(())
    }

    fn clear(&mut self, id: u32) {
        self.held_bytes -= std::mem::take(&mut self.held[id as usize]).bytes();
    }
}

impl<N: Notes> KeyedState for Partitions<N> {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        let vectors = vector_bytes(&self.held) + vector_bytes(&self.waiting);
        let untrimmed =
            2 * size_of::<(Key, u32)>() * self.untrimmed.as_ref().map_or(0, BTreeSet::len);
        self.keys.bytes() + vectors + untrimmed + self.held_bytes + self.waiting_bytes
    }

    fn write(&self, _: u32, _: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn read(&mut self, id: u32, _: &mut Reader) -> Result<()> {
        self.held.resize_with(self.keys.id_bound(), Partition::default);
        self.clear(id);
        self.untrimmed.iter_mut().for_each(|untrimmed| _ = untrimmed.insert((Key::EMPTY, id)));
        Ok(())
    }

    fn bags(&self, id: u32, take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        let mut rows = self.held[id as usize].rows.range(0..i64::MAX).peekable();
        while rows.peek().is_some() {
            let (mut bag, mut bytes) = (Bag::default(), 0);
            for (row, places) in rows.by_ref().take(SAVED_ROWS) {
                bag.add(Key::pair(&row.peers, &row.rest), places.end - places.start, &mut bytes);
            }
            take(0, &bag)?;
        }
        Ok(())
    }

    fn refill(&mut self, id: u32, _: usize, values: Vec<(Key, i64)>) -> Option<()> {
        self.change(id, |_, partition| {
            values.into_iter().try_for_each(|(pair, weight)| {
                let (peers, rest) = pair.unpair()?;
                partition.rows.add(&Row { peers, rest }, weight)
            })
        })
    }

    fn remove(&mut self, id: u32) {
        self.keys.remove(id);
        self.clear(id);
    }
}

//! The entries of the tail's rows, in each order that a reader has asked for.
//!
//! Writers add nothing here. A reader that needs newer rows sorts those into one more run, and
//! merges it with the runs that are not much longer. So there are few runs, each entry is copied a
//! logarithmic number of times, and a run that a reader holds never changes.

use std::sync::Arc;

use crate::disk::segment::{Entry, Order, Sorted};
use crate::store::table::Table;
use crate::{Result, Slot, Version};

/// Each run is more than this many times as long as the next.
const GROWTH: usize = 4;
/// The table's lock is let go after this many entries have been looked up in the tail.
const ENTRIES_PER_LOCK: usize = 4096;

/// What the tail keeps for its indexes. It is dropped when the tail is sealed.
#[derive(Default)]
pub(in crate::store::table) struct Recent {
    orders: Vec<Runs>,
    /// No reader is older.
    pub horizon: Version,
    /// Whether an entry may be of a row that has been deleted since.
    pub has_deletions: bool,
}

/// The entries of the tail's rows before the slot `end`.
#[derive(Clone)]
struct Runs {
    order: Order,
    end: Slot,
    /// Each with its memory.
    runs: Vec<(Arc<Vec<Entry>>, usize)>,
}

impl Recent {
    /// Roughly its memory.
    pub fn bytes(&self) -> usize {
        self.orders.iter().flat_map(|held| &held.runs).map(|(_, bytes)| bytes).sum()
    }

    /// Its entries in an order, if it has those of all the rows before `end`.
    pub fn sorted(&self, order: &Order, end: Slot) -> Option<Vec<Sorted>> {
        let held = self.get(order).filter(|held| held.end >= end)?;
        Some(held.runs.iter().map(|(run, _)| run.clone().into()).collect())
    }

    /// Gives up its entries. Those of the rows that are left are made again.
    pub fn take(&mut self) -> impl Sized + use<> {
        self.has_deletions = false;
        std::mem::take(&mut self.orders)
    }

    fn get(&self, order: &Order) -> Option<&Runs> {
        self.orders.iter().find(|held| held.order == *order)
    }
}

impl Table {
    /// Adds the entries of all the rows that the tail has now, unless it is sealed meanwhile.
    pub(super) fn sort_tail(&self, order: &Order) -> Result<()> {
        let (turns, first) = (&self.turns.sorting, order.columns().first());
        let _turn = turns[first.map_or(0, |column| column.id.0 as usize) % turns.len()].lock();
        let state = self.state.read();
        let (start, end) = (state.sealed.end, state.tail.end());
        let held = state.tail.recent.get(order).cloned();
        let mut held = held.unwrap_or(Runs { order: order.clone(), end: start, runs: Vec::new() });
        let has_deletions = state.tail.recent.has_deletions;
        drop(state);

        let mut entries = self.tail_entries(order, held.end, end)?;
        entries.sort_unstable();
        while let Some((run, _)) = held.runs.pop_if(|(run, _)| run.len() <= entries.len() * GROWTH)
        {
            entries.reserve_exact(run.len());
            if has_deletions {
                run.chunks(ENTRIES_PER_LOCK).for_each(|part| self.keep_seen(part, &mut entries));
            } else {
                entries.extend_from_slice(&run);
            }
        }
        // This sort finds the runs that are there, and merges them.
        entries.sort();
        entries.shrink_to_fit();
        let bytes = entries.iter().map(|entry| size_of_val(entry) + entry.0.heap_bytes()).sum();
        held.runs.extend((bytes > 0).then(|| (Arc::new(entries), bytes)));
        held.end = end;

        let mut state = self.state.write();
        if state.sealed.end == start {
            let orders = &mut state.tail.recent.orders;
            let old = orders.iter().position(|old| old.order == *order);
            let old = old.map(|place| orders.swap_remove(place));
            orders.push(held);
            state.account();
            drop(state);
            drop(old);
        }
        Ok(())
    }

    /// The entries of the tail's rows from the slot `next` to before `end` that someone may see.
    fn tail_entries(&self, order: &Order, mut next: Slot, end: Slot) -> Result<Vec<Entry>> {
        let (places, mut entries) = (self.shape.places_of(order), Vec::new());
        loop {
            let state = self.state.read();
            let Some(chunk) = state.tail.chunk_from(next).filter(|_| next < end) else {
                return Ok(entries);
            };
            let rows = chunk.rank(next)..chunk.rank(end);
            let live = chunk.live(state.tail.recent.horizon);
            let is_seen = |row| live.value(row);
            let slots =
                Vec::from_iter(rows.clone().map(|row| is_seen(row).then(|| chunk.slot(row))));
            let rows = self.shape.conform(&chunk.rows.slice(rows.start, rows.len()), &chunk.shape);
            next = chunk.end();
            drop(state);
            let keys = order.keys(&rows, &places).into_iter();
            entries.extend(keys.zip(slots).filter_map(|(key, slot)| Some((key, slot?))));
        }
    }

    /// Copies the entries whose rows someone may still see.
    fn keep_seen(&self, entries: &[Entry], kept: &mut Vec<Entry>) {
        let tail = &self.state.read().tail;
        let is_seen = |(_, slot): &&Entry| {
            tail.row(*slot).is_some_and(|(chunk, row)| chunk.is_live(row, tail.recent.horizon))
        };
        kept.extend(entries.iter().filter(is_seen).cloned());
    }
}

//! The versions of a relation's rows: the older in segments, and the newer in memory.
//!
//! Every version of a row gets the next slot. Slots follow commit order, so one number for each
//! commit, the slot where it ended, says which rows existed at a version.
//!
//! ```text
//! slots       0 ........ 900    900 .. 1400    1400 ........ 1520
//! rows        segment           segment        tail
//! deleted     saved beside it, or in memory    in its chunks
//!             until the next checkpoint
//! ```
//!
//! One lock guards what changes, and no file is read or written under it. A reader takes from the
//! tail and the deletions what it needs, with the list of segments that goes with them, and lets go.

mod changes;
mod chunk;
mod compaction;
mod deletions;
mod expiry;
mod fetch;
mod identity;
mod index;
mod order;
mod ranges;
mod reshape;
mod scan;
mod seal;
mod sealed;
mod tail;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use self::deletions::Deletions;
use self::expiry::Expiry;
pub use self::scan::ScanCounts;
pub(super) use self::scan::TableScan;
pub use self::seal::RowsEntry;
use self::sealed::Sealed;
use self::tail::{Lookup, Tail, Warm};
use crate::data::{Batch, Key, SqlType};
use crate::disk::segment::{Segment, Shape, Sought};
use crate::{ChangeBatch, Column, Error, Reservation, Result, RowId, Slot, Space, Version, error};

/// Up to this many rows are fetched as rows, and more as columns.
const FEW_ROWS: usize = 8;

/// The stored rows of a table or a view, or the uncommitted rows of a draft, as one revision of its
/// definition reads and writes them. One thread at a time changes its rows.
#[derive(Clone)]
pub struct Table {
    shape: Arc<Shape>,
    state: Arc<RwLock<State>>,
    turns: Arc<Turns>,
}

#[derive(Default)]
struct Turns {
    /// Held while the tail is being sealed, which adds segments.
    sealing: Mutex<()>,
    /// Held while segments are being replaced. It has the first slots of those found damaged.
    replacing: Mutex<Vec<Slot>>,
    /// One is held while the tail's new rows are being sorted for an index. Its first column
    /// chooses, so that a commit's checks seldom wait for a query's other index.
    sorting: [Mutex<()>; 16],
}

struct State {
    /// The shape of the latest revision.
    shape: Arc<Shape>,
    /// The columns that it has lost, each with the version that dropped it.
    dropped: Vec<(Version, Column)>,
    tail: Tail,
    warm: Warm,
    /// Whether it has lost a row since it was last saved.
    is_changing: bool,
    sealed: Arc<Sealed>,
    deletions: Deletions,
    expiry: Expiry,
    live_rows: usize,
    /// The last checkpoint has the rows before this slot.
    checkpointed: Slot,
    /// No row that it has ever held took more bytes.
    widest_row: usize,
    room: Reservation,
}

/// A row that was read without a pin has since been deleted, and dropped.
fn gone() -> Error {
    error!(Conflict, "another transaction changed the same row first")
}

impl Table {
    /// Reads at this version see everything applied.
    pub const LATEST: Version = Version(u64::MAX - 1);

    /// The table that a checkpoint saved, with its memory on `room`'s account. Nothing is read yet.
    pub(super) fn new(shape: Shape, room: Reservation, saved: &RowsEntry) -> Self {
        let &RowsEntry { changed, next_slot, widest_row, ref segments, ref dropped, ref expiry } =
            saved;
        let (shape, floor) = (Arc::new(shape), expiry.floor(Self::LATEST));
        let open = |entry| Arc::new(Segment::open(&shape, Clone::clone(entry)));
        let state = State {
            shape: shape.clone(),
            dropped: dropped.clone(),
            tail: Tail::new(changed, next_slot),
            warm: Warm::default(),
            is_changing: false,
            sealed: Arc::new(Sealed {
                segments: segments.iter().map(open).collect(),
                end: next_slot,
            }),
            deletions: Deletions::default(),
            expiry: expiry.clone(),
            live_rows: match floor {
                Slot(0) => segments.iter().map(|entry| entry.rows - entry.deleted_rows()).sum(),
                floor => (next_slot.0 - floor.0) as usize,
            },
            checkpointed: next_slot,
            widest_row,
            room,
        };
        Self { shape, state: Arc::new(state.into()), turns: Arc::default() }
    }

    /// The types of its stored columns.
    pub fn types(&self) -> &Arc<[SqlType]> {
        &self.shape.types
    }

    pub(super) fn shape(&self) -> &Shape {
        &self.shape
    }

    pub(super) fn space(&self) -> &Arc<Space> {
        &self.shape.space
    }

    pub(super) fn next_slot(&self) -> Slot {
        self.state.read().tail.end()
    }

    pub(super) fn has_key(&self) -> bool {
        !self.shape.key_ids().is_empty()
    }

    /// Whether a change has its columns.
    pub(super) fn fits(&self, change: &ChangeBatch) -> bool {
        change.weighted().all(|(rows, _)| self.shape.fits(rows))
    }

    /// How many rows it has after everything applied.
    pub fn live_rows(&self) -> usize {
        self.state.read().live_rows
    }

    /// Roughly the memory that sealing its tail would free.
    pub fn tail_bytes(&self) -> usize {
        let tail = &self.state.read().tail;
        if tail.chunks().is_empty() { 0 } else { tail.bytes() }
    }

    /// Roughly the memory that a checkpoint could free.
    pub fn held_bytes(&self) -> usize {
        self.state.read().room.bytes()
    }

    /// Roughly the memory of what no checkpoint has written.
    pub fn unsaved_bytes(&self) -> usize {
        let state = self.state.read();
        state.room.bytes().saturating_sub(state.warm.bytes())
    }

    /// How many rows have been added or updated since the last checkpoint.
    pub fn unsaved_rows(&self) -> u64 {
        let state = self.state.read();
        state.tail.end().0.saturating_sub(state.checkpointed.0)
    }

    /// Notes that a checkpoint with this record of its rows is in place.
    pub fn note_checkpoint(&self, saved: &RowsEntry) {
        self.state.write().checkpointed = saved.next_slot;
    }

    /// Whether any of its rows lie in segments.
    pub fn has_segments(&self) -> bool {
        !self.state.read().sealed.segments.is_empty()
    }

    /// It has not changed from this version up to `version`.
    #[inline]
    pub fn unchanged_since(&self, version: Version) -> Version {
        self.state.read().tail.last_change(version).0.min(version)
    }

    /// The key of each row of a batch. A table with no key gives none.
    pub fn keys(&self, rows: &Batch) -> Vec<Key> {
        self.shape.keys(rows)
    }

    /// The slot of the row with `key` at `version`.
    #[inline]
    pub fn find(&self, key: &Key, version: Version) -> Result<Option<Slot>> {
        let state = self.state.read();
        match state.tail.find(key, state.last_change(version).1, version) {
            Lookup::Live(slot) if slot >= state.expiry.floor(version) => Ok(Some(slot)),
            Lookup::Unknown if !state.sealed.segments.is_empty() => {
                drop(state);
                Ok(self.find_all(std::slice::from_ref(key), version)?[0])
            }
            _ => Ok(None),
        }
    }

    /// [`Table::find`] for many keys.
    pub fn find_all(&self, keys: &[Key], version: Version) -> Result<Vec<Option<Slot>>> {
        let state = self.state.read();
        let (last_change, floor) = (state.last_change(version), state.expiry.floor(version));
        let mut lookups = state.tail.find_all(keys, last_change.1, version);
        // Only the segments know where the rows of an earlier version end.
        if !state.warm.is_empty() && last_change.0 <= version {
            state.warm.find_all(keys, &mut lookups, last_change.1, version);
        }
        let is_open = !state.sealed.segments.is_empty() && lookups.contains(&Lookup::Unknown);
        let sealed = is_open.then(|| state.sealed.clone());
        drop(state);

        let live = |lookup: &Lookup| match *lookup {
            Lookup::Live(slot) if slot >= floor => Some(slot),
            _ => None,
        };
        let mut slots: Vec<_> = lookups.iter().map(live).collect();
        let Some(sealed) = sealed else { return Ok(slots) };
        let unknown = (0..keys.len()).filter(|&place| lookups[place] == Lookup::Unknown);
        let sought = unknown.map(|place| Sought::new(&keys[place], place)).collect();
        let (places, found) = sealed.find(sought, end_at(&sealed, last_change, version)?)?;
        for ((place, slot), is_live) in
            places.into_iter().zip(&found).zip(self.are_live(&found, version)?)
        {
            slots[place] = is_live.then_some(*slot);
        }
        Ok(slots)
    }

    /// Whether each slot holds a row that was not deleted by `version`, and had not expired.
    pub fn are_live(&self, slots: &[Slot], version: Version) -> Result<Vec<bool>> {
        let state = self.state.read();
        let floor = state.expiry.floor(version);
        let is_live = |&slot: &Slot| match slot < state.sealed.end {
            _ if slot < floor => false,
            true => !state.deletions.contains(slot, version),
            false => state.tail.row(slot).is_some_and(|(chunk, row)| chunk.is_live(row, version)),
        };
        let mut live: Vec<_> = slots.iter().map(is_live).collect();
        if slots.iter().any(|&slot| slot < state.sealed.end) {
            let sealed = state.sealed.clone();
            drop(state);
            for ((live, slot), saved) in
                live.iter_mut().zip(slots).zip(sealed.are_live(slots, version)?)
            {
                *live &= saved || *slot >= sealed.end;
            }
        }
        Ok(live)
    }

    /// Applies one piece of the commit `version`, which has been checked. No reader is older than
    /// `horizon`.
    pub(super) fn apply(
        &self,
        version: Version,
        change: &ChangeBatch,
        horizon: Version,
    ) -> Result<()> {
        let rows = change.after.as_ref().or(change.before.as_ref());
        let keys = rows.map(|rows| self.shape.few_keys(rows)).unwrap_or_default();
        let mut state = self.state.write();
        state.delete(version, &change.slots);
        if let Some(rows) = &change.after {
            state.insert(version, &self.shape, (rows, &change.row_ids), keys, |_, _| ());
        } else {
            let State { tail, sealed, .. } = &mut *state;
            let held = keys.into_iter().zip(&change.slots).filter(|(_, slot)| **slot >= sealed.end);
            held.for_each(|(key, &slot)| tail.retire_key(version, key, slot));
        }
        state.tidy(horizon)
    }

    /// Adds rows with their [`keys`](Table::keys), and with their ids unless they are new. Returns
    /// each row whose key the tail held, with the slot that it held, live or not.
    pub(super) fn insert(
        &self,
        version: Version,
        rows: &Batch,
        keys: Vec<Key>,
        row_ids: &[RowId],
    ) -> Vec<(usize, Slot)> {
        let mut replaced = Vec::new();
        let replaces = |row, slot| replaced.push((row, slot));
        self.state.write().insert(version, &self.shape, (rows, row_ids), keys, replaces);
        replaced
    }

    /// Deletes rows that were live before this call, and returns how many different ones they were.
    pub(super) fn delete(&self, version: Version, slots: &[Slot]) -> usize {
        self.state.write().delete(version, slots)
    }

    /// Forgets what only a reader older than `horizon` could see, where that is cheap.
    pub fn tidy(&self, horizon: Version) -> Result<()> {
        self.state.write().tidy(horizon)
    }

    /// Reads every block of its segments, and returns the first damage in each, and in each run.
    pub fn verify(&self) -> Vec<Error> {
        let sealed = self.state.read().sealed.clone();
        let verify = |segment: &Arc<Segment>| {
            segment.verify().err().into_iter().chain(segment.verify_runs(&self.shape))
        };
        sealed.segments.iter().flat_map(verify).collect()
    }
}

/// The slot before which the rows of `version` lie, given what the tail knows of that.
fn end_at(sealed: &Sealed, (changed, end): (Version, Slot), version: Version) -> Result<Slot> {
    Ok(if changed <= version { end } else { sealed.end_at(version)?.unwrap_or(end) })
}

impl State {
    /// [`Tail::last_change`], but with the end of the segments for a version that the tail has
    /// forgotten. Every row of the tail is then later, also those that its first version still adds.
    #[inline]
    fn last_change(&self, version: Version) -> (Version, Slot) {
        let (changed, end) = self.tail.last_change(version);
        (changed, if changed <= version { end } else { self.sealed.end })
    }

    /// See [`Tail::insert`].
    fn insert(
        &mut self,
        version: Version,
        shape: &Arc<Shape>,
        rows: (&Batch, &[RowId]),
        keys: impl IntoIterator<Item = Key>,
        replaces: impl FnMut(usize, Slot),
    ) {
        self.live_rows += rows.0.len();
        self.tail.insert(version, shape, rows, keys, replaces);
        self.widest_row =
            self.tail.chunks().last().map_or(0, |chunk| chunk.widest_row).max(self.widest_row);
    }

    fn delete(&mut self, version: Version, slots: &[Slot]) -> usize {
        self.tail.end_version(version, self.tail.end());
        let mut delete = |slot| match slot < self.sealed.end {
            true => {
                self.warm.delete(version, slot);
                self.deletions.insert(slot, version)
            }
            false => self.tail.delete(version, slot),
        };
        let deleted = slots.iter().filter(|&&slot| delete(slot)).count();
        self.live_rows = self.live_rows.saturating_sub(deleted);
        self.is_changing |= deleted > 0;
        deleted
    }

    fn tidy(&mut self, horizon: Version) -> Result<()> {
        self.deletions.tidy(horizon);
        self.dropped.retain(|&(version, _)| version > horizon);
        self.forget_expired(horizon);
        let tidied = self.tail.tidy(horizon);
        self.account();
        tidied
    }

    fn account(&mut self) {
        self.room.resize(self.tail.bytes() + self.warm.bytes() + self.deletions.bytes());
    }
}

#[cfg(test)]
mod tests;

//! From memory to files: sealing the tail into segments, and saving deletions for a checkpoint.
//!
//! Sealing takes every row that the tail has, also those of a commit that is half applied. So it
//! can free memory at any moment. A checkpoint then records only the slots of its own version, and
//! after a crash the rest of such a segment is never read.

use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::expiry::Expiry;
use super::{State, Table};
use crate::data::Batch;
use crate::disk::FileName;
use crate::disk::segment::{BLOCK_ROWS, MAX_SEGMENT_ROWS, Segment, SegmentEntry, SegmentWriter};
use crate::{Column, ColumnId, Result, Slot, Version};

/// A block of wide rows ends at about this size, or at this part of the memory limit.
const BLOCK_BYTES: usize = 4 << 20;
const BLOCKS_IN_MEMORY_LIMIT: usize = 32;

/// Sealed rows stay warm while the tails take no more of their share. At four, a checkpoint is due.
const WARM_EIGHTHS: usize = 3;

type KeyedRun = (Vec<ColumnId>, Range<usize>);

/// The manifest's record of a relation's rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowsEntry {
    /// They have not changed since this version.
    pub(super) changed: Version,
    pub(super) next_slot: Slot,
    pub(super) widest_row: usize,
    pub(super) segments: Vec<SegmentEntry>,
    /// The columns that history may still want, each with the version that dropped it.
    #[serde(with = "crate::stored")]
    pub(super) dropped: Vec<(Version, Column)>,
    pub(super) expiry: Expiry,
}

impl RowsEntry {
    /// No rows, of which the first will get `slot`.
    pub(in crate::store) fn starting_at(slot: Slot) -> Self {
        Self { next_slot: slot, ..Self::default() }
    }

    /// The files that it refers to.
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        self.segments.iter().flat_map(SegmentEntry::files)
    }

    /// The size of its segments.
    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(SegmentEntry::bytes).sum()
    }

    /// Whether its segments are possible, and in order.
    pub fn is_well_formed(&self) -> bool {
        let bounds = self.segments.iter().flat_map(|entry| [entry.slots.start, entry.slots.end]);
        bounds.chain([self.next_slot, Slot(1 << 63)]).is_sorted()
            && self.expiry.is_well_formed(self.next_slot)
            && self.segments.iter().all(SegmentEntry::is_well_formed)
    }
}

impl Table {
    /// Moves the tail to segments, less the rows that no reader from `horizon` on can see. If it
    /// has shrunk to under `worthwhile` bytes by the time that its turn comes, it stays.
    pub fn seal(&self, horizon: Version, worthwhile: usize) -> Result<()> {
        let _turn = self.turns.sealing.lock();
        if self.tail_bytes() < worthwhile.max(1) {
            return Ok(());
        }
        self.cool();
        self.seal_tail(horizon, false)
    }

    /// Seals for a checkpoint, which unlike a writer may be in no need of memory.
    pub(super) fn seal_keeping_warm(&self, horizon: Version) -> Result<()> {
        let (_turn, memory) = (self.turns.sealing.lock(), &self.shape.space.memory);
        let keeps = std::mem::take(&mut self.state.write().is_changing)
            && self.has_key()
            && memory.tail_bytes() <= memory.tail_share() / 8 * WARM_EIGHTHS;
        if !keeps || self.state.read().warm.is_mostly_dead() {
            self.cool();
        }
        if self.tail_bytes() == 0 { Ok(()) } else { self.seal_tail(horizon, keeps) }
    }

    /// Lets go of its [`Warm`](super::tail::Warm) rows. The caller has the turn for sealing.
    pub(super) fn cool(&self) {
        let mut state = self.state.write();
        let _freed_after_the_lock = std::mem::take(&mut state.warm);
        state.account();
        drop(state);
    }

    /// Tells those of the keys of the tail's rows before `end`, a chunk at a time.
    fn warm_up(&self, end: Slot) {
        let rows_from = |slot| {
            let state = self.state.read();
            let chunk = state.tail.chunk_from(slot).filter(|chunk| chunk.first < end)?;
            let slots = Vec::from_iter((0..chunk.len()).map(|row| chunk.slot(row)));
            Some((chunk.shape.clone(), chunk.rows.clone(), slots, chunk.end()))
        };
        let mut next = Slot(0);
        while let Some((shape, rows, slots, after)) = rows_from(next) {
            let keys = shape.keys(&rows);
            self.state.write().warm.expect(keys.into_iter().zip(slots));
            next = after;
        }
    }

    fn seal_tail(&self, horizon: Version, keeps: bool) -> Result<()> {
        let ends = self.state.write().tail.freeze();
        let end = ends[ends.len() - 1].1;
        let (slots, keys) = self.frozen_slots(end, horizon);
        let most = self.shape.space.segments.rows.clamp(1, MAX_SEGMENT_ROWS);
        let parts = keys
            .iter()
            .flat_map(|(key, run)| slots[run.clone()].chunks(most).map(move |part| (key, part)));
        let segments = parts.map(|(key, slots)| {
            self.for_segment(key, horizon).write_segment(slots.to_vec(), &ends).map(Arc::new)
        });
        let segments: Vec<_> =
            segments.collect::<Result<_>>().inspect_err(|_| self.state.write().tail.thaw())?;

        if keeps {
            self.warm_up(end);
        }
        let mut state = self.state.write();
        let State { tail, warm, sealed, deletions, .. } = &mut *state;
        let (mut chunks, _index) = tail.split_frozen();
        for (slot, version) in chunks.iter().flat_map(|chunk| chunk.deletions()) {
            if version > horizon && slots.binary_search(&slot).is_ok() {
                deletions.insert(slot, version);
            }
        }
        if keeps {
            warm.extend(std::mem::take(&mut chunks));
        }
        let sealed = Arc::make_mut(sealed);
        sealed.segments.extend(segments);
        sealed.end = end;
        state.account();
        drop(state);
        Ok(())
    }

    /// The slots before `end` that the tail has rows in, and that are live at `horizon` or later,
    /// and the runs of them that were written under each key.
    fn frozen_slots(&self, end: Slot, horizon: Version) -> (Vec<Slot>, Vec<KeyedRun>) {
        let (mut slots, mut keys, mut next) = (Vec::new(), Vec::<KeyedRun>::new(), Slot(0));
        let floor = self.floor(horizon);
        while let Some(chunk) =
            self.state.read().tail.chunk_from(next).filter(|chunk| chunk.first < end)
        {
            let (key, start) = (chunk.shape.key_ids(), slots.len());
            let live = chunk.live(horizon);
            slots.extend(live.set_indices().map(|row| chunk.slot(row)).filter(|&it| it >= floor));
            match keys.last_mut() {
                Some((last, run)) if *last == key => run.end = slots.len(),
                _ => keys.push((key, start..slots.len())),
            }
            next = chunk.end();
        }
        (slots, keys)
    }

    /// Writes the rows in one or more slots, wherever they are now, as a segment.
    pub(super) fn write_segment(
        &self,
        mut slots: Vec<Slot>,
        ends: &[(Version, Slot)],
    ) -> Result<Segment> {
        self.sort_by_profile(&mut slots)?;
        let block_bytes = BLOCK_BYTES.min(self.shape.space.memory.limit() / BLOCKS_IN_MEMORY_LIMIT);
        let mut writer = SegmentWriter::create(&self.shape, slots.len())?;
        for slots in slots.chunks(BLOCK_ROWS) {
            // A run is cut by a bound on its rows' widths, and a block by what they turn out to be.
            let (mut parts, mut row_ids, mut bytes) = (Vec::new(), Vec::new(), 0);
            for run in self.runs(slots, BLOCK_ROWS, block_bytes)? {
                let (rows, ids) = self.fetch(&slots[run.clone()])?;
                bytes += rows.bytes();
                parts.push(rows);
                row_ids.extend(ids);
                if bytes >= block_bytes || run.end == slots.len() {
                    writer.push(
                        &slots[run.end - row_ids.len()..run.end],
                        &row_ids,
                        &Batch::concat(&parts)?,
                    )?;
                    (parts, row_ids, bytes) = Default::default();
                }
            }
        }
        let segment = Arc::new(writer.finish(ends)?);
        // Otherwise the next reader would wait for them. A transaction's own rows may have none.
        if !self.shape.is_scratch() {
            segment.make_runs(&self.shape)?;
        }
        Ok(Arc::unwrap_or_clone(segment))
    }

    /// Puts into files all that it is at `version`, which the caller has pinned, and returns the
    /// record of that. It writes the tail, the deletions of each segment that has lost rows, and the
    /// runs that are missing.
    pub fn save(&self, version: Version, horizon: Version) -> Result<RowsEntry> {
        self.seal_keeping_warm(horizon)?;
        let _turn = self.turns.replacing.lock();
        self.drop_expired_segments(horizon);
        let sealed = self.state.read().sealed.clone();
        for segment in &sealed.segments {
            let (state, range) = (self.state.read(), &segment.entry().slots);
            let slots = state.deletions.at(version, range);
            if !slots.is_empty() {
                let stamps = state.deletions.stamps(horizon, version, range);
                drop(state);
                let saved = segment.with_deleted(slots.clone(), stamps, horizon)?;
                self.replace(std::slice::from_ref(segment), Some(saved), &slots);
            }
        }
        self.save_runs()?;

        let mut state = self.state.write();
        let (changed, next_slot) = state.tail.last_change(version);
        if next_slot <= state.sealed.end || state.tail.chunks().is_empty() {
            state.tail.forget_ends(version);
        }
        state.account();
        let (sealed, widest_row) = (state.sealed.clone(), state.widest_row);
        let is_kept = |(dropped, _): &&(Version, _)| horizon < *dropped && *dropped <= version;
        let dropped = state.dropped.iter().filter(is_kept).cloned().collect();
        let expiry = state.expiry.at(version, next_slot);
        drop(state);
        let segments =
            sealed.segments.iter().take_while(|segment| segment.entry().slots.start < next_slot);
        let segments = segments
            .map(|segment| segment.entry_at(version, next_slot, &self.shape.orders))
            .collect::<Result<_>>()?;
        Ok(RowsEntry { changed, next_slot, widest_row, segments, dropped, expiry })
    }

    /// Puts a segment, or none, in place of a run of others. It has the deletions `saved`.
    pub(super) fn replace(
        &self,
        old: &[Arc<Segment>],
        new: Option<Segment>,
        saved: &RoaringTreemap,
    ) {
        let mut state = self.state.write();
        let segments = &mut Arc::make_mut(&mut state.sealed).segments;
        let start = segments.iter().position(|held| Arc::ptr_eq(held, &old[0]));
        let start = start.expect("only the holder of `replacing` takes segments out");
        segments.splice(start..start + old.len(), new.map(Arc::new));
        if !saved.is_empty() {
            state.deletions.remove(saved);
            state.account();
        }
    }
}

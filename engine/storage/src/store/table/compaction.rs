//! Merging small segments, and ridding segments of rows that no reader can see.
//!
//! A run of neighbours is merged when no one of them has most of its rows. So a row's segment
//! grows by a factor each time that the row is copied, and it is copied a logarithmic number of
//! times. A segment is rewritten once half of it is garbage, so each row copied pays for one dropped.

use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringTreemap;

use super::Table;
use super::expiry::expired_rows;
use crate::disk::segment::{BLOCK_ROWS, MAX_SEGMENT_ROWS, Segment};
use crate::{ErrorKind, Result, Version};

/// A merge writes no more than this, and holds no more than this part of the memory limit.
const MAX_MERGED_BYTES: u64 = 256 << 20;
const MERGES_IN_MEMORY_LIMIT: usize = 6;
/// A segment stays until its last row expires, so a merge makes none larger than this part of a stream.
const MERGES_IN_STREAM: usize = 8;

impl Table {
    /// Does one step of compaction, and says whether any was due. No reader is older than `horizon`.
    pub fn compact(&self, horizon: Version) -> Result<bool> {
        let mut damaged = self.turns.replacing.lock();
        if self.drop_expired_segments(horizon) {
            return Ok(true);
        }
        let (floor, sealed) = (self.floor(horizon), self.state.read().sealed.clone());
        // A damaged segment stays as it is, and those on each side of it are compacted apart. So does
        // one that has begun to expire.
        let stays = |start| damaged.contains(&start) || start < floor;
        let sound = sealed.segments.split(|segment| stays(segment.entry().slots.start));
        for segments in
            sound.flat_map(|sound| sound.chunk_by(|a, b| a.entry().key == b.entry().key))
        {
            let Some(run) = self.due_run(segments, horizon) else { continue };
            let rewritten = self.rewrite(&segments[run.clone()], horizon);
            if rewritten.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt) {
                let found = segments[run].iter().filter(|segment| segment.verify().is_err());
                let found: Vec<_> = found.map(|segment| segment.entry().slots.start).collect();
                damaged.extend(found);
            }
            return rewritten.map(|()| true);
        }
        Ok(false)
    }

    /// Small segments to merge, or else one that is half garbage.
    fn due_run(&self, segments: &[Arc<Segment>], horizon: Version) -> Option<Range<usize>> {
        let is_ripe = |segment: &Arc<Segment>| {
            let is_half = |rows: usize| rows * 2 >= segment.entry().rows;
            is_half(segment.entry().deleted_rows()) && segment.garbage(horizon).is_ok_and(is_half)
        };
        self.small_run(segments)
            .or_else(|| segments.iter().position(is_ripe).map(|place| place..place + 1))
    }

    /// How many versions of rows it holds that no reader from `horizon` on can see.
    pub fn garbage(&self, horizon: Version) -> Result<u64> {
        let state = self.state.read();
        let held = state.tail.chunks().iter().flat_map(|chunk| chunk.deletions());
        let unsaved = held.filter(|&(_, version)| version <= horizon).count() as u64
            + state.deletions.count(horizon);
        let (floor, sealed) = (state.expiry.floor(horizon), state.sealed.clone());
        let unsaved = unsaved + state.tail.rows_to_cut(floor);
        drop(state);
        sealed.segments.iter().try_fold(unsaved, |sum, segment| {
            Ok(sum + (segment.garbage(horizon)? + expired_rows(segment, floor)) as u64)
        })
    }

    /// Drops all the garbage in the tail, and all that saved deletions show in segments.
    pub fn purge(&self, horizon: Version) -> Result<()> {
        let sealing = self.turns.sealing.lock();
        let floor = self.floor(horizon);
        self.cool();
        self.state.write().tail.purge(horizon, floor)?;
        drop(sealing);
        self.tidy(horizon)?;

        let _turn = self.turns.replacing.lock();
        self.drop_expired_segments(horizon);
        let sealed = self.state.read().sealed.clone();
        for segment in &sealed.segments {
            if segment.garbage(horizon)? + expired_rows(segment, floor) > 0 {
                self.rewrite(std::slice::from_ref(segment), horizon)?;
            }
        }
        Ok(())
    }

    /// The longest run worth merging, among those that start earliest.
    fn small_run(&self, segments: &[Arc<Segment>]) -> Option<Range<usize>> {
        let (space, state) = (&self.shape.space, self.state.read());
        let mut most_rows = space.segments.rows.min(MAX_SEGMENT_ROWS);
        if state.expiry.is_pending() {
            most_rows = most_rows.min((state.live_rows / MERGES_IN_STREAM).max(BLOCK_ROWS));
        }
        drop(state);
        (0..segments.len()).find_map(|start| {
            let (mut rows, mut most, mut bytes, mut index_bytes) = (0, 0, 0, 0);
            let runs = segments[start..].iter().zip(1..).map_while(|(segment, count)| {
                let entry = segment.entry();
                (rows, most) = (rows + entry.rows, entry.rows.max(most));
                bytes = entry.bytes().saturating_add(bytes);
                index_bytes = entry.index_bytes.saturating_add(index_bytes);
                let fits = rows <= most_rows
                    && bytes <= MAX_MERGED_BYTES
                    && index_bytes <= space.memory.limit() / MERGES_IN_MEMORY_LIMIT;
                let is_worthwhile =
                    count >= space.segments.merge_count.max(2) && most * 5 <= rows * 3;
                fits.then(|| is_worthwhile.then_some(start..start + count))
            });
            runs.flatten().last()
        })
    }

    /// Replaces a run of segments by one with their rows, less the garbage.
    fn rewrite(&self, run: &[Arc<Segment>], horizon: Version) -> Result<()> {
        let (mut slots, mut ends, mut stamps) = (Vec::new(), Vec::new(), Vec::new());
        let floor = self.floor(horizon);
        for segment in
            run.iter().filter(|segment| segment.garbage(horizon) != Ok(segment.entry().rows))
        {
            let (reader, dead, entry) =
                (segment.read()?, segment.dead_at(horizon)?, segment.entry());
            slots.extend(
                reader.slots()?.into_iter().filter(|&slot| slot >= floor && !dead.contains(slot)),
            );
            stamps.extend(dead.later());
            ends.extend(reader.ends()?.iter().filter(|&&(version, _)| version < entry.newest));
            ends.push((entry.newest, entry.slots.end));
        }
        let writer = self.for_segment(&run[0].entry().key, horizon);
        let mut merged =
            (!slots.is_empty()).then(|| writer.write_segment(slots, &ends)).transpose()?;
        if let Some(segment) = merged.as_mut().filter(|_| !stamps.is_empty()) {
            *segment = segment.with_deleted(
                stamps.iter().map(|(slot, _)| slot.0).collect(),
                stamps,
                horizon,
            )?;
        }
        self.replace(run, merged, &RoaringTreemap::new());
        Ok(())
    }
}

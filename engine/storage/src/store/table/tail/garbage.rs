//! Ridding the tail of what no reader can see, and merging its small chunks.

use std::ops::Range;

use super::Tail;
use crate::data::rows_per_batch;
use crate::store::table::chunk::Chunk;
use crate::{Result, Slot, Version};

/// This many small chunks at the end of the table are merged into one.
const MERGE_RUN: usize = 8;

/// A chunk of so many bytes is read quickly enough, and is copied only to drop its garbage.
const AMPLE_BYTES: usize = 512 << 10;

/// A chunk with less garbage than this waits to be merged with others.
const MIN_GARBAGE_BYTES: usize = 1024;

/// Expired rows are dropped once they are this part of the tail, since that reads the whole index.
const CUTS_IN_TAIL: u64 = 4;

impl Tail {
    /// A chunk is ripe when half of it is dead, so each row that is copied pays for one dropped.
    #[inline]
    pub(super) fn queue_if_ripe(&mut self, chunk: usize, version: Version) {
        let chunk = &mut self.chunks[chunk];
        let worthwhile =
            || chunk.dead() == chunk.len() || chunk.dead() * chunk.widest_row >= MIN_GARBAGE_BYTES;
        let ripe = chunk.dead() * 2 >= chunk.len() && worthwhile();
        if ripe && !chunk.queued && !chunk.is_tail() {
            chunk.queued = true;
            self.ripe.push_back((version, chunk.first));
        }
    }

    /// Forgets what only a reader older than `horizon` could see, and merges small chunks.
    pub fn tidy(&mut self, horizon: Version) -> Result<()> {
        self.forget_ends(horizon);
        self.recent.horizon = horizon;
        while let Some((_, key, slot)) = self.deleted_keys.pop_front_if(|(v, ..)| *v <= horizon) {
            self.index.retire(key, slot);
        }
        while let Some((_, first)) = self.ripe.pop_front_if(|(version, _)| *version <= horizon) {
            let found = self.chunks.binary_search_by_key(&first, |chunk| chunk.first);
            if let Some(chunk) =
                found.ok().filter(|&chunk| self.chunks[chunk].queued && first >= self.frozen)
            {
                let kept = self.chunks[chunk].len() - self.chunks[chunk].dead();
                self.merge(self.small_run(chunk, kept), horizon)?;
            }
        }
        if let Some(oldest) = self.chunks.first() {
            self.index.trim_runs(oldest.first);
        } else {
            // With no row to seal, nothing else would free these.
            (self.index, self.deleted_keys) = Default::default();
            self.recent.take();
        }
        if std::mem::take(&mut self.has_new_chunk)
            && let Some(last) = self.chunks.iter().rposition(|chunk| !chunk.is_tail())
        {
            let run = self.small_run(last, self.chunks[last].len());
            if run.len() >= MERGE_RUN {
                self.merge(run, horizon)?;
            }
        }
        Ok(())
    }

    /// How many rows [`Tail::cut_before`] would drop.
    pub fn rows_to_cut(&self, floor: Slot) -> u64 {
        let expired = &self.chunks[..self.chunks.partition_point(|chunk| chunk.end() <= floor)];
        expired.last().map_or(0, |last| last.end().0 - expired[0].first.0)
    }

    /// Whether enough of it lies before `floor`, and is not being sealed.
    pub fn is_worth_cutting(&self, floor: Slot) -> bool {
        self.chunks.first().is_some_and(|oldest| {
            oldest.first >= self.frozen
                && self.rows_to_cut(floor) * CUTS_IN_TAIL >= self.end().0 - oldest.first.0
        })
    }

    /// Drops the chunks that lie wholly before `floor`. None may be frozen.
    pub fn cut_before(&mut self, floor: Slot) {
        let expired = self.chunks.partition_point(|chunk| chunk.end() <= floor);
        let Some(end) = self.chunks[..expired].last().map(Chunk::end) else { return };
        self.chunk_bytes -= self.chunks.drain(..expired).map(|chunk| chunk.bytes).sum::<usize>();
        self.index.trim(end);
        self.recent.take();
    }

    /// Drops every row that no reader from `horizon` on can see, however few, and the chunks before
    /// `floor`. None may be frozen.
    pub fn purge(&mut self, horizon: Version, floor: Slot) -> Result<()> {
        self.cut_before(floor);
        for chunk in (0..self.chunks.len()).rev() {
            if self.chunks[chunk].deletions().any(|(_, version)| version <= horizon) {
                self.merge(chunk..chunk + 1, horizon)?;
            }
        }
        Ok(())
    }

    /// The chunks up to `last`, which holds `rows`, that are cheap to merge with it. Each is no
    /// larger than those after it together, so a row is copied a logarithmic number of times.
    fn small_run(&self, last: usize, mut rows: usize) -> Range<usize> {
        let mut widest = self.chunks[last].widest_row;
        let joins = |chunk: &&Chunk| {
            let cheap = chunk.len() <= rows * 2
                && chunk.bytes < AMPLE_BYTES
                && chunk.shape.matches(&self.chunks[last].shape);
            rows += chunk.len();
            widest = widest.max(chunk.widest_row);
            cheap && chunk.first >= self.frozen && rows <= rows_per_batch(widest)
        };
        last - self.chunks[..last].iter().rev().take_while(joins).count()..last + 1
    }

    fn merge(&mut self, run: Range<usize>, horizon: Version) -> Result<()> {
        let (changed, end) = self.last_change(horizon);
        let seen = if changed <= horizon { end } else { Slot(0) };
        let merged = Chunk::merge(&self.chunks[run.clone()], horizon, seen)?;
        let remains = merged.is_some();
        self.chunk_bytes += merged.as_ref().map_or(0, |chunk| chunk.bytes);
        self.chunk_bytes -=
            self.chunks.splice(run.clone(), merged).map(|chunk| chunk.bytes).sum::<usize>();
        if remains {
            self.queue_if_ripe(run.start, self.last_change(Version::MAX).0);
        }
        Ok(())
    }
}

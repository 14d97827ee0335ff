//! Letting a stream's old rows go.
//!
//! Slots are in commit order, so the rows that have expired are those before one slot, the *floor*.
//! Raising it touches no row. A *stamp* gives the times of the first and the last commit in a run of
//! slots, and there are about a hundred in a retention, however many commits there are:
//!
//! ```text
//! stamps    10:00 before slot 900, 10:01 before 1400, 10:02 before 1520
//! floors    900 from version 71         a reader at version 70 still has the slots before 900
//! ```
//!
//! Segments and chunks go whole, once they lie under the floor of every reader.

use std::collections::VecDeque;

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::{State, Table};
use crate::disk::segment::Segment;
use crate::{Result, Slot, Version, bail};

/// A stamp covers this part of the retention, or this many microseconds if that is more.
const STAMPS_IN_RETENTION: i64 = 100;
const LEAST_STAMP_MICROS: i64 = 1_000_000;

/// When a table's rows came, and which have expired. Only a stream with a retention has either.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Expiry {
    /// Each version that raised the floor, and the slot that it rose to.
    floors: VecDeque<(Version, Slot)>,
    stamps: VecDeque<Stamp>,
}

/// The rows from the stamp before up to `end` were committed from `first` to `last`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Stamp {
    first: i64,
    last: i64,
    end: Slot,
}

impl Expiry {
    /// The rows before this slot have expired at `version`.
    #[inline]
    pub fn floor(&self, version: Version) -> Slot {
        if self.floors.is_empty() {
            return Slot(0);
        }
        let raised = self.floors.partition_point(|&(since, _)| since <= version);
        raised.checked_sub(1).map_or(Slot(0), |last| self.floors[last].1)
    }

    /// Whether any of its rows is to expire.
    pub fn is_pending(&self) -> bool {
        !self.stamps.is_empty()
    }

    /// What it was at `version`, whose rows end before `end`.
    pub fn at(&self, version: Version, end: Slot) -> Self {
        let floors = self.floors.iter().copied().take_while(|&(since, _)| since <= version);
        let stamps = self.stamps.iter().take(self.stamps.partition_point(|s| s.end < end) + 1);
        let stamps = stamps.map(|&stamp| Stamp { end: stamp.end.min(end), ..stamp });
        Self { floors: floors.collect(), stamps: stamps.collect() }
    }

    /// Whether it is in order, for a table whose rows end before `end`.
    pub fn is_well_formed(&self, end: Slot) -> bool {
        self.floors.iter().map(|&(version, _)| version).is_sorted()
            && self.floors.iter().map(|&(_, slot)| slot).chain([end]).is_sorted()
            && self.stamps.iter().map(|stamp| stamp.end).chain([end]).is_sorted()
    }

    /// The stamps of the rows that are left at `version`.
    fn pending(&self, version: Version) -> impl Iterator<Item = &Stamp> {
        let floor = self.floor(version);
        self.stamps.range(self.stamps.partition_point(|stamp| stamp.end <= floor)..)
    }
}

impl Table {
    /// How many rows a stream has ever taken by a version that is pinned, and how many of those
    /// have expired.
    pub fn taken_and_expired(&self, version: Version) -> Result<(u64, u64)> {
        let state = self.state.read();
        let (sealed, last_change) = (state.sealed.clone(), state.last_change(version));
        let floor = state.expiry.floor(version);
        drop(state);
        Ok((super::end_at(&sealed, last_change, version)?.max(floor).0, floor.0))
    }

    /// Notes that its last rows were committed at `timestamp`, and are kept for `retention`.
    pub(in crate::store) fn stamp(&self, timestamp: i64, retention: i64) {
        let State { expiry, tail, .. } = &mut *self.state.write();
        let period =
            |time: i64| time.div_euclid((retention / STAMPS_IN_RETENTION).max(LEAST_STAMP_MICROS));
        // A checkpoint may have the time of a commit that is later than itself.
        let joined = expiry.stamps.pop_back_if(|stamp| period(stamp.last) >= period(timestamp));
        let (first, last) =
            joined.map_or((timestamp, timestamp), |stamp| (stamp.first, stamp.last));
        expiry.stamps.push_back(Stamp { first, last: last.max(timestamp), end: tail.end() });
    }

    /// A time before which none of a stream's rows was committed, at a version that is pinned or kept.
    pub fn kept_since(&self, version: Version) -> Result<i64> {
        let (taken, expired) = self.taken_and_expired(version)?;
        let oldest = self.state.read().expiry.pending(version).next().copied();
        Ok(if taken == expired { i64::MAX } else { oldest.map_or(i64::MIN, |stamp| stamp.first) })
    }

    /// The stamp of its oldest rows at `version`.
    pub(in crate::store) fn oldest_stamp(&self, version: Version) -> Option<i64> {
        self.state.read().expiry.pending(version).next().map(|stamp| stamp.last)
    }

    /// The slot before which its rows have stamps up to `time`, if any of those has yet to expire.
    pub(in crate::store) fn stamped_by(&self, time: i64) -> Option<Slot> {
        let expiry = &self.state.read().expiry;
        let old = expiry.pending(Self::LATEST).take_while(|stamp| stamp.last <= time);
        old.last().map(|stamp| stamp.end)
    }

    /// Makes `version` one that changed it.
    pub(in crate::store) fn touch(&self, version: Version) {
        let tail = &mut self.state.write().tail;
        tail.end_version(version, tail.end());
    }

    /// Hides the rows before `floor` from `version` on. No reader is older than `horizon`.
    pub(in crate::store) fn expire(
        &self,
        version: Version,
        floor: Slot,
        horizon: Version,
    ) -> Result<()> {
        let mut state = self.state.write();
        let end = state.tail.end();
        if floor > end || floor < state.expiry.floor(version) {
            bail!(
                Corrupt,
                "the log is damaged: version {version} lets rows expire that are not there"
            );
        }
        state.expiry.floors.push_back((version, floor));
        state.tail.end_version(version, end);
        state.live_rows = (end.0 - floor.0) as usize;
        state.tidy(horizon)
    }

    /// The rows before this slot have expired for every reader from `horizon` on.
    pub(super) fn floor(&self, horizon: Version) -> Slot {
        self.state.read().expiry.floor(horizon)
    }

    /// Lets go of the segments under the floor, and says whether there were any. The caller has the
    /// turn to replace segments.
    pub(super) fn drop_expired_segments(&self, horizon: Version) -> bool {
        let (floor, sealed) = (self.floor(horizon), self.state.read().sealed.clone());
        let expired = sealed.segments.partition_point(|it| it.entry().slots.end <= floor);
        if expired > 0 {
            self.replace(&sealed.segments[..expired], None, &RoaringTreemap::new());
        }
        expired > 0
    }
}

/// How many of a segment's rows lie under a floor. A stream's slots have no gaps.
pub(super) fn expired_rows(segment: &Segment, floor: Slot) -> usize {
    (floor.0.saturating_sub(segment.entry().slots.start.0) as usize).min(segment.entry().rows)
}

impl State {
    /// Forgets the rows, the floors and the stamps that no reader from `horizon` on needs.
    #[inline]
    pub(super) fn forget_expired(&mut self, horizon: Version) {
        let floor = self.expiry.floor(horizon);
        if floor == Slot(0) {
            return;
        }
        let Expiry { floors, stamps } = &mut self.expiry;
        floors.drain(..floors.partition_point(|&(since, _)| since <= horizon) - 1);
        stamps.drain(..stamps.partition_point(|stamp| stamp.end <= floor));
        if self.tail.is_worth_cutting(floor) {
            self.tail.cut_before(floor);
        }
    }
}

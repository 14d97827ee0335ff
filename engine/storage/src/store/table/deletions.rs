//! Deletions of rows that lie in segments, until a checkpoint saves them beside those segments.
//!
//! They are by slot, so recording one reads no file, and compaction leaves them right.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use roaring::RoaringTreemap;

use crate::disk::segment::Stamp;
use crate::{Slot, Version};

/// What a bitmap takes besides its slots, and the most that each slot adds.
const BITMAP_BYTES: usize = 512;
const SLOT_BYTES: usize = 2;

#[derive(Default)]
pub(super) struct Deletions {
    slots: RoaringTreemap,
    /// The slots that each version deleted, for as long as a reader may be older.
    by_version: BTreeMap<Version, RoaringTreemap>,
    /// The bitmaps' bytes when they were last measured, and at most how many they have gained since.
    measured: usize,
    gained: usize,
}

/// The slots of a bitmap that lie in a range.
pub(super) fn within<'a>(
    slots: &'a RoaringTreemap,
    range: &Range<Slot>,
) -> impl Iterator<Item = u64> + use<'a> {
    let (mut slots, end) = (slots.iter(), range.end.0);
    slots.advance_to(range.start.0);
    slots.take_while(move |&slot| slot < end)
}

impl Deletions {
    /// Records a deletion, and says whether it is new.
    pub fn insert(&mut self, slot: Slot, version: Version) -> bool {
        let is_new = self.slots.insert(slot.0);
        if is_new {
            self.by_version.entry(version).or_default().insert(slot.0);
            self.gained += 2 * SLOT_BYTES;
        }
        is_new
    }

    /// Whether a reader at `version` sees that `slot` is deleted.
    pub fn contains(&self, slot: Slot, version: Version) -> bool {
        self.slots.contains(slot.0) && !self.after(version).any(|(_, slots)| slots.contains(slot.0))
    }

    /// The slots in a range that a reader at `version` sees deleted.
    pub fn at(&self, version: Version, range: &Range<Slot>) -> RoaringTreemap {
        let mut slots = RoaringTreemap::from_iter(within(&self.slots, range));
        if !slots.is_empty() {
            self.after(version).for_each(|(_, later)| slots -= later);
        }
        slots
    }

    /// How many a reader at `version` sees.
    pub fn count(&self, version: Version) -> u64 {
        self.slots.len() - self.after(version).map(|(_, slots)| slots.len()).sum::<u64>()
    }

    /// The deletions in a range that are after `horizon`, up to `version`.
    pub fn stamps(&self, horizon: Version, version: Version, range: &Range<Slot>) -> Vec<Stamp> {
        let versions = self.after(horizon).take_while(|&(&deleted, _)| deleted <= version);
        versions
            .flat_map(|(&deleted, slots)| {
                within(slots, range).map(move |slot| (Slot(slot), deleted))
            })
            .collect()
    }

    /// The slots that each later version deleted.
    pub fn after(&self, version: Version) -> impl Iterator<Item = (&Version, &RoaringTreemap)> {
        self.by_version.range((Bound::Excluded(version), Bound::Unbounded))
    }

    /// Forgets deletions that have been saved.
    pub fn remove(&mut self, saved: &RoaringTreemap) {
        self.slots -= saved;
        self.by_version.retain(|_, slots| {
            *slots -= saved;
            !slots.is_empty()
        });
        self.measure();
    }

    /// Forgets the versions of those that every reader from `horizon` on sees.
    pub fn tidy(&mut self, horizon: Version) {
        while let Some(oldest) =
            self.by_version.first_entry().filter(|entry| *entry.key() <= horizon)
        {
            oldest.remove();
        }
        // Measuring costs as much as there is to measure, so it waits for that much growth.
        if self.gained > self.measured / 8 + self.by_version.len() * BITMAP_BYTES {
            self.measure();
        }
    }

    /// Roughly its memory.
    pub fn bytes(&self) -> usize {
        self.measured + self.gained + self.by_version.len() * BITMAP_BYTES
    }

    fn measure(&mut self) {
        let bitmaps =
            self.by_version.values().chain([&self.slots]).filter(|slots| !slots.is_empty());
        (self.measured, self.gained) = (bitmaps.map(RoaringTreemap::serialized_size).sum(), 0);
    }
}

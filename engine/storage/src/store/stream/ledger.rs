//! A stream's watermark and counts, at each version that someone can ask about.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::store::{Progress, Store};
use crate::{Diverted, Version};

/// Entries that nobody can ask for are dropped whenever a ledger has a multiple of this many.
const ENTRIES_PER_PRUNING: usize = 32;

/// Where a stream stands after a version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    /// No row that it takes later has an earlier time.
    pub watermark: Option<i64>,
    /// All that it has ever turned away.
    pub diverted: Diverted,
    /// The timestamp of the last commit that gave it rows or moved its watermark.
    #[serde(skip)]
    pub(super) changed: i64,
}

/// Each standing, with the version from which it held.
#[derive(Default)]
pub(in crate::store) struct Ledger(Mutex<Vec<(Version, Standing)>>);

impl Ledger {
    /// Begins with what a checkpoint saved.
    pub fn restore(&self, saved: Option<Standing>) {
        self.0.lock().extend(saved.map(|standing| (Version(0), standing)));
    }

    /// Changes the standing from `version` on, which is being applied.
    pub fn revise(
        &self,
        store: &Store,
        version: Version,
        timestamp: i64,
        change: impl FnOnce(&mut Standing),
    ) {
        let mut entries = self.0.lock();
        let mut standing = entries.last().map_or_else(Standing::default, |&(_, last)| last);
        change(&mut standing);
        let is_new = entries.pop_if(|(since, _)| *since == version).is_none();
        entries.push((version, Standing { changed: timestamp, ..standing }));
        if is_new && entries.len().is_multiple_of(ENTRIES_PER_PRUNING) {
            // It is read before the pins, so a reader who is not among those is no older than it.
            let published = store.published.get();
            let mut ends = Vec::from_iter(entries[1..].iter().map(|&(end, _)| end)).into_iter();
            entries.retain(|&(since, _)| {
                ends.next().is_none_or(|end| end > published || store.is_held(since..end))
            });
        }
    }
}

impl Progress {
    /// Where a stream stands at a version that is pinned, or after everything applied.
    pub fn standing(&self, version: Version) -> Standing {
        let entries = self.ledger.0.lock();
        let held = &entries[..entries.partition_point(|&(since, _)| since <= version)];
        held.last().map_or_else(Standing::default, |&(_, standing)| standing)
    }

    /// A stream's watermark at a version that is pinned, once it has one.
    pub fn watermark(&self, version: Version) -> Option<i64> {
        self.standing(version).watermark
    }
}

//! What a view's flow says of itself, to readers, to writers and to the system's tables.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::{Error, Version, error};

/// Whether a flow is filling or has stopped, and what it holds.
#[derive(Default)]
pub struct FlowStatus {
    /// The commits that it has been sent and has not finished.
    pub lag: AtomicUsize,
    /// The memory of its operators' state.
    pub state_bytes: AtomicUsize,
    is_filling: AtomicBool,
    is_building: AtomicBool,
    lacks_rows: AtomicBool,
    has_outages: AtomicBool,
    /// The versions at which it was stopped, and why. Only the last may end at [`Version::MAX`].
    outages: Mutex<Vec<(Range<Version>, Error)>>,
}

impl FlowStatus {
    /// Whether it is building its state, or catching up after that.
    pub fn is_filling(&self) -> bool {
        self.is_filling.load(Ordering::SeqCst)
    }

    /// Whether it is building its state, or is about to.
    pub fn is_building(&self) -> bool {
        self.is_building.load(Ordering::SeqCst)
    }

    /// Records that it is to build its state.
    pub fn begin_fill(&self) {
        self.is_building.store(true, Ordering::SeqCst);
        self.is_filling.store(true, Ordering::SeqCst);
    }

    /// Records that it has, and whether it has caught up as well.
    pub fn end_fill(&self, has_caught_up: bool) {
        self.is_building.store(false, Ordering::SeqCst);
        self.is_filling.store(!has_caught_up, Ordering::SeqCst);
    }

    /// Whether it last stopped before its first rows were written, or with a step written in part.
    pub fn lacks_rows(&self) -> bool {
        self.lacks_rows.load(Ordering::SeqCst)
    }

    /// Sets that. Call it before [`stop`](Self::stop).
    pub fn set_lacks_rows(&self, lacks_rows: bool) {
        self.lacks_rows.store(lacks_rows, Ordering::SeqCst);
    }

    /// Why the view has no rows at `version`, if its flow was stopped there.
    #[inline]
    pub fn outage(&self, version: Version) -> Option<Error> {
        self.has_outages.load(Ordering::SeqCst).then_some(())?;
        let outages = self.outages.lock();
        outages.iter().find(|(during, _)| during.contains(&version)).map(|(_, why)| why.clone())
    }

    /// The first version that it has left out, and why, if it is stopped now.
    pub fn stopped(&self) -> Option<(Version, Error)> {
        self.has_outages.load(Ordering::SeqCst).then_some(())?;
        let last = self.outages.lock().last().cloned();
        last.filter(|(during, _)| during.end == Version::MAX).map(|(from, why)| (from.start, why))
    }

    /// Records that it is stopped from `version` on. Nobody asks about a version before `horizon`.
    pub fn stop(&self, version: Version, why: Error, horizon: Version) {
        let mut outages = self.outages.lock();
        let open = outages.pop_if(|(during, _)| during.end == Version::MAX);
        outages.retain(|(during, _)| during.end > horizon);
        outages.push((open.map_or(version, |(during, _)| during.start)..Version::MAX, why));
        self.has_outages.store(true, Ordering::SeqCst);
    }

    /// Records that it runs from `version` on.
    pub fn resume(&self, version: Version) {
        if let Some((during, _)) = self.outages.lock().last_mut() {
            during.end = during.end.min(version);
        }
    }

    /// Each time that it was stopped after `horizon`, and then ran again.
    pub fn gaps(&self, horizon: Version) -> Vec<Range<Version>> {
        let outages = self.outages.lock();
        let gaps = outages.iter().map(|(during, _)| during.clone());
        gaps.filter(|gap| gap.end > horizon && gap.end != Version::MAX).collect()
    }

    /// Records such a time from before the database was opened.
    pub fn add_gap(&self, gap: Range<Version>) {
        self.stop(gap.start, error!(Stopped, "its flow had stopped"), Version(0));
        self.resume(gap.end);
    }
}

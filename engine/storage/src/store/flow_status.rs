//! What a view's flow says of itself, to readers, to writers and to the system's tables.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::{Error, Version};

/// Whether a flow is filling or has stopped, and what it holds.
#[derive(Default)]
pub struct FlowStatus {
    /// The commits that it has been sent and has not finished.
    pub lag: AtomicUsize,
    /// The memory of its operators' state.
    pub state_bytes: AtomicUsize,
    is_filling: AtomicBool,
    has_outages: AtomicBool,
    /// The versions at which it was stopped, and why. Only the last may end at [`Version::MAX`].
    outages: Mutex<Vec<(Range<Version>, Error)>>,
}

impl FlowStatus {
    /// Whether it is building its state, or catching up after that. No writer waits for it then.
    pub fn is_filling(&self) -> bool {
        self.is_filling.load(Ordering::SeqCst)
    }

    /// Sets that.
    pub fn set_filling(&self, is_filling: bool) {
        self.is_filling.store(is_filling, Ordering::SeqCst);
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

    /// Records that it is stopped from `version` on. No reader is older than `horizon`.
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
}

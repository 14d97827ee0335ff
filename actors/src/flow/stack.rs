//! Views on views: what a flow tells the flows above it.
//!
//! Each flow is sent every commit to the tables under it, at any depth, and hands its own changes
//! to the flows that read it. Those end a step only where all their inputs have ended one:
//!
//! ```text
//! commits     3   4   5   6   7        a reader has pinned 5
//! a           ------->|   --->|
//! b           >|  --->|   >|  >|
//! a JOIN b    ------->|   --->|        it pinned 7 itself, to be sure of a common end
//! ```

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use freshet_storage::{Backlog, Commit, Name, Version};
use hashbrown::HashSet;
use parking_lot::Mutex;

use super::Mailbox;

/// A view as the views on it know it.
#[derive(Default)]
pub(super) struct Stack {
    readers: Mutex<Vec<Weak<Input>>>,
    /// The versions that its steps have passed over, at which its rows were never right.
    folds: Mutex<VecDeque<Range<Version>>>,
    /// The last version at which its rows changed and its readers were not told how.
    untold: AtomicU64,
}

/// A view as a flow reads it, with its changes after a version.
pub(super) struct Input {
    pub name: Name,
    pub view: Arc<Mailbox>,
    pub changes: Backlog,
    reader: Weak<Mailbox>,
    after: Version,
}

impl Mailbox {
    /// Sends `reader` the view's changes after a version, for as long as it keeps the result.
    pub(super) fn read_by(
        self: &Arc<Self>,
        reader: &Arc<Self>,
        name: &Name,
        after: Version,
    ) -> Arc<Input> {
        let input = Arc::new(Input {
            name: name.clone(),
            view: self.clone(),
            changes: Backlog::new(&self.shared.store.space),
            reader: Arc::downgrade(reader),
            after,
        });
        let mut readers = self.stack.readers.lock();
        readers.retain(|input| input.strong_count() > 0);
        readers.push(Arc::downgrade(&input));
        input
    }

    fn readers(&self) -> Vec<Arc<Input>> {
        self.stack.readers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Ends the rest or the wait of each flow that reads the view.
    pub(super) fn ring_readers(&self) {
        let readers = self.readers().into_iter().filter_map(|input| input.reader.upgrade());
        readers.for_each(|reader| reader.progress.bell.ring());
    }

    /// Whether another flow wants the view's changes at `version`.
    pub(super) fn is_read_at(&self, version: Version) -> bool {
        self.readers().iter().any(|input| input.after < version)
    }

    /// Gives those flows a step's change. It never waits, since they may be waiting for it. What
    /// cannot be spilled stays, and is bounded by their own mailboxes, which hold up the writers.
    pub(super) fn pass_on(&self, change: &Arc<Commit>) {
        for input in self.readers().iter().filter(|input| input.after < change.version) {
            if self.is_crowded(input.changes.size()) {
                // A reader that has given up its commits has no use for their changes.
                input.reader.upgrade().inspect(|reader| input.changes.discard(reader.lost()));
                let spill = || input.changes.spill(|_| true);
                _ = super::guarded(|| tokio::task::block_in_place(spill));
            }
            input.changes.push(change.clone());
        }
    }

    /// The version after which a consumer of a view on this one, at any height, wants each commit.
    pub(super) fn followed_above(&self) -> Version {
        let (mut left, mut seen, mut oldest) = (self.readers(), HashSet::new(), Version::MAX);
        while let Some(input) = left.pop() {
            if let Some(reader) = input.reader.upgrade().filter(|reader| seen.insert(reader.id)) {
                oldest = oldest.min(reader.feed.oldest_hold());
                left.extend(reader.readers());
            }
        }
        oldest
    }

    /// Notes that the next step passes over some versions, and ends after them.
    pub(super) fn fold(&self, versions: Range<Version>) {
        if !versions.is_empty() && self.is_read_at(versions.end) {
            let (horizon, mut folds) = (self.shared.store.horizon(), self.stack.folds.lock());
            while folds.pop_front_if(|fold| fold.end <= horizon).is_some() {}
            folds.push_back(versions);
        }
    }

    /// The first version from `version` on at which the view is whole. It must have got that far.
    pub(super) fn whole_from(&self, version: Version) -> Version {
        let folds = self.stack.folds.lock();
        let fold = folds.get(folds.partition_point(|fold| fold.end <= version));
        fold.filter(|fold| fold.contains(&version)).map_or(version, |fold| fold.end)
    }

    /// Notes that the view's rows have changed at `version` in a way that nobody is told. No
    /// consumer can go on from before that, and the views on it must be filled again.
    pub(super) fn lose_changes(&self, version: Version) {
        self.feed.forget_through(version);
        self.stack.untold.store(version.0, Ordering::SeqCst);
    }

    /// The last version at which that was so.
    pub(super) fn last_loss(&self) -> Version {
        Version(self.stack.untold.load(Ordering::SeqCst))
    }
}

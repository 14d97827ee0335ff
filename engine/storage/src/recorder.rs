//! Observers that the Writer calls as it applies each commit.

use std::sync::Arc;

use crate::{Change, Version};

/// Sees every row that a commit inserts, updates or deletes in a table, in the order applied.
///
/// It sees a transaction's net changes, and nothing of one that was refused or rolled back. It is
/// called before the commit is durable, so it may see a change that a crash takes back: use a
/// subscription where that matters.
///
/// It runs within each commit, on that caller's thread or on one of the database's, and every writer
/// waits for it. It may read the database, but a write from inside it is refused.
pub trait MutationRecorder: Send + Sync + 'static {
    /// Takes one mutation. A panic here counts as [`poisoned`](Self::poisoned).
    fn record(&self, event: &MutationEvent);

    /// Why this recorder has failed, if it has. It is asked after each commit that it recorded.
    ///
    /// On `Some`, that commit reports an unknown outcome, and later ones are refused until the
    /// database is reopened.
    fn poisoned(&self) -> Option<String> {
        None
    }
}

/// One row's change, with the commit that made it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MutationEvent {
    /// The commit's version.
    pub version: Version,
    /// The commit's time, in microseconds since 1970.
    pub timestamp: i64,
    /// The table, the operation and the row's images.
    pub change: Change,
}

impl MutationEvent {
    #[doc(hidden)]
    pub fn new(version: Version, timestamp: i64, change: Change) -> Self {
        Self { version, timestamp, change }
    }
}

/// A [`MutationRecorder`] made of a closure.
pub struct ClosureRecorder<F>(F);

impl<F: Fn(&MutationEvent) + Send + Sync + 'static> ClosureRecorder<F> {
    /// Calls `record` for each mutation.
    pub fn new(record: F) -> Self {
        Self(record)
    }
}

impl<F: Fn(&MutationEvent) + Send + Sync + 'static> MutationRecorder for ClosureRecorder<F> {
    fn record(&self, event: &MutationEvent) {
        (self.0)(event);
    }
}

impl<R: MutationRecorder + ?Sized> MutationRecorder for Arc<R> {
    fn record(&self, event: &MutationEvent) {
        R::record(self, event);
    }

    fn poisoned(&self) -> Option<String> {
        R::poisoned(self)
    }
}

//! Exclusive turns, by which a statement that keeps losing conflicts is sure to finish.
//!
//! A commit waits until the turns that began before it have ended, and holds nothing. So a future
//! that is never polled again keeps nobody out. A turn is held only by a task of the database's own.

use std::sync::atomic::{AtomicU64, Ordering};

use freshet_storage::Version;
use freshet_storage::store::Watermark;

#[derive(Default)]
pub(crate) struct Turns {
    begun: AtomicU64,
    /// Counts turns, and never ends.
    ended: Watermark,
}

/// Keeps new commits out until it is dropped. Those already under way may still come first.
pub(crate) struct Turn<'a>(&'a Turns, Version);

impl Turns {
    pub async fn wait(&self) {
        _ = self.ended.reach(Version(self.begun.load(Ordering::SeqCst))).await;
    }

    pub async fn take(&self) -> Turn<'_> {
        let earlier = Version(self.begun.fetch_add(1, Ordering::SeqCst));
        let turn = Turn(self, earlier.next());
        _ = self.ended.reach(earlier).await;
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.ended.advance(self.1);
    }
}

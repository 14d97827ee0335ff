//! Exclusive turns, by which a statement that keeps losing conflicts is sure to finish.
//!
//! A commit waits until the turns that began before it have ended, and holds nothing. So a future
//! that is never polled again keeps nobody out. A turn is held only by a task of the database's own.

mod attempts;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use freshet_storage::Version;
use freshet_storage::store::Watermark;
use parking_lot::Mutex;

pub(crate) use self::attempts::Attempts;

/// After this many conflicts, a statement keeps all other commits out until it has finished.
pub(crate) const FREE_ATTEMPTS: usize = 3;

#[derive(Default)]
pub(crate) struct Turns {
    begun: AtomicU64,
    /// Counts turns, and never ends.
    ended: Watermark,
    /// Turns that were given up while an earlier one was still held.
    abandoned: Mutex<BTreeSet<Version>>,
}

/// Keeps new commits out until it is dropped. Those already under way may still come first.
pub(crate) struct Turn<'a>(&'a Turns, Version);

impl Turns {
    /// Whether [`Turns::wait`] would not have to.
    pub fn are_over(&self) -> bool {
        self.ended.get().0 >= self.begun.load(Ordering::SeqCst)
    }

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
        let Turns { ended, abandoned, .. } = self.0;
        let mut over = abandoned.lock();
        over.insert(self.1);
        while over.remove(&ended.get().next()) {
            ended.advance(ended.get().next());
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::Turns;

    #[test]
    fn a_waiter_that_gives_up_lets_nobody_past_the_holder() {
        let turns = Turns::default();
        let held = turns.take().now_or_never().unwrap();
        assert!(turns.take().now_or_never().is_none());
        let (mut commit, mut next) = (Box::pin(turns.wait()), Box::pin(turns.take()));
        assert!(commit.as_mut().now_or_never().is_none() && next.as_mut().now_or_never().is_none());
        drop(held);
        assert!(commit.now_or_never().is_some() && next.now_or_never().is_some());
        assert!(turns.wait().now_or_never().is_some());
    }
}

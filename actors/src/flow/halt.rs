//! When a flow's work is cut short, or gives way to other tasks. Its circuit asks after every batch.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use freshet_flows::Halt;
use freshet_storage::{Result, Version, bail};
use parking_lot::Mutex;
use tokio::task::block_in_place;

use super::{FILL_WAIT, Mailbox};
use crate::shared::closed;

/// A step that was taken to be short has its worker for this long.
const SHORT_STEP: Duration = Duration::from_millis(20);
/// The time that another thread gets to take the worker over.
const HANDOVER: Duration = Duration::from_millis(1);

/// While a step runs on a worker of the runtime, when it began and how long it may go on so.
#[derive(Default)]
pub(super) struct Slice(Mutex<Option<(Instant, Duration)>>);

impl Slice {
    /// Does work without first handing the worker's tasks and timers to another thread, which costs
    /// more than most steps do.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        *self.0.lock() = Some((Instant::now(), SHORT_STEP));
        let outcome = work();
        *self.0.lock() = None;
        outcome
    }

    /// Hands them over after all, if the work proves long. tokio takes the worker back unless the
    /// other thread has come for it, so this is repeated, ever more rarely.
    fn give_way(&self) {
        if let Some((began, allowed)) = &mut *self.0.lock()
            && began.elapsed() >= *allowed
        {
            *allowed += (*allowed).min(FILL_WAIT);
            block_in_place(|| std::thread::sleep(HANDOVER));
        }
    }
}

impl Mailbox {
    /// The test for a circuit that has its state as of `version`.
    pub(super) fn halt(self: &Arc<Self>, version: Version) -> Halt {
        let mailbox = self.clone();
        Arc::new(move || {
            mailbox.slice.give_way();
            mailbox.check_wanted().and_then(|()| mailbox.check_kept(version))
        })
    }

    /// Fails if the work holds up a close, or is for a query that nobody can read any more.
    pub(super) fn check_wanted(&self) -> Result<()> {
        let (flows, is_filling) = (&self.shared.flows, self.progress.flow.is_filling());
        if flows.ends_steps.load(Ordering::Relaxed)
            || flows.ends_fills.load(Ordering::Relaxed) && is_filling
        {
            return Err(closed());
        } else if self.life.dropped().is_some_and(|dropped| self.is_unread_before(dropped)) {
            bail!(Stopped, "it was dropped");
        } else if is_filling && self.is_superseded() {
            bail!(Stopped, "it was replaced");
        }
        Ok(())
    }

    /// Whether a new fill is waiting that nothing before it is needed for. The views on this one
    /// would have to be filled too, so a short step is left to end.
    fn is_superseded(&self) -> bool {
        let next = self.peek_rebuild(|build| (build.snapshot.version(), build.ordered));
        next.is_some_and(|(version, ordered)| {
            ordered.elapsed() >= FILL_WAIT
                && self.is_unread_before(version)
                && !self.is_under_history()
        })
    }

    /// Whether no reader or consumer, now or later, wants what it has yet to do before `version`.
    fn is_unread_before(&self, version: Version) -> bool {
        let (store, created) = (&self.shared.store, self.life.created().unwrap_or_default());
        let next = self.progress.frontier.get().next().max(created);
        version <= store.published.get()
            && store.next_reader(next).is_none_or(|pin| pin >= version)
            && self.feed.oldest_hold().min(self.followed_above()) >= version
    }

    /// Whether a view on it needs every change, as it cannot be filled again.
    pub(super) fn is_under_history(&self) -> bool {
        let catalog = self.shared.store.latest().catalog;
        catalog.relations().any(|other| {
            catalog.has_own_history(&other.definition)
                && catalog.inputs(&other.definition).contains(&self.id)
        })
    }
}

//! A view that waits for a function which the program has yet to add.
//!
//! Its flow puts off its beginning, or a fill, and its frontier stays where it is. So its consumers
//! and the views on it wait too, and its mailbox spills as behind any fill. That pins a version, so
//! a flow that has yet to begin moves its start on to the latest, wherever that loses nothing:
//!
//! ```text
//! it has                                  once the function is there
//! a base: a checkpoint and the logs       it takes from the logs what it has passed over
//! none, and nobody wants each change      it is filled at the later version
//! neither                                 it has stayed, and takes what waits in its mailbox
//! ```

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use freshet_storage::store::{Catalog, Relation, Snapshot};
use freshet_storage::{Error, Result, Version};
use tokio::time::timeout;

use super::{Base, FlowActor, Mailbox};
use crate::Engine;

/// How often it moves on or sees whether to give up, unless its mailbox is crowded sooner.
pub(super) const PACE: Duration = Duration::from_millis(250);

impl Engine {
    /// Tells the views that wait that a function has been added.
    pub fn wake_views(&self) {
        let flows = self.shared.flows.mailboxes.lock();
        let flows = Vec::from_iter(flows.values().filter_map(Weak::upgrade));
        flows.iter().for_each(|flow| flow.progress.bell.ring());
    }
}

/// Whether a view or one under it calls a function of the program's.
fn needs_functions(view: &Arc<Relation>, catalog: &Catalog) -> bool {
    let inputs = catalog.inputs(&view.definition).into_iter().filter_map(|id| catalog.get(id));
    inputs.chain([view]).flat_map(|it| &it.definition.view).any(|view| !view.needs.is_empty())
}

impl FlowActor {
    /// Waits before its beginning, which may move. It is an error if the wait ends in another way.
    pub(super) async fn wait_to_begin(&mut self, start: &mut Snapshot) -> Result<()> {
        if !needs_functions(&self.view, start.catalog()) {
            return Ok(());
        }
        let first = start.version();
        self.mailbox.may_move.store(true, Ordering::SeqCst);
        let outcome = self.wait_and_move(start).await;
        if start.version() > first && !self.can_replay() {
            self.mailbox.progress.flow.add_gap(first..start.version());
        }
        self.mailbox.may_move.store(false, Ordering::SeqCst);
        self.mailbox.ring_readers();
        outcome
    }

    async fn wait_and_move(&mut self, start: &mut Snapshot) -> Result<()> {
        loop {
            // It must not begin where a view under it will have no rows.
            let mut inputs = self.inputs.iter().map(|input| &input.view);
            let waits = self.must_wait(start)?
                || inputs.clone().any(|input| input.may_move.load(Ordering::SeqCst));
            if waits || inputs.any(|input| input.progress.flow.outage(start.version()).is_some()) {
                self.move_on(start);
            }
            if !waits {
                return Ok(());
            }
            _ = timeout(PACE, self.mailbox.progress.bell.heard()).await;
        }
    }

    /// Waits before a fill under a new definition.
    pub(super) async fn wait_to_fill(&mut self, snapshot: &Snapshot) -> Result<()> {
        while self.must_wait(snapshot)? {
            _ = timeout(PACE, self.mailbox.progress.bell.heard()).await;
        }
        Ok(())
    }

    fn must_wait(&self, snapshot: &Snapshot) -> Result<bool> {
        let wait = snapshot.wait_of(&self.view);
        wait.map_or(Ok(false), |wait| self.bear(wait, snapshot.version()).map(|()| true))
    }

    /// Fails if a view under it waits for a function, and it gives up on getting to `version`.
    pub(super) fn check_wait_for(&self, input: &Mailbox, version: Version) -> Result<()> {
        let latest = self.shared.store.snapshot();
        let input = latest.catalog().get(input.id);
        let wait = input.and_then(|input| Some(input.blame(&latest.wait_of(input)?)));
        wait.map_or(Ok(()), |wait| self.bear(wait, version))
    }

    /// It gives up a wait once its view has gone, or has a later definition that need not wait.
    fn bear(&self, wait: Error, version: Version) -> Result<()> {
        let latest = self.shared.store.snapshot();
        let is_ready = |now: &Arc<Relation>| {
            now.definition.generation() != self.view.definition.generation()
                && latest.wait_of(now).is_none()
        };
        let is_replaced = latest.catalog().get(self.mailbox.id).is_some_and(is_ready);
        if is_replaced || self.mailbox.is_closed() {
            return Err(wait);
        }
        self.mailbox.check_kept(version)
    }

    fn can_replay(&self) -> bool {
        self.mailbox.base.lock().as_ref().is_some_and(Base::is_saved)
    }

    fn move_on(&mut self, start: &mut Snapshot) {
        // Whatever comes after this snapshot, be it an order or a consumer, is for a later version.
        let (latest, mailbox) = (self.shared.store.snapshot(), &self.mailbox);
        let is_unwanted = || {
            !start.catalog().has_own_history(&self.view.definition)
                && !mailbox.is_under_history()
                && mailbox.feed.oldest_hold().min(mailbox.followed_above()) == Version::MAX
        };
        if latest.version() > start.version()
            && mailbox.peek_rebuild(|_| ()).is_none()
            && mailbox.life.dropped().is_none()
            && (self.can_replay() || is_unwanted())
        {
            *start = self.shared.store.cut(latest.edition());
            self.timestamp = start.timestamp();
            self.discard(start.version());
            self.mailbox.pass_over(start.version());
        }
    }
}

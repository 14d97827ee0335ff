//! How long a checkpoint waits for each flow.
//!
//! It leaves out a view whose fill is not soon done, and the next open fills that view again. But
//! a named consumer needs each change under its own version, and a view with a history of its own
//! cannot be filled at another. For those it waits, unless the database is closing. It never
//! waits for a function: it keeps what the last checkpoint had of such a view, or else fails.

use std::sync::atomic::Ordering;
use std::time::Duration;

use freshet_storage::store::{Catalog, Relation, Snapshot};
use freshet_storage::{Result, Version, bail};
use tokio::time::{Instant, timeout};

use super::Checkpointer;
use crate::cdc::{Seal, Subject};
use crate::flow::{Base, Captured, FILL_WAIT, Mailbox, STEP_WAIT};

/// How often it looks whether the flow that it waits for is filling.
const INTERVAL: Duration = Duration::from_millis(20);

impl Checkpointer {
    /// A flow's answer, or `None` if it has nothing to save or is left out. The wait began at `since`.
    pub(super) async fn captured(
        &mut self,
        view: &Relation,
        snapshot: &Snapshot,
        flow: &Mailbox,
        reply: &flume::Receiver<Captured>,
        since: Instant,
    ) -> Result<Option<Captured>> {
        let catalog = snapshot.catalog();
        loop {
            let has_answered = !reply.is_empty() || reply.is_disconnected();
            let wait = snapshot.wait_of(view).filter(|_| !has_answered);
            let promise = |base: &mut Base| base.promise(&view.definition, catalog);
            if wait.is_some() && flow.base.lock().as_mut().is_some_and(promise) {
                return Ok(None);
            }
            let is_filling = !has_answered && is_slow(view, catalog, since);
            if is_filling && !self.is_needed(view, catalog) {
                return Ok(None);
            }
            let (flows, is_late) =
                (&self.shared.flows, !has_answered && since.elapsed() >= STEP_WAIT);
            if (is_filling || is_late) && flows.is_closing.load(Ordering::SeqCst) {
                flows.ends_steps.fetch_or(is_late, Ordering::SeqCst);
                self.is_put_off = true;
                bail!(
                    Stopped,
                    "the database is closing while \"{}\" is behind",
                    view.definition.name
                );
            } else if let Some(wait) = wait.filter(|_| is_filling) {
                let context = "the log must be kept for a view that no checkpoint has yet";
                return Err(view.blame(&wait).within(context));
            }
            match timeout(INTERVAL, reply.recv_async()).await {
                Ok(captured) => return Ok(captured.ok()),
                Err(_) => self.shared.check_running()?,
            }
        }
    }

    /// Whether a named consumer or a view with a history of its own depends on a view.
    fn is_needed(&self, view: &Relation, catalog: &Catalog) -> bool {
        let latest = self.shared.store.latest().catalog;
        let mut exact = catalog.relations().map(|relation| &relation.definition);
        exact.any(|other| {
            let has_history = catalog.has_own_history(other) && latest.get(other.id).is_some();
            (self.shared.consumers.follow(other) || has_history)
                && (other.id == view.definition.id
                    || catalog.inputs(other).contains(&view.definition.id))
        })
    }

    /// Waits until the log of a dropped view is whole and synced. No replay will make it again.
    pub(super) async fn seal_dropped(&mut self, view: &Subject, since: Instant) -> Result<()> {
        let Some((progress, feed)) = &view.view else { return Ok(()) };
        loop {
            if let Ok(outcome) = timeout(INTERVAL, feed.logged.reach(progress.sent())).await {
                _ = self.producer.tell(Seal(view.id)).send().await;
                return outcome;
            } else if since.elapsed() >= FILL_WAIT
                && self.shared.flows.is_closing.load(Ordering::SeqCst)
            {
                self.is_put_off = true;
                bail!(Stopped, "the database is closing while a dropped view is behind");
            }
        }
    }

    /// Waits until a view has the changes of `version`, has stopped, or proves to be in a long fill.
    pub(super) async fn wait_for(&self, view: &Relation, version: Version, since: Instant) {
        let catalog = self.shared.store.latest().catalog;
        while !is_slow(view, &catalog, since)
            && timeout(INTERVAL, view.reach(version)).await.is_err()
        {}
    }
}

/// Whether a view has kept it waiting for long with a fill, or with a step that only a checkpoint's
/// pin keeps from ending.
fn is_slow(view: &Relation, catalog: &Catalog, since: Instant) -> bool {
    since.elapsed() >= FILL_WAIT && (catalog.is_filling(view) || view.life.dropped().is_some())
}

//! Work that is a transaction of its own, and is done again after a conflict.

use std::pin::pin;
use std::sync::Arc;

use freshet_storage::{ErrorKind, Isolation, Result};
use futures::FutureExt;

use super::{Work, new_draft};
use crate::Outcome;
use crate::opening::{Author, Core, Opening};
use crate::turns::{Attempts, FREE_ATTEMPTS};

fn has_lost(outcome: &Result<Outcome>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict)
}

impl Opening {
    /// Does the work and commits it, again and again until it meets no conflict.
    pub async fn perform_alone(&self, work: Work<'_>) -> Result<Outcome> {
        let (core, author) = (self.core()?, self.author());
        if core.has_hooks() {
            return Box::pin(core.perform_on_loan(&work, &author)).await;
        }
        for _ in 0..FREE_ATTEMPTS {
            let outcome = core.attempt(&work, &author, false).await;
            if !has_lost(&outcome) {
                return outcome;
            }
        }
        let (owned, work) = (core.clone(), work.into_owned());
        core.engine.spawn(async move { owned.perform_in_turn(&work, &author).await }).await?
    }
}

impl Core {
    async fn perform_in_turn(&self, work: &Work<'_>, author: &Author) -> Result<Outcome> {
        let _turn = work.interrupt().guard(pin!(self.turns.take().map(Ok))).await?;
        loop {
            let outcome = self.attempt(work, author, true).await;
            if !has_lost(&outcome) {
                return outcome;
            }
        }
    }

    /// For work that may run the program's code, which may wait for another commit.
    async fn perform_on_loan(
        self: &Arc<Self>,
        work: &Work<'_>,
        author: &Author,
    ) -> Result<Outcome> {
        let mut attempts = Attempts::default();
        loop {
            let has_turn = work.interrupt().guard(pin!(attempts.begin(self).map(Ok))).await?;
            let outcome = self.attempt(work, author, has_turn).await;
            if !has_lost(&outcome) || !attempts.lose() {
                return outcome;
            }
        }
    }

    async fn attempt(&self, work: &Work<'_>, author: &Author, has_turn: bool) -> Result<Outcome> {
        self.catch_up(work).await?;
        // One snapshot is all that any level asks of a lone query.
        let isolation =
            if work.only_reads() { Isolation::ReadCommitted } else { self.defaults.isolation() };
        let (snapshot, mut draft) = (self.engine.store().snapshot(), new_draft(isolation));
        // An interceptor is shown rows under the latest catalog, which a brief draft is not checked against.
        if self.interceptors.is_empty() {
            draft = draft.brief();
        }
        draft.author.clone_from(author);
        let pinned = (isolation != Isolation::ReadCommitted).then(|| snapshot.clone());
        let outcome = self.perform(work, snapshot, &mut draft, None).await?;
        if !work.only_reads() {
            self.commit(draft, pinned, has_turn, &work.interrupt()).await?;
        }
        Ok(outcome)
    }
}

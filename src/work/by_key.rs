//! Statements by key that wait for nothing.
//!
//! The futures of the general way take longer to set up than such a statement takes to run. So it is
//! tried here first, by plain calls. Whatever gives `None` has changed nothing, and goes that way.

use freshet_actors::{in_recorder, may_block};
use freshet_storage::store::{Draft, Snapshot, Workspace};
use freshet_storage::{ErrorKind, Isolation, Result};

use super::Stopped;
use crate::Outcome;
use crate::opening::{Author, Core};
use crate::statement::Call;

impl Core {
    /// Whether a statement is worth trying here.
    pub fn may_work_by_key(&self, call: &Call<'_>) -> bool {
        call.statement.may_work_by_key() && !self.engine.is_tick_due()
    }

    /// [`Core::perform`] for such a statement.
    pub fn perform_by_key(
        &self,
        Call { statement, arguments, interrupt, user }: &Call<'_>,
        snapshot: Snapshot,
        draft: &mut Draft,
        began: Option<i64>,
    ) -> Result<Option<Outcome>> {
        if !statement.is_query() {
            self.engine.check_writable()?;
        }
        let mut workspace = Workspace::new(snapshot, draft)?.restricted(user.clone());
        let stopped = began.map(Stopped);
        let run = || {
            freshet_sql::execute_by_key(statement, arguments, &mut workspace, self.clock(&stopped))
        };
        interrupt.watch(run)?.map(|outcome| self.plain(outcome, interrupt)).transpose()
    }

    /// [`Opening::perform_alone`](crate::opening::Opening::perform_alone) for such a statement. It leaves a conflict to the retries there.
    pub fn perform_alone_by_key(&self, call: &Call<'_>, author: Author) -> Result<Option<Outcome>> {
        let (store, is_query) = (self.engine.store(), call.statement.is_query());
        if !self.may_work_by_key(call) || !is_query && !self.commits_at_once() {
            return Ok(None);
        }
        let mut draft = Draft::default().brief();
        draft.author = author;
        let outcome = self.perform_by_key(call, store.snapshot(), &mut draft, None);
        let committed = outcome.and_then(|outcome| {
            if outcome.is_some() && !is_query {
                let writes = draft.finish(|| store.snapshot())?;
                if writes.is_empty() {
                    self.engine.emit(&writes.events);
                } else {
                    call.interrupt.check()?;
                    self.engine.commit_blocking(writes)?;
                }
            }
            Ok(outcome)
        });
        committed.or_else(|it| if it.kind() == ErrorKind::Conflict { Ok(None) } else { Err(it) })
    }

    fn commits_at_once(&self) -> bool {
        may_block()
            && !in_recorder()
            && !self.is_in_hook()
            && self.interceptors.is_empty()
            && self.defaults.isolation() == Isolation::ReadCommitted
            && self.turns.are_over()
            && self.engine.admits_all()
    }
}

//! A caller's commit: through the Writer's mailbox, or on its own thread if that would block anyway.

use std::time::Instant;

use freshet_storage::store::{Event, WriteSet};
use freshet_storage::{Diverted, ErrorKind, Result, Version, error};

use crate::checkpoint::Checkpoint;
use crate::supervise::request;
use crate::writer::{LastApplied, Verdict};
use crate::{Engine, block_on, check_outside_recorder, may_block};

impl Engine {
    /// Commits a write set that has pieces, and returns its version once that is published, with the
    /// rows that its streams did not take.
    ///
    /// If the future is dropped, the commit happens whole or not at all.
    pub async fn commit(&self, writes: WriteSet) -> Result<(Version, Diverted)> {
        if may_block() {
            return self.commit_blocking(writes);
        }
        let (start, _events) = self.begin_commit(&writes)?;
        let proposal = |reply| self.committer.proposal(writes, reply);
        let verdict = request(&self.shared, &self.writer.actor, proposal);
        let Verdict { version, error, diverted } = self.note_verdict(verdict.await, start)?;
        let Some(error) = error else { return Ok((version, diverted)) };
        self.store().published.reach(version).await.and(Err(error))
    }

    /// The same, on this thread.
    pub fn commit_blocking(&self, writes: WriteSet) -> Result<(Version, Diverted)> {
        let (start, _events) = self.begin_commit(&writes)?;
        if self.committer.has_proposals() {
            // One may be this caller's own, whose future it has dropped.
            block_on(request(&self.shared, &self.writer.actor, LastApplied))?;
        }
        let Verdict { version, error, diverted } =
            self.note_verdict(self.committer.commit_here(writes), start)?;
        let Some(error) = error else { return Ok((version, diverted)) };
        block_on(self.store().published.reach(version)).and(Err(error))
    }

    /// The caller keeps the events, so that the program's code that drops them is not run by the Writer.
    fn begin_commit(&self, writes: &WriteSet) -> Result<(Instant, Vec<Event>)> {
        check_outside_recorder()?;
        self.shared.check_running().map(|()| (Instant::now(), writes.events.clone()))
    }

    fn note_verdict(&self, verdict: Result<Verdict>, start: Instant) -> Result<Verdict> {
        let shared = &self.shared;
        let verdict = verdict.map_err(|closed| match shared.fault.get() {
            Some(cause) => {
                error!(UnknownOutcome, "{cause}. Reopen the database to see if the commit is in it")
            }
            None => closed,
        })?;
        let Some(error) = &verdict.error else {
            shared.figures.commit_seconds.record(start.elapsed());
            return Ok(verdict);
        };
        shared.figures.conflicts.increment((error.kind() == ErrorKind::Conflict).into());
        if shared.wal_full.lock().is_some() {
            // Only a checkpoint can lift that, and with nothing committed, nothing else asks for one.
            _ = self.checkpointer.actor.tell(Checkpoint(None)).try_send();
        }
        Ok(verdict)
    }
}

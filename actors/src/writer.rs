//! The Writer checks, numbers and applies each commit, and goes on while the WAL syncs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use freshet_storage::store::{Sequencer, WriteSet};
use freshet_storage::{Diverted, Error, Piece, Result, Version, error};
use kameo::Actor;
use kameo::message::{Context, Message};

use crate::block_on;
use crate::seat::Seat;
use crate::shared::{Shared, closed};
use crate::supervise::starts_as_given;
use crate::wal::{Append, WalRef};

/// The actor waits for the WAL once so many commits do. Those of callers who block are one each.
const MAX_GROUP: usize = 256;

/// It is both the actor, and the way by which a caller takes the actor's step.
#[derive(Clone)]
pub(crate) struct Writer {
    shared: Arc<Shared>,
    pub seat: Arc<Seat<Sequencer>>,
    pub wal: WalRef,
    /// How many callers' proposals the actor has yet to take.
    proposals: Arc<AtomicUsize>,
}

pub(crate) struct Propose {
    writes: WriteSet,
    reply: flume::Sender<Verdict>,
    pending: Option<Pending>,
}

impl Propose {
    /// A commit of the engine's own, which those of callers may overtake.
    pub fn new(writes: WriteSet, reply: flume::Sender<Verdict>) -> Self {
        Self { writes, reply, pending: None }
    }
}

/// Counts a proposal until it has been taken, or dropped on its way.
struct Pending(Arc<AtomicUsize>);

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

/// How a commit ended. The caller reports it once `version` is published, so a transaction that
/// lost a conflict sees the winner when it tries again.
pub(crate) struct Verdict {
    pub version: Version,
    pub error: Option<Error>,
    /// The rows that its streams did not take.
    pub diverted: Diverted,
}

/// Asks for the last version applied.
pub(crate) struct LastApplied(pub flume::Sender<Version>);

pub(crate) fn read_only() -> Error {
    error!(ReadOnly, "the database is read-only. To write, set read_only off")
}

impl Writer {
    pub fn new(shared: &Arc<Shared>, sequencer: Sequencer, wal: WalRef) -> Self {
        let seat = Seat::new("Writer", shared, sequencer).into();
        Self { shared: shared.clone(), seat, wal, proposals: Arc::default() }
    }

    /// The message that asks the actor for a caller's commit.
    pub fn proposal(&self, writes: WriteSet, reply: flume::Sender<Verdict>) -> Propose {
        self.proposals.fetch_add(1, Ordering::SeqCst);
        Propose { writes, reply, pending: Some(Pending(self.proposals.clone())) }
    }

    /// Whether [`Writer::commit_here`] could overtake a commit in the mailbox.
    pub fn has_proposals(&self) -> bool {
        self.proposals.load(Ordering::SeqCst) > 0
    }

    /// Takes the Writer's step on this thread, which blocks meanwhile, and the WAL's too if that is idle.
    pub fn commit_here(&self, writes: WriteSet) -> Result<Verdict> {
        let stopped = || self.shared.running.ended().cloned().unwrap_or_else(closed);
        let mut seated = self.seat.take();
        let append = match seated.step(|it| self.apply(it, writes)).ok_or_else(stopped)? {
            Ok(append) => append,
            Err(refusal) => return Ok(refusal),
        };
        if let Some(wal) = self.wal.take_if_idle() {
            drop(seated);
            return self.wal.log_alone(wal, append).ok_or_else(stopped);
        }
        let (reply, verdict) = flume::bounded(1);
        self.wal.enqueue(append, reply);
        drop(seated);
        block_on(self.shared.reply(verdict))
    }

    /// Applies a commit, or gives the verdict that refuses it.
    fn apply(
        &self,
        sequencer: &mut Sequencer,
        mut writes: WriteSet,
    ) -> Result<std::result::Result<Append, Verdict>> {
        let (shared, events) = (&self.shared, std::mem::take(&mut writes.events));
        let wal_full = shared.wal_full.lock().clone();
        let wal_full = wal_full.filter(|_| !shared.ends_a_view(&writes));
        let refusal = shared.poisoned.get().cloned().or(wal_full);
        let is_copy = || writes.pieces.others().any(|piece| matches!(piece, Piece::Upstream(_)));
        let is_barred = shared.tuning.borrow().read_only && writes.changes_data() && !is_copy();
        let refusal = refusal.or_else(|| is_barred.then(read_only));
        let accepting = refusal.map_or_else(|| shared.check_running(), Err);
        let applied =
            match accepting.and_then(|()| sequencer.prepare(writes, shared.settings.clock.now())) {
                Ok(applied) => applied,
                Err(refusal) => {
                    let (version, diverted) = (sequencer.version(), Diverted::default());
                    return Ok(Err(Verdict { version, error: Some(refusal), diverted }));
                }
            };
        sequencer.apply(&applied)?;
        let mut diverted = Diverted::default();
        for piece in applied.commit.pieces.others() {
            if let Piece::Diverted(stream, rows) = *piece {
                diverted.late += rows.late;
                diverted.duplicates += rows.duplicates;
                shared
                    .figures
                    .count_diverted(&applied.catalog.require(stream)?.definition.name, rows);
            }
        }

        shared.listeners.announce(&applied, &events);
        let error = shared.recorders.record(&applied).map(|cause| {
            _ = shared.poisoned.set(error!(
                Stopped,
                "a recorder is poisoned: {cause}. Reopen the database to write"
            ));
            error!(
                UnknownOutcome,
                "a recorder is poisoned: {cause}. Reopen the database to see if the commit is in it"
            )
        });
        let verdict = Verdict { version: applied.commit.version, error, diverted };
        Ok(Ok(Append { applied, verdict }))
    }
}

impl Actor for Writer {
    starts_as_given!();
}

impl Message<LastApplied> for Writer {
    type Reply = ();

    async fn handle(&mut self, LastApplied(reply): LastApplied, _: &mut Context<Self, ()>) {
        self.seat.take().step(|sequencer| Ok(reply.send(sequencer.version())));
    }
}

impl Message<Propose> for Writer {
    type Reply = ();

    async fn handle(&mut self, proposal: Propose, _: &mut Context<Self, ()>) {
        let Propose { writes, reply, pending } = proposal;
        let enqueued = self.seat.take().step(|sequencer| {
            let waiting = match self.apply(sequencer, writes)? {
                Ok(append) => self.wal.enqueue(append, reply),
                Err(refusal) => {
                    _ = reply.send(refusal);
                    0
                }
            };
            Ok((sequencer.version(), waiting))
        });
        drop(pending);
        if let Some((version, MAX_GROUP..)) = enqueued {
            _ = self.shared.store.published.reach(version).await;
        }
    }
}

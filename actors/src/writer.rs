//! The Writer checks, numbers and applies each commit, and goes on while the WAL syncs.

use std::sync::Arc;

use freshet_storage::store::{Sequencer, WriteSet};
use freshet_storage::{Diverted, Error, Piece, Result, Version, error};
use kameo::Actor;
use kameo::actor::ActorRef;
use kameo::message::{Context, Message};

use crate::shared::Shared;
use crate::supervise::starts_as_given;
use crate::wal::{Append, Wal};

pub(crate) struct Writer {
    pub shared: Arc<Shared>,
    pub sequencer: Sequencer,
    pub wal: ActorRef<Wal>,
}

pub(crate) struct Propose {
    pub writes: WriteSet,
    pub reply: flume::Sender<Verdict>,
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

impl Actor for Writer {
    starts_as_given!();
}

impl Message<LastApplied> for Writer {
    type Reply = ();

    async fn handle(&mut self, LastApplied(reply): LastApplied, _: &mut Context<Self, ()>) {
        _ = reply.send(self.sequencer.version());
    }
}

impl Message<Propose> for Writer {
    type Reply = Result<()>;

    async fn handle(
        &mut self,
        Propose { writes, reply }: Propose,
        _: &mut Context<Self, Result<()>>,
    ) -> Result<()> {
        let Self { shared, sequencer, wal } = self;
        let refusal = shared.poisoned.get().cloned().or_else(|| shared.wal_full.lock().clone());
        let is_copy = || writes.pieces.others().any(|piece| matches!(piece, Piece::Upstream(_)));
        let is_barred = shared.tuning.borrow().read_only && writes.changes_data() && !is_copy();
        let refusal = refusal.or_else(|| is_barred.then(read_only));
        let accepting = refusal.map_or_else(|| shared.check_running(), Err);
        let applied =
            match accepting.and_then(|()| sequencer.prepare(writes, shared.settings.clock.now())) {
                Ok(applied) => applied,
                Err(refusal) => {
                    let (version, diverted) = (sequencer.version(), Diverted::default());
                    _ = reply.send(Verdict { version, error: Some(refusal), diverted });
                    return Ok(());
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
        _ = wal.tell(Append { applied, verdict, reply }).send().await;
        Ok(())
    }
}

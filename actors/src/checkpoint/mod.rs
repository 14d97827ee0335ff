//! The checkpoint actor keeps the files in order while writers go on: it takes checkpoints,
//! compacts segments between them, and vacuums when asked.

mod freeze;
mod patience;
mod save;
mod vacuum;

use std::sync::Arc;

use freshet_storage::disk::{FileName, Manifest};
use freshet_storage::{Error, Result, Version, error};
use kameo::Actor;
use kameo::actor::{ActorRef, WeakActorRef};
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::message::{Context, Message};

use self::freeze::Freezes;
pub use self::freeze::Frozen;
pub(crate) use self::freeze::freeze;
use crate::cdc::Producer;
use crate::shared::Shared;
use crate::supervise::{request, starts_as_given};
use crate::wal::Wal;
use crate::{Engine, Settings};

/// In units of a log's file size: a log that has grown by the first brings a checkpoint. If that
/// fails and the WAL is past the second, writes are refused.
const FILES_PER_CHECKPOINT: u64 = 4;
const MAX_WAL_FILES: u64 = 16;

/// Asks for a checkpoint if logs have grown by enough `bytes`, and then counts them from zero again.
pub(crate) fn hint_if_due(
    checkpointer: &ActorRef<Checkpointer>,
    settings: &Settings,
    bytes: &mut u64,
) {
    if *bytes >= settings.log_file_bytes.saturating_mul(FILES_PER_CHECKPOINT)
        && has_started(checkpointer)
        && checkpointer.tell(Checkpoint(None)).try_send().is_ok()
    {
        *bytes = 0;
    }
}

/// Asks for memory to be freed, if the tails hold much of their share.
pub(crate) fn hint_if_crowded(checkpointer: &ActorRef<Checkpointer>, shared: &Shared) {
    if shared.store.is_crowded() && has_started(checkpointer) {
        _ = checkpointer.tell(MakeRoom).try_send();
    }
}

/// Replay runs before this actor does, and a hint would fill its mailbox. kameo never reports the
/// start of an actor whose mailbox is full, so the open would wait for ever.
fn has_started(checkpointer: &ActorRef<Checkpointer>) -> bool {
    checkpointer.with_startup_result(|_| ()).is_some()
}

pub(crate) struct Checkpointer {
    shared: Arc<Shared>,
    wal: ActorRef<Wal>,
    producer: ActorRef<Producer>,
    /// That of the last checkpoint.
    manifest: Manifest,
    /// Flows hand over their changes once. After a checkpoint that failed, they must give all.
    failed: bool,
    /// Whether the next checkpoint has something to record even if nothing is committed.
    outdated: bool,
    /// Whether a checkpoint has given way to a close, and left it all in the log.
    is_put_off: bool,
    /// Whether there may be segments to compact.
    compaction_due: bool,
    /// The files of flows' state that the checkpoint under way has written.
    unrecorded: Vec<FileName>,
    freezes: Freezes,
}

/// Takes a checkpoint, and replies with its version. A database in memory has no need of one.
pub(crate) struct Checkpoint(pub Option<flume::Sender<Result<Version>>>);

/// Moves the tails to segments, if they are still crowded.
struct MakeRoom;

/// The last checkpoint, with the compaction that is due. It is not left for a later open, since
/// that may be as short as this one.
pub(crate) struct Finish(pub flume::Sender<Result<()>>);

impl Engine {
    /// Takes a checkpoint, and returns its version.
    pub async fn checkpoint(&self) -> Result<Version> {
        self.shared.check_running()?;
        request(&self.shared, &self.checkpointer.actor, |reply| Checkpoint(Some(reply))).await?
    }
}

impl Checkpointer {
    pub fn new(
        shared: Arc<Shared>,
        wal: ActorRef<Wal>,
        producer: ActorRef<Producer>,
        manifest: Manifest,
    ) -> Self {
        let (failed, compaction_due, unrecorded, freezes) = Default::default();
        // Opening has tried to start them, and the next checkpoint says how that went.
        let outdated = manifest.has_stopped_view();
        Self {
            shared,
            wal,
            producer,
            manifest,
            failed,
            outdated,
            is_put_off: false,
            compaction_due,
            unrecorded,
            freezes,
        }
    }

    /// Records where a WAL that has been closed ends, so that losing any of it is noticed. It first
    /// waits for any backup, whose files the next open would sweep.
    pub fn close(mut self) -> Result<()> {
        self.freezes.wait();
        let folder = self.shared.settings.folder.as_ref();
        folder.map_or(Ok(()), |folder| {
            self.manifest.note_durable(folder, self.shared.store.durable.get())
        })
    }

    /// Brings the files up to date: by a checkpoint, or for a database in memory, by spilling.
    async fn flush(&mut self) -> Result<Version> {
        let outcome = match self.shared.settings.folder {
            Some(_) => self.checkpoint().await,
            None => self.spill(),
        };
        if let (Err(cause), false) = (&outcome, self.is_put_off) {
            tracing::warn!(database = self.shared.settings.name, %cause, "a checkpoint failed, and the log is kept");
            self.shared.figures.checkpoint_failures.increment(1);
        }
        self.limit_wal(outcome.as_ref().err());
        self.compaction_due = outcome.is_ok();
        outcome
    }

    /// Refuses writes while a failure leaves the WAL at its limit.
    fn limit_wal(&self, failure: Option<&Error>) {
        let limit = self.shared.settings.log_file_bytes.saturating_mul(MAX_WAL_FILES);
        let failure =
            failure.filter(|_| self.shared.feeds.wal.bytes_after(self.manifest.version) >= limit);
        *self.shared.wal_full.lock() = failure.map(|cause| {
            error!(Limit, "the WAL is at its limit of {MAX_WAL_FILES} times wal_file_size until a checkpoint succeeds. The last failed: {cause}")
        });
    }

    /// Does a step of compaction in each relation that has one due. The next checkpoint records it.
    fn compact(&mut self) {
        let (store, name) = (&self.shared.store, &self.shared.settings.name);
        self.compaction_due = false;
        for relation in store.relations() {
            match relation.rows().compact(store.horizon_of(&relation)) {
                Ok(compacted) => self.compaction_due |= compacted,
                Err(cause) => {
                    tracing::warn!(database = name, %cause, "compaction failed, and the segments stay as they are")
                }
            }
        }
        self.outdated |= self.compaction_due;
    }
}

impl Actor for Checkpointer {
    starts_as_given!();

    /// Compaction gets a step between any two messages, and all the time when there is none.
    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>> {
        while self.compaction_due && self.shared.check_running().is_ok() {
            self.compact();
            if !mailbox.is_empty() {
                break;
            }
        }
        Ok(mailbox.recv().await)
    }
}

impl Message<Checkpoint> for Checkpointer {
    type Reply = ();

    async fn handle(&mut self, Checkpoint(reply): Checkpoint, _: &mut Context<Self, ()>) {
        let outcome = match self.shared.settings.folder {
            Some(_) => self.flush().await,
            None => Ok(self.shared.store.published.get()),
        };
        _ = reply.map(|reply| reply.send(outcome));
    }
}

impl Message<MakeRoom> for Checkpointer {
    type Reply = ();

    async fn handle(&mut self, _: MakeRoom, _: &mut Context<Self, ()>) {
        if self.shared.store.is_crowded() {
            self.outdated = true;
            _ = self.flush().await;
        }
    }
}

impl Message<Finish> for Checkpointer {
    type Reply = ();

    async fn handle(&mut self, Finish(reply): Finish, _: &mut Context<Self, ()>) {
        let mut outcome = self.flush().await;
        while self.compaction_due {
            self.compact();
        }
        if outcome.is_ok() && self.outdated {
            outcome = self.flush().await;
        }
        self.compaction_due = false;
        _ = reply.send(if self.is_put_off { Ok(()) } else { outcome.map(drop) });
    }
}

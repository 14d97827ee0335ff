//! The WAL actor logs commits, syncs them in groups, and publishes them.
//!
//! A group is whatever is in the queue. While one is being synced the Writer fills the queue with
//! the next, so the more writers there are, the more commits share a sync. A commit that finds the WAL
//! idle is logged by its own caller, in the actor's [`Seat`].

mod log;

use std::sync::Arc;
use std::time::Instant;

use freshet_storage::store::{Applied, Snapshot};
use freshet_storage::{RelationId, Result, Upstream};
use hashbrown::HashSet;
use kameo::Actor;
use kameo::actor::{ActorRef, WeakActorRef};
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::message::{Context, Message};
use parking_lot::Mutex;
use tokio::time::timeout_at;

pub(crate) use self::log::Log;
use crate::router::Captures;
use crate::seat::{Seat, Seated};
use crate::shared::Shared;
use crate::supervise::starts_as_given;
use crate::writer::Verdict;

pub(crate) struct Wal {
    desk: Arc<Desk>,
    /// When the log was to be synced, as of this actor's last step.
    sync_due: Option<Instant>,
}

/// The Writer's way to the WAL.
#[derive(Clone)]
pub(crate) struct WalRef {
    desk: Arc<Desk>,
    actor: ActorRef<Wal>,
}

struct Desk {
    seat: Seat<Log>,
    /// The commits that wait, in order. They are added in the Writer's seat, and taken in this one.
    queue: Mutex<Vec<(Append, flume::Sender<Verdict>)>>,
}

/// A commit to be logged, and its verdict for when it is published.
pub(crate) struct Append {
    pub applied: Applied,
    pub verdict: Verdict,
}

/// Has it look at its queue, and at when the next sync is due.
struct Nudge;

/// Makes everything published durable.
pub(crate) struct SyncLog;

/// The same, with a reply. It follows every group that was completed under earlier settings.
pub(crate) struct Resync(pub flume::Sender<()>);

/// Begins a checkpoint at the latest version. The log is synced and cut there, and each flow is
/// asked for its state there.
pub(crate) struct Barrier {
    /// The views whose saved state can take another file of changes.
    pub extendable: HashSet<RelationId>,
    pub reply: flume::Sender<(Snapshot, Captures, Option<Upstream>)>,
}

impl Wal {
    pub fn new(shared: &Arc<Shared>, log: Log) -> Self {
        let desk = Desk { seat: Seat::new("WAL", shared, log), queue: Mutex::default() };
        Self { desk: desk.into(), sync_due: None }
    }

    pub fn reached_by(&self, actor: &ActorRef<Self>) -> WalRef {
        WalRef { desk: self.desk.clone(), actor: actor.clone() }
    }

    fn step(&mut self, more: impl FnOnce(&mut Log) -> Result<()>) {
        self.sync_due = self.desk.step(more);
    }
}

impl Desk {
    /// Logs the commits that wait as one group, does `more`, and says when the next sync is due.
    fn step(&self, more: impl FnOnce(&mut Log) -> Result<()>) -> Option<Instant> {
        self.seat.take().step(|log| {
            let (group, replies): (Vec<_>, Vec<_>) = self.queue.lock().drain(..).unzip();
            log.complete(&group)?;
            replies.iter().zip(group).for_each(|(reply, append)| _ = reply.send(append.verdict));
            more(log).map(|()| log.sync_due())
        })?
    }
}

impl WalRef {
    /// The WAL's seat, if every earlier commit has been published. Call it in the Writer's.
    pub fn take_if_idle(&self) -> Option<Seated<'_, Log>> {
        self.desk.seat.try_take().filter(|_| self.desk.queue.lock().is_empty())
    }

    /// Logs and publishes one commit in that seat, unless the WAL has failed.
    pub fn log_alone(&self, mut seated: Seated<'_, Log>, append: Append) -> Option<Verdict> {
        seated.step(|log| {
            let sync_due = log.sync_due();
            log.complete(std::slice::from_ref(&append))?;
            if log.sync_due() != sync_due {
                self.nudge();
            }
            Ok(append.verdict)
        })
    }

    /// Adds a commit to the next group, and returns the size of that. Call it in the Writer's seat.
    pub fn enqueue(&self, append: Append, reply: flume::Sender<Verdict>) -> usize {
        let mut queue = self.desk.queue.lock();
        queue.push((append, reply));
        let size = queue.len();
        drop(queue);
        if size == 1 {
            self.nudge();
        }
        size
    }

    /// If the mailbox is full, the actor has a step to take anyway.
    fn nudge(&self) {
        _ = self.actor.tell(Nudge).try_send();
    }

    /// Syncs what is left, once the Writer has stopped. Dropping the router then lets the flows end.
    pub fn close(&self) {
        self.desk.step(Log::sync);
        self.desk.seat.vacate();
    }
}

impl Actor for Wal {
    starts_as_given!();

    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>> {
        while let Some(due) = self.sync_due {
            match timeout_at(due.into(), mailbox.recv()).await {
                Ok(signal) => return Ok(signal),
                Err(_) => self.step(Log::sync),
            }
        }
        Ok(mailbox.recv().await)
    }
}

impl Message<Nudge> for Wal {
    type Reply = ();

    async fn handle(&mut self, _: Nudge, _: &mut Context<Self, ()>) {
        self.step(|_| Ok(()));
    }
}

impl Message<SyncLog> for Wal {
    type Reply = ();

    async fn handle(&mut self, _: SyncLog, _: &mut Context<Self, ()>) {
        self.step(Log::sync);
    }
}

impl Message<Resync> for Wal {
    type Reply = ();

    async fn handle(&mut self, Resync(reply): Resync, _: &mut Context<Self, ()>) {
        self.step(|log| log.sync().map(|()| _ = reply.send(())));
    }
}

impl Message<Barrier> for Wal {
    type Reply = ();

    async fn handle(&mut self, Barrier { extendable, reply }: Barrier, _: &mut Context<Self, ()>) {
        self.step(|log| log.cut(&extendable).map(|cut| _ = reply.send(cut)));
    }
}

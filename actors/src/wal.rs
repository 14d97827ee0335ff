//! The WAL actor logs commits, syncs them in groups, and publishes them.
//!
//! A group is whatever is in the mailbox. While one is being synced the Writer fills the mailbox
//! with the next, so the more writers there are, the more commits share a sync.

use std::sync::Arc;

use freshet_storage::disk::{LogFile, LogId, LogWriter};
use freshet_storage::store::{Applied, Snapshot};
use freshet_storage::{Piece, RelationId, Result, Upstream};
use hashbrown::HashSet;
use kameo::Actor;
use kameo::actor::{ActorRef, WeakActorRef};
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::message::{Context, Message};
use tokio::time::{Instant, timeout_at};

use crate::SyncMode;
use crate::checkpoint::{Checkpointer, hint_if_crowded, hint_if_due};
use crate::router::{Captures, Router};
use crate::settings::Tuning;
use crate::shared::Shared;
use crate::supervise::starts_as_given;
use crate::writer::Verdict;

const MAX_GROUP: usize = 256;

pub(crate) struct Wal {
    shared: Arc<Shared>,
    /// A database in memory has none.
    log: Option<LogWriter>,
    router: Router,
    checkpointer: ActorRef<Checkpointer>,
    /// Appended, and not yet published.
    group: Vec<Append>,
    /// The files that the group has added to.
    files: Vec<LogFile>,
    bytes_since_checkpoint: u64,
    sync_due: Option<Instant>,
}

/// Logs a commit, and sends its verdict once it is published.
pub(crate) struct Append {
    pub applied: Applied,
    pub verdict: Verdict,
    pub reply: flume::Sender<Verdict>,
}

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
    pub fn new(
        shared: Arc<Shared>,
        router: Router,
        checkpointer: ActorRef<Checkpointer>,
        bytes_since_checkpoint: u64,
    ) -> Self {
        let settings = &shared.settings;
        let log = settings
            .folder
            .clone()
            .map(|folder| LogWriter::new(folder, LogId::Wal, settings.log_cut_bytes()));
        let (group, files, sync_due) = Default::default();
        Self { shared, log, router, checkpointer, group, files, bytes_since_checkpoint, sync_due }
    }

    /// Makes the group as durable as the settings ask, then tells readers, callers and flows.
    async fn complete_group(&mut self) -> Result<()> {
        let Some(last) = self.group.last().map(|append| append.applied.edition()) else {
            return Ok(());
        };
        let Tuning { sync: mode, sync_interval, .. } = *self.shared.tuning.borrow();
        let version = last.version;
        let durable = self.log.is_none()
            || mode == SyncMode::Full
            || self.sync_due.is_some_and(|due| due <= Instant::now());
        let mut unsynced = None;
        if durable {
            self.sync_log()?;
        } else {
            unsynced = self.log.as_mut().map_or(Ok(None), LogWriter::flush_for_sync)?;
            let due = || Instant::now() + sync_interval;
            self.sync_due = self.sync_due.or((mode == SyncMode::Normal).then(due));
        }

        let Self { shared, group, router, files, .. } = self;
        group.iter().for_each(|append| router.route(&append.applied, None));
        shared.store.publish(last);
        if durable {
            shared.store.durable.advance(version);
        } else {
            *shared.release.unsynced.lock() = unsynced.map(|file| (file, version));
        }
        group.iter().for_each(|append| shared.note_published(&append.applied.commit));
        shared.feeds.wal.push(
            group.iter().map(|append| &append.applied.commit),
            files.drain(..),
            version,
        );

        shared.figures.wal_group_commits.record(group.len() as f64);
        shared.figures.commits.increment(group.len() as u64);
        for Append { applied, verdict, reply } in group.drain(..) {
            shared.figures.changed_rows.increment(applied.commit.pieces.rows());
            for piece in applied.commit.pieces.others() {
                if let Piece::Consumer(change) = piece {
                    shared.consumers.apply(shared, change);
                }
            }
            _ = reply.send(verdict);
        }
        router.wake();
        hint_if_crowded(&self.checkpointer, &self.shared);
        hint_if_due(&self.checkpointer, &self.shared.settings, &mut self.bytes_since_checkpoint);
        Ok(())
    }

    fn sync_log(&mut self) -> Result<()> {
        self.sync_due = None;
        let Some(log) = &mut self.log else { return Ok(()) };
        let start = Instant::now();
        log.sync()?;
        self.shared.figures.wal_sync_seconds.record(start.elapsed());
        Ok(())
    }

    async fn sync(&mut self) -> Result<()> {
        self.complete_group().await?;
        let published = self.shared.store.published.get();
        if self.shared.store.durable.get() < published {
            self.sync_log()?;
            self.shared.store.durable.advance(published);
        }
        Ok(())
    }

    /// Syncs what is left, once the actor has stopped. Dropping the router then lets the flows end.
    pub async fn close(mut self) -> Result<()> {
        self.sync().await
    }
}

impl Actor for Wal {
    starts_as_given!();

    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>> {
        if self.group.len() < MAX_GROUP
            && let Ok(signal) = mailbox.try_recv()
        {
            return Ok(Some(signal));
        }
        self.complete_group().await?;
        if let Some(due) = self.sync_due {
            match timeout_at(due, mailbox.recv()).await {
                Ok(signal) => return Ok(signal),
                Err(_) => self.sync().await?,
            }
        }
        Ok(mailbox.recv().await)
    }
}

impl Message<Append> for Wal {
    type Reply = Result<()>;

    async fn handle(&mut self, append: Append, _: &mut Context<Self, Result<()>>) -> Result<()> {
        if let Some(log) = &mut self.log {
            let before = log.appended();
            let file = log.append(&append.applied.commit)?;
            let bytes = log.appended() - before;
            self.shared.figures.wal_bytes.increment(bytes);
            self.bytes_since_checkpoint += bytes;
            self.files.push(file);
        }
        self.group.push(append);
        Ok(())
    }
}

impl Message<SyncLog> for Wal {
    type Reply = Result<()>;

    async fn handle(&mut self, _: SyncLog, _: &mut Context<Self, Result<()>>) -> Result<()> {
        self.sync().await
    }
}

impl Message<Resync> for Wal {
    type Reply = Result<()>;

    async fn handle(&mut self, resync: Resync, _: &mut Context<Self, Result<()>>) -> Result<()> {
        self.sync().await.map(|()| _ = resync.0.send(()))
    }
}

impl Message<Barrier> for Wal {
    type Reply = Result<()>;

    async fn handle(&mut self, barrier: Barrier, _: &mut Context<Self, Result<()>>) -> Result<()> {
        self.sync().await?;
        self.log.as_mut().map_or(Ok(()), LogWriter::end_file)?;
        self.bytes_since_checkpoint = 0;
        let snapshot = self.shared.store.snapshot();
        let captures = self.router.capture(snapshot.version(), &barrier.extendable);
        _ = barrier.reply.send((snapshot, captures, self.shared.upstream.get()));
        Ok(())
    }
}

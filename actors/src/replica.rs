//! A replica: a copy of a primary's checkpoint, which then takes each of the primary's commits.
//!
//! The commits go through its own Writer, with the primary's timestamps and slots, so its flows keep
//! the same views. Each says which commit of the primary it is, so a replica knows after any crash
//! where to resume. Its versions and its epoch are its own, as its consumers commit too.

mod feed;
mod local;
mod remote;

use std::pin::pin;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use freshet_storage::store::{Watermark, WriteSet};
use freshet_storage::{
    Commit, Epoch, Piece, PieceWriter, Pieces, Position, Result, Upstream, Version, bail, error,
};
use futures::future::{BoxFuture, Either, select};
use kameo::actor::ActorRef;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

pub use self::feed::ReplicaFeed;
pub use self::remote::Link;
use crate::shared::Shared;
use crate::supervise::request;
use crate::wal::{Resync, Wal};
use crate::writer::{Propose, Writer};
use crate::{Engine, block_on, check_outside_recorder};

/// A replica tells its primary how far it has got within this time.
const ACKNOWLEDGE_WITHIN: Duration = Duration::from_secs(1);

/// What a replica needs of its primary, wherever that runs.
pub trait Primary: Send + 'static {
    /// The next durable commits, one or more. Those of the call before are no longer read. Dropping
    /// the future loses none.
    fn next(&mut self) -> BoxFuture<'_, Result<Vec<Arc<Commit>>>>;
    /// The replica has everything up to `version`, durably.
    fn acknowledge(&self, version: Version) -> BoxFuture<'_, Result<()>>;
    /// The replica has been promoted or is gone, and needs nothing more.
    fn leave(&self) -> BoxFuture<'_, Result<()>>;
}

/// What a replica with this epoch is called among its primary's consumers.
fn consumer_name(replica: Epoch) -> String {
    format!("replica-{:016x}", replica.0)
}

/// The last commit of a primary that is published here, while this is a replica.
#[derive(Default)]
pub(crate) struct Copied {
    last: Mutex<Option<Upstream>>,
    pub copied: Watermark,
}

impl Copied {
    pub fn get(&self) -> Option<Upstream> {
        *self.last.lock()
    }

    pub fn set(&self, upstream: Option<Upstream>) {
        *self.last.lock() = upstream;
        upstream.inspect(|upstream| self.copied.advance(upstream.version));
    }
}

/// The thread that follows the primary, if one has been given.
#[derive(Default)]
pub(crate) struct Replication {
    copying: Mutex<Option<Copying>>,
    /// It never rises, and ends with the thread's reason.
    running: Mutex<Option<Arc<Watermark>>>,
}

struct Copying {
    /// Dropping it ends the thread.
    stop: flume::Sender<()>,
    thread: JoinHandle<Option<Box<dyn Primary>>>,
}

impl Replication {
    /// Ends the thread, and gives back its primary unless it had failed.
    pub fn stop(&self) -> Option<Box<dyn Primary>> {
        let Copying { stop, thread } = self.copying.lock().take()?;
        drop(stop);
        thread.join().ok()?
    }

    /// Waits until a version of the primary has been copied, or no more will be.
    pub async fn reach(&self, shared: &Shared, version: Version) -> Result<()> {
        let running = self.running.lock().clone();
        let ended = async {
            match running {
                Some(running) => running.reach(Version::MAX).await,
                None => bail!(Stopped, "the replica follows no primary. Open it with open_replica"),
            }
        };
        select(pin!(shared.upstream.copied.reach(version)), pin!(ended)).await.factor_first().0
    }
}

impl Engine {
    /// Whether it is a replica.
    pub fn is_replica(&self) -> bool {
        self.shared.upstream.get().is_some()
    }

    /// Has a replica follow its primary, in place of any earlier link. `connect` is given the name
    /// of its consumer there, and the position to resume from.
    pub fn replicate(
        &self,
        connect: impl FnOnce(&str, Position) -> Result<Box<dyn Primary>>,
    ) -> Result<()> {
        let _life = self.hold_open()?;
        self.replication.stop();
        block_on(self.fence()).and_then(|()| block_on(self.sync()))?;
        let Some(upstream) = self.shared.upstream.get() else {
            bail!(InvalidArgument, "{} is no replica. Give a new location", self.settings().name);
        };
        let mut primary = connect(&consumer_name(self.store().epoch), upstream.position())?;
        let (shared, writer, wal) =
            (self.shared.clone(), self.writer.actor.clone(), self.wal.actor.clone());
        let ((stop, stopped), running) = (flume::bounded::<()>(0), Arc::new(Watermark::default()));
        *self.replication.running.lock() = Some(running.clone());
        let thread = thread::Builder::new().name("freshet-replica".into()).spawn(move || {
            let copier = Copier { shared: &shared, writer, wal, upstream };
            let copying = select(stopped.recv_async(), Box::pin(copier.run(&mut *primary)));
            let failure = match shared.runtime.block_on(copying) {
                Either::Right((outcome, _)) => outcome.err(),
                Either::Left(_) => None,
            };
            let Some(cause) = failure else {
                running.end(error!(Stopped, "the replica no longer follows its primary"));
                return Some(primary);
            };
            tracing::error!(database = shared.settings.name, %cause, "the replica has stopped following");
            drop(primary);
            running.end(cause.within("the replica has stopped following"));
            None
        });
        let thread = thread.map_err(|cause| error!(Io, "cannot start a thread: {cause}"))?;
        *self.replication.copying.lock() = Some(Copying { stop, thread });
        Ok(())
    }

    /// Makes a replica a database like any other, with the commits that it has.
    pub fn promote(&self) -> Result<()> {
        let _life = self.hold_open()?;
        if !self.is_replica() {
            bail!(InvalidArgument, "{} is no replica", self.settings().name);
        }
        let primary = self.replication.stop();
        block_on(self.fence())?;
        // The primary may still be running them.
        let pauses =
            self.store().latest().catalog.inherit_connectors().into_iter().map(Piece::Catalog);
        let pieces = [Piece::Upstream(None)].into_iter().chain(pauses).collect();
        block_on(self.commit(WriteSet { pieces, ..WriteSet::default() }))?;
        block_on(self.sync())?;
        // The primary may well be gone.
        _ = primary.map(|primary| block_on(primary.leave()));
        Ok(())
    }

    /// Keeps out a close, and any other change of what the database is.
    fn hold_open(&self) -> Result<impl Sized> {
        check_outside_recorder()?;
        let life = self.life.lock();
        self.shared.check_running().map(|()| life)
    }
}

struct Copier<'a> {
    shared: &'a Shared,
    writer: ActorRef<Writer>,
    wal: ActorRef<Wal>,
    /// The last commit that has gone to the Writer.
    upstream: Upstream,
}

impl Copier<'_> {
    async fn run(mut self, primary: &mut dyn Primary) -> Result<()> {
        let mut owed: Option<Instant> = None;
        loop {
            let left =
                owed.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            if let Ok(commits) = timeout(left, primary.next()).await {
                let commits = commits?;
                self.copy(&commits).await?;
                let is_news = commits.iter().any(|commit| !commit.is_bookkeeping());
                owed = owed.or(is_news.then(|| Instant::now() + ACKNOWLEDGE_WITHIN));
            }
            if owed.take_if(|due| *due <= Instant::now()).is_some() {
                request(self.shared, &self.wal, Resync).await?;
                primary.acknowledge(self.upstream.version).await?;
            }
        }
    }

    /// They go to the Writer together, and so share a sync. If it refuses one, it refuses the rest.
    async fn copy(&mut self, commits: &[Arc<Commit>]) -> Result<()> {
        let mut verdicts = Vec::new();
        for commit in commits {
            self.upstream =
                Upstream { version: commit.version, timestamp: commit.timestamp, ..self.upstream };
            let mut pieces = Pieces::from_iter([Piece::Upstream(Some(self.upstream))]);
            commit
                .pieces
                .others()
                .filter(|it| !it.is_bookkeeping())
                .for_each(|it| pieces.push(it.clone()));
            let mut rows = PieceWriter::new(&self.shared.store.space);
            commit.pieces.batches(|_| true).try_for_each(|batch| rows.push(batch?.into_owned()))?;
            pieces.append(rows.finish()?);
            let (writes, (reply, verdict)) =
                (WriteSet { pieces, ..WriteSet::default() }, flume::bounded(1));
            self.shared.admit(&writes).await?;
            _ = self.writer.tell(Propose::new(writes, reply)).send().await;
            verdicts.push(verdict);
        }
        for verdict in verdicts {
            self.shared.reply(verdict).await?.error.map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}

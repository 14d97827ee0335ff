//! A running database: its actors, started and stopped in order, and the ways to reach them.

use std::any::TypeId;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use freshet_sql::extend::first_state;
use freshet_storage::disk::{EncryptionKey, Folder, Series};
use freshet_storage::store::{Event, Store, Watermark};
use freshet_storage::{Error, MutationRecorder, Result, Upstream, bail, error};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use crate::access::Lock;
use crate::backup::Schedule;
use crate::cdc::{Feeds, Leases, Producer};
use crate::checkpoint::{Checkpointer, Finish};
use crate::figures::Figures;
use crate::flow::{FILL_WAIT, STEP_WAIT};
use crate::open::{self, Loaded};
use crate::replica::Replication;
use crate::router::Router;
use crate::settings::Tuning;
use crate::shared::{Shared, closed};
use crate::supervise::{Threaded, prepare, request};
use crate::wal::{Log, Resync, Wal};
use crate::writer::{LastApplied, Writer, read_only};
use crate::{Access, Inbox, RecorderId, Recovery, Settings, block_on, in_recorder, timers};

const MAILBOX_SIZE: usize = 256;
/// Flows run on the runtime's workers, and a deep plan takes a deep stack.
const WORKER_STACK_BYTES: usize = 16 << 20;
/// How long a close waits for a statement that is still computing there.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(1);

/// The actors of one database. Dropping it closes it.
pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    pub(crate) leases: Leases,
    pub(crate) writer: Threaded<Writer>,
    /// The same Writer, for callers who take its step themselves.
    pub(crate) committer: Writer,
    pub(crate) wal: Threaded<Wal>,
    pub(crate) checkpointer: Threaded<Checkpointer>,
    pub(crate) producer: Threaded<Producer>,
    pub(crate) schedule: Schedule,
    pub(crate) replication: Replication,
    recovery: Recovery,
    /// Taken by the first close.
    pub(crate) life: Mutex<Option<Life>>,
}

/// What ends last, in the order in which it ends.
pub(crate) struct Life {
    flows: Flows,
    _runtime: Workers,
    _lock: Option<Lock>,
}

/// Disconnects when the router and every flow have gone.
struct Flows(flume::Receiver<()>);

impl Flows {
    /// Lets them take what they were sent. A fill that is not soon done is left for the next open.
    fn wait(&self, shared: &Shared) {
        _ = self.0.recv_timeout(FILL_WAIT);
        shared.flows.ends_fills.store(true, Ordering::SeqCst);
        _ = self.0.recv_timeout(STEP_WAIT);
        shared.flows.ends_steps.store(true, Ordering::SeqCst);
        _ = self.0.recv();
    }
}

/// A runtime that can be dropped inside another.
struct Workers(Option<Runtime>);

impl Drop for Workers {
    /// Its tasks hold the database's temporary folder, and the process may end right after a close.
    /// So this waits for them to be dropped, on a thread where tokio allows that.
    fn drop(&mut self) {
        thread::scope(|scope| {
            let stop = || self.0.take().map(|runtime| runtime.shutdown_timeout(SHUTDOWN_WAIT));
            _ = thread::Builder::new().spawn_scoped(scope, stop);
        });
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Engine {
    /// Opens a database, creating or recovering it as need be.
    pub fn open(settings: Settings, access: Access) -> Result<Self> {
        let (folder, lock) = access.enter(&settings)?;
        Self::start(settings, folder, lock)
    }

    /// Opens the database in a folder that has been entered.
    pub(crate) fn start(
        mut settings: Settings,
        folder: Folder,
        lock: Option<Lock>,
    ) -> Result<Self> {
        let Loaded { manifest, store, tail, unlogged, unnoted } =
            open::load(&mut settings, folder)?;
        let runtime = Builder::new_multi_thread()
            .thread_name("freshet-flow")
            .thread_stack_size(WORKER_STACK_BYTES)
            .enable_time()
            .build();
        let runtime = runtime.map_err(|cause| error!(Io, "cannot start threads: {cause}"))?;
        let feeds = Feeds::new(&settings, &store, &manifest);
        let (figures, handle) = (Figures::new(&settings.name), runtime.handle().clone());
        figures.recovery_cut_bytes.increment(tail.cut.as_ref().map_or(0, |cut| cut.bytes));
        let (recorders, fault, poisoned, wal_full, running) = Default::default();
        let shared = Arc::new(Shared {
            tuning: watch::Sender::new(Tuning::of(&settings)),
            settings,
            store,
            feeds,
            consumers: Default::default(),
            release: Default::default(),
            last_work: Watermark::at(manifest.version),
            captured: Default::default(),
            unlogged,
            unnoted,
            upstream: Default::default(),
            flows: Default::default(),
            recorders,
            listeners: Default::default(),
            figures,
            runtime: handle,
            fault,
            poisoned,
            wal_full,
            running,
        });
        let (running, flows) = flume::bounded(0);
        let life = Life { flows: Flows(flows), _runtime: Workers(Some(runtime)), _lock: lock };

        let prepared = prepare(1);
        shared.consumers.restore(&shared, &manifest, &tail.consumers);
        let producer = Producer::new(shared.clone(), prepared.actor_ref().clone());
        let producer = Threaded::spawn("CDC", &shared, prepare(MAILBOX_SIZE), producer)?;
        let mut router = Router::new(shared.clone(), producer.actor.clone(), running);
        let replayed = open::replay(&shared, &manifest, &tail.files, &mut router);
        let sequencer = match replayed {
            Ok(sequencer) => sequencer,
            Err(cause) => {
                drop(router);
                shared.end(cause.clone());
                life.flows.wait(&shared);
                producer.stop();
                return Err(cause);
            }
        };

        if let Some(seed) = shared.settings.seed {
            _ = shared.store.space.added.dice.set(first_state(seed, sequencer.version().0));
        }
        let recovery =
            Recovery { replayed: sequencer.version().0 - manifest.version.0, cut: tail.cut };
        let Settings { vfs, snapshot_folder, .. } = &shared.settings;
        let series = snapshot_folder.clone().map(|path| Series::new(vfs.clone(), path, &manifest));
        let logged = tail.files.iter().map(|kept| kept.file.bytes).sum();
        let log = Log::new(shared.clone(), router, prepared.actor_ref().clone(), logged);
        let (wal, mailbox) = (Wal::new(&shared, log), prepare(MAILBOX_SIZE));
        let committer = Writer::new(&shared, sequencer, wal.reached_by(mailbox.actor_ref()));
        let wal = Threaded::spawn("WAL", &shared, mailbox, wal)?;
        let checkpointer =
            Checkpointer::new(shared.clone(), wal.actor.clone(), producer.actor.clone(), manifest);
        let checkpointer = Threaded::spawn("checkpoint", &shared, prepared, checkpointer)?;
        let writer = Threaded::spawn("Writer", &shared, prepare(MAILBOX_SIZE), committer.clone())?;

        let engine = Self {
            shared,
            leases: Leases::default(),
            writer,
            committer,
            wal,
            checkpointer,
            producer,
            schedule: Schedule::new(series),
            replication: Replication::default(),
            recovery,
            life: Some(life).into(),
        };
        engine.offer_consumers();
        timers::start(
            &engine.shared,
            engine.writer.actor.clone(),
            engine.checkpointer.actor.clone(),
        );
        engine.schedule.start(&engine.shared, &engine.checkpointer.actor)?;
        Ok(engine)
    }

    /// The store, for reading.
    pub fn store(&self) -> &Arc<Store> {
        &self.shared.store
    }

    /// What it was opened with.
    pub fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// What it runs with now.
    pub fn current_settings(&self) -> Settings {
        self.shared.tuning.borrow().over(self.shared.settings.clone())
    }

    /// Changes those of its settings that can change while it runs. If `change` fails, none does.
    ///
    /// It waits for a scheduled snapshot that is under way, if their interval changes.
    pub fn tune(&self, change: impl FnOnce(&mut Settings) -> Result<()>) -> Result<()> {
        check_outside_recorder()?;
        // This keeps out a close, and any other change.
        let _life = self.life.lock();
        self.shared.check_running()?;
        let mut settings = self.current_settings();
        change(&mut settings)?;
        let before = self.shared.tuning.send_replace(Tuning::of(&settings));
        if before.snapshot_interval != settings.snapshot_interval {
            self.schedule.stop();
            self.schedule.start(&self.shared, &self.checkpointer.actor)?;
        }
        Ok(())
    }

    /// Makes every commit durable that has been acknowledged, whatever `sync` was at the time.
    pub async fn sync(&self) -> Result<()> {
        request(&self.shared, &self.wal.actor, Resync).await
    }

    /// Waits until every commit that has gone to the Writer has been published or refused.
    pub async fn fence(&self) -> Result<()> {
        let applied = request(&self.shared, &self.writer.actor, LastApplied).await?;
        self.store().published.reach(applied).await
    }

    /// Refuses at once a write that the Writer would.
    pub fn check_writable(&self) -> Result<()> {
        if self.is_replica() {
            return Err(Upstream::refusal());
        }
        if self.shared.tuning.borrow().read_only { Err(read_only()) } else { Ok(()) }
    }

    /// What opening it had to do.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// Refuses any key but the one that would open it now.
    pub fn check_key(&self, key: Option<&EncryptionKey>) -> Result<()> {
        self.store().space.folder.check_key(key, &self.settings().name)
    }

    /// Makes `key` the one that opens it.
    pub fn rotate_key(&self, key: &EncryptionKey) -> Result<()> {
        check_outside_recorder()?;
        // No close can let go of the folder meanwhile.
        let _life = self.life.lock();
        self.shared.check_running()?;
        self.store().space.folder.rotate_key(key, &self.settings().name)
    }

    /// Polls a future as if on this database's runtime, whatever executor is driving it.
    pub async fn enter<F: Future>(&self, future: F) -> F::Output {
        let mut future = pin!(future);
        std::future::poll_fn(|context| {
            let _runtime = self.shared.runtime.enter();
            future.as_mut().poll(context)
        })
        .await
    }

    /// Runs a future on this database's runtime, where it goes on whatever its caller does.
    pub async fn spawn<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Result<T> {
        let outcome = self.shared.runtime.spawn(future).await;
        outcome.map_err(|failure| {
            failure.try_into_panic().map_or_else(|_| closed(), |panic| Error::from_panic(&*panic))
        })
    }

    /// Whether it will take no more writes, after a fault or a poisoned recorder.
    pub fn needs_reopening(&self) -> bool {
        self.shared.fault.get().is_some() || self.shared.poisoned.get().is_some()
    }

    /// Adds a recorder, which sees the commits that are applied from now on.
    pub fn add_recorder(&self, recorder: Arc<dyn MutationRecorder>) -> RecorderId {
        self.shared.recorders.add(recorder)
    }

    /// Removes a recorder, and says whether it was there.
    pub fn remove_recorder(&self, id: RecorderId) -> bool {
        self.shared.recorders.remove(id)
    }

    /// Drops every recorder. One that owns a handle of this database would keep it in memory.
    pub fn clear_recorders(&self) {
        self.shared.recorders.clear();
    }

    /// Begins to queue the events of a type.
    pub fn listen(&self, wanted: TypeId) -> Inbox {
        self.shared.listeners.add(wanted, self.store().clone())
    }

    /// Queues events that belong to no commit.
    pub fn emit(&self, events: &[Event]) {
        if !events.is_empty() {
            self.shared.listeners.send(self.store().published.get(), events);
        }
    }

    /// Stops each actor once those that feed it have stopped, so each finishes all that it was
    /// given. Then it lets go of the folder. It reports a fault that had stopped the database.
    pub fn close(&self) -> Result<()> {
        check_outside_recorder()?;
        let mut life = self.life.lock();
        let Some(Life { flows, .. }) = &*life else { return Ok(()) };
        self.shared.flows.is_closing.store(true, Ordering::SeqCst);
        self.schedule.stop();
        // One in memory can never resume, so its primary need keep nothing for it.
        let primary = self.replication.stop().filter(|_| self.settings().folder.is_none());
        _ = primary.map(|primary| block_on(primary.leave()));
        self.writer.stop();
        self.committer.seat.vacate();
        let Settings { folder, checkpoint_on_close, .. } = self.current_settings();
        let checkpoint =
            (checkpoint_on_close && folder.is_some() && self.shared.check_running().is_ok())
                .then(|| block_on(request(&self.shared, &self.checkpointer.actor, Finish))?);
        let checkpointer = self.checkpointer.stop();
        self.wal.stop();
        self.committer.wal.close();
        flows.wait(&self.shared);
        self.producer.stop();
        let healthy = self
            .shared
            .check_running()
            .and_then(|()| checkpointer.map_or(Ok(()), Checkpointer::close));
        self.shared.end(closed());
        *life = None;
        healthy.and(checkpoint.transpose().map(drop))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Err(cause) = self.close() {
            tracing::warn!(database = self.shared.settings.name, %cause, "the database did not close cleanly");
        }
    }
}

/// Refuses what would wait for the Writer, from within the Writer's step.
pub fn check_outside_recorder() -> Result<()> {
    if in_recorder() {
        bail!(
            InvalidArgument,
            "a recorder cannot write to a database or close one. Hand the work to another thread"
        );
    }
    Ok(())
}

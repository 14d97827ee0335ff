//! Backups of a running database: on request, and by a schedule that has a thread of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use flume::RecvTimeoutError;
use freshet_storage::disk::{Backup, Manifest, Series};
use freshet_storage::{Error, Result, Version, error};
use kameo::actor::ActorRef;
use parking_lot::Mutex;

use crate::checkpoint::{Checkpointer, Frozen, freeze};
use crate::shared::Shared;
use crate::{Engine, block_on, check_outside_recorder};

impl Engine {
    /// Writes a backup of the latest version, and returns that version. It blocks on the files.
    pub fn backup(&self, path: &Path) -> Result<Version> {
        check_outside_recorder()?;
        Backup::check_place(&*self.settings().vfs, path)?;
        write(&self.shared, &block_on(self.freeze())?, path)
    }

    /// How the last scheduled snapshot of this engine went.
    pub fn last_scheduled_snapshot(&self) -> Option<Result<PathBuf>> {
        self.schedule.last.lock().clone()
    }
}

/// The manifest of a backup. It is refused if that would lose a view which only lags, and cannot be
/// filled again. One that has stopped for another reason holds up no backup.
pub(crate) fn manifest_of(shared: &Shared, frozen: &Frozen) -> Result<Manifest> {
    let (manifest, latest) = (&frozen.manifest, shared.store.snapshot());
    for entry in &manifest.relations {
        if entry.state.as_ref().is_some_and(|state| state.version < manifest.version)
            && let Some(view) = latest.catalog().get(entry.definition.id)
            && latest.catalog().has_own_history(&view.definition)
            && view.progress.flow.stopped().is_none()
        {
            let why = match latest.wait_of(view) {
                Some(wait) => Error::new(wait.code(), format!("{wait}. Add it, or drop the view")),
                None => error!(Conflict, "it has only now caught up. Try again"),
            };
            let context = "a backup has no log, from which a view that is defined by its history could catch up";
            return Err(view.blame(&why).within(context));
        }
    }
    Ok(manifest.without_logs())
}

/// Damage is not copied, or in time a schedule would replace every good backup with a bad one.
fn write(shared: &Shared, frozen: &Frozen, path: &Path) -> Result<Version> {
    let (start, manifest) = (Instant::now(), manifest_of(shared, frozen)?);
    let room = shared.store.space.memory.buffer_share();
    if let Some(damage) = manifest.verify(&frozen.folder, room).into_iter().next() {
        return Err(damage.error);
    }
    Backup::write(&frozen.folder, &manifest, path)?;
    shared.figures.backup_seconds.record(start.elapsed());
    Ok(manifest.version)
}

/// The thread that takes scheduled snapshots.
pub(crate) struct Schedule {
    /// A database in memory has none, unless it names a folder.
    series: Option<Arc<Series>>,
    /// Dropping the sender wakes the thread to end.
    thread: Mutex<Option<(flume::Sender<()>, JoinHandle<()>)>>,
    last: Arc<Mutex<Option<Result<PathBuf>>>>,
}

struct Scheduler {
    shared: Arc<Shared>,
    checkpointer: ActorRef<Checkpointer>,
    series: Arc<Series>,
    interval: Duration,
    last: Arc<Mutex<Option<Result<PathBuf>>>>,
}

impl Schedule {
    pub fn new(series: Option<Series>) -> Self {
        Self { series: series.map(Arc::new), thread: Mutex::default(), last: Arc::default() }
    }

    /// Starts the thread, if the settings ask for snapshots.
    pub fn start(&self, shared: &Arc<Shared>, checkpointer: &ActorRef<Checkpointer>) -> Result<()> {
        let interval = shared.tuning.borrow().snapshot_interval;
        let Some((series, interval)) = self.series.clone().zip(interval) else { return Ok(()) };
        let (shared, checkpointer, last) =
            (shared.clone(), checkpointer.clone(), self.last.clone());
        let scheduler = Scheduler { shared, checkpointer, series, interval, last };
        let (stop, stopped) = flume::bounded(0);
        let thread = thread::Builder::new().name("freshet-snapshots".into());
        let thread = thread.spawn(move || scheduler.run(&stopped));
        let thread = thread.map_err(|cause| error!(Io, "cannot start a thread: {cause}"))?;
        *self.thread.lock() = Some((stop, thread));
        Ok(())
    }

    /// Lets a snapshot that is under way finish, and begins no other.
    pub fn stop(&self) {
        if let Some((stop, thread)) = self.thread.lock().take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

impl Scheduler {
    fn run(self, stopped: &flume::Receiver<()>) {
        let (mut wait, mut saved) = (self.first_wait(), Version(0));
        while wait.is_zero() || stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
            wait = self.interval;
            if self.shared.store.published.get() == saved {
                continue;
            }
            let outcome = catch_unwind(AssertUnwindSafe(|| self.take(&mut saved)));
            let outcome = outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)));
            if let Err(cause) = &outcome {
                tracing::warn!(database = self.shared.settings.name, %cause, "a scheduled snapshot failed");
                self.shared.figures.snapshot_failures.increment(1);
            }
            *self.last.lock() = Some(outcome);
        }
    }

    /// The interval runs on across restarts, or a process that lives for less would take none.
    fn first_wait(&self) -> Duration {
        let Ok(Some(newest)) = self.series.newest() else { return Duration::ZERO };
        let age = self.shared.settings.clock.now().saturating_sub(newest).max(0);
        self.interval.saturating_sub(Duration::from_micros(age as u64))
    }

    fn take(&self, saved: &mut Version) -> Result<PathBuf> {
        let Self { shared, series, .. } = self;
        let path = series.next(shared.settings.clock.now())?;
        *saved = write(shared, &block_on(freeze(shared, &self.checkpointer))?, &path)?;
        let kept = shared.tuning.borrow().keep_snapshots;
        series.prune(kept).map(|()| path)
    }
}

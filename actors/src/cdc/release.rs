//! Letting subscribers at commits once those are durable, at no cost to writers.
//!
//! Under `sync=normal` or `none` a commit is published before it is synced. While a subscriber
//! waits, a task syncs the WAL beside the actor that goes on appending. The same task wakes the
//! subscribers, and rests for longer the more they are, so each then finds more to read at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use freshet_storage::disk::Unsynced;
use freshet_storage::store::Watermark;
use freshet_storage::{Result, Version, error};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::shared::Shared;

/// The rest after a round, for each subscriber that it woke.
const REST: Duration = Duration::from_micros(200);
/// A shorter rest is left out, so a few subscribers never wait for one.
const LEAST_REST: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Release {
    pub released: Watermark,
    /// What a sync must cover for a published version to be durable.
    pub unsynced: Mutex<Option<(Unsynced, Version)>>,
    waiting: AtomicUsize,
    wanted: Notify,
}

struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Shared {
    /// The last version that is durable, and in the WAL's feed.
    pub fn deliverable(&self) -> Version {
        self.store.durable.get().min(self.feeds.wal.logged.get())
    }

    /// Waits until `version` is that, and has it synced if it is not.
    pub async fn reach_deliverable(&self, version: Version) -> Result<()> {
        if self.deliverable() >= version {
            return Ok(());
        }
        let Release { released, waiting, wanted, .. } = &self.release;
        if waiting.fetch_add(1, Ordering::SeqCst) == 0 {
            wanted.notify_one();
        }
        let _waiter = Waiter(waiting);
        // A close syncs all that is left.
        let outcome = released.reach(version).await;
        outcome.or_else(|end| if self.deliverable() >= version { Ok(()) } else { Err(end) })
    }
}

/// Runs until the database stops. It sleeps while nobody waits.
pub(crate) async fn release(shared: Arc<Shared>) -> Result<()> {
    let Release { released, unsynced, waiting, wanted } = &shared.release;
    loop {
        shared.feeds.wal.logged.reach(released.get().next()).await?;
        if waiting.load(Ordering::SeqCst) == 0 {
            wanted.notified().await;
            continue;
        }
        let pending = unsynced.lock().take().filter(|(_, last)| *last > shared.store.durable.get());
        if let Some((file, last)) = pending {
            let start = Instant::now();
            let synced = spawn_blocking(|| file.sync()).await;
            let synced = synced.unwrap_or_else(|panic| Err(error!(Internal, "{panic}")));
            synced.inspect_err(|cause| shared.fail(cause.clone()))?;
            shared.figures.wal_sync_seconds.record(start.elapsed());
            shared.store.durable.advance(last);
        }
        let rest = REST.saturating_mul(waiting.load(Ordering::SeqCst) as u32);
        released.advance(shared.deliverable());
        if rest >= LEAST_REST {
            sleep(rest.min(LONGEST_REST)).await;
        }
    }
}

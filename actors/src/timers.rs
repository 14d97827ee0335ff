//! Work that is done every so often. The tasks end with the database's runtime.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::store::Relation;
use freshet_storage::{Result, Version};
use kameo::actor::ActorRef;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::cdc::release;
use crate::checkpoint::{Checkpoint, Checkpointer, hint_if_crowded};
use crate::settings::Tuning;
use crate::shared::Shared;
use crate::ticks::keep_time;
use crate::writer::Writer;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) fn start(
    shared: &Arc<Shared>,
    writer: ActorRef<Writer>,
    checkpointer: ActorRef<Checkpointer>,
) {
    shared.runtime.spawn(upkeep(shared.clone(), checkpointer.clone()));
    shared.runtime.spawn(release(shared.clone()));
    shared.runtime.spawn(keep_time(shared.clone(), writer));
    if shared.settings.folder.is_some() {
        shared.runtime.spawn(checkpoints(shared.tuning.subscribe(), checkpointer));
    }
}

/// Asks for a checkpoint after each interval. A new interval counts from when it is set.
async fn checkpoints(mut tuning: watch::Receiver<Tuning>, checkpointer: ActorRef<Checkpointer>) {
    loop {
        let interval = tuning.borrow().checkpoint_interval;
        let changed = tuning.wait_for(|tuning| tuning.checkpoint_interval != interval);
        let wait = if interval.is_zero() { Duration::MAX } else { interval };
        match timeout(wait, changed).await {
            Ok(Ok(_)) => {}
            Ok(Err(_closed)) => return,
            Err(_elapsed) => _ = checkpointer.tell(Checkpoint(None)).try_send(),
        }
    }
}

/// Measures consumers' lag, and frees the rows that the last write to a table had to leave for its
/// readers. It sleeps while nothing is committed.
async fn upkeep(shared: Arc<Shared>, checkpointer: ActorRef<Checkpointer>) -> Result<()> {
    let store = &shared.store;
    loop {
        let seen = store.published.get();
        sleep(UPKEEP_INTERVAL).await;
        shared.consumers.measure(&shared);
        // Only a checkpoint knows that no flow needs an earlier definition.
        shared.feeds.tidy(store, Version(0));
        // History that cannot be read keeps more than it need, and fails only its readers.
        _ = store.expire();
        let tidy = |relation: Arc<Relation>| relation.rows().tidy(store.horizon_of(&relation));
        store
            .relations()
            .into_iter()
            .try_for_each(tidy)
            .inspect_err(|cause| shared.fail(cause.clone()))?;
        hint_if_crowded(&checkpointer, &shared);
        store.published.reach(seen.next()).await?;
    }
}

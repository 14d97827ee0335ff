//! Work that is done every so often. The tasks end with the database's runtime.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::Result;
use freshet_storage::store::Relation;
use kameo::actor::ActorRef;
use tokio::time::sleep;

use crate::cdc::{MeasureLag, Producer};
use crate::checkpoint::{Checkpoint, Checkpointer, hint_if_crowded};
use crate::shared::Shared;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) fn start(
    shared: &Arc<Shared>,
    producer: ActorRef<Producer>,
    checkpointer: ActorRef<Checkpointer>,
) {
    shared.runtime.spawn(upkeep(shared.clone(), producer, checkpointer.clone()));
    let interval = shared.settings.checkpoint_interval;
    if shared.settings.folder.is_some() && !interval.is_zero() {
        shared.runtime.spawn(async move {
            loop {
                sleep(interval).await;
                _ = checkpointer.tell(Checkpoint(None)).try_send();
            }
        });
    }
}

/// Measures consumers' lag, and frees the rows that the last write to a table had to leave for its
/// readers. It sleeps while nothing is committed.
async fn upkeep(
    shared: Arc<Shared>,
    producer: ActorRef<Producer>,
    checkpointer: ActorRef<Checkpointer>,
) -> Result<()> {
    let store = &shared.store;
    loop {
        let seen = store.published.get();
        sleep(UPKEEP_INTERVAL).await;
        _ = producer.tell(MeasureLag).send().await;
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

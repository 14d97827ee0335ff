//! Work that is done every so often. The tasks end with the database's runtime.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::Result;
use kameo::actor::ActorRef;
use tokio::time::sleep;

use crate::cdc::{MeasureLag, Producer};
use crate::checkpoint::{Checkpoint, Checkpointer};
use crate::shared::Shared;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) fn start(
    shared: &Arc<Shared>,
    producer: ActorRef<Producer>,
    checkpointer: ActorRef<Checkpointer>,
) {
    shared.runtime.spawn(upkeep(shared.clone(), producer));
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
async fn upkeep(shared: Arc<Shared>, producer: ActorRef<Producer>) -> Result<()> {
    let store = &shared.store;
    loop {
        let seen = store.published.get();
        sleep(UPKEEP_INTERVAL).await;
        _ = producer.tell(MeasureLag).send().await;
        let catalog = store.snapshot().catalog().clone();
        let tidied = catalog.relations().try_for_each(|relation| relation.tidy(store.horizon()));
        tidied.inspect_err(|cause| shared.fail(cause.clone()))?;
        drop(catalog);
        store.published.reach(seen.next()).await?;
    }
}

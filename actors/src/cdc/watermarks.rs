//! How far a database has got, at each stage of a commit's way.

use freshet_storage::{Result, Version, bail};

use crate::Engine;

/// A stage on a commit's way. Each has a watermark: the last version that has reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// New readers see it.
    Current,
    /// No crash can take it back. Waiting for this has the log synced.
    Durable,
    /// The CDC producer has all that it changed in tables, and in the views that are followed. It
    /// moves with every commit, also one that no subscriber takes.
    Captured,
    /// A replica has it. These versions are the primary's.
    Replicated,
}

impl Engine {
    /// The last version that has reached a stage.
    pub fn watermark(&self, stage: Stage) -> Version {
        let shared = &self.shared;
        match stage {
            Stage::Current => shared.store.published.get(),
            Stage::Durable => shared.store.durable.get(),
            Stage::Replicated => shared.upstream.copied.get(),
            Stage::Captured => {
                let logged = shared.feeds.wal.logged.get();
                let behind = shared.feeds.views().into_iter().filter_map(|(view, feed)| {
                    let (sent, has) = (view.sent(), feed.logged.get());
                    (has < sent && feed.oldest_hold() < sent).then_some(has)
                });
                shared.captured.advance(behind.fold(logged, Version::min));
                shared.captured.get()
            }
        }
    }

    /// Waits until `version` has reached a stage.
    pub async fn reach(&self, stage: Stage, version: Version) -> Result<()> {
        let shared = &self.shared;
        match stage {
            Stage::Current => shared.store.published.reach(version).await,
            Stage::Durable => {
                shared.store.published.reach(version).await?;
                shared.reach_deliverable(version).await
            }
            Stage::Replicated
                if shared.upstream.get().is_none() && self.watermark(stage) < version =>
            {
                bail!(InvalidArgument, "{} is no replica", shared.settings.name)
            }
            Stage::Replicated => self.replication.reach(shared, version).await,
            Stage::Captured => {
                shared.feeds.wal.logged.reach(version).await?;
                for (view, feed) in shared.feeds.views() {
                    if feed.oldest_hold() < view.sent() {
                        feed.logged.reach(version.min(view.sent())).await?;
                    }
                }
                shared.captured.advance(version);
                Ok(())
            }
        }
    }
}

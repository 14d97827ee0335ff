//! VACUUM: removing now the versions of rows that compaction would leave for later.

use std::sync::Arc;

use freshet_storage::store::Relation;
use freshet_storage::{RelationId, Result};
use kameo::message::{Context, Message};
use tokio::time::Instant;

use super::Checkpointer;
use crate::Engine;
use crate::supervise::request;

struct Vacuum {
    relation: Option<RelationId>,
    dry_run: bool,
    reply: flume::Sender<Result<u64>>,
}

impl Engine {
    /// Removes the versions of rows that no snapshot or history needs, from one relation or from
    /// all, and says how many they were. A dry run only counts them.
    pub async fn vacuum(&self, relation: Option<RelationId>, dry_run: bool) -> Result<u64> {
        self.shared.check_running()?;
        request(&self.shared, &self.checkpointer.actor, |reply| Vacuum { relation, dry_run, reply })
            .await?
    }
}

impl Checkpointer {
    async fn vacuum(&mut self, only: Option<RelationId>, dry_run: bool) -> Result<u64> {
        let store = self.shared.store.clone();
        store.expire()?;
        let (mut relations, published) = (store.relations(), store.published.get());
        relations.retain(|relation| only.is_none_or(|id| relation.definition.id == id));
        let since = Instant::now();
        for view in relations.iter().filter(|view| view.definition.is_materialized()) {
            self.wait_for(view, published, since).await;
        }
        let garbage =
            |relation: &Arc<Relation>| relation.rows().garbage(store.horizon_of(relation));
        let count = relations.iter().map(garbage).sum::<Result<u64>>()?;
        if dry_run {
            return Ok(count);
        }
        // The first flush saves the deletions that show what is garbage, and the second frees its files.
        let has_files = self.shared.settings.folder.is_some()
            || relations.iter().any(|r| r.rows().has_segments());
        self.outdated = true;
        if has_files {
            self.flush().await?;
        }
        self.outdated = true;
        relations
            .iter()
            .try_for_each(|relation| relation.rows().purge(store.horizon_of(relation)))?;
        if has_files {
            self.flush().await?;
        } else if self.manifest.next_file < store.space.folder.next_number() {
            // A database in memory may still have the files of tables that were dropped.
            self.sweep()?;
        }
        Ok(count)
    }
}

impl Message<Vacuum> for Checkpointer {
    type Reply = ();

    async fn handle(
        &mut self,
        Vacuum { relation, dry_run, reply }: Vacuum,
        _: &mut Context<Self, ()>,
    ) {
        _ = reply.send(self.vacuum(relation, dry_run).await);
    }
}

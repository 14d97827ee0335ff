//! Beginning a subscription.

use std::sync::Arc;

use freshet_storage::store::Relation;
use freshet_storage::{ConsumerChange, Cursor, Position, RelationId, Result, Version, bail};
use hashbrown::HashSet;

use super::Follower;
use super::consumer::Consumer;
use super::follower::SnapshotReader;
use super::reader::FeedReader;
use crate::Engine;

/// What a subscription asks for.
#[derive(Clone, Debug, Default)]
pub struct Start {
    /// The names of its tables and views.
    pub relations: Vec<String>,
    /// Its name, if it is to be durable.
    pub consumer: Option<String>,
    /// Whether it begins with the rows that exist, unless it has a position to resume from.
    pub snapshot: bool,
    /// The position to resume from, in place of a named consumer's own.
    pub position: Option<Position>,
}

impl Engine {
    /// Begins a subscription.
    pub async fn follow(self: &Arc<Self>, start: Start) -> Result<Follower> {
        self.shared.check_running()?;
        let relations = self.resolve(&start.relations)?;
        let (tables, views) = (ids(&relations, false), ids(&relations, true));
        let lease = start.consumer.as_deref().map(|name| self.leases.take(name)).transpose()?;
        let known = match &lease {
            Some(lease) => self.cursors().await?.remove(lease.name()),
            None => None,
        };
        if let (Some(known), Some(name)) = (&known, &start.consumer)
            && (self.existing(&known.tables), self.existing(&known.views))
                != (tables.clone(), views.clone())
        {
            bail!(
                InvalidArgument,
                "the consumer \"{name}\" follows other relations, or ones that have since been dropped. Name the same ones, or drop the consumer"
            );
        }

        // The holds come before the snapshot, so the feeds have all that follows it.
        let feeds = &self.shared.feeds;
        let mut holds =
            Vec::from_iter((!tables.is_empty()).then(|| (feeds.wal.hold(), tables.clone())));
        holds.extend(views.iter().map(|&view| (feeds.view(view).hold(), vec![view])));
        let snapshot = self.store().snapshot();
        let relations =
            relations.iter().map(|r| snapshot.catalog().require(r.definition.id).cloned());
        let relations = relations.collect::<Result<Vec<_>>>()?;

        let (version, needs_snapshot) = match (start.position, &known) {
            (Some(position), _) => (self.check_position(position, snapshot.version())?, false),
            (None, Some(known)) if !known.needs_snapshot => (known.version, false),
            (None, known) => (snapshot.version(), start.snapshot || known.is_some()),
        };
        // A consumer that begins its snapshot again may have stored the position of the last one.
        // Until it acknowledges, its cursor keeps the log from there.
        let is_kept = |&earlier: &Version| {
            needs_snapshot && holds.iter().all(|(hold, _)| hold.feed.check(earlier).is_ok())
        };
        let held_from =
            known.as_ref().map(|known| known.version).filter(is_kept).unwrap_or(version);
        let readers =
            holds.into_iter().map(|(hold, relations)| FeedReader::new(hold, relations, version));
        let readers = readers.collect::<Result<_>>()?;
        let cursor = Cursor { tables, views, version: held_from, needs_snapshot };
        if let Some(lease) = lease.as_ref().filter(|_| known.as_ref() != Some(&cursor)) {
            self.change_consumer(ConsumerChange {
                name: lease.name().into(),
                cursor: Some(cursor.clone()),
            })
            .await?;
            // The producer answers once it has taken its own holds, so the readers' may move on.
            self.cursors().await?;
        }
        super::follower::durable(self, version).await?;
        let snapshot = needs_snapshot.then(|| SnapshotReader::new(snapshot, &relations));
        let consumer = lease
            .map(|lease| Arc::new(Consumer { engine: self.clone(), lease, cursor: cursor.into() }));
        Ok(Follower {
            engine: self.clone(),
            relations,
            readers,
            version,
            snapshot,
            begun: false,
            consumer,
        })
    }

    fn resolve(&self, names: &[String]) -> Result<Vec<Arc<Relation>>> {
        let (snapshot, mut seen) = (self.store().snapshot(), HashSet::new());
        if names.is_empty() {
            bail!(InvalidArgument, "a subscription needs at least one table or view");
        }
        let mut relations = Vec::new();
        for name in names {
            let relation = snapshot.catalog().spelled(name)?;
            if relation.definition.view.as_ref().is_some_and(|view| !view.is_materialized) {
                bail!(
                    WrongObjectType,
                    "\"{name}\" is a plain view, which has no changes of its own. Make it a MATERIALIZED VIEW"
                );
            }
            relations.extend(seen.insert(relation.definition.id).then(|| relation.clone()));
        }
        Ok(relations)
    }

    /// Those of some relations that have not been dropped.
    fn existing(&self, relations: &[RelationId]) -> Vec<RelationId> {
        let snapshot = self.store().snapshot();
        relations.iter().copied().filter(|&id| snapshot.catalog().get(id).is_some()).collect()
    }

    fn check_position(&self, position: Position, latest: Version) -> Result<Version> {
        if position.epoch() != self.store().epoch || position.version() > latest {
            bail!(
                PositionLost,
                "the position {position} is not in this database's history. Subscribe with a snapshot"
            );
        }
        Ok(position.version())
    }
}

fn ids(relations: &[Arc<Relation>], views: bool) -> Vec<RelationId> {
    let definitions = relations.iter().map(|relation| &relation.definition);
    let mut ids: Vec<_> = definitions.filter(|d| d.view.is_some() == views).map(|d| d.id).collect();
    ids.sort_unstable();
    ids
}

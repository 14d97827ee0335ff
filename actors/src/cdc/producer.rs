//! The CDC producer keeps the named consumers' cursors, and logs the changes of views.
//!
//! A view's log is synced only at a checkpoint. After a crash, replaying the WAL through the flow
//! gives the later changes again, under the same versions.

use std::collections::BTreeMap;
use std::sync::Arc;

use freshet_storage::disk::{LogId, LogWriter};
use freshet_storage::store::Snapshot;
use freshet_storage::{Commit, ConsumerChange, Cursor, Position, RelationId, Result, Version};
use hashbrown::HashMap;
use kameo::Actor;
use kameo::actor::ActorRef;
use kameo::message::{Context, Message};
use metrics::Gauge;

use super::feed::{Feed, Hold};
use crate::checkpoint::{Checkpointer, hint_if_due};
use crate::shared::Shared;
use crate::supervise::starts_as_given;

/// A named consumer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConsumerStatus {
    /// Its name.
    pub name: String,
    /// The tables and views that it follows, less any that have been dropped.
    pub relations: Vec<String>,
    /// What it has acknowledged. It has no position until it acknowledges its snapshot.
    pub position: Option<Position>,
    /// The versions from its position to the last that changed one of its relations.
    pub lag: u64,
}

impl ConsumerStatus {
    pub(super) fn new(name: &str, cursor: &Cursor, snapshot: &Snapshot) -> Self {
        let relations = || {
            cursor.tables.iter().chain(&cursor.views).filter_map(|&id| snapshot.catalog().get(id))
        };
        let changed =
            relations().map(|relation| relation.rows().unchanged_since(snapshot.version())).max();
        Self {
            name: name.into(),
            relations: relations().map(|relation| relation.definition.name.to_string()).collect(),
            position: (!cursor.needs_snapshot)
                .then(|| Position::new(snapshot.store().epoch, cursor.version)),
            lag: changed.unwrap_or_default().0.saturating_sub(cursor.version.0),
        }
    }
}

pub(crate) struct Producer {
    shared: Arc<Shared>,
    checkpointer: ActorRef<Checkpointer>,
    consumers: BTreeMap<String, Known>,
    /// The views' logs that have an open file.
    logs: HashMap<LogId, LogWriter>,
    bytes_since_checkpoint: u64,
}

/// What the producer keeps for a named consumer.
struct Known {
    cursor: Cursor,
    lag: Gauge,
    _holds: Vec<Hold>,
}

/// A view's changes in the commits up to `through`.
pub(crate) struct Emitted {
    pub feed: Arc<Feed>,
    pub commits: Vec<Arc<Commit>>,
    pub through: Version,
}

/// A view has emitted all its changes up to a checkpoint. Its log is synced and cut there.
pub(crate) struct Seal(pub RelationId);

/// Asks for the cursors. The answer also shows that all earlier messages have been handled.
pub(crate) struct Cursors(pub flume::Sender<BTreeMap<String, Cursor>>);

/// Brings the consumers' lag figures up to date.
pub(crate) struct MeasureLag;

impl Producer {
    /// Starts from a checkpoint's cursors, and the WAL's changes to them.
    pub fn new(
        shared: Arc<Shared>,
        checkpointer: ActorRef<Checkpointer>,
        cursors: BTreeMap<String, Cursor>,
        changes: Vec<ConsumerChange>,
    ) -> Self {
        let mut producer = Self {
            shared,
            checkpointer,
            consumers: BTreeMap::new(),
            logs: HashMap::new(),
            bytes_since_checkpoint: 0,
        };
        let saved =
            cursors.into_iter().map(|(name, cursor)| ConsumerChange { name, cursor: Some(cursor) });
        saved.chain(changes).for_each(|change| producer.apply(change));
        producer
    }

    fn apply(&mut self, ConsumerChange { name, cursor }: ConsumerChange) {
        let Some(cursor) = cursor else {
            self.consumers.remove(&name).inspect(|dropped| dropped.lag.set(0));
            return;
        };
        let feeds = &self.shared.feeds;
        let tables = cursor.tables.first().map(|_| feeds.wal.clone());
        let holds: Vec<_> = cursor
            .views
            .iter()
            .map(|&view| feeds.view(view))
            .chain(tables)
            .map(|feed| feed.hold())
            .collect();
        holds.iter().for_each(|hold| hold.set(cursor.version));
        let lag = self.shared.figures.consumer_lag(&name);
        self.consumers.insert(name, Known { cursor, lag, _holds: holds });
    }
}

impl Actor for Producer {
    starts_as_given!();
}

impl Message<ConsumerChange> for Producer {
    type Reply = ();

    async fn handle(&mut self, change: ConsumerChange, _: &mut Context<Self, ()>) {
        self.apply(change);
    }
}

impl Message<Emitted> for Producer {
    type Reply = Result<()>;

    async fn handle(
        &mut self,
        Emitted { feed, commits, through }: Emitted,
        _: &mut Context<Self, Result<()>>,
    ) -> Result<()> {
        let mut files = Vec::new();
        if let Some(folder) = &feed.folder {
            let new =
                || LogWriter::new(folder.clone(), feed.id, self.shared.settings.log_file_bytes);
            let log = self.logs.entry(feed.id).or_insert_with(new);
            let before = log.appended();
            files = commits.iter().map(|commit| log.append(commit)).collect::<Result<_>>()?;
            log.flush()?;
            self.bytes_since_checkpoint += log.appended() - before;
            hint_if_due(
                &self.checkpointer,
                &self.shared.settings,
                &mut self.bytes_since_checkpoint,
            );
        }
        feed.push(commits.iter(), files.into_iter(), through);
        Ok(())
    }
}

impl Message<Seal> for Producer {
    type Reply = Result<()>;

    async fn handle(&mut self, Seal(view): Seal, _: &mut Context<Self, Result<()>>) -> Result<()> {
        self.bytes_since_checkpoint = 0;
        self.logs.remove(&LogId::View(view)).map_or(Ok(()), |mut log| log.end_file())
    }
}

impl Message<Cursors> for Producer {
    type Reply = ();

    async fn handle(&mut self, Cursors(reply): Cursors, _: &mut Context<Self, ()>) {
        _ = reply.send(
            self.consumers
                .iter()
                .map(|(name, consumer)| (name.clone(), consumer.cursor.clone()))
                .collect(),
        );
    }
}

impl Message<MeasureLag> for Producer {
    type Reply = ();

    async fn handle(&mut self, _: MeasureLag, _: &mut Context<Self, ()>) {
        let snapshot = self.shared.store.snapshot();
        for (name, Known { cursor, lag, .. }) in &self.consumers {
            lag.set(ConsumerStatus::new(name, cursor, &snapshot).lag as f64);
        }
    }
}

//! A subscriber's merge of its feeds: a snapshot if it asked for one, then durable commits in order.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use freshet_storage::data::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use freshet_storage::disk::LogId;
use freshet_storage::store::{Relation, Scan, Scanned, Snapshot};
use freshet_storage::{ChangeBatch, Definition, Piece, Position, Result, Version, bail};

use super::consumer::Consumer;
use super::reader::FeedReader;
use crate::Engine;
use crate::wal::SyncLog;

/// A piece, with what its relation was at the time.
type Defined = (Arc<Definition>, Piece);

/// The changes of one commit, or of a snapshot. A large one comes as several.
#[derive(Debug)]
pub struct Delivery {
    /// The commit's version.
    pub version: Version,
    /// Its timestamp.
    pub timestamp: i64,
    /// Rows, and views' health.
    pub pieces: Vec<Defined>,
    /// Whether the rows are those of a snapshot.
    pub is_snapshot: bool,
    /// Whether it begins its commit or snapshot.
    pub is_first: bool,
    /// The position after it, if it ends its commit or snapshot.
    pub position: Option<Position>,
    consumer: Weak<Consumer>,
}

/// Follows some relations. Each wait can be cancelled, and loses nothing.
pub struct Follower {
    pub(super) engine: Arc<Engine>,
    pub(super) relations: Vec<Arc<Relation>>,
    pub(super) readers: Vec<FeedReader>,
    /// Everything up to here has been delivered, apart from `snapshot`.
    pub(super) version: Version,
    pub(super) snapshot: Option<SnapshotReader>,
    /// Whether part of a commit or the snapshot has been delivered.
    pub(super) begun: bool,
    pub(super) consumer: Option<Arc<Consumer>>,
}

pub(super) struct SnapshotReader {
    snapshot: Snapshot,
    left: VecDeque<Arc<Relation>>,
    rows: Option<Box<dyn Iterator<Item = Result<Scanned>> + Send + Sync>>,
}

impl SnapshotReader {
    pub fn new(snapshot: Snapshot, relations: &[Arc<Relation>]) -> Self {
        Self { snapshot, left: relations.iter().cloned().collect(), rows: None }
    }

    /// Adds the next piece, if there is one.
    async fn read(&mut self, pieces: &mut Vec<Defined>) -> Result<()> {
        let version = self.snapshot.version();
        for relation in &self.left {
            relation.reach(version).await?;
        }
        while let Some(relation) = self.left.front().filter(|_| !is_full(pieces)) {
            let Definition { id, columns, .. } = &*relation.definition;
            let scan = || {
                Scan::new(self.snapshot.clone(), relation.clone())
                    .read((0..columns.len()).collect(), false)
            };
            if let Some(scanned) = self.rows.get_or_insert_with(scan).next().transpose()? {
                let rows = ChangeBatch::new(*id, None, Some(scanned.columns.into_iter().collect()));
                pieces.push((relation.definition.clone(), Piece::Rows(rows)));
            } else {
                let failure = relation.progress.failure(version);
                pieces.extend(
                    failure.map(|e| (relation.definition.clone(), Piece::Health(*id, Some(e)))),
                );
                self.rows = None;
                self.left.pop_front();
            }
        }
        Ok(())
    }
}

fn define(relations: &[Arc<Relation>], piece: Piece, version: Version) -> Result<Defined> {
    let relation = relations.iter().find(|r| piece.relation() == Some(r.definition.id));
    let life = &relation.expect("a reader gives only what is followed").life;
    let definition = match &piece {
        Piece::Rows(batch) => life.definition_of(batch, version)?,
        _ => life.definition_at(version)?,
    };
    Ok((definition, piece))
}

fn is_full(pieces: &[Defined]) -> bool {
    let batches = pieces
        .iter()
        .filter_map(|(_, piece)| if let Piece::Rows(batch) = piece { Some(batch) } else { None });
    let (rows, bytes) =
        batches.fold((0, 0), |(rows, bytes), batch| (rows + batch.rows(), bytes + batch.bytes()));
    rows >= MAX_BATCH_ROWS || bytes >= MAX_BATCH_BYTES
}

impl Follower {
    /// The database.
    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// The position after all that has been delivered whole. There is none before a snapshot ends.
    ///
    /// Nor is there one where a view was stopped. What it missed comes later, with its refresh, but
    /// after a crash the view might not stop, and would give those changes in their own commits.
    pub fn position(&self) -> Option<Position> {
        // Commits that were passed over may not be durable yet, and a crash could give their
        // versions to others.
        let store = self.engine.store();
        let was_stopped = |view: &Arc<Relation>| view.progress.flow.outage(self.version).is_some();
        (self.snapshot.is_none() && !self.relations.iter().any(was_stopped))
            .then(|| Position::new(store.epoch, self.version.min(store.durable.get())))
    }

    /// The next delivery. It is `None` once everything up to `until` has been delivered, or
    /// everything at all and the database has been closed.
    pub async fn next(&mut self, until: Version) -> Result<Option<Delivery>> {
        if let Some(snapshot) = &mut self.snapshot {
            let (timestamp, mut pieces) = (snapshot.snapshot.timestamp(), Vec::new());
            snapshot.read(&mut pieces).await?;
            let is_last = self.snapshot.take_if(|snapshot| snapshot.left.is_empty()).is_some();
            let delivery = self.deliver(self.version, timestamp, pieces, is_last);
            return Ok(Some(Delivery { is_snapshot: true, ..delivery }));
        }
        while self.version < until {
            let Some(through) = self.wait_for_feeds().await? else { break };
            let (through, mut next) = (through.min(until), Version::MAX);
            for reader in &mut self.readers {
                next = next.min(reader.peek(through)?.unwrap_or(next));
            }
            if next <= through {
                durable(&self.engine, next).await?;
                return self.read_commit(next).map(Some);
            }
            self.version = through;
        }
        Ok(None)
    }

    /// Waits until every feed has the next version, and returns the last that they all have.
    async fn wait_for_feeds(&self) -> Result<Option<Version>> {
        let (shared, next) = (&self.engine.shared, self.version.next());
        if let Err(stopped) = shared.store.published.reach(next).await {
            return shared.fault.get().map_or(Ok(None), |_| Err(stopped));
        }
        let published = shared.store.published.get();
        let mut through = published;
        for Relation { definition, life, .. } in self.relations.iter().map(|relation| &**relation) {
            match life.dropped() {
                Some(version) if version <= next => {
                    durable(&self.engine, version).await?;
                    bail!(UndefinedTable, "\"{}\" was dropped", definition.name);
                }
                Some(version) => through = through.min(version.previous()),
                None => {}
            }
        }
        for feed in self.readers.iter().map(FeedReader::feed) {
            let view = self
                .relations
                .iter()
                .find(|relation| feed.id == LogId::View(relation.definition.id));
            // A view's feed is complete once it has all that the flow was sent.
            let sent = view.map_or(Version::MAX, |view| view.progress.sent());
            let logged = feed.logged.reach(next.min(sent)).await.map(|()| feed.logged.get());
            let logged =
                logged.map_err(|error| view.map_or(error.clone(), |view| view.blame(&error)))?;
            if logged < sent {
                through = through.min(logged);
            }
            // No consumer passes the place where a view has stopped, until it runs again.
            match view.and_then(|view| Some((view, view.progress.flow.stopped()?))) {
                Some((view, (since, _))) if since <= next => view.reach(published).await?,
                Some((_, (since, _))) => through = through.min(since.previous()),
                None => {}
            }
        }
        Ok(Some(through))
    }

    fn read_commit(&mut self, version: Version) -> Result<Delivery> {
        let (mut timestamp, mut pieces) = (0, Vec::new());
        for reader in &mut self.readers {
            while reader.peek(version)?.is_some() {
                if is_full(&pieces) {
                    return Ok(self.deliver(version, timestamp, pieces, false));
                }
                let entry = reader.pop().expect("it was peeked");
                timestamp = entry.timestamp;
                pieces.push(define(&self.relations, entry.piece, version)?);
            }
        }
        Ok(self.deliver(version, timestamp, pieces, true))
    }

    fn deliver(
        &mut self,
        version: Version,
        timestamp: i64,
        pieces: Vec<Defined>,
        is_last: bool,
    ) -> Delivery {
        let is_first = !std::mem::replace(&mut self.begun, !is_last);
        self.version = if is_last { version } else { self.version };
        let position = self.position().filter(|_| is_last);
        let consumer = self.consumer.as_ref().map_or_else(Weak::new, Arc::downgrade);
        Delivery { version, timestamp, pieces, is_snapshot: false, is_first, position, consumer }
    }
}

impl Delivery {
    /// Moves a named consumer's cursor to after it, if it ends a commit or a snapshot.
    pub async fn acknowledge(&self) -> Result<()> {
        let Some(consumer) = self.consumer.upgrade() else {
            bail!(
                InvalidArgument,
                "only a named consumer can acknowledge, and only while its subscription exists"
            );
        };
        match self.position {
            Some(position) => consumer.acknowledge(position.version()).await,
            None => Ok(()),
        }
    }
}

/// Waits until `version` is durable, and has it synced if it is not.
pub(super) async fn durable(engine: &Engine, version: Version) -> Result<()> {
    if engine.store().durable.get() < version {
        _ = engine.wal.actor.tell(SyncLog).send().await;
    }
    engine.store().durable.reach(version).await
}

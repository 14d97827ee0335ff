//! The checkpoint actor saves the database as of one version, while writers go on.
//!
//! It pins that version and writes what has changed since the last checkpoint. Nothing refers to
//! the new files until the manifest is swapped, so a failure at any point leaves the last
//! checkpoint and the log as they were.

use std::sync::Arc;
use std::time::Instant;

use freshet_storage::disk::{FileName, Folder, LogEntry, Manifest, RelationEntry, StateEntry};
use freshet_storage::store::{Relation, Snapshot};
use freshet_storage::{Error, RelationId, Result, Version, error};
use futures::future::{Either, select};
use kameo::Actor;
use kameo::actor::ActorRef;
use kameo::message::{Context, Message};

use crate::Settings;
use crate::cdc::{Cursors, Producer};
use crate::flow::Captured;
use crate::shared::Shared;
use crate::supervise::{request, starts_as_given};
use crate::wal::{Barrier, SyncLog, Wal};

/// A flow's state is saved whole again when it has this many files, or when the changes have
/// grown as large as the whole was.
const MAX_STATE_FILES: usize = 32;

/// In units of a log's file size: a log that has grown by the first brings a checkpoint. If that
/// fails and the WAL is past the second, writes are refused.
const FILES_PER_CHECKPOINT: u64 = 4;
const MAX_WAL_FILES: u64 = 16;

/// Asks for a checkpoint if logs have grown by enough `bytes`, and then counts them from zero again.
pub(crate) fn hint_if_due(
    checkpointer: &ActorRef<Checkpointer>,
    settings: &Settings,
    bytes: &mut u64,
) {
    if *bytes >= settings.log_file_bytes.saturating_mul(FILES_PER_CHECKPOINT) {
        *bytes = 0;
        _ = checkpointer.tell(Checkpoint(None)).try_send();
    }
}

pub(crate) struct Checkpointer {
    shared: Arc<Shared>,
    wal: ActorRef<Wal>,
    producer: ActorRef<Producer>,
    /// The last that was installed.
    manifest: Manifest,
    next_file: u64,
    /// Flows hand over their changes once. After a checkpoint that failed, they must give all.
    failed: bool,
}

/// Takes a checkpoint, and replies with its version.
pub(crate) struct Checkpoint(pub Option<flume::Sender<Result<Version>>>);

impl Checkpointer {
    pub fn new(
        shared: Arc<Shared>,
        wal: ActorRef<Wal>,
        producer: ActorRef<Producer>,
        manifest: Manifest,
    ) -> Self {
        Self { shared, wal, producer, next_file: manifest.next_file, manifest, failed: false }
    }

    async fn checkpoint(&mut self) -> Result<Version> {
        let (shared, start) = (self.shared.clone(), Instant::now());
        let published = shared.store.published.get();
        let Some(folder) =
            shared.settings.folder.as_ref().filter(|_| published > self.manifest.version)
        else {
            return Ok(published);
        };
        let sound = !std::mem::replace(&mut self.failed, true);
        let extendable = self
            .manifest
            .relations
            .iter()
            .filter(|entry| sound && entry.state.as_ref().is_some_and(is_extendable));
        let extendable = extendable.map(|entry| entry.definition.id).collect();
        let (snapshot, flows) =
            request(&shared, &self.wal, |reply| Barrier { extendable, reply }).await?;

        let version = snapshot.version();
        let mut relations = Vec::new();
        for relation in snapshot.catalog().relations() {
            let captured = match flows.get(&relation.definition.id) {
                Some(reply) => captured(relation, reply).await,
                None => None,
            };
            relations.push(self.save(folder, relation, captured, &snapshot)?);
        }

        // Cursors decide what is kept of the logs, so those that count here must be durable.
        let cursors = request(&shared, &self.producer, Cursors).await?;
        for entry in relations.iter_mut().filter(|entry| entry.state.is_some()) {
            entry.log = shared.feeds.view(entry.definition.id).retain(version);
        }
        let (wal, published) = (shared.feeds.wal.retain(version), shared.store.published.get());
        _ = self.wal.tell(SyncLog).send().await;
        shared.store.durable.reach(published).await?;

        let manifest = Manifest {
            id: self.manifest.id,
            epoch: shared.store.epoch,
            durable: published,
            version,
            timestamp: snapshot.timestamp(),
            next_relation: shared.store.next_id(),
            next_file: self.next_file,
            relations,
            consumers: cursors,
            wal,
        };
        manifest.install(folder)?;
        (self.manifest, self.failed) = (manifest, false);
        self.manifest
            .sweep(folder, |log, first| first > version || shared.feeds.has_file(log, first))?;
        shared.figures.checkpoint_seconds.record(start.elapsed());
        Ok(version)
    }

    /// Records where a WAL that has been closed ends, so that losing any of it is noticed.
    pub fn close(mut self) -> Result<()> {
        let folder = self.shared.settings.folder.as_ref();
        folder.map_or(Ok(()), |folder| {
            self.manifest.note_durable(folder, self.shared.store.durable.get())
        })
    }

    /// Refuses writes while a failure leaves the WAL at its limit.
    fn limit_wal(&self, failure: Option<&Error>) {
        let limit = self.shared.settings.log_file_bytes.saturating_mul(MAX_WAL_FILES);
        let failure =
            failure.filter(|_| self.shared.feeds.wal.bytes_after(self.manifest.version) >= limit);
        *self.shared.wal_full.lock() = failure.map(|cause| {
            error!(Limit, "the WAL is at its limit of {MAX_WAL_FILES} times wal_file_size until a checkpoint succeeds. The last failed: {cause}")
        });
    }

    fn entry(&self, id: RelationId) -> Option<&RelationEntry> {
        let relations = &self.manifest.relations;
        relations
            .binary_search_by_key(&id, |entry| entry.definition.id)
            .ok()
            .map(|place| &relations[place])
    }

    fn save(
        &mut self,
        folder: &Folder,
        relation: &Relation,
        captured: Option<Captured>,
        snapshot: &Snapshot,
    ) -> Result<RelationEntry> {
        let (definition, version) = (relation.definition.clone(), snapshot.version());
        let (rows, state) = self
            .entry(definition.id)
            .map(|last| (last.rows.clone(), last.state.clone()))
            .unwrap_or_default();
        let log = LogEntry { floor: version, files: Vec::new() };
        if definition.view.is_some() && captured.is_none() {
            return Ok(RelationEntry { definition, rows: Default::default(), state: None, log });
        }
        let rows = rows.save(folder, &mut self.next_file, relation, version)?;
        let state =
            captured.map(|captured| self.save_state(folder, state.unwrap_or_default(), captured));
        Ok(RelationEntry { definition, rows, state: state.transpose()?, log })
    }

    fn save_state(
        &mut self,
        folder: &Folder,
        last: StateEntry,
        captured: Captured,
    ) -> Result<StateEntry> {
        let Captured { fingerprint, failure, blocks, whole } = captured;
        let mut files = if whole { Vec::new() } else { last.files };
        if !blocks.is_empty() {
            let file = self.next_file;
            self.next_file += 1;
            files.push((file, blocks.iter().map(Vec::len).sum()));
            folder.write(FileName::State(file), blocks.into_iter().map(Ok))?;
        }
        Ok(StateEntry { fingerprint, files, failure })
    }
}

fn is_extendable(state: &StateEntry) -> bool {
    let Some(((_, whole), changes)) = state.files.split_first() else { return false };
    state.files.len() < MAX_STATE_FILES
        && changes.iter().map(|(_, bytes)| bytes).sum::<usize>() < *whole
}

/// A flow's answer, or `None` if it has stopped.
async fn captured(view: &Relation, reply: &flume::Receiver<Captured>) -> Option<Captured> {
    match select(reply.recv_async(), std::pin::pin!(view.progress.frontier.reach(Version::MAX)))
        .await
    {
        Either::Left((captured, _)) => captured.ok(),
        Either::Right(_) => reply.try_recv().ok(),
    }
}

impl Actor for Checkpointer {
    starts_as_given!();
}

impl Message<Checkpoint> for Checkpointer {
    type Reply = ();

    async fn handle(&mut self, Checkpoint(reply): Checkpoint, _: &mut Context<Self, ()>) {
        let outcome = self.checkpoint().await.inspect_err(|cause| {
            tracing::warn!(database = self.shared.settings.name, %cause, "a checkpoint failed, and the log is kept");
            self.shared.figures.checkpoint_failures.increment(1);
        });
        self.limit_wal(outcome.as_ref().err());
        _ = reply.map(|reply| reply.send(outcome));
    }
}

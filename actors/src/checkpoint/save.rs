//! A checkpoint: the database as of one version, saved while writers go on.
//!
//! It pins that version and writes what has changed since the last checkpoint. Nothing refers to
//! the new files until the manifest is swapped, so a failure at any point leaves the last
//! checkpoint and the log as they were.

use std::collections::BTreeMap;

use freshet_storage::disk::{FileName, LogEntry, Manifest, RelationEntry, StateEntry};
use freshet_storage::store::Relation;
use freshet_storage::{RelationId, Result, Version};
use tokio::time::Instant;

use super::Checkpointer;
use crate::cdc::Drain;
use crate::flow::Captured;
use crate::shared::closed;
use crate::supervise::request;
use crate::wal::{Barrier, SyncLog};

/// A flow's state is saved whole again when it has this many files, or when the changes have
/// grown as large as the whole was.
const MAX_STATE_FILES: usize = 32;

impl Checkpointer {
    /// Takes a checkpoint, unless it would be the same as the last.
    pub(super) async fn checkpoint(&mut self) -> Result<Version> {
        let (store, last) = (&self.shared.store, &self.manifest);
        // History that cannot be read keeps more than it need, which harms no checkpoint.
        _ = store.expire();
        let is_outdated = self.outdated
            || store.published.get() > last.version
            || self.has_resumed_view()
            || self.shared.feeds.has_surplus(last.version, store.now())
            || last.history.as_ref().is_some_and(|history| history.floor < store.oldest());
        if is_outdated { self.save().await } else { Ok(last.version) }
    }

    /// Whether a view that the last checkpoint has as of an earlier version has gone on since. Being
    /// given its function takes no commit.
    fn has_resumed_view(&self) -> bool {
        let (latest, last) = (self.shared.store.snapshot(), &self.manifest);
        last.relations
            .iter()
            .filter(|entry| entry.state.as_ref().is_some_and(|state| state.version < last.version))
            .filter_map(|entry| latest.catalog().get(entry.definition.id))
            .any(|view| view.progress.flow.stopped().is_none() && latest.wait_of(view).is_none())
    }

    /// Saves the latest version. For a database in memory, all but the manifest goes to files.
    pub(super) async fn save(&mut self) -> Result<Version> {
        let saved = self.save_and_install().await;
        // No manifest names these, and each new attempt writes all state again.
        let folder = &self.shared.store.space.folder;
        self.unrecorded.drain(..).for_each(|file| _ = folder.remove(file));
        saved
    }

    async fn save_and_install(&mut self) -> Result<Version> {
        if self.is_put_off {
            // Flows have been halted since, and would be saved as if they had stopped.
            return Err(closed());
        }
        let (shared, start) = (self.shared.clone(), Instant::now());
        let sound = !std::mem::replace(&mut self.failed, true);
        let extendable = self
            .manifest
            .relations
            .iter()
            .filter(|entry| sound && entry.state.as_ref().is_some_and(is_extendable));
        let extendable = extendable.map(|entry| entry.definition.id).collect();
        let (snapshot, mut flows, upstream) =
            request(&shared, &self.wal, |reply| Barrier { extendable, reply }).await?;

        // Tables come first, so that their memory is freed however far behind a flow is.
        let (version, mut relations) = (snapshot.version(), Vec::new());
        let (views, tables): (Vec<_>, Vec<_>) =
            snapshot.catalog().relations().partition(|r| r.definition.is_materialized());
        for table in tables {
            relations.push(self.save_relation(table, None, version)?);
        }
        let (since, mut bases, mut sealed) = (Instant::now(), Vec::new(), BTreeMap::new());
        for view in views {
            let (flow, reply) = flows.remove(&view.definition.id).expect("each view has a flow");
            let captured = self.captured(view, &snapshot, &flow, &reply, since).await?;
            let has_history = snapshot.catalog().has_own_history(&view.definition);
            let captured = captured.filter(|it| it.entry.version == version || !has_history);
            let mut entry = self.save_relation(view, captured, version)?;
            if entry.state.is_some() {
                // A view that has started again since has put its floor in its feed.
                sealed.insert(view.definition.id, flow.floor_for_consumers(version));
            }
            if let Some(base) = &*flow.base.lock() {
                let stands_in =
                    entry.state.is_none() && base.serves(&view.definition, snapshot.catalog());
                if stands_in {
                    base.record(&mut entry, flow.delivered(version));
                }
                bases.push((flow.clone(), stands_in));
            }
            relations.push(entry);
        }
        relations.sort_unstable_by_key(|entry| entry.definition.id);
        let history = shared.store.save_history(version)?;

        let (feeds, dropped, now) =
            (&shared.feeds, shared.feeds.dropped(version), shared.store.now());
        for view in &dropped {
            self.seal_dropped(view, since).await?;
        }
        request(&shared, &self.producer, Drain).await?;
        shared.consumers.compact(&shared, &snapshot, now);
        let (consumers, compacted) = shared.consumers.save(&shared);
        for RelationEntry { definition, log, .. } in &mut relations {
            let Some(floor) = sealed.get(&definition.id) else { continue };
            *log = feeds.view(definition.id).retain(version, now);
            floor.inspect(|&floor| log.freed.note_only(floor, definition.id));
        }
        let wal = feeds.wal.retain(version, now);
        // Former definitions are kept for the rows in the logs and in history.
        feeds.tidy(&shared.store, version);
        for (entry, relation) in relations.iter_mut().zip(snapshot.catalog().relations()) {
            if !entry.definition.has_rows() {
                relation.life.forget_before(shared.store.history_horizon().previous());
            }
            entry.former = relation.life.before(&entry.definition).1;
        }
        let (dropped, forgotten) = feeds.save(&dropped, version, now);
        // Cursors have decided what is kept of the logs, so they must be durable.
        let published = shared.store.published.get();
        _ = self.wal.tell(SyncLog).send().await;
        shared.store.durable.reach(published).await?;

        let manifest = Manifest {
            id: self.manifest.id,
            epoch: shared.store.epoch,
            durable: published,
            reopened: shared.unlogged >= Some(version),
            version,
            timestamp: snapshot.timestamp(),
            next_relation: shared.store.next_id(),
            next_file: shared.store.space.folder.next_number(),
            globals: snapshot.catalog().globals().clone(),
            relations,
            consumers,
            wal,
            retention: shared.settings.retention(),
            dropped,
            forgotten,
            compacted,
            upstream,
            history,
        };
        self.unrecorded.clear();
        if let Some(folder) = &shared.settings.folder {
            // An install that fails may still have happened, so the next must not be skipped.
            self.outdated = true;
            manifest.install(folder)?;
        }
        for entry in &manifest.relations {
            let saved = snapshot.catalog().get(entry.definition.id);
            saved.inspect(|relation| relation.rows().note_checkpoint(&entry.rows));
        }
        (self.manifest, self.failed, self.outdated) = (manifest, false, false);
        drop(snapshot);
        // Only now can a base let go of the logs before this version. The next checkpoint frees them.
        for (flow, stands_in) in bases {
            let mut base = flow.base.lock();
            self.outdated |= base.take_if(|base| base.is_interim() && !stands_in).is_some();
            let entry = self.entry(flow.id);
            self.outdated |= base.as_mut().zip(entry).is_some_and(|(base, it)| base.advance(it));
        }
        self.sweep()?;
        shared.figures.checkpoint_seconds.record(start.elapsed());
        Ok(version)
    }

    /// Frees the tails of a database in memory, which has no checkpoint to keep whole.
    pub(super) fn spill(&mut self) -> Result<Version> {
        let store = &self.shared.store;
        let snapshot = store.snapshot();
        for relation in store.relations() {
            relation.rows().save(snapshot.version(), store.horizon_of(&relation))?;
        }
        store.save_history(snapshot.version())?;
        // Of the last manifest, only the flows' state is still wanted.
        self.manifest.relations.iter_mut().for_each(|entry| entry.rows = Default::default());
        self.manifest.history = None;
        self.sweep().map(|()| snapshot.version())
    }

    /// Removes the files that nothing needs, unless a backup is copying an earlier checkpoint's.
    pub(super) fn sweep(&mut self) -> Result<()> {
        if self.freezes.any() {
            self.outdated = true;
            return Ok(());
        }
        let (shared, version) = (&self.shared, self.manifest.version);
        self.manifest.sweep(&shared.store.space.folder, |log, first| {
            first > version || shared.feeds.has_file(log, first)
        })
    }

    fn entry(&self, id: RelationId) -> Option<&RelationEntry> {
        let relations = &self.manifest.relations;
        relations
            .binary_search_by_key(&id, |entry| entry.definition.id)
            .ok()
            .map(|place| &relations[place])
    }

    fn save_relation(
        &mut self,
        relation: &Relation,
        captured: Option<Captured>,
        version: Version,
    ) -> Result<RelationEntry> {
        let (definition, log) = (&relation.definition, LogEntry::after(version));
        // Saving frees the tail, also of a view that is left out, whose rows are not to be trusted.
        let rows = relation.rows().save(version, self.shared.store.horizon_of(relation));
        let is_left_out = definition.is_materialized() && captured.is_none();
        let rows = if is_left_out { Default::default() } else { rows? };
        let last = self.entry(definition.id).and_then(|last| last.state.clone());
        let state = captured.map(|captured| self.save_state(last.unwrap_or_default(), captured));
        Ok(RelationEntry { state: state.transpose()?, log, ..relation.entry(rows, version) })
    }

    fn save_state(&mut self, last: StateEntry, captured: Captured) -> Result<StateEntry> {
        let Captured { entry, extends, state } = captured;
        let state = state?;
        let mut files = if extends { last.files } else { entry.files };
        if state.bytes() > 0 {
            let folder = &self.shared.store.space.folder;
            let file = folder.new_file(FileName::State);
            self.unrecorded.push(file.name());
            files.push((file.number(), state.bytes()));
            folder.write(file.name(), state.into_blocks()?)?;
        }
        Ok(StateEntry { files, ..entry })
    }
}

fn is_extendable(state: &StateEntry) -> bool {
    let Some(((_, whole), changes)) = state.files.split_first() else { return false };
    state.files.len() < MAX_STATE_FILES
        && changes.iter().map(|(_, bytes)| bytes).sum::<usize>() < *whole
}

//! Bringing a database back from its folder: the last checkpoint, then the WAL after it.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::disk::{
    CutTail, Folder, HistoryEntry, KeptFile, LogId, LogReader, Manifest, Recovered, random_id,
    recover,
};
use freshet_storage::store::{Sequencer, Store};
use freshet_storage::{Epoch, Error, RelationId, Result, Space, Version};

use crate::Settings;
use crate::router::Router;
use crate::shared::Shared;

/// What opening a database had to do to bring it back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recovery {
    /// The commits after the last checkpoint, which were replayed from the log.
    pub replayed: u64,
    /// What it cut from the end of the log. Under `sync=full`, a crash leaves no acknowledged
    /// commit there.
    pub cut: Option<CutTail>,
}

/// A database as of its last checkpoint, and the WAL that follows.
pub(crate) struct Loaded {
    pub manifest: Manifest,
    pub store: Arc<Store>,
    pub tail: Recovered,
    /// See [`Shared::unlogged`].
    pub unlogged: Option<Version>,
    /// See [`Shared::unnoted`].
    pub unnoted: Option<Error>,
}

pub(crate) fn load(settings: &mut Settings, folder: Folder) -> Result<Loaded> {
    // A database in memory has a manifest in its folder only if it was restored.
    let mut manifest = match Manifest::load(&folder)? {
        Some(found) => found,
        None => create(&folder, settings)?,
    };
    let (folder, mut tail) = (folder.of_database(manifest.id), Recovered::default());
    let (mut unlogged, mut unnoted) = (manifest.reopened.then_some(manifest.version), None);
    settings.folder = settings.folder.as_ref().map(|_| folder.clone());
    if let Some(folder) = &settings.folder {
        tail = recover(folder, manifest.version, manifest.durable)?;
        if store_settings(&mut manifest, settings) {
            manifest.install(folder)?;
        }
        unlogged = tail.files.last().map(|it| it.file.last).or(unlogged);
        // A database on a full disk must still open.
        match unlogged {
            Some(version) => _ = manifest.note_durable(folder, version),
            None => unnoted = manifest.note_reopened(folder).err(),
        }
        // The manifest's rename may not be durable yet, and the one before it needs its files.
        folder.sync()?;
        // Views' changes after the checkpoint are made again from the WAL.
        manifest.sweep(folder, |log, first| log == LogId::Wal && first > manifest.version)?;
    }
    folder.number_from(manifest.next_file);
    store_settings(&mut manifest, settings);
    settings.retention_bytes = Some(manifest.retention.bytes);
    settings.retention_age = Some(manifest.retention.age);
    settings.history =
        Some(manifest.history.as_ref().map_or(Duration::ZERO, |history| history.window));
    let space = Space::new(folder, settings.memory_limit, settings.segments);
    let built_in = settings.functions.iter().map(|it| (it.name().into(), it.clone()));
    space.added.change(|added| {
        added.functions.extend(built_in);
        Ok(())
    })?;
    let store = Store::open(space, settings.clock.clone(), &manifest)?;
    Ok(Loaded { store, manifest, tail, unlogged, unnoted })
}

fn create(folder: &Folder, settings: &Settings) -> Result<Manifest> {
    let id = random_id()?;
    let manifest =
        Manifest { id, epoch: Epoch(id), next_relation: RelationId(1), ..Manifest::default() };
    if settings.folder.is_some() {
        manifest.install(folder)?;
    }
    Ok(manifest)
}

/// Gives a manifest the history and retention that are asked for, and says whether that changed it.
/// Otherwise it keeps its own, so that no open loses history or a log by leaving an option out.
fn store_settings(manifest: &mut Manifest, settings: &Settings) -> bool {
    let retention = settings.retention_over(manifest.retention);
    let former = std::mem::replace(&mut manifest.retention, retention);
    set_history(manifest, settings.history) || former != retention
}

fn set_history(manifest: &mut Manifest, window: Option<Duration>) -> bool {
    let stored = manifest.history.as_ref().map_or(Duration::ZERO, |history| history.window);
    let Some(window) = window.filter(|&window| window != stored) else { return false };
    let kept = manifest
        .history
        .take()
        .unwrap_or(HistoryEntry { floor: manifest.version, ..HistoryEntry::default() });
    manifest.history = (!window.is_zero()).then_some(HistoryEntry { window, ..kept });
    true
}

/// Starts the checkpoint's flows, and runs the WAL's commits through the store and the flows.
pub(crate) fn replay(
    shared: &Shared,
    manifest: &Manifest,
    files: &[KeptFile],
    router: &mut Router,
) -> Result<Sequencer> {
    let (store, checkpoint) = (&shared.store, shared.store.snapshot());
    let views = manifest.relations.iter().filter(|entry| entry.definition.is_materialized());
    let views =
        views.map(|entry| Ok((checkpoint.catalog().require(entry.definition.id)?, Some(entry))));
    router.start(&views.collect::<Result<Vec<_>>>()?, &checkpoint);
    drop(checkpoint);

    let (mut sequencer, held) =
        (Sequencer::new(store.clone(), manifest), Arc::new(shared.feeds.wal.hold()));
    held.set(manifest.version);
    shared.upstream.set(manifest.upstream);
    let Some(folder) = &shared.settings.folder else { return Ok(sequencer) };
    // A flow that restarts meanwhile reads the log, and replay may be waiting for that flow.
    shared.feeds.wal.recovered(files);
    for KeptFile { file, .. } in files {
        let mut log = LogReader::open(folder, LogId::Wal, file.first)?;
        while sequencer.version() < file.last {
            let applied = sequencer.after(log.next_commit(&store.space)?)?;
            sequencer.apply(&applied)?;
            router.route(&applied, Some(&held));
            store.publish(applied.edition());
            shared.note_published(&applied.commit);
            router.wake().for_each(|flow| flow.pace_replay());
        }
    }
    store.durable.advance(sequencer.version());
    Ok(sequencer)
}

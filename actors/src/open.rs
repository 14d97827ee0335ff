//! Bringing a database back from its folder: the last checkpoint, then the WAL after it.

use std::sync::Arc;

use freshet_storage::disk::{
    CutTail, LogFile, LogId, LogReader, Manifest, Recovered, random_id, recover,
};
use freshet_storage::store::{Catalog, Edition, Sequencer, Store};
use freshet_storage::{Epoch, RelationId, Result, Space};

use crate::access::Lock;
use crate::router::Router;
use crate::shared::Shared;
use crate::{Access, Settings, block_on};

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
    pub lock: Option<Lock>,
    pub manifest: Manifest,
    pub store: Arc<Store>,
    pub tail: Recovered,
}

pub(crate) fn load(settings: &mut Settings, access: Access) -> Result<Loaded> {
    let ((folder, lock), id) = (access.enter(settings)?, random_id()?);
    let mut manifest =
        Manifest { id, epoch: Epoch(id), next_relation: RelationId(1), ..Manifest::default() };
    let (mut catalog, mut tail) = (Catalog::default(), Recovered::default());
    settings.folder = settings.folder.as_ref().map(|_| folder.clone());
    if let Some(folder) = &mut settings.folder {
        match Manifest::load(folder)? {
            Some(found) => manifest = found,
            None => manifest.install(folder)?,
        }
        *folder = folder.clone().of_database(manifest.id);
        for entry in &manifest.relations {
            let relation = entry.rows.load(folder, entry.definition.clone())?;
            let failure = entry.state.as_ref().and_then(|state| state.failure.clone());
            relation.progress.set_failure(manifest.version, failure, manifest.version);
            catalog.add(relation)?;
        }
        tail = recover(folder, manifest.version, manifest.durable)?;
        // A database on a full disk must still open.
        _ = manifest
            .note_durable(folder, tail.files.last().map_or(manifest.version, |file| file.last));
        // The manifest's rename may not be durable yet, and the one before it needs its files.
        folder.sync()?;
        // Views' changes after the checkpoint are made again from the WAL.
        manifest.sweep(folder, |log, first| log == LogId::Wal && first > manifest.version)?;
    }
    let folder = folder.of_database(manifest.id);
    let space = Space::new(folder, settings.memory_limit, settings.segments);
    let edition = Edition {
        version: manifest.version,
        timestamp: manifest.timestamp,
        catalog: catalog.into(),
    };
    Ok(Loaded {
        lock,
        store: Store::new(space, manifest.epoch, edition, manifest.next_relation),
        manifest,
        tail,
    })
}

/// Starts the checkpoint's flows, and runs the WAL's commits through the store and the flows.
pub(crate) fn replay(
    shared: &Shared,
    manifest: &Manifest,
    files: &[LogFile],
    router: &mut Router,
) -> Result<Sequencer> {
    let (store, checkpoint) = (&shared.store, shared.store.snapshot());
    for entry in manifest.relations.iter().filter(|entry| entry.definition.view.is_some()) {
        router.start(
            checkpoint.catalog().require(entry.definition.id)?,
            checkpoint.clone(),
            entry.state.clone(),
        );
    }
    drop(checkpoint);

    let (mut sequencer, mut parcels) = (Sequencer::new(store.clone()), Vec::new());
    let Some(folder) = &shared.settings.folder else { return Ok(sequencer) };
    for file in files {
        let mut log = LogReader::open(folder, LogId::Wal, file.first)?;
        while sequencer.version() < file.last {
            let applied = sequencer.after(log.next_commit(&store.space)?)?;
            sequencer.apply(&applied)?;
            router.route(&applied, &mut parcels);
            store.publish(applied.edition());
            parcels.drain(..).for_each(|parcel| block_on(parcel.deliver()));
        }
    }
    store.durable.advance(sequencer.version());
    shared.feeds.wal.recovered(files, sequencer.version());
    Ok(sequencer)
}

//! A primary in the replica's own process.

use std::sync::Arc;

use freshet_storage::disk::{Backup, EncryptionKey, Manifest, StagedBackup};
use freshet_storage::{
    Commit, Cursor, Error, ErrorKind, Position, Result, Scope, Upstream, Version,
};
use futures::future::BoxFuture;

use super::{Primary, consumer_name};
use crate::cdc::{CommitReader, Consumer, Hold};
use crate::{Engine, block_on};

/// A replica takes up to this many commits at once, or about this many bytes.
const MAX_COMMITS: usize = 256;
const MAX_BYTES: usize = 16 << 20;

struct Local {
    engine: Arc<Engine>,
    consumer: Arc<Consumer>,
    log: CommitReader,
    /// The last commit that it has given.
    version: Version,
}

fn advise(error: Error) -> Error {
    match error.kind() {
        ErrorKind::PositionLost => Error::new(error.code(), format!("{error}. Make a new replica")),
        _ => error,
    }
}

/// A backup that restores to a replica, and the log from there.
pub(super) struct Seed {
    pub file: StagedBackup,
    _log: Hold,
}

impl Engine {
    pub(super) fn stage_seed(&self) -> Result<Seed> {
        crate::check_outside_recorder()?;
        let hold = self.shared.feeds.wal.hold();
        let frozen = block_on(self.freeze())?;
        let Manifest { epoch, version, timestamp, .. } = frozen.manifest;
        hold.set(version);
        let (upstream, consumers) =
            (Some(Upstream { epoch, version, timestamp }), Default::default());
        let manifest =
            Manifest { upstream, consumers, ..crate::backup::manifest_of(&self.shared, &frozen)? };
        Ok(Seed { file: StagedBackup::write(&frozen.folder, &manifest)?, _log: hold })
    }

    /// A backup that restores to a replica of this database. The replica is a consumer here before
    /// it is whole, so no crash of either side leaves one for which no log is kept.
    pub fn seed(self: &Arc<Self>, key: Option<&EncryptionKey>) -> Result<Backup> {
        let (seed, engine) = (self.stage_seed()?, self.clone());
        let backup = seed.file.open(key)?;
        let start = backup.position();
        Ok(backup.ending_with(move |replica| {
            let _until_it_has_a_hold_of_its_own = seed;
            engine.serve(&consumer_name(replica), start).map(drop)
        }))
    }

    /// This database as the primary of a replica at `position`, which is the consumer `name` here.
    pub fn serve(self: &Arc<Self>, name: &str, position: Position) -> Result<Box<dyn Primary>> {
        let (lease, version) =
            (self.leases.take(name)?, self.version_of(position).map_err(advise)?);
        let log = CommitReader::new(&self.shared.feeds.wal, version).map_err(advise)?;
        let cursor = Cursor { scope: Scope::Log, version, needs_snapshot: false, compacts: false };
        let consumer = block_on(Consumer::connect(self, lease, cursor))?;
        Ok(Box::new(Local { engine: self.clone(), consumer, log, version }))
    }
}

impl Primary for Local {
    fn next(&mut self) -> BoxFuture<'_, Result<Vec<Arc<Commit>>>> {
        Box::pin(async {
            let shared = &self.engine.shared;
            self.log.release(self.version);
            shared.reach_deliverable(self.version.next()).await?;
            let (through, mut commits, mut bytes) = (shared.deliverable(), Vec::new(), 0);
            while commits.len() < MAX_COMMITS
                && bytes < MAX_BYTES
                && let Some(commit) = self.log.next(through, &shared.store.space).map_err(advise)?
            {
                (self.version, bytes) = (commit.version, bytes + commit.pieces.bytes());
                commits.push(commit);
            }
            Ok(commits)
        })
    }

    fn acknowledge(&self, version: Version) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.consumer.acknowledge(version))
    }

    fn leave(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.consumer.remove())
    }
}

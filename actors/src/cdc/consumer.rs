//! Named consumers: who may read one, and moving, listing and dropping them.

use std::collections::BTreeMap;
use std::sync::Arc;

use freshet_storage::store::WriteSet;
use freshet_storage::{ConsumerChange, Cursor, Piece, Result, Version, bail};
use hashbrown::HashSet;
use parking_lot::Mutex;

use super::{ConsumerStatus, Cursors};
use crate::Engine;
use crate::supervise::request;

const MAX_NAME_BYTES: usize = 256;

/// The names of the consumers that have a reader.
#[derive(Clone, Default)]
pub(crate) struct Leases(Arc<Mutex<HashSet<String>>>);

/// The sole right to read and move a named consumer, until it is dropped.
pub(super) struct Lease(Leases, String);

impl Leases {
    pub(super) fn take(&self, name: &str) -> Result<Lease> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            bail!(InvalidArgument, "a consumer's name has from 1 to {MAX_NAME_BYTES} bytes");
        } else if !self.0.lock().insert(name.into()) {
            bail!(Locked, "the consumer \"{name}\" is in use. Drop its subscription first");
        }
        Ok(Lease(self.clone(), name.into()))
    }
}

impl Lease {
    pub fn name(&self) -> &str {
        &self.1
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

/// A named consumer that has a reader.
pub(super) struct Consumer {
    pub engine: Arc<Engine>,
    pub lease: Lease,
    pub cursor: tokio::sync::Mutex<Cursor>,
}

impl Consumer {
    /// Commits the cursor at `version`, unless it is there or past it.
    pub async fn acknowledge(&self, version: Version) -> Result<()> {
        let mut cursor = self.cursor.lock().await;
        if version > cursor.version || cursor.needs_snapshot {
            let moved = Cursor { version, needs_snapshot: false, ..cursor.clone() };
            self.engine
                .change_consumer(ConsumerChange {
                    name: self.lease.name().into(),
                    cursor: Some(moved.clone()),
                })
                .await?;
            *cursor = moved;
        }
        Ok(())
    }
}

impl Engine {
    /// The named consumers, by name.
    pub async fn consumers(&self) -> Result<Vec<ConsumerStatus>> {
        let cursors = self.cursors().await?;
        let snapshot = self.store().snapshot();
        Ok(cursors
            .iter()
            .map(|(name, cursor)| ConsumerStatus::new(name, cursor, &snapshot))
            .collect())
    }

    /// Forgets a named consumer that has no reader, and lets go of the log that it held.
    pub async fn drop_consumer(&self, name: &str) -> Result<()> {
        let _lease = self.leases.take(name)?;
        if !self.cursors().await?.contains_key(name) {
            bail!(UndefinedObject, "no consumer is named \"{name}\"");
        }
        self.change_consumer(ConsumerChange { name: name.into(), cursor: None }).await
    }

    pub(super) async fn cursors(&self) -> Result<BTreeMap<String, Cursor>> {
        request(&self.shared, &self.producer.actor, Cursors).await
    }

    /// A cursor moves by a commit, so it is as durable as any other, and shares their syncs.
    pub(super) async fn change_consumer(&self, change: ConsumerChange) -> Result<()> {
        self.commit(WriteSet {
            pieces: [Piece::Consumer(change)].into_iter().collect(),
            ..WriteSet::default()
        })
        .await
        .map(drop)
    }
}

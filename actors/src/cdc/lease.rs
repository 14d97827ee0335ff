//! Who may move a named consumer: its one reader, or whoever looks after it while it has none.
//!
//! A cursor moves by a commit, so it is as durable as any other, and shares their syncs.

use std::sync::Arc;

use freshet_storage::store::{Draft, Precondition};
use freshet_storage::{Cursor, Error, Result, Version, bail, error};
use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::Engine;

const MAX_NAME_BYTES: usize = 256;

/// The names of the consumers that have a reader.
#[derive(Clone, Default)]
pub(crate) struct Leases(Arc<Mutex<HashSet<String>>>);

/// The sole right to read and move a named consumer, until it is dropped.
pub(crate) struct Lease(Leases, String);

impl Leases {
    pub fn take(&self, name: &str) -> Result<Lease> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            bail!(InvalidArgument, "a consumer's name has from 1 to {MAX_NAME_BYTES} bytes");
        } else if !self.0.lock().insert(name.into()) {
            bail!(
                Locked,
                "the consumer \"{name}\" is in use. Drop its subscription, and end any transaction that acknowledges for it"
            );
        }
        Ok(Lease(self.clone(), name.into()))
    }

    pub fn is_taken(&self, name: &str) -> bool {
        self.0.lock().contains(name)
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
pub(crate) struct Consumer {
    engine: Arc<Engine>,
    lease: Lease,
    /// As it was when the reader began.
    cursor: Cursor,
}

/// A move of a cursor that a transaction is to commit. No other reader can take the name meanwhile.
pub struct Acknowledgement(Arc<Consumer>, Version);

impl Acknowledgement {
    pub(super) fn new(consumer: Arc<Consumer>, version: Version) -> Self {
        Self(consumer, version)
    }

    /// Makes it part of a draft.
    pub fn add_to(&self, draft: &mut Draft) {
        draft.acknowledge(self.0.name(), self.0.at(self.1));
    }
}

impl Consumer {
    /// Begins to read at `cursor`, and commits that unless the consumer has it already. The commit
    /// is made durable in every sync mode: after a crash that took it back, no log would be kept.
    pub async fn connect(engine: &Arc<Engine>, lease: Lease, cursor: Cursor) -> Result<Arc<Self>> {
        if engine.shared.consumers.get(lease.name()).is_none_or(|known| known.cursor != cursor) {
            engine.commit_cursor(lease.name(), Some(cursor.clone()), None).await?;
            engine.shared.reach_deliverable(engine.store().published.get()).await?;
        }
        Ok(Arc::new(Self { engine: engine.clone(), lease, cursor }))
    }

    pub fn missing() -> Error {
        error!(
            InvalidArgument,
            "only a named consumer can acknowledge, and only while its subscription exists"
        )
    }

    pub fn name(&self) -> &str {
        self.lease.name()
    }

    pub fn compacts(&self) -> bool {
        self.cursor.compacts
    }

    fn at(&self, version: Version) -> Cursor {
        Cursor { version, needs_snapshot: false, ..self.cursor.clone() }
    }

    /// Commits the cursor at `version`, unless it is there or past it.
    pub async fn acknowledge(&self, version: Version) -> Result<()> {
        let known = self.engine.shared.consumers.get(self.name());
        if known.is_some_and(|it| it.cursor.version >= version && !it.cursor.needs_snapshot) {
            return Ok(());
        }
        let is_behind = Precondition::Unacknowledged(self.name().into(), version);
        self.engine.move_on(self.name(), self.at(version), is_behind).await
    }

    /// Forgets it.
    pub async fn remove(&self) -> Result<()> {
        self.engine.commit_cursor(self.lease.name(), None, None).await
    }
}

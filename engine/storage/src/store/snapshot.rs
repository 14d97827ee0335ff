//! Which version readers get, and which versions they still hold.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;

use super::{Catalog, Watermark};
use crate::{Epoch, RelationId, Space, Version};

/// The root of a database's shared state.
pub struct Store {
    /// The history that its versions belong to.
    pub epoch: Epoch,
    /// The version that new readers see.
    pub published: Watermark,
    /// The last version that a crash cannot take back.
    pub durable: Watermark,
    /// Its memory and its files.
    pub space: Arc<Space>,
    pins: Mutex<Pins>,
    next_id: AtomicU32,
}

/// A version, with what a reader needs to know of it.
#[derive(Clone)]
pub struct Edition {
    /// The version.
    pub version: Version,
    /// Its commit's timestamp.
    pub timestamp: i64,
    /// Its relations.
    pub catalog: Arc<Catalog>,
}

struct Pins {
    published: Edition,
    readers: BTreeMap<Version, usize>,
}

impl Store {
    /// A store that starts from a durable version.
    pub fn new(
        space: Arc<Space>,
        epoch: Epoch,
        published: Edition,
        next_id: RelationId,
    ) -> Arc<Self> {
        let version = published.version;
        let pins = Pins { published, readers: BTreeMap::new() };
        Arc::new(Self {
            space,
            epoch,
            published: Watermark::at(version),
            durable: Watermark::at(version),
            pins: pins.into(),
            next_id: next_id.0.into(),
        })
    }

    /// Pins the published version.
    pub fn snapshot(self: &Arc<Self>) -> Snapshot {
        let mut pins = self.pins.lock();
        let edition = pins.published.clone();
        *pins.readers.entry(edition.version).or_default() += 1;
        Snapshot { store: self.clone(), edition }
    }

    /// Pins an applied version that is pinned already, or is not older than the published one.
    pub fn pin(self: &Arc<Self>, edition: Edition) -> Snapshot {
        let (mut pins, version) = (self.pins.lock(), edition.version);
        debug_assert!(version >= pins.published.version || pins.readers.contains_key(&version));
        *pins.readers.entry(version).or_default() += 1;
        Snapshot { store: self.clone(), edition }
    }

    /// Shows an applied version to new readers.
    pub fn publish(&self, edition: Edition) {
        let version = edition.version;
        // Bound to a name, so that a dropped table's memory is freed outside the lock.
        let _replaced = std::mem::replace(&mut self.pins.lock().published, edition);
        self.published.advance(version);
    }

    /// No reader is older than this, now or later.
    pub fn horizon(&self) -> Version {
        let pins = self.pins.lock();
        pins.readers
            .keys()
            .next()
            .map_or(Version::MAX, |&oldest| oldest)
            .min(pins.published.version)
    }

    /// The first pinned version from `version` on. A new reader takes the published version, so
    /// among the versions before that, the answer can only rise.
    pub fn next_pin(&self, version: Version) -> Option<Version> {
        self.pins.lock().readers.range(version..).next().map(|(&pinned, _)| pinned)
    }

    /// An id for a new relation.
    pub fn new_id(&self) -> RelationId {
        RelationId(self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    /// An id above all that have been given.
    pub fn next_id(&self) -> RelationId {
        RelationId(self.next_id.load(Ordering::Relaxed))
    }

    pub(super) fn reserve_id(&self, id: RelationId) {
        self.next_id.fetch_max(id.0 + 1, Ordering::Relaxed);
    }
}

/// A guard that keeps one version readable.
pub struct Snapshot {
    store: Arc<Store>,
    edition: Edition,
}

impl Snapshot {
    /// The version.
    pub fn version(&self) -> Version {
        self.edition.version
    }

    /// That version's timestamp.
    pub fn timestamp(&self) -> i64 {
        self.edition.timestamp
    }

    /// The relations at that version.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.edition.catalog
    }

    /// The store that it reads.
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }
}

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        self.store.pin(self.edition.clone())
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let readers = &mut self.store.pins.lock().readers;
        let count = readers.get_mut(&self.edition.version).expect("a snapshot's version is pinned");
        *count -= 1;
        if *count == 0 {
            readers.remove(&self.edition.version);
        }
    }
}

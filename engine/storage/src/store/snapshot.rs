//! Which version readers get, and which versions they still hold.

use std::any::Any;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::held::Held;
use super::history::History;
use super::{Catalog, Relation, Watermark};
use crate::disk::{FileName, Manifest};
use crate::{
    Clock, ColumnId, ConnectorHost, ConsumerStatus, Definition, Epoch, RelationId, Result, Space,
    Version, bail,
};

/// A column that a table is created with has its place as its id, which is less than this.
const FIRST_ADDED_COLUMN: u32 = 1 << 16;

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
    pub(super) clock: Arc<dyn Clock>,
    /// What it keeps of earlier versions, if it keeps any.
    pub(super) history: Option<History>,
    /// When it was opened.
    pub(super) opened: i64,
    /// Whether the published catalog has anything that may change with no write.
    is_timed: AtomicBool,
    pins: Mutex<Pins>,
    next_id: AtomicU32,
    consumers: OnceLock<ConsumerLister>,
    host: Mutex<Option<Weak<dyn ConnectorHost>>>,
    extensions: OnceLock<Box<dyn Any + Send + Sync>>,
}

type ConsumerLister = Box<dyn Fn() -> Vec<ConsumerStatus> + Send + Sync>;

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
    readers: Held,
    cuts: Held,
    keepers: Held,
    /// History keeps the versions from here on, or none if this is past the published one.
    floor: Version,
}

/// Why a version is held.
#[derive(Clone, Copy)]
enum Purpose {
    /// For a reader. Every flow ends a step there.
    Read,
    /// For a flow, which needs the same of the flows under it.
    Cut,
    /// For someone who needs no flow to end a step there.
    Keep,
}

impl Pins {
    fn all(&self) -> [&Held; 3] {
        [&self.readers, &self.cuts, &self.keepers]
    }

    fn horizon(&self) -> Version {
        let oldest = self.all().map(Held::first);
        oldest.into_iter().flatten().fold(self.published.version, Version::min)
    }

    fn of(&mut self, purpose: Purpose) -> &mut Held {
        match purpose {
            Purpose::Read => &mut self.readers,
            Purpose::Cut => &mut self.cuts,
            Purpose::Keep => &mut self.keepers,
        }
    }
}

impl Store {
    /// The store that a checkpoint saved. None of its rows is read yet.
    pub fn open(
        space: Arc<Space>,
        clock: Arc<dyn Clock>,
        manifest: &Manifest,
    ) -> Result<Arc<Self>> {
        let &Manifest { epoch, version, timestamp, next_relation, .. } = manifest;
        let relations = manifest.relations.iter().map(|entry| {
            let relation = Relation::open(&space, entry);
            let failure = entry.state.as_ref().and_then(|state| state.failure.clone());
            relation.progress.set_failure(version, failure, version);
            let gaps = entry.state.iter().flat_map(|state| state.gaps.clone());
            gaps.for_each(|gap| relation.progress.flow.add_gap(gap));
            relation
        });
        let catalog = Catalog::of(space.clone(), manifest.globals.clone(), relations)
            .map_err(|cause| space.folder.damaged(FileName::Manifest, cause))?;
        let is_timed = catalog.timed().next().is_some();
        let published = Edition { version, timestamp, catalog: Arc::new(catalog) };
        let floor = manifest.history.as_ref().map_or(Version::MAX, |history| history.floor);
        let (readers, cuts, keepers) = Default::default();
        Ok(Arc::new(Self {
            epoch,
            published: Watermark::at(version),
            durable: Watermark::at(version),
            history: History::open(&space, manifest),
            opened: clock.now().max(timestamp),
            is_timed: is_timed.into(),
            space,
            clock,
            pins: Pins { published, readers, cuts, keepers, floor }.into(),
            next_id: next_relation.0.into(),
            consumers: OnceLock::new(),
            host: Mutex::default(),
            extensions: OnceLock::new(),
        }))
    }

    /// What the program has added to this database. Its one type is the SQL crate's.
    #[inline]
    pub fn extensions<T: Any + Default + Send + Sync>(&self) -> &T {
        let extensions = self.extensions.get_or_init(|| Box::<T>::default());
        extensions.downcast_ref().expect("extensions have one type")
    }

    /// Pins the published version.
    pub fn snapshot(self: &Arc<Self>) -> Snapshot {
        let mut pins = self.pins.lock();
        let edition = pins.published.clone();
        pins.readers.add(edition.version);
        Snapshot { store: self.clone(), edition, is_past: false, purpose: Purpose::Read }
    }

    /// Pins a version for a flow: one that is pinned already, or is not older than the published one.
    pub fn cut(self: &Arc<Self>, edition: Edition) -> Snapshot {
        self.hold(edition, Purpose::Cut)
    }

    /// Keeps an applied version readable that is not older than the horizon. Flows end no step for
    /// it, so it shows a view as it was at the end of that view's last step up to there.
    pub fn keep(self: &Arc<Self>, edition: Edition) -> Snapshot {
        self.hold(edition, Purpose::Keep)
    }

    fn hold(self: &Arc<Self>, edition: Edition, purpose: Purpose) -> Snapshot {
        let mut pins = self.pins.lock();
        debug_assert!(edition.version >= pins.horizon());
        pins.of(purpose).add(edition.version);
        Snapshot { store: self.clone(), edition, is_past: false, purpose }
    }

    /// Shows an applied version to new readers.
    pub fn publish(&self, edition: Edition) {
        let (version, is_timed) = (edition.version, edition.catalog.timed().next().is_some());
        if is_timed != self.is_timed() {
            self.is_timed.store(is_timed, Ordering::SeqCst);
        }
        let mut pins = self.pins.lock();
        let (was, is) = (&pins.published.catalog, &edition.catalog);
        let has_news = !Arc::ptr_eq(was, is) && was.globals().connectors != is.globals().connectors;
        // Bound to a name, so that a dropped table's memory is freed outside the lock.
        let _replaced = std::mem::replace(&mut pins.published, edition);
        drop(pins);
        self.published.advance(version);
        if has_news && let Some(host) = self.host() {
            host.changed();
        }
    }

    /// Whether anything in it may change with no write.
    #[inline]
    pub fn is_timed(&self) -> bool {
        self.is_timed.load(Ordering::SeqCst)
    }

    /// Pins an earlier version that history keeps, or the published one.
    pub fn snapshot_at(self: &Arc<Self>, version: Version) -> Result<Snapshot> {
        self.expire()?;
        let mut pins = self.pins.lock();
        let (latest, oldest) = (pins.published.version, pins.floor.min(pins.published.version));
        if version > latest {
            bail!(InvalidArgument, "version {version} does not exist yet. The latest is {latest}");
        } else if version < oldest {
            return Err(self.no_longer_kept(format_args!("version {version}"), oldest));
        }
        pins.readers.add(version);
        let edition = Edition { version, ..pins.published.clone() };
        drop(pins);
        let mut snapshot = Snapshot {
            store: self.clone(),
            edition,
            is_past: version < latest,
            purpose: Purpose::Read,
        };
        if let Some(history) = self.history.as_ref().filter(|_| snapshot.is_past) {
            snapshot.edition = history.edition(&self.space, version, &snapshot.edition.catalog)?;
        }
        Ok(snapshot)
    }

    /// The published version.
    pub fn latest(&self) -> Edition {
        self.pins.lock().published.clone()
    }

    /// The oldest version that can be pinned.
    pub fn oldest(&self) -> Version {
        let pins = self.pins.lock();
        pins.floor.min(pins.published.version)
    }

    /// Lets history go of the versions before `version`.
    pub(super) fn raise_floor(&self, version: Version) {
        let floor = &mut self.pins.lock().floor;
        *floor = version.max(*floor);
    }

    /// No reader of a view's rows is older than this, now or later.
    pub fn horizon(&self) -> Version {
        self.pins.lock().horizon()
    }

    /// No reader of a table is older than this, now or later.
    pub fn history_horizon(&self) -> Version {
        let pins = self.pins.lock();
        pins.horizon().min(pins.floor)
    }

    /// No reader of a relation's rows is older than this, now or later.
    pub fn horizon_of(&self, relation: &Relation) -> Version {
        if relation.definition.view.is_some() { self.horizon() } else { self.history_horizon() }
    }

    /// The first pinned version from `version` on. A new reader takes the published version, so
    /// among the versions before that, the answer can only rise.
    pub fn next_pin(&self, version: Version) -> Option<Version> {
        let Pins { readers, cuts, .. } = &*self.pins.lock();
        [readers, cuts].iter().filter_map(|pinned| pinned.next(version)).min()
    }

    /// The same among the pins that are not for flows.
    pub fn next_reader(&self, version: Version) -> Option<Version> {
        self.pins.lock().readers.next(version)
    }

    /// Whether one of some versions is pinned or kept.
    pub(super) fn is_held(&self, versions: std::ops::Range<Version>) -> bool {
        self.pins
            .lock()
            .all()
            .iter()
            .any(|held| held.next(versions.start).is_some_and(|it| it < versions.end))
    }

    /// The time on its clock, in microseconds since 1970.
    pub fn now(&self) -> i64 {
        self.clock.now()
    }

    /// An id for a new relation, user or connector.
    pub fn new_id(&self) -> RelationId {
        RelationId(self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    /// An id above all that have been given.
    pub fn next_id(&self) -> RelationId {
        RelationId(self.next_id.load(Ordering::Relaxed))
    }

    /// The named consumers, by name. Those who keep their logs know of them.
    pub fn consumers(&self) -> Vec<ConsumerStatus> {
        self.consumers.get().map(|list| list()).unwrap_or_default()
    }

    /// Says where [`Store::consumers`] come from. Only the first call counts.
    pub fn list_consumers_by(
        &self,
        list: impl Fn() -> Vec<ConsumerStatus> + Send + Sync + 'static,
    ) {
        _ = self.consumers.set(Box::new(list));
    }

    /// An id for a column that is added to a table. No other has had it, not even one whose commit
    /// was refused or lost, and that a segment may still hold.
    pub(super) fn new_column_id(&self) -> ColumnId {
        ColumnId(self.new_id().0.saturating_add(FIRST_ADDED_COLUMN))
    }

    /// Keeps the ids of a definition from being given again.
    pub(super) fn reserve_ids(&self, definition: &Definition) {
        let added =
            definition.columns.iter().filter_map(|c| c.id().0.checked_sub(FIRST_ADDED_COLUMN));
        self.reserve_id(added.fold(definition.id.0, u32::max));
    }

    /// Keeps an id from being given again.
    pub(super) fn reserve_id(&self, id: u32) {
        self.next_id.fetch_max(id.saturating_add(1), Ordering::Relaxed);
    }

    /// What runs its sources and sinks, if anything does.
    pub fn host(&self) -> Option<Arc<dyn ConnectorHost>> {
        self.host.lock().as_ref()?.upgrade()
    }

    /// Gives it a host, unless it has one.
    pub fn set_host(&self, host: Weak<dyn ConnectorHost>) -> Result<()> {
        let mut held = self.host.lock();
        if held.as_ref().is_some_and(|held| held.strong_count() > 0) {
            bail!(Locked, "the database's sources and sinks are being run already");
        }
        *held = Some(host);
        Ok(())
    }
}

/// A guard that keeps one version readable.
pub struct Snapshot {
    store: Arc<Store>,
    edition: Edition,
    is_past: bool,
    purpose: Purpose,
}

impl Snapshot {
    /// The version.
    #[inline]
    pub fn version(&self) -> Version {
        self.edition.version
    }

    /// That version, with what a reader needs of it.
    pub fn edition(&self) -> Edition {
        self.edition.clone()
    }

    /// That version's timestamp.
    pub fn timestamp(&self) -> i64 {
        self.edition.timestamp
    }

    /// The relations at that version.
    #[inline]
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.edition.catalog
    }

    /// Whether it was taken from history. Views keep no rows for such a reader, who runs their queries.
    pub fn is_past(&self) -> bool {
        self.is_past
    }

    /// The store that it reads.
    #[inline]
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }
}

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        let mut clone = self.store.hold(self.edition.clone(), self.purpose);
        clone.is_past = self.is_past;
        clone
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.store.pins.lock().of(self.purpose).remove(self.edition.version);
    }
}

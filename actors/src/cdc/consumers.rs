//! The named consumers as they are published: their cursors, and what is kept for each.

use std::collections::BTreeMap;
use std::sync::Arc;

use freshet_storage::disk::{CompactedEntry, Manifest};
use freshet_storage::store::Snapshot;
use freshet_storage::{ConsumerChange, ConsumerStatus, Cursor, Definition, Scope};
use metrics::Gauge;
use parking_lot::Mutex;

use super::compaction::Compacted;
use super::coverage::Coverage;
use super::lease::Leases;
use super::roster::Subject;
use crate::shared::Shared;

#[derive(Default)]
pub(crate) struct Consumers(Mutex<BTreeMap<String, Known>>);

#[derive(Clone)]
pub(super) struct Known {
    pub cursor: Cursor,
    pub coverage: Arc<Coverage>,
    pub compacted: Option<Arc<Compacted>>,
    lag: Gauge,
}

impl Known {
    /// The logs are kept from where its compacted log ends.
    fn hold(&self) {
        let saved = self.compacted.as_ref().map(|compacted| compacted.saved());
        let version = self.cursor.version;
        self.coverage.set_apart(saved.map_or(version, |saved| saved.max(version)), version);
    }

    fn lag(&self, shared: &Shared, snapshot: &Snapshot) -> u64 {
        let now = snapshot.version();
        let last_change = |Subject { id, life, .. }: &Subject| {
            let defined = life.revisions().into_iter().map(|(since, _)| since.version);
            let rows = snapshot.catalog().get(*id).map(|it| it.rows().unchanged_since(now));
            defined.chain(life.dropped()).chain(rows).filter(|&version| version <= now).max()
        };
        let last = match self.cursor.scope {
            Scope::Log => Some(shared.last_work.get()),
            _ => self.coverage.subjects().iter().filter_map(last_change).max(),
        };
        last.unwrap_or_default().0.saturating_sub(self.cursor.version.0)
    }
}

impl Consumers {
    /// Starts from a checkpoint's cursors, and the WAL's changes to them.
    pub fn restore(&self, shared: &Shared, manifest: &Manifest, changes: &[ConsumerChange]) {
        for (name, cursor) in &manifest.consumers {
            self.apply(
                shared,
                &ConsumerChange { name: name.clone(), cursor: Some(cursor.clone()) },
            );
        }
        for (name, known) in self.0.lock().iter_mut() {
            let open = |entry| Arc::new(Compacted::open(&shared.store.space, entry));
            known.compacted = manifest.compacted.get(name).map(open);
            known.hold();
        }
        changes.iter().for_each(|change| self.apply(shared, change));
    }

    /// Follows a commit, before its caller hears of it.
    pub fn apply(&self, shared: &Shared, ConsumerChange { name, cursor }: &ConsumerChange) {
        let mut consumers = self.0.lock();
        let former = consumers.remove(name);
        let Some(cursor) = cursor.clone() else {
            former.inspect(|dropped| dropped.lag.set(0));
            return;
        };
        let goes_on = |Known { cursor: was, coverage, .. }: &&Known| {
            (&was.scope, was.compacts) == (&cursor.scope, cursor.compacts)
                && was.version <= cursor.version
                && !coverage.is_lost()
        };
        let known = match former.as_ref().filter(goes_on) {
            Some(former) => {
                let is_needed = |it: &Arc<Compacted>| cursor.version < it.saved() || it.is_new();
                let compacted = former.compacted.clone().filter(is_needed);
                Known { cursor, compacted, ..former.clone() }
            }
            None => Known {
                coverage: shared.feeds.cover(cursor.scope.clone(), cursor.compacts),
                cursor,
                compacted: None,
                lag: shared.figures.consumer_lag(name),
            },
        };
        known.hold();
        consumers.insert(name.clone(), known);
    }

    pub(super) fn get(&self, name: &str) -> Option<Known> {
        self.0.lock().get(name).cloned()
    }

    fn all(&self) -> BTreeMap<String, Known> {
        self.0.lock().clone()
    }

    /// Whether one of them follows a relation.
    pub fn follow(&self, relation: &Definition) -> bool {
        self.0.lock().values().any(|known| known.cursor.scope.covers(relation))
    }

    /// Each of them, by name.
    pub fn statuses(&self, shared: &Shared, leases: &Leases) -> Vec<ConsumerStatus> {
        let snapshot = shared.store.snapshot();
        let status = |(name, known): (String, Known)| {
            let Known { cursor, coverage, compacted, .. } = &known;
            let present = coverage.subjects().into_iter().filter_map(|subject| {
                let relation = &snapshot.catalog().get(subject.id)?.definition;
                cursor.scope.covers(relation).then(|| relation.name.to_string())
            });
            let is_lost = coverage.is_lost()
                || shared.feeds.check_schema(&cursor.scope, cursor.version).is_err();
            let mut status = ConsumerStatus::of(name, cursor, shared.store.epoch);
            status.relations = present.collect();
            status.lag = known.lag(shared, &snapshot);
            status.lag_bytes = coverage.bytes() + compacted.as_ref().map_or(0, |it| it.bytes());
            status.is_connected = leases.is_taken(&status.name);
            status.is_lost = is_lost && !cursor.compacts && !cursor.needs_snapshot;
            status
        };
        self.all().into_iter().map(status).collect()
    }

    /// Brings their lag figures up to date.
    pub fn measure(&self, shared: &Shared) {
        let snapshot = shared.store.snapshot();
        self.all().values().for_each(|known| known.lag.set(known.lag(shared, &snapshot) as f64));
    }

    /// Compacts the logs of those who have opted in, and would lose a file at this checkpoint. The
    /// feeds must have every commit of `snapshot`.
    pub fn compact(&self, shared: &Shared, snapshot: &Snapshot, now: i64) {
        for (name, Known { cursor, coverage, compacted, .. }) in self.all() {
            if !cursor.compacts || !coverage.is_overdue(snapshot.version(), now) {
                continue;
            }
            let compacted = compacted.unwrap_or_else(|| Arc::new(Compacted::new(cursor.version)));
            compacted.extend(shared, &coverage.subjects(), snapshot.version());
            let mut consumers = self.0.lock();
            let same = consumers.get_mut(&name).filter(|it| Arc::ptr_eq(&it.coverage, &coverage));
            same.into_iter().for_each(|known| known.compacted = Some(compacted.clone()));
        }
    }

    /// Saves their compacted logs, and lets go of the files that those stand for. A cursor that is
    /// returned may not be durable yet.
    pub fn save(
        &self,
        shared: &Shared,
    ) -> (BTreeMap<String, Cursor>, BTreeMap<String, CompactedEntry>) {
        let most = shared.settings.retention().bytes;
        let saved =
            self.all().into_iter().filter_map(|(name, it)| Some((name, it.compacted?.save(most))));
        let mut saved = BTreeMap::from_iter(saved);
        let consumers = self.0.lock();
        consumers.values().for_each(Known::hold);
        saved.retain(|name, _| consumers.get(name).is_some_and(|it| it.compacted.is_some()));
        (
            consumers.iter().map(|(name, known)| (name.clone(), known.cursor.clone())).collect(),
            saved,
        )
    }
}

//! Everything that can be followed: the WAL, and each table and view with its feed and its past.
//!
//! A relation stays after it is dropped, for as long as someone follows it. So a consumer that was
//! away gets its last changes, and then hears of its end.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use freshet_storage::disk::{DroppedEntry, LogEntry, LogId, Manifest};
use freshet_storage::store::{Life, Progress, Relation, Store};
use freshet_storage::{Definition, Error, RelationId, Result, Scope, Version, bail};
use parking_lot::Mutex;

use super::coverage::Coverage;
use super::feed::{Feed, Limits};
use crate::Settings;

/// A table or a materialized view, through all its revisions.
#[derive(Clone)]
pub(crate) struct Subject {
    pub id: RelationId,
    pub life: Arc<Life>,
    pub view: Option<(Arc<Progress>, Arc<Feed>)>,
}

/// The feeds of a database.
pub(crate) struct Feeds {
    pub wal: Arc<Feed>,
    limits: Limits,
    roster: Mutex<Roster>,
}

#[derive(Default)]
struct Roster {
    subjects: BTreeMap<RelationId, Subject>,
    coverages: Vec<Weak<Coverage>>,
    /// For each schema, the last version whose DDL in it can no longer be told.
    forgotten: BTreeMap<String, Version>,
}

impl Subject {
    /// Its last definition that is applied.
    pub fn latest(&self) -> Arc<Definition> {
        self.life.definition_at(Version::MAX).expect("a relation keeps its last definition")
    }
}

impl Roster {
    fn coverages(&mut self) -> Vec<Arc<Coverage>> {
        self.coverages.retain(|coverage| coverage.strong_count() > 0);
        self.coverages.iter().filter_map(Weak::upgrade).collect()
    }
}

impl Feeds {
    /// The feeds of a store that has just been opened from `manifest`.
    pub fn new(settings: &Settings, store: &Store, manifest: &Manifest) -> Self {
        let (limits, catalog) =
            (Limits::new(settings, &store.space.memory), store.latest().catalog);
        let feed = |id, kept: &LogEntry| Feed::new(id, &limits, kept, manifest.version);
        let present = manifest.relations.iter().filter(|entry| entry.definition.has_rows());
        let present = present.filter_map(|entry| {
            let relation = catalog.get(entry.definition.id)?;
            Some((relation.life.clone(), relation.progress.clone(), &entry.log))
        });
        let dropped = manifest.dropped.iter().map(|entry| {
            let life = Life::restored(entry.created, entry.revisions.clone(), Some(entry.dropped));
            (Arc::new(life), Arc::default(), &entry.log)
        });
        let subjects = present.chain(dropped).filter_map(|(life, progress, log)| {
            let Definition { id, ref view, .. } = *life.definition_at(Version::MAX).ok()?;
            let view = view.as_ref().map(|_| (progress, feed(LogId::View(id), log)));
            Some((id, Subject { id, life, view }))
        });
        let (subjects, forgotten) = (subjects.collect(), manifest.forgotten.clone());
        let wal = feed(LogId::Wal, &manifest.wal);
        wal.logged.advance(manifest.version);
        Self { wal, roster: Roster { subjects, coverages: Vec::new(), forgotten }.into(), limits }
    }

    /// Takes in a relation that is being created or altered, before its commit is published and
    /// before a new view's flow starts.
    pub fn admit(&self, Relation { definition, life, progress, .. }: &Relation) {
        if !definition.has_rows() {
            return;
        }
        let (mut roster, id) = (self.roster.lock(), definition.id);
        let new_feed = || {
            let feed = Feed::new(LogId::View(id), &self.limits, &LogEntry::default(), Version(0));
            self.wal.logged.ended().inspect(|&reason| feed.logged.end(reason.clone()));
            (progress.clone(), feed)
        };
        let new = || Subject {
            id,
            life: life.clone(),
            view: definition.is_materialized().then(new_feed),
        };
        let subject = roster.subjects.entry(id).or_insert_with(new).clone();
        let coverages = roster.coverages().into_iter().filter(|it| it.scope.covers(definition));
        coverages.for_each(|coverage| coverage.admit(&subject));
    }

    pub fn subject(&self, id: RelationId) -> Option<Subject> {
        self.roster.lock().subjects.get(&id).cloned()
    }

    pub(super) fn subjects(&self) -> Vec<Subject> {
        self.roster.lock().subjects.values().cloned().collect()
    }

    /// The feed of a view that a snapshot or a flow has.
    pub fn view(&self, id: RelationId) -> Arc<Feed> {
        self.subject(id).and_then(|subject| subject.view).expect("the view has been admitted").1
    }

    pub(super) fn views(&self) -> Vec<(Arc<Progress>, Arc<Feed>)> {
        self.roster.lock().subjects.values().filter_map(|subject| subject.view.clone()).collect()
    }

    /// Holds all that the feeds have for a scope, now and as relations join it.
    pub(super) fn cover(&self, scope: Scope, outlasts_log: bool) -> Arc<Coverage> {
        let (mut roster, coverage) =
            (self.roster.lock(), Coverage::new(scope, &self.wal, outlasts_log));
        for subject in roster.subjects.values() {
            if subject.life.revisions().iter().any(|(_, it)| coverage.scope.covers(it)) {
                coverage.admit(subject);
            }
        }
        roster.coverages();
        roster.coverages.push(Arc::downgrade(&coverage));
        coverage
    }

    /// Refuses to follow a schema from before DDL that is forgotten, such as a drop.
    pub(super) fn check_schema(&self, scope: &Scope, after: Version) -> Result<()> {
        if let Scope::Schema(schema) = scope
            && self.roster.lock().forgotten.get(schema) > Some(&after)
        {
            bail!(PositionLost, "what \"{schema}\" held at version {after} is no longer kept");
        }
        Ok(())
    }

    /// Forgets the dropped relations that nobody follows, and the definitions that nobody needs
    /// among those that had been replaced by `replayable`.
    pub fn tidy(&self, store: &Store, replayable: Version) {
        let mut roster = self.roster.lock();
        let (coverages, horizon) = (roster.coverages(), store.horizon());
        let mut followed = BTreeMap::new();
        for (id, version) in coverages.iter().flat_map(|coverage| coverage.tidy()) {
            followed.entry(id).and_modify(|it| *it = version.min(*it)).or_insert(version);
        }
        let floor = replayable.min(store.history_horizon()).min(self.wal.oldest_hold());
        let Roster { subjects, forgotten, .. } = &mut *roster;
        subjects.retain(|id, subject| {
            let held = subject.view.iter().map(|(_, feed)| feed.oldest_hold());
            let floor = held.chain(followed.get(id).copied()).fold(floor, Version::min);
            let end =
                subject.life.dropped().filter(|&at| at <= horizon && !followed.contains_key(id));
            let mut gone = subject.life.forget_before(floor.previous());
            if let Some(end) = end {
                gone.extend(subject.life.revisions().into_iter().map(|(_, it)| (it, end)));
            }
            for (definition, until) in gone {
                let last = forgotten.entry(definition.name.schema().into()).or_default();
                *last = until.max(*last);
            }
            end.is_none()
        });
        self.wal.forget_relations(|id| subjects.contains_key(&id));
    }

    /// The relations that were dropped by `version`, and that someone follows.
    pub fn dropped(&self, version: Version) -> Vec<Subject> {
        let mut roster = self.roster.lock();
        let members = roster.coverages().into_iter().flat_map(|coverage| coverage.subjects());
        let gone = members.filter(|it| it.life.dropped().is_some_and(|at| at <= version));
        BTreeMap::from_iter(gone.map(|subject| (subject.id, subject))).into_values().collect()
    }

    /// What a checkpoint keeps of some such relations, and its record of what is forgotten.
    pub fn save(
        &self,
        dropped: &[Subject],
        version: Version,
        now: i64,
    ) -> (Vec<DroppedEntry>, BTreeMap<String, Version>) {
        let Roster { subjects, forgotten, .. } = &*self.roster.lock();
        let (mut entries, mut forgotten) = (Vec::new(), forgotten.clone());
        for Subject { id, life, view } in subjects.values() {
            let Some(end) = life.ending().filter(|end| end.version <= version) else { continue };
            if dropped.iter().any(|subject| subject.id == *id) {
                let log = view.as_ref().map(|(_, feed)| feed.retain(version, now));
                let (created, revisions) = (life.created().unwrap_or_default(), life.revisions());
                let log = log.unwrap_or_default();
                entries.push(DroppedEntry { id: *id, created, revisions, dropped: end, log });
                continue;
            }
            // Only a snapshot keeps it, and the next open will not know it.
            for (_, definition) in life.revisions() {
                let last = forgotten.entry(definition.name.schema().into()).or_default();
                *last = end.version.max(*last);
            }
        }
        (entries, forgotten)
    }

    /// Whether a checkpoint would free a file of a log, even with nothing committed since `last`.
    pub fn has_surplus(&self, last: Version, now: i64) -> bool {
        let views = self.views().into_iter().map(|(_, feed)| feed);
        views.chain([self.wal.clone()]).any(|feed| feed.has_surplus(last, now))
    }

    /// Whether a view's subscribers may still read a file that no manifest names.
    pub fn has_file(&self, log: LogId, first: Version) -> bool {
        let LogId::View(view) = log else { return false };
        self.subject(view).and_then(|it| it.view).is_some_and(|(_, feed)| feed.has_file(first))
    }

    pub fn end(&self, reason: &Error) {
        self.wal.logged.end(reason.clone());
        self.views().iter().for_each(|(_, feed)| feed.logged.end(reason.clone()));
    }
}

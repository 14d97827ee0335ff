//! The holds of one subscriber or named consumer, on the WAL and on each of its views' feeds.

use std::sync::Arc;

use freshet_storage::{RelationId, Scope, Version};
use parking_lot::Mutex;

use super::feed::{Feed, Hold};
use super::roster::Subject;

pub(crate) struct Coverage {
    pub scope: Scope,
    /// Whether it needs its relations' definitions even when it has lost their logs.
    outlasts_log: bool,
    held: Mutex<Held>,
}

struct Held {
    /// Where its holds are, once they are set.
    version: Option<Version>,
    /// It needs the definitions from here on.
    defined_from: Version,
    wal: Hold,
    /// By id, each view with a hold.
    members: Vec<(Subject, Option<Hold>)>,
    /// How often `members` has changed.
    edition: u64,
    /// Whether it has been lost, and has since let go of relations that it had yet to read.
    is_dead: bool,
}

impl Held {
    fn holds(&self) -> impl Iterator<Item = &Hold> {
        let tables = self.members.iter().any(|(_, hold)| hold.is_none()) || self.members.is_empty();
        let views = self.members.iter().filter_map(|(_, hold)| hold.as_ref());
        views.chain(tables.then_some(&self.wal))
    }

    fn is_lost(&self) -> bool {
        self.is_dead || self.holds().any(Hold::is_lost)
    }

    fn note_members(&mut self) {
        let tables = self.members.iter().filter(|(_, hold)| hold.is_none());
        self.wal.set_relations(tables.map(|(table, _)| table.id).collect());
        self.edition += 1;
    }
}

impl Coverage {
    pub(super) fn new(scope: Scope, wal: &Arc<Feed>, outlasts_log: bool) -> Arc<Self> {
        let wal = if scope == Scope::Log { wal.hold() } else { wal.hold_for(Vec::new()) };
        let (version, defined_from, members, edition, is_dead) = Default::default();
        let held = Held { version, defined_from, wal, members, edition, is_dead }.into();
        Arc::new(Self { scope, outlasts_log, held })
    }

    pub(super) fn admit(&self, subject: &Subject) {
        let mut held = self.held.lock();
        if let Err(place) = held.members.binary_search_by_key(&subject.id, |(it, _)| it.id) {
            // With the view's id, it is lost when the view loses its consumers alone.
            let relations = || vec![RelationId::ANY, subject.id];
            let hold = subject.view.as_ref().map(|(_, feed)| feed.hold_for(relations()));
            hold.iter().zip(held.version).for_each(|(hold, version)| hold.set(version));
            held.members.insert(place, (subject.clone(), hold));
            held.note_members();
        }
    }

    /// Keeps what comes after `version`, and no more.
    pub fn set(&self, version: Version) {
        self.set_apart(version, version);
    }

    /// The same, but with the definitions from an earlier version on.
    pub fn set_apart(&self, version: Version, defined_from: Version) {
        let held = &mut *self.held.lock();
        (held.version, held.defined_from) = (Some(version), defined_from);
        held.wal.set(version);
        held.holds().for_each(|hold| hold.set(version));
    }

    /// Holds all that the feeds have again. Any snapshot taken from now on is at or after the holds.
    pub fn reset(&self) {
        let held = &mut *self.held.lock();
        held.version = None;
        held.holds().for_each(Hold::reset);
    }

    pub fn subjects(&self) -> Vec<Subject> {
        self.held.lock().members.iter().map(|(subject, _)| subject.clone()).collect()
    }

    /// Changes whenever [`Coverage::subjects`] does.
    pub fn edition(&self) -> u64 {
        self.held.lock().edition
    }

    /// Whether a change that it needs is gone.
    pub fn is_lost(&self) -> bool {
        self.held.lock().is_lost()
    }

    /// Whether one is about to go, at this checkpoint.
    pub fn is_overdue(&self, checkpoint: Version, now: i64) -> bool {
        self.held.lock().holds().any(|hold| hold.is_overdue(checkpoint, now))
    }

    /// The size of the files that it keeps.
    pub fn bytes(&self) -> u64 {
        self.held.lock().holds().map(Hold::bytes).sum()
    }

    /// Lets go of the relations that have gone from a schema for good. Returns the others, each
    /// with the version from which it needs their definitions.
    pub(super) fn tidy(&self) -> Vec<(RelationId, Version)> {
        let held = &mut *self.held.lock();
        let is_dead = !self.outlasts_log && held.is_lost();
        let from = if is_dead { Version::MAX } else { held.defined_from };
        let has_left = |(subject, _): &mut (Subject, _)| {
            let Subject { life, .. } = subject;
            life.dropped().is_some_and(|at| at <= from)
                || !is_dead && !life.is_altered_since(from) && !self.scope.covers(&subject.latest())
        };
        if matches!(self.scope, Scope::Schema(_))
            && held.members.extract_if(.., has_left).count() > 0
        {
            held.is_dead = is_dead;
            held.note_members();
        }
        held.members.iter().map(|(subject, _)| (subject.id, from)).collect()
    }
}

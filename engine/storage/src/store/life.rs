//! A relation through time: when it was created, altered and dropped.
//!
//! Rows in the log have the columns of their own time, so a flow or a consumer that is behind asks
//! here what those were.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{ChangeBatch, Definition, Error, Moment, Result, Version, error};

/// A definition, with the commit from which it held.
pub type Revision = (Moment, Arc<Definition>);

/// What all revisions of a relation share. Only applied commits change it.
#[derive(Default)]
pub struct Life(Mutex<Events>);

#[derive(Default)]
struct Events {
    created: Option<Version>,
    dropped: Option<Moment>,
    /// Each definition that may still be wanted.
    revisions: Vec<Revision>,
}

fn forgotten(version: Version) -> Error {
    error!(PositionLost, "the schema of version {version} is no longer kept")
}

impl Life {
    /// The life that a checkpoint has recorded.
    pub fn restored(created: Version, revisions: Vec<Revision>, dropped: Option<Moment>) -> Self {
        Self(Mutex::new(Events { created: Some(created), dropped, revisions }))
    }

    /// The version that created it, once that is applied.
    pub fn created(&self) -> Option<Version> {
        self.0.lock().created
    }

    /// The version that dropped it.
    pub fn dropped(&self) -> Option<Version> {
        self.ending().map(|moment| moment.version)
    }

    /// The commit that dropped it.
    pub fn ending(&self) -> Option<Moment> {
        self.0.lock().dropped
    }

    /// The definitions that are still known, oldest first.
    pub fn revisions(&self) -> Vec<Revision> {
        self.0.lock().revisions.clone()
    }

    /// Whether it was created or altered after `version`.
    pub fn is_altered_since(&self, version: Version) -> bool {
        self.0.lock().revisions.last().is_some_and(|(since, _)| since.version > version)
    }

    /// The first commit after `version` that creates, alters or drops it.
    pub fn next_event(&self, version: Version) -> Option<Moment> {
        let events = self.0.lock();
        let mut moments = events.revisions.iter().map(|(since, _)| *since).chain(events.dropped);
        moments.find(|moment| moment.version > version)
    }

    /// Its definition at `version`, if that is still known.
    pub fn definition_at(&self, version: Version) -> Result<Arc<Definition>> {
        let events = self.0.lock();
        let found = events.revisions.iter().rfind(|(since, _)| since.version <= version);
        found.map(|(_, definition)| definition.clone()).ok_or_else(|| forgotten(version))
    }

    /// The same, or `None` if it did not exist then.
    pub fn existing_at(&self, version: Version) -> Result<Option<Arc<Definition>>> {
        let exists = self.created().is_some_and(|created| created <= version)
            && self.dropped().is_none_or(|dropped| dropped > version);
        exists.then(|| self.definition_at(version)).transpose()
    }

    /// The definition whose columns a batch of the commit `version` has.
    pub fn definition_of(&self, batch: &ChangeBatch, version: Version) -> Result<Arc<Definition>> {
        self.definition_at(if batch.is_removal() { version.previous() } else { version })
    }

    /// Forgets the definitions that had been replaced by `version`. It returns each, with the
    /// version that replaced it.
    pub fn forget_before(&self, version: Version) -> Vec<(Arc<Definition>, Version)> {
        let revisions = &mut self.0.lock().revisions;
        let held = revisions.partition_point(|(since, _)| since.version <= version);
        let pairs = revisions[..held].windows(2);
        let gone = Vec::from_iter(pairs.map(|pair| (pair[0].1.clone(), pair[1].0.version)));
        revisions.drain(..gone.len());
        gone
    }

    /// Notes that a commit creates or alters it.
    pub(super) fn define(&self, moment: Moment, definition: &Arc<Definition>) {
        let mut events = self.0.lock();
        events.created.get_or_insert(moment.version);
        events.revisions.pop_if(|(since, _)| since.version == moment.version);
        events.revisions.push((moment, definition.clone()));
    }

    pub(super) fn end(&self, moment: Moment) {
        self.0.lock().dropped = Some(moment);
    }

    /// The commit that gave it `definition`, and the known revisions before that.
    pub fn before(&self, definition: &Definition) -> (Moment, Vec<Revision>) {
        let mut revisions = self.revisions();
        let place = revisions.iter().position(|(_, it)| it.revision == definition.revision);
        let since = place.map(|place| revisions[place].0).unwrap_or_default();
        revisions.truncate(place.unwrap_or_default());
        (since, revisions)
    }
}

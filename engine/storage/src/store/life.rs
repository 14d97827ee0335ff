//! A relation through time: when it was created, altered and dropped.
//!
//! Rows in the log have the columns of their own time, so a flow or a consumer that is behind asks
//! here what those were.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::RelationEntry;
use crate::{ChangeBatch, Definition, Result, Version, error};

/// What all revisions of a relation share. Only applied commits change it.
#[derive(Default)]
pub struct Life(Mutex<Events>);

#[derive(Default)]
struct Events {
    created: Option<Version>,
    dropped: Option<Version>,
    /// Each definition that may still be wanted, with the version from which it held.
    revisions: Vec<(Version, Arc<Definition>)>,
}

impl Life {
    /// The version that created it, once that is applied.
    pub fn created(&self) -> Option<Version> {
        self.0.lock().created
    }

    /// The version that dropped it.
    pub fn dropped(&self) -> Option<Version> {
        self.0.lock().dropped
    }

    /// Whether it was created or altered after `version`.
    pub fn is_altered_since(&self, version: Version) -> bool {
        self.0.lock().revisions.last().is_some_and(|&(since, _)| since > version)
    }

    /// Its definition at `version`, if that is still known.
    pub fn definition_at(&self, version: Version) -> Result<Arc<Definition>> {
        let events = self.0.lock();
        let found = events.revisions.iter().rfind(|&&(since, _)| since <= version);
        found.map(|(_, definition)| definition.clone()).ok_or_else(|| {
            error!(
                PositionLost,
                "the schema of version {version} is no longer kept. Start again from a snapshot"
            )
        })
    }

    /// The definition whose columns a batch of the commit `version` has.
    pub fn definition_of(&self, batch: &ChangeBatch, version: Version) -> Result<Arc<Definition>> {
        self.definition_at(if batch.is_removal() { version.previous() } else { version })
    }

    /// Forgets the definitions that had been replaced by `version`.
    pub fn forget_before(&self, version: Version) {
        let revisions = &mut self.0.lock().revisions;
        let held = revisions.partition_point(|&(since, _)| since <= version);
        revisions.drain(..held.saturating_sub(1));
    }

    /// Notes that `version` creates or alters it.
    pub(super) fn define(&self, version: Version, definition: &Arc<Definition>) {
        let mut events = self.0.lock();
        events.created.get_or_insert(version);
        events.revisions.pop_if(|(since, _)| *since == version);
        events.revisions.push((version, definition.clone()));
    }

    pub(super) fn end(&self, version: Version) {
        self.0.lock().dropped = Some(version);
    }

    /// The known definitions before `definition`, each with the version that replaced it.
    pub(super) fn before(&self, definition: &Definition) -> Vec<(Arc<Definition>, Version)> {
        let events = self.0.lock();
        let pairs = events.revisions.windows(2);
        let earlier = pairs.take_while(|pair| pair[0].1.revision != definition.revision);
        earlier.map(|pair| (pair[0].1.clone(), pair[1].0)).collect()
    }

    pub(super) fn restore(&self, entry: &RelationEntry) {
        let mut since = entry.created;
        for (definition, replaced) in &entry.former {
            self.define(std::mem::replace(&mut since, *replaced), definition);
        }
        self.define(since, &entry.definition);
    }
}

//! Earlier versions, kept readable for a while after they were replaced.
//!
//! History holds back the horizon, so tables keep their old rows as they would for a slow reader.
//! Besides those it needs each version's timestamp, and the relations that have been dropped.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Catalog, Edition, Globals, Relation, RowsEntry, Store};
use crate::data::Value;
use crate::disk::{HistoryEntry, Manifest, RelationEntry, Timeline};
use crate::{Error, Moment, Result, Space, Version, bail, error};

/// What a store keeps of earlier versions.
pub(super) struct History {
    window: Duration,
    timeline: Timeline,
    dropped: Mutex<Vec<Arc<Relation>>>,
    /// Each with the version that replaced it.
    globals: Mutex<Vec<(Version, Globals)>>,
}

impl History {
    /// The history that a manifest has, if it has the setting.
    pub fn open(space: &Arc<Space>, manifest: &Manifest) -> Option<Self> {
        let HistoryEntry { window, timeline, dropped, globals, .. } = manifest.history.as_ref()?;
        let open = |(dropped, entry): &(Moment, RelationEntry)| {
            let relation = Relation::open(space, entry);
            relation.life.end(*dropped);
            relation
        };
        Some(Self {
            window: *window,
            timeline: Timeline::open(&space.folder, timeline, manifest.version, manifest.timestamp),
            dropped: Mutex::new(dropped.iter().map(open).collect()),
            globals: globals.clone().into(),
        })
    }

    pub(super) fn dropped(&self) -> Vec<Arc<Relation>> {
        self.dropped.lock().clone()
    }

    /// What a reader needs of a version that it has pinned, given the relations at a later one.
    pub(super) fn edition(
        &self,
        space: &Arc<Space>,
        version: Version,
        later: &Catalog,
    ) -> Result<Edition> {
        let mut relations: Vec<_> = later.relations().cloned().chain(self.dropped()).collect();
        relations.retain(|r| {
            r.life.created() <= Some(version) && r.life.dropped().is_none_or(|at| at > version)
        });
        relations.sort_by_key(|relation| relation.definition.id);
        relations.dedup_by_key(|relation| relation.definition.id);
        for relation in &mut relations {
            *relation = relation.revised(relation.life.definition_at(version)?).into();
        }
        let replaced = self.globals.lock().iter().find(|(at, _)| *at > version).cloned();
        let globals = replaced.map_or_else(|| later.globals().clone(), |(_, globals)| globals);
        let catalog = Catalog::of(space.clone(), globals, relations)?;
        Ok(Edition {
            version,
            timestamp: self.timeline.timestamp(version)?,
            catalog: Arc::new(catalog),
        })
    }
}

impl Store {
    /// The version that was the latest at a time, in microseconds since 1970.
    pub fn version_at(&self, timestamp: i64) -> Result<Version> {
        let (time, latest) = (Value::Timestamp(timestamp), self.latest());
        if timestamp > self.clock.now().max(latest.timestamp) {
            bail!(
                InvalidArgument,
                "the time {time} UTC is in the future, so its version does not exist yet"
            );
        } else if timestamp >= latest.timestamp {
            return Ok(latest.version);
        }
        self.expire()?;
        let found = self
            .history
            .as_ref()
            .map(|history| history.timeline.version_at(timestamp))
            .transpose()?;
        let (found, oldest) = (found.flatten(), self.oldest());
        found
            .filter(|&version| version >= oldest)
            .ok_or_else(|| self.no_longer_kept(format_args!("the version at {time} UTC"), oldest))
    }

    /// Lets go of the versions that were replaced longer ago than the history setting.
    pub fn expire(&self) -> Result<()> {
        let Some(history) = &self.history else { return Ok(()) };
        let window = i64::try_from(history.window.as_micros()).unwrap_or(i64::MAX);
        if let Some(version) =
            history.timeline.version_at(self.clock.now().saturating_sub(window))?
        {
            self.raise_floor(version.min(self.published.get()));
        }
        let horizon = self.history_horizon();
        history.timeline.forget_before(horizon);
        let is_gone = |relation: &mut Arc<Relation>| relation.life.dropped() <= Some(horizon);
        history.globals.lock().retain(|&(replaced, _)| replaced > horizon);
        let _freed_outside_the_lock: Vec<_> =
            history.dropped.lock().extract_if(.., is_gone).collect();
        Ok(())
    }

    /// Saves its history up to `version`, which the caller has pinned.
    pub fn save_history(&self, version: Version) -> Result<Option<HistoryEntry>> {
        let Some(history) = &self.history else { return Ok(None) };
        let (horizon, mut dropped) = (self.history_horizon(), Vec::new());
        for relation in history.dropped() {
            if let Some(at) = relation.life.ending().filter(|at| at.version <= version) {
                dropped
                    .push((at, relation.entry(relation.rows().save(version, horizon)?, version)));
            }
        }
        let globals =
            history.globals.lock().iter().filter(|(at, _)| *at <= version).cloned().collect();
        let timeline = history.timeline.save(version)?;
        // Read last, so that it is no older than anything that was left out above.
        let floor = self.oldest().min(version);
        Ok(Some(HistoryEntry { window: history.window, floor, timeline, dropped, globals }))
    }

    /// Notes the timestamp of the next version.
    pub(super) fn note_commit(&self, timestamp: i64) {
        self.history.iter().for_each(|history| history.timeline.push(timestamp));
    }

    /// Notes that `version` replaces the catalog's globals.
    pub(super) fn note_replaced(&self, globals: &Globals, version: Version) {
        self.history
            .iter()
            .for_each(|history| history.globals.lock().push((version, globals.clone())));
    }

    /// Notes that a commit drops a relation. History keeps a table's rows, and a view's query.
    pub(super) fn note_dropped(&self, relation: &Arc<Relation>, moment: Moment) {
        relation.life.end(moment);
        let Some(history) = &self.history else { return };
        let mut kept = relation.clone();
        if relation.definition.view.is_some() {
            let mut empty =
                Relation::new(&self.space, relation.definition.clone(), &RowsEntry::default());
            empty.life = relation.life.clone();
            kept = Arc::new(empty);
        }
        history.dropped.lock().push(kept);
    }

    pub(super) fn no_longer_kept(&self, what: fmt::Arguments, oldest: Version) -> Error {
        let advice = match &self.history {
            Some(_) => "A longer history keeps more from now on",
            None => "To keep earlier ones from now on, set the option history, as in ?history=1h",
        };
        error!(PositionLost, "{what} is no longer kept. The oldest is version {oldest}. {advice}")
    }
}

//! The Writer's decisions: check a write set against everything applied, number it, apply it.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use super::cursors::Cursors;
use super::{Catalog, Edition, Offer, Precondition, Relation, Store};
use crate::added::Needs;
use crate::disk::Manifest;
use crate::{CatalogChange, ChangeBatch, Commit, Piece, Pieces, Result, Version, bail, error};

/// A value for the listeners of its type. It is not stored.
pub type Event = Arc<dyn Any + Send + Sync>;

/// What a transaction asks to commit.
#[derive(Default)]
pub struct WriteSet {
    /// Its net changes, in the order of a [`Commit`].
    pub pieces: Pieces,
    /// Its rows for streams. The Writer decides which of them enter.
    pub offers: Vec<Offer>,
    /// What must hold for them to be applied. Besides these, its DDL must still apply.
    pub preconditions: Vec<Precondition>,
    /// What listeners are told once it has been committed.
    pub events: Vec<Event>,
}

impl WriteSet {
    /// Whether it asks for nothing.
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty() && self.offers.is_empty()
    }

    /// The tables and streams that it has rows for.
    pub fn relations(&self) -> impl Iterator<Item = crate::RelationId> {
        self.pieces.relations().iter().copied().chain(self.offers.iter().map(|offer| offer.stream))
    }

    /// Its rows, for tables and then for streams.
    pub fn batches(&self) -> impl Iterator<Item = Result<Cow<'_, ChangeBatch>>> {
        let offered = self.offers.iter().map(|offer| &offer.rows);
        [&self.pieces].into_iter().chain(offered).flat_map(|rows| rows.batches(|_| true))
    }

    /// Whether it changes rows or definitions, which a read-only database refuses.
    pub fn changes_data(&self) -> bool {
        let is_data = |piece: &Piece| matches!(piece, Piece::Catalog(_) | Piece::Truncate(_));
        !self.offers.is_empty()
            || !self.pieces.relations().is_empty()
            || self.pieces.others().any(is_data)
    }
}

/// A commit that is in the store, and not yet published.
#[derive(Clone)]
pub struct Applied {
    /// The commit.
    pub commit: Arc<Commit>,
    /// The relations after it.
    pub catalog: Arc<Catalog>,
    /// The relations before it.
    pub former: Arc<Catalog>,
}

impl Applied {
    /// The revision of a table whose columns one of the commit's batches has.
    pub fn relation(&self, batch: &ChangeBatch) -> Option<&Arc<Relation>> {
        if batch.is_removal() { &self.former } else { &self.catalog }.get(batch.relation)
    }

    /// Refuses a materialized view whose functions have changed since it was planned.
    fn admit_needs(&self) -> Result<()> {
        fn needs(view: &Relation) -> Option<&Needs> {
            view.definition.view.as_ref().filter(|it| it.is_materialized).map(|it| &it.needs)
        }
        let views = Vec::from_iter(self.commit.ddl().filter_map(|change| {
            let (CatalogChange::Create(it) | CatalogChange::Alter(it)) = change else {
                return None;
            };
            let (view, former) = (self.catalog.get(it.id)?, self.former.get(it.id));
            let is_new = |new: &&Needs| Some(*new) != former.and_then(|former| needs(former));
            Some((view, needs(view).filter(|new| !new.is_empty()).filter(is_new)?))
        }));
        if views.is_empty() {
            return Ok(());
        }
        self.catalog.added().admit_use(self.commit.version, |added| {
            views.iter().try_for_each(|(view, needs)| {
                let unmet = |cause| view.blame(&cause);
                needs.check(added, true).map_err(unmet).map_err(|unmet| {
                    error!(Conflict, "a function was changed during the transaction: {unmet}")
                })
            })
        })
    }

    /// What readers get when it is published.
    pub fn edition(&self) -> Edition {
        let Commit { version, timestamp, .. } = *self.commit;
        Edition { version, timestamp, catalog: self.catalog.clone() }
    }
}

/// The one writer of a store's tables and catalog.
pub struct Sequencer {
    store: Arc<Store>,
    catalog: Arc<Catalog>,
    version: Version,
    timestamp: i64,
    /// A commit from this time on has something to do for a stream, whatever it writes.
    due: i64,
    cursors: Cursors,
}

impl Sequencer {
    /// Carries on from the store's published version, which is that of `manifest` or a later one.
    pub fn new(store: Arc<Store>, manifest: &Manifest) -> Self {
        let snapshot = store.snapshot();
        let (catalog, timestamp) = (snapshot.catalog().clone(), snapshot.timestamp());
        Self {
            due: store.next_due(&catalog),
            cursors: Cursors::of(manifest),
            catalog,
            version: snapshot.version(),
            store,
            timestamp,
        }
    }

    /// The last version applied.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Gives a write set the next version, or refuses it: with a conflict, or because no room
    /// can be made for its rows. It changes no row.
    pub fn prepare(&self, writes: WriteSet, now: i64) -> Result<Applied> {
        let replica_time = self.cursors.time_in_replica(&writes, self.timestamp)?;
        let WriteSet { mut pieces, offers, preconditions, .. } = writes;
        if !pieces.relations().is_empty() || !offers.is_empty() {
            self.store.make_room()?;
        }
        let version = self.version.next();
        let timestamp = self.timestamp.max(replica_time.unwrap_or(now));
        let catalog = self.catalog_after(&pieces)?;
        // A replica gets its primary's decisions.
        if replica_time.is_none() && (!offers.is_empty() || timestamp >= self.due) {
            pieces.append(self.store.decide(&catalog, offers, timestamp)?);
        }
        let commit = Arc::new(Commit { version, timestamp, pieces });
        let next = Applied { commit, catalog, former: self.catalog.clone() };
        preconditions
            .iter()
            .try_for_each(|precondition| precondition.check(&next, &self.cursors))?;
        // This comes last, since whoever changes a function then waits for this version.
        if replica_time.is_none() && !Arc::ptr_eq(&next.catalog, &next.former) {
            next.admit_needs()?;
        }
        Ok(next)
    }

    /// Pairs a commit that is to be applied next with the catalog that it leads to.
    pub fn after(&self, commit: Commit) -> Result<Applied> {
        let catalog = self.catalog_after(&commit.pieces)?;
        Ok(Applied { commit: Arc::new(commit), catalog, former: self.catalog.clone() })
    }

    fn catalog_after(&self, pieces: &Pieces) -> Result<Arc<Catalog>> {
        match pieces.ddl().next() {
            Some(_) => self.catalog.rebase(pieces.ddl()).map(Arc::new),
            None => Ok(self.catalog.clone()),
        }
    }

    /// Applies the next commit. After an error the store must take no more.
    pub fn apply(&mut self, applied: &Applied) -> Result<()> {
        let Applied { commit, catalog, .. } = applied;
        assert_eq!(commit.version, self.version.next(), "commits are applied in order");
        for change in commit.ddl() {
            match change {
                CatalogChange::Create(definition) | CatalogChange::Alter(definition) => {
                    self.store.reserve_ids(definition);
                    if let Some(relation) = catalog.get(definition.id) {
                        relation.life.define(commit.moment(), &relation.definition);
                        relation.rows().adopt(commit.version);
                    }
                }
                CatalogChange::Drop(id) if let Some(dropped) = self.catalog.get(*id) => {
                    self.store.note_dropped(dropped, commit.moment());
                }
                CatalogChange::PutUser(user) => self.store.reserve_id(user.id.0),
                CatalogChange::PutConnector(it) => self.store.reserve_id(it.connector.id as u32),
                _ => {}
            }
        }
        if !Arc::ptr_eq(catalog, &self.catalog) && catalog.globals() != self.catalog.globals() {
            self.store.note_replaced(self.catalog.globals(), commit.version);
        }
        self.store.note_commit(commit.timestamp);
        self.cursors.apply(commit);
        let horizon = self.store.history_horizon();
        for batch in commit.pieces.batches(|_| true) {
            let batch = batch?;
            let table = applied.relation(&batch).filter(|table| table.rows().fits(&batch));
            let Some(table) = table else {
                bail!(
                    Corrupt,
                    "the log is damaged: version {} has rows that fit no table",
                    commit.version
                );
            };
            table.apply(commit.version, &batch, horizon)?;
        }
        let has_streams = catalog.timed().next().is_some();
        if has_streams && self.store.settle(applied)? || !Arc::ptr_eq(catalog, &self.catalog) {
            self.due = self.store.next_due(catalog);
        }
        (self.version, self.timestamp) = (commit.version, commit.timestamp);
        self.catalog = catalog.clone();
        Ok(())
    }
}

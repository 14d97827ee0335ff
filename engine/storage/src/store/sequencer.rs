//! The Writer's decisions: check a write set against everything applied, number it, apply it.

use std::sync::Arc;

use roaring::RoaringTreemap;

use super::{Catalog, Edition, Relation, Store, Table, integrity};
use crate::data::Batch;
use crate::{CatalogChange, Commit, Pieces, RelationId, Result, Slot, Version, bail};

/// What a transaction asks to commit.
#[derive(Default)]
pub struct WriteSet {
    /// Its net changes, in the order of a [`Commit`].
    pub pieces: Pieces,
    /// What must hold for them to be applied. Besides these, its DDL must still apply.
    pub preconditions: Vec<Precondition>,
}

/// Something that a transaction saw, and that must still be so when it commits.
pub enum Precondition {
    /// The table exists, the rows that the write set removes are unchanged, and the keys that it
    /// adds are absent.
    WritesFit {
        /// The table.
        relation: RelationId,
        /// They fitted at this version, so they do if the table has not changed since.
        checked: Version,
    },
}

/// A commit that is in the store, and not yet published.
#[derive(Clone)]
pub struct Applied {
    /// The commit.
    pub commit: Arc<Commit>,
    /// The relations after it.
    pub catalog: Arc<Catalog>,
}

impl Applied {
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
}

impl Sequencer {
    /// Carries on from the store's published version.
    pub fn new(store: Arc<Store>) -> Self {
        let snapshot = store.snapshot();
        let timestamp = snapshot.timestamp();
        Self { catalog: snapshot.catalog().clone(), version: snapshot.version(), store, timestamp }
    }

    /// The last version applied.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Gives a write set the next version, or refuses it: with a conflict, or because no room
    /// can be made for its rows. It changes no row.
    pub fn prepare(&self, writes: WriteSet, now: i64) -> Result<Applied> {
        if !writes.pieces.relations().is_empty() {
            self.store.make_room()?;
        }
        let (version, timestamp) = (self.version.next(), self.timestamp.max(now));
        let next = self.after(Commit { version, timestamp, pieces: writes.pieces })?;
        for precondition in writes.preconditions {
            let Precondition::WritesFit { relation, checked } = precondition;
            let table = next.catalog.require(relation)?;
            if table.rows().unchanged_since(Table::LATEST) > checked {
                // A relation's inserts come last, when every row that it removes is known.
                let mut removed = RoaringTreemap::new();
                for batch in next.commit.pieces.batches(|id| id == relation) {
                    let batch = batch?;
                    check_live(table, Table::LATEST, &batch.slots)?;
                    removed.extend(batch.slots.iter().map(|slot| slot.0));
                    if let (None, Some(inserts)) = (&batch.before, &batch.after) {
                        check_absent(table, Table::LATEST, inserts, &removed)?;
                    }
                }
            }
            integrity::check(&next, relation, checked)?;
        }
        Ok(next)
    }

    /// Pairs a commit that is to be applied next with the catalog that it leads to.
    pub fn after(&self, commit: Commit) -> Result<Applied> {
        let catalog = match commit.ddl().next() {
            Some(_) => Arc::new(self.catalog.rebase(commit.ddl())?),
            None => self.catalog.clone(),
        };
        Ok(Applied { commit: Arc::new(commit), catalog })
    }

    /// Applies the next commit. After an error the store must take no more.
    pub fn apply(&mut self, Applied { commit, catalog }: &Applied) -> Result<()> {
        assert_eq!(commit.version, self.version.next(), "commits are applied in order");
        for change in commit.ddl() {
            match change {
                CatalogChange::Create(definition) => {
                    self.store.reserve_id(definition.id);
                    catalog
                        .get(definition.id)
                        .inspect(|created| _ = created.created.set(commit.version));
                }
                CatalogChange::Drop(id) => {
                    self.catalog
                        .get(*id)
                        .inspect(|dropped| self.store.note_dropped(dropped, commit.version));
                }
                _ => {}
            }
        }
        self.store.note_commit(commit.timestamp);
        let horizon = self.store.history_horizon();
        for batch in commit.pieces.batches(|_| true) {
            let batch = batch?;
            let table = catalog.get(batch.relation).filter(|table| table.rows().fits(&batch));
            let Some(table) = table else {
                bail!(
                    Corrupt,
                    "the log is damaged: version {} has rows that fit no table",
                    commit.version
                );
            };
            table.apply(commit.version, &batch, horizon)?;
        }
        (self.version, self.timestamp) = (commit.version, commit.timestamp);
        self.catalog = catalog.clone();
        Ok(())
    }
}

/// Checks that the rows in `slots` are live at `version`.
pub(super) fn check_live(table: &Relation, version: Version, slots: &[Slot]) -> Result<()> {
    if table.rows().are_live(slots, version)?.contains(&false) {
        bail!(
            Conflict,
            "another transaction changed the same row of \"{}\" first",
            table.definition.name
        );
    }
    Ok(())
}

/// Checks that at `version` no row but a `removed` one has the key of an `added` one.
pub(super) fn check_absent(
    table: &Relation,
    version: Version,
    added: &Batch,
    removed: &RoaringTreemap,
) -> Result<()> {
    let held = table.rows().find_all(&table.rows().keys(added), version)?;
    if held.into_iter().flatten().any(|slot| !removed.contains(slot.0)) {
        bail!(
            Conflict,
            "another transaction added the same key to \"{}\" first",
            table.definition.name
        );
    }
    Ok(())
}

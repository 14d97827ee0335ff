//! What one statement sees and changes: a snapshot with its transaction's draft laid over it.
//!
//! A method that fails may leave half its work in the draft, so the transaction must not commit.

use std::sync::Arc;

use super::draft::{FIRST_PRIVATE, Overlay, PRIVATE};
use super::sequencer::check_fit;
use super::{Catalog, Draft, Relation, Scan, Snapshot, Table};
use crate::data::{Batch, Key, Value};
use crate::{CatalogChange, Definition, Error, RelationId, Result, RowId, Slot, error};

/// The id of a private row that replaces no committed one.
const NEW_ROW: RowId = RowId(FIRST_PRIVATE.0);

/// Reads and writes for one statement. Rows that it is given must have passed their columns'
/// [`accept`](crate::Column::accept).
pub struct Workspace<'a> {
    snapshot: Snapshot,
    catalog: Arc<Catalog>,
    draft: &'a mut Draft,
}

impl<'a> Workspace<'a> {
    /// Lays `draft` over `snapshot`.
    pub fn new(snapshot: Snapshot, draft: &'a mut Draft) -> Result<Self> {
        Ok(Self { catalog: draft.catalog(&snapshot)?, snapshot, draft })
    }

    /// The committed state that it reads.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// The relations that it sees.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Whether its transaction has changed rows or the catalog.
    pub fn has_written(&self) -> bool {
        !self.draft.ddl.is_empty() || !self.draft.overlays.is_empty()
    }

    /// Whether a view's stored rows answer for this transaction. They do not if it has created the
    /// view, or written to one of its sources.
    pub fn can_read_stored(&self, view: &Definition) -> bool {
        self.snapshot.catalog().get(view.id).is_some()
            && view.sources().all(|source| self.overlay(source).is_none())
    }

    /// Applies a step of DDL.
    pub fn alter(&mut self, change: CatalogChange) -> Result<()> {
        Arc::make_mut(&mut self.catalog).apply(&change)?;
        if let CatalogChange::Drop(id) = change {
            self.draft.overlays.retain(|overlay| overlay.relation != id);
        }
        self.draft.ddl.push(change);
        self.draft.catalogs = Some((self.snapshot.catalog().clone(), self.catalog.clone()));
        Ok(())
    }

    /// All the rows of a relation.
    ///
    /// If another transaction has since changed a row that this one wrote, a scan would show both
    /// versions. The commit is doomed anyway, so the conflict is reported here.
    pub fn scan(&self, relation: &Arc<Relation>) -> Result<Scan> {
        let mut scan = Scan::new(self.snapshot.clone(), relation.clone());
        if let Some(overlay) = self.overlay(relation.definition.id) {
            let (added, version): (Vec<_>, _) = (overlay.rows().collect(), self.snapshot.version());
            if relation.rows().last_change(version).0 > overlay.checked {
                let added = added.iter().map(|visible| visible.rows.take(&visible.places()));
                check_fit(
                    relation,
                    version,
                    &overlay.removed,
                    &added.collect::<Result<Vec<_>>>()?,
                )?;
            }
            scan.overlay(overlay.removed.clone(), added);
        }
        Ok(scan)
    }

    /// The slot and values of the row with `key`.
    pub fn get(&self, relation: &Relation, key: &Key) -> Option<(Slot, Vec<Value>)> {
        let overlay = self.overlay(relation.definition.id);
        if let Some(added) = overlay.map(|overlay| &overlay.added)
            && let Some(slot) = added.find(key, PRIVATE)
        {
            return Some((slot, added.row(slot)?));
        }
        let rows = relation.rows();
        let slot = rows.find(key, self.snapshot.version())?;
        if overlay.is_some_and(|overlay| overlay.removed.contains(&slot)) {
            return None;
        }
        Some((slot, rows.row(slot)?))
    }

    /// The slot of the row with each key, where there is one.
    pub fn find(&self, table: &Relation, keys: &[Key]) -> Vec<Option<Slot>> {
        let mut slots = table.rows().find_all(keys, self.snapshot.version());
        if let Some(Overlay { added, removed, .. }) = self.overlay(table.definition.id) {
            for (slot, key) in slots.iter_mut().zip(keys) {
                *slot = added.find(key, PRIVATE).or(slot.filter(|slot| !removed.contains(slot)));
            }
        }
        slots
    }

    /// Adds new rows.
    pub fn insert(&mut self, table: &Relation, rows: Batch) -> Result<()> {
        let mut start = 0;
        for rows in rows.bounded() {
            let count = rows.len();
            self.add_unique(table, rows, Vec::new())
                .map_err(|e| e.row().map_or(e.clone(), |row| e.at_row(start + row)))?;
            start += count;
        }
        Ok(())
    }

    /// Adds rows, each in place of the row with its key if there is one. The last of a key wins.
    pub fn upsert(&mut self, table: &Relation, rows: Batch) -> Result<()> {
        for rows in rows.bounded() {
            let keys = self.overlay_mut(table).added.keys(&rows);
            let found = self.find(table, &keys);
            let overlay = self.overlay_mut(table);
            let replaced: Vec<_> = found.iter().flatten().copied().collect();
            let row_id = |slot: &Option<Slot>| slot.map_or(NEW_ROW, |slot| overlay.heir(slot));
            let row_ids =
                if replaced.is_empty() { Vec::new() } else { found.iter().map(row_id).collect() };
            overlay.remove(&replaced);
            let repeated = overlay.added.insert(PRIVATE, rows, keys, row_ids);
            overlay
                .added
                .delete(PRIVATE, &Vec::from_iter(repeated.into_iter().map(|(_, slot)| slot)));
            overlay.added.tidy(PRIVATE)?;
        }
        Ok(())
    }

    /// Replaces the rows in each list of slots by a batch of as many rows. Keys are checked once
    /// all the old rows are gone, so rows may trade keys if `rekeyed` says that they might.
    pub fn update(
        &mut self,
        table: &Relation,
        updates: Vec<(Vec<Slot>, Batch)>,
        rekeyed: bool,
    ) -> Result<()> {
        let mut parts = Vec::new();
        for (slots, rows) in updates {
            let overlay = self.overlay_mut(table);
            overlay.rekeyed |= rekeyed;
            let mut heirs = slots.iter().map(|&slot| overlay.heir(slot));
            for rows in rows.bounded() {
                parts.push((heirs.by_ref().take(rows.len()).collect(), rows));
            }
            overlay.remove(&slots);
        }
        parts.into_iter().try_for_each(|(row_ids, rows)| self.add_unique(table, rows, row_ids))
    }

    /// Removes rows, and returns how many different ones those were.
    pub fn delete(&mut self, table: &Relation, slots: &[Slot]) -> usize {
        if slots.is_empty() { 0 } else { self.overlay_mut(table).remove(slots) }
    }

    fn add_unique(&mut self, table: &Relation, rows: Batch, row_ids: Vec<RowId>) -> Result<()> {
        let version = self.snapshot.version();
        let Overlay { added, removed, .. } = self.overlay_mut(table);
        let keys = added.keys(&rows);
        let held = table.rows().find_all(&keys, version);
        if let Some(row) = held.iter().position(|s| s.is_some_and(|slot| !removed.contains(&slot)))
        {
            return Err(duplicate(&table.definition, &rows, row));
        }
        let repeated = added.insert(PRIVATE, rows.clone(), keys, row_ids);
        match repeated.into_iter().find(|&(_, slot)| added.is_live(slot, PRIVATE)) {
            Some((row, _)) => Err(duplicate(&table.definition, &rows, row)),
            None => added.tidy(PRIVATE),
        }
    }

    fn overlay(&self, relation: RelationId) -> Option<&Overlay> {
        self.draft.overlays.iter().find(|overlay| overlay.relation == relation)
    }

    fn overlay_mut(&mut self, table: &Relation) -> &mut Overlay {
        let (overlays, relation) = (&mut self.draft.overlays, table.definition.id);
        let place = overlays.iter().position(|overlay| overlay.relation == relation);
        let place = place.unwrap_or_else(|| {
            let added = Table::new(&table.definition, FIRST_PRIVATE);
            let (removed, checked) = (Arc::default(), self.snapshot.version());
            overlays.push(Overlay { relation, added, removed, rekeyed: false, checked });
            overlays.len() - 1
        });
        &mut overlays[place]
    }
}

impl Overlay {
    /// The id of a private row that replaces the row in `slot`.
    fn heir(&self, slot: Slot) -> RowId {
        if slot < FIRST_PRIVATE {
            RowId(slot.0)
        } else {
            self.added.row_id(slot).unwrap_or(NEW_ROW)
        }
    }

    fn remove(&mut self, slots: &[Slot]) -> usize {
        let (removed, live) = (Arc::make_mut(&mut self.removed), self.added.live_rows());
        let known = removed.len();
        removed.reserve(slots.len());
        removed.extend(slots.iter().filter(|&&slot| slot < FIRST_PRIVATE));
        self.added.delete(PRIVATE, slots);
        (removed.len() - known) + (live - self.added.live_rows())
    }
}

fn duplicate(table: &Definition, rows: &Batch, row: usize) -> Error {
    let list = |text: &dyn Fn(usize) -> String| {
        table.key.iter().flatten().map(|&column| text(column)).collect::<Vec<_>>().join(", ")
    };
    let names = list(&|column| table.columns[column].name().into());
    let values = list(&|column| format!("{:.200}", rows.value(row, column).to_string()));
    error!(DuplicateKey, "\"{}\" already has a row with the key ({names}) = ({values})", table.name)
        .at_row(row)
}

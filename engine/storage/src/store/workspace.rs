//! What one statement sees and changes: a snapshot with its transaction's draft laid over it.
//!
//! A method that fails may leave half its work in the draft, so the transaction must not commit.

use std::sync::Arc;

use super::draft::{FIRST_PRIVATE, Overlay, in_batches, pick};
use super::sequencer::{check_absent, check_live};
use super::{Catalog, Draft, Relation, Scan, Snapshot, Table};
use crate::data::{Batch, Key, Value};
use crate::{
    CatalogChange, ColumnId, Definition, Error, RelationId, Result, RowId, Slot, Version, error,
};

/// The id of a private row that replaces no committed one.
const NEW_ROW: RowId = RowId(FIRST_PRIVATE.0);

/// A draft's rows of one table may take this part of a buffer's share, however full memory is.
const SURE_PARTS_IN_SHARE: usize = 8;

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
        draft.statement = draft.statement.next();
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

    /// Whether it may have to run a view's query in place of reading the view's rows.
    pub fn may_recompute(&self) -> bool {
        let has_written = !self.draft.ddl.is_empty() || !self.draft.overlays.is_empty();
        has_written || self.reads_no_view()
    }

    fn reads_no_view(&self) -> bool {
        self.draft.recomputes_views || self.snapshot.is_past()
    }

    /// Whether a view's stored rows answer for this transaction. They do not if it has created the
    /// view, or written to one of its sources, or if it reads a version from history.
    pub fn can_read_stored(&self, view: &Definition) -> bool {
        !self.reads_no_view()
            && self.snapshot.catalog().get(view.id).is_some()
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

    /// All the rows of a relation, without what this statement writes.
    ///
    /// If another transaction has since changed a row that this one wrote, a scan would show both
    /// versions. The commit is doomed anyway, so the conflict is reported here.
    pub fn scan(&self, relation: &Arc<Relation>) -> Result<Scan> {
        let mut scan = Scan::new(self.snapshot.clone(), relation.clone());
        if let Some(overlay) = self.overlay(relation.definition.id) {
            let version = self.snapshot.version();
            if relation.rows().unchanged_since(version) > overlay.checked {
                in_batches(&overlay.removed)
                    .try_for_each(|slots| check_live(relation, version, &slots))?;
                overlay.rows().try_for_each(|rows| {
                    check_absent(relation, version, &rows?.0, &overlay.removed)
                })?;
            }
            scan.overlay(
                overlay.removed.clone(),
                overlay.added.clone(),
                self.draft.statement.previous(),
            );
        }
        Ok(scan)
    }

    /// The slot and values of the row with `key`.
    pub fn get(&self, relation: &Relation, key: &Key) -> Result<Option<(Slot, Vec<Value>)>> {
        let overlay = self.overlay(relation.definition.id);
        if let Some(added) = overlay.map(|overlay| &overlay.added)
            && let Some(slot) = added.find(key, Table::LATEST)?
        {
            return Ok(Some((slot, added.row(slot)?)));
        }
        let slot = relation.rows().find(key, self.snapshot.version())?;
        let slot =
            slot.filter(|slot| overlay.is_none_or(|overlay| !overlay.removed.contains(slot.0)));
        slot.map(|slot| Ok((slot, relation.rows().row(slot)?))).transpose()
    }

    /// The slot of the row with each key, where there is one.
    pub fn find(&self, table: &Relation, keys: &[Key]) -> Result<Vec<Option<Slot>>> {
        let mut slots = table.rows().find_all(keys, self.snapshot.version())?;
        if let Some(Overlay { added, removed, .. }) = self.overlay(table.definition.id) {
            for (slot, own) in slots.iter_mut().zip(added.find_all(keys, Table::LATEST)?) {
                *slot = own.or(slot.filter(|slot| !removed.contains(slot.0)));
            }
        }
        Ok(slots)
    }

    /// The rows whose values in `columns` have each key, as the key's place and the row's slot. The
    /// columns are those of the table's key, of an index, or of one of its foreign keys.
    pub fn lookup(
        &self,
        table: &Relation,
        columns: &[ColumnId],
        keys: &[Key],
    ) -> Result<Vec<(usize, Slot)>> {
        let mut found = table.rows().lookup(columns, keys, self.snapshot.version())?;
        if let Some(Overlay { added, removed, .. }) = self.overlay(table.definition.id) {
            found.retain(|(_, slot)| !removed.contains(slot.0));
            found.extend(added.lookup(columns, keys, Table::LATEST)?);
        }
        Ok(found)
    }

    /// The rows in `slots`, in that order, which are at most a batch. They may have been removed
    /// by this statement.
    pub fn fetch(&self, table: &Relation, slots: &[Slot]) -> Result<Batch> {
        let Some(overlay) = self.overlay(table.definition.id) else {
            return Ok(table.rows().fetch(slots)?.0);
        };
        let (own, committed): (Vec<u32>, Vec<u32>) =
            (0..slots.len() as u32).partition(|&place| slots[place as usize] >= FIRST_PRIVATE);
        let part = |rows: &Table, places: &[u32]| Ok(rows.fetch(&pick(slots, places))?.0);
        if own.is_empty() || committed.is_empty() {
            return Ok(if own.is_empty() { table.rows() } else { &overlay.added }.fetch(slots)?.0);
        }
        let parts: Result<Vec<_>> =
            [part(&overlay.added, &own), part(table.rows(), &committed)].into_iter().collect();
        let mut back = vec![0; slots.len()];
        (0..)
            .zip(own.iter().chain(&committed))
            .for_each(|(row, &place)| back[place as usize] = row);
        Batch::concat(&parts?)?.take(&back)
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
            let (keys, statement) = (table.rows().keys(&rows), self.draft.statement);
            let found = self.find(table, &keys)?;
            let overlay = self.overlay_mut(table);
            let replaced: Vec<_> = found.iter().flatten().copied().collect();
            let mut heirs = overlay.heirs(&replaced)?.into_iter();
            let row_id = |slot: &Option<Slot>| slot.and_then(|_| heirs.next()).unwrap_or(NEW_ROW);
            let row_ids =
                if replaced.is_empty() { Vec::new() } else { found.iter().map(row_id).collect() };
            overlay.remove(statement, &replaced);
            let repeated = overlay.added.insert(statement, rows, keys, row_ids);
            overlay
                .added
                .delete(statement, &Vec::from_iter(repeated.into_iter().map(|(_, slot)| slot)));
            self.make_room(table)?;
        }
        Ok(())
    }

    /// Takes out rows that are to be updated, and returns the ids to give their new versions. Keys
    /// are checked as those are added, so rows may trade keys if all are taken out first, and
    /// `rekeyed` says that they might.
    pub fn remove_for_update(
        &mut self,
        table: &Relation,
        slots: &[Slot],
        rekeyed: bool,
    ) -> Result<Vec<RowId>> {
        let statement = self.draft.statement;
        let overlay = self.overlay_mut(table);
        overlay.rekeyed |= rekeyed;
        let heirs = overlay.heirs(slots)?;
        overlay.remove(statement, slots);
        Ok(heirs)
    }

    /// Adds the new versions of rows that [`Workspace::remove_for_update`] took out.
    pub fn add_updated(
        &mut self,
        table: &Relation,
        rows: Batch,
        row_ids: Vec<RowId>,
    ) -> Result<()> {
        let mut row_ids = row_ids.into_iter();
        rows.bounded().try_for_each(|rows| {
            let row_ids = row_ids.by_ref().take(rows.len()).collect();
            self.add_unique(table, rows, row_ids)
        })
    }

    /// Removes rows, and returns how many different ones those were.
    pub fn delete(&mut self, table: &Relation, slots: &[Slot]) -> usize {
        let statement = self.draft.statement;
        if slots.is_empty() { 0 } else { self.overlay_mut(table).remove(statement, slots) }
    }

    fn add_unique(&mut self, table: &Relation, rows: Batch, row_ids: Vec<RowId>) -> Result<()> {
        let (version, statement) = (self.snapshot.version(), self.draft.statement);
        let Overlay { added, removed, .. } = self.overlay_mut(table);
        let keys = added.keys(&rows);
        let held = table.rows().find_all(&keys, version)?;
        let mut taken =
            held.iter().position(|slot| slot.is_some_and(|slot| !removed.contains(slot.0)));
        if taken.is_none() && added.has_segments() {
            taken = added.find_all(&keys, Table::LATEST)?.iter().position(Option::is_some);
        }
        if taken.is_none() {
            let (places, slots): (Vec<_>, Vec<_>) =
                added.insert(statement, rows.clone(), keys, row_ids).into_iter().unzip();
            taken = places
                .into_iter()
                .zip(added.are_live(&slots, Table::LATEST)?)
                .find_map(|(row, live)| live.then_some(row));
        }
        taken.map_or_else(
            || self.make_room(table),
            |row| Err(duplicate(&table.definition, &rows, row)),
        )
    }

    /// Spills the draft's rows of a table, if they have outgrown their room.
    fn make_room(&self, table: &Relation) -> Result<()> {
        let (memory, horizon) =
            (&self.snapshot.store().space.memory, self.draft.statement.previous());
        let added = &self.overlay(table.definition.id).expect("it has been written").added;
        added.tidy(horizon)?;
        let is_full = memory.work_bytes() > memory.work_share();
        let room = memory.buffer_share() / if is_full { SURE_PARTS_IN_SHARE } else { 1 };
        if added.unsaved_bytes() > room {
            added.seal(horizon, room / 2)?;
            // Each new key is looked for in every segment, so these are kept few.
            while table.definition.key.is_some() && added.compact(horizon)? {}
        }
        Ok(())
    }

    fn overlay(&self, relation: RelationId) -> Option<&Overlay> {
        self.draft.overlays.iter().find(|overlay| overlay.relation == relation)
    }

    fn overlay_mut(&mut self, table: &Relation) -> &mut Overlay {
        let (overlays, relation) = (&mut self.draft.overlays, table.definition.id);
        let place = overlays.iter().position(|overlay| overlay.relation == relation);
        let place = place.unwrap_or_else(|| {
            overlays.push(Overlay::new(
                &self.snapshot.store().space,
                &table.definition,
                self.snapshot.version(),
            ));
            overlays.len() - 1
        });
        &mut overlays[place]
    }
}

impl Overlay {
    /// The id of a private row that replaces the row in each slot.
    fn heirs(&self, slots: &[Slot]) -> Result<Vec<RowId>> {
        let mut inherited = self.added.row_ids(&private(slots))?.into_iter();
        let heir = |slot: &Slot| {
            if *slot < FIRST_PRIVATE { RowId(slot.0) } else { inherited.next().unwrap_or(NEW_ROW) }
        };
        Ok(slots.iter().map(heir).collect())
    }

    fn remove(&mut self, statement: Version, slots: &[Slot]) -> usize {
        let removed = Arc::make_mut(&mut self.removed);
        let committed =
            slots.iter().filter(|&&slot| slot < FIRST_PRIVATE && removed.insert(slot.0)).count();
        committed + self.added.delete(statement, &private(slots))
    }
}

fn private(slots: &[Slot]) -> Vec<Slot> {
    slots.iter().copied().filter(|&slot| slot >= FIRST_PRIVATE).collect()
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

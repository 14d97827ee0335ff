//! What one statement sees and changes: a snapshot with its transaction's draft laid over it.
//!
//! A method that fails may leave half its work in the draft, so the transaction must not commit.

mod ddl;
mod lookup;
mod sole;
mod stream;

use std::sync::Arc;

use super::draft::{in_batches, pick};
use super::overlay::{FIRST_PRIVATE, NEW_ROW, Overlay};
use super::precondition::{check_absent, check_live};
use super::{Catalog, Draft, Relation, Scan, Snapshot, Table};
use crate::data::{Batch, Key};
use crate::{
    ColumnId, Definition, Error, Privileges, RelationId, Result, RowId, Rule, Slot, User, Version,
    error,
};

/// Reads and writes for one statement. Rows that it is given must have passed their columns'
/// [`accept`](crate::Column::accept).
pub struct Workspace<'a> {
    pub(super) snapshot: Snapshot,
    catalog: Arc<Catalog>,
    pub(super) draft: &'a mut Draft,
    user: Option<Arc<User>>,
    /// Keeps the private rows that its scans read, once other statements have run within it.
    pub(super) scanned: Option<Arc<Version>>,
}

impl<'a> Workspace<'a> {
    /// Lays `draft` over `snapshot`.
    pub fn new(snapshot: Snapshot, draft: &'a mut Draft) -> Result<Self> {
        Ok(Self { catalog: draft.begin(&snapshot)?, snapshot, draft, user: None, scanned: None })
    }

    /// The same for a user who is no admin. It is for its callers to [`require`](Self::require) rights.
    #[inline]
    pub fn restricted(self, user: Option<Arc<User>>) -> Self {
        Self { user, ..self }
    }

    /// The user whose rights must be checked, if there is one.
    #[inline]
    pub fn restricted_user(&self) -> Option<&Arc<User>> {
        self.user.as_ref()
    }

    /// Refuses what its user may not do to a relation.
    #[inline]
    pub fn require(&self, wanted: Privileges, relation: &Definition) -> Result<()> {
        self.user.as_ref().map_or(Ok(()), |user| user.require(wanted, relation))
    }

    /// Refuses something that only an admin may do, unless its user is one.
    pub fn require_admin(&self, deed: &str) -> Result<()> {
        self.user.as_ref().map_or(Ok(()), |user| Err(user.not_admin(deed)))
    }

    /// The committed state that it reads.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// The relations that it sees.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Whether it sees its snapshot and nothing else, and need not note what it reads.
    pub fn reads_only_committed(&self) -> bool {
        !self.has_written() && !self.draft.recomputes_views && self.draft.reads.is_none()
    }

    /// Whether it may have to run a materialized view's query in place of reading its rows.
    pub fn may_recompute(&self) -> bool {
        self.has_written() || self.reads_no_view()
    }

    fn has_written(&self) -> bool {
        !self.draft.ddl.is_empty() || !self.draft.overlays.is_empty()
    }

    fn reads_no_view(&self) -> bool {
        self.draft.recomputes_views || self.snapshot.is_past()
    }

    /// Whether a view has stored rows that answer for this transaction. They do not if it has created
    /// or replaced the view or one under it, or written to one of its tables, or if it reads a
    /// version from history.
    pub fn can_read_stored(&self, view: &Definition) -> bool {
        let generation = |catalog: &Catalog, id| Some(catalog.get(id)?.definition.generation());
        let is_touched = |id| {
            self.overlay(id).is_some()
                || generation(&self.catalog, id) != generation(self.snapshot.catalog(), id)
        };
        let is_changed =
            || is_touched(view.id) || self.catalog.inputs(view).into_iter().any(is_touched);
        view.is_materialized() && !self.reads_no_view() && !(self.has_written() && is_changed())
    }

    /// Lets later scans see what it has written so far. Those that were begun must have ended.
    pub fn settle(&mut self) {
        self.draft.statement = self.draft.statement.next();
    }

    /// All the rows of a relation, without what this statement writes.
    ///
    /// If another transaction has since changed a row that this one wrote, a scan would show both
    /// versions. The commit is doomed anyway, so the conflict is reported here.
    pub fn scan(&self, relation: &Arc<Relation>) -> Result<Scan> {
        let mut scan = Scan::new(self.snapshot.clone(), relation.clone());
        scan.reads = self.draft.reads.clone();
        if let Some(overlay) = self.overlay(relation.definition.id) {
            let (version, mut hidden) = (self.snapshot.version(), overlay.removed.clone());
            if relation.definition.stream.is_some() {
                hidden = overlay.duplicates_of(relation, version)?.into();
            } else if relation.rows().unchanged_since(version) > overlay.checked {
                in_batches(&overlay.removed)
                    .try_for_each(|slots| check_live(relation, version, &slots))?;
                overlay.rows().try_for_each(|rows| {
                    check_absent(relation, version, &rows?.0, &overlay.removed)
                })?;
            }
            scan.overlay(hidden, overlay.added.clone(), self.draft.statement.previous());
        }
        Ok(scan)
    }

    /// The slot of the row with `key`, and what `look` makes of a batch that has it and its place there.
    #[inline]
    pub fn get<T>(
        &self,
        relation: &Relation,
        key: &Key,
        look: impl FnOnce(&Batch, usize) -> T,
    ) -> Result<Option<(Slot, T)>> {
        self.note_keys(relation, None, std::slice::from_ref(key));
        let overlay = self.overlay(relation.definition.id);
        if let Some(added) = overlay.map(|overlay| &overlay.added)
            && let Some(slot) = added.find(key, Table::LATEST)?
            && !self.is_held_by_stream(relation, key)?
        {
            return Ok(Some((slot, added.look_at(slot, look)?)));
        }
        let slot = relation.rows().find(key, self.snapshot.version())?;
        let slot =
            slot.filter(|slot| overlay.is_none_or(|overlay| !overlay.removed.contains(slot.0)));
        slot.map(|slot| Ok((slot, relation.rows().look_at(slot, look)?))).transpose()
    }

    /// The slot of the row with each key, where there is one.
    pub fn find(&self, table: &Relation, keys: &[Key]) -> Result<Vec<Option<Slot>>> {
        self.note_keys(table, None, keys);
        let mut slots = table.rows().find_all(keys, self.snapshot.version())?;
        if let Some(Overlay { added, removed, .. }) = self.overlay(table.definition.id) {
            for (slot, own) in slots.iter_mut().zip(added.find_all(keys, Table::LATEST)?) {
                *slot = own.or(slot.filter(|slot| !removed.contains(slot.0)));
            }
        }
        Ok(slots)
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

    /// Rows that the draft adds to a table from now on have this slot or a later one.
    pub fn next_slot(&self, table: &Relation) -> Slot {
        self.overlay(table.definition.id).map_or(FIRST_PRIVATE, |overlay| overlay.added.next_slot())
    }

    /// Adds new rows.
    pub fn insert(&mut self, table: &Relation, rows: Batch) -> Result<()> {
        if table.definition.stream.is_some() {
            return rows.bounded().try_for_each(|rows| self.offer(table, rows));
        }
        let mut start = 0;
        for rows in rows.bounded() {
            let count = rows.len();
            self.add_unique(table, rows, Vec::new()).map_err(|error| error.after_rows(start))?;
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
            let repeated = overlay.added.insert(statement, &rows, keys, &row_ids);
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
        let keys = table.rows().keys(&rows);
        // The Writer checks only the keys that are still in the write set at the commit.
        self.note_keys(table, None, &keys);
        let Overlay { added, removed, .. } = self.overlay_mut(table);
        let held = table.rows().find_all(&keys, version)?;
        let mut taken =
            held.iter().position(|slot| slot.is_some_and(|slot| !removed.contains(slot.0)));
        if taken.is_none() && added.has_segments() {
            taken = added.find_all(&keys, Table::LATEST)?.iter().position(Option::is_some);
        }
        if taken.is_none() {
            let (places, slots): (Vec<_>, Vec<_>) =
                added.insert(statement, &rows, keys, &row_ids).into_iter().unzip();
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

    fn make_room(&self, table: &Relation) -> Result<()> {
        self.overlay(table.definition.id)
            .expect("it has been written")
            .make_room(self.draft.horizon())
    }

    /// For a serializable transaction, notes a lookup in some columns, or else in the key.
    #[inline]
    fn note_keys(&self, relation: &Relation, columns: Option<&[ColumnId]>, keys: &[Key]) {
        if let Some(reads) = self.draft.reads.as_ref().filter(|_| !keys.is_empty()) {
            let key = relation.definition.key_ids().unwrap_or_default();
            reads.lock().note_keys(relation, columns.unwrap_or(&key), keys);
        }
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

fn duplicate(table: &Definition, rows: &Batch, row: usize) -> Error {
    let list = |text: &dyn Fn(usize) -> String| {
        table.key.iter().flatten().map(|&column| text(column)).collect::<Vec<_>>().join(", ")
    };
    let names = list(&|column| table.columns[column].name().into());
    let values = list(&|column| format!("{:.200}", rows.value(row, column).to_string()));
    let constraint =
        table.constraints.iter().find(|constraint| constraint.rule == Rule::PrimaryKey);
    let constraint = constraint
        .map_or(String::new(), |key| format!(", which its primary key \"{}\" forbids", key.name));
    error!(
        DuplicateKey,
        "\"{}\" already has a row with the key ({names}) = ({values}){constraint}", table.name
    )
    .at_row(row)
}

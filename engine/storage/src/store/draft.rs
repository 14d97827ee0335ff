//! A transaction's uncommitted writes, and the net write set that they come to.
//!
//! For each table, a draft holds the committed slots that it has removed, and a private [`Table`]
//! of the rows that it has added. A private row's id is the committed slot that it replaces, which
//! it passes on when it is itself replaced. So any number of writes to a row come to one change:
//!
//! ```text
//! update slot 7, update it again    removed {7}   added [id 7]   one update
//! update slot 7, delete it          removed {7}   added []       one delete
//! insert a row, delete it           removed {}    added []       nothing
//! ```
//!
//! The versions of a private table are the transaction's statements, so a statement's scans do not
//! see its own writes. Like any table it seals its tail when that grows, here into spill files.

use std::sync::Arc;

use roaring::RoaringTreemap;

use super::table::TableScan;
use super::{Catalog, Precondition, Relation, RowsEntry, Snapshot, Table, WriteSet};
use crate::data::{Batch, MAX_BATCH_ROWS};
use crate::disk::segment::Shape;
use crate::{
    CatalogChange, ChangeBatch, Definition, Piece, PieceWriter, Pieces, RelationId, Result, RowId,
    Slot, Space, Version,
};

/// Private rows take slots from here up, so a slot says whose row it is.
pub(super) const FIRST_PRIVATE: Slot = Slot(1 << 63);

/// The writes of one transaction.
#[derive(Default)]
pub struct Draft {
    pub(super) ddl: Vec<CatalogChange>,
    /// The committed catalog that the draft last saw, and what its DDL makes of that.
    pub(super) catalogs: Option<(Arc<Catalog>, Arc<Catalog>)>,
    pub(super) overlays: Vec<Overlay>,
    /// The number of its latest statement.
    pub(super) statement: Version,
    pub(super) recomputes_views: bool,
}

/// The writes to one table.
pub(super) struct Overlay {
    pub relation: RelationId,
    pub added: Arc<Table>,
    pub removed: Arc<RoaringTreemap>,
    /// Whether an update may have changed a key.
    pub rekeyed: bool,
    /// The writes are known to fit the table as it was at this version.
    pub checked: Version,
}

impl Draft {
    /// An empty draft whose statements run each view's query in place of reading its rows.
    pub fn recomputing_views() -> Self {
        Self { recomputes_views: true, ..Self::default() }
    }

    /// The relations at `snapshot`, after this draft's DDL.
    pub(super) fn catalog(&mut self, snapshot: &Snapshot) -> Result<Arc<Catalog>> {
        let committed = snapshot.catalog();
        match &mut self.catalogs {
            None => Ok(committed.clone()),
            Some((base, own)) => {
                if !Arc::ptr_eq(base, committed) {
                    *own = Arc::new(committed.rebase(self.ddl.iter())?);
                    *base = committed.clone();
                }
                Ok(own.clone())
            }
        }
    }

    /// The net effect of all its writes, with before images read from the store.
    pub fn finish(mut self, snapshot: &Snapshot) -> Result<WriteSet> {
        let catalog = self.catalog(snapshot)?;
        let pieces = self.ddl.into_iter().map(Piece::Catalog).collect();
        let mut writes = WriteSet { pieces, preconditions: Vec::new() };
        for overlay in self.overlays {
            let (relation, checked) = (overlay.relation, overlay.checked);
            writes.pieces.append(overlay.net(catalog.require(relation)?, &snapshot.store().space)?);
            writes.preconditions.push(Precondition::WritesFit { relation, checked });
        }
        Ok(writes)
    }
}

impl Overlay {
    pub fn new(space: &Arc<Space>, table: &Definition, checked: Version) -> Self {
        let shape = Shape::new(space, table).for_drafts();
        let added = Arc::new(Table::new(
            shape,
            space.memory.work(),
            &RowsEntry::starting_at(FIRST_PRIVATE),
        ));
        Self { relation: table.id, added, removed: Arc::default(), rekeyed: false, checked }
    }

    /// The rows that it has added and not removed again, with their ids.
    pub fn rows(&self) -> impl Iterator<Item = Result<(Batch, Vec<RowId>)>> {
        let mut scan = TableScan::new(self.added.clone(), Table::LATEST);
        scan.with_ids = true;
        scan.map(|visible| {
            visible
                .and_then(|visible| Ok((visible.rows(self.added.types().len())?, visible.row_ids)))
        })
    }

    /// Its deletes, then its updates, then its inserts.
    fn net(mut self, committed: &Relation, space: &Arc<Space>) -> Result<Pieces> {
        let mut deleted = Arc::unwrap_or_clone(std::mem::take(&mut self.removed));
        let [mut deletes, mut updates, mut inserts] = [(); 3].map(|()| PieceWriter::new(space));
        let batches = |slots: &[Slot]| committed.rows().batches(slots);
        for rows in self.rows() {
            let (rows, row_ids) = rows?;
            let (mut new, mut replacing, mut slots) = (Vec::new(), Vec::new(), Vec::new());
            for (place, row_id) in (0..).zip(row_ids) {
                if Slot(row_id.0) >= FIRST_PRIVATE {
                    new.push(place);
                } else {
                    replacing.push(place);
                    slots.push(Slot(row_id.0));
                }
            }
            for run in batches(&slots)? {
                let mut update = self.removal(committed, &slots[run.clone()])?;
                update.after = Some(rows.take(&replacing[run])?);
                if self.rekeyed
                    && let Some(moved) = self.split_off_new_keys(&mut update)?
                {
                    inserts.push(moved)?;
                }
                update.slots.iter().for_each(|slot| _ = deleted.remove(slot.0));
                if update.rows() > 0 {
                    updates.push(update)?;
                }
            }
            if !new.is_empty() {
                inserts.push(ChangeBatch::new(self.relation, None, Some(rows.take(&new)?)))?;
            }
        }
        for slots in in_batches(&deleted) {
            batches(&slots)?
                .into_iter()
                .try_for_each(|run| deletes.push(self.removal(committed, &slots[run])?))?;
        }
        let mut pieces = deletes.finish()?;
        pieces.append(updates.finish()?);
        pieces.append(inserts.finish()?);
        Ok(pieces)
    }

    fn removal(&self, committed: &Relation, slots: &[Slot]) -> Result<ChangeBatch> {
        let (before, row_ids) = committed.rows().fetch(slots)?;
        let (relation, slots) = (self.relation, slots.to_vec());
        Ok(ChangeBatch { relation, before: Some(before), after: None, slots, row_ids })
    }

    /// Takes the rows whose key changed out of `update`, and returns them as inserts.
    fn split_off_new_keys(&self, update: &mut ChangeBatch) -> Result<Option<ChangeBatch>> {
        let (Some(before), Some(after)) = (&update.before, &update.after) else { return Ok(None) };
        let (old, new) = (self.added.keys(before), self.added.keys(after));
        let (kept, moved): (Vec<u32>, Vec<u32>) =
            (0..new.len() as u32).partition(|&row| old[row as usize] == new[row as usize]);
        if moved.is_empty() {
            return Ok(None);
        }
        let part = |before: Option<&Batch>, rows: &[u32]| -> Result<ChangeBatch> {
            let slots = before.map_or(Vec::new(), |_| pick(&update.slots, rows));
            let row_ids: Vec<RowId> = pick(&update.row_ids, rows);
            let (before, after) = (before.map(|b| b.take(rows)).transpose()?, after.take(rows)?);
            Ok(ChangeBatch { relation: self.relation, before, after: Some(after), slots, row_ids })
        };
        let inserts = part(None, &moved)?;
        *update = part(Some(before), &kept)?;
        Ok(Some(inserts))
    }
}

/// The slots of a bitmap, a batch's worth at a time.
pub(super) fn in_batches(slots: &RoaringTreemap) -> impl Iterator<Item = Vec<Slot>> {
    let mut slots = slots.iter().map(Slot);
    std::iter::from_fn(move || {
        Some(Vec::from_iter(slots.by_ref().take(MAX_BATCH_ROWS))).filter(|batch| !batch.is_empty())
    })
}

pub(super) fn pick<T: Copy>(items: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| items[row as usize]).collect()
}

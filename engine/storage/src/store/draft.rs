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

use std::sync::Arc;

use hashbrown::HashSet;

use super::{Catalog, Precondition, Relation, Snapshot, Table, Visible, WriteSet};
use crate::data::Batch;
use crate::{CatalogChange, ChangeBatch, Piece, RelationId, Result, RowId, Slot, Version};

/// Private rows take slots from here up, so a slot says whose row it is.
pub(super) const FIRST_PRIVATE: Slot = Slot(1 << 63);

/// The one version at which a private table is written and read.
pub(super) const PRIVATE: Version = Version(1);

/// The writes of one transaction.
#[derive(Default)]
pub struct Draft {
    pub(super) ddl: Vec<CatalogChange>,
    /// The committed catalog that the draft last saw, and what its DDL makes of that.
    pub(super) catalogs: Option<(Arc<Catalog>, Arc<Catalog>)>,
    pub(super) overlays: Vec<Overlay>,
}

/// The writes to one table.
pub(super) struct Overlay {
    pub relation: RelationId,
    pub added: Table,
    pub removed: Arc<HashSet<Slot>>,
    /// Whether an update may have changed a key.
    pub rekeyed: bool,
    /// The writes are known to fit the table as it was at this version.
    pub checked: Version,
}

impl Draft {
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
            let changes = overlay.net(catalog.require(relation)?)?;
            writes.preconditions.push(Precondition::WritesFit { relation, checked });
            writes.pieces.append(changes.into_iter().map(Piece::Rows).collect());
        }
        Ok(writes)
    }
}

impl Overlay {
    /// The rows that it has added and not removed again.
    pub fn rows(&self) -> impl Iterator<Item = Visible> {
        let mut slots = FIRST_PRIVATE..Slot(u64::MAX);
        std::iter::from_fn(move || self.added.next(&mut slots, PRIVATE, true))
    }

    /// Its deletes, then its updates, then its inserts.
    fn net(mut self, committed: &Relation) -> Result<Vec<ChangeBatch>> {
        let mut deleted = Arc::unwrap_or_clone(std::mem::take(&mut self.removed));
        let (mut updates, mut inserts) = (Vec::new(), Vec::new());
        let batches = |slots: &[Slot]| committed.rows().batches(slots);
        for visible in self.rows() {
            let (mut new, mut replacing, mut slots) = (Vec::new(), Vec::new(), Vec::new());
            for (place, row_id) in visible.places().into_iter().zip(visible.row_ids) {
                if Slot(row_id.0) >= FIRST_PRIVATE {
                    new.push(place);
                } else {
                    replacing.push(place);
                    slots.push(Slot(row_id.0));
                }
            }
            for run in batches(&slots) {
                let mut update = self.removal(committed, &slots[run.clone()])?;
                update.after = Some(visible.rows.take(&replacing[run])?);
                if self.rekeyed {
                    inserts.extend(self.split_off_new_keys(&mut update)?);
                }
                update.slots.iter().for_each(|slot| _ = deleted.remove(slot));
                updates.extend(Some(update).filter(|update| update.rows() > 0));
            }
            if !new.is_empty() {
                inserts.push(ChangeBatch::new(self.relation, None, Some(visible.rows.take(&new)?)));
            }
        }
        let mut deleted: Vec<_> = deleted.into_iter().collect();
        deleted.sort_unstable();
        let deletes =
            batches(&deleted).into_iter().map(|run| self.removal(committed, &deleted[run]));
        deletes.chain(updates.into_iter().chain(inserts).map(Ok)).collect()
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

fn pick<T: Copy>(items: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| items[row as usize]).collect()
}

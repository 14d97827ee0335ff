//! A transaction's writes to one table.
//!
//! An overlay holds the committed slots that it has removed, and a private [`Table`]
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

use super::draft::{in_batches, pick};
use super::table::TableScan;
use super::{Relation, RowsEntry, Table};
use crate::data::Batch;
use crate::disk::segment::Shape;
use crate::{
    ChangeBatch, Definition, PieceWriter, Pieces, RelationId, Result, RowId, Slot, Space, Version,
};

/// Private rows take slots from here up, so a slot says whose row it is.
pub(super) const FIRST_PRIVATE: Slot = Slot(1 << 63);

/// The id of a private row that replaces no committed one.
pub(super) const NEW_ROW: RowId = RowId(FIRST_PRIVATE.0);

/// A draft's rows of one table may take this part of a buffer's share, however full memory is.
const SURE_PARTS_IN_SHARE: usize = 8;

/// The writes to one table.
#[derive(Clone)]
pub(super) struct Overlay {
    pub relation: RelationId,
    pub added: Arc<Table>,
    pub removed: Arc<RoaringTreemap>,
    /// Whether `removed` has every committed row.
    pub is_cleared: bool,
    /// Whether an update may have changed a key.
    pub rekeyed: bool,
    /// The writes are known to fit the table as it was at this version.
    pub checked: Version,
    /// For a stream, how many rows it has left out because it had added their keys already.
    pub duplicates: u64,
}

impl Overlay {
    pub fn new(space: &Arc<Space>, table: &Definition, checked: Version) -> Self {
        let (added, (removed, is_cleared, rekeyed)) = (no_rows(space, table), Default::default());
        Self { relation: table.id, added, removed, is_cleared, rekeyed, checked, duplicates: 0 }
    }

    /// Drops the rows that it has added.
    pub fn drop_added(&mut self, space: &Arc<Space>, table: &Definition) {
        self.added = no_rows(space, table);
    }

    /// Reads and writes its rows under another revision from `statement` on.
    pub fn reshape(&mut self, space: &Arc<Space>, table: &Definition, statement: Version) {
        self.added = self.added.reshaped(Shape::new(space, table).for_drafts()).into();
        self.added.adopt(statement);
    }

    /// Makes its private rows what they were after the statement `then`, as the statement `now`.
    pub fn revert(&self, then: Version, now: Version, horizon: Version) -> Result<()> {
        let rows = &self.added;
        rows.adopt(now);
        let mut difference = rows.difference_from(then)?;
        for slots in in_batches(&difference.added) {
            for run in rows.batches(&slots)? {
                // A statement that failed on a duplicate has hidden the older row from the index.
                let keys = rows.keys(&rows.fetch(&slots[run])?.0);
                difference.gone.extend(rows.find_all(&keys, then)?.iter().flatten().map(|s| s.0));
            }
            rows.delete(now, &slots);
        }
        for slots in in_batches(&difference.gone) {
            let live = slots.iter().zip(rows.are_live(&slots, Table::LATEST)?);
            rows.delete(
                now,
                &Vec::from_iter(live.filter_map(|(&slot, live)| live.then_some(slot))),
            );
            for run in rows.batches(&slots)? {
                let (batch, row_ids) = rows.fetch(&slots[run])?;
                rows.insert(now, &batch, rows.keys(&batch), &row_ids);
                self.make_room(horizon)?;
            }
        }
        Ok(())
    }

    /// Spills its rows, if they have outgrown their room.
    pub fn make_room(&self, horizon: Version) -> Result<()> {
        let (added, memory) = (&self.added, &self.added.space().memory);
        added.tidy(horizon)?;
        let is_full = memory.work_bytes() > memory.work_share();
        let room = memory.buffer_share() / if is_full { SURE_PARTS_IN_SHARE } else { 1 };
        if added.unsaved_bytes() > room {
            added.seal(horizon, room / 2)?;
            // Each new key is looked for in every segment, so these are kept few.
            while added.has_key() && added.compact(horizon)? {}
        }
        Ok(())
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

    /// Its deletes, then its updates, then its inserts. The table was `former` before the draft's DDL.
    pub fn net(
        mut self,
        former: &Relation,
        committed: &Relation,
        space: &Arc<Space>,
    ) -> Result<Pieces> {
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
                .try_for_each(|run| deletes.push(self.removal(former, &slots[run])?))?;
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

    /// The id of a private row that replaces the row in each slot.
    pub fn heirs(&self, slots: &[Slot]) -> Result<Vec<RowId>> {
        let mut inherited = self.added.row_ids(&private(slots))?.into_iter();
        let heir = |slot: &Slot| {
            if *slot < FIRST_PRIVATE { RowId(slot.0) } else { inherited.next().unwrap_or(NEW_ROW) }
        };
        Ok(slots.iter().map(heir).collect())
    }

    /// Removes rows, and returns how many different ones those were.
    pub fn remove(&mut self, statement: Version, slots: &[Slot]) -> usize {
        let removed = Arc::make_mut(&mut self.removed);
        let committed =
            slots.iter().filter(|&&slot| slot < FIRST_PRIVATE && removed.insert(slot.0)).count();
        committed + self.added.delete(statement, &private(slots))
    }
}

fn no_rows(space: &Arc<Space>, table: &Definition) -> Arc<Table> {
    let shape = Shape::new(space, table).for_drafts();
    Arc::new(Table::new(shape, space.memory.work(), &RowsEntry::starting_at(FIRST_PRIVATE)))
}

fn private(slots: &[Slot]) -> Vec<Slot> {
    slots.iter().copied().filter(|&slot| slot >= FIRST_PRIVATE).collect()
}

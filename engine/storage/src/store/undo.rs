//! A compacted log: for each key that a range of commits has touched, how it stood before them.
//!
//! The relation itself says how each key stands now, so the two together give the net changes up to
//! any later version. Only a key's first change is stored, and nothing is ever rewritten:
//!
//! ```text
//! log      update 1: a -> b    insert 2: c    update 1: b -> d    delete 2    delete 3: e
//! undo     (1, a)              (2, absent)                                    (3, e)
//! net      update 1: a -> d                                                   delete 3: e
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use hashbrown::HashSet;

use super::table::TableScan;
use super::{Relation, RowsEntry, Table};
use crate::data::{Batch, Key, SqlType, Value, Zeros};
use crate::disk::segment::Shape;
use crate::{
    ChangeBatch, Column, ColumnId, Definition, PieceWriter, Pieces, Result, Space, Version,
};

/// The last column, which says whether the key existed.
const EXISTED: ColumnId = ColumnId(u32::MAX - 1);

/// Its tail may take this part of a buffer's share.
const PARTS_IN_SHARE: usize = 4;

/// The first state of each touched key of one relation.
pub struct Undo {
    rows: Arc<Table>,
}

impl Undo {
    /// With the rows that a checkpoint saved, or with none. A relation with no key has no undo.
    pub fn open(space: &Arc<Space>, relation: &Definition, saved: &RowsEntry) -> Option<Self> {
        let key = relation.key.clone().filter(|key| !key.is_empty())?;
        let existed = Column::new(0, "", SqlType::Boolean).added(EXISTED, &Value::Null);
        let columns = Vec::from_iter(relation.columns.iter().cloned().chain([existed]));
        let table = Definition::new(relation.id, relation.name.clone(), columns);
        let shape = Shape::new(space, &Definition { key: Some(key), ..table });
        Some(Self { rows: Arc::new(Table::new(shape, space.memory.work(), saved)) })
    }

    /// Takes the next changes of a range that will end at `through`.
    pub fn take(&self, change: &ChangeBatch, through: Version) -> Result<()> {
        let Some((image, weight)) = change.weighted().next() else { return Ok(()) };
        let keys = self.rows.keys(image);
        let held = self.rows.find_all(&keys, Table::LATEST)?;
        let mut seen = HashSet::new();
        let is_new = |&row: &u32| held[row as usize].is_none() && seen.insert(&keys[row as usize]);
        let new = Vec::from_iter((0..keys.len() as u32).filter(is_new));
        if new.is_empty() {
            return Ok(());
        }
        let existed: ArrayRef = Arc::new(BooleanArray::from(vec![weight < 0; new.len()]));
        let rows: Batch = image.take(&new)?.columns().cloned().chain([existed]).collect();
        self.rows.insert(through, &rows, self.rows.keys(&rows), &[]);
        self.rows.tidy(through)?;
        if self.rows.unsaved_bytes() > self.rows.space().memory.buffer_share() / PARTS_IN_SHARE {
            self.seal(through)?;
        }
        Ok(())
    }

    /// Moves its rows to files, and returns the record of them.
    pub fn save(&self, through: Version) -> Result<RowsEntry> {
        self.seal(through).and_then(|()| self.rows.save(through, through))
    }

    /// Each new key is looked for in every segment, so these are kept few.
    fn seal(&self, through: Version) -> Result<()> {
        self.rows.seal(through, 0)?;
        while self.rows.compact(through)? {}
        Ok(())
    }

    /// What takes a copy from the range's start to `relation` at `version`: deletes, then updates,
    /// then inserts.
    ///
    /// A copy from `within` the range may hold any state of a touched key. It gets a delete for
    /// each, and then an insert for those that exist.
    pub fn net(&self, relation: &Relation, version: Version, within: bool) -> Result<Pieces> {
        let (id, width) = (relation.definition.id, relation.definition.columns.len());
        let [mut deletes, mut updates, mut inserts] =
            [(); 3].map(|()| PieceWriter::new(self.rows.space()));
        let push = |to: &mut PieceWriter, before: Option<Batch>, after: Option<Batch>| {
            let change = ChangeBatch::new(id, before, after);
            if change.rows() > 0 { to.push(change) } else { Ok(()) }
        };
        for visible in TableScan::new(self.rows.clone(), Table::LATEST) {
            let stored = visible?.rows(width + 1)?;
            let then: Batch = stored.columns().take(width).cloned().collect();
            let existed = |row: u32| stored.column(width).as_boolean().value(row as usize);
            let slots = relation.rows().find_all(&self.rows.keys(&stored), version)?;
            let is_gone = |&row: &u32| within || existed(row) && slots[row as usize].is_none();
            let gone = Vec::from_iter((0..then.len() as u32).filter(is_gone));
            push(&mut deletes, Some(then.take(&gone)?), None)?;

            let found = (0..).zip(&slots).filter_map(|(row, slot)| Some((row, (*slot)?)));
            let (rows, slots): (Vec<u32>, Vec<_>) = found.unzip();
            for run in relation.rows().batches(&slots)? {
                let (rows, now) = (&rows[run.clone()], relation.rows().fetch(&slots[run])?.0);
                let then = then.take(rows)?;
                let (mut kept, added): (Vec<u32>, Vec<u32>) =
                    (0..now.len() as u32).partition(|&at| !within && existed(rows[at as usize]));
                let all = Vec::from_iter(0..width);
                let [old, new] = [&then, &now].map(|it| Key::of_batch(it, &all, Zeros::Distinct));
                kept.retain(|&at| old[at as usize] != new[at as usize]);
                push(&mut updates, Some(then.take(&kept)?), Some(now.take(&kept)?))?;
                push(&mut inserts, None, Some(now.take(&added)?))?;
            }
        }
        let mut pieces = deletes.finish()?;
        pieces.append(updates.finish()?);
        pieces.append(inserts.finish()?);
        Ok(pieces)
    }

    /// Reads every block of its segments, and returns the damage.
    pub fn verify(&self) -> Vec<crate::Error> {
        self.rows.verify()
    }
}

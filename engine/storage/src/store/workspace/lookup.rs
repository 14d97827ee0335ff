//! Finding rows by the columns of a table's key, of an index, or of one of its foreign keys. The
//! statement's own writes count.

use roaring::RoaringTreemap;

use super::Workspace;
use crate::data::Key;
use crate::store::{Relation, Table};
use crate::{ColumnId, RelationId, Result, Slot, Version};

/// Rows, each as the place of its key among those that were asked for, and its slot.
type Found = Vec<(usize, Slot)>;

/// A lookup that is read a batch at a time, since one key may have more rows than fit in memory.
pub struct Matches {
    table: RelationId,
    batches: Box<dyn Iterator<Item = Result<Found>> + Send>,
}

impl Matches {
    /// The next rows that the statement has not removed meanwhile, if there are any.
    pub fn next(&mut self, workspace: &Workspace) -> Result<Option<Found>> {
        while let Some(mut found) = self.batches.next().transpose()? {
            if let Some(overlay) = workspace.overlay(self.table) {
                found.retain(|(_, slot)| !overlay.removed.contains(slot.0));
            }
            if !found.is_empty() {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

impl Workspace<'_> {
    /// The rows whose values in `columns` have each key. Those that are added later are left out.
    pub fn matches(&self, table: &Relation, columns: &[ColumnId], keys: &[Key]) -> Result<Matches> {
        self.note_keys(table, Some(columns), keys);
        let sources =
            self.sources(table).map(|(rows, version)| rows.matches(columns, keys, version));
        let batches = Box::new(sources.collect::<Result<Vec<_>>>()?.into_iter().flatten());
        Ok(Matches { table: table.definition.id, batches })
    }

    /// All of [`Workspace::matches`], for keys that have few rows each.
    pub fn lookup(&self, table: &Relation, columns: &[ColumnId], keys: &[Key]) -> Result<Found> {
        let (mut matches, mut all) = (self.matches(table, columns, keys)?, Vec::new());
        while let Some(found) = matches.next(self)? {
            all.extend(found);
        }
        all.sort_unstable();
        Ok(all)
    }

    /// Whether a row has each key.
    pub fn holds(&self, table: &Relation, columns: &[ColumnId], keys: &[Key]) -> Result<Vec<bool>> {
        self.note_keys(table, Some(columns), keys);
        let (none, mut held) = (RoaringTreemap::new(), vec![false; keys.len()]);
        let removed = self.overlay(table.definition.id).map_or(&none, |overlay| &overlay.removed);
        for (rows, version) in self.sources(table) {
            let found = rows.holds(columns, keys, version, removed)?;
            held.iter_mut().zip(found).for_each(|(held, found)| *held |= found);
        }
        Ok(held)
    }

    /// The committed rows of a table, unless all are removed, and the draft's own.
    fn sources<'t>(&'t self, table: &'t Relation) -> impl Iterator<Item = (&'t Table, Version)> {
        let overlay = self.overlay(table.definition.id);
        let committed = Some((&**table.rows(), self.snapshot.version()))
            .filter(|_| overlay.is_none_or(|overlay| !overlay.is_cleared));
        committed.into_iter().chain(overlay.map(|overlay| (&*overlay.added, Table::LATEST)))
    }
}

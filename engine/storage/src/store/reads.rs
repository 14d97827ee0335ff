//! What a serializable transaction has read.
//!
//! It reads one snapshot, and commits only if each read would give the same rows at the moment of
//! its commit. So it could have run whole at that moment, and the order of commits is a serial
//! order. One that writes nothing could have run at its snapshot, and is never refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashSet;
use roaring::RoaringTreemap;

use super::condition::Matcher;
use super::draft::in_batches;
use super::{Catalog, Relation, Snapshot, Table};
use crate::data::Key;
use crate::{ColumnId, Error, RelationId, Result, bail};

/// Past so many filters, or so many bytes of keys, a table counts as read whole.
const MAX_FILTERS: usize = 256;
const MAX_KEY_BYTES: usize = 1 << 20;

/// The reads of one transaction, and the snapshot that answered them.
pub struct Reads {
    snapshot: Snapshot,
    tables: BTreeMap<RelationId, TableReads>,
}

#[derive(Default)]
struct TableReads {
    is_whole: bool,
    /// Each with the revision whose columns it tests.
    filters: Vec<(Arc<Table>, Arc<[Matcher]>)>,
    /// The keys that were looked up in each list of columns.
    keys: BTreeMap<Vec<ColumnId>, HashSet<Key>>,
    key_bytes: usize,
}

impl Reads {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, tables: BTreeMap::new() }
    }

    /// Takes what has been noted so far.
    pub(super) fn take(&mut self) -> Self {
        Self { snapshot: self.snapshot.clone(), tables: std::mem::take(&mut self.tables) }
    }

    /// Notes a read of the rows that pass some conditions.
    pub(super) fn note_scan(&mut self, relation: &Relation, conditions: Option<&Arc<[Matcher]>>) {
        let Some(reads) = self.of(relation) else { return };
        match conditions.filter(|all| !all.is_empty() && reads.filters.len() < MAX_FILTERS) {
            Some(conditions) => reads.filters.push((relation.rows().clone(), conditions.clone())),
            None => *reads = TableReads::whole(),
        }
    }

    /// Notes a read of the rows whose values in `columns` have one of `keys`.
    pub(super) fn note_keys(&mut self, relation: &Relation, columns: &[ColumnId], keys: &[Key]) {
        let is_committed = self
            .snapshot
            .catalog()
            .get(relation.definition.id)
            .is_some_and(|known| known.definition.revision == relation.definition.revision);
        let Some(reads) = self.of(relation) else { return };
        let held = reads.keys.entry(columns.into()).or_default();
        for key in keys.iter().filter(|&key| held.insert(key.clone())) {
            reads.key_bytes += size_of::<Key>() + key.heap_bytes();
        }
        if reads.key_bytes > MAX_KEY_BYTES || !is_committed {
            *reads = TableReads::whole();
        }
    }

    /// Where to note a read, unless that would add nothing. Reading a view is reading its tables.
    fn of(&mut self, relation: &Relation) -> Option<&mut TableReads> {
        if relation.definition.view.is_some() {
            let inputs = self.snapshot.catalog().inputs(&relation.definition);
            self.tables.extend(inputs.into_iter().map(|id| (id, TableReads::whole())));
            return None;
        }
        Some(self.tables.entry(relation.definition.id).or_default()).filter(|reads| !reads.is_whole)
    }

    /// Checks them against everything applied, whose relations are `latest`.
    pub(super) fn check(&self, latest: &Arc<Catalog>) -> Result<()> {
        // Names, and the catalog's own tables, are read without being noted.
        if !Arc::ptr_eq(latest, self.snapshot.catalog()) {
            bail!(Conflict, "another transaction changed the schema that this one read");
        }
        for (&id, reads) in &self.tables {
            if let Some(table) = latest.get(id).filter(|table| table.definition.view.is_none())
                && table.has_changed_since(self.snapshot.version())
                && (reads.is_whole
                    || self.misses_a_key(table, reads)?
                    || self.misses_a_row(table, reads)?)
            {
                bail!(
                    Conflict,
                    "another transaction changed rows of \"{}\" that this one read",
                    table.definition.name
                );
            }
        }
        Ok(())
    }

    fn misses_a_key(&self, table: &Relation, reads: &TableReads) -> Result<bool> {
        for (columns, keys) in &reads.keys {
            let keys = Vec::from_iter(keys.iter().cloned());
            let slots = |version| {
                let mut slots = RoaringTreemap::new();
                for found in table.rows().matches(columns, &keys, version)? {
                    slots.extend(found?.into_iter().map(|(_, slot)| slot.0));
                }
                Ok::<_, Error>(slots)
            };
            if slots(self.snapshot.version())? != slots(Table::LATEST)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a row that has come or gone passes one of the filters.
    fn misses_a_row(&self, table: &Relation, reads: &TableReads) -> Result<bool> {
        if reads.filters.is_empty() {
            return Ok(false);
        }
        let difference = table.rows().difference_from(self.snapshot.version())?;
        for slots in in_batches(&(difference.gone | difference.added)) {
            for run in table.rows().batches(&slots)? {
                for same in reads.filters.chunk_by(|a, b| Arc::ptr_eq(&a.0, &b.0)) {
                    let (rows, _) = same[0].0.fetch(&slots[run.clone()])?;
                    for (_, filter) in same {
                        let tests = filter.iter().map(|test| test.test(rows.column(test.column)));
                        let passing = tests.reduce(|a, b| Ok(&a? & &b?)).transpose()?;
                        if passing.is_none_or(|passing| passing.count_set_bits() > 0) {
                            return Ok(true);
                        }
                    }
                }
            }
        }
        Ok(false)
    }
}

impl TableReads {
    fn whole() -> Self {
        Self { is_whole: true, ..Self::default() }
    }
}

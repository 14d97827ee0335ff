//! New rows whose keys may be taken: they are left out, or replace the rows that have those keys.
//!
//! The result is that of writing the rows one by one. They are written a *run* at a time: as many
//! in a row as share no key with one another.

use std::ops::Range;

use freshet_storage::data::{Batch, Key};
use freshet_storage::{ColumnId, Definition, Error, Result, Rule, Slot, error};
use hashbrown::HashSet;

use super::keys::describe;
use super::table::Write;

/// The primary key, or a unique index.
pub(crate) struct UniqueKey {
    pub name: String,
    columns: Vec<ColumnId>,
    pub places: Vec<usize>,
}

impl UniqueKey {
    /// All that a table has, with its primary key first.
    pub fn all(table: &Definition) -> Vec<Self> {
        let primary = table.constraints.iter().find(|c| c.rule == Rule::PrimaryKey);
        let primary = table.key_ids().map(|ids| (primary.map_or("", |c| &c.name), ids));
        let indexes = table.indexes.iter().filter(|index| index.is_unique);
        let indexes = indexes.map(|index| (&*index.name, index.column_ids().collect()));
        let key = |(name, columns): (&str, Vec<_>)| Self {
            name: name.into(),
            places: table.places_of(columns.iter().copied()),
            columns,
        };
        primary.into_iter().chain(indexes).map(key).collect()
    }
}

/// Admitted rows, with their values for the keys on which they may conflict.
pub(crate) struct Proposed<'k> {
    pub rows: Batch,
    arbiters: &'k [UniqueKey],
    /// For each arbiter, the key of each row. With a NULL there is none.
    keys: Vec<Vec<Option<Key>>>,
}

impl<'k> Proposed<'k> {
    pub fn new(rows: Batch, arbiters: &'k [UniqueKey]) -> Self {
        let keys = arbiters.iter().map(|arbiter| rows.keys_without_null(&arbiter.places)).collect();
        Self { rows, arbiters, keys }
    }

    /// The run that begins at `start`.
    pub fn run_from(&self, start: usize) -> Range<usize> {
        let mut seen = HashSet::new();
        let mut is_fresh = |row| self.keys_of(row).all(|key| seen.insert(key));
        start..(start..self.rows.len()).find(|&row| !is_fresh(row)).unwrap_or(self.rows.len())
    }

    /// For each of some rows, the row of the table that has its first key that is taken.
    pub fn holders(&self, run: Range<usize>, write: &Write) -> Result<Vec<Option<Slot>>> {
        let mut holders = vec![None; run.len()];
        for arbiter in (0..self.arbiters.len()).rev() {
            for (row, slot) in self.holders_of(arbiter, run.clone(), write)? {
                holders[row as usize - run.start] = Some(slot);
            }
        }
        Ok(holders)
    }

    /// The error for a row that would update one that its statement has written already.
    pub fn hit_twice(&self, row: usize, table: &Definition) -> Error {
        let keys = self.arbiters.iter().map(|key| describe(table, &key.places, &self.rows, row));
        error!(
            Cardinality,
            "ON CONFLICT DO UPDATE would change the row of \"{}\" with {} a second time. Give each key once",
            table.name,
            Vec::from_iter(keys).join(" or ")
        )
    }

    fn keys_of(&self, row: usize) -> impl Iterator<Item = (usize, &Key)> {
        self.keys.iter().enumerate().filter_map(move |(at, keys)| Some((at, keys[row].as_ref()?)))
    }

    /// Those of some rows whose key for one arbiter is taken, each with the row that has it.
    fn holders_of(
        &self,
        arbiter: usize,
        run: Range<usize>,
        write: &Write,
    ) -> Result<Vec<(u32, Slot)>> {
        let keyed = run.filter_map(|row| Some((row as u32, self.keys[arbiter][row].clone()?)));
        let (rows, keys): (Vec<_>, Vec<_>) = keyed.unzip();
        let found = write.workspace.lookup(write.table, &self.arbiters[arbiter].columns, &keys)?;
        Ok(found.into_iter().map(|(at, slot)| (rows[at], slot)).collect())
    }
}

impl Write<'_, '_> {
    /// Adds those of some admitted rows whose keys are free, and returns them.
    pub(crate) fn insert_absent(&mut self, rows: Batch, arbiters: &[UniqueKey]) -> Result<Batch> {
        let proposed = Proposed::new(rows, arbiters);
        let (mut taken, mut kept) = (HashSet::new(), Vec::new());
        for (row, holder) in proposed.holders(0..proposed.rows.len(), self)?.iter().enumerate() {
            if holder.is_none() && !proposed.keys_of(row).any(|key| taken.contains(&key)) {
                taken.extend(proposed.keys_of(row));
                kept.push(row as u32);
            }
        }
        let rows = proposed.rows.take(&kept)?;
        self.insert(rows.clone()).map(|()| rows)
    }

    /// Adds admitted rows, each after deleting the rows that have one of its keys.
    pub(crate) fn replace(&mut self, rows: Batch, arbiters: &[UniqueKey]) -> Result<()> {
        let (proposed, mut start) = (Proposed::new(rows, arbiters), 0);
        while start < proposed.rows.len() {
            let (run, mut in_the_way) = (proposed.run_from(start), Vec::new());
            for arbiter in 0..arbiters.len() {
                let (rows, slots): (Vec<_>, Vec<_>) =
                    proposed.holders_of(arbiter, run.clone(), self)?.into_iter().unzip();
                if arbiter == 0 && !self.rules.moves.is_empty() {
                    self.check_moves(&slots, &proposed.rows.take(&rows)?)?;
                }
                in_the_way.extend(slots);
            }
            in_the_way.sort_unstable();
            in_the_way.dedup();
            if self.delete(&in_the_way)? > 0 {
                self.propagate()?;
            }
            self.insert(proposed.rows.slice(start, run.len()))?;
            start = run.end;
        }
        Ok(())
    }

    /// Holds rows that replace others to the transitions that an update of those would meet.
    fn check_moves(&self, slots: &[Slot], rows: &Batch) -> Result<()> {
        for run in self.table.rows().batches(slots)? {
            let before = self.workspace.fetch(self.table, &slots[run.clone()])?;
            for moves in &self.rules.moves {
                moves.enforce(
                    &self.table.definition,
                    &before,
                    &rows.slice(run.start, run.len()),
                )?;
            }
        }
        Ok(())
    }

    /// Adds admitted rows to a table with a primary key, each as an update of the row with its key
    /// if there is one.
    pub fn upsert(&mut self, rows: Batch) -> Result<()> {
        let (definition, rules) = (&self.table.definition, self.rules);
        let is_plain = rules.watched.is_empty() && rules.moves.is_empty() && !rules.is_immutable;
        if is_plain && !self.has_triggers() {
            self.workspace.check_free(definition)?;
            return self.workspace.upsert(self.table, rows);
        }
        let keys = UniqueKey::all(definition);
        let assigned = (0..definition.columns.len()).filter(|at| !keys[0].places.contains(at));
        let assigned: Vec<_> = assigned.collect();
        for rows in rows.bounded() {
            let (proposed, mut start) = (Proposed::new(rows, &keys[..1]), 0);
            while start < proposed.rows.len() {
                let run = proposed.run_from(start);
                let (mut new, mut old, mut slots) = (Vec::new(), Vec::new(), Vec::new());
                for (row, holder) in (start as u32..).zip(proposed.holders(run.clone(), self)?) {
                    if holder.is_some() { &mut old } else { &mut new }.push(row);
                    slots.extend(holder);
                }
                self.update(&slots, proposed.rows.take(&old)?, &assigned)?;
                self.insert(proposed.rows.take(&new)?)?;
                start = run.end;
                // A row that is updated again must find its children where the first time left them.
                if start < proposed.rows.len() {
                    self.propagate()?;
                }
            }
            self.propagate()?;
        }
        Ok(())
    }
}

//! Unique indexes and foreign keys, checked against the tables as a statement leaves them.
//!
//! The changes only say which keys to look at. What must hold of each is asked of the tables, so
//! the order of the changes does not matter, nor does a row that has been changed again since:
//!
//! ```text
//! a unique index    at most one row has the key
//! a foreign key     a parent has the key, or no child has it
//! ```

use freshet_storage::data::{Batch, Key};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{
    Action, ChangeBatch, Definition, Error, ForeignKey, Index, Pieces, Result, error,
};

use super::actions::action_for;

/// A foreign key, with the tables at its ends.
#[derive(Clone, Copy)]
pub(super) struct Reference<'a> {
    pub child: &'a Relation,
    pub name: &'a str,
    pub key: &'a ForeignKey,
    pub parent: &'a Relation,
}

/// Checks every key that `changes` add or remove. An error has the place of its row among them.
pub(super) fn check_changes(changes: &Pieces, workspace: &Workspace) -> Result<()> {
    let mut start = 0;
    for change in changes.batches(|_| true) {
        let change = change?;
        check_change(&change, workspace).map_err(|error| error.after_rows(start))?;
        start += change.rows();
    }
    Ok(())
}

fn check_change(change: &ChangeBatch, workspace: &Workspace) -> Result<()> {
    let catalog = workspace.catalog();
    let table = catalog.require(change.relation)?;
    for index in table.definition.indexes.iter().filter(|index| index.is_unique) {
        check_unique(table, index, change, workspace)?;
    }
    for (name, key) in table.definition.foreign_keys() {
        let parent = catalog.require(key.parent)?;
        Reference { child: table, name, key, parent }.check_children(change, workspace)?;
    }
    let Some(before) = &change.before else { return Ok(()) };
    for (child, name, key) in catalog.references(change.relation) {
        // The other actions have left no child, but a default may be the very key that went.
        if let Action::NoAction | Action::SetDefault = action_for(key, change) {
            let reference = Reference { child, name, key, parent: table };
            let (rows, keys) = change.leaving_keys(&reference.referenced_places());
            if let Some(at) = reference.first_broken(&keys, workspace)? {
                return Err(reference.still_used(before, rows[at]));
            }
        }
    }
    Ok(())
}

pub(super) fn check_unique(
    table: &Relation,
    index: &Index,
    change: &ChangeBatch,
    workspace: &Workspace,
) -> Result<()> {
    let (definition, columns) = (&table.definition, Vec::from_iter(index.column_ids()));
    let places = definition.places_of(index.column_ids());
    let (rows, keys) = change.entering_keys(&places);
    let Some(after) = change.after.as_ref().filter(|_| !keys.is_empty()) else { return Ok(()) };
    let mut holders = vec![0_usize; keys.len()];
    workspace.lookup(table, &columns, &keys)?.into_iter().for_each(|(at, _)| holders[at] += 1);
    let Some(at) = holders.iter().position(|&count| count > 1) else { return Ok(()) };
    Err(error!(
        DuplicateKey,
        "two rows of \"{}\" would have {}, which breaks the unique constraint \"{}\"",
        definition.name,
        describe(definition, &places, after, rows[at]),
        index.name
    )
    .at_row(rows[at]))
}

impl Reference<'_> {
    /// The places of its columns in the child.
    pub fn places(self) -> Vec<usize> {
        self.child.definition.places_of(self.key.columns.iter().copied())
    }

    /// The places of the columns that it refers to in the parent.
    pub fn referenced_places(self) -> Vec<usize> {
        self.parent.definition.places_of(self.key.referenced.iter().copied())
    }

    /// Checks that the rows that a change gives the child have their parents.
    pub fn check_children(self, change: &ChangeBatch, workspace: &Workspace) -> Result<()> {
        let (places, child) = (self.places(), &self.child.definition);
        let (rows, keys) = change.entering_keys(&places);
        let Some((at, after)) = self.first_broken(&keys, workspace)?.zip(change.after.as_ref())
        else {
            return Ok(());
        };
        Err(error!(
            ForeignKey,
            "a row of \"{}\" with {} breaks the foreign key \"{}\": \"{}\" has no such row",
            child.name,
            describe(child, &places, after, rows[at]),
            self.name,
            self.parent.definition.name
        )
        .at_row(rows[at]))
    }

    /// The place of the first of `keys` that a child has and no parent.
    fn first_broken(self, keys: &[Key], workspace: &Workspace) -> Result<Option<usize>> {
        if keys.is_empty() {
            return Ok(None);
        }
        let has_parent = workspace.holds(self.parent, &self.key.referenced, keys)?;
        let lacking = keys.iter().enumerate().filter(|(at, _)| !has_parent[*at]);
        let (places, keys): (Vec<_>, Vec<_>) = lacking.map(|(at, key)| (at, key.clone())).unzip();
        if keys.is_empty() {
            return Ok(None);
        }
        let has_child = workspace.holds(self.child, &self.key.columns, &keys)?;
        Ok(has_child.iter().position(|&has| has).map(|at| places[at]))
    }

    /// The error for a row of the parent that has gone or changed, and still has a child.
    pub fn still_used(self, parents: &Batch, row: usize) -> Error {
        let parent = &self.parent.definition;
        error!(
            ForeignKey,
            "the row of \"{}\" with {} is still referred to by the foreign key \"{}\" of \"{}\". Change or delete those rows first",
            parent.name,
            describe(parent, &self.referenced_places(), parents, row),
            self.name,
            self.child.definition.name
        )
    }

    /// An error that its action met in the child.
    pub fn blame(self, error: &Error) -> Error {
        let (name, child) = (self.name, &self.child.definition.name);
        error.within(format_args!("foreign key \"{name}\" of \"{child}\""))
    }
}

/// Some columns of a row, as `(a, b) = (1, x)`.
pub(super) fn describe(table: &Definition, places: &[usize], rows: &Batch, row: usize) -> String {
    let names: Vec<_> = places.iter().map(|&place| table.columns[place].name()).collect();
    let value = |&place: &usize| format!("{:.200}", rows.value(row, place).to_string());
    format!("({}) = ({})", names.join(", "), Vec::from_iter(places.iter().map(value)).join(", "))
}

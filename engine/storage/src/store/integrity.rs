//! Unique indexes and foreign keys under races.
//!
//! Two transactions can each keep a rule in their own snapshots and break it together, with no row
//! in common. So the later commit is checked against the tables as it would leave them:
//!
//! ```text
//! it has              another may have         so it must be that
//! added a unique key  added the same           no other row has the key
//! added a child       removed its parent       a parent has the key
//! removed a parent    added a child            no child has the key, or another parent has it
//! ```
//!
//! Only the other table, the one that could have been raced, is looked at, and only if it has changed.

use hashbrown::{HashMap, HashSet};
use roaring::RoaringTreemap;

use super::{Applied, Relation, Table};
use crate::data::{Batch, Key, Zeros};
use crate::{ChangeBatch, ColumnId, ForeignKey, RelationId, Result, Version, bail};

/// Keys to be found among a commit's own rows are gathered up to this size for each pass over those.
const SOUGHT_BYTES: usize = 8 << 20;

/// Some rows by their places, and the key of each.
type KeyedRows = (Vec<usize>, Vec<Key>);

/// Checks a commit's writes to one table against everything applied. Its statements have checked
/// them at versions from `checked` on, so what fails now is a conflict.
pub(super) fn check(next: &Applied, table: RelationId, checked: Version) -> Result<()> {
    let table = next.catalog.require(table)?;
    let definition = &table.definition;
    let mut unique = definition.indexes.iter().filter(|index| index.is_unique).peekable();
    if unique.peek().is_some() && table.has_changed_since(checked) {
        let others = Survivors::of(table, next)?;
        for index in unique {
            let columns: Vec<_> = index.column_ids().collect();
            for keys in changed_keys(next, table, &columns, ChangeBatch::entering_keys) {
                if others.have(&columns, &keys?)?.contains(&true) {
                    bail!(
                        Conflict,
                        "another transaction added the same value to \"{}\" of \"{}\" first",
                        index.name,
                        definition.name
                    );
                }
            }
        }
    }
    for (name, key) in definition.foreign_keys() {
        let parent = next.catalog.require(key.parent)?;
        if !parent.has_changed_since(checked) {
            continue;
        }
        let keys = changed_keys(next, table, &key.columns, ChangeBatch::entering_keys);
        if !all_have_parents(keys, parent, key, next)? {
            bail!(
                Conflict,
                "another transaction removed a row of \"{}\" that the foreign key \"{name}\" of \"{}\" needs",
                parent.definition.name,
                definition.name
            );
        }
    }
    for (child, name, key) in next.catalog.references(definition.id) {
        if !child.has_changed_since(checked) {
            continue;
        }
        let children = Survivors::of(child, next)?;
        let keys = changed_keys(next, table, &key.referenced, ChangeBatch::leaving_keys);
        let in_use = keys.map(|keys| children.select(&key.columns, keys?, true));
        if !all_have_parents(in_use, table, key, next)? {
            bail!(
                Conflict,
                "another transaction made the foreign key \"{name}\" of \"{}\" refer to a row that this one removes from \"{}\"",
                child.definition.name,
                definition.name
            );
        }
    }
    Ok(())
}

/// Whether the commit leaves `parent` with a row for each of `keys`.
fn all_have_parents(
    keys: impl Iterator<Item = Result<Vec<Key>>>,
    parent: &Relation,
    key: &ForeignKey,
    next: &Applied,
) -> Result<bool> {
    let mut keys = keys.filter(|keys| !keys.as_ref().is_ok_and(Vec::is_empty)).peekable();
    if keys.peek().is_none() {
        return Ok(true);
    }
    let (parents, id) = (Survivors::of(parent, next)?, parent.definition.id);
    let places = parent.definition.places_of(key.referenced.iter().copied());
    while keys.peek().is_some() {
        let (mut sought, mut bytes) = (HashSet::new(), 0);
        while bytes < SOUGHT_BYTES
            && let Some(keys) = keys.next()
        {
            let lacking = parents.select(&key.referenced, keys?, false)?;
            bytes += lacking.iter().map(|key| size_of::<Key>() + key.heap_bytes()).sum::<usize>();
            sought.extend(lacking);
        }
        let mut own = next.commit.pieces.batches(|relation| relation == id);
        while !sought.is_empty() {
            let Some(change) = own.next().transpose()? else { return Ok(false) };
            for key in
                change.after.iter().flat_map(|rows| Key::of_batch(rows, &places, Zeros::Equal))
            {
                sought.remove(&key);
            }
        }
    }
    Ok(true)
}

/// The keys in `columns` that `side` takes from each of a commit's changes to a table.
fn changed_keys<'a>(
    next: &'a Applied,
    table: &'a Relation,
    columns: &'a [ColumnId],
    side: fn(&ChangeBatch, &[usize]) -> KeyedRows,
) -> impl Iterator<Item = Result<Vec<Key>>> {
    next.commit.pieces.batches(|id| id == table.definition.id).map(move |change| {
        let change = change?;
        // A row that is deleted lacks a column that this commit adds. No other commit knows of that.
        let definition = &next.relation(&change).map_or(table, |revision| revision).definition;
        let places: Option<Vec<_>> = columns.iter().map(|&id| definition.place_of(id)).collect();
        Ok(places.map_or(Vec::new(), |places| side(&change, &places).1))
    })
}

/// The rows of a table that are applied, and that a commit leaves as they are.
struct Survivors<'a> {
    table: &'a Relation,
    removed: RoaringTreemap,
}

impl<'a> Survivors<'a> {
    fn of(table: &'a Relation, next: &Applied) -> Result<Self> {
        let mut removed = RoaringTreemap::new();
        for change in next.commit.pieces.batches(|id| id == table.definition.id) {
            removed.extend(change?.slots.iter().map(|slot| slot.0));
        }
        Ok(Self { table, removed })
    }

    /// Whether one of them has each key.
    fn have(&self, columns: &[ColumnId], keys: &[Key]) -> Result<Vec<bool>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.table.rows().holds(columns, keys, Table::LATEST, &self.removed)
    }

    /// The keys that one of them has, or those that none has.
    fn select(&self, columns: &[ColumnId], keys: Vec<Key>, held: bool) -> Result<Vec<Key>> {
        let found = self.have(columns, &keys)?;
        Ok(keys.into_iter().zip(found).filter(|(_, is)| *is == held).map(|(key, _)| key).collect())
    }
}

impl Batch {
    /// The key of each row in the columns at `places`. One with a NULL there equals no other, and
    /// has none.
    pub fn keys_without_null(&self, places: &[usize]) -> Vec<Option<Key>> {
        let is_null = |row, place: usize| match self {
            Self::Rows(rows) => rows.row(row)[place].is_null(),
            Self::Columns(columns) => columns[place].is_null(row),
        };
        let keys = Key::of_batch(self, places, Zeros::Equal).into_iter().enumerate();
        keys.map(|(row, key)| places.iter().all(|&at| !is_null(row, at)).then_some(key)).collect()
    }
}

impl ChangeBatch {
    /// The different keys in the columns at `places` that its rows come to have, and for each, the
    /// last row that does.
    pub fn entering_keys(&self, places: &[usize]) -> KeyedRows {
        differing_keys(&self.after, &self.before, places)
    }

    /// The same for the keys that its rows cease to have.
    pub fn leaving_keys(&self, places: &[usize]) -> KeyedRows {
        differing_keys(&self.before, &self.after, places)
    }
}

fn differing_keys(image: &Option<Batch>, other: &Option<Batch>, places: &[usize]) -> KeyedRows {
    let Some(image) = image else { return Default::default() };
    let others = other.as_ref().map(|other| Key::of_batch(other, places, Zeros::Equal));
    let (mut rows, mut keys, mut known) = (Vec::new(), Vec::new(), HashMap::new());
    for (row, key) in image.keys_without_null(places).into_iter().enumerate() {
        let Some(key) = key.filter(|key| others.as_ref().is_none_or(|all| all[row] != *key)) else {
            continue;
        };
        match *known.entry(key.clone()).or_insert(keys.len()) {
            place if place < keys.len() => rows[place] = row,
            _ => {
                rows.push(row);
                keys.push(key);
            }
        }
    }
    (rows, keys)
}

//! The changes of one mirror that wait to be written as batches.
//!
//! With a key, only the last change of each key matters. Without one the table is a bag of rows, so
//! its inserts and deletes can be taken in any order, and a delete removes one of the equal rows.

use std::collections::HashMap;

use freshetdb::{ColumnarBuffer, Row, Transaction, Value};

use super::Result;
use super::layout::{BATCH_BYTES, Layout};
use super::names::quote;
use super::pgoutput::{Cell, Change};
use super::session::malformed;

const UNFIT: &str = "the log has a value of it that Freshet cannot hold";
const UNMATCHED: &str = "the log changes a row of it that cannot be found in its mirror";

pub struct Pending {
    layout: Layout,
    /// Each key that has changed, with its row unless it is deleted, and its place in that list.
    latest: Vec<(Vec<Value>, Option<Vec<Value>>)>,
    places: HashMap<Vec<Value>, usize>,
    /// For a table with no key. Rows to delete are text, since values that differ may be equal in SQL.
    inserted: ColumnarBuffer,
    deleted: HashMap<Vec<Option<String>>, u64>,
    divergence: Option<&'static str>,
}

impl Pending {
    pub fn new(layout: Layout) -> Self {
        let (inserted, (latest, places, deleted)) = (layout.buffer(), Default::default());
        Self { layout, latest, places, inserted, deleted, divergence: None }
    }

    /// Why only a copy can mend the mirror, if that is so.
    pub fn divergence(&self) -> Option<&'static str> {
        self.divergence
    }

    /// Returns roughly the memory that the change takes here.
    pub fn add(&mut self, transaction: &mut Transaction, change: &Change) -> Result<usize> {
        let read = |cells: &Option<Vec<Cell>>| cells.as_ref().map(|it| self.read(it)).transpose();
        let (Ok(old), Ok(new)) = (read(&change.old), read(&change.new)) else {
            // A value that does not fit stays in the log, but may have left the table. If not, the copy says so.
            self.divergence.get_or_insert(UNFIT);
            return Ok(change.bytes());
        };
        let outcome = match self.layout.key.is_empty() {
            true => self.add_to_bag(change.is_insert, old, new)?,
            false => self.add_by_key(transaction, old, new)?,
        };
        if outcome.is_none() {
            self.divergence.get_or_insert(UNMATCHED);
        }
        Ok(change.bytes() + outcome.unwrap_or(0))
    }

    /// A value is `None` if the log lacks it.
    fn read(&self, cells: &[Cell]) -> Result<Vec<Option<Value>>> {
        if cells.len() != self.layout.types.len() {
            return Err(malformed());
        }
        let value = |(place, cell): (usize, &Cell)| match cell {
            Cell::Null => Ok(Some(Value::Null)),
            Cell::Unchanged => Ok(None),
            Cell::Text(text) => self.layout.value(place, text).map(Some),
        };
        cells.iter().enumerate().map(value).collect()
    }

    /// This and the next give the bytes that they fetched from the mirror, or `None` if they lack a row.
    fn add_to_bag(
        &mut self,
        is_insert: bool,
        old: Option<Vec<Option<Value>>>,
        new: Option<Vec<Option<Value>>>,
    ) -> Result<Option<usize>> {
        let old: Option<Vec<Value>> = old.and_then(|old| old.into_iter().collect());
        match &old {
            Some(old) => *self.deleted.entry(texts(old)).or_default() += 1,
            None if is_insert => {}
            None => return Ok(None),
        }
        if let Some(new) = new {
            let Some(row) = complete(new, old.as_deref()) else { return Ok(None) };
            self.inserted.push(row)?;
        }
        Ok(Some(0))
    }

    fn add_by_key(
        &mut self,
        transaction: &mut Transaction,
        old: Option<Vec<Option<Value>>>,
        new: Option<Vec<Option<Value>>>,
    ) -> Result<Option<usize>> {
        let key = old.as_ref().or(new.as_ref()).and_then(|row| {
            let value = |&place: &usize| row[place].clone().filter(|value| !value.is_null());
            self.layout.key.iter().map(value).collect::<Option<Vec<_>>>()
        });
        let Some(key) = key else { return Ok(None) };
        let former = match new.as_ref().is_some_and(|new| new.contains(&None)) {
            true => self.find(transaction, &key)?,
            false => None,
        };
        let mut fetched = self.layout.buffer();
        if let Some(former) = &former {
            fetched.push(former.iter().cloned())?;
        }
        if old.is_some() {
            self.set(key, None);
        }
        if let Some(new) = new {
            let Some(row) = complete(new, former.as_deref()) else { return Ok(None) };
            self.set(self.layout.key.iter().map(|&place| row[place].clone()).collect(), Some(row));
        }
        Ok(Some(fetched.bytes()))
    }

    fn set(&mut self, key: Vec<Value>, row: Option<Vec<Value>>) {
        let place = *self.places.entry(key.clone()).or_insert(self.latest.len());
        match self.latest.get_mut(place) {
            Some((_, latest)) => *latest = row,
            None => self.latest.push((key, row)),
        }
    }

    /// The row that a key has, after the changes so far.
    fn find(&self, transaction: &mut Transaction, key: &[Value]) -> Result<Option<Vec<Value>>> {
        if let Some(&place) = self.places.get(key) {
            return Ok(self.latest[place].1.clone());
        }
        let names: Vec<_> = self.layout.names.iter().map(|name| quote(name)).collect();
        let terms = self.layout.key.iter().zip(1..);
        let terms: Vec<_> = terms.map(|(&place, n)| format!("{} = ${n}", names[place])).collect();
        let (list, table) = (names.join(", "), self.layout.target.quoted());
        let sql = format!("SELECT {list} FROM {table} WHERE {}", terms.join(" AND "));
        Ok(transaction.query_opt::<Row>(&sql, key)?.map(|row| row.values()))
    }

    pub fn write(&mut self, transaction: &mut Transaction) -> Result<()> {
        self.write_by_key(transaction)?;
        self.layout.append(transaction, &mut self.inserted)?;
        self.delete_from_bag(transaction)
    }

    fn write_by_key(&mut self, transaction: &mut Transaction) -> Result<()> {
        let Layout { target, names, types, key, .. } = &self.layout;
        let key_types: Vec<_> = key.iter().map(|&place| types[place]).collect();
        let (mut gone, mut rows) = (ColumnarBuffer::new(key_types), self.layout.buffer());
        self.places.clear();
        for (key, row) in self.latest.drain(..) {
            match row {
                Some(row) => rows.push(row)?,
                None => gone.push(key)?,
            }
        }
        if !gone.is_empty() {
            let keys = gone.to_batch(key.iter().map(|&place| &names[place]))?;
            transaction.delete(&target.to_string(), &keys)?;
        }
        if !rows.is_empty() {
            transaction.upsert(&target.to_string(), &self.layout.batch(&mut rows)?)?;
        }
        Ok(())
    }

    /// SQL cannot delete one of several equal rows. So all go, in one scan, and the rest come back.
    fn delete_from_bag(&mut self, transaction: &mut Transaction) -> Result<()> {
        let mut deleted = std::mem::take(&mut self.deleted);
        if deleted.is_empty() {
            return Ok(());
        }
        let (mut lists, mut terms, mut results, mut arrays) = (vec![], vec![], vec![], vec![]);
        for (place, (name, to)) in self.layout.names.iter().zip(&self.layout.types).enumerate() {
            let name = quote(name);
            lists.push(format!("unnest(CAST(${} AS TEXT[])) AS c{place}", place + 1));
            terms.push(format!("(t.{name} IS NOT DISTINCT FROM CAST(gone.c{place} AS {to}))"));
            results.push(format!("t.{name}"));
            arrays.push(deleted.keys().map(|row| row[place].clone()).collect::<Vec<_>>());
        }
        let sql = format!(
            "DELETE FROM {} AS t USING (SELECT {}) AS gone WHERE {} RETURNING {}",
            self.layout.target.quoted(),
            lists.join(", "),
            terms.join(" AND "),
            results.join(", "),
        );
        for row in transaction.query(&sql, arrays)? {
            let row = row?.values();
            match deleted.get_mut(&texts(&row)) {
                Some(count @ 1..) => *count -= 1,
                _ => self.inserted.push(row)?,
            }
            if self.inserted.bytes() >= BATCH_BYTES {
                self.layout.append(transaction, &mut self.inserted)?;
            }
        }
        if deleted.values().any(|&count| count > 0) {
            self.divergence.get_or_insert(UNMATCHED);
        }
        self.layout.append(transaction, &mut self.inserted)
    }
}

/// Takes the values that the log lacks from the row as it was.
fn complete(row: Vec<Option<Value>>, former: Option<&[Value]>) -> Option<Vec<Value>> {
    let values = row.into_iter().enumerate();
    values.map(|(place, value)| value.or_else(|| Some(former?[place].clone()))).collect()
}

fn texts(row: &[Value]) -> Vec<Option<String>> {
    row.iter().map(|value| (!value.is_null()).then(|| value.to_string())).collect()
}

//! Keeps the set of mirrors, and their definitions, in step with PostgreSQL's catalog.

use std::collections::BTreeMap;

use super::Applier;
use crate::host::Failure;
use crate::postgres::Result;
use crate::postgres::catalog::Table;
use crate::postgres::evolution::evolve;
use crate::postgres::mirror::Mirror;
use crate::postgres::pgoutput::Shape;

const REDEFINED: &str = "it is new to the source, or the log cannot describe how it was altered";

impl Applier<'_> {
    /// Call it before reading the tables for [`Applier::review`].
    pub fn begin_survey(&mut self) {
        self.looked_up.clear();
    }

    /// Takes in the DDL that no row has followed. The log must have been read up to the survey.
    pub fn review(&mut self, tables: &[Table]) -> Result<()> {
        self.transaction()?;
        for table in tables {
            if !self.looked_up.contains(&table.oid) {
                self.adapt(&table.shape(), table)?;
            }
        }
        for place in 0..self.mirrors.len() {
            let oid = self.mirrors[place].table.oid;
            let is_published =
                self.looked_up.contains(&oid) || tables.iter().any(|it| it.oid == oid);
            if self.mirrors[place].is_followed && !is_published {
                self.abandon(place)?;
            }
        }
        Ok(())
    }

    /// Gives each table of a snapshot its mirror, and returns the places of those that are left
    /// empty for a copy. The log must have been read up to the snapshot, and no further.
    ///
    /// A mirror stays with its name where it can. So when a migration puts a new table in the place
    /// of an old one, the views carry on.
    pub fn align(&mut self, tables: Vec<Table>) -> Result<Vec<usize>> {
        let (source, mut targets) = (self.source, BTreeMap::new());
        for Table { name, .. } in &tables {
            if let Some(other) = targets.insert(source.options.target(name), name.clone()) {
                return Err(Failure::Lasting(format!(
                    "{other} and {name} would have the same name here. Leave out the option \"schema\", or use two sources"
                )));
            }
        }
        self.transaction()?;
        self.write()?;
        self.pending.clear();
        let (mut former, stale) =
            (std::mem::take(&mut self.mirrors), std::mem::take(&mut self.stale));
        let mut empty = Vec::new();
        for table in tables {
            let target = source.options.target(&table.name);
            let is_same = |mirror: &Mirror| mirror.is_followed && mirror.table.oid == table.oid;
            let is_renamed = |it: &Mirror| is_same(it) && !targets.contains_key(&it.target);
            let place = former.iter().position(|mirror| mirror.target == target);
            let found = place.or_else(|| former.iter().position(is_renamed));
            let found = found.map(|place| former.remove(place));
            let reason = stale.get(&table.oid).copied();
            let current = found.as_ref().filter(|it| is_same(it) && reason.is_none());
            let evolved = current.and_then(|mirror| evolve(&mirror.table, &table.shape(), &table));
            if evolved.is_none() && self.position.is_some() {
                let (connector, reason) =
                    (&source.task.connector().name, reason.unwrap_or(REDEFINED));
                tracing::warn!(connector, "copying {}, since {reason}", table.name);
            }
            empty.extend(evolved.is_none().then_some(self.mirrors.len()));
            let transaction = self.transaction()?;
            let mirror = match (found, evolved) {
                (Some(mut mirror), Some(evolved)) => {
                    mirror.follow(source, transaction, evolved).map(|()| mirror)
                }
                (Some(mut mirror), None) => {
                    mirror.reset(source, transaction, table).map(|()| mirror)
                }
                (None, _) => Mirror::create(source, transaction, table),
            };
            self.mirrors.push(mirror?);
        }
        self.mirrors.extend(former.into_iter().map(|left| Mirror { is_followed: false, ..left }));
        self.have_mirrors_changed = true;
        Ok(empty)
    }

    /// Alters a table's mirror to a shape, or else notes that it needs a copy.
    pub(super) fn adapt(&mut self, shape: &Shape, now: &Table) -> Result<()> {
        let target = self.source.options.target(&shape.name);
        let holder = self.mirrors.iter().position(|mirror| mirror.target == target);
        let place = self.place_of(now.oid).filter(|&place| holder.is_none_or(|it| it == place));
        let place = place.filter(|_| !self.stale.contains_key(&now.oid));
        let evolved = place.and_then(|place| evolve(&self.mirrors[place].table, shape, now));
        let Some((place, table)) = place.zip(evolved) else {
            self.stale.entry(now.oid).or_insert(REDEFINED);
            return Ok(());
        };
        if holder.is_none() || self.mirrors[place].table != table {
            self.unbind(now.oid)?;
            let (transaction, _) = self.transaction.as_mut().expect("the caller has begun it");
            self.mirrors[place].follow(self.source, transaction, table)?;
            self.have_mirrors_changed = true;
        }
        Ok(())
    }

    /// Stops following a table. Its mirror keeps its rows.
    pub(super) fn abandon(&mut self, place: usize) -> Result<()> {
        self.unbind(self.mirrors[place].table.oid)?;
        (self.mirrors[place].is_followed, self.have_mirrors_changed) = (false, true);
        Ok(())
    }
}

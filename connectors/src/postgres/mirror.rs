//! A table that the source has created in Freshet, and the DDL that keeps it like PostgreSQL's.
//!
//! A name does not prove that a table is ours, since a user may drop it and create another. So each
//! has a mark: a constraint that always holds, and is named for the source.

use std::collections::BTreeSet;

use freshetdb::{Transaction, quote_literal};
use serde::{Deserialize, Serialize};

use super::catalog::{Column, Table};
use super::layout::Layout;
use super::names::{Name, quote};
use super::{Result, Source};
use crate::host::Failure;

/// No name of PostgreSQL's is this long, so none is in its way.
const SPARE: &str = "a column that its source is altering, and that has no name for now";

#[derive(Serialize, Deserialize)]
pub struct Mirror {
    pub target: Name,
    pub table: Table,
    /// If not, the table has left the publication, and the mirror keeps the rows that it had.
    pub is_followed: bool,
}

fn mark(source: &Source) -> String {
    format!("made_by_source_{}", source.task.connector().id)
}

/// The tables that bear the source's mark.
pub fn marked(source: &Source, transaction: &mut Transaction) -> Result<BTreeSet<Name>> {
    let names: Vec<(String, String)> = transaction.query_as(
        "SELECT table_schema, table_name FROM information_schema.table_constraints WHERE constraint_name = $1",
        (mark(source),),
    )?;
    Ok(names.into_iter().map(|(schema, bare)| Name { schema, bare }).collect())
}

impl Mirror {
    pub fn create(source: &Source, transaction: &mut Transaction, table: Table) -> Result<Self> {
        let target = source.options.target(&table.name);
        make_room(transaction, &target)?;
        let layout = Layout::new(&table, &target, &source.options)?;
        let mut parts: Vec<_> = table.columns.iter().map(definition).collect();
        parts.extend(primary_key(&layout));
        parts.push(format!("CONSTRAINT {} CHECK (true)", mark(source)));
        let create = format!("CREATE TABLE {} ({})", target.quoted(), parts.join(", "));
        transaction.execute(&create, ()).map_err(|cause| Failure::from(cause).within(&target))?;
        Ok(Self { target, table, is_followed: true })
    }

    pub fn layout(&self, source: &Source) -> Result<Layout> {
        Layout::new(&self.table, &self.target, &source.options)
    }

    /// Takes a definition that needs no copy of the rows.
    pub fn follow(
        &mut self,
        source: &Source,
        transaction: &mut Transaction,
        table: Table,
    ) -> Result<()> {
        self.rename(transaction, source.options.target(&table.name))?;
        let layout = Layout::new(&table, &self.target, &source.options)?;
        let initial = |place: usize| {
            let text = table.columns[place].initial.as_ref();
            text.map(|text| Ok(layout.value(place, text.as_bytes())?.to_string())).transpose()
        };
        self.change_columns(transaction, &table, initial)?;
        self.table = table;
        Ok(())
    }

    /// Removes every row, and takes any definition. The views on the mirror stay, if they can.
    pub fn reset(
        &mut self,
        source: &Source,
        transaction: &mut Transaction,
        table: Table,
    ) -> Result<()> {
        self.rename(transaction, source.options.target(&table.name))?;
        if !self.is_followed || self.table.oid != table.oid {
            self.match_columns_by_name(&table);
        }
        self.truncate(transaction)?;
        let has_new_key = self.table.key != table.key;
        if has_new_key {
            self.drop_key(transaction)?;
        }
        self.change_columns(transaction, &table, |_| Ok(None))?;
        for column in &table.columns {
            let (name, to) = (quote(&column.name), column.base.sql_type());
            if self.table.column(column.number).is_some_and(|old| old.base.sql_type() != to) {
                self.alter(transaction, &format!("ALTER COLUMN {name} TYPE {to} USING NULL"))?;
            }
        }
        (self.table, self.is_followed) = (table, true);
        if let Some(key) = primary_key(&self.layout(source)?).filter(|_| has_new_key) {
            self.alter(transaction, &format!("ADD {key}"))?;
        }
        Ok(())
    }

    pub fn truncate(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.execute(&format!("TRUNCATE {}", self.target.quoted()), ())?;
        Ok(())
    }

    fn rename(&mut self, transaction: &mut Transaction, target: Name) -> Result<()> {
        if self.target == target {
            return Ok(());
        }
        make_room(transaction, &target)?;
        if self.target.schema != target.schema {
            self.alter(transaction, &format!("SET SCHEMA {}", quote(&target.schema)))?;
            self.target.schema = target.schema;
        }
        if self.target.bare != target.bare {
            self.alter(transaction, &format!("RENAME TO {}", quote(&target.bare)))?;
            self.target.bare = target.bare;
        }
        Ok(())
    }

    /// The numbers of another table's columns mean nothing here.
    fn match_columns_by_name(&mut self, table: &Table) {
        let Table { columns, key, .. } = &mut self.table;
        let numbers = key.clone();
        for column in columns {
            let namesake = table.columns.iter().find(|other| other.name == column.name);
            let number = namesake.map_or(-column.number, |other| other.number);
            if let Some(place) = numbers.iter().position(|&old| old == column.number) {
                key[place] = number;
            }
            column.number = number;
        }
    }

    fn drop_key(&self, transaction: &mut Transaction) -> Result<()> {
        let name: Option<String> = transaction.query_opt(
            "SELECT constraint_name FROM information_schema.table_constraints
             WHERE table_schema = $1 AND table_name = $2 AND constraint_type = 'PRIMARY KEY'",
            (&self.target.schema, &self.target.bare),
        )?;
        if let Some(name) = name {
            self.alter(transaction, &format!("DROP CONSTRAINT {}", quote(&name)))?;
        }
        for column in self.table.key.iter().filter_map(|&number| self.table.column(number)) {
            self.alter(
                transaction,
                &format!("ALTER COLUMN {} DROP NOT NULL", quote(&column.name)),
            )?;
        }
        Ok(())
    }

    /// Drops, renames and adds. `initial` gives the text for the rows that exist, by a column's place.
    fn change_columns(
        &self,
        transaction: &mut Transaction,
        table: &Table,
        initial: impl Fn(usize) -> Result<Option<String>>,
    ) -> Result<()> {
        let (mut actions, mut second_steps) = (Vec::new(), Vec::new());
        // A table must always have a column.
        if self.table.columns.iter().all(|old| table.column(old.number).is_none()) {
            actions.push(format!("ADD COLUMN \"{SPARE}\" BOOLEAN"));
            second_steps.push(format!("DROP COLUMN \"{SPARE}\""));
        }
        let mut renames = Vec::new();
        for old in &self.table.columns {
            let (from, spare) = (quote(&old.name), quote(&format!("{SPARE}: {}", old.number)));
            match table.column(old.number) {
                None => actions.push(format!("DROP COLUMN {from}")),
                // In two steps, since columns may trade names.
                Some(new) if new.name != old.name => {
                    actions.push(format!("RENAME COLUMN {from} TO {spare}"));
                    renames.push(format!("RENAME COLUMN {spare} TO {}", quote(&new.name)));
                }
                Some(_) => {}
            }
        }
        actions.append(&mut renames);
        for (place, new) in table.columns.iter().enumerate() {
            if self.table.column(new.number).is_some() {
                continue;
            }
            let mut add = format!("ADD COLUMN {}", definition(new));
            if let Some(text) = initial(place)? {
                add += &format!(" DEFAULT {}", quote_literal(&text));
                second_steps.push(format!("ALTER COLUMN {} DROP DEFAULT", quote(&new.name)));
            }
            actions.push(add);
        }
        actions.iter().chain(&second_steps).try_for_each(|action| self.alter(transaction, action))
    }

    fn alter(&self, transaction: &mut Transaction, action: &str) -> Result<()> {
        let altered =
            transaction.execute(&format!("ALTER TABLE {} {action}", self.target.quoted()), ());
        let place = format!("cannot alter {} as PostgreSQL's table was altered", self.target);
        altered.map(drop).map_err(|cause| Failure::from(cause).within(place))
    }
}

fn definition(column: &Column) -> String {
    format!("{} {}", quote(&column.name), column.base.sql_type())
}

fn primary_key(layout: &Layout) -> Option<String> {
    let names: Vec<_> = layout.key.iter().map(|&place| quote(&layout.names[place])).collect();
    (!names.is_empty()).then(|| format!("PRIMARY KEY ({})", names.join(", ")))
}

/// Creates a name's schema, and checks that the batch API would take the name for no other table.
fn make_room(transaction: &mut Transaction, target: &Name) -> Result<()> {
    let is_taken: bool = transaction.query_one(
        "SELECT count(*) > 0 FROM information_schema.tables
         WHERE table_schema || '.' || table_name = $1 OR table_schema = 'public' AND table_name = $1",
        (target.to_string(),),
    )?;
    if is_taken {
        return Err(Failure::Lasting(format!(
            "{target} exists, and this source did not create it. Drop it or rename it, or set the option \"schema\""
        )));
    }
    transaction.execute(&format!("CREATE SCHEMA IF NOT EXISTS {}", quote(&target.schema)), ())?;
    Ok(())
}

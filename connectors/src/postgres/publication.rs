//! The publications that a source makes for the tables that its options list.
//!
//! PostgreSQL refuses to update or delete in a table that has no replica identity, once a
//! publication wants those changes. So such a table is only ever put in a second one, of inserts.

use std::collections::{BTreeMap, BTreeSet};

use postgres_protocol::escape::escape_literal;

use super::catalog::{self, Table};
use super::names::{Name, quote};
use super::{Result, Source, json, part, stored};
use crate::client::Client;
use crate::host::Failure;

/// Brings the source's own publications in line with its options, in one transaction.
pub fn prepare(source: &Source, client: &mut Client) -> Result<()> {
    if source.options.publication.is_some() {
        return check(source, client);
    }
    let (task, publications) = (source.task, source.origin.own_publications());
    client.execute("BEGIN")?;
    // The log is read with the publications as they were, so one cannot be made again later.
    if !task.positions()?.contains_key(part::LSN) && missing(source, client)?.is_some() {
        let changes = ["insert, update, delete, truncate", "insert, truncate"];
        for (name, changes) in publications.iter().map(|name| quote(name)).zip(changes) {
            client.execute(&format!(
                "DROP PUBLICATION IF EXISTS {name};
                 CREATE PUBLICATION {name} WITH (publish = '{changes}', publish_via_partition_root = true)"
            ))?;
        }
    }
    check(source, client)?;
    let before: BTreeSet<(Name, bool)> = stored(task, part::LISTED)?.unwrap_or_default();
    let listed: BTreeSet<_> = source.options.tables.clone().into_iter().collect();
    for (publication, is_insert_only) in publications.iter().zip([false, true]) {
        let alter = format!("ALTER PUBLICATION {}", quote(publication));
        let mut unlisted = members(client, publication)?;
        for entry @ (name, _) in listed.iter().filter(|entry| entry.1 == is_insert_only) {
            let [oid] = client.query_one(&format!("SELECT {}::oid", regclass(name)))?;
            let obstacle = match unlisted.remove(&oid) {
                Some(_) => continue,
                None if oid.is_empty() => Some(format!("PostgreSQL has no table {name}")),
                None if is_insert_only => None,
                None => lack_of_identity(client, name)?,
            };
            match obstacle {
                None => client.execute(&format!("{alter} ADD TABLE ONLY {}", name.quoted()))?,
                // It has been published before, so a migration may be half way through replacing it.
                Some(_) if before.contains(entry) => {}
                Some(obstacle) => return Err(Failure::Passing(obstacle)),
            }
        }
        // Until the list is shortened, a member that it lacks is one that has been renamed.
        if !before.is_subset(&listed) || before.is_empty() {
            for name in unlisted.values() {
                client.execute(&format!("{alter} DROP TABLE ONLY {name}"))?;
            }
        }
    }
    client.execute("COMMIT")?;
    if before != listed {
        let mut transaction = task.database().begin()?;
        task.store_position(&mut transaction, part::LISTED, Some(&json(&listed)))?;
        task.commit(transaction)?;
    }
    Ok(())
}

/// The published tables, after publishing any that has taken the name of a listed one.
pub fn survey(source: &Source, client: &mut Client) -> Result<Vec<Table>> {
    let tables = catalog::tables(source, client, None)?;
    let names: BTreeSet<_> = tables.iter().map(|table| &table.name).collect();
    if source.options.tables.keys().all(|name| names.contains(name)) {
        return check(source, client).map(|()| tables);
    }
    prepare(source, client)?;
    catalog::tables(source, client, None)
}

/// Checks that the source's publications exist.
fn check(source: &Source, client: &mut Client) -> Result<()> {
    let Some(name) = missing(source, client)? else { return Ok(()) };
    let fault = format!("PostgreSQL has no publication {}", quote(&name));
    Err(match source.task.positions()?.contains_key(part::LSN) {
        true => {
            Failure::Lasting(format!("{fault} any more. {}", source.origin.advice(source.task)))
        }
        false => Failure::Passing(fault),
    })
}

fn missing(source: &Source, client: &mut Client) -> Result<Option<String>> {
    let existing = client.query("SELECT pubname FROM pg_publication")?;
    let is_missing = |name: &String| existing.iter().all(|[other]| other != name);
    Ok(source.origin.publications().into_iter().find(is_missing))
}

/// The oid of each table, with its name as SQL.
fn members(client: &mut Client, publication: &str) -> Result<BTreeMap<String, String>> {
    let rows = client.query(&format!(
        "SELECT prrelid, prrelid::regclass FROM pg_publication_rel
         JOIN pg_publication p ON p.oid = prpubid WHERE pubname = {}",
        escape_literal(publication)
    ))?;
    Ok(rows.into_iter().map(|[oid, name]| (oid, name)).collect())
}

fn lack_of_identity(client: &mut Client, name: &Name) -> Result<Option<String>> {
    let table = regclass(name);
    let lacking = client.query(&format!(
        "SELECT c.oid::regclass FROM pg_class c
         WHERE (c.oid = {table} OR c.oid IN (SELECT relid FROM pg_partition_tree({table})))
           AND relkind = 'r' AND relreplident <> 'f' AND NOT EXISTS (
             SELECT FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate
               AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END)"
    ))?;
    Ok(lacking.first().map(|[table]| {
        format!(
            "{table} has no replica identity, so PostgreSQL would refuse to update it once it was published. Give it a primary key, run ALTER TABLE {table} REPLICA IDENTITY FULL there, or list it in the option \"insert_only\""
        )
    }))
}

/// A mirror with no key finds a row by all its values, and a partition with a key of its own logs
/// only that. Every update or delete would then end in a copy.
pub fn check_partitions(source: &Source, client: &mut Client, table: &Table) -> Result<()> {
    if !table.is_partitioned || !table.key.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = source.origin.publications().iter().map(|it| escape_literal(it)).collect();
    let lacking = client.query(&format!(
        "SELECT relid FROM pg_partition_tree({}) JOIN pg_class c ON c.oid = relid
         WHERE relkind = 'r' AND relreplident <> 'f' AND EXISTS (
             SELECT FROM pg_publication_tables JOIN pg_publication USING (pubname)
             WHERE pubname IN ({}) AND (pubupdate OR pubdelete) AND schemaname = {} AND tablename = {})",
        table.oid,
        names.join(", "),
        escape_literal(&table.name.schema),
        escape_literal(&table.name.bare),
    ))?;
    let Some([partition]) = lacking.first() else { return Ok(()) };
    Err(Failure::Lasting(format!(
        "{} has no key of its own, so its partitions must log whole rows. Give it a primary key, or run ALTER TABLE {partition} REPLICA IDENTITY FULL there, as for every partition. Then RESUME",
        table.name
    )))
}

/// SQL for the table that has a name now, or NULL.
pub fn regclass(name: &Name) -> String {
    format!("to_regclass({})", escape_literal(&name.quoted()))
}

//! Copying tables, at first and whenever the log cannot describe what has happened to one.
//!
//! A new slot comes with a snapshot that holds exactly the transactions before its place. One Freshet
//! transaction takes the log up to that place for the tables that are in step, and the snapshot for
//! the others. The slot is temporary, so work that is interrupted leaves nothing on either side.
//! The first one becomes the source's own just before the commit.

use freshetdb::Value;
use postgres_protocol::escape::escape_literal;

use super::applier::Applier;
use super::catalog::{self, Table};
use super::layout::BATCH_BYTES;
use super::lsn::Lsn;
use super::names::quote;
use super::origin::unique_name;
use super::pgoutput::Message;
use super::publication::{check_partitions, regclass};
use super::session::{Mode, malformed};
use super::stream::Stream;
use super::{Result, Source};
use crate::client::Client;
use crate::host::{Failure, Task};

pub fn take(source: &Source) -> Result<()> {
    let (task, mut applier) = (source.task, Applier::resume(source)?);
    let mut client = source.connect(Mode::Replication)?;
    if applier.position().is_none() {
        // A run may have ended between keeping its slot and its commit.
        source.origin.drop_slot(task, &mut client)?;
        check_free_slots(&mut client)?;
    }
    task.report("snapshot", Some("waiting for PostgreSQL's open transactions to end".into()));
    client.set_timeout(None);
    client.execute("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ")?;
    let slot = unique_name("snapshot")?;
    let [_, place, _, _] = client.query_one(&format!(
        "CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput USE_SNAPSHOT"
    ))?;
    let place = Lsn::parse(&place).ok_or_else(malformed)?;

    if let Some(from) = applier.position() {
        task.report("snapshot", Some("reading the log up to the snapshot".into()));
        catch_up(&mut Stream::start(source, from)?, &mut applier, &mut client, (from, place))?;
    }
    let empty = applier.align(catalog::tables(source, &mut client, None)?)?;
    for &mirror in &empty {
        let table = &applier.mirrors()[mirror].table;
        hold(&mut client, table)?;
        check_partitions(source, &mut client, table)?;
    }
    for &mirror in &empty {
        copy(source, &mut applier, &mut client, mirror)?;
    }
    client.execute("COMMIT")?;
    if applier.position().is_none() {
        let own = escape_literal(&source.origin.slot);
        client
            .execute(&format!("SELECT pg_copy_logical_replication_slot('{slot}', {own}, false)"))?;
    }
    client.execute(&format!("DROP_REPLICATION_SLOT {slot}"))?;
    applier.commit(place)
}

/// The second is needed only at the end, which is a bad time to learn that there is none.
fn check_free_slots(client: &mut Client) -> Result<()> {
    let [is_logical, has_room] = client.query_one(
        "SELECT current_setting('wal_level') = 'logical',
                current_setting('max_replication_slots')::int - count(*) >= 2 FROM pg_replication_slots",
    )?;
    let fault = match (&*is_logical, &*has_room) {
        ("f", _) => "PostgreSQL needs wal_level = logical. Set that, and restart it",
        (_, "f") => "PostgreSQL needs two free replication slots. Raise its max_replication_slots",
        _ => return Ok(()),
    };
    Err(Failure::Passing(fault.into()))
}

/// Applies the transactions that the snapshot has, and no others.
fn catch_up(
    stream: &mut Stream,
    applier: &mut Applier,
    catalog: &mut Client,
    (from, to): (Lsn, Lsn),
) -> Result<()> {
    while stream.boundary().is_none_or(|reached| reached < to) {
        stream.report(from)?;
        match stream.next(Task::POLL)? {
            Some(Message::Begin(commit)) if commit >= to => break,
            Some(message) => applier.apply(message, catalog)?,
            None => {}
        }
    }
    Ok(())
}

/// Keeps DDL from a table. If it has been rewritten since the snapshot, that would see no rows.
fn hold(client: &mut Client, table: &Table) -> Result<()> {
    client.execute(&format!("LOCK TABLE {} IN ACCESS SHARE MODE", rows_of(table)))?;
    let (oid, named) = (table.oid, regclass(&table.name));
    // `pg_class` is as of the snapshot, and the functions are as of now.
    let [is_intact] = client.query_one(&format!(
        "SELECT {named} = {oid}::oid AND NOT EXISTS (
             SELECT FROM pg_class WHERE relfilenode <> pg_relation_filenode(oid)
               AND oid = ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree({oid})) || {oid}::oid)
         ) AND NOT EXISTS (
             SELECT FROM pg_attribute WHERE attrelid = {oid} AND attnum > 0 AND NOT attisdropped
               AND attname <> (pg_identify_object_as_address('pg_class'::regclass, attrelid, attnum)).object_names[3]
         )"
    ))?;
    if is_intact != "t" {
        return Err(Failure::Passing(format!("{} was altered as its copy began", table.name)));
    }
    Ok(())
}

fn copy(source: &Source, applier: &mut Applier, client: &mut Client, mirror: usize) -> Result<()> {
    let mirror = &applier.mirrors()[mirror];
    let (layout, name) = (mirror.layout(source)?, mirror.table.name.clone());
    let columns: Vec<_> = layout.names.iter().map(|name| quote(name)).collect();
    let filter = mirror.table.filter.as_deref().unwrap_or("true");
    let select =
        format!("SELECT {} FROM {} WHERE {filter}", columns.join(", "), rows_of(&mirror.table));

    let report = |count| source.task.report("snapshot", Some(format!("{name}: {count} rows")));
    let (transaction, mut rows, mut count) = (applier.transaction()?, layout.buffer(), 0_u64);
    report(count);
    client.each_row(&select, |cells| {
        if cells.len() != columns.len() {
            return Err(malformed());
        }
        let values = cells.iter().enumerate().map(|(place, cell)| {
            cell.as_ref().map_or(Ok(Value::Null), |text| layout.value(place, text))
        });
        rows.push(values.collect::<Result<Vec<_>>>()?)?;
        count += 1;
        if rows.bytes() >= BATCH_BYTES {
            layout.append(transaction, &mut rows)?;
            report(count);
        }
        Ok(())
    })?;
    layout.append(transaction, &mut rows)
}

/// The log counts a partition's rows as its parent's, and not those of a table that inherits.
fn rows_of(table: &Table) -> String {
    format!("{}{}", if table.is_partitioned { "" } else { "ONLY " }, table.name.quoted())
}

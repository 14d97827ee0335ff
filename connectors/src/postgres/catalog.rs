//! What PostgreSQL's catalog says of the published tables.

use std::collections::BTreeSet;

use postgres_protocol::escape::escape_literal;
use serde::{Deserialize, Serialize};

use super::lsn::Lsn;
use super::names::Name;
use super::pgoutput::{Shape, ShapeColumn};
use super::session::malformed;
use super::types::BaseType;
use super::{Result, Source};
use crate::client::Client;

/// The first version whose publications can choose schemas, columns and rows.
const FILTERS_VERSION: u32 = 15;

/// It is stored with the source's position, so a field that is added needs a default.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub name: Name,
    pub is_partitioned: bool,
    /// The publication's condition on rows, as SQL.
    pub filter: Option<String>,
    /// Those that are published.
    pub columns: Vec<Column>,
    /// The highest number that any column has had.
    pub last_number: i16,
    /// The columns of its identity's index, or else of its primary key.
    pub key: Vec<i16>,
    /// It changes when the table is rewritten or truncated.
    pub file: u32,
    /// It changes when any column is altered.
    pub stamp: String,
    /// If one of these ceases to hold, the rows may have changed with no word in the log: how the
    /// table came to be published, its primary key, its enums' labels, and its partitions.
    pub facts: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// It stays through a rename, and is never used again.
    pub number: i16,
    pub name: String,
    pub type_oid: u32,
    pub base: BaseType,
    /// Its value in rows that were there before it, until the table is rewritten.
    pub initial: Option<String>,
}

impl Table {
    pub fn column(&self, number: i16) -> Option<&Column> {
        self.columns.iter().find(|column| column.number == number)
    }

    /// What the log would say of it.
    pub fn shape(&self) -> Shape {
        let columns = self.columns.iter().map(|column| ShapeColumn {
            name: column.name.clone(),
            type_oid: column.type_oid,
            is_key: self.key.contains(&column.number),
        });
        Shape { name: self.name.clone(), columns: columns.collect() }
    }
}

/// All the published tables, or the one with an oid, as the client sees them. Either way,
/// PostgreSQL may take a lock on each published table.
pub fn tables(source: &Source, client: &mut Client, only: Option<u32>) -> Result<Vec<Table>> {
    let names: Vec<_> = source.origin.publications().iter().map(|it| escape_literal(it)).collect();
    let filters = match source.origin.server.version {
        FILTERS_VERSION.. => {
            "attnames, rowfilter, (
                 SELECT s.oid FROM pg_publication_namespace s JOIN pg_publication b ON b.oid = pnpubid
                 WHERE b.pubname = t.pubname AND pnnspid = to_regnamespace(quote_ident(schemaname))
             ) AS schema_member"
        }
        _ => "NULL::name[] AS attnames, NULL::text AS rowfilter, NULL::oid AS schema_member",
    };
    let only = only.map_or(String::new(), |oid| {
        format!(
            "AND (schemaname, tablename) = (SELECT nspname, relname FROM pg_class c
                 JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = {oid})"
        )
    });
    let rows = client.query(&format!(
        "WITH published AS (
             SELECT pubname, schemaname, tablename, {filters} FROM pg_publication_tables t
             WHERE pubname IN ({}) {only})
         {}",
        names.join(", "),
        include_str!("catalog.sql"),
    ))?;
    let table = |[json]: [String; 1]| {
        let mut table: Table = serde_json::from_str(&json).map_err(|_| malformed())?;
        for column in &mut table.columns {
            if source.options.text_columns.contains(&(table.name.clone(), column.name.clone())) {
                column.base = BaseType::TEXT;
            }
        }
        Ok(table)
    };
    rows.into_iter().map(table).collect()
}

/// The place up to which the log can be read now.
pub fn end_of_log(client: &mut Client) -> Result<Lsn> {
    let [end] = client.query_one(
        "SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END",
    )?;
    Lsn::parse(&end).ok_or_else(malformed)
}

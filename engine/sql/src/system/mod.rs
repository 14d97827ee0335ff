//! The catalog as rows: `information_schema`, SHOW, DESCRIBE, and SQLite's PRAGMAs for the same.
//!
//! Nothing is stored. Each listing is made from the catalog that its statement sees, so it has a
//! transaction's own DDL, and it changes only when the catalog does. The live ones are the exception:
//! they say how the database fares at this moment, or depend on who asks.

mod access;
mod added;
mod constraints;
mod create;
mod listing;
mod relations;
mod renamed;
mod show;
mod sqlite;
mod status;
mod streams;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use freshet_storage::added::Additions;
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Definition, Name, Result, bail};

pub(crate) use self::create::keyword;
use self::listing::Listing;
pub(crate) use self::show::Show;
pub(crate) use self::sqlite::LISTINGS;

/// What every database is called in `information_schema`.
const CATALOG: &str = "freshet";
const INFORMATION_SCHEMA: &str = "information_schema";

type Lister = fn(&Catalog) -> Result<Listing>;

const TABLES: [(&str, Lister); 11] = [
    ("schemata", relations::schemata),
    ("tables", relations::tables),
    ("columns", relations::columns),
    ("views", relations::views),
    ("indexes", relations::indexes),
    ("functions", added::functions),
    ("table_constraints", constraints::table_constraints),
    ("key_column_usage", constraints::key_column_usage),
    ("referential_constraints", constraints::referential_constraints),
    ("check_constraints", constraints::check_constraints),
    ("constraint_column_usage", constraints::constraint_column_usage),
];

type LiveLister = fn(&Workspace) -> Result<Listing>;

const LIVE_TABLES: [(&str, LiveLister); 6] = [
    ("connectors", access::connectors),
    ("consumers", status::consumers),
    ("streams", streams::streams),
    ("table_privileges", access::table_privileges),
    ("users", access::users),
    ("view_status", status::view_status),
];

/// Whether a schema is the system's, so that nothing can be created in it.
pub(crate) fn is_system(schema: &str) -> bool {
    [INFORMATION_SCHEMA, "pg_catalog"].contains(&schema)
}

/// Whether a table of the system's changes with no commit, so that no result of it may be kept.
pub(crate) fn is_live(name: &Name) -> bool {
    live_lister(name).is_some()
}

fn live_lister(name: &Name) -> Option<LiveLister> {
    let found = LIVE_TABLES.iter().find(|(known, _)| *known == name.bare());
    found.filter(|_| name.schema() == INFORMATION_SCHEMA).map(|&(_, list)| list)
}

/// A table in one of the system's schemas. A materialized view's query has no workspace.
pub(crate) fn table(
    name: &Name,
    catalog: &Catalog,
    workspace: Option<&Workspace>,
) -> Result<Arc<dyn TableProvider>> {
    listing(name, catalog, workspace)?.into_table()
}

fn listing(name: &Name, catalog: &Catalog, workspace: Option<&Workspace>) -> Result<Listing> {
    match (TABLES.iter().find(|(known, _)| *known == name.bare()), live_lister(name), workspace) {
        (Some((_, list)), ..) if name.schema() == INFORMATION_SCHEMA => list(catalog),
        (_, Some(list), Some(workspace)) => list(workspace),
        (_, Some(_), None) => {
            bail!(Unsupported, "{name} changes with no commit, so only a query can read it")
        }
        _ => bail!(
            UndefinedTable,
            "no table or view is named \"{name}\". {INFORMATION_SCHEMA} has {}",
            Vec::from_iter(table_names()).join(", ")
        ),
    }
}

fn table_names() -> impl Iterator<Item = &'static str> {
    TABLES.map(|(name, _)| name).into_iter().chain(LIVE_TABLES.map(|(name, _)| name))
}

/// Every table and view, by schema and then by name.
fn definitions(catalog: &Catalog) -> impl Iterator<Item = &Definition> {
    definitions_with(catalog, None)
}

/// The same with the virtual tables, but for one whose name a relation has taken.
fn definitions_with<'a>(
    catalog: &'a Catalog,
    added: Option<&'a Additions>,
) -> std::vec::IntoIter<&'a Definition> {
    let added = added.into_iter().flat_map(|added| added.tables.values()).map(|it| &it.definition);
    let mut all: Vec<_> = catalog.relations().map(|relation| &*relation.definition).collect();
    all.extend(added.filter(|table| catalog.lookup(&table.name).is_none()));
    all.sort_by_key(|relation| (relation.name.schema(), relation.name.bare()));
    all.into_iter()
}

/// The standard's form of a BOOLEAN.
fn yes_or_no(truth: bool) -> &'static str {
    if truth { "YES" } else { "NO" }
}

//! SQLite's PRAGMAs that list the catalog, with its columns.
//!
//! As there, a name that nothing has gives no rows. Migrations test for a table that way.

use freshet_storage::store::Catalog;
use freshet_storage::{Definition, Name, Result};

use super::constraints::{name_of, parent_of};
use super::listing::{Listing, list};
use super::relations::{Origin, default_expression, indexes_of};
use super::{create, definitions};

/// Their names.
pub(crate) const LISTINGS: [&str; 4] =
    ["table_info", "index_list", "index_info", "foreign_key_list"];

/// The rows of one of the [`LISTINGS`], for the table or the index called `name`.
pub(super) fn listing(pragma: &str, name: &Name, catalog: &Catalog) -> Result<Listing> {
    let table = catalog.lookup(name).map(|relation| &*relation.definition).into_iter();
    match pragma {
        "table_info" => table_info(table),
        "index_list" => index_list(table),
        "index_info" => index_info(name, catalog),
        _ => foreign_key_list(table, catalog),
    }
}

fn table_info<'a>(table: impl Iterator<Item = &'a Definition>) -> Result<Listing> {
    let columns = table.flat_map(|table| {
        let key = table.key.as_deref().filter(|_| table.view.is_none()).unwrap_or_default();
        let in_key = move |place| key.iter().position(|&own| own == place).map_or(0, |at| at + 1);
        table.columns.iter().enumerate().map(move |(place, column)| (place, column, in_key(place)))
    });
    list!(columns, |(place, column, in_key)| {
        cid: Integer = place as i64,
        name: Text = column.name(),
        r#type: Text = create::declared_type(column),
        notnull: Integer = i64::from(!column.is_nullable()),
        dflt_value: Text = default_expression(column),
        pk: Integer = in_key as i64,
    })
}

fn index_list<'a>(table: impl Iterator<Item = &'a Definition>) -> Result<Listing> {
    list!((0_i64..).zip(table.flat_map(indexes_of)), |(place, (index, origin))| {
        seq: Integer = place,
        name: Text = &index.name,
        unique: Integer = i64::from(index.is_unique),
        origin: Text = match origin {
            Origin::PrimaryKey => "pk",
            Origin::Unique => "u",
            Origin::Statement => "c",
        },
        partial: Integer = 0_i64,
    })
}

fn index_info(name: &Name, catalog: &Catalog) -> Result<Listing> {
    let mut tables = definitions(catalog).filter(|table| table.name.schema() == name.schema());
    let found = tables.find_map(|table| {
        let (index, _) = indexes_of(table).find(|(index, _)| index.name == name.bare())?;
        Some(table.places_of(index.column_ids()).into_iter().map(move |place| (table, place)))
    });
    list!((0_i64..).zip(found.into_iter().flatten()), |(position, (table, place))| {
        seqno: Integer = position,
        cid: Integer = place as i64,
        name: Text = table.columns[place].name(),
    })
}

fn foreign_key_list<'a>(
    table: impl Iterator<Item = &'a Definition>,
    catalog: &Catalog,
) -> Result<Listing> {
    let keys = table.flat_map(|table| table.foreign_keys().map(move |(_, key)| (table, key)));
    let columns = (0_i64..)
        .zip(keys)
        .flat_map(|(id, (table, key))| (0..key.columns.len()).map(move |at| (id, at, table, key)));
    list!(columns, |(id, at, table, key)| {
        id: Integer = id,
        seq: Integer = at as i64,
        table: Text = parent_of(key, catalog)?.name.to_string(),
        from: Text = name_of(table, key.columns[at]),
        to: Text = name_of(parent_of(key, catalog)?, key.referenced[at]),
        on_update: Text = create::action(key.on_update),
        on_delete: Text = create::action(key.on_delete),
        r#match: Text = "NONE",
    })
}

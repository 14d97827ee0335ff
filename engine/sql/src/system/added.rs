//! What the program has added, for the listings.

use std::collections::BTreeSet;

use freshet_storage::store::Catalog;
use freshet_storage::{Definition, RelationId, Result};

use super::listing::{Listing, list};

/// Relations are numbered from 1, and a virtual table has no number.
pub(super) fn is_virtual(table: &Definition) -> bool {
    table.id == RelationId::default()
}

/// The catalog's schemas, and those that only virtual tables are in.
pub(super) fn schemas(catalog: &Catalog) -> BTreeSet<String> {
    let mut schemas = catalog.schemas().clone();
    schemas.extend(catalog.added().get().tables.keys().map(|name| name.schema().into()));
    schemas
}

pub(super) fn functions(catalog: &Catalog) -> Result<Listing> {
    let added = catalog.added().get();
    list!(added.functions.values(), |function| {
        function_name: Text = function.name(),
        signature: Text = function.to_string(),
        is_aggregate: Boolean = function.is_aggregate(),
        is_deterministic: Boolean = function.is_deterministic(),
        version: Integer = i64::from(function.version_number()),
    })
}

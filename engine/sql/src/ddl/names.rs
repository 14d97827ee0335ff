//! The names in a schema. As in PostgreSQL, its tables, views and indexes all differ in name, and
//! a primary key counts as an index.

use std::sync::Arc;

use freshet_storage::store::{Catalog, Relation};
use freshet_storage::{Definition, Name, Result, Rule, bail};

use crate::system::is_system;

/// The names of a table's indexes, with that of its primary key.
pub(super) fn index_names(table: &Definition) -> impl Iterator<Item = &str> {
    let key = table.constraints.iter().filter(|constraint| constraint.rule == Rule::PrimaryKey);
    key.map(|key| &*key.name).chain(table.indexes.iter().map(|index| &*index.name))
}

/// The names that a relation takes up in its schema.
fn held(relation: &Definition) -> impl Iterator<Item = &str> {
    index_names(relation).chain([relation.name.bare()])
}

/// The relation that has this name, or has an index of this name.
pub(super) fn holder<'a>(catalog: &'a Catalog, name: &Name) -> Option<&'a Arc<Relation>> {
    catalog.relations().find(|relation| {
        relation.definition.name.schema() == name.schema()
            && held(&relation.definition).any(|held| held == name.bare())
    })
}

/// Whether a name is held in the schema of `relation` by another than it.
fn is_another_s(name: &str, relation: &Definition, catalog: &Catalog) -> bool {
    let holder = holder(catalog, &Name::new(relation.name.schema(), name));
    holder.is_some_and(|holder| holder.definition.id != relation.id)
}

/// Refuses a definition whose schema is missing, or has one of its names already.
pub(super) fn check(relation: &Definition, catalog: &Catalog) -> Result<()> {
    let schema = relation.name.schema();
    if is_system(schema) {
        bail!(InvalidStatement, "the schema \"{schema}\" is the system's, and cannot be changed");
    } else if !catalog.schemas().contains(schema) {
        bail!(UndefinedSchema, "no schema is named \"{schema}\". Create it with CREATE SCHEMA");
    }
    let is_new = catalog.get(relation.id).is_none_or(|it| it.definition.name != relation.name);
    if is_new && catalog.added().get().tables.contains_key(&relation.name) {
        bail!(DuplicateTable, "a virtual table named \"{}\" already exists", relation.name);
    }
    for (place, name) in held(relation).enumerate() {
        if held(relation).take(place).any(|earlier| earlier == name)
            || is_another_s(name, relation, catalog)
        {
            let name = Name::new(schema, name);
            bail!(DuplicateTable, "a table, view or index named \"{name}\" already exists");
        }
    }
    Ok(())
}

/// A free name for a constraint or an index, such as `orders_customer_fkey` or `orders_check1`.
pub(super) fn generate<'a>(
    table: &'a Definition,
    columns: impl IntoIterator<Item = &'a str>,
    suffix: &'a str,
    catalog: &Catalog,
) -> String {
    let stem = Vec::from_iter([table.name.bare()].into_iter().chain(columns).chain([suffix]));
    let stem = stem.join("_");
    let is_taken = |name: &str| {
        held(table).any(|held| held == name)
            || table.constraints.iter().any(|constraint| constraint.name == name)
            || is_another_s(name, table, catalog)
    };
    let (mut name, mut number) = (stem.clone(), 0);
    while is_taken(&name) {
        number += 1;
        name = format!("{stem}{number}");
    }
    name
}

/// Refuses a name that one of a table's constraints has.
pub(super) fn check_constraint(name: &str, table: &Definition) -> Result<()> {
    if table.constraints.iter().any(|constraint| constraint.name == name) {
        bail!(DuplicateObject, "\"{}\" already has a constraint named \"{name}\"", table.name);
    }
    Ok(())
}

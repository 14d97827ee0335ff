//! The tables of `information_schema` for constraints.

use freshet_storage::store::Catalog;
use freshet_storage::{ColumnId, Constraint, Definition, ForeignKey, Result, Rule};

use super::listing::{Listing, list};
use super::relations::{Origin, indexes_of};
use super::{CATALOG, create, definitions};
use crate::write::check_text;

fn all(catalog: &Catalog) -> impl Iterator<Item = (&Definition, &Constraint)> {
    definitions(catalog).flat_map(|table| table.constraints.iter().map(move |it| (table, it)))
}

/// The columns of its own table that a constraint is about, in its order.
pub(super) fn columns_of(table: &Definition, constraint: &Constraint) -> Vec<ColumnId> {
    match &constraint.rule {
        Rule::PrimaryKey => table.key_ids().unwrap_or_default(),
        Rule::Unique => {
            let owned = table.indexes.iter().filter(|index| index.name == constraint.name);
            owned.flat_map(|index| index.column_ids()).collect()
        }
        Rule::Check(check) => check.columns.iter().map(|&(_, id)| id).collect(),
        Rule::ForeignKey(key) => key.columns.clone(),
        Rule::Transitions(transitions) => vec![transitions.column],
        Rule::Immutable => Vec::new(),
    }
}

/// What a column that a constraint or an index names is called now.
pub(super) fn name_of(table: &Definition, id: ColumnId) -> &str {
    table.columns[table.places_of([id])[0]].name()
}

pub(super) fn parent_of<'a>(key: &ForeignKey, catalog: &'a Catalog) -> Result<&'a Definition> {
    Ok(&catalog.require(key.parent)?.definition)
}

pub(super) fn table_constraints(catalog: &Catalog) -> Result<Listing> {
    list!(all(catalog), |(table, constraint)| {
        constraint_catalog: Text = CATALOG,
        constraint_schema: Text = table.name.schema(),
        constraint_name: Text = &constraint.name,
        table_catalog: Text = CATALOG,
        table_schema: Text = table.name.schema(),
        table_name: Text = table.name.bare(),
        constraint_type: Text = create::keyword(&constraint.rule),
        is_deferrable: Text = "NO",
        initially_deferred: Text = "NO",
        enforced: Text = "YES",
        constraint_definition: Text = create::rule(table, constraint, catalog)?,
    })
}

pub(super) fn key_column_usage(catalog: &Catalog) -> Result<Listing> {
    let keys = all(catalog)
        .filter(|(_, it)| matches!(it.rule, Rule::PrimaryKey | Rule::Unique | Rule::ForeignKey(_)));
    let columns = keys.flat_map(|(table, key)| {
        (1_i64..).zip(columns_of(table, key)).map(move |(position, id)| (table, key, position, id))
    });
    list!(columns, |(table, key, position, id)| {
        constraint_catalog: Text = CATALOG,
        constraint_schema: Text = table.name.schema(),
        constraint_name: Text = &key.name,
        table_catalog: Text = CATALOG,
        table_schema: Text = table.name.schema(),
        table_name: Text = table.name.bare(),
        column_name: Text = name_of(table, id),
        ordinal_position: Integer = position,
        position_in_unique_constraint: Integer =
            matches!(key.rule, Rule::ForeignKey(_)).then_some(position),
    })
}

pub(super) fn referential_constraints(catalog: &Catalog) -> Result<Listing> {
    let mut keys = Vec::new();
    for table in definitions(catalog) {
        for (name, key) in table.foreign_keys() {
            let parent = parent_of(key, catalog)?;
            // A unique index is no constraint, so a key that refers to one names none.
            let unique = indexes_of(parent).find(|(index, origin)| {
                *origin != Origin::Statement && index.column_ids().eq(key.referenced.clone())
            });
            keys.push((table, name, key, parent, unique.map(|(index, _)| index.name.clone())));
        }
    }
    list!(keys.into_iter(), |(table, name, key, parent, unique)| {
        constraint_catalog: Text = CATALOG,
        constraint_schema: Text = table.name.schema(),
        constraint_name: Text = name,
        unique_constraint_catalog: Text = unique.as_ref().map(|_| CATALOG),
        unique_constraint_schema: Text = unique.as_ref().map(|_| parent.name.schema()),
        unique_constraint_name: Text = unique,
        match_option: Text = "NONE",
        update_rule: Text = create::action(key.on_update),
        delete_rule: Text = create::action(key.on_delete),
    })
}

pub(super) fn check_constraints(catalog: &Catalog) -> Result<Listing> {
    let checks = all(catalog).filter_map(|(table, constraint)| match &constraint.rule {
        Rule::Check(check) => Some((table, &constraint.name, check)),
        _ => None,
    });
    list!(checks, |(table, name, check)| {
        constraint_catalog: Text = CATALOG,
        constraint_schema: Text = table.name.schema(),
        constraint_name: Text = name,
        check_clause: Text = format!("({})", check_text(check, table)?),
    })
}

/// For a foreign key, these are the columns that it refers to.
pub(super) fn constraint_column_usage(catalog: &Catalog) -> Result<Listing> {
    let mut columns = Vec::new();
    for (table, constraint) in all(catalog) {
        let (used, ids) = match &constraint.rule {
            Rule::ForeignKey(key) => (parent_of(key, catalog)?, key.referenced.clone()),
            _ => (table, columns_of(table, constraint)),
        };
        columns.extend(ids.into_iter().map(|id| (table, constraint, used, id)));
    }
    list!(columns.into_iter(), |(table, constraint, used, id)| {
        table_catalog: Text = CATALOG,
        table_schema: Text = used.name.schema(),
        table_name: Text = used.name.bare(),
        column_name: Text = name_of(used, id),
        constraint_catalog: Text = CATALOG,
        constraint_schema: Text = table.name.schema(),
        constraint_name: Text = &constraint.name,
    })
}

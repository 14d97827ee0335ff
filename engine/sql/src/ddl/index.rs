//! CREATE, ALTER and DROP INDEX. An index is a part of its table's definition.

use std::sync::Arc;

use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Definition, Index, IndexColumn, IndexKind, Name, Result, Rule, bail};

use super::revision::{save, save_checked};
use super::syntax::{CreateIndex, Kind, Removal};
use super::{constraints, dependents, names};

pub(super) fn create(create: &CreateIndex, workspace: &mut Workspace) -> Result<()> {
    let catalog = workspace.catalog();
    let former = catalog.named(&create.table)?.definition.clone();
    if former.is_materialized() && create.is_unique {
        bail!(
            Unsupported,
            "a UNIQUE index on a view is not supported, as it could refuse no write"
        );
    } else if Kind::of(&former) == Kind::View {
        bail!(WrongObjectType, "\"{}\" is a view. Index the tables that it reads", former.name);
    }
    let mut columns: Vec<IndexColumn> = Vec::new();
    for (name, is_descending) in &create.columns {
        let id = former.columns[former.column(name)?].id();
        // A column that comes again orders nothing further.
        if columns.iter().all(|earlier| earlier.id != id) {
            columns.push(IndexColumn { id, is_descending: *is_descending });
        }
    }
    let &CreateIndex { kind, is_unique, if_not_exists, .. } = create;
    let is_alike = |index: &&Index| {
        (index.kind, index.is_unique) == (kind, is_unique) && index.columns == columns
    };
    let is_held = |name| names::holder(catalog, &Name::new(former.name.schema(), name)).is_some();
    let name = match (&create.name, former.indexes.iter().find(is_alike)) {
        (Some(name), _) if if_not_exists && is_held(name) => return Ok(()),
        (Some(name), _) => name.clone(),
        (None, Some(_)) if if_not_exists => return Ok(()),
        (None, Some(alike)) if kind == IndexKind::Columnar => {
            bail!(DuplicateTable, "that COLUMNAR index already exists, as \"{}\"", alike.name)
        }
        (None, _) => {
            names::generate(&former, create.columns.iter().map(|(name, _)| &**name), "idx", catalog)
        }
    };
    let mut table = former.next_revision();
    table.indexes.push(Index { name, kind, columns, is_unique });
    save_checked(table, &former, workspace)
}

/// The table that has an index. It is `None` if there is none, and `if_exists` allows that.
fn owner(name: &Name, if_exists: bool, catalog: &Catalog) -> Result<Option<Arc<Definition>>> {
    match names::holder(catalog, name).map(|holder| &holder.definition) {
        Some(table) if table.name == *name => bail!(WrongObjectType, "\"{name}\" is not an index"),
        None if !if_exists => bail!(UndefinedObject, "no index is named \"{name}\""),
        table => Ok(table.cloned()),
    }
}

pub(super) fn rename(
    name: &Name,
    if_exists: bool,
    to: &str,
    workspace: &mut Workspace,
) -> Result<()> {
    let Some(former) = owner(name, if_exists, workspace.catalog())? else { return Ok(()) };
    let mut table = former.next_revision();
    if let Some(place) = constraint_of(&table, name.bare()) {
        names::check_constraint(to, &table)?;
        table.constraints[place].name = to.into();
    }
    rename_in(&mut table, name.bare(), to);
    save(table, workspace).map(drop)
}

pub(super) fn rename_in(table: &mut Definition, from: &str, to: &str) {
    table
        .indexes
        .iter_mut()
        .filter(|index| index.name == from)
        .for_each(|index| index.name = to.into());
}

/// The place of the constraint that owns an index.
fn constraint_of(table: &Definition, index: &str) -> Option<usize> {
    table.constraints.iter().position(|constraint| {
        constraint.name == index && matches!(constraint.rule, Rule::PrimaryKey | Rule::Unique)
    })
}

pub(super) fn drop_named(
    indexes: &[Name],
    table: Option<&Name>,
    how: Removal,
    workspace: &mut Workspace,
) -> Result<()> {
    for (place, name) in indexes.iter().enumerate() {
        let catalog = workspace.catalog();
        let found = match table {
            _ if indexes[..place].contains(name) => None,
            None => owner(name, how.if_exists, catalog)?,
            Some(table) if how.if_exists && catalog.lookup(table).is_none() => None,
            Some(table) => {
                let table = &catalog.named(table)?.definition;
                let is_there = names::index_names(table).any(|index| index == name.bare())
                    && (**name == *name.bare() || name.schema() == table.name.schema());
                if !is_there && !how.if_exists {
                    bail!(UndefinedObject, "\"{}\" has no index named \"{name}\"", table.name);
                }
                is_there.then(|| table.clone())
            }
        };
        if let Some(table) = found {
            remove(&table, &[name.bare()], how.cascade, workspace)?;
        }
    }
    Ok(())
}

pub(super) fn drop_columnar(
    name: &Name,
    columns: &[String],
    how: Removal,
    workspace: &mut Workspace,
) -> Result<()> {
    if how.if_exists && workspace.catalog().lookup(name).is_none() {
        return Ok(());
    }
    let table = workspace.catalog().named(name)?.definition.clone();
    let ids = constraints::ids(&table, columns)?;
    let is_meant = |index: &&Index| {
        index.kind == IndexKind::Columnar && index.column_ids().eq(ids.iter().copied())
    };
    match &Vec::from_iter(table.indexes.iter().filter(is_meant).map(|index| &*index.name))[..] {
        [] if how.if_exists => Ok(()),
        [] => {
            bail!(UndefinedObject, "\"{name}\" has no COLUMNAR index on ({})", columns.join(", "))
        }
        indexes => remove(&table, indexes, how.cascade, workspace),
    }
}

fn remove(
    former: &Definition,
    indexes: &[&str],
    cascade: bool,
    workspace: &mut Workspace,
) -> Result<()> {
    let mut table = former.next_revision();
    for name in indexes {
        if constraint_of(&table, name).is_some() {
            bail!(
                HasDependents,
                "the index \"{name}\" belongs to a constraint of \"{}\". Use ALTER TABLE ... DROP CONSTRAINT",
                table.name
            );
        }
        table.indexes.retain(|index| index.name != *name);
        dependents::release(&mut table, &format!("the index \"{name}\""), cascade, workspace)?;
    }
    save(table, workspace).map(drop)
}

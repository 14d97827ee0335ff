//! Adds constraints to a definition, and takes them from it. No row is looked at here.

use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::Catalog;
use freshet_storage::{
    Column, ColumnId, Constraint, Definition, ForeignKey, Index, IndexColumn, IndexKind, Result,
    Rule, Transitions, bail,
};

use super::columns::column_mut;
use super::names;
use super::syntax::{NewConstraint, NewRule, Reference};
use crate::write::declare_check;

/// When to add one of several. A foreign key may refer to a key of its own table, and a name that
/// is given goes before one that is generated.
pub(super) fn turn(constraint: &NewConstraint) -> (bool, bool) {
    (matches!(constraint.rule, NewRule::ForeignKey(_)), constraint.name.is_none())
}

pub(super) fn add(table: &mut Definition, new: &NewConstraint, catalog: &Catalog) -> Result<()> {
    let mut unique = None;
    let (rule, about, suffix) = match &new.rule {
        NewRule::PrimaryKey(_) if table.key.is_some() => {
            bail!(InvalidTable, "\"{}\" would have more than one primary key", table.name)
        }
        NewRule::PrimaryKey(columns) => {
            let key = table.places(columns)?;
            key.iter().for_each(|&place| column_mut(table, place).forbid_null());
            table.key = Some(key);
            (Rule::PrimaryKey, Vec::new(), "pkey")
        }
        NewRule::Unique(columns) => {
            unique = Some(ids(table, columns)?);
            (Rule::Unique, columns.clone(), "key")
        }
        NewRule::Check(condition) => {
            let check = declare_check(condition, table, catalog)?;
            let about =
                if let [(only, _)] = &check.columns[..] { vec![only.clone()] } else { vec![] };
            (Rule::Check(check), about, "check")
        }
        NewRule::ForeignKey(reference) => {
            let key = foreign_key(table, reference, catalog)?;
            (Rule::ForeignKey(key), reference.columns.clone(), "fkey")
        }
        NewRule::Transitions { column, allowed } => {
            let rule = transitions(&table.columns[table.column(column)?], allowed)?;
            (Rule::Transitions(rule), vec![column.clone()], "transitions")
        }
        NewRule::Immutable => (Rule::Immutable, Vec::new(), "immutable"),
    };
    let generate = || names::generate(table, about.iter().map(String::as_str), suffix, catalog);
    let name = new.name.clone().unwrap_or_else(generate);
    names::check_constraint(&name, table)?;
    table.indexes.extend(unique.map(|ids| Index {
        name: name.clone(),
        kind: IndexKind::Ordered,
        columns: ids.into_iter().map(|id| IndexColumn { id, is_descending: false }).collect(),
        is_unique: true,
    }));
    table.constraints.push(Constraint { name, rule });
    Ok(())
}

/// Removes the constraint at `place`, with its key or its index.
pub(super) fn remove(table: &mut Definition, place: usize) {
    let Constraint { name, rule } = table.constraints.remove(place);
    match rule {
        Rule::PrimaryKey => table.key = None,
        Rule::Unique => table.indexes.retain(|index| index.name != name),
        _ => {}
    }
}

/// Whether a constraint of `table` names a column as its own.
pub(super) fn involves(table: &Definition, constraint: &Constraint, id: ColumnId) -> bool {
    match &constraint.rule {
        Rule::PrimaryKey => table.key_ids().is_some_and(|key| key.contains(&id)),
        Rule::Unique => table.indexes.iter().any(|index| {
            index.name == constraint.name && index.column_ids().any(|column| column == id)
        }),
        Rule::Check(check) => check.columns.iter().any(|(_, column)| *column == id),
        Rule::ForeignKey(key) => key.columns.contains(&id),
        Rule::Transitions(transitions) => transitions.column == id,
        Rule::Immutable => false,
    }
}

/// Refuses to `act` on a table whose rows must stay as they are.
pub(super) fn expect_mutable(table: &Definition, act: &str) -> Result<()> {
    if table.stream.is_some() {
        bail!(
            WrongObjectType,
            "cannot {act}, as \"{}\" is a stream, whose rows never change",
            table.name
        );
    }
    match table.constraints.iter().find(|constraint| constraint.rule == Rule::Immutable) {
        Some(Constraint { name, .. }) => bail!(
            Forbidden,
            "cannot {act}, as the constraint \"{name}\" makes \"{}\" immutable",
            table.name
        ),
        None => Ok(()),
    }
}

pub(super) fn ids(table: &Definition, names: &[String]) -> Result<Vec<ColumnId>> {
    Ok(table.places(names)?.into_iter().map(|place| table.columns[place].id()).collect())
}

/// The lists of columns that a foreign key may refer to.
pub(super) fn unique_keys(table: &Definition) -> impl Iterator<Item = Vec<ColumnId>> {
    let indexes = table.indexes.iter().filter(|index| index.is_unique);
    table.key_ids().into_iter().chain(indexes.map(|index| index.column_ids().collect()))
}

fn foreign_key(child: &Definition, reference: &Reference, catalog: &Catalog) -> Result<ForeignKey> {
    let &Reference { parent: ref name, on_delete, on_update, .. } = reference;
    let parent = if *name == child.name { child } else { &catalog.named(name)?.definition };
    if parent.view.is_some() || parent.stream.is_some() {
        let kind = if parent.stream.is_some() { "stream" } else { "view" };
        bail!(WrongObjectType, "\"{name}\" is a {kind}, and a foreign key refers to a table");
    }
    let own = ids(child, &reference.columns)?;
    let given = match (&reference.referenced, parent.key_ids()) {
        (Some(names), _) => ids(parent, names)?,
        (None, Some(key)) => key,
        (None, None) => {
            bail!(UndefinedObject, "\"{name}\" has no primary key. Name the columns to refer to")
        }
    };
    let is_given =
        |key: &Vec<_>| key.len() == given.len() && key.iter().all(|id| given.contains(id));
    let Some(referenced) = unique_keys(parent).find(is_given) else {
        let columns = reference.referenced.as_deref().unwrap_or_default().join(", ");
        bail!(InvalidForeignKey, "no primary key or UNIQUE of \"{name}\" is on just ({columns})");
    };
    if own.len() != given.len() {
        let (own, given) = (own.len(), given.len());
        bail!(
            InvalidForeignKey,
            "a foreign key of {own} columns cannot refer to {given} of \"{name}\""
        );
    }
    let partner = |id| Some(own[given.iter().position(|other| other == id)?]);
    let columns = referenced.iter().filter_map(partner).collect();
    let key = ForeignKey { columns, parent: parent.id, referenced, on_delete, on_update };
    check_types(&key, child, parent).map(|()| key)
}

/// Refuses a foreign key whose equal values would have different keys.
pub(super) fn check_types(key: &ForeignKey, child: &Definition, parent: &Definition) -> Result<()> {
    let encoding = |column: &Column| match column.sql_type().unrounded() {
        SqlType::TimestampTz => SqlType::Timestamp,
        other => other,
    };
    let own = child.places_of(key.columns.iter().copied());
    for (own, referenced) in own.into_iter().zip(parent.places_of(key.referenced.iter().copied())) {
        let (own, referenced) = (&child.columns[own], &parent.columns[referenced]);
        if encoding(own) != encoding(referenced) {
            bail!(
                TypeMismatch,
                "column \"{}\" of \"{}\" is {}, so it cannot refer to \"{}\" of \"{}\", which is {}",
                own.name(),
                child.name,
                own.sql_type(),
                referenced.name(),
                parent.name,
                referenced.sql_type()
            );
        }
    }
    Ok(())
}

/// The moves of a column, with each state as the column would print it.
pub(super) fn transitions(column: &Column, moves: &[(String, String)]) -> Result<Transitions> {
    let state = |text: &String| column.accept(Value::from(text)).map(|value| value.to_string());
    let allowed = moves.iter().map(|(from, to)| Ok((state(from)?, state(to)?)));
    Ok(Transitions { column: column.id(), allowed: allowed.collect::<Result<_>>()? })
}

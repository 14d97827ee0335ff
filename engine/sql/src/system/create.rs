//! The SQL that creates a table, a view or an index as it is now.
//!
//! Every name is quoted, so that none can be taken for a keyword, of today's or of a later release.
//! No line break is added, so that the SQL can be copied out of a table of results.

use std::fmt::Debug;

use freshet_storage::store::Catalog;
use freshet_storage::{
    Action, Column, ColumnDefault, ColumnId, Constraint, Counter, Definition, Index, IndexColumn,
    IndexKind, Layout, Name, PUBLIC, Profile, Result, Rule,
};

use super::constraints::{columns_of, name_of, parent_of};
use super::relations::{Origin, indexes_of};
use super::{renamed, streams};
pub(super) use crate::quote_identifier as quote;
use crate::quote_literal as literal;
use crate::write::check_text;

pub(super) fn qualified(name: &Name) -> String {
    match name.schema() {
        PUBLIC => quote(name.bare()),
        schema => format!("{}.{}", quote(schema), quote(name.bare())),
    }
}

pub(super) fn joined(parts: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(parts).join(", ")
}

fn names(table: &Definition, ids: &[ColumnId]) -> String {
    joined(ids.iter().map(|&id| quote(name_of(table, id))))
}

pub(super) fn kind(relation: &Definition) -> &'static str {
    match &relation.view {
        None if relation.stream.is_some() => "STREAM",
        None if super::added::is_virtual(relation) => "VIRTUAL TABLE",
        None => "TABLE",
        Some(view) if view.is_materialized => "MATERIALIZED VIEW",
        Some(_) => "VIEW",
    }
}

/// The statements that create a relation and its indexes, with `;` between them.
pub(super) fn relation(relation: &Definition, catalog: &Catalog) -> Result<String> {
    let (name, mut alterations) = (qualified(&relation.name), Vec::new());
    let body = match &relation.view {
        Some(view) => {
            let columns = joined(relation.columns.iter().map(|column| quote(column.name())));
            format!("({columns}) AS {}", renamed::query(relation, view, catalog)?)
        }
        None => {
            let mut parts: Vec<_> = relation.columns.iter().map(column).collect();
            for constraint in &relation.constraints {
                let rule = rule(relation, constraint, catalog)?;
                let part = format!("CONSTRAINT {} {rule}", quote(&constraint.name));
                if needs_own_index(relation, constraint) {
                    alterations.push(format!("ALTER TABLE {name} ADD {part}"));
                } else {
                    parts.push(part);
                }
            }
            parts.extend(streams::watermark_clause(relation)?);
            format!("({}){}", joined(parts), options(relation)?)
        }
    };
    let mut statements = vec![format!("CREATE {} {name} {body}", kind(relation))];
    let own = indexes_of(relation).filter(|(_, origin)| *origin == Origin::Statement);
    statements.extend(own.map(|(own, _)| index(relation, &own)).chain(alterations));
    Ok(statements.join("; "))
}

/// Whether it is a foreign key to an index that is created after its table.
fn needs_own_index(table: &Definition, constraint: &Constraint) -> bool {
    let Rule::ForeignKey(key) = &constraint.rule else { return false };
    key.parent == table.id
        && !indexes_of(table).any(|(index, origin)| {
            origin != Origin::Statement && index.column_ids().eq(key.referenced.clone())
        })
}

pub(super) fn declared_type(column: &Column) -> String {
    match (column.max_chars(), column.second_digits()) {
        (Some(limit), _) => format!("VARCHAR({limit})"),
        (_, Some(digits)) => format!("{}({digits})", column.sql_type()),
        _ => column.sql_type().to_string(),
    }
}

pub(super) fn generation(counter: &Counter) -> &'static str {
    if counter.is_always { "ALWAYS" } else { "BY DEFAULT" }
}

pub(super) fn identity(counter: &Counter) -> String {
    let identity = format!("GENERATED {} AS IDENTITY", generation(counter));
    match counter.start {
        1 => identity,
        start => format!("{identity} (START WITH {start})"),
    }
}

/// The default comes last, so that nothing after it can be read as part of its expression.
fn column(column: &Column) -> String {
    let mut parts = vec![quote(column.name()), declared_type(column)];
    parts.extend((!column.is_nullable()).then(|| "NOT NULL".into()));
    parts.extend(column.default().map(|default| match default {
        ColumnDefault::Expression(sql) => format!("DEFAULT {sql}"),
        ColumnDefault::Counter(counter) => identity(counter),
    }));
    parts.join(" ")
}

pub(crate) fn keyword(rule: &Rule) -> &'static str {
    match rule {
        Rule::PrimaryKey => "PRIMARY KEY",
        Rule::Unique => "UNIQUE",
        Rule::Check(_) => "CHECK",
        Rule::ForeignKey(_) => "FOREIGN KEY",
        Rule::Transitions(_) => "TRANSITIONS",
        Rule::Immutable => "IMMUTABLE",
    }
}

pub(super) fn action(action: Action) -> &'static str {
    match action {
        Action::NoAction => "NO ACTION",
        Action::Restrict => "RESTRICT",
        Action::Cascade => "CASCADE",
        Action::SetNull => "SET NULL",
        Action::SetDefault => "SET DEFAULT",
    }
}

/// A constraint as it is declared, without its name.
pub(super) fn rule(
    table: &Definition,
    constraint: &Constraint,
    catalog: &Catalog,
) -> Result<String> {
    let (keyword, columns) =
        (keyword(&constraint.rule), names(table, &columns_of(table, constraint)));
    Ok(match &constraint.rule {
        Rule::Immutable => keyword.into(),
        Rule::PrimaryKey | Rule::Unique => format!("{keyword} ({columns})"),
        Rule::Check(check) => format!("{keyword} ({})", check_text(check, table)?),
        Rule::Transitions(transitions) => {
            let step =
                |(from, to): &(String, String)| format!("{} -> {}", literal(from), literal(to));
            format!("{keyword} ({columns}: {})", joined(transitions.allowed.iter().map(step)))
        }
        Rule::ForeignKey(key) => {
            let parent = parent_of(key, catalog)?;
            let (name, referenced) = (qualified(&parent.name), names(parent, &key.referenced));
            let mut sql = format!("{keyword} ({columns}) REFERENCES {name} ({referenced})");
            for (event, chosen) in [("DELETE", key.on_delete), ("UPDATE", key.on_update)] {
                if chosen != Action::NoAction {
                    sql += &format!(" ON {event} {}", action(chosen));
                }
            }
            sql
        }
    })
}

fn options(table: &Definition) -> Result<String> {
    let Layout { profile, checksum, compression } = table.layout;
    let ordered = |profile, option, id| {
        vec![
            format!("profile = '{profile}'"),
            format!("{option} = {}", literal(name_of(table, id))),
        ]
    };
    let mut options = match profile {
        Profile::Plain => Vec::new(),
        Profile::Timeseries(id) => ordered("timeseries", "time_column", id),
        Profile::Spatial(id) => ordered("spatial", "geometry_column", id),
    };
    let chosen = |option, value: &dyn Debug| format!("{option} = '{value:?}'").to_lowercase();
    options.extend(checksum.map(|checksum| chosen("checksum", &checksum)));
    options.extend(compression.map(|compression| chosen("compression", &compression)));
    options.extend(streams::options(table)?);
    Ok(if options.is_empty() { String::new() } else { format!(" WITH ({})", joined(options)) })
}

/// An index's columns and their directions, with each name as `spell` writes it.
pub(super) fn index_columns(
    table: &Definition,
    index: &Index,
    spell: fn(&str) -> String,
) -> String {
    joined(index.columns.iter().map(|&IndexColumn { id, is_descending }| {
        spell(name_of(table, id)) + if is_descending { " DESC" } else { "" }
    }))
}

pub(super) fn index(table: &Definition, index: &Index) -> String {
    let unique = if index.is_unique { "UNIQUE " } else { "" };
    let (columnar, method) = match index.kind {
        IndexKind::Ordered => ("", ""),
        IndexKind::Hash => ("", "USING hash "),
        IndexKind::Columnar => ("COLUMNAR ", ""),
    };
    let (name, on, columns) =
        (quote(&index.name), qualified(&table.name), index_columns(table, index, quote));
    format!("CREATE {unique}{columnar}INDEX {name} ON {on} {method}({columns})")
}

//! ALTER COLUMN ... TYPE.
//!
//! A column keeps its type for as long as it keeps its id. So a retyped column is a new one, whose
//! values are computed from the old row, and which takes over all that referred to the old one.

use datafusion::sql::sqlparser::ast::{DataType, Expr};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{
    Column, ColumnDefault, ColumnId, Constraint, Definition, ForeignKey, RelationId, Result, Rule,
    bail,
};

use super::columns::{column_mut, set_counter};
use super::constraints::{check_types, expect_mutable, involves, transitions};
use super::dependents::{detach_children, readers};
use super::revision::{Revision, save_checked};
use crate::error::{refuse_any, syntax};
use crate::layout::follow_column;
use crate::text::{Tokens, quoted};
use crate::types::{max_chars, second_digits, sql_type};
use crate::write;

/// The foreign keys of other tables to retyped columns. They are taken off while the rows are
/// written again, and checked as they are put back.
#[derive(Default)]
pub(super) struct Detached(Vec<(RelationId, String, ForeignKey)>);

impl Detached {
    /// Refuses new types that do not suit a foreign key from or to the table.
    pub fn check_types(&self, next: &Revision, catalog: &Catalog) -> Result<()> {
        let table = &next.table;
        for (_, key) in table.foreign_keys() {
            let is_own = key.parent == table.id;
            check_types(
                key,
                table,
                if is_own { table } else { &catalog.require(key.parent)?.definition },
            )?;
        }
        let mut keys = self.0.iter();
        keys.try_for_each(|(child, _, key)| {
            check_types(key, &catalog.require(*child)?.definition, table)
        })
    }

    pub fn restore(self, workspace: &mut Workspace) -> Result<()> {
        for (child, name, key) in self.0 {
            let former = workspace.catalog().require(child)?.definition.clone();
            let mut child = former.next_revision();
            child.constraints.push(Constraint { name, rule: Rule::ForeignKey(key) });
            save_checked(child, &former, workspace)?;
        }
        Ok(())
    }
}

pub(super) fn retype(
    next: &mut Revision,
    place: usize,
    data_type: &DataType,
    using: Option<&Expr>,
    detached: &mut Detached,
    workspace: &mut Workspace,
) -> Result<()> {
    let (old, to, parent) =
        (next.table.columns[place].clone(), sql_type(data_type)?, next.table.id);
    let (name, from) = (old.name(), old.sql_type());
    let mut views = readers(workspace.catalog(), parent);
    if let Some((view, _)) = views.find(|(_, source)| source.used.contains(&old.id())) {
        bail!(
            Unsupported,
            "the view \"{}\" uses the column \"{name}\" of \"{}\", so its type cannot change. Drop the view first",
            view.name,
            next.table.name
        );
    } else if next.former.definition.place_of(old.id()).is_none() {
        bail!(Unsupported, "the type of \"{name}\" cannot change twice in one statement");
    }
    drop(views);
    if using.is_none() && from == to && second_digits(data_type) == old.second_digits() {
        column_mut(&mut next.table, place).limit_chars(max_chars(data_type));
        return Ok(());
    } else if using.is_none() && !converts_unasked(from, to) {
        bail!(
            TypeMismatch,
            "column \"{name}\" is {from}, which does not become {to} by itself. Add USING {}::{to}",
            quoted(name)
        );
    }
    refuse_any(&[(using.is_some_and(write::has_subquery), "a subquery in USING")])?;
    expect_mutable(&next.table, "convert a column")?;

    let id = workspace.new_column_id();
    let mut column = Column::new(place, name, to).added(id, &Value::Null);
    column.limit_chars(max_chars(data_type));
    column.limit_seconds(second_digits(data_type));
    if !old.is_nullable() {
        column.forbid_null();
    }
    match old.default() {
        Some(ColumnDefault::Counter(counter)) => set_counter(&mut column, *counter)?,
        Some(ColumnDefault::Expression(_)) if !converts_unasked(from, to) => bail!(
            TypeMismatch,
            "the default of column \"{name}\" does not become {to} by itself. Drop it, and set another"
        ),
        Some(ColumnDefault::Expression(text)) => {
            let text =
                write::declare_default(&parse_expression(text)?, &column, workspace.catalog())?;
            column.set_default(Some(ColumnDefault::Expression(text)));
        }
        None => {}
    }
    next.rewrites = true;
    next.values.insert(id, using.cloned().unwrap_or_else(|| Expr::Identifier(quoted(name))));
    replace(&mut next.table, place, column, workspace.catalog())?;

    let refers = |key: &ForeignKey| key.referenced.contains(&old.id());
    let keys = workspace.catalog().references(parent);
    let keys = keys.filter(|(child, _, key)| child.definition.id != parent && refers(key));
    detached
        .0
        .extend(keys.map(|(child, name, key)| (child.definition.id, name.into(), key.clone())));
    detached.0.iter_mut().for_each(|(.., key)| renumber(&mut key.referenced, old.id(), id));
    detach_children(parent, |_, key| refers(key), None, workspace)
}

/// Puts `column` at `place`, and in each index and constraint of the column that was there.
fn replace(table: &mut Definition, place: usize, column: Column, catalog: &Catalog) -> Result<()> {
    let (before, old, new) = (table.clone(), table.columns[place].id(), column.id());
    follow_column(&mut table.layout.profile, old, &column);
    *column_mut(table, place) = column;
    let indexed = table.indexes.iter_mut().flat_map(|index| &mut index.columns);
    renumber(indexed.map(|column| &mut column.id), old, new);
    for (number, constraint) in before.constraints.iter().enumerate() {
        let is_involved = involves(&before, constraint, old);
        let rule = match &constraint.rule {
            Rule::Check(check) if is_involved => {
                let condition = parse_expression(&write::check_text(check, &before)?)?;
                write::declare_check(&condition, table, catalog).map(Rule::Check)
            }
            Rule::Transitions(moves) if is_involved => {
                transitions(&table.columns[place], &moves.allowed).map(Rule::Transitions)
            }
            Rule::ForeignKey(key) => {
                let mut key = key.clone();
                renumber(&mut key.columns, old, new);
                if key.parent == table.id {
                    renumber(&mut key.referenced, old, new);
                }
                Ok(Rule::ForeignKey(key))
            }
            _ => continue,
        };
        let blame = |error: freshet_storage::Error| {
            error.within(format_args!("constraint \"{}\"", constraint.name))
        };
        table.constraints[number].rule = rule.map_err(blame)?;
    }
    Ok(())
}

fn renumber<'a>(ids: impl IntoIterator<Item = &'a mut ColumnId>, old: ColumnId, new: ColumnId) {
    ids.into_iter().filter(|id| **id == old).for_each(|id| *id = new);
}

/// Whether PostgreSQL converts between two types on assignment.
fn converts_unasked(from: SqlType, to: SqlType) -> bool {
    use SqlType::{
        Array, Date, Float, Integer, Interval, Text, Time, Timestamp, TimestampTz, Vector,
    };
    let is_number = |of: SqlType| matches!(of, Integer | Float) || of.is_decimal();
    match (from, to) {
        (_, Text)
        | (Date | Timestamp | TimestampTz, Date | Timestamp | TimestampTz)
        | (Timestamp | TimestampTz | Interval, Time)
        | (Time, Interval)
        | (Vector { .. }, Vector { .. }) => true,
        (Array(_), Array(_)) => converts_unasked(from.scalar(), to.scalar()),
        (Array(_), Vector { .. }) | (Vector { .. }, Array(_)) => {
            is_number(from.scalar()) || is_number(to.scalar())
        }
        _ => from == to || (is_number(from) && is_number(to)),
    }
}

fn parse_expression(sql: &str) -> Result<Expr> {
    Tokens::of(sql)?.parser().parse_expr().map_err(|error| syntax(&error))
}

//! The columns of a new table or view.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use freshet_storage::data::SqlType;
use freshet_storage::store::Catalog;
use freshet_storage::{Column, ColumnDefault, Counter, Definition, Name, Result, bail};
use hashbrown::HashSet;

use super::syntax::{NewColumn, NewDefault};
use crate::plan::result_columns;
use crate::types::{max_chars, second_digits, sql_type};
use crate::write::declare_default;

const MAX_COLUMNS: usize = 1600;

pub(super) fn declared(place: usize, new: &NewColumn, catalog: &Catalog) -> Result<Column> {
    let mut column = Column::new(place, &new.name, sql_type(&new.data_type)?);
    column.limit_chars(max_chars(&new.data_type));
    column.limit_seconds(second_digits(&new.data_type));
    match &new.default {
        Some(NewDefault::Counter(_)) if new.is_nullable == Some(true) => {
            bail!(Syntax, "column \"{}\" numbers its rows, so it cannot be NULL", new.name)
        }
        Some(NewDefault::Counter(counter)) => set_counter(&mut column, *counter)?,
        Some(NewDefault::Expression(value)) => {
            let text = declare_default(value, &column, catalog)?;
            column.set_default(Some(ColumnDefault::Expression(text)));
        }
        None => {}
    }
    if new.is_nullable == Some(false) {
        column.forbid_null();
    }
    Ok(column)
}

pub(super) fn counter(column: &Column) -> Option<Counter> {
    if let Some(ColumnDefault::Counter(counter)) = column.default() { Some(*counter) } else { None }
}

pub(super) fn set_counter(column: &mut Column, counter: Counter) -> Result<()> {
    let (name, found) = (column.name(), column.sql_type());
    if found != SqlType::Integer {
        bail!(
            InvalidArgument,
            "column \"{name}\" numbers its rows, so it must be INTEGER, not {found}"
        );
    }
    column.set_default(Some(ColumnDefault::Counter(counter)));
    column.forbid_null();
    Ok(())
}

/// The columns of a plan's result, the first of which get `names`.
pub(super) fn of_query(plan: &LogicalPlan, names: &[String], owner: &Name) -> Result<Vec<Column>> {
    let mut columns = result_columns(plan)?;
    let (named, given) = (names.len(), columns.len());
    if named > given {
        bail!(Syntax, "\"{owner}\" names {named} columns, and its query has {given}");
    }
    columns.iter_mut().zip(names).for_each(|(column, name)| column.rename(name));
    check(&columns).map(|()| columns)
}

/// Refuses too few columns, too many, and two of one name.
pub(super) fn check(columns: &[Column]) -> Result<()> {
    if columns.is_empty() {
        bail!(Unsupported, "a table with no column is not supported");
    } else if columns.len() > MAX_COLUMNS {
        bail!(Limit, "{} columns are over the limit of {MAX_COLUMNS}", columns.len());
    }
    let mut names = HashSet::new();
    for name in columns.iter().map(Column::name) {
        if name.is_empty() || name.contains('\0') {
            bail!(Syntax, "a name must not be empty, or hold the character 0");
        } else if !names.insert(name) {
            bail!(DuplicateColumn, "two columns are named \"{name}\". Give each its own name");
        }
    }
    Ok(())
}

pub(super) fn column_mut(table: &mut Definition, place: usize) -> &mut Column {
    &mut Arc::make_mut(&mut table.columns)[place]
}

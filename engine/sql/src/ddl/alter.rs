//! ALTER TABLE, ALTER STREAM and ALTER VIEW.

use datafusion::sql::sqlparser::ast::{self, Expr};
use freshet_storage::data::{Key, Value, Zeros};
use freshet_storage::store::Workspace;
use freshet_storage::{
    Column, ColumnDefault, Counter, Definition, Name, Profile, Result, Rule, bail, error,
};

use super::columns::{self, column_mut, counter, set_counter};
use super::retype::{Detached, retype};
use super::revision::{Revision, save};
use super::syntax::{Alteration, ColumnChange, Kind, NewColumn, NewDefault, Removal};
use super::{constraints, dependents, index, names, stream};
use crate::plan::Context;
use crate::write;

pub(super) async fn alter(
    kind: Kind,
    name: &Name,
    changes: &[Alteration],
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<()> {
    let mut next = Revision::of(workspace.catalog().named(name)?.clone());
    // As in PostgreSQL, ALTER TABLE renames a view too.
    if kind != Kind::Table {
        kind.expect(&next.table, "ALTER")?;
    }
    next.table.refuse_if_for_late_rows()?;
    if rename(&mut next.table, &changes[0])? {
        return save(next.table, workspace).map(drop);
    }
    next.table.expect_table()?;
    let mut changes = Vec::from_iter(changes);
    changes.sort_by_key(|change| turn(change));
    let (mut wanted, mut detached) = (Vec::new(), Detached::default());
    for change in changes {
        match change {
            Alteration::AddColumn { column, if_not_exists: true, .. }
                if next.table.column(&column.name).is_ok() => {}
            Alteration::AddColumn { column, constraints, .. } => {
                add_column(&mut next, column, workspace, context)?;
                wanted.extend(constraints);
            }
            Alteration::DropColumn(name, how) => {
                drop_column(&mut next.table, name, *how, workspace)?
            }
            Alteration::AlterColumn(name, change) => {
                alter_column(&mut next, name, change, &mut detached, workspace)?
            }
            Alteration::AddConstraint(constraint) => wanted.push(constraint),
            Alteration::DropConstraint(name, how) => {
                drop_constraint(&mut next.table, name, *how, workspace)?
            }
            Alteration::Settings(settings) => {
                for &(setting, value) in settings {
                    stream::set(&mut next.table, setting, value)?;
                }
            }
            _ => bail!(Internal, "a new name comes among other actions"),
        }
    }
    wanted.sort_by_key(|constraint| constraints::turn(constraint));
    for constraint in wanted {
        constraints::add(&mut next.table, constraint, workspace.catalog())?;
    }
    stream::check_revision(&next)?;
    detached.check_types(&next, workspace.catalog())?;
    next.apply(workspace, context).await?;
    detached.restore(workspace)
}

/// When to take one of several actions. The order is PostgreSQL's, so an action may use a column
/// that a later one adds, or a name that a later one frees.
fn turn(change: &Alteration) -> u8 {
    use ColumnChange::{DropDefault, DropIdentity, DropNotNull, SetNotNull, SetType};
    match change {
        Alteration::DropColumn(..)
        | Alteration::DropConstraint(..)
        | Alteration::AlterColumn(_, DropDefault | DropIdentity { .. } | DropNotNull) => 0,
        Alteration::AlterColumn(_, SetType { .. }) => 1,
        Alteration::AddColumn { .. } => 2,
        Alteration::AlterColumn(_, SetNotNull) => 3,
        _ => 4,
    }
}

/// Takes an action if it changes a name, and says whether it does.
fn rename(relation: &mut Definition, change: &Alteration) -> Result<bool> {
    match change {
        Alteration::Rename(to) if to == relation.name.bare() => {
            bail!(DuplicateTable, "a table or view named \"{}\" already exists", relation.name)
        }
        Alteration::Rename(to) => relation.name = Name::new(relation.name.schema(), to),
        Alteration::SetSchema(schema) => relation.name = Name::new(schema, relation.name.bare()),
        Alteration::RenameColumn { from, to } => {
            let place = relation.column(from)?;
            check_free(to, relation)?;
            column_mut(relation, place).rename(to);
        }
        Alteration::RenameConstraint { from, to } => {
            let place = constraint(from, relation)?;
            names::check_constraint(to, relation)?;
            relation.constraints[place].name = to.clone();
            if relation.constraints[place].rule == Rule::Unique {
                index::rename_in(relation, from, to);
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn check_free(column: &str, table: &Definition) -> Result<()> {
    if table.column(column).is_ok() {
        bail!(DuplicateColumn, "\"{}\" already has a column \"{column}\"", table.name);
    }
    Ok(())
}

/// The place of a constraint.
fn constraint(name: &str, table: &Definition) -> Result<usize> {
    let place = table.constraints.iter().position(|constraint| constraint.name == name);
    place.ok_or_else(|| error!(UndefinedObject, "\"{}\" has no constraint \"{name}\"", table.name))
}

fn add_column(
    next: &mut Revision,
    new: &NewColumn,
    workspace: &Workspace,
    context: Context,
) -> Result<()> {
    check_free(&new.name, &next.table)?;
    let (id, catalog) = (workspace.new_column_id(), workspace.catalog());
    let column = columns::declared(0, new, catalog)?;
    let fill = write::constant_default(&column, context.now, catalog)?;
    let fits =
        |fill: &Value| Key::of([fill], Zeros::Distinct).heap_bytes() <= Column::MAX_FILL_BYTES;
    let fill = fill.filter(fits);
    next.rewrites |= fill.is_none();
    let value = match &new.default {
        Some(NewDefault::Counter(_)) => None,
        Some(NewDefault::Expression(value)) => Some((**value).clone()),
        None => Some(Expr::value(ast::Value::Null)),
    };
    next.values.extend(value.map(|value| (id, value)));
    let column = column.added(id, &fill.unwrap_or_default());
    next.table.columns = next.table.columns.iter().cloned().chain([column]).collect();
    columns::check(&next.table.columns)
}

fn drop_column(
    table: &mut Definition,
    name: &str,
    how: Removal,
    workspace: &mut Workspace,
) -> Result<()> {
    let place = match table.column(name) {
        Err(_) if how.if_exists => return Ok(()),
        found => found?,
    };
    constraints::expect_mutable(table, "drop a column")?;
    let id = table.columns[place].id();
    let involved = |table: &Definition| {
        table.constraints.iter().position(|c| constraints::involves(table, c, id))
    };
    while let Some(constraint) = involved(table) {
        constraints::remove(table, constraint);
    }
    table.indexes.retain(|index| index.column_ids().all(|column| column != id));
    if [Profile::Timeseries(id), Profile::Spatial(id)].contains(&table.layout.profile) {
        table.layout.profile = Profile::Plain;
    }
    table.key.iter_mut().flatten().filter(|key| **key > place).for_each(|key| *key -= 1);
    table.columns = table.columns.iter().filter(|column| column.id() != id).cloned().collect();
    dependents::release(table, &format!("the column \"{name}\""), how.cascade, workspace)?;
    columns::check(&table.columns)
}

fn drop_constraint(
    table: &mut Definition,
    name: &str,
    how: Removal,
    workspace: &mut Workspace,
) -> Result<()> {
    let place = match constraint(name, table) {
        Err(_) if how.if_exists => return Ok(()),
        found => found?,
    };
    constraints::remove(table, place);
    dependents::release(table, &format!("the key \"{name}\""), how.cascade, workspace)
}

fn alter_column(
    next: &mut Revision,
    name: &str,
    change: &ColumnChange,
    detached: &mut Detached,
    workspace: &mut Workspace,
) -> Result<()> {
    let place = next.table.column(name)?;
    let is_in_key = next.table.key.iter().flatten().any(|&key| key == place);
    let column = column_mut(&mut next.table, place);
    match (change, counter(column)) {
        (ColumnChange::SetType { data_type, using }, _) => {
            retype(next, place, data_type, using.as_deref(), detached, workspace)?
        }
        (ColumnChange::SetDefault(value), _) => {
            let text = write::declare_default(value, column, workspace.catalog())?;
            column.set_default(Some(ColumnDefault::Expression(text)));
        }
        (ColumnChange::DropDefault, _) | (ColumnChange::DropIdentity { .. }, Some(_)) => {
            column.set_default(None)
        }
        (ColumnChange::DropIdentity { if_exists: true }, None) => {}
        (ColumnChange::SetNotNull, _) => column.forbid_null(),
        (ColumnChange::DropNotNull, _) if is_in_key => {
            bail!(InvalidTable, "column \"{name}\" is in the primary key, so it cannot be NULL")
        }
        (ColumnChange::DropNotNull, Some(_)) => {
            bail!(Syntax, "column \"{name}\" numbers its rows, so it cannot be NULL")
        }
        (ColumnChange::DropNotNull, None) => column.allow_null(),
        (ColumnChange::AddIdentity(_), _) if column.default().is_some() => {
            bail!(InvalidTable, "column \"{name}\" has a default or an identity. Drop that first")
        }
        (ColumnChange::AddIdentity(counter), _) => {
            set_counter(column, *counter)?;
            // A counter learns the numbers that are taken from the rows that are committed.
            next.rewrites = true;
        }
        (&ColumnChange::SetGenerated { is_always }, Some(old)) => {
            set_counter(column, Counter { is_always, ..old })?
        }
        (ColumnChange::Restart(start), Some(old)) => {
            let (start, restarts) = (start.unwrap_or(old.start), old.restarts.wrapping_add(1));
            set_counter(column, Counter { start, restarts, ..old })?
        }
        (_, None) => bail!(InvalidTable, "column \"{name}\" is not an identity"),
    }
    Ok(())
}

//! The parameters that a write gives straight to its columns, of which no plan shows the types.

use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem};
use freshet_storage::store::Workspace;

use super::{Assignments, OnConflict, Resolution, Target, inserted_columns, values, write_of};
use crate::describe::Guesses;

fn unnamed(item: &SelectItem) -> Option<&Expr> {
    if let SelectItem::UnnamedExpr(expr) = item { Some(expr) } else { None }
}

/// Gives each parameter that a write assigns to a column that column's type. What is wrong with the write
/// is left for planning to find.
pub(crate) fn guess_assigned(
    tree: &ast::Statement,
    workspace: &Workspace,
    guesses: &Guesses,
) -> Option<()> {
    let (table, set) = match write_of(tree)? {
        ast::Statement::Insert(insert) => {
            let table = Target::of_insert(insert).ok()?.table(workspace).ok()?.definition.clone();
            let selected = || {
                let items = insert.source.as_ref()?.body.as_select()?.projection.iter();
                Some((items.clone().map(unnamed).collect(), items.len()))
            };
            if let Some((cells, width)) = values(insert).ok()?.or_else(selected)
                && let Ok(places) = inserted_columns(insert, &table, width)
            {
                for (cell, &place) in cells.into_iter().zip(places.iter().cycle()) {
                    cell.inspect(|cell| guesses.wanted(cell, table.columns[place].sql_type()));
                }
            }
            let Resolution::Update { assignments, .. } =
                OnConflict::of(insert, &table).ok()??.resolution
            else {
                return None;
            };
            (table, assignments)
        }
        ast::Statement::Update(update) => {
            let table = Target::of_update(update).ok()?.table(workspace).ok()?.definition.clone();
            (table.clone(), Assignments::of(&update.assignments, &table).ok()?)
        }
        _ => return None,
    };
    for (value, &place) in set.values.iter().zip(&set.places) {
        value.iter().for_each(|value| guesses.wanted(value, table.columns[place].sql_type()));
    }
    Some(())
}

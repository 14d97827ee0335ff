//! A trigger's condition, on the old and the new row.

use std::sync::Arc;

use arrow::array::{ArrayRef, new_empty_array, new_null_array};
use datafusion::sql::sqlparser::ast::Expr;
use freshet_storage::store::Catalog;
use freshet_storage::{ChangeBatch, Column, Definition, Result, bail, error};
use parking_lot::Mutex;

use super::declare::{each_node, expect_boolean, of_one_row, parse, print};
use super::formula::{Formula, are_true};
use crate::on_deep_stack;
use crate::text::{Tokens, ident, quoted};

const CLAUSE: &str = "a trigger's condition";

pub(crate) struct When {
    /// The condition, with each column's label as one name.
    sql: String,
    read: Vec<Read>,
    compiled: Mutex<Option<Arc<Compiled>>>,
}

/// A column of one of the two rows.
struct Read {
    /// Such as `new.price`.
    label: String,
    is_new: bool,
    column: Column,
}

struct Compiled {
    table: Arc<Definition>,
    /// The place there of each column that is read.
    places: Vec<usize>,
    formula: Formula,
}

impl When {
    pub fn new(sql: &str, table: &Arc<Definition>, catalog: &Catalog) -> Result<Self> {
        let (mut read, mut refusal) = (Vec::<Read>::new(), None);
        let mut label = |node: &mut Expr| {
            let (is_new, name) = match &*node {
                Expr::CompoundIdentifier(path) => match &*Vec::from_iter(path.iter().map(ident)) {
                    [row, name] if row == "new" || row == "old" => (row == "new", name.clone()),
                    _ => bail!(
                        UndefinedColumn,
                        "{CLAUSE} reads new.column and old.column, not {node}"
                    ),
                },
                Expr::Identifier(name) if table.column(&ident(name)).is_ok() => {
                    bail!(AmbiguousColumn, "{CLAUSE} must say new.{name} or old.{name}")
                }
                _ => return Ok(()),
            };
            let column = table.columns[table.column(&name)?].clone();
            let label = format!("{}.{name}", if is_new { "new" } else { "old" });
            *node = Expr::Identifier(quoted(&label));
            if read.iter().all(|known| known.label != label) {
                read.push(Read { label, is_new, column });
            }
            Result::<()>::Ok(())
        };
        let sql = on_deep_stack(|| {
            Tokens::of(sql)?.depth()?;
            let mut expr = of_one_row(&parse(sql)?, CLAUSE)?;
            each_node(&mut expr, |node| refusal = refusal.take().or(label(node).err()));
            refusal.map_or_else(|| Ok(print(expr)), Err)
        })?;
        let when = Self { sql, read, compiled: Mutex::default() };
        let no_rows = |at: usize| new_empty_array(&when.read[at].column.sql_type().arrow_type());
        expect_boolean(CLAUSE, &when.sql, &when.compiled(table, catalog)?.formula, no_rows)?;
        Ok(when)
    }

    /// Whether it is true of each row of a change.
    pub fn test(&self, change: &ChangeBatch, catalog: &Catalog, now: i64) -> Result<Vec<bool>> {
        let (table, rows) = (&catalog.require(change.relation)?.definition, change.rows());
        let Compiled { places, formula, .. } = &*self.compiled(table, catalog)?;
        let given = |at: usize| -> ArrayRef {
            match if self.read[at].is_new { &change.after } else { &change.before } {
                Some(image) => image.column(places[at]).clone(),
                None => new_null_array(&table.columns[places[at]].sql_type().arrow_type(), rows),
            }
        };
        formula.evaluate(given, rows, now).map(|verdicts| are_true(&verdicts[0]))
    }

    fn compiled(&self, table: &Arc<Definition>, catalog: &Catalog) -> Result<Arc<Compiled>> {
        let known = self.compiled.lock().clone();
        if let Some(known) = known.filter(|known| Arc::ptr_eq(&known.table, table)) {
            return Ok(known);
        }
        let place = |Read { label, column, .. }: &Read| {
            let gone = || {
                error!(
                    UndefinedColumn,
                    "its condition reads {label}, which has been dropped. Remove the trigger"
                )
            };
            table.successor(column).ok_or_else(gone)
        };
        let places = self.read.iter().map(place).collect::<Result<Vec<_>>>()?;
        let column = |at: usize| {
            Column::new(at, &*self.read[at].label, table.columns[places[at]].sql_type())
        };
        let formula =
            Formula::of_text(&self.sql, &Vec::from_iter((0..places.len()).map(column)), catalog)?;
        let compiled = Arc::new(Compiled { table: table.clone(), places, formula });
        *self.compiled.lock() = Some(compiled.clone());
        Ok(compiled)
    }
}

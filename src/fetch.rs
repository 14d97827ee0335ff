//! Fetching rows through an index that is named, or by their ids.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use freshet_actors::block_on;
use freshet_sql::Interrupt;
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Privileges, Result, Row, RowId, TableSchema, bail};

use crate::opening::Opening;
use crate::statement::Wanted;
use crate::{Arguments, Database, Expr, Params, Rows, Select, Snapshot, Sql};

impl Database {
    /// The rows of a table or a materialized view that have the values of `key` in the first columns
    /// of one of its [`indexes`](TableSchema::indexes), in no promised order. NULL finds NULL.
    ///
    /// It reads through the index, even where a query would choose to scan.
    pub fn fetch_by_index(&self, table: &str, index: &str, key: impl Params) -> Result<Rows> {
        self.snapshot().fetch_by_index(table, index, key)
    }
}

impl Snapshot {
    /// As [`Database::fetch_by_index`].
    pub fn fetch_by_index(&self, table: &str, index: &str, key: impl Params) -> Result<Rows> {
        self.look(|opening, seen| by_index(opening, seen, table, index, key))
    }

    /// The ids of the rows of a table for which `filter` is true, oldest first.
    ///
    /// A row gets its id when it is committed, and keeps it through updates and restarts.
    pub fn row_ids(&self, table: &str, filter: impl Into<Expr>) -> Result<Vec<RowId>> {
        self.look(|opening, seen| {
            let table = TableSchema::new(table_with_ids(seen, table)?.definition.clone());
            let query = Select::new(&table).filter(filter.into());
            let call = query.source().call(opening, Arguments::new(), Wanted::Rows)?;
            let (engine, clock) = (opening.engine(), &*opening.engine().settings().clock);
            let ids = pin!(freshet_sql::row_ids(&call.statement, &call.arguments, seen, clock));
            block_on(engine.enter(call.interrupt.guard(ids)))
        })
    }

    /// The row of a table with each id, or `None` where this version has none.
    ///
    /// A row that has never been updated is found at once. For the others, one pass reads the ids
    /// of the later rows, so ask for many together.
    pub fn fetch_by_row_ids(&self, table: &str, ids: &[RowId]) -> Result<Vec<Option<Row>>> {
        self.look(|_, seen| {
            let (table, mut found) = (table_with_ids(seen, table)?, HashMap::new());
            let (stored, columns) = (table.rows(), &table.definition.columns);
            let mut slots = Vec::from_iter(stored.slots_of(ids, self.version())?.into_values());
            slots.sort_unstable();
            for run in stored.batches(&slots)? {
                let (rows, ids) = stored.fetch(&slots[run])?;
                let row = |(place, id)| (id, Row::new(columns.clone(), rows.clone(), place));
                found.extend(ids.into_iter().enumerate().map(row));
            }
            Ok(ids.iter().map(|id| found.get(id).cloned()).collect())
        })
    }
}

pub(crate) fn by_index(
    opening: &Arc<Opening>,
    seen: &Workspace,
    table: &str,
    index: &str,
    key: impl Params,
) -> Result<Rows> {
    let (core, key) = (opening.core()?, key.into_arguments().in_order(&[])?);
    let interrupt = Interrupt::new(None, core.defaults.statement_timeout());
    let found = pin!(freshet_sql::rows_by_index(seen.catalog().spelled(table)?, index, key, seen));
    let found = block_on(core.engine.enter(interrupt.guard(found)))?;
    let mut rows = Rows::of_query(found, &core.engine, &interrupt);
    rows.tie(opening);
    Ok(rows)
}

fn table_with_ids<'a>(seen: &'a Workspace, name: &str) -> Result<&'a Arc<Relation>> {
    let table = seen.catalog().spelled(name)?;
    seen.require(Privileges::SELECT, &table.definition)?;
    if table.definition.view.is_some() {
        bail!(WrongObjectType, "\"{name}\" is a view, and only the rows of tables have ids");
    }
    Ok(table)
}

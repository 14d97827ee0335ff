//! Reads that SQL has no words for: the ids of rows, and the rows of an index that is named.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::UInt64Type;
use datafusion::sql::sqlparser::ast::{self, SetExpr};
use freshet_storage::data::{Batch, Value};
use freshet_storage::store::{Condition, Relation, Test, Workspace};
use freshet_storage::{Clock, Column, Error, Privileges, Result, RowId, Slot, bail, error};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use crate::dml::Target;
use crate::plan::{Context, Planner, TARGET};
use crate::query::Query;
use crate::scan::SLOT_COLUMN;
use crate::text::quoted;
use crate::write::{named_table, numbered, select};
use crate::{ResultSet, Statement, answer, stack};

/// The ids of the rows that pass the WHERE of a SELECT from one table, in order. The workspace must
/// have no writes of its own. Poll it within a tokio runtime.
pub async fn row_ids(
    statement: &Statement<'_>,
    arguments: &[Value],
    workspace: &Workspace<'_>,
    clock: &dyn Clock,
) -> Result<Vec<RowId>> {
    let found = stack::poll(true, find_ids(statement, Context::new(arguments, clock), workspace));
    let found = Box::pin(AssertUnwindSafe(found).catch_unwind()).await;
    found.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
}

async fn find_ids(
    statement: &Statement<'_>,
    context: Context<'_>,
    workspace: &Workspace<'_>,
) -> Result<Vec<RowId>> {
    let ast::Statement::Query(query) = statement.tree()? else { bail!(Internal, "it is no query") };
    let SetExpr::Select(given) = *query.body else { bail!(Internal, "it is no SELECT") };
    let Target { name, alias } = Target::of(&given.from[0])?;
    let from = vec![named_table(&[TARGET, name.schema(), name.bare()], &alias)];
    let slots = numbered([ast::Expr::Identifier(quoted(SLOT_COLUMN))]);
    let plan =
        Planner::for_statement(workspace, context).plan(select(slots, from, given.selection))?;

    let table = workspace.catalog().named(&name)?.rows();
    let (mut batches, mut ids) = (Query::new(&plan, workspace).await?.rows()?, Vec::new());
    while let Some(batch) = batches.try_next().await? {
        let slots = batch.column(0).as_primitive::<UInt64Type>().values();
        let slots = Vec::from_iter(slots.iter().copied().map(Slot));
        for run in table.batches(&slots)? {
            ids.extend(table.row_ids(&slots[run])?);
        }
    }
    ids.sort_unstable();
    Ok(ids)
}

/// The rows that have the values of `key` in the first columns of an index.
pub async fn rows_by_index(
    relation: &Arc<Relation>,
    index: &str,
    key: Vec<Value>,
    workspace: &Workspace<'_>,
) -> Result<ResultSet> {
    let (definition, name) = (&relation.definition, &relation.definition.name);
    workspace.require(Privileges::SELECT, definition)?;
    let mut indexes = definition.primary_index().into_iter().chain(definition.indexes.clone());
    let found = indexes.find(|it| it.name == index);
    let found = found.ok_or_else(|| error!(UndefinedObject, "\"{name}\" has no index \"{index}\""));
    let places = definition.places_of(found?.column_ids());
    if !(1..=places.len()).contains(&key.len()) {
        let (most, given) = (places.len(), key.len());
        bail!(InvalidArgument, "a key of \"{index}\" has 1 to {most} values, and this has {given}");
    } else if definition.view.is_some() && !workspace.can_read_stored(definition) {
        bail!(
            Unsupported,
            "the indexes of the view \"{name}\" hold neither the past nor a transaction's own writes. Use a query"
        );
    }
    let condition =
        |(column, value)| Ok(Condition { column, test: test(&definition.columns[column], value)? });
    let conditions = places.into_iter().zip(key).map(condition).collect::<Result<_>>()?;
    let scan = workspace.scan(relation)?.filter(conditions).through_index()?;
    scan.ready().await?;
    let batches = scan.read((0..definition.columns.len()).collect(), false);
    let batches = batches.map(|rows| rows.map(|rows| Batch::from_iter(rows.columns)));
    answer::deliver(definition.columns.to_vec(), stream::iter(batches).boxed(), workspace).await
}

/// Finds a value in a column. Rounding it would find other rows, so it is not rounded.
fn test(column: &Column, value: Value) -> Result<Test> {
    let Some(given) = value.sql_type() else { return Ok(Test::IsNull) };
    let (name, wanted) = (column.name(), column.sql_type());
    match value.into_key_of(wanted).map_err(|it| it.within(format_args!("column \"{name}\"")))? {
        Some(value) => Ok(Test::In(vec![value])),
        None => {
            bail!(TypeMismatch, "column \"{name}\" is {wanted}, and the key's value is {given}")
        }
    }
}

//! INSERT, UPDATE and DELETE that need the planner. Each writes its query's rows as they come, which
//! is sound because a query does not see what is written after it is planned.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, new_null_array};
use arrow::datatypes::{DataType, UInt64Type};
use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem, SetExpr, TableFactor};
use freshet_storage::data::{Batch, ColumnarBuffer, MAX_BATCH_BYTES, MAX_BATCH_ROWS, Value};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{ChangeBatch, Definition, Name, PieceWriter, Result, Slot, bail};
use futures::{Stream, TryStreamExt};

use crate::error::refuse_any;
use crate::plan::{Context, Planner, TARGET};
use crate::point::Scalar;
use crate::query::Query;
use crate::scan::SLOT_COLUMN;
use crate::text::{ident, quoted, relation_name, simple_name, template};
use crate::{Outcome, answer};

/// Runs an INSERT, an UPDATE or a DELETE.
pub(crate) async fn run(
    tree: ast::Statement,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<Outcome> {
    Ok(Outcome::Changed(match tree {
        ast::Statement::Insert(statement) => insert(statement, workspace, context).await?,
        ast::Statement::Update(statement) => update(statement, workspace, context).await?,
        ast::Statement::Delete(statement) => delete(statement, workspace, context).await?,
        _ => bail!(Internal, "the statement writes no rows"),
    }))
}

/// The INSERT, UPDATE or DELETE that a statement is, after its WITH if it has one.
fn write_of(tree: &ast::Statement) -> Option<&ast::Statement> {
    match tree {
        ast::Statement::Insert(_) | ast::Statement::Update(_) | ast::Statement::Delete(_) => {
            Some(tree)
        }
        ast::Statement::Query(query) => match &*query.body {
            SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) => Some(write),
            _ => None,
        },
        _ => None,
    }
}

/// Whether a statement is one for [`run`]. The parser takes a write after WITH for a query.
pub(crate) fn is_write(tree: &ast::Statement) -> bool {
    write_of(tree).is_some()
}

/// Whether a statement is a write that has RETURNING.
pub(crate) fn returns_rows(tree: &ast::Statement) -> bool {
    match write_of(tree).unwrap_or(tree) {
        ast::Statement::Insert(insert) => insert.returning.is_some(),
        ast::Statement::Update(update) => update.returning.is_some(),
        ast::Statement::Delete(delete) => delete.returning.is_some(),
        _ => false,
    }
}

/// The table that a statement writes or reads, as it names it.
pub(crate) struct Target {
    pub name: Name,
    /// What qualifies its columns.
    pub alias: String,
}

impl Target {
    pub fn of(table: &ast::TableWithJoins) -> Result<Self> {
        match &table.relation {
            TableFactor::Table { name, alias, args: None, version: None, sample: None, .. }
                if table.joins.is_empty()
                    && alias.as_ref().is_none_or(|a| a.columns.is_empty()) =>
            {
                let name = relation_name(name)?;
                Ok(Self {
                    alias: alias.as_ref().map_or(name.bare().into(), |alias| ident(&alias.name)),
                    name,
                })
            }
            TableFactor::Table { version: Some(_), .. } => {
                bail!(Unsupported, "the past cannot be changed. Use AS OF in a subquery")
            }
            _ => bail!(Unsupported, "only one plain table can be written at a time"),
        }
    }

    pub fn of_insert(insert: &ast::Insert) -> Result<Self> {
        refuse_any(&[
            (insert.on.is_some(), "ON CONFLICT"),
            (insert.returning.is_some() || insert.output.is_some(), "RETURNING"),
            (insert.or.is_some() || insert.ignore || insert.replace_into, "INSERT OR"),
            (insert.overwrite || insert.partitioned.is_some(), "INSERT OVERWRITE or PARTITION"),
        ])?;
        let ast::TableObject::TableName(name) = &insert.table else {
            bail!(Unsupported, "INSERT takes the name of a table");
        };
        let name = relation_name(name)?;
        Ok(Self { alias: name.bare().into(), name })
    }

    pub fn of_update(update: &ast::Update) -> Result<Self> {
        refuse_any(&[
            (update.from.is_some(), "UPDATE ... FROM"),
            (update.returning.is_some() || update.output.is_some(), "RETURNING"),
            (update.or.is_some(), "UPDATE OR"),
            (
                update.limit.is_some() || !update.order_by.is_empty(),
                "UPDATE with ORDER BY or LIMIT",
            ),
        ])?;
        Self::of(&update.table)
    }

    pub fn of_delete(delete: &ast::Delete) -> Result<Self> {
        refuse_any(&[
            (delete.using.is_some(), "DELETE ... USING"),
            (delete.returning.is_some() || delete.output.is_some(), "RETURNING"),
            (
                delete.limit.is_some() || !delete.order_by.is_empty(),
                "DELETE with ORDER BY or LIMIT",
            ),
        ])?;
        match &delete.from {
            ast::FromTable::WithFromKeyword(from)
                if from.len() == 1 && delete.tables.is_empty() =>
            {
                Self::of(&from[0])
            }
            _ => bail!(Unsupported, "DELETE takes FROM and one table"),
        }
    }

    fn table(&self, workspace: &Workspace) -> Result<Arc<Relation>> {
        let table = workspace.catalog().named(&self.name)?;
        table.definition.expect_table().map(|()| table.clone())
    }

    /// The slots of the rows that pass `filter`, with `values` computed from each.
    async fn select(
        &self,
        values: Vec<Expr>,
        filter: Option<Expr>,
        workspace: &Workspace<'_>,
        context: Context<'_>,
    ) -> Result<impl Stream<Item = Result<(Vec<Slot>, Vec<ArrayRef>)>> + use<>> {
        let mut query =
            select(values.into_iter().chain([column(SLOT_COLUMN)]), "SELECT 1 FROM t AS t");
        if let SetExpr::Select(select) = &mut *query.body
            && let TableFactor::Table { name, alias: Some(alias), .. } =
                &mut select.from[0].relation
        {
            *name =
                vec![quoted(TARGET), quoted(self.name.schema()), quoted(self.name.bare())].into();
            (alias.name, select.selection) = (quoted(&self.alias), filter);
        }
        let plan = Planner::for_statement(workspace, context).plan(query)?;
        let split = |batch: Batch| {
            let mut values: Vec<_> = batch.columns().cloned().collect();
            let slots = values.pop().expect("the slot comes last");
            (
                slots
                    .as_primitive::<UInt64Type>()
                    .values()
                    .iter()
                    .map(|&slot| Slot(slot))
                    .collect(),
                values,
            )
        };
        Ok(Query::new(&plan, workspace).await?.rows()?.map_ok(split))
    }
}

fn column(name: &str) -> Expr {
    Expr::Identifier(quoted(name))
}

/// The query `form` with `values` as its columns.
fn select(values: impl Iterator<Item = Expr>, form: &'static str) -> ast::Query {
    let mut query = template(form);
    if let SetExpr::Select(select) = &mut *query.body {
        let item = |(place, expr)| SelectItem::ExprWithAlias {
            expr,
            alias: quoted(&format!("\0{place}")),
        };
        select.projection = values.enumerate().map(item).collect();
    }
    query
}

/// The keyword DEFAULT. No column has a default, so it means NULL.
pub(crate) fn is_default(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(word) if word.quote_style.is_none() && ident(word) == "default")
}

/// The rows of an INSERT's plain VALUES.
pub(crate) fn values(insert: &ast::Insert) -> Option<impl Iterator<Item = &[Expr]> + Clone> {
    let query = insert.source.as_ref().filter(|query| crate::point::is_bare(query))?;
    let SetExpr::Values(values) = &*query.body else { return None };
    Some(values.rows.iter().map(|row| &row.content[..]))
}

/// The column that each of an INSERT's `width` values goes to.
pub(crate) fn inserted_columns(
    insert: &ast::Insert,
    table: &Definition,
    width: usize,
) -> Result<Vec<usize>> {
    let names = insert.columns.iter().map(simple_name).collect::<Result<Vec<_>>>()?;
    let places = if names.is_empty() {
        (0..table.columns.len().min(width)).collect()
    } else {
        table.places(names)?
    };
    if places.len() != width {
        bail!(
            Syntax,
            "INSERT into \"{}\" has {width} values for {} columns",
            table.name,
            places.len()
        );
    }
    Ok(places)
}

/// The column that each of an UPDATE's assignments sets.
pub(crate) fn assigned_columns(update: &ast::Update, table: &Definition) -> Result<Vec<usize>> {
    let name = |assignment: &ast::Assignment| match &assignment.target {
        ast::AssignmentTarget::ColumnName(name) => simple_name(name),
        ast::AssignmentTarget::Tuple(_) => {
            bail!(Unsupported, "SET of several columns at once is not supported")
        }
    };
    table.places(update.assignments.iter().map(name).collect::<Result<Vec<_>>>()?)
}

pub(crate) fn changes_key(table: &Definition, assigned: &[usize]) -> bool {
    table.key.iter().flatten().any(|column| assigned.contains(column))
}

/// Inserts rows whose values are for the columns in `places`.
pub(crate) fn insert_rows(
    table: &Relation,
    places: &[usize],
    values: impl IntoIterator<Item = Value>,
    workspace: &mut Workspace,
) -> Result<u64> {
    let (definition, mut values, mut count) = (&table.definition, values.into_iter().peekable(), 0);
    let mut row = vec![Value::Null; definition.columns.len()];
    while values.peek().is_some() {
        let mut rows = ColumnarBuffer::new(table.rows().types().clone());
        while values.peek().is_some()
            && rows.len() < MAX_BATCH_ROWS
            && rows.bytes() < MAX_BATCH_BYTES
        {
            places.iter().zip(&mut values).for_each(|(&place, value)| row[place] = value);
            definition.accept(&mut row)?;
            rows.push(row.iter_mut().map(std::mem::take))?;
        }
        count += rows.len() as u64;
        workspace.insert(table, rows.into())?;
    }
    Ok(count)
}

pub(crate) async fn insert(
    insert: ast::Insert,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<u64> {
    let table = Target::of_insert(&insert)?.table(workspace)?;
    if let Some(rows) = values(&insert) {
        let width = rows.clone().next().map_or(0, <[Expr]>::len);
        if width == 0 || rows.clone().any(|row| row.len() != width) {
            bail!(
                Syntax,
                "the rows of VALUES must all have the same number of values, at least one"
            );
        }
        let places = inserted_columns(&insert, &table.definition, width)?;
        let values = evaluate(rows.flatten().collect(), workspace, context).await?;
        return insert_rows(&table, &places, values, workspace);
    }
    let Some(source) = insert.source.clone() else {
        return insert_rows(&table, &[0], [Value::Null], workspace);
    };
    let plan = Planner::for_statement(workspace, context).plan(*source)?;
    let places = inserted_columns(&insert, &table.definition, plan.schema().fields().len())?;
    let (mut rows, mut count) = (Query::new(&plan, workspace).await?.rows()?, 0);
    while let Some(batch) = rows.try_next().await? {
        let mut columns =
            vec![new_null_array(&DataType::Null, batch.len()); table.definition.columns.len()];
        places
            .iter()
            .zip(batch.columns())
            .for_each(|(&place, array)| columns[place] = array.clone());
        workspace.insert(&table, table.definition.accept_arrays(&columns)?)?;
        count += batch.len() as u64;
    }
    Ok(count)
}

/// The value of each expression, which keeps its own type. DataFusion's VALUES would unify them.
pub(crate) async fn evaluate(
    cells: Vec<&Expr>,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<Vec<Value>> {
    let (mut values, mut planned) = (Vec::new(), Vec::new());
    for (place, &cell) in cells.iter().enumerate() {
        let simple =
            Scalar::compile(cell, None).map(|scalar| scalar.evaluate(context.arguments, &[]));
        let simple = simple.transpose()?.flatten();
        planned.extend(simple.is_none().then_some(place));
        values.push(simple.unwrap_or_default());
    }
    for places in planned.chunks(100) {
        let query = select(places.iter().map(|&place| cells[place].clone()), "SELECT 1");
        let mut result = answer::run(query, workspace, context).await?;
        let (first, second) = (result.next().transpose()?, result.next());
        let Some(row) = first.filter(|rows| rows.len() == 1 && second.is_none()) else {
            bail!(InvalidStatement, "each item of VALUES must be one value")
        };
        places.iter().zip(row.row(0)).for_each(|(&place, value)| values[place] = value);
    }
    Ok(values)
}

pub(crate) async fn update(
    update: ast::Update,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<u64> {
    let target = Target::of_update(&update)?;
    let table = target.table(workspace)?;
    let assigned = assigned_columns(&update, &table.definition)?;
    let mut values: Vec<_> = table.definition.columns.iter().map(|c| column(c.name())).collect();
    for (&place, ast::Assignment { value, .. }) in assigned.iter().zip(update.assignments) {
        values[place] = if is_default(&value) { Expr::value(ast::Value::Null) } else { value };
    }
    let mut found = target.select(values, update.selection, workspace, context).await?;
    let (rekeyed, mut count) = (changes_key(&table.definition, &assigned), 0);
    // Rows may trade keys, so if a key is assigned, none is added until all the old ones are gone.
    let mut waiting = PieceWriter::new(&workspace.snapshot().store().space);
    while let Some((slots, columns)) = found.try_next().await? {
        let rows = table.definition.accept_arrays(&columns)?;
        let row_ids = workspace.remove_for_update(&table, &slots, rekeyed)?;
        count += slots.len() as u64;
        if rekeyed {
            let rows = ChangeBatch::new(table.definition.id, None, Some(rows));
            waiting.push(ChangeBatch { row_ids, ..rows })?;
        } else {
            workspace.add_updated(&table, rows, row_ids)?;
        }
    }
    for batch in waiting.finish()?.batches(|_| true) {
        let ChangeBatch { after, row_ids, .. } = batch?.into_owned();
        workspace.add_updated(&table, after.expect("it was given rows"), row_ids)?;
    }
    Ok(count)
}

pub(crate) async fn delete(
    delete: ast::Delete,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<u64> {
    let target = Target::of_delete(&delete)?;
    let table = target.table(workspace)?;
    let mut found = target.select(Vec::new(), delete.selection, workspace, context).await?;
    let mut count = 0;
    while let Some((slots, _)) = found.try_next().await? {
        count += workspace.delete(&table, &slots) as u64;
    }
    Ok(count)
}

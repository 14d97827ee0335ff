//! Expressions over rows in hand: RETURNING, and the SET and WHERE of an upsert.
//!
//! The rows are the target's columns, and after them some *borrowed* from other tables, such as
//! `excluded`. They are planned as one table, in which `excluded.n` is the column `n\0excluded`.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{Int64Type, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::{self, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, TableFactor, VisitMut, VisitorMut};
use freshet_storage::data::{Batch, SqlType, conform_array};
use freshet_storage::store::Workspace;
use freshet_storage::{Column, Definition, Error, Result, bail, error};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::queries::Queries;
use crate::plan::{Planner, result_columns};
use crate::query::Query;
use crate::text::{ident, quoted};
use crate::write::{Formula, from_given, has_subquery};

/// The last column of the rows in hand. A subquery is a join, which may reorder them.
const PLACE: &str = "\0place";

/// A column of another table than the target.
#[derive(Clone, PartialEq)]
pub(super) struct Borrowed {
    pub table: String,
    pub name: String,
    pub sql_type: SqlType,
}

impl Borrowed {
    /// The node that reads it from the rows in hand.
    pub fn node(&self) -> Expr {
        Expr::Identifier(quoted(&self.name_in_hand()))
    }

    fn name_in_hand(&self) -> String {
        format!("{}\0{}", self.name, self.table)
    }
}

/// What the names in such expressions mean.
pub(super) struct Scope<'a> {
    pub table: &'a Definition,
    pub alias: &'a str,
    pub borrowed: &'a [Borrowed],
}

pub(super) struct Projection {
    pub types: Vec<SqlType>,
    now: i64,
    way: Way,
}

enum Way {
    Compiled(Formula),
    /// It has a subquery, so its plan is run for each batch.
    Planned(Box<LogicalPlan>, Arc<InHand>),
}

impl Projection {
    pub fn plan(
        mut values: Vec<Expr>,
        scope: &Scope,
        queries: &Queries,
        workspace: &Workspace,
    ) -> Result<Self> {
        let mut borrower = Borrower { borrowed: scope.borrowed, hidden: Vec::new() };
        values.visit(&mut borrower).break_value().map_or(Ok(()), Err)?;
        let (width, is_planned) = (values.len(), values.iter().any(has_subquery));
        values.extend(is_planned.then(|| Expr::Identifier(quoted(PLACE))));
        let own =
            scope.table.columns.iter().map(|column| (column.name().into(), column.sql_type()));
        let borrowed = scope.borrowed.iter().map(|column| (column.name_in_hand(), column.sql_type));
        let columns = own.chain(borrowed).chain([(PLACE.into(), SqlType::Integer)]).enumerate();
        let columns: Vec<_> = columns.map(|(at, (name, of))| Column::new(at, name, of)).collect();
        let in_hand = Arc::new(InHand { schema: Column::schema(&columns), rows: Mutex::default() });
        let query = from_given(values, scope.alias);
        let plan = Planner::for_statement(workspace, queries.context)
            .with_table(scope.alias, in_hand.clone())
            .plan(if is_planned { queries.scoped(query) } else { query })?;
        let types = result_columns(&plan)?.iter().take(width).map(Column::sql_type).collect();
        let way = match is_planned {
            true => Way::Planned(plan.into(), in_hand),
            false => Way::Compiled(Formula::of_plan(&plan)?),
        };
        Ok(Self { types, now: queries.context.now, way })
    }

    /// Its values for some rows, which have the columns of its scope. There is at least one row.
    pub async fn evaluate(&self, rows: &Batch, workspace: &Workspace<'_>) -> Result<Batch> {
        let values = match &self.way {
            Way::Compiled(formula) => {
                let given = |place| rows.column(place).clone();
                formula.evaluate(given, rows.len(), self.now)?.into_iter().collect()
            }
            Way::Planned(plan, in_hand) => in_hand.run(plan, rows, workspace).await?,
        };
        values.columns().take(self.types.len()).map(|array| Ok(conform_array(array)?.0)).collect()
    }
}

/// Points each `table.column` that is borrowed at its column in hand.
struct Borrower<'a> {
    borrowed: &'a [Borrowed],
    /// For each subquery around the node, the names of its tables, which hide those outside.
    hidden: Vec<Vec<String>>,
}

impl VisitorMut for Borrower<'_> {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        self.hidden.push(table_names(&select.from));
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut ast::Select) -> ControlFlow<Error> {
        self.hidden.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        if let Expr::CompoundIdentifier(path) = expr
            && let [.., table, name] = &path[..]
            && let (table, name) = (ident(table), ident(name))
            && !self.hidden.iter().flatten().any(|hiding| *hiding == table)
            && self.borrowed.iter().any(|column| column.table == table)
        {
            let Some(column) = self.borrowed.iter().find(|c| c.table == table && c.name == name)
            else {
                let error = error!(UndefinedColumn, "column \"{table}.{name}\" does not exist");
                return ControlFlow::Break(error);
            };
            *expr = column.node();
        }
        ControlFlow::Continue(())
    }
}

/// The names that qualify the columns of a FROM, in order.
pub(super) fn table_names(from: &[ast::TableWithJoins]) -> Vec<String> {
    let factors = from.iter().flat_map(|table| {
        [&table.relation].into_iter().chain(table.joins.iter().map(|join| &join.relation))
    });
    factors.flat_map(factor_names).collect()
}

pub(super) fn factor_names(factor: &TableFactor) -> Vec<String> {
    match factor {
        TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::Function { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. }
        | TableFactor::NestedJoin { alias: Some(alias), .. } => vec![ident(&alias.name)],
        TableFactor::Table { name, .. } => {
            Vec::from_iter(name.0.last().and_then(|part| part.as_ident()).map(ident))
        }
        TableFactor::NestedJoin { table_with_joins, .. } => {
            table_names(std::slice::from_ref(table_with_joins))
        }
        _ => Vec::new(),
    }
}

/// A table whose rows are set before each run of a plan that reads it.
#[derive(Debug)]
struct InHand {
    schema: SchemaRef,
    rows: Mutex<Vec<RecordBatch>>,
}

impl InHand {
    async fn run(
        &self,
        plan: &LogicalPlan,
        rows: &Batch,
        workspace: &Workspace<'_>,
    ) -> Result<Batch> {
        let places: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows.len() as i64));
        let columns = rows.columns().cloned().chain([places]).collect();
        *self.rows.lock() = vec![RecordBatch::try_new(self.schema.clone(), columns)?];
        let parts: Vec<_> = Query::new(plan, workspace).await?.rows()?.try_collect().await?;
        if parts.iter().map(Batch::len).sum::<usize>() != rows.len() {
            bail!(Cardinality, "an expression must give one value for each row");
        }
        let values = Batch::concat(&parts)?;
        let places = values.column(values.width() - 1).as_primitive::<Int64Type>();
        let mut order = vec![0; rows.len()];
        (0..).zip(places.values()).for_each(|(row, &place)| order[place as usize] = row);
        values.take(&order)
    }
}

#[async_trait]
impl TableProvider for InHand {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&[usize]>,
        terms: &[logical_expr::Expr],
        limit: Option<usize>,
    ) -> datafusion::common::Result<Arc<dyn ExecutionPlan>> {
        let rows = MemTable::try_new(self.schema.clone(), vec![self.rows.lock().clone()])?;
        rows.scan(session, projection, terms, limit).await
    }
}

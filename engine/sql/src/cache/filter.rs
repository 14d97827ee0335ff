//! Running a query on the rows of a wider one, in place of its table's.
//!
//! ```text
//! cached   SELECT id, price FROM items WHERE kind = 'a' AND price > 100
//! asked    SELECT avg(price) FROM items WHERE kind = 'a' AND price > 150
//! ```
//!
//! Each term of the first follows from one of the second, so no row is missing. `kind` is not
//! cached and need not be, since every cached row passes that term. Only the scan is replaced, so
//! whatever the second query does with its rows, it does as it would have.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result as PlanResult};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use freshet_storage::data::Batch;
use freshet_storage::{Column, Definition, Result};

use super::implication::Passing;
use crate::pushdown::{condition, implied};
use crate::{compile_expression, convert_error, scanned_relation};

/// Testing this many rows takes less time than planning a query does.
const FEW_ROWS: usize = 8192;

/// Which rows and columns of one relation a plan reads.
pub(super) struct Filter {
    pub relation: Arc<Definition>,
    /// The terms that the scan tests.
    terms: Vec<Passing>,
    /// For each, the place among the scan's filters of the one that it comes from.
    places: Vec<usize>,
    /// What the rest of the WHERE tests afterwards.
    rest: Option<Expr>,
    /// The places of the columns that the scan gives.
    columns: Vec<usize>,
    has_limit: bool,
    has_sort: bool,
}

impl Filter {
    /// The filter of a plan that is a chain of steps over one scan.
    pub fn of(plan: &LogicalPlan) -> Option<Self> {
        let (mut node, mut rest, mut has_limit, mut has_sort) = (plan, None, false, false);
        let scan = loop {
            match node {
                LogicalPlan::TableScan(scan) => break scan,
                LogicalPlan::Filter(filter) if is_scan(&filter.input) => {
                    rest = Some(unnormalize_col(filter.predicate.clone()))
                }
                LogicalPlan::Limit(_) => has_limit = true,
                LogicalPlan::Sort(sort) => {
                    (has_sort, has_limit) = (true, has_limit || sort.fetch.is_some())
                }
                LogicalPlan::Filter(_)
                | LogicalPlan::Projection(_)
                | LogicalPlan::SubqueryAlias(_)
                | LogicalPlan::Aggregate(_)
                | LogicalPlan::Window(_) => {}
                _ => return None,
            }
            node = node.inputs()[0];
        };
        let relation = scanned_relation(scan).filter(|_| scan.skip.is_none())?;
        let (mut terms, mut places) = (Vec::new(), Vec::new());
        for (place, term) in scan.filters.iter().enumerate() {
            // One that the scan can only narrow down is in the rest of the WHERE too.
            let exact = condition(term, &relation);
            let conditions = exact.map_or_else(|| implied(term, &relation), |exact| vec![exact]);
            (!conditions.is_empty()).then_some(())?;
            places.extend(conditions.iter().map(|_| place));
            terms.extend(conditions.into_iter().map(Passing::from));
        }
        let all = || (0..relation.columns.len()).collect();
        Some(Self {
            terms,
            places,
            columns: scan.projection.clone().unwrap_or_else(all),
            has_limit: has_limit || scan.fetch.is_some(),
            relation,
            rest,
            has_sort,
        })
    }

    fn implies(&self, term: &Passing) -> bool {
        self.terms.iter().any(|own| own.implies(term))
    }

    /// Whether an index finds the rows that pass a term.
    fn is_indexed(&self, term: &Passing) -> bool {
        let Definition { key, indexes, columns, .. } = &*self.relation;
        let id = columns[term.column].id();
        key.as_ref().is_some_and(|key| key.first() == Some(&term.column))
            || indexes.iter().any(|index| index.column_ids().next() == Some(id))
    }
}

fn is_scan(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::TableScan(_))
}

/// A result that has a row for each row of a relation that passes a filter, and no other.
pub(super) struct Extract {
    pub filter: Filter,
    /// For each column of the result, the column of the relation that it is, if it is one.
    origins: Vec<Option<usize>>,
}

impl Extract {
    /// What the result of `plan` is, if it is an extract.
    pub fn of(plan: &LogicalPlan, filter: Filter) -> Option<Self> {
        // A subquery's plan would pin its snapshot.
        let is_subquery = |expr: &Expr| {
            use Expr::{Exists, InSubquery, ScalarSubquery, SetComparison};
            Ok(matches!(expr, Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_)))
        };
        let has_subquery = filter.rest.iter().any(|rest| rest.exists(is_subquery).unwrap_or(true));
        (!filter.has_limit && !has_subquery).then_some(())?;
        Some(Self { origins: origins(plan, &filter)?, filter })
    }

    /// Roughly its memory.
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.origins) + self.filter.terms.iter().map(Passing::bytes).sum::<usize>()
    }

    /// Whether its `rows` rows hold all that `narrower` needs, and are the quicker way to that.
    pub fn serves(&self, narrower: &Filter, rows: usize) -> bool {
        let wider = &self.filter;
        let untested = || narrower.terms.iter().filter(|term| !wider.implies(term));
        let needed = narrower.columns.iter().copied().chain(untested().map(|term| term.column));
        wider.terms.iter().all(|term| narrower.implies(term))
            && (wider.rest.is_none() || wider.rest == narrower.rest)
            && needed.map(Some).all(|column| self.origins.contains(&column))
            // A view knows a table's columns by the names that they once had.
            && (Arc::ptr_eq(&wider.relation, &narrower.relation) || wider.relation == narrower.relation)
            // SQL promises no order without ORDER BY, but another query's would be a surprise.
            && (narrower.has_sort || !wider.has_sort)
            && (rows <= FEW_ROWS
                || !(narrower.has_limit || untested().any(|term| narrower.is_indexed(term))))
    }

    /// `plan`, whose filter it [`serves`](Extract::serves), with `batches` in place of its scan.
    pub fn narrow(
        &self,
        batches: &[Batch],
        narrower: &Filter,
        plan: &LogicalPlan,
    ) -> Result<LogicalPlan> {
        let replaced = plan.clone().transform_up(|node| {
            let LogicalPlan::TableScan(scan) = node else { return Ok(Transformed::no(node)) };
            let rows = self.rows(batches, narrower, &scan)?;
            let table = MemTable::try_new(scan.projected_schema.inner().clone(), vec![rows])?;
            let source = provider_as_source(Arc::new(table));
            let scan = TableScan { source, projection: None, filters: Vec::new(), ..scan };
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        });
        Ok(replaced.map_err(convert_error)?.data)
    }

    /// The rows that `scan` would give.
    fn rows(
        &self,
        batches: &[Batch],
        narrower: &Filter,
        scan: &TableScan,
    ) -> PlanResult<Vec<RecordBatch>> {
        // The scan's columns, and after them those that are only tested.
        let (mut columns, mut tests) = (narrower.columns.clone(), Vec::new());
        for (term, &place) in narrower.terms.iter().zip(&narrower.places) {
            if !self.filter.implies(term) {
                columns.extend((!columns.contains(&term.column)).then_some(term.column));
                tests.push(unnormalize_col(scan.filters[place].clone()));
            }
        }
        tests.dedup();
        let schema: Schema = Column::schema(&narrower.relation.columns).project(&columns)?;
        let (input, schema) = (DFSchema::try_from(schema.clone())?, Arc::new(schema));
        let tests = tests.iter().map(|test| compile_expression(test, &input));
        let tests = tests.collect::<Result<Vec<_>>>().map_err(crate::error::external)?;
        let place = |column| self.origins.iter().position(|&origin| origin == Some(column));
        let places: Vec<_> = columns.into_iter().filter_map(place).collect();
        let record = |schema: &SchemaRef, arrays, rows| {
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            RecordBatch::try_new_with_options(schema.clone(), arrays, &options)
        };
        let passing = |batch: &Batch| {
            let arrays = places.iter().map(|&place| batch.column(place).clone()).collect();
            let mut rows = record(&schema, arrays, batch.len())?;
            for test in &tests {
                let passes = test.evaluate(&rows)?.into_array(rows.num_rows())?;
                rows = filter_record_batch(&rows, passes.as_boolean())?;
            }
            let given = rows.columns()[..narrower.columns.len()].to_vec();
            Ok(record(scan.projected_schema.inner(), given, rows.num_rows())?)
        };
        batches.iter().map(passing).collect()
    }
}

/// Where each column of a plan comes from, if the plan keeps each row that passes `filter`.
fn origins(plan: &LogicalPlan, filter: &Filter) -> Option<Vec<Option<usize>>> {
    match plan {
        LogicalPlan::TableScan(_) => Some(filter.columns.iter().copied().map(Some).collect()),
        LogicalPlan::Filter(rest) if is_scan(&rest.input) => origins(&rest.input, filter),
        LogicalPlan::Sort(sort) => origins(&sort.input, filter),
        LogicalPlan::SubqueryAlias(alias) => origins(&alias.input, filter),
        LogicalPlan::Projection(projection) => {
            let inputs = origins(&projection.input, filter)?;
            let origin = |mut expr: &Expr| {
                while let Expr::Alias(alias) = expr {
                    expr = &alias.expr;
                }
                inputs[projection.input.schema().maybe_index_of_column(expr.try_as_col()?)?]
            };
            Some(projection.expr.iter().map(origin).collect())
        }
        _ => None,
    }
}

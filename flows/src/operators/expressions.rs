//! Projections and filters, by the evaluator that queries use.
//!
//! The evaluator takes a batch and fails as a whole. A batch that fails is halved until the rows
//! to blame stand alone. Those become error rows, and the rest go on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use freshet_sql::functions::is_added_call;
use freshet_sql::{compile_expression, convert_error};
use freshet_storage::data::{SqlType, cast_array, conform_array};
use freshet_storage::{ErrorKind, Result};

use super::Operator;
use crate::circuit::Output;
use crate::weighted::Weighted;

/// An added function may take milliseconds a row, so a whole batch could hold up a close for many
/// minutes. It gets this many rows first, and then `GROWTH` times as many after each quick part.
const FIRST_ROWS: usize = 32;
const GROWTH: usize = 8;
const QUICK: Duration = Duration::from_millis(10);

pub(crate) struct Expressions {
    input: SchemaRef,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    may_be_slow: bool,
}

impl Expressions {
    pub fn compile(input: &DFSchema, exprs: &[Expr]) -> Result<Self> {
        let calls_added =
            |expr: &Expr| expr.exists(|part| Ok(is_added_call(part))).unwrap_or(false);
        let may_be_slow = exprs.iter().any(calls_added);
        let exprs =
            exprs.iter().map(|expr| compile_expression(expr, input)).collect::<Result<_>>()?;
        Ok(Self { input: input.inner().clone(), exprs, may_be_slow })
    }

    /// Hands on a batch whole, or if they may be slow, in parts between which the flow can halt.
    fn pace(
        &self,
        rows: Weighted,
        output: &mut Output,
        work: impl Fn(Weighted, &mut Output) -> Result<()>,
    ) -> Result<()> {
        if !self.may_be_slow {
            return work(rows, output);
        }
        let (mut first, mut most) = (0, FIRST_ROWS);
        while first < rows.len() {
            output.check_halt()?;
            let (len, start) = (most.min(rows.len() - first), Instant::now());
            work(rows.slice(first, len), output)?;
            first += len;
            most = if start.elapsed() < QUICK { len * GROWTH } else { len };
        }
        Ok(())
    }

    pub fn evaluate(&self, rows: &Weighted) -> Result<Vec<ArrayRef>> {
        let columns = rows
            .columns
            .iter()
            .zip(self.input.fields())
            .map(|(column, field)| planned_type(column, field.data_type()))
            .collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let batch = RecordBatch::try_new_with_options(self.input.clone(), columns, &options)?;
        let values = self.exprs.iter().map(|expr| expr.evaluate(&batch)?.into_array(rows.len()));
        values.collect::<Result<_, _>>().map_err(convert_error)
    }
}

/// State gives a column back in our type, where the plan may have a narrower one.
pub(crate) fn planned_type(column: &ArrayRef, planned: &DataType) -> Result<ArrayRef> {
    Ok(match planned {
        planned if planned == column.data_type() => column.clone(),
        DataType::Null => new_null_array(&DataType::Null, column.len()),
        planned => cast_with_options(
            column,
            planned,
            &CastOptions { safe: false, ..CastOptions::default() },
        )?,
    })
}

/// An outcome that rows answer for. A function that cannot read its files is no fault of a row, and
/// may work when that row is taken back, so its error ends the step.
pub(crate) fn of_rows<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Io => Err(error),
        outcome => Ok(outcome),
    }
}

/// Emits `emit` of each part of `rows` that `evaluate` succeeds on, and fails the other rows.
fn salvage<T>(
    rows: Weighted,
    output: &mut Output,
    evaluate: &impl Fn(&Weighted) -> Result<T>,
    emit: &impl Fn(Weighted, T) -> Result<Weighted>,
) -> Result<()> {
    match (of_rows(evaluate(&rows))?, rows.len() / 2) {
        (Ok(values), _) => output.emit(emit(rows, values)?)?,
        (Err(error), 0) => output.fail_row(error, rows.weights[0], &rows.columns, 0),
        (Err(_), half) => {
            salvage(rows.slice(0, half), output, evaluate, emit)?;
            salvage(rows.slice(half, rows.len() - half), output, evaluate, emit)?;
        }
    }
    Ok(())
}

/// A column for each expression.
pub(crate) struct Map {
    exprs: Expressions,
    /// Whether to give the columns in our own types.
    conform: bool,
}

impl Map {
    pub fn new(exprs: Expressions, conform: bool) -> Self {
        Self { exprs, conform }
    }
}

impl Operator for Map {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let evaluate = |rows: &Weighted| match self.exprs.evaluate(rows)? {
            columns if self.conform => {
                columns.iter().map(|column| Ok(conform_array(column)?.0)).collect()
            }
            columns => Ok(columns),
        };
        let emit = |rows, columns| Ok(Weighted { columns, ..rows });
        self.exprs.pace(rows, output, |rows, output| salvage(rows, output, &evaluate, &emit))
    }
}

/// Some columns of the rows for which a condition is true.
pub(crate) struct Filter {
    condition: Expressions,
    kept: Vec<usize>,
}

impl Filter {
    pub fn new(condition: Expressions, kept: Vec<usize>) -> Self {
        Self { condition, kept }
    }
}

impl Operator for Filter {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let evaluate =
            |rows: &Weighted| cast_array(&self.condition.evaluate(rows)?[0], SqlType::Boolean);
        let emit = |rows: Weighted, passes: ArrayRef| {
            let columns = self.kept.iter().map(|&place| rows.columns[place].clone()).collect();
            Weighted { columns, ..rows }.filter(passes.as_boolean())
        };
        self.condition.pace(rows, output, |rows, output| salvage(rows, output, &evaluate, &emit))
    }
}

//! Projections and filters, by the evaluator that queries use.
//!
//! The evaluator takes a batch and fails as a whole. A batch that fails is halved until the rows
//! to blame stand alone. Those become error rows, and the rest go on.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use freshet_sql::{compile_expression, convert_error};
use freshet_storage::data::{SqlType, cast_array, conform_array};
use freshet_storage::{ErrorKind, Result};

use super::Operator;
use crate::circuit::Output;
use crate::weighted::Weighted;

pub(crate) struct Expressions {
    input: SchemaRef,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
}

impl Expressions {
    pub fn compile(input: &DFSchema, exprs: &[Expr]) -> Result<Self> {
        let exprs =
            exprs.iter().map(|expr| compile_expression(expr, input)).collect::<Result<_>>()?;
        Ok(Self { input: input.inner().clone(), exprs })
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

/// Emits `emit` of each part of `rows` that `evaluate` succeeds on, and fails the other rows.
fn salvage<T>(
    rows: Weighted,
    output: &mut Output,
    evaluate: &impl Fn(&Weighted) -> Result<T>,
    emit: &impl Fn(Weighted, T) -> Result<Weighted>,
) -> Result<()> {
    match (evaluate(&rows), rows.len() / 2) {
        (Ok(values), _) => output.emit(emit(rows, values)?)?,
        // A function could not read its files, which is no fault of a row.
        (Err(error), _) if error.kind() == ErrorKind::Io => return Err(error),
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
        salvage(rows, output, &evaluate, &|rows, columns| Ok(Weighted { columns, ..rows }))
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
        salvage(rows, output, &evaluate, &|rows, passes| {
            let columns = self.kept.iter().map(|&place| rows.columns[place].clone()).collect();
            Weighted { columns, ..rows }.filter(passes.as_boolean())
        })
    }
}

//! Expressions of one row, planned as a query's are and then run without a query around them.
//!
//! They are planned as `SELECT expressions FROM given`, which comes to projections over a scan.
//! A call that depends on the time stays a call, and gets its value each time that it is run.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use chrono::DateTime;
use datafusion::common::DFSchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::empty::EmptyTable;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::physical_expr::PhysicalExpr;
use freshet_storage::store::Catalog;
use freshet_storage::{Column, Result, bail};

use super::trees::from_given;
use crate::plan::{Planner, options};
use crate::stack::{self, SHALLOW};
use crate::text::Tokens;
use crate::{compile_expression, convert_error, on_deep_stack};

pub(crate) struct Formula {
    /// The places of the given columns that it reads.
    read: Vec<usize>,
    /// Each computes its columns from those of the one before.
    stages: Vec<Stage>,
    /// Whether its value depends on the time.
    pub is_timed: bool,
    /// Whether its value differs from one row to the next, whatever they hold.
    pub is_volatile: bool,
    is_deep: bool,
}

struct Stage {
    input: DFSchemaRef,
    steps: Vec<Step>,
}

enum Step {
    Ready(Arc<dyn PhysicalExpr>),
    Timed(Box<Expr>),
}

impl Formula {
    /// Compiles the stored text of one expression over `columns`, for any time.
    pub(super) fn of_text(sql: &str, columns: &[Column], catalog: &Catalog) -> Result<Self> {
        const ROW: &str = "\0row";
        on_deep_stack(|| {
            let is_deep = Tokens::of(sql)?.depth()? > SHALLOW;
            let given = Arc::new(EmptyTable::new(Column::schema(columns)));
            let query = from_given(vec![super::declare::parse(sql)?], ROW);
            let plan = Planner::for_expressions(catalog).with_table(ROW, given).plan(query)?;
            Ok(Self { is_deep, ..Self::of_plan(&plan)? })
        })
    }

    /// Compiles the plan of a query [`from_given`], which has no subquery.
    pub fn of_plan(mut plan: &LogicalPlan) -> Result<Self> {
        let (mut stages, mut is_timed, mut is_volatile) = (Vec::new(), false, false);
        let read = loop {
            plan = match plan {
                LogicalPlan::TableScan(scan) => {
                    let all = || (0..scan.projected_schema.fields().len()).collect();
                    break scan.projection.as_deref().map_or_else(all, <[usize]>::to_vec);
                }
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::Projection(projection) => {
                    let input = projection.input.schema().clone();
                    let step = |expr: &Expr| {
                        is_volatile |= expr.is_volatile();
                        if expr.exists(|expr| Ok(is_stable(expr))).map_err(convert_error)? {
                            is_timed = true;
                            return Ok(Step::Timed(expr.clone().into()));
                        }
                        compile_expression(expr, &input).map(Step::Ready)
                    };
                    let steps = projection.expr.iter().map(step).collect::<Result<_>>()?;
                    stages.insert(0, Stage { input, steps });
                    &projection.input
                }
                _ => bail!(
                    Grouping,
                    "an expression of one row cannot use an aggregate, a window function, or a function that returns several rows"
                ),
            }
        };
        Ok(Self { read, stages, is_timed, is_volatile, is_deep: false })
    }

    /// Its values for `rows` rows, in DataFusion's types. `given` has each column by its place.
    pub fn evaluate(
        &self,
        given: impl Fn(usize) -> ArrayRef,
        rows: usize,
        now: i64,
    ) -> Result<Vec<ArrayRef>> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let run = |columns: Vec<ArrayRef>, Stage { input, steps }: &Stage| {
            let batch =
                RecordBatch::try_new_with_options(input.inner().clone(), columns, &options)?;
            let value = |step: &Step| {
                let value = match step {
                    Step::Ready(expr) => expr.evaluate(&batch),
                    Step::Timed(expr) => {
                        compile_expression(&at_time(expr, input, now)?, input)?.evaluate(&batch)
                    }
                };
                value.and_then(|value| value.into_array(rows)).map_err(convert_error)
            };
            steps.iter().map(value).collect::<Result<Vec<_>>>()
        };
        let columns = self.read.iter().map(|&place| given(place)).collect();
        stack::run(self.is_deep, || self.stages.iter().try_fold(columns, run))
    }
}

/// Which values of a condition are true.
pub(super) fn are_true(verdicts: &ArrayRef) -> Vec<bool> {
    match verdicts.as_boolean_opt() {
        Some(verdicts) => verdicts.iter().map(|verdict| verdict == Some(true)).collect(),
        None => vec![false; verdicts.len()],
    }
}

fn is_stable(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Stable)
}

/// An expression with the time in place of each call that stands for it, as the optimiser has it.
fn at_time(expr: &Expr, input: &DFSchemaRef, now: i64) -> Result<Expr> {
    let context = SimplifyContext::builder()
        .with_config_options(options().clone())
        .with_schema(input.clone())
        .with_query_execution_start_time(DateTime::from_timestamp_micros(now))
        .build();
    let bound = expr.clone().transform_up(|expr| match &expr {
        Expr::ScalarFunction(call) if is_stable(&expr) => {
            Ok(match call.func.simplify(call.args.clone(), &context)? {
                ExprSimplifyResult::Simplified(value) => Transformed::yes(value),
                ExprSimplifyResult::Original(_) => Transformed::no(expr),
            })
        }
        _ => Ok(Transformed::no(expr)),
    });
    Ok(bound.map_err(convert_error)?.data)
}

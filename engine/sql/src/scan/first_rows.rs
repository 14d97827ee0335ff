//! ORDER BY ... LIMIT, `min` and `max` through an index.
//!
//! The sort stays, and has the last word on the order. The index only spares it the rows that
//! cannot be among the first:
//!
//! ```text
//! SortExec: TopK(fetch=10), expr=[a, b]
//!   FirstRowsExec: 10, and ties on a        stops reading once `a` has changed after ten rows
//!     FilterExec, ProjectionExec
//!       ScanExec: t USING INDEX on_a IN ORDER
//! ```

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use freshet_storage::data::{Key, SqlType, Zeros};
use freshet_storage::store::{ScanCounts, SortColumn};
use futures::{TryStreamExt, stream};

use super::rewrite::{Path, Plan, place_of};
use crate::properties::passes_on_input;
use crate::pushdown::is_comparable;

/// The input of a sort with a limit, cut to the rows that may be among its first.
pub(super) fn for_sort(sort: &SortExec) -> Result<Option<Plan>> {
    let Some(rows @ 1..) = sort.fetch() else { return Ok(None) };
    let keys: Vec<_> = sort.expr().iter().map(|key| (column_of(&key.expr), key.options)).collect();
    first_rows(sort.input(), &keys, rows)
}

/// The place of the column that a key sorts by. A FLOAT has 0 added, to make one of its two zeros.
fn column_of(key: &Arc<dyn PhysicalExpr>) -> Option<usize> {
    match key.downcast_ref::<BinaryExpr>() {
        Some(sum) if *sum.op() == Operator::Plus && sum.right() == &lit(0.0) => {
            place_of(sum.left())
        }
        _ => place_of(key),
    }
}

/// The input of a lone `min` or `max`, cut to the first row that is not NULL.
pub(super) fn for_extreme(aggregate: &AggregateExec) -> Result<Option<Plan>> {
    let ([call], [None]) = (aggregate.aggr_expr(), aggregate.filter_expr()) else {
        return Ok(None);
    };
    let (name, input) = (call.fun().name(), aggregate.input());
    let column = call.expressions().first().and_then(place_of);
    let sql_type = column.and_then(|it| SqlType::holding(input.schema().field(it).data_type()));
    let reads_rows = matches!(aggregate.mode(), AggregateMode::Single | AggregateMode::Partial);
    let is_alone = reads_rows && aggregate.group_expr().is_true_no_grouping();
    if !is_alone || !matches!(name, "min" | "max") || !sql_type.is_some_and(is_comparable) {
        return Ok(None);
    }
    first_rows(input, &[(column, SortOptions::new(name == "max", false))], 1)
}

/// Each key has the place of its column, if it is one.
fn first_rows(
    input: &Plan,
    keys: &[(Option<usize>, SortOptions)],
    rows: usize,
) -> Result<Option<Plan>> {
    let (schema, mut columns) = (input.schema(), Vec::from_iter(keys.iter().map(|key| key.0)));
    // An index has -0 among the zeros, and a sort may not, so later columns are in no order.
    let is_float = |column: usize| *schema.field(column).data_type() == DataType::Float64;
    let float = columns.iter().position(|column| column.is_some_and(is_float));
    columns.truncate(float.map_or(keys.len(), |float| float + 1));
    let Some(path) = Path::to_scan(input, columns.clone()).filter(Path::keeps_order) else {
        return Ok(None);
    };
    let wanted = path.columns.iter().zip(keys).map_while(|(&column, (_, options))| {
        let (is_descending, has_nulls_first) = (options.descending, options.nulls_first);
        Some(SortColumn { column: column?, is_descending, has_nulls_first })
    });
    let Some(scan) = path.scan.in_order(&Vec::from_iter(wanted), rows)? else { return Ok(None) };
    let (sorted, counts) = (scan.rows.walk().map_or(0, |it| it.sorted_columns), scan.rows.counts());
    let has_ties = float.is_some() || sorted < keys.len();
    let ties = columns[..sorted].iter().flatten().copied().filter(|_| has_ties).collect();
    Ok(Some(Arc::new(FirstRowsExec { input: path.over(scan)?, rows, ties, counts })))
}

/// Passes on the first rows of an input that is in order, and those that tie with the last of them.
/// If the scan leaves that order, it passes on all.
#[derive(Clone, Debug)]
struct FirstRowsExec {
    input: Plan,
    rows: usize,
    /// The columns that the input is in the order of, unless the sort has no use for ties.
    ties: Vec<usize>,
    counts: Arc<ScanCounts>,
}

/// How far one run of a [`FirstRowsExec`] has got.
enum Progress {
    Wants(usize),
    TiesWith(Key),
    Done,
}

impl FirstRowsExec {
    /// Where it stands once a batch has been passed on.
    fn after(&self, progress: Progress, batch: &RecordBatch) -> Progress {
        let key = |row| {
            let values = self.ties.iter().map(|&column| batch.column(column).slice(row, 1));
            Key::of_arrays(&Vec::from_iter(values), 1, Zeros::Equal).remove(0)
        };
        let count = batch.num_rows();
        if count == 0 || self.counts.has_left_order.load(Ordering::Relaxed) {
            return progress;
        }
        let last_wanted = match progress {
            Progress::Wants(rows) if rows > count => return Progress::Wants(rows - count),
            Progress::Wants(rows) if !self.ties.is_empty() => key(rows - 1),
            Progress::TiesWith(key) => key,
            _ => return Progress::Done,
        };
        if key(count - 1) == last_wanted { Progress::TiesWith(last_wanted) } else { Progress::Done }
    }
}

impl DisplayAs for FirstRowsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let schema = self.schema();
        let ties: Vec<_> = self.ties.iter().map(|&it| schema.field(it).name().as_str()).collect();
        write!(f, "FirstRowsExec: {}", self.rows)?;
        if ties.is_empty() { Ok(()) } else { write!(f, ", and ties on {}", ties.join(", ")) }
    }
}

impl ExecutionPlan for FirstRowsExec {
    fn name(&self) -> &str {
        "FirstRowsExec"
    }

    passes_on_input!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let start =
            (self.clone(), self.input.execute(partition, context)?, Progress::Wants(self.rows));
        let batches = stream::try_unfold(start, |(operator, mut input, progress)| async move {
            if matches!(progress, Progress::Done) {
                return Ok(None);
            }
            let Some(batch) = input.try_next().await? else { return Ok(None) };
            let progress = operator.after(progress, &batch);
            Ok(Some((batch, (operator, input, progress))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

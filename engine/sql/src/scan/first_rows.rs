//! ORDER BY ... LIMIT through an index.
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
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use freshet_storage::data::{Key, Zeros};
use freshet_storage::store::{Scan, ScanCounts, SortColumn};
use futures::{TryStreamExt, stream};

use super::exec::ScanExec;

type Plan = Arc<dyn ExecutionPlan>;

/// Has each sort with a limit read its table through an index, where one has the rows in order.
pub(crate) fn use_indexes(plan: Plan) -> Result<Plan> {
    let rewritten = plan.transform_up(|node| {
        Ok(match node.downcast_ref::<SortExec>().map(cut_input).transpose()?.flatten() {
            Some(input) => Transformed::yes(replace_children_if_necessary(node, vec![input])?),
            None => Transformed::no(node),
        })
    });
    Ok(rewritten?.data)
}

fn cut_input(sort: &SortExec) -> Result<Option<Plan>> {
    let Some(rows @ 1..) = sort.fetch() else { return Ok(None) };
    let (schema, mut wanted, mut has_float) = (sort.input().schema(), Vec::new(), false);
    for key in sort.expr() {
        let Some(column) = place_of(&key.expr).filter(|_| !has_float) else { break };
        // An index has -0 among the zeros, and a sort may not, so later columns are in no order.
        has_float = *schema.field(column).data_type() == DataType::Float64;
        let (is_descending, has_nulls_first) = (key.options.descending, key.options.nulls_first);
        wanted.push(SortColumn { column, is_descending, has_nulls_first });
    }
    let Some((input, scan)) = in_order(sort.input(), &wanted, rows)? else { return Ok(None) };
    let sorted = scan.walk().map_or(0, |walk| walk.sorted_columns);
    let has_ties = has_float || sorted < sort.expr().len();
    let ties = Vec::from_iter(wanted[..sorted].iter().filter(|_| has_ties).map(|key| key.column));
    Ok(Some(Arc::new(FirstRowsExec { input, rows, ties, counts: scan.counts() })))
}

fn place_of(expr: &Arc<dyn PhysicalExpr>) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// A plan with the same rows in a wanted order of its columns, and the scan at the foot of it.
fn in_order(plan: &Plan, wanted: &[SortColumn], rows: usize) -> Result<Option<(Plan, Scan)>> {
    let below = |place: &dyn Fn(usize) -> Option<usize>| -> Vec<_> {
        wanted
            .iter()
            .map_while(|key| Some(SortColumn { column: place(key.column)?, ..*key }))
            .collect()
    };
    let (operator, wanted) = if let Some(scan) = plan.downcast_ref::<ScanExec>() {
        let ordered = scan.in_order(wanted, rows)?;
        return Ok(ordered.map(|scan| (Arc::new(scan.clone()) as Plan, scan.rows)));
    } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        (plan.clone(), below(&|column| place_of(&projection.expr()[column].expr)))
    } else if let Some(filter) =
        plan.downcast_ref::<FilterExec>().filter(|_| plan.fetch().is_none())
    {
        // It would otherwise gather a whole batch before it gave a row.
        let prompt: Plan = Arc::new(filter.with_batch_size(1)?);
        let kept = filter.projection().as_ref();
        (prompt, below(&|column| Some(kept.map_or(column, |kept| kept[column]))))
    } else {
        return Ok(None);
    };
    let Some((input, scan)) = in_order(plan.children()[0], &wanted, rows)? else { return Ok(None) };
    Ok(Some((replace_children_if_necessary(operator, vec![input])?, scan)))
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

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: children.remove(0), ..(*self).clone() }))
    }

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

//! Window functions within a budget. DataFusion neither counts what they hold nor spills it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::common::utils::evaluate_partition_ranges;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::windows::WindowAggExec;
use freshet_storage::Reservation;
use futures::{StreamExt, TryStreamExt, stream};

use super::batches::{adapt, bytes, cut, held, row_bytes};
use super::budget::refused;
use super::relay::feed;
use super::{Budget, Plan, USUAL_ROW_BYTES};

/// What a window needs for some rows: two copies of them, and a result for each.
fn needed(rows: usize, bytes: usize) -> usize {
    2 * bytes + rows * size_of::<ScalarValue>()
}

/// Runs a window that would hold all of its input on a few whole partitions at a time.
pub(super) fn by_partitions(
    window: Plan,
    input: SendableRecordBatchStream,
    partition: usize,
    budget: Budget,
) -> Result<SendableRecordBatchStream> {
    let keys =
        window.downcast_ref().map_or(Ok(Vec::new()), WindowAggExec::partition_by_sort_keys)?;
    let (schema, input_schema) = (window.schema(), input.schema());
    let context = budget.prepaid_context(USUAL_ROW_BYTES)?;
    let input = Some(cut(input, budget.batch_bytes()));
    let partitions = Partitions { input, keys, open: None, room: budget.room(), budget };
    let groups = stream::try_unfold(partitions, |mut partitions| async move {
        Ok(partitions.next().await?.map(|batches| (batches, partitions)))
    });
    let run = move |batches: Result<_>| {
        feed(window.clone(), held(input_schema.clone(), batches?))?
            .execute(partition, context.clone())
    };
    Ok(adapt(schema, groups.map(run).try_flatten()))
}

/// Rows that are sorted by `keys`, in groups of whole partitions.
struct Partitions {
    input: Option<SendableRecordBatchStream>,
    keys: Vec<PhysicalSortExpr>,
    /// The first rows of the next group.
    open: Option<RecordBatch>,
    room: Reservation,
    budget: Budget,
}

impl Partitions {
    async fn next(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let Some(mut input) = self.input.take() else { return Ok(None) };
        let (mut group, mut size) = (Vec::from_iter(self.open.take()), 0);
        while let Some(batch) = input.try_next().await? {
            if batch.num_rows() == 0 {
                continue;
            }
            if let Some(start) = self.last_start(group.last(), &batch)? {
                group.push(batch.slice(0, start));
                self.open = Some(batch.slice(start, batch.num_rows() - start));
                self.input = Some(input);
                break;
            }
            size += needed(batch.num_rows(), bytes(&batch));
            if !self.budget.to_hold().grant(&mut self.room, size) {
                return Err(refused());
            }
            group.push(batch);
        }
        Ok(Some(group))
    }

    /// The last row of `batch` that has another key than the row before it.
    fn last_start(
        &self,
        before: Option<&RecordBatch>,
        batch: &RecordBatch,
    ) -> Result<Option<usize>> {
        let Some(before) = before.filter(|_| !self.keys.is_empty()) else { return Ok(None) };
        let rows =
            concat_batches(&batch.schema(), [&before.slice(before.num_rows() - 1, 1), batch])?;
        let keys = self.keys.iter().map(|key| key.evaluate_to_sort_column(&rows));
        let ranges =
            evaluate_partition_ranges(rows.num_rows(), &keys.collect::<Result<Vec<_>>>()?)?;
        Ok(ranges.last().and_then(|range| range.start.checked_sub(1)))
    }
}

/// Runs a window that gives each row once its frame has ended, and counts the rows that wait.
pub(super) fn metered(
    window: Plan,
    first: &RecordBatch,
    input: SendableRecordBatchStream,
    partition: usize,
    budget: Budget,
) -> Result<SendableRecordBatchStream> {
    let (row_bytes, waiting) = (row_bytes(first), Arc::new(AtomicUsize::new(0)));
    let (context, mut room) = (budget.prepaid_context(row_bytes)?, budget.room());
    let (input, entered) = (cut(input, budget.batch_bytes()), waiting.clone());
    let input_schema = input.schema();
    let counted = input.map(move |batch| {
        let batch = batch?;
        let rows = entered.fetch_add(batch.num_rows(), Ordering::Relaxed);
        let fits = budget.to_hold().grant(&mut room, needed(rows, rows * row_bytes));
        if fits { Ok(batch) } else { Err(refused()) }
    });
    let rows = feed(window, adapt(input_schema, counted))?.execute(partition, context)?;
    let left =
        move |batch: &RecordBatch| _ = waiting.fetch_sub(batch.num_rows(), Ordering::Relaxed);
    Ok(adapt(rows.schema(), rows.inspect_ok(left)))
}

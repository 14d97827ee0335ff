//! Sorts within a budget.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::batches::{array_bytes, cut, row_bytes};
use super::relay::{feed, relay};
use super::{Bounded, Budget, Plan};

/// Keys are measured in this many rows.
const SAMPLE_ROWS: usize = 64;
/// What a heap of the first rows keeps for each, beside its values and its key.
const HEAP_ENTRY_BYTES: usize = 64;

/// `input` in order, by a sort that can spill.
pub(super) fn sorted(input: Plan, order: LexOrdering, budget: &Budget) -> Plan {
    Bounded::wrap(Arc::new(SortExec::new(order, input)), budget.clone())
}

/// Runs `sort` on `input`, which begins with the rows `first`.
pub(super) fn start(
    sort: &SortExec,
    first: &RecordBatch,
    input: SendableRecordBatchStream,
    partition: usize,
    budget: &Budget,
) -> Result<SendableRecordBatchStream> {
    let (row, key) = (row_bytes(first), key_bytes(sort.expr(), first)?);
    let input = cut(input, budget.batch_bytes());
    // With a LIMIT, DataFusion keeps the first rows in a heap, which cannot spill.
    let heap_bytes = |rows: usize| rows.saturating_mul(2 * (row + key + HEAP_ENTRY_BYTES));
    if sort.fetch().is_some_and(|rows| heap_bytes(rows) <= budget.share()) {
        let (pool, input) = budget.spilling_pool(input, 1.0);
        // A sort remembers the worst row that it has kept, so each step of a recursion needs a new one.
        let fresh = SortExec::new(sort.expr().clone(), sort.input().clone())
            .with_preserve_partitioning(sort.preserve_partitioning());
        let heap = feed(Arc::new(fresh.with_fetch(sort.fetch())), input)?;
        return heap.execute(partition, budget.context(pool, row + key)?);
    }
    // It reserves twice its rows, and nothing for the keys that it makes in order to merge them.
    let counted = (2 * row) as f64 / (2 * row + key) as f64;
    let (pool, input) = budget.spilling_pool(input, counted);
    let (all, context) =
        (SortExec::new(sort.expr().clone(), relay(input)), budget.context(pool, row + key)?);
    match sort.fetch() {
        Some(rows) => LocalLimitExec::new(Arc::new(all), rows).execute(0, context),
        None => all.execute(0, context),
    }
}

/// About the size of one row's key in Arrow's row format, with its offset.
fn key_bytes(order: &LexOrdering, rows: &RecordBatch) -> Result<usize> {
    let (count, mut bytes) = (rows.num_rows().min(SAMPLE_ROWS), size_of::<usize>());
    for key in order.iter().filter(|_| count > 0) {
        let values = key.expr.evaluate(&rows.slice(0, count))?.into_array(count)?;
        bytes += 2 + array_bytes(&values) / count;
    }
    Ok(bytes)
}

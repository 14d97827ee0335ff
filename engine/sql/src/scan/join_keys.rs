//! A join that looks its rows up in an index.
//!
//! A hash join reads all of its left side first. If that turns out to have few keys, the scan on
//! the right takes them as one more condition, `IN (...)`, which an index may then answer:
//!
//! ```text
//! HashJoinExec: on=[(customer, id)]
//!   JoinKeysExec                    notes the customers of the orders that pass
//!     ScanExec: orders WHERE ...
//!   ScanExec: customers             USING PRIMARY KEY (id IN (7, 9))
//! ```

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
};
use freshet_storage::data::{Cells, SqlType, Value};
use freshet_storage::store::{Condition, Test};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;

use super::rewrite::{Path, Plan, place_of};
use crate::properties::passes_on_input;
use crate::pushdown::is_comparable;

/// A smaller table is as quick to scan.
const MIN_ROWS: usize = 1000;
/// The keys are given up once they take this much memory.
const MAX_BYTES: usize = 256 << 10;

/// For each key of a join, the values that its left side had.
type Lists = Vec<Vec<Value>>;

/// What passes from the left side of a join to the scan on its right.
#[derive(Debug)]
pub(super) struct JoinKeys {
    /// Each expression on the left, and the place in the relation of the column that it must equal.
    keys: Vec<(Arc<dyn PhysicalExpr>, usize)>,
    do_nulls_match: bool,
    most_rows: usize,
    /// They are here from the end of the left side until the scan starts.
    lists: Mutex<Option<Lists>>,
}

/// The inputs of a join, if its right one may be found through an index.
pub(super) fn for_join(join: &HashJoinExec) -> Result<Option<Vec<Plan>>> {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
    let needs_only_matches = !join.null_aware
        && matches!(join.join_type(), Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi);
    let columns = join.on().iter().map(|(_, right)| place_of(right)).collect();
    let path = Path::to_scan(join.right(), columns).filter(|path| {
        let has_one_left = join.left().output_partitioning().partition_count() == 1;
        needs_only_matches && has_one_left && path.scan.rows.estimate() >= MIN_ROWS
    });
    let Some(path) = path else { return Ok(None) };
    let keys = join.on().iter().zip(&path.columns).filter_map(|((left, right), &column)| {
        let data_type = right.data_type(&join.right().schema()).ok()?;
        let is_alike = left.data_type(&join.left().schema()).ok()? == data_type;
        (is_alike && is_comparable(SqlType::holding(&data_type)?) && !is_volatile(left))
            .then_some((left.clone(), column?))
    });
    let keys = Arc::new(JoinKeys {
        keys: keys.collect(),
        do_nulls_match: join.null_equality() == NullEquality::NullEqualsNull,
        most_rows: path.scan.rows.most_entries(),
        lists: Mutex::default(),
    });
    let Some(scan) = path.scan.seeking(&keys) else { return Ok(None) };
    Ok(Some(vec![Arc::new(JoinKeysExec { input: join.left().clone(), keys }), path.over(scan)?]))
}

impl JoinKeys {
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().map(|&(_, column)| column)
    }

    /// Conditions that every row with a match passes, if the left side has ended with few keys.
    pub fn take(&self) -> Option<impl Iterator<Item = Condition>> {
        let lists = self.lists.lock().take()?.into_iter().zip(self.columns());
        Some(lists.map(|(values, column)| Condition { column, test: Test::In(values) }))
    }

    /// Adds a batch's keys to the lists and their memory, unless they are then of no use.
    fn add(
        &self,
        (mut lists, mut bytes): (Lists, usize),
        batch: &RecordBatch,
    ) -> Option<(Lists, usize)> {
        let rows = batch.num_rows();
        for ((key, _), list) in self.keys.iter().zip(&mut lists) {
            (list.len() + rows <= self.most_rows).then_some(())?;
            // If this fails, so does the join.
            let array = key.evaluate(batch).and_then(|values| values.into_array(rows)).ok()?;
            let held = array.to_data().get_slice_memory_size().ok()?;
            bytes += rows * size_of::<Value>() + held;
            (bytes <= MAX_BYTES && !(self.do_nulls_match && array.null_count() > 0))
                .then_some(())?;
            let cells = Cells::of(&array);
            list.extend((0..rows).map(|row| cells.value(row)).filter(|value| !value.is_null()));
        }
        Some((lists, bytes))
    }
}

/// Passes on the left side of a join, and notes its keys.
#[derive(Clone, Debug)]
struct JoinKeysExec {
    input: Plan,
    keys: Arc<JoinKeys>,
}

impl DisplayAs for JoinKeysExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for JoinKeysExec {
    fn name(&self) -> &str {
        "JoinKeysExec"
    }

    passes_on_input!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        // A recursive query runs it again, perhaps before the scan has taken the last keys.
        *self.keys.lists.lock() = None;
        let noted = Some((vec![Vec::new(); self.keys.keys.len()], 0));
        let start = (self.keys.clone(), self.input.execute(partition, context)?, noted);
        let batches = stream::try_unfold(start, |(keys, mut input, noted)| async move {
            let Some(batch) = input.try_next().await? else {
                *keys.lists.lock() = noted.map(|(lists, _)| lists);
                return Ok(None);
            };
            let noted = noted.and_then(|noted| keys.add(noted, &batch));
            Ok(Some((batch, (keys, input, noted))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

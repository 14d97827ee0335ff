//! Joins on equal keys, within a budget.
//!
//! A hash join cannot spill, and no estimate says for sure whether its left side fits. So that side
//! is read first. If it ends in time, the hash join runs. If not, another way takes over from the
//! rows that were read.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::Schema;
use datafusion::common::float_semantics::normalize_floats;
use datafusion::common::{JoinType, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, PhysicalSortExpr, ScalarFunctionExpr};
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode, SortMergeJoinExec};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExprs};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, SpillManager};
use freshet_storage::Reservation;
use futures::{StreamExt, TryStreamExt, stream};

use super::batches::{adapt, bytes, cut, held, peek, prepend, row_bytes};
use super::relay::{relay, relay_for};
use super::sort::sorted;
use super::{Budget, Plan};

/// The most that a hash table takes for a row.
const ENTRY_BYTES: usize = 48;

/// As many rows from the start of a stream as a hash join can be built on.
struct Build {
    batches: Vec<RecordBatch>,
    room: Reservation,
    /// Whether they are all of its rows.
    is_whole: bool,
}

impl Build {
    async fn read(input: &mut SendableRecordBatchStream, budget: &Budget) -> Result<Self> {
        let (mut batches, mut room) = (Vec::new(), budget.room());
        while let Some(batch) = input.try_next().await? {
            // The join copies its batches into one.
            let needed = room.bytes() + 2 * bytes(&batch) + ENTRY_BYTES * batch.num_rows();
            batches.extend(Some(batch).filter(|batch| batch.num_rows() > 0));
            if !budget.to_build().grant(&mut room, needed) {
                room.resize(needed);
                return Ok(Self { batches, room, is_whole: false });
            }
        }
        Ok(Self { batches, room, is_whole: true })
    }

    /// The hash join of these rows with `right`.
    fn probe(
        self,
        join: &HashJoinExec,
        right: SendableRecordBatchStream,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let left = held(join.left().schema(), self.batches);
        let inputs = vec![relay_for(join.left(), left), relay_for(join.right(), right)];
        let join = join.builder().reset_state().with_new_children(inputs)?.build()?;
        let rows = join.execute(0, context)?;
        Ok(adapt(join.schema(), rows.inspect(move |_| _ = self.room.bytes())))
    }
}

/// Runs a join. Its first partition gives all the rows.
pub(super) async fn start(
    join: &HashJoinExec,
    partition: usize,
    context: Arc<TaskContext>,
    budget: Budget,
) -> Result<SendableRecordBatchStream> {
    if partition > 0 {
        return Ok(held(join.schema(), Vec::new()));
    }
    let mut left = cut(whole(join.left(), &context), budget.batch_bytes());
    let build = Build::read(&mut left, &budget).await?;
    // With no row on the left, many joins never read the right.
    let (row_bytes, right) = match (build.batches.first(), whole(join.right(), &context)) {
        (None, right) => (super::USUAL_ROW_BYTES, right),
        (Some(first_left), right) => {
            let (first_right, right) = peek(right).await?;
            (row_bytes(first_left) + row_bytes(&first_right), right)
        }
    };
    let prepaid = budget.prepaid_context(row_bytes)?;
    if build.is_whole && join.right().output_partitioning().partition_count() == 1 {
        return build.probe(join, right, prepaid);
    }

    // The plan may count on the order in which the hash join would give its rows, even by a column
    // that it leaves out.
    let bare = join.builder().with_fetch(None).with_projection(None).build()?;
    let order = bare.properties().output_ordering().cloned();
    let mut rows = if build.is_whole {
        relay(build.probe(&bare, right, prepaid)?)
    } else if join.null_aware {
        relay(not_in(bare, prepend(build.batches, left), right, prepaid, &budget).await?)
    } else {
        merge(&bare, prepend(build.batches, left), right, &budget)?
    };
    if let Some(order) = order {
        rows = sorted(rows, order, &budget);
    }
    if let Some(places) = join.projection.as_deref() {
        let columns = ProjectionExprs::from_indices(places, &rows.schema());
        rows = Arc::new(ProjectionExec::try_new(columns.iter().cloned(), rows)?);
    }
    if let Some(fetch) = join.fetch() {
        rows = Arc::new(LocalLimitExec::new(rows, fetch));
    }
    rows.execute(0, budget.context(budget.plain_pool(), row_bytes)?)
}

/// The partitions of a plan, one after another.
fn whole(plan: &Plan, context: &Arc<TaskContext>) -> SendableRecordBatchStream {
    let (schema, plan, context) = (plan.schema(), plan.clone(), context.clone());
    let partitions = stream::iter(0..plan.output_partitioning().partition_count());
    adapt(schema, partitions.map(move |part| plan.execute(part, context.clone())).try_flatten())
}

/// The same join, by sorting both sides.
fn merge(
    join: &HashJoinExec,
    left: SendableRecordBatchStream,
    right: SendableRecordBatchStream,
    budget: &Budget,
) -> Result<Plan> {
    let pair = |(a, b): &(_, _)| Ok((sort_key(a, &left.schema())?, sort_key(b, &right.schema())?));
    let on: Vec<_> = join.on().iter().map(pair).collect::<Result<_>>()?;
    let side = |rows, keys: Vec<_>| {
        let order = LexOrdering::new(keys.into_iter().map(PhysicalSortExpr::new_default));
        sorted(relay(rows), order.expect("a hash join has a key"), budget)
    };
    let (left_keys, right_keys) = on.iter().cloned().unzip();
    let merge = SortMergeJoinExec::try_new(
        side(left, left_keys),
        side(right, right_keys),
        on,
        join.filter().cloned(),
        *join.join_type(),
        vec![SortOptions::default(); join.on().len()],
        join.null_equality(),
    )?;
    Ok(Arc::new(merge))
}

/// A key whose equal values sort together. A sort tells `-0` from `0`, and a join does not.
fn sort_key(key: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Result<Arc<dyn PhysicalExpr>> {
    let data_type = key.data_type(schema)?;
    if !data_type.is_floating() && !data_type.is_nested() {
        return Ok(key.clone());
    }
    let normalise = Arc::new(|arguments: &[ColumnarValue]| {
        Ok(normalize_floats(&ColumnarValue::values_to_arrays(arguments)?[0]).into())
    });
    let function =
        create_udf("normal", vec![data_type.clone()], data_type, Volatility::Immutable, normalise);
    let (field, options) = (key.return_field(schema)?, crate::plan::options().clone());
    Ok(Arc::new(ScalarFunctionExpr::new(
        "normal",
        function.into(),
        vec![key.clone()],
        field,
        options,
    )))
}

/// NOT IN, whose NULLs a merge join would get wrong. The subquery's rows are spilled, and read once
/// for each part of the rows that are tested against them.
async fn not_in(
    join: HashJoinExec,
    left: SendableRecordBatchStream,
    right: SendableRecordBatchStream,
    context: Arc<TaskContext>,
    budget: &Budget,
) -> Result<SendableRecordBatchStream> {
    let (join, tested, mut subquery): (Plan, _, _) = match join.join_type() {
        JoinType::RightAnti => (join.swap_inputs(PartitionMode::CollectLeft)?, right, left),
        _ => (Arc::new(join), left, right),
    };
    let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
    let files = SpillManager::new(context.runtime_env(), metrics, subquery.schema());
    let mut file = files.create_in_progress_file("NOT IN")?;
    while let Some(batch) = subquery.try_next().await? {
        file.append_batch(&batch)?;
    }
    let (schema, subquery_schema, file) = (join.schema(), subquery.schema(), file.finish()?);

    let pass = move |build: Build| {
        let subquery = match &file {
            Some(file) => files.read_spill_as_stream(file.clone(), None)?,
            None => held(subquery_schema.clone(), Vec::new()),
        };
        let join = join.downcast_ref().expect("an anti join is swapped with no projection on top");
        build.probe(join, subquery, context.clone())
    };
    let start = (cut(tested, budget.batch_bytes()), budget.clone());
    let parts = stream::try_unfold(Some(start), |rest| async move {
        let Some((mut tested, budget)) = rest else { return Ok(None) };
        let build = Build::read(&mut tested, &budget).await?;
        let rest = (!build.is_whole).then_some((tested, budget));
        Ok(Some((build, rest)))
    });
    Ok(adapt(schema, parts.map(move |build: Result<_>| pass(build?)).try_flatten()))
}

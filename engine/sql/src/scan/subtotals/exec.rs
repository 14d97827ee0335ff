//! The operator that takes subtotals, and its threads.

use std::fmt;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use freshet_storage::store::Scanned;
use freshet_storage::{Space, error, guarded};
use futures::StreamExt;

use super::totals::{Call, Recipe, Totals};
use super::{Expr, Plan, ScanExec};
use crate::error::external;
use crate::interrupt::{Interrupt, check};
use crate::on_deep_stack;
use crate::properties::one_partition;

/// A thread is started for no fewer rows.
const LEAST_ROWS: usize = 1 << 15;
/// The threads' groups together may take this part of the memory for work.
const PARTS_IN_WORK: usize = 8;
/// A thread hands its subtotals on once they take its part of that, within these bounds.
const LEAST_BYTES: usize = 256 << 10;
const MOST_BYTES: usize = 64 << 20;

static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
/// How many threads the queries of this process have claimed.
static BUSY: AtomicUsize = AtomicUsize::new(0);

/// Gives rows of keys and states. A key may come any number of times.
#[derive(Clone)]
pub(super) struct SubtotalsExec {
    /// It is only for EXPLAIN, since the threads do its work themselves.
    input: Plan,
    scan: ScanExec,
    /// About how many rows the scan goes through.
    pub rows: usize,
    recipe: Arc<Recipe>,
    space: Arc<Space>,
    properties: Arc<PlanProperties>,
}

/// A query's share of the cores. Dropping it waits for its threads, so that none holds files past its query.
struct Threads {
    count: usize,
    started: Vec<JoinHandle<()>>,
}

impl Threads {
    /// Up to so many, as far as other queries leave cores free, and at least one.
    fn claim(wanted: usize) -> Self {
        let share = |busy: usize| CORES.saturating_sub(busy).clamp(1, wanted);
        let busy = BUSY.update(Ordering::Relaxed, Ordering::Relaxed, |busy| busy + share(busy));
        Self { count: share(busy), started: Vec::new() }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.started.drain(..).for_each(|thread| _ = thread.join());
        BUSY.fetch_sub(self.count, Ordering::Relaxed);
    }
}

impl SubtotalsExec {
    /// The subtotals of a plan by some named keys, if it is a large scan, with a filter or without.
    pub fn new(
        input: &Plan,
        keys: Vec<(Expr, String)>,
        calls: Vec<Call>,
        space: &Arc<Space>,
    ) -> Result<Option<Self>> {
        let filter = input.downcast_ref::<FilterExec>().filter(|_| input.fetch().is_none());
        let scan = filter.map_or(input, FilterExec::input).downcast_ref::<ScanExec>();
        let (Some(scan), Some(rows @ LEAST_ROWS..)) =
            (scan, scan.and_then(ScanExec::rows_in_blocks))
        else {
            return Ok(None);
        };
        let Some(recipe) = Recipe::new(&scan.schema(), filter, keys, calls)? else {
            return Ok(None);
        };
        let properties = one_partition(recipe.output.clone());
        let (input, scan, space) = (input.clone(), scan.clone(), space.clone());
        Ok(Some(Self {
            input,
            scan,
            rows,
            recipe: recipe.into(),
            space,
            properties: properties.into(),
        }))
    }

    /// One thread's work, until it is done or nobody wants it.
    fn sum_up(
        &self,
        part: impl Iterator<Item = freshet_storage::Result<Scanned>>,
        most_bytes: usize,
        output: &flume::Sender<Result<RecordBatch>>,
    ) -> Result<()> {
        let (mut totals, mut room) = (Totals::new(&self.recipe)?, self.space.memory.work());
        let hand_on = |totals: Totals| {
            totals
                .finish()
                .map(|mut batches| _ = batches.try_for_each(|it| output.send(Ok(it)).ok()))
        };
        for scanned in part {
            check().map_err(external)?;
            if output.is_disconnected() {
                return Ok(());
            }
            totals.add(scanned.map_err(external)?)?;
            let bytes = totals.bytes();
            if bytes > LEAST_BYTES && (bytes > most_bytes || !room.try_resize(bytes)) {
                hand_on(std::mem::replace(&mut totals, Totals::new(&self.recipe)?))?;
                room.resize(0);
            }
        }
        hand_on(totals)
    }
}

impl fmt::Debug for SubtotalsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name(), self.recipe)
    }
}

impl DisplayAs for SubtotalsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl ExecutionPlan for SubtotalsExec {
    fn name(&self) -> &str {
        "SubtotalsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: children.remove(0), ..(*self).clone() }))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut threads = Threads::claim(self.rows / LEAST_ROWS);
        let count = threads.count;
        let most_bytes = MOST_BYTES.min(self.space.memory.work_share() / PARTS_IN_WORK / count);
        // The receiver must go first, which is what tells the threads to end.
        let (output, batches) = flume::bounded(0);
        for part in self.scan.parts(count, &self.recipe.coded)? {
            let (operator, output) = (self.clone(), output.clone());
            let interrupt = Interrupt::current().unwrap_or_default();
            let work = move || {
                let sum_up = || Ok(on_deep_stack(|| operator.sum_up(part, most_bytes, &output)));
                let outcome = guarded(|| interrupt.watch(sum_up));
                _ = outcome.map_err(external).flatten().map_err(|error| output.send(Err(error)));
            };
            let thread = thread::Builder::new().name("freshet-query".into()).spawn(work);
            threads
                .started
                .push(thread.map_err(|e| external(error!(Io, "cannot start a thread: {e}")))?);
        }
        let batches = futures::stream::unfold((batches.into_stream(), threads), |mut held| async {
            Some((held.0.next().await?, held))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

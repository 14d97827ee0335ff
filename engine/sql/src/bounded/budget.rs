//! How much memory an operator gets, as DataFusion's pools over the database's account of work.
//!
//! An operator is sure of a little, so that it makes progress however busy the database is. It
//! gets more, up to its share, while the account has room.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use datafusion::common::{DataFusionError, Result};
use datafusion::config::ConfigNonZeroUsize;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use freshet_storage::{Reservation, Space};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::batches::adapt;
use super::spill::Spills;
use crate::query::session;

const MIN_SURE_BYTES: usize = 256 << 10;
const MIN_BATCH_BYTES: usize = 16 << 10;
const MAX_BATCH_BYTES: usize = 16 << 20;
const MAX_BATCH_ROWS: usize = 8192;
/// A merge holds this much for each run that it reads, beside three of the run's batches.
const READER_BYTES: usize = 320 << 10;
/// Up to this much is sorted in one piece, and not merged.
const SORTED_WHOLE_BYTES: usize = 1 << 20;

/// One operator's part of the memory for work. Clones count their spills together.
#[derive(Clone)]
pub(super) struct Budget {
    space: Arc<Space>,
    /// All the memory for work, when the query began.
    work: usize,
    share: usize,
    pub spills: Arc<Spills>,
}

/// How far a reservation may grow.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allowance {
    /// Up to here, room or no room.
    sure: usize,
    /// Up to here, if the account has room.
    most: usize,
}

impl Allowance {
    #[must_use]
    pub fn grant(self, room: &mut Reservation, bytes: usize) -> bool {
        if bytes <= self.sure {
            room.resize(bytes);
        }
        bytes <= self.sure || bytes <= self.most && room.try_resize(bytes)
    }
}

impl Budget {
    /// The budget of one share in a plan that has `shares`. One more is left for its result.
    pub fn new(space: &Arc<Space>, shares: usize) -> Self {
        let work = space.memory.work_share();
        let share = (work / (shares.max(1) + 1)).max(MIN_SURE_BYTES);
        Self { space: space.clone(), work, share, spills: Spills::new(space) }
    }

    pub fn share(&self) -> usize {
        self.share
    }

    fn sure(&self) -> usize {
        (self.share / 8).max(MIN_SURE_BYTES)
    }

    /// The size of batch that lets a merge of many runs fit in the share.
    pub fn batch_bytes(&self) -> usize {
        (self.share / 128).clamp(MIN_BATCH_BYTES, MAX_BATCH_BYTES)
    }

    pub fn room(&self) -> Reservation {
        self.space.memory.work()
    }

    /// For what cannot spill: all that is free.
    pub fn to_hold(&self) -> Allowance {
        Allowance { sure: self.sure(), most: usize::MAX }
    }

    /// For the side of a join that is built in memory. It may go past the share, since the other
    /// ways to join are much slower.
    pub fn to_build(&self) -> Allowance {
        Allowance { sure: self.sure(), most: self.work / 2 }
    }

    /// The pool of an operator that fails when it is refused.
    pub fn holding_pool(&self) -> Arc<Pool> {
        self.pool(self.to_hold(), self.to_hold())
    }

    /// The pool of operators that are not wrapped: nested loops, and merges of sorted inputs.
    pub fn plain_pool(&self) -> Arc<Pool> {
        let allowance = Allowance { sure: self.share, ..self.to_build() };
        self.pool(allowance, allowance)
    }

    /// The pool of an operator that spills what it has read of `input`, and that input, to read in
    /// its place. The operator accounts for only the part `counted` of what it needs.
    pub fn spilling_pool(
        &self,
        mut input: SendableRecordBatchStream,
        counted: f64,
    ) -> (Arc<Pool>, SendableRecordBatchStream) {
        let scaled = |bytes: usize| (bytes as f64 * counted) as usize;
        let ceiling = self.work.max(8 * MIN_SURE_BYTES);
        let pool = self.pool(
            Allowance { sure: ceiling, most: ceiling },
            Allowance { sure: scaled(self.sure()), most: scaled(self.share) },
        );
        let (schema, told) = (input.schema(), pool.clone());
        let batches = stream::poll_fn(move |context| {
            let next = input.poll_next_unpin(context);
            told.has_batch.store(matches!(next, Poll::Ready(Some(_))), Ordering::Relaxed);
            next
        });
        (pool, adapt(schema, batches))
    }

    fn pool(&self, needs: Allowance, wants: Allowance) -> Arc<Pool> {
        Arc::new(Pool { room: self.room().into(), needs, wants, has_batch: false.into() })
    }

    /// What an operator runs in, if its rows have about `row_bytes` each.
    pub fn context(&self, pool: Arc<Pool>, row_bytes: usize) -> Result<Arc<TaskContext>> {
        let sorted_whole = (pool.wants.sure / 2).min(SORTED_WHOLE_BYTES);
        self.context_with(pool, row_bytes, sorted_whole)
    }

    /// [`Budget::context`] for an operator whose memory its caller has reserved.
    pub fn prepaid_context(&self, row_bytes: usize) -> Result<Arc<TaskContext>> {
        let pool = UnboundedMemoryPool::default();
        self.context_with(Arc::new(pool), row_bytes, SORTED_WHOLE_BYTES)
    }

    fn context_with(
        &self,
        pool: Arc<dyn MemoryPool>,
        row_bytes: usize,
        sorted_whole: usize,
    ) -> Result<Arc<TaskContext>> {
        let mut config = session().config().clone();
        let execution = &mut config.options_mut().execution;
        let rows = (self.batch_bytes() / row_bytes).clamp(1, MAX_BATCH_ROWS);
        execution.batch_size = ConfigNonZeroUsize::try_new(rows)?;
        execution.sort_in_place_threshold_bytes = sorted_whole;
        // A pool grants what a spill needs when it is asked, so nothing is put by.
        execution.sort_spill_reservation_bytes = 0;
        let runs = (self.share / (3 * self.batch_bytes() + READER_BYTES)).clamp(8, 64);
        let disk = DiskManager::builder()
            .with_temp_file_factory(self.spills.clone())
            .with_max_spill_merge_fan_in(runs);
        let runtime = RuntimeEnvBuilder::from_runtime_env(session().runtime_env())
            .with_memory_pool(pool)
            .with_disk_manager_builder(disk);
        let (scalar, higher_order, aggregate, window) = Default::default();
        let (id, runtime) = (String::new(), runtime.build_arc()?);
        Ok(TaskContext::new(None, id, config, scalar, higher_order, aggregate, window, runtime)
            .into())
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a budget of {} bytes", self.share)
    }
}

/// The error of an operator that was refused memory. If it cannot spill, it ends the query.
pub(super) fn refused() -> DataFusionError {
    DataFusionError::ResourcesExhausted(String::new())
}

/// The memory of one operator.
///
/// A sort or an aggregate takes a refusal as the sign to spill only when it asks for room for a
/// new batch. At any other time it is spilling or merging, and a refusal would fail the query.
#[derive(Debug)]
pub(super) struct Pool {
    room: Mutex<Reservation>,
    /// What it gets when a refusal would be an error.
    needs: Allowance,
    /// What it gets when a refusal makes it spill.
    wants: Allowance,
    /// It has been given a batch, and has not been refused since.
    has_batch: AtomicBool,
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "memory_limit"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        let room = &mut *self.room.lock();
        room.resize(room.bytes() + bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        let room = &mut *self.room.lock();
        room.resize(room.bytes() - bytes);
    }

    fn try_grow(&self, asker: &MemoryReservation, bytes: usize) -> Result<()> {
        let would_spill = asker.consumer().can_spill()
            && asker.size() > 0
            && self.has_batch.load(Ordering::Relaxed);
        let room = &mut *self.room.lock();
        let allowance = if would_spill { self.wants } else { self.needs };
        if allowance.grant(room, room.bytes().saturating_add(bytes)) {
            return Ok(());
        }
        self.has_batch.store(false, Ordering::Relaxed);
        Err(refused())
    }

    fn reserved(&self) -> usize {
        self.room.lock().bytes()
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

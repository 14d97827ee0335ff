//! A table or a view as the store holds it, and how far a view's flow has got.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::counters::Counters;
use super::stream::Ledger;
use super::{Bell, FlowStatus, Life, RowsEntry, Table, Watermark};
use crate::disk::segment::Shape;
use crate::disk::{LogEntry, RelationEntry};
use crate::{ChangeBatch, Definition, Error, Result, Space, Version};

/// While the tails are over their share, one that has this part of it is sealed as it is written.
const LARGE_TAILS_IN_SHARE: usize = 4;
/// One commit may write many tables, so from half as much again, this part is enough.
const SMALL_TAILS_IN_SHARE: usize = 1024;

/// One revision of a definition, and its rows. A snapshot keeps it alive after it is dropped.
pub struct Relation {
    /// What it is.
    pub definition: Arc<Definition>,
    /// For a view, how current its rows are.
    pub progress: Arc<Progress>,
    /// What has become of it, through all its revisions.
    pub life: Arc<Life>,
    /// What the SQL layer has compiled from its definition.
    pub compiled: OnceLock<Box<dyn Any + Send + Sync>>,
    pub(super) counters: Counters,
    space: Arc<Space>,
    rows: Arc<Table>,
}

impl Relation {
    /// A relation with the rows that a checkpoint saved, or with none.
    pub fn new(space: &Arc<Space>, definition: Arc<Definition>, saved: &RowsEntry) -> Self {
        let rows = Arc::new(Table::new(Shape::new(space, &definition), space.memory.tail(), saved));
        let (life, counters) = (Arc::default(), Counters::default().under(&definition));
        Self {
            definition,
            progress: Arc::default(),
            compiled: OnceLock::new(),
            life,
            counters,
            space: space.clone(),
            rows,
        }
    }

    /// The relation that a manifest describes. None of its files is read yet.
    pub fn open(space: &Arc<Space>, entry: &RelationEntry) -> Arc<Self> {
        let mut relation = Self::new(space, entry.definition.clone(), &entry.rows);
        let revisions =
            entry.former.iter().cloned().chain([(entry.since, entry.definition.clone())]);
        relation.life = Life::restored(entry.created, revisions.collect(), None).into();
        relation.counters.restore(&entry.counters);
        relation.progress.ledger.restore(entry.standing);
        Arc::new(relation)
    }

    /// Its record in a checkpoint at `version`, less what a flow adds.
    pub fn entry(&self, rows: RowsEntry, version: Version) -> RelationEntry {
        let (since, former) = self.life.before(&self.definition);
        RelationEntry {
            definition: self.definition.clone(),
            since,
            created: self.life.created().unwrap_or_default(),
            former,
            counters: self.counters.save(),
            rows,
            standing: self.definition.stream.as_ref().map(|_| self.progress.standing(version)),
            state: None,
            log: LogEntry::default(),
        }
    }

    /// The same relation under another revision of its definition. A view whose columns or key
    /// change starts with no rows, and its earlier readers keep the old ones.
    pub(super) fn revised(&self, definition: Arc<Definition>) -> Self {
        let shape = Shape::new(&self.space, &definition);
        let rows = match definition.is_materialized() && !shape.matches(self.rows.shape()) {
            true => Table::new(shape, self.space.memory.tail(), &RowsEntry::default()),
            false => self.rows.reshaped(shape),
        };
        Self {
            rows: Arc::new(rows),
            counters: self.counters.under(&definition),
            definition,
            progress: self.progress.clone(),
            life: self.life.clone(),
            compiled: OnceLock::new(),
            space: self.space.clone(),
        }
    }

    /// Whether its rows or its definition have changed after `version`, in everything applied.
    pub fn has_changed_since(&self, version: Version) -> bool {
        self.rows.unchanged_since(Table::LATEST) > version || self.life.is_altered_since(version)
    }

    /// Its rows.
    #[inline]
    pub fn rows(&self) -> &Arc<Table> {
        &self.rows
    }

    /// Applies one piece of the commit `version`. No reader is older than `horizon`.
    ///
    /// A commit may be larger than memory, so this makes room as it goes. If files cannot be
    /// written, it carries on in memory for as long as the whole limit allows.
    pub fn apply(&self, version: Version, change: &ChangeBatch, horizon: Version) -> Result<()> {
        self.rows.apply(version, change, horizon)?;
        change.after.iter().for_each(|rows| self.counters.pass_all(rows));
        let memory = &self.space.memory;
        if memory.tail_bytes() <= memory.tail_share() {
            return Ok(());
        }
        let is_far_over = memory.tail_bytes() > memory.tail_share() / 2 * 3;
        let parts = if is_far_over { SMALL_TAILS_IN_SHARE } else { LARGE_TAILS_IN_SHARE };
        let sealed = self.rows.seal(horizon, memory.tail_share() / parts);
        if memory.tail_bytes() <= memory.limit() {
            return Ok(());
        }
        sealed.map_err(|cause| cause.within("rows fill memory_limit, and cannot be moved to disk"))
    }

    /// Reads every block of its segments, checks their indexes and deletions, and returns the damage.
    pub fn verify(&self) -> Vec<Error> {
        self.rows.verify()
    }

    /// Waits until its rows can be read at `version`. For a view, it is an error if its flow has
    /// stopped, or if its query fails at that version.
    pub async fn readable(&self, version: Version) -> Result<()> {
        self.reach(version).await?;
        self.progress.failure(version).map_or(Ok(()), |error| Err(self.blame(&error)))
    }

    /// Waits until it has the changes of `version`, whether or not a view's query fails there.
    pub async fn reach(&self, version: Version) -> Result<()> {
        self.progress.reach(version).await.map_err(|error| self.blame(&error))
    }

    /// An error of this view, with its name.
    pub fn blame(&self, error: &Error) -> Error {
        error.of_view(&self.definition.name)
    }
}

/// A flow hears only of commits to its sources. So its view is current at a version when the
/// frontier has reached that version, or the last commit that was sent.
#[derive(Default)]
pub struct Progress {
    /// The view's rows are right up to this version.
    pub frontier: Watermark,
    /// How its flow fares.
    pub flow: FlowStatus,
    /// Rung by whoever waits for the flow, which may be resting.
    pub bell: Bell,
    sent: AtomicU64,
    /// Each version at which the view began or ceased to fail.
    health: Mutex<VecDeque<(Version, Option<Error>)>>,
    pub(super) ledger: Ledger,
    due: Mutex<Option<i64>>,
}

impl Progress {
    /// The last version that the flow has to process.
    #[inline]
    pub fn sent(&self) -> Version {
        Version(self.sent.load(Ordering::SeqCst))
    }

    /// Waits until the view has the changes of `version`. It is an error if its flow was stopped there.
    pub async fn reach(&self, version: Version) -> Result<()> {
        let last = version.min(self.sent());
        if self.frontier.get() < last {
            self.bell.ring();
            self.frontier.reach(last).await?;
        }
        self.flow.outage(version).map_or(Ok(()), Err)
    }

    /// Notes that the flow has to process `version`. Call it before that version is published.
    pub fn expect(&self, version: Version) {
        self.sent.fetch_max(version.0, Ordering::SeqCst);
    }

    /// The error of the view's query at `version`, if it fails.
    pub fn failure(&self, version: Version) -> Option<Error> {
        self.health.lock().iter().rfind(|(since, _)| *since <= version)?.1.clone()
    }

    /// Records how the query fares from `version` on. No reader is older than `horizon`.
    pub fn set_failure(&self, version: Version, failure: Option<Error>, horizon: Version) {
        let mut health = self.health.lock();
        health.push_back((version, failure));
        while health.get(1).is_some_and(|(since, _)| *since <= horizon) {
            health.pop_front();
        }
    }

    /// The first `now()` at which a view changes with no write, as of its frontier.
    pub fn due(&self) -> Option<i64> {
        *self.due.lock()
    }

    /// Sets that. Call it before the frontier moves.
    pub fn set_due(&self, due: Option<i64>) {
        *self.due.lock() = due;
    }
}

//! Several statements that commit together or not at all.

mod control;
mod direct;
mod nested;
mod receipt;
mod retry;

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arrow::array::RecordBatch;
use freshet_actors::{Acknowledgement, block_on};
use freshet_storage::store::{self, Draft, Workspace};
use freshet_storage::{Error, ErrorKind, Isolation, Result, Version, bail};
use serde::Serialize;

use self::control::Savepoint;
pub use self::control::TransactionMode;
use self::nested::Outer;
pub use self::receipt::Receipt;
use crate::batches::BatchWrite;
use crate::events::to_json;
use crate::methods::{reading_methods, script_method, writing_methods};
use crate::opening::{Author, Opening};
use crate::statement::{Call, Source, Wanted};
use crate::work::{Work, new_draft};
use crate::{Arguments, ChangeSet, Outcome};

/// A transaction. Dropping it rolls it back.
///
/// Each statement sees its writes so far, over the commits that its [`Isolation`] allows. Nobody
/// waits for a row: if another transaction changes the same one first, this one fails with
/// [`ErrorKind::Conflict`], and can be run again. [`Database::transact`](crate::Database::transact)
/// does that.
///
/// After a statement has failed, or its future has been dropped half way, the transaction can only
/// be rolled back, whole or to a savepoint.
pub struct Transaction {
    id: u64,
    author: Author,
    isolation: Isolation,
    read_only: bool,
    /// `now()`, in microseconds.
    began: i64,
    state: State,
    /// Set by a result that fails after its statement has returned.
    result_failed: Arc<AtomicBool>,
    draft: Draft,
    /// What every statement reads, from the first on, at a level above READ COMMITTED.
    pinned: Option<store::Snapshot>,
    savepoints: Vec<Savepoint>,
    /// Each keeps its consumer from another reader until the transaction has ended.
    acknowledgements: Vec<Acknowledgement>,
    /// The statement whose trigger or procedure has it, if one has.
    outer: Option<Outer>,
    /// A clone of what counts the open transactions, unless it is on loan.
    _counted: Arc<()>,
    /// It comes last, so that the draft's files go before the database can close.
    opening: Arc<Opening>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// It has neither read nor written.
    New,
    Active,
    /// A statement has failed. It is also so while one runs, whose future may be dropped.
    Failed,
    /// A statement has failed, and running the transaction again may succeed.
    Conflicted,
}

reading_methods!(Transaction: &mut);
writing_methods!(Transaction: &mut);
script_method!(Transaction);

fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Transaction {
    pub(crate) fn begin(
        opening: &Arc<Opening>,
        TransactionMode(modes): TransactionMode,
    ) -> Result<Self> {
        let core = opening.core()?;
        let isolation = modes.isolation.unwrap_or_else(|| core.defaults.isolation());
        Ok(Self {
            id: next_id(),
            author: opening.author(),
            isolation,
            read_only: modes.read_only.unwrap_or(false),
            began: core.engine.settings().clock.now(),
            state: State::New,
            result_failed: Arc::default(),
            draft: new_draft(isolation),
            pinned: None,
            savepoints: Vec::new(),
            acknowledgements: Vec::new(),
            outer: None,
            _counted: core.transactions.clone(),
            opening: opening.clone(),
        })
    }

    /// A number that no other transaction of this process has. It is not stored.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The [user](crate::Database::user) who began it. That is also so in a trigger, which has an admin's rights.
    pub fn user(&self) -> Option<&str> {
        self.author.as_deref()
    }

    /// Its isolation level.
    pub fn isolation(&self) -> Isolation {
        self.isolation
    }

    /// As [`Database::append`](crate::Database::append). It never waits, so it has no async form.
    pub fn append(&mut self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(Work::batch(BatchWrite::Append, table, batch, &self.opening))
    }

    /// As [`Database::append_json`](crate::Database::append_json). It never waits.
    pub fn append_json(&mut self, table: &str, json: impl AsRef<[u8]>) -> Result<u64> {
        let user = self.opening.restriction();
        self.write(user.map(|user| Work::Events(table.into(), json.as_ref().into(), user)))
    }

    /// As [`Database::append_events`](crate::Database::append_events). It never waits.
    pub fn append_events(
        &mut self,
        table: &str,
        events: impl IntoIterator<Item: Serialize>,
    ) -> Result<u64> {
        let json = to_json(events).inspect_err(|cause| self.fail(cause))?;
        self.append_json(table, json)
    }

    /// As [`Database::upsert`](crate::Database::upsert). It never waits.
    pub fn upsert(&mut self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(Work::batch(BatchWrite::Upsert, table, batch, &self.opening))
    }

    /// As [`Database::delete`](crate::Database::delete). It never waits.
    pub fn delete(&mut self, table: &str, keys: &RecordBatch) -> Result<u64> {
        self.write(Work::batch(BatchWrite::Delete, table, keys, &self.opening))
    }

    /// Acknowledges a named consumer's changes with this transaction's commit, so that what it
    /// writes for them is written exactly once. The commit fails if they have been acknowledged.
    ///
    /// They must be this database's, and have a [`position`](ChangeSet::position).
    pub fn ack(&mut self, changes: &ChangeSet) -> Result<()> {
        self.check_sound().and_then(|()| self.check_own("acknowledge changes"))?;
        let moved = changes.delivery.acknowledgement(&self.opening.core()?.engine);
        let moved = moved.inspect_err(|cause| self.fail(cause))?;
        moved.add_to(&mut self.draft);
        self.acknowledgements.push(moved);
        self.state = State::Active;
        Ok(())
    }

    /// Gives an event to the [listeners](crate::Database::listen) of its type, if the transaction
    /// commits. A rollback to an earlier savepoint takes it back. There may be 65,536.
    pub fn emit(&mut self, event: impl Any + Clone + Send + Sync) -> Result<()> {
        self.check_sound()?;
        self.draft.emit(Arc::new(event)).inspect_err(|cause| self.fail(cause))?;
        self.state = State::Active;
        Ok(())
    }

    /// Commits, and returns the commit's version. With no net change, it returns the latest version.
    /// If it fails, the transaction is over all the same.
    pub fn commit(self) -> Result<Version> {
        block_on(self.commit_async())
    }

    /// [`Transaction::commit`] as a future. If it is dropped, the commit happens whole or not at all.
    pub async fn commit_async(self) -> Result<Version> {
        self.commit_with_turn(false).await.map(|receipt| receipt.version)
    }

    /// [`Transaction::commit`], which also says how many of its rows streams did not take.
    pub fn commit_with_receipt(self) -> Result<Receipt> {
        block_on(self.commit_with_turn(false))
    }

    async fn commit_with_turn(mut self, has_turn: bool) -> Result<Receipt> {
        let core = self.opening.core()?;
        if self.has_failed() {
            bail!(
                TransactionFailed,
                "a statement in the transaction had failed, so it has been rolled back"
            );
        }
        self.check_own("commit")?;
        self.savepoints.clear();
        let (draft, pinned) = (std::mem::take(&mut self.draft), self.pinned.take());
        core.commit(draft, pinned, has_turn, &Default::default()).await
    }

    /// Discards its writes.
    pub fn rollback(self) {}

    /// Marks it as failed. What no savepoint can bring back is freed at once.
    pub(crate) fn fail(&mut self, cause: &Error) {
        if self.state != State::Conflicted {
            let is_conflict = cause.kind() == ErrorKind::Conflict;
            self.state = if is_conflict { State::Conflicted } else { State::Failed };
        }
        if self.savepoints.is_empty() && self.outer.is_none() {
            (self.draft, self.pinned) = Default::default();
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed | State::Conflicted)
            || self.result_failed.load(Ordering::SeqCst)
    }

    fn check_sound(&self) -> Result<()> {
        if self.has_failed() {
            bail!(
                TransactionFailed,
                "a statement in this transaction has failed, so it can only be rolled back"
            );
        }
        Ok(())
    }

    fn write(&mut self, work: Result<Work<'_>>) -> Result<u64> {
        let work = work.inspect_err(|cause| self.fail(cause))?;
        block_on(async { self.perform(work).await?.finish().await })
    }

    /// Does some work that is no SQL and never waits, as one statement at the time `now()`.
    pub(crate) fn work_directly<T>(
        &mut self,
        work: impl FnOnce(&Opening, &mut Workspace, i64) -> Result<T>,
    ) -> Result<T> {
        let (may_write, now) = (self.check_may_write(), self.began);
        self.as_statement(|opening, workspace| {
            may_write.and_then(|()| work(opening, workspace, now))
        })
    }

    fn as_statement<T>(
        &mut self,
        work: impl FnOnce(&Arc<Opening>, &mut Workspace) -> Result<T>,
    ) -> Result<T> {
        self.check_sound()?;
        self.state = State::Failed;
        let snapshot = self.snapshot();
        let outcome = Workspace::new(snapshot, &mut self.draft).and_then(|workspace| {
            work(&self.opening, &mut workspace.restricted(self.opening.restriction()?))
        });
        outcome.inspect(|_| self.state = State::Active).inspect_err(|cause| self.fail(cause))
    }

    fn check_may_write(&self) -> Result<()> {
        if self.read_only {
            bail!(ReadOnly, "the transaction is read-only");
        }
        Ok(())
    }

    async fn dispatch(
        &mut self,
        source: Source<'_>,
        arguments: Arguments,
        wanted: Wanted,
    ) -> Result<Outcome> {
        let call = source.call(&self.opening, arguments, wanted);
        let mut call = call.inspect_err(|cause| self.fail(cause))?;
        if let Some(outer) = self.outer.as_ref().and_then(|outer| outer.interrupt.clone()) {
            call.interrupt.check().inspect_err(|cause| self.fail(cause))?;
            call.interrupt = call.interrupt.within(&outer);
        }
        self.perform_call(call).await
    }

    pub(crate) async fn perform_call(&mut self, call: Call<'_>) -> Result<Outcome> {
        match call.statement.control() {
            Some(control) => self.control(control),
            None => match self.perform_by_key(&call)? {
                Some(outcome) => Ok(outcome),
                None => Box::pin(self.perform(Work::Statement(call))).await,
            },
        }
    }

    fn perform_by_key(&mut self, call: &Call<'_>) -> Result<Option<Outcome>> {
        let is_sound = self.state == State::Active && !self.has_failed() && !self.read_only;
        if !is_sound || !self.opening.core()?.may_work_by_key(call) {
            return Ok(None);
        }
        self.state = State::Failed;
        let (snapshot, core) = (self.snapshot(), self.opening.core()?);
        let outcome = core.perform_by_key(call, snapshot, &mut self.draft, Some(self.began));
        let outcome = outcome.inspect_err(|cause| self.fail(cause))?;
        self.state = State::Active;
        Ok(outcome)
    }

    async fn perform(&mut self, work: Work<'_>) -> Result<Outcome> {
        self.check_sound()?;
        self.state = State::Failed;
        // Batches and events never wait.
        if self.pinned.is_none() && matches!(work, Work::Statement(_)) {
            self.opening.core()?.catch_up(&work).await.inspect_err(|cause| self.fail(cause))?;
        }
        let (snapshot, core) = (self.snapshot(), self.opening.core()?);
        let outcome = match self.check_may_write() {
            Err(refusal) if !work.only_reads() => Err(refusal),
            _ => core.perform(&work, snapshot, &mut self.draft, Some(self.began)).await,
        };
        let mut outcome = outcome.inspect_err(|cause| self.fail(cause))?;
        if let Outcome::Rows(rows) = &mut outcome {
            rows.report_to(&self.result_failed);
        }
        self.state = State::Active;
        Ok(outcome.tied_to(&self.opening))
    }

    pub(crate) fn validate<'a>(
        &mut self,
        source: Source<'a>,
    ) -> Result<freshet_sql::Statement<'a>> {
        self.prepare_with(|opening, snapshot, draft| opening.validate(source, snapshot, draft))
    }

    /// Plans something on what its next statement would see.
    pub(crate) fn prepare_with<T>(
        &mut self,
        plan: impl FnOnce(&Opening, store::Snapshot, &mut Draft) -> Result<T>,
    ) -> Result<T> {
        self.check_sound()?;
        // Preparing is no first statement, so it must not choose the transaction's snapshot.
        let (snapshot, draft) = match self.state {
            State::New => (self.opening.engine().store().snapshot(), &mut Draft::default()),
            _ => (self.snapshot(), &mut self.draft),
        };
        plan(&self.opening, snapshot, draft)
    }

    /// What its next statement reads.
    fn snapshot(&mut self) -> store::Snapshot {
        let store = self.opening.engine().store();
        (self.draft.transaction, self.draft.author) =
            (Some((self.id, self.isolation)), self.author.clone());
        match self.isolation {
            Isolation::ReadCommitted if self.outer.is_none() => store.snapshot(),
            _ => self.pinned.get_or_insert_with(|| store.snapshot()).clone(),
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Transaction");
        fields
            .field("id", &self.id)
            .field("isolation", &self.isolation)
            .field("state", &self.state);
        fields.finish_non_exhaustive()
    }
}

//! The handle that everything starts from.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use chrono::{DateTime, Utc};
use freshet_actors::{RecorderId, Stage, block_on, block_on_for};
use freshet_sql::{Control, Upkeep};
use freshet_storage::data::SqlType;
use freshet_storage::store::Draft;
use freshet_storage::{MutationRecorder, Result, Version, bail};
use serde::Serialize;

use crate::batches::BatchWrite;
use crate::events::to_json;
use crate::methods::{reading_methods, writing_methods};
use crate::opening::Opening;
use crate::statement::{Call, Source, Wanted};
use crate::work::Work;
use crate::{Arguments, Options, Outcome, Rows, Session, Snapshot, Transaction, TransactionMode};

/// An open database. Clone it to share it between threads.
///
/// Each write here is a transaction of its own, and tries again by itself if another comes first.
///
/// The blocking methods work on any thread, also inside tokio. The futures of the `_async` ones are
/// `Send`, and run on any executor. If one is dropped, its write happens whole or not at all.
#[derive(Clone)]
pub struct Database {
    pub(crate) opening: Arc<Opening>,
}

reading_methods!(Database: &);
writing_methods!(Database: &);

impl Database {
    /// Opens a database, and creates it if it is missing.
    ///
    /// `location` is a folder, `file://…`, `memory://` (private to this open) or `memory://name`
    /// (shared in the process). [`Options`] may follow it: `shop.db?sync=normal&lock_timeout=5`.
    ///
    /// A second open in this process shares the first one's engine. In another process it fails with
    /// [`ErrorKind::Locked`](crate::ErrorKind::Locked), after waiting for `lock_timeout`.
    pub fn open(location: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(location, Options::new())
    }

    /// [`Database::open`] with options. Those that follow the location take precedence.
    pub fn open_with(location: impl AsRef<Path>, options: Options) -> Result<Self> {
        Ok(Self { opening: Arc::new(Opening::new(location.as_ref(), options)?) })
    }

    /// Its folder, or `memory://` and its name.
    pub fn location(&self) -> &str {
        &self.opening.engine().settings().name
    }

    /// Inserts a batch's rows, and returns their number.
    ///
    /// Columns are matched by name, and converted as in an INSERT. One that the batch lacks takes
    /// its default.
    pub fn append(&self, table: &str, batch: &RecordBatch) -> Result<u64> {
        block_on(self.append_async(table, batch))
    }

    /// [`Database::append`] as a future.
    pub async fn append_async(&self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(BatchWrite::Append, table, batch).await
    }

    /// Inserts JSON events, and returns their number. `json` has objects one after another, as in
    /// JSON Lines, or one array of them.
    ///
    /// Each column takes the field of its name, or else its default, and other fields are passed
    /// over. A column called `"a.b"` takes the field `b` of the object `a`. A time is RFC 3339 text,
    /// or a number of milliseconds since 1970. An error names the event, and nothing is written.
    pub fn append_json(&self, table: &str, json: impl AsRef<[u8]>) -> Result<u64> {
        block_on(self.append_json_async(table, json))
    }

    /// [`Database::append_json`] as a future.
    pub async fn append_json_async(&self, table: &str, json: impl AsRef<[u8]>) -> Result<u64> {
        let work = Work::Events(table.into(), json.as_ref().into(), self.opening.restriction()?);
        self.opening.perform_alone(work).await?.finish().await
    }

    /// [`Database::append_json`] for structs or maps, of any type that serde can write as JSON.
    pub fn append_events(
        &self,
        table: &str,
        events: impl IntoIterator<Item: Serialize>,
    ) -> Result<u64> {
        block_on(self.append_events_async(table, events))
    }

    /// [`Database::append_events`] as a future.
    pub async fn append_events_async(
        &self,
        table: &str,
        events: impl IntoIterator<Item: Serialize>,
    ) -> Result<u64> {
        let json = to_json(events)?;
        self.append_json_async(table, json).await
    }

    /// Like [`Database::append`], but a row whose primary key is taken replaces the row that has it,
    /// whole. Of several rows with one key, the last wins.
    pub fn upsert(&self, table: &str, batch: &RecordBatch) -> Result<u64> {
        block_on(self.upsert_async(table, batch))
    }

    /// [`Database::upsert`] as a future.
    pub async fn upsert_async(&self, table: &str, batch: &RecordBatch) -> Result<u64> {
        self.write(BatchWrite::Upsert, table, batch).await
    }

    /// Deletes the rows with the batch's primary keys, and returns how many there were.
    pub fn delete(&self, table: &str, keys: &RecordBatch) -> Result<u64> {
        block_on(self.delete_async(table, keys))
    }

    /// [`Database::delete`] as a future.
    pub async fn delete_async(&self, table: &str, keys: &RecordBatch) -> Result<u64> {
        self.write(BatchWrite::Delete, table, keys).await
    }

    async fn write(&self, write: BatchWrite, table: &str, batch: &RecordBatch) -> Result<u64> {
        let work = Work::batch(write, table, batch, &self.opening)?;
        self.opening.perform_alone(work).await?.finish().await
    }

    /// Begins a transaction at the default level, which is the option `isolation`.
    pub fn begin(&self) -> Result<Transaction> {
        self.begin_with(TransactionMode::new())
    }

    /// Begins a transaction at an [`Isolation`](crate::Isolation) level, or in a [`TransactionMode`].
    pub fn begin_with(&self, mode: impl Into<TransactionMode>) -> Result<Transaction> {
        Transaction::begin(&self.opening, mode.into())
    }

    /// Begins a session, in which SQL's own BEGIN, COMMIT and ROLLBACK work.
    pub fn session(&self) -> Session {
        Session::new(self.clone())
    }

    /// Pins the latest version, for several queries that must agree.
    pub fn snapshot(&self) -> Snapshot {
        let engine = self.opening.engine();
        if engine.is_tick_due() {
            block_on(engine.tick());
        }
        Snapshot::new(engine.store().snapshot(), self.opening.clone())
    }

    /// Pins an earlier version that [`Options::history`] keeps, with the tables and views of then.
    ///
    /// One that is gone gives [`ErrorKind::PositionLost`](crate::ErrorKind::PositionLost), and one
    /// that does not exist yet [`ErrorKind::Invalid`](crate::ErrorKind::Invalid).
    pub fn snapshot_at(&self, version: Version) -> Result<Snapshot> {
        let pinned = self.opening.core()?.engine.store().snapshot_at(version)?;
        Ok(Snapshot::new(pinned, self.opening.clone()))
    }

    /// [`Database::snapshot_at`] the version that was the latest at a time.
    pub fn snapshot_at_time(&self, time: DateTime<Utc>) -> Result<Snapshot> {
        self.snapshot_at(self.opening.core()?.engine.store().version_at(time.timestamp_micros())?)
    }

    /// The latest version.
    pub fn version(&self) -> Version {
        self.opening.engine().store().published.get()
    }

    /// The last version that has reached a stage.
    pub fn watermark(&self, stage: Stage) -> Version {
        self.opening.engine().watermark(stage)
    }

    /// Waits until `version` has reached a stage, and says whether it did in time. It is an error
    /// if it never will, as when the database is closed.
    pub fn wait_for(&self, stage: Stage, version: Version, timeout: Duration) -> Result<bool> {
        Ok(block_on_for(self.wait_for_async(stage, version), timeout).transpose()?.is_some())
    }

    /// [`Database::wait_for`] as a future, which has no timeout of its own.
    pub async fn wait_for_async(&self, stage: Stage, version: Version) -> Result<()> {
        self.opening.core()?.engine.reach(stage, version).await
    }

    /// Sets the option [`read_only`](Options::read_only), for every open of this database. Once
    /// that is on and this has returned, no further write commits, not even one that had begun.
    pub fn set_read_only(&self, read_only: bool) -> Result<()> {
        let engine = &self.opening.admin("change a setting")?.engine;
        engine.tune(|settings| {
            settings.read_only = read_only;
            Ok(())
        })?;
        block_on(engine.fence())
    }

    /// Whether it refuses writes, by that option or as a replica.
    pub fn is_read_only(&self) -> bool {
        self.opening.engine().check_writable().is_err()
    }

    /// Adds a recorder. It sees the commits from now until it is removed or the engine stops.
    pub fn add_recorder(&self, recorder: impl MutationRecorder) -> Result<RecorderId> {
        Ok(self.opening.admin("add a recorder")?.engine.add_recorder(Arc::new(recorder)))
    }

    /// Removes a recorder, and says whether it was there. It may still see the commit under way.
    pub fn remove_recorder(&self, id: RecorderId) -> bool {
        self.is_admin() && self.opening.engine().remove_recorder(id)
    }

    /// Takes a checkpoint now, and returns its version. Writers go on meanwhile.
    pub fn checkpoint(&self) -> Result<Version> {
        block_on(self.opening.admin("take a checkpoint")?.engine.checkpoint())
    }

    /// Removes the old versions of rows that no snapshot and no history needs, and returns how many
    /// they were. It is SQL's VACUUM, which can also take one table, or only count.
    pub fn vacuum(&self) -> Result<u64> {
        let core = self.opening.admin("vacuum")?;
        block_on(core.keep_up(&Upkeep::Vacuum { relation: None, dry_run: false }))
    }

    /// Closes this open, for all its clones, sessions and transactions.
    ///
    /// If no other open shares the engine, commits under way finish, the log is synced, a checkpoint
    /// is taken and the folder is unlocked. Subscriptions deliver what is left, and then end.
    /// Dropping the last handle does the same, but cannot report an error.
    pub fn close(self) -> Result<()> {
        freshet_actors::check_outside_recorder().and_then(|()| self.opening.close())
    }
}

/// How it runs SQL.
impl Database {
    async fn dispatch(
        &self,
        source: Source<'_>,
        arguments: Arguments,
        wanted: Wanted,
    ) -> Result<Outcome> {
        let call = source.call(&self.opening, arguments, wanted)?;
        // Threads share this handle, so a transaction of its own would take in their statements too.
        if call.statement.control().is_some() && !call.statement.is_query() {
            bail!(
                TransactionState,
                "BEGIN, COMMIT, ROLLBACK and savepoints belong to a session. Use Database::session, or Database::begin"
            );
        }
        self.perform(call).await
    }

    /// Runs a statement outside any transaction.
    pub(crate) async fn perform(&self, call: Call<'_>) -> Result<Outcome> {
        match self.opening.core()?.perform_alone_by_key(&call, self.opening.author())? {
            Some(outcome) => Ok(outcome),
            None => Box::pin(self.perform_in_full(call)).await,
        }
    }

    async fn perform_in_full(&self, call: Call<'_>) -> Result<Outcome> {
        let core = self.opening.core()?;
        match (call.statement.control(), call.statement.upkeep()) {
            (Some(Control::ShowIsolation), _) => Outcome::of_isolation(core.defaults.isolation()),
            (Some(_), _) => {
                bail!(NoTransaction, "the statement needs a transaction. Run BEGIN first")
            }
            (_, Some(upkeep)) => {
                self.opening.admin("run CHECKPOINT or VACUUM")?;
                call.interrupt.check()?;
                let versions = Box::pin(core.keep_up(upkeep)).await?;
                let name = match upkeep {
                    Upkeep::Checkpoint => return Ok(Outcome::Changed(0)),
                    Upkeep::Vacuum { dry_run: true, .. } => "removable_versions",
                    Upkeep::Vacuum { dry_run: false, .. } => "removed_versions",
                };
                let rows = Rows::of_value(name, SqlType::Integer, (versions as i64).into())?;
                Ok(Outcome::Rows(rows.of_write(versions)))
            }
            _ => {
                Ok(self.opening.perform_alone(Work::Statement(call)).await?.tied_to(&self.opening))
            }
        }
    }

    pub(crate) fn validate<'a>(&self, source: Source<'a>) -> Result<freshet_sql::Statement<'a>> {
        let snapshot = self.opening.engine().store().snapshot();
        self.opening.validate(source, snapshot, &mut Draft::default())
    }

    /// A script has a session of its own, so it can hold transactions.
    async fn run_script(&self, script: Source<'_>) -> Result<u64> {
        let mut session = self.session();
        let changed = session.run_script(script).await?;
        if session.in_transaction() {
            bail!(
                TransactionState,
                "the script ended inside a transaction, which has been rolled back. End it with COMMIT"
            );
        }
        Ok(changed)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Database").field(&self.location()).finish()
    }
}

//! A sequence of statements of any kind, as a shell or a script gives them.

use freshet_actors::block_on;
use freshet_sql::{Control, ResultSet, Upkeep};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Column, Result, bail};

use crate::work::Work;
use crate::{Database, Params, Rows, Transaction};

/// Runs statements one after another, with SQL's BEGIN, COMMIT and ROLLBACK.
///
/// Outside a transaction each statement commits by itself. Dropping the session rolls back a
/// transaction that is open.
#[derive(Debug)]
pub struct Session {
    database: Database,
    transaction: Option<Transaction>,
}

/// What a statement came to.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// It was a query, or VACUUM, whose one row has its count.
    Rows(Rows),
    /// It was not, and inserted, updated or deleted this many rows.
    Changed(u64),
}

impl Outcome {
    fn of_upkeep(upkeep: &Upkeep, versions: u64) -> Result<Self> {
        let name = match upkeep {
            Upkeep::Checkpoint => return Ok(Self::Changed(0)),
            Upkeep::Vacuum { dry_run: true, .. } => "removable_versions",
            Upkeep::Vacuum { dry_run: false, .. } => "removed_versions",
        };
        let (column, count) =
            (Column::new(0, name, SqlType::Integer), Value::Integer(versions as i64));
        Ok(Self::Rows(Rows::new(ResultSet::of_values(column, [count])?)))
    }

    pub(crate) fn changed(self) -> u64 {
        match self {
            Self::Rows(rows) => rows.changed(),
            Self::Changed(count) => count,
        }
    }

    pub(crate) fn rows(self) -> Result<Rows> {
        let Self::Rows(rows) = self else { bail!(Internal, "a query gave no result") };
        Ok(rows)
    }
}

impl Session {
    pub(crate) fn new(database: Database) -> Self {
        Self { database, transaction: None }
    }

    /// Runs one statement.
    ///
    /// As in PostgreSQL, BEGIN within a transaction and COMMIT or ROLLBACK outside one do nothing.
    /// COMMIT of a transaction that has failed rolls it back, and is an error.
    pub fn run(&mut self, sql: &str, params: impl Params) -> Result<Outcome> {
        block_on(self.run_async(sql, params))
    }

    /// [`Session::run`] as a future.
    pub async fn run_async(&mut self, sql: &str, params: impl Params) -> Result<Outcome> {
        let core = self.database.opening.core()?;
        let parsed = core
            .statements
            .prepare(sql)
            .and_then(|statement| Ok((statement.control()?, statement)));
        let (control, statement) =
            parsed.inspect_err(|_| self.transaction.iter_mut().for_each(Transaction::abort))?;
        let arguments = params.into_values();
        let work = Work::Statement(&statement, &arguments);
        match (control, &mut self.transaction) {
            (None, None) if let Some(upkeep) = statement.upkeep() => {
                statement.check_arguments(arguments.len())?;
                return Outcome::of_upkeep(upkeep, core.keep_up(upkeep).await?);
            }
            (None, None) => return core.perform_alone(work).await,
            (None, Some(transaction)) => return transaction.perform(work).await,
            (Some(Control::Begin), none @ None) => *none = Some(self.database.begin()?),
            (Some(Control::Begin), Some(_)) => {}
            (Some(end), transaction) => {
                if let Some(transaction) = transaction.take().filter(|_| end == Control::Commit) {
                    transaction.commit_async().await?;
                }
            }
        }
        Ok(Outcome::Changed(0))
    }

    /// Whether BEGIN has opened a transaction that has not ended.
    pub fn in_transaction(&self) -> bool {
        self.transaction.is_some()
    }
}

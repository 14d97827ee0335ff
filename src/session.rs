//! A sequence of statements of any kind, as a shell or a script gives them.

use std::sync::Arc;

use freshet_actors::block_on;
use freshet_sql::{Control, ResultSet};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::Draft;
use freshet_storage::{Result, bail, error};

use crate::methods::{reading_methods, script_method, writing_methods};
use crate::opening::Opening;
use crate::statement::{Bound, Call, Source, Wanted};
use crate::{Arguments, Database, Description, Params, Rows, Sql, Transaction, TransactionMode};

/// Runs statements one after another, with SQL's BEGIN, COMMIT and ROLLBACK.
///
/// Outside a transaction each statement commits by itself. Dropping the session rolls back a
/// transaction that is open.
///
/// As in PostgreSQL, BEGIN within a transaction and COMMIT or ROLLBACK outside one do nothing.
/// COMMIT of a transaction that has failed rolls it back, and is an error.
#[derive(Debug)]
pub struct Session {
    database: Database,
    transaction: Option<Transaction>,
}

/// What a statement came to.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// It was a query, a write with RETURNING, or VACUUM, whose one row has its count.
    Rows(Rows),
    /// It gave no rows, and inserted, updated or deleted this many.
    Changed(u64),
}

impl Outcome {
    /// Runs a query to its end, and gives the number of rows that were changed.
    pub(crate) async fn finish(self) -> Result<u64> {
        match self {
            Self::Rows(rows) => Box::pin(rows.finish()).await,
            Self::Changed(count) => Ok(count),
        }
    }

    pub(crate) fn rows(self) -> Rows {
        match self {
            Self::Rows(rows) => rows,
            // A CALL of a procedure that has no result.
            Self::Changed(_) => Rows::new(ResultSet::of_batches([].into(), [])),
        }
    }

    /// Makes a query that is still running depend on `opening`.
    pub(crate) fn tied_to(mut self, opening: &Arc<Opening>) -> Self {
        if let Self::Rows(rows) = &mut self {
            rows.tie(opening);
        }
        self
    }
}

reading_methods!(Session: &mut);
writing_methods!(Session: &mut);
script_method!(Session);

impl Session {
    pub(crate) fn new(database: Database) -> Self {
        Self { database, transaction: None }
    }

    /// Runs one statement, whether or not it gives rows.
    pub fn run(&mut self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Outcome> {
        block_on(self.run_async(sql, params))
    }

    /// [`Session::run`] as a future.
    pub async fn run_async(
        &mut self,
        sql: &(impl Sql + ?Sized),
        params: impl Params,
    ) -> Result<Outcome> {
        let outcome = self.dispatch(sql.source(), params.into_arguments(), Wanted::Anything).await;
        outcome.map_err(|error| sql.source().place(error))
    }

    /// Whether BEGIN has opened a transaction that has not ended.
    pub fn in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// The transaction that BEGIN has opened, for the work that has no statement.
    ///
    /// It is hidden, since a caller could put another database's or another user's in its place.
    #[doc(hidden)]
    pub fn transaction(&mut self) -> Option<&mut Transaction> {
        self.transaction.as_mut()
    }

    /// Gives that transaction up, to be committed or dropped.
    #[doc(hidden)]
    pub fn take_transaction(&mut self) -> Option<Transaction> {
        self.transaction.take()
    }

    /// Whether that transaction has failed, and can only be rolled back.
    pub fn has_failed(&self) -> bool {
        self.transaction.as_ref().is_some_and(Transaction::has_failed)
    }

    /// Fails that transaction, as an error in one of its statements does. With none, it does nothing.
    #[doc(hidden)]
    pub fn fail(&mut self) {
        self.transaction
            .iter_mut()
            .for_each(|it| it.fail(&error!(TransactionFailed, "it was given up")));
    }

    /// Finds what a statement takes and gives, and changes nothing. `given` has the types of those of
    /// its first parameters that are known.
    ///
    /// ```
    /// use freshetdb::{Database, SqlType};
    ///
    /// let mut session = Database::open("memory://")?.session();
    /// session.execute("CREATE TABLE visit (page TEXT, day DATE)", ())?;
    /// let found = session.describe("SELECT page FROM visit WHERE day > $1 LIMIT $2", &[])?;
    /// assert_eq!(found.parameters(), [SqlType::Date, SqlType::Integer]);
    /// assert_eq!(found.columns()[0].name(), "page");
    /// # Ok::<(), freshetdb::Error>(())
    /// ```
    pub fn describe(
        &mut self,
        sql: &(impl Sql + ?Sized),
        given: &[Option<SqlType>],
    ) -> Result<Description> {
        let (source, opening) = (sql.source(), &self.database.opening);
        let statement = source.parse(opening.core()?).map_err(|error| source.place(error))?;
        let mut given = given.to_vec();
        if let Some(Bound { open, values }) = source.bound()? {
            given.resize(*open, None);
            given.extend(values.iter().map(Value::sql_type));
        }
        let describe = |opening: &Opening, snapshot, draft: &mut Draft| {
            opening
                .describe(&statement, &given, snapshot, draft)
                .map_err(|error| source.place(error))
        };
        // A transaction that has failed still takes the statements that end it.
        let (mut parameters, columns) = match &mut self.transaction {
            Some(open) if statement.control().is_none() => open.prepare_with(describe),
            _ => describe(opening, opening.engine().store().snapshot(), &mut Draft::default()),
        }?;
        // A builder's own values are no parameters to its caller.
        parameters.truncate(source.bound()?.map_or(usize::MAX, |bound| bound.open));
        let columns = match columns {
            // SHOW and the like are no more work than planning is.
            None if statement.is_query() => self.query(sql, ())?.columns().to_vec(),
            planned => planned.unwrap_or_default(),
        };
        Ok(Description { parameters, columns })
    }

    async fn dispatch(
        &mut self,
        source: Source<'_>,
        arguments: Arguments,
        wanted: Wanted,
    ) -> Result<Outcome> {
        let call = source.call(&self.database.opening, arguments, wanted);
        let call = call.inspect_err(|e| self.transaction.iter_mut().for_each(|tx| tx.fail(e)))?;
        self.perform(call).await
    }

    async fn perform(&mut self, call: Call<'_>) -> Result<Outcome> {
        match (call.statement.control(), &mut self.transaction) {
            (Some(Control::Begin(modes)), none @ None) => {
                *none = Some(self.database.begin_with(TransactionMode(*modes))?);
            }
            (Some(Control::Begin(modes)), Some(transaction)) => transaction.set(*modes)?,
            (Some(Control::End { chain: true, .. }), None) => {
                bail!(NoTransaction, "AND CHAIN needs a transaction. Run BEGIN first")
            }
            (Some(&Control::End { commit, chain }), open) => {
                let next = open.as_ref().filter(|_| chain).map(Transaction::mode);
                if let Some(transaction) = open.take().filter(|_| commit) {
                    transaction.commit_async().await?;
                }
                *open = next.map(|mode| self.database.begin_with(mode)).transpose()?;
            }
            (_, Some(transaction)) => return transaction.perform_call(call).await,
            (_, None) => return self.database.perform(call).await,
        }
        Ok(Outcome::Changed(0))
    }

    fn validate<'a>(&mut self, source: Source<'a>) -> Result<freshet_sql::Statement<'a>> {
        match &mut self.transaction {
            Some(transaction) => transaction.validate(source),
            None => self.database.validate(source),
        }
    }
}

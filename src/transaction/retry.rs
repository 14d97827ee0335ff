//! Running a closure as a transaction, again and again until it meets no conflict.

use freshet_actors::block_on;
use freshet_storage::{Error, ErrorKind};

use super::{State, Transaction, TransactionMode};
use crate::Database;
use crate::turns::Attempts;

impl Database {
    /// Runs `work` in a transaction and commits, or rolls back if it returns an error.
    ///
    /// After a conflict it runs `work` again, so that should have no effect outside the transaction.
    /// After three, other commits wait for it. It gives up after 20, with the last error.
    ///
    /// ```
    /// use freshetdb::{Database, Error, Isolation};
    ///
    /// let db = Database::open("memory://")?;
    /// db.execute("CREATE TABLE ticket (number INTEGER)", ())?;
    /// let number = db.transact(Isolation::Serializable, |tx| {
    ///     let next: i64 = tx.query_one("SELECT count(*) + 1 FROM ticket", ())?;
    ///     tx.execute("INSERT INTO ticket VALUES (?)", (next,))?;
    ///     Ok::<_, Error>(next)
    /// })?;
    /// assert_eq!(number, 1);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn transact<T, E: From<Error>>(
        &self,
        mode: impl Into<TransactionMode>,
        mut work: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.transact_async(mode, async |transaction| work(transaction)))
    }

    /// [`Database::transact`] as a future, with an async closure.
    pub async fn transact_async<T, E: From<Error>>(
        &self,
        mode: impl Into<TransactionMode>,
        mut work: impl AsyncFnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mode, mut attempts) = (mode.into(), Attempts::default());
        loop {
            let has_turn = attempts.begin(self.opening.core()?).await;
            let mut transaction = self.begin_with(mode)?;
            let outcome = work(&mut transaction).await;
            let mut has_lost = transaction.state == State::Conflicted;
            let error = match outcome {
                Err(error) => error,
                Ok(value) => match transaction.commit_with_turn(has_turn).await {
                    Ok(_) => return Ok(value),
                    Err(error) => {
                        has_lost |= error.kind() == ErrorKind::Conflict;
                        error.into()
                    }
                },
            };
            if !has_lost || !attempts.lose() {
                return Err(error);
            }
        }
    }
}

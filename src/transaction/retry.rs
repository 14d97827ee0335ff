//! Running a closure as a transaction, again and again until it meets no conflict.
//!
//! One that keeps losing takes a turn, in which other commits wait. The closure is the user's, and
//! may itself wait for one of them. So the turn is only lent, by a task that takes it back in time.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use freshet_actors::block_on;
use freshet_storage::{Error, ErrorKind};
use futures::channel::oneshot;
use futures::future::select;

use super::{State, Transaction, TransactionMode};
use crate::Database;
use crate::opening::Core;
use crate::work::FREE_ATTEMPTS;

const MAX_ATTEMPTS: usize = 20;
/// A turn lasts this long, and this many times as long as the slowest attempt that had none.
const LEAST_TURN: Duration = Duration::from_millis(100);
const ATTEMPTS_IN_TURN: u32 = 4;

/// A turn, until this is dropped or its time is up.
struct Loan(oneshot::Sender<()>);

impl Loan {
    async fn take(core: &Arc<Core>, time: Duration) -> Self {
        let ((grant, granted), (loan, returned)) = (oneshot::channel(), oneshot::channel());
        let lender = core.clone();
        let lend = core.engine.spawn(async move {
            let _turn = lender.turns.take().await;
            _ = grant.send(());
            _ = tokio::time::timeout(time, returned).await;
        });
        select(pin!(lend), granted).await;
        Self(loan)
    }

    fn has_ended(&self) -> bool {
        self.0.is_canceled()
    }
}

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
        let (mode, mut loan, mut slowest, mut attempts) = (mode.into(), None, Duration::ZERO, 0);
        loop {
            if attempts >= FREE_ATTEMPTS && loan.as_ref().is_none_or(Loan::has_ended) {
                let time = LEAST_TURN + slowest * ATTEMPTS_IN_TURN;
                loan = Some(Loan::take(self.opening.core()?, time).await);
            }
            attempts += 1;
            let (began, mut transaction) = (Instant::now(), self.begin_with(mode)?);
            let outcome = work(&mut transaction).await;
            let mut has_lost = transaction.state == State::Conflicted;
            let error = match outcome {
                Err(error) => error,
                Ok(value) => match transaction.commit_with_turn(loan.is_some()).await {
                    Ok(_) => return Ok(value),
                    Err(error) => {
                        has_lost |= error.kind() == ErrorKind::Conflict;
                        error.into()
                    }
                },
            };
            if !has_lost || attempts == MAX_ATTEMPTS {
                return Err(error);
            } else if loan.is_none() {
                slowest = slowest.max(began.elapsed());
            }
        }
    }
}

//! The transaction that a trigger or a procedure is given: its statement's own, on loan.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use freshet_sql::Interrupt;
use freshet_sql::extend::Nested;
use freshet_storage::{Result, bail, error, guarded};

use super::{State, Transaction};
use crate::opening::{Core, Opening};

/// What a transaction on loan has of the statement that lent it.
pub(super) struct Outer {
    pub interrupt: Option<Interrupt>,
}

thread_local! {
    /// The databases whose triggers, procedures or interceptors this thread is inside.
    static INSIDE: RefCell<Vec<*const Core>> = const { RefCell::new(Vec::new()) };
}

impl Core {
    /// Calls the program's code on behalf of a write.
    pub fn call_hook<T>(&self, hook: impl FnOnce() -> Result<T>) -> Result<T> {
        INSIDE.with_borrow_mut(|inside| inside.push(self));
        let outcome = guarded(hook);
        INSIDE.with_borrow_mut(Vec::pop);
        outcome
    }

    /// Whether this thread is within such a call.
    #[inline]
    pub fn is_in_hook(&self) -> bool {
        INSIDE.try_with(|inside| inside.borrow().contains(&(self as *const _))) == Ok(true)
    }

    /// Refuses a commit from within such code. It would be repeated with that write, and could keep that from ever committing.
    pub fn check_outside_hook(&self) -> Result<()> {
        if self.is_in_hook() {
            bail!(
                TransactionState,
                "a trigger or a procedure writes through the transaction that it is given, and an interceptor does not write"
            );
        }
        Ok(())
    }
}

impl Transaction {
    /// Gives `body` the transaction of a statement that is under way.
    pub(crate) fn within<T>(
        core: &Weak<Core>,
        Nested { draft, snapshot, now, user, interrupt }: Nested,
        body: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let core = core.upgrade().ok_or_else(|| error!(Stopped, "the database is closed"))?;
        let opening = Arc::new(Opening::within(core.clone(), user.as_deref()));
        let (id, isolation) =
            draft.transaction.unwrap_or_else(|| (super::next_id(), core.defaults.isolation()));
        draft.transaction = Some((id, isolation));
        let mut lent = Self {
            id,
            author: draft.author.clone(),
            isolation,
            read_only: false,
            began: now,
            state: State::Active,
            result_failed: Arc::default(),
            draft: draft.lend(),
            pinned: Some(snapshot.clone()),
            savepoints: Vec::new(),
            acknowledgements: Vec::new(),
            outer: Some(Outer { interrupt }),
            _counted: Arc::default(),
            opening: opening.clone(),
        };
        let outcome = core.call_hook(|| body(&mut lent));
        opening.close()?;
        if !Arc::ptr_eq(&lent.opening, &opening) {
            return outcome;
        }
        let (has_failed, has_lost) = (lent.has_failed(), lent.state == State::Conflicted);
        *draft = lent.draft;
        match outcome {
            // Whatever `body` made of a conflict, the statement must be run again.
            _ if has_lost => bail!(Conflict, "another transaction came first. Run this one again"),
            Ok(_) if has_failed => bail!(
                TransactionFailed,
                "it went on after one of its statements had failed. Return the error, or roll back to a savepoint"
            ),
            outcome => outcome,
        }
    }

    /// Refuses what only the code that began a transaction may do with it.
    pub(super) fn check_own(&self, deed: &str) -> Result<()> {
        if self.outer.is_some() {
            bail!(TransactionState, "a trigger or a procedure cannot {deed}");
        }
        Ok(())
    }
}

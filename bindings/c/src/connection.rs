//! Connections and their transactions. A connection is a session, whose transaction SQL can end only
//! if SQL began it.

use std::mem::MaybeUninit;
use std::sync::{Mutex, MutexGuard};

use freshetdb::{Session, Transaction};

use crate::boundary::{attempt, catch, create, fill, free, lock, required};
use crate::database::FreshetDatabase;
use crate::error::{FRESHET_ERROR_INVALID, FreshetError, Result};

/// The level that the database's option `isolation` names.
pub const FRESHET_ISOLATION_DEFAULT: u32 = 0;
/// Each statement sees what was committed before it began.
pub const FRESHET_ISOLATION_READ_COMMITTED: u32 = 1;
/// Every statement sees what the first one saw.
pub const FRESHET_ISOLATION_SNAPSHOT: u32 = 2;
/// Transactions have the effect of running one after another.
pub const FRESHET_ISOLATION_SERIALIZABLE: u32 = 3;

/// A flag of freshet_begin: the transaction refuses every write.
pub const FRESHET_BEGIN_READ_ONLY: u32 = 1;

/// Runs statements one after another, and has at most one transaction.
pub struct FreshetConnection {
    pub(crate) open: FreshetDatabase,
    state: Mutex<State>,
}

pub(crate) struct State {
    pub session: Session,
    /// Whether [`freshet_begin`] opened the session's transaction.
    is_held: bool,
}

impl State {
    /// The transaction that statements must go to directly, since that refuses to let them end it.
    pub(crate) fn held(&mut self) -> Option<&mut Transaction> {
        self.session.transaction().filter(|_| self.is_held)
    }
}

pub(crate) fn state(connection: Option<&FreshetConnection>) -> Result<MutexGuard<'_, State>> {
    lock(&required(connection, "connection")?.state)
}

/// Has an error fail the connection's transaction, also if the engine never saw the call.
pub(crate) fn failing(
    connection: Option<&FreshetConnection>,
    error: Option<Box<FreshetError>>,
) -> Option<Box<FreshetError>> {
    error.inspect(|_| freshet_fail_transaction(connection))
}

pub(crate) fn transaction(session: &mut Session) -> Result<&mut Transaction> {
    let problem = "the connection has no transaction. Begin one first";
    session.transaction().ok_or_else(|| FreshetError::new(FRESHET_ERROR_INVALID, "25P01", problem))
}

/// Makes a connection, which is cheap. Statements on different connections run side by side.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_connect(
    database: Option<&FreshetDatabase>,
    out: Option<&mut MaybeUninit<Option<Box<FreshetConnection>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        let open = required(database, "database")?.clone();
        let state = State { session: open.database.session(), is_held: false };
        Ok(FreshetConnection { state: Mutex::new(state), open })
    })
}

/// Frees a connection, and rolls back its transaction if it has one.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_connection_free(connection: Option<Box<FreshetConnection>>) {
    free(connection);
}

/// Begins a transaction, which takes in the connection's statements until it ends. `isolation` is
/// one of FRESHET_ISOLATION_*, and `flags` is 0 or FRESHET_BEGIN_READ_ONLY.
///
/// Only freshet_commit and freshet_rollback end it. SQL's BEGIN, COMMIT and ROLLBACK are errors in it.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_begin(
    connection: Option<&FreshetConnection>,
    isolation: u32,
    flags: u32,
) -> Option<Box<FreshetError>> {
    attempt(|| {
        let level = match isolation {
            FRESHET_ISOLATION_DEFAULT => "",
            FRESHET_ISOLATION_READ_COMMITTED => " ISOLATION LEVEL READ COMMITTED",
            FRESHET_ISOLATION_SNAPSHOT => " ISOLATION LEVEL REPEATABLE READ",
            FRESHET_ISOLATION_SERIALIZABLE => " ISOLATION LEVEL SERIALIZABLE",
            _ => return Err(FreshetError::unknown(isolation, "FRESHET_ISOLATION_*")),
        };
        let access = match flags {
            0 => "",
            FRESHET_BEGIN_READ_ONLY => " READ ONLY",
            _ => return Err(FreshetError::unknown(flags, "FRESHET_BEGIN_*")),
        };
        let mut state = state(connection)?;
        if state.session.in_transaction() {
            let problem = "the connection has a transaction. End it first, or use a SAVEPOINT";
            return Err(FreshetError::new(FRESHET_ERROR_INVALID, "25001", problem));
        }
        state.session.execute(&format!("BEGIN{level}{access}"), ())?;
        state.is_held = true;
        Ok(())
    })
}

/// Commits the connection's transaction. If that fails, the transaction is over all the same.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_commit(
    connection: Option<&FreshetConnection>,
) -> Option<Box<FreshetError>> {
    attempt(|| end(connection, "COMMIT"))
}

/// Rolls back the connection's transaction.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_rollback(
    connection: Option<&FreshetConnection>,
) -> Option<Box<FreshetError>> {
    attempt(|| end(connection, "ROLLBACK"))
}

fn end(connection: Option<&FreshetConnection>, sql: &str) -> Result<()> {
    let mut state = state(connection)?;
    transaction(&mut state.session)?;
    state.is_held = false;
    // A closed database refuses the statement, and the transaction must end all the same.
    state.session.execute(sql, ()).inspect_err(|_| drop(state.session.take_transaction()))?;
    Ok(())
}

/// Fails the connection's transaction, as an error in a statement does, so that it can only be
/// rolled back. It is for a write that you could not make. With no transaction it does nothing.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_fail_transaction(connection: Option<&FreshetConnection>) {
    _ = catch(|| state(connection).map(|mut state| state.session.fail()));
}

/// Gives a number that no other transaction of this process has, or 0 if the connection has no
/// transaction.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_transaction_id(
    connection: Option<&FreshetConnection>,
    out: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<FreshetError>> {
    fill(out, 0, || Ok(state(connection)?.session.transaction().map_or(0, |open| open.id())))
}

//! Calling the program's code in the midst of a statement, with that statement's transaction.

use std::sync::Arc;

use freshet_storage::store::{Draft, Snapshot, Within, Workspace};
use freshet_storage::{Error, ErrorKind, Result, User};

use crate::{Interrupt, interrupt, stack};

/// What the statements of a trigger or a procedure run on.
pub struct Nested<'a> {
    /// The transaction's writes so far.
    pub draft: &'a mut Draft,
    /// What the outer statement reads.
    pub snapshot: &'a Snapshot,
    /// Its `now()`.
    pub now: i64,
    /// Its user, unless that is an admin.
    pub user: Option<Arc<User>>,
    /// What may stop it.
    pub interrupt: Option<Interrupt>,
}

/// Runs `work` for the trigger or the procedure that an error is to call `kind` and `name`.
pub(super) fn run<T>(
    (kind, name): (&str, &str),
    within: Within,
    workspace: &mut Workspace,
    now: i64,
    work: impl FnOnce(Nested) -> Result<T>,
) -> Result<T> {
    interrupt::check()?;
    let (user, is_inner) = (workspace.restricted_user().cloned(), workspace.depth() > 0);
    let outcome = workspace.nest(within, |draft, snapshot| {
        let nested = Nested { draft, snapshot, now, user, interrupt: Interrupt::current() };
        stack::with_room(|| work(nested))
    });
    outcome.map_err(|error| match error.kind() {
        // One that recurses would put its name there at every level.
        ErrorKind::Limit if is_inner => error,
        // Its place and its row are those of some inner statement.
        _ => Error::new(error.code(), format!("{kind} \"{name}\": {error}")),
    })
}

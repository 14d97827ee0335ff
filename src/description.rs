//! What a statement takes and gives, as a server must tell its client before running it.

use freshet_actors::block_on;
use freshet_storage::data::SqlType;
use freshet_storage::store::{Draft, Snapshot, Workspace};
use freshet_storage::{Column, Result};

use crate::opening::Opening;

/// What [`Session::describe`](crate::Session::describe) finds of a statement.
#[derive(Clone, Debug)]
pub struct Description {
    pub(crate) parameters: Vec<SqlType>,
    pub(crate) columns: Vec<Column>,
}

impl Description {
    /// The type of each parameter, by what it is assigned to, compared with or given to. Where nothing
    /// says, it is TEXT. A DECIMAL has no precision.
    pub fn parameters(&self) -> &[SqlType] {
        &self.parameters
    }

    /// The columns of its rows, or none if it gives no rows. The precision of a DECIMAL that is computed
    /// from a parameter may be another in a run.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }
}

impl Opening {
    /// See [`freshet_sql::describe`].
    pub fn describe(
        &self,
        statement: &freshet_sql::Statement,
        given: &[Option<SqlType>],
        snapshot: Snapshot,
        draft: &mut Draft,
    ) -> Result<(Vec<SqlType>, Option<Vec<Column>>)> {
        let engine = &self.core()?.engine;
        let mut workspace = Workspace::new(snapshot, draft)?.restricted(self.restriction()?);
        let clock = &*engine.settings().clock;
        block_on(engine.enter(freshet_sql::describe(statement, given, &mut workspace, clock)))
    }
}

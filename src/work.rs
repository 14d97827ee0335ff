//! One statement's work: inside a draft, or alone with its own commit and retries.

use std::sync::Arc;

use arrow::array::RecordBatch;
use freshet_flows::{Circuit, view_key};
use freshet_sql::{NewView, Statement, on_deep_stack};
use freshet_storage::data::Value;
use freshet_storage::store::{Draft, Snapshot, Workspace};
use freshet_storage::{CatalogChange, ErrorKind, Result, Version, bail};

use crate::batches::BatchWrite;
use crate::opening::Core;
use crate::{Outcome, Rows};

/// After this many conflicts, a statement keeps all other commits out until it has finished.
const FREE_ATTEMPTS: usize = 3;

#[derive(Clone, Copy)]
pub(crate) enum Work<'a> {
    Statement(&'a Statement<'a>, &'a [Value]),
    Batch(BatchWrite, &'a str, &'a RecordBatch),
}

impl Core {
    /// Parses a statement for anything but a session.
    pub fn prepare<'a>(&self, sql: &'a str) -> Result<Statement<'a>> {
        let statement = self.statements.prepare(sql)?;
        if statement.control()?.is_some() {
            bail!(
                TransactionState,
                "BEGIN, COMMIT and ROLLBACK belong to a session. Use Database::session, or Database::begin"
            );
        }
        Ok(statement)
    }

    /// Parses a statement that must only read.
    pub fn prepare_query<'a>(&self, sql: &'a str) -> Result<Statement<'a>> {
        let statement = self.prepare(sql)?;
        if !statement.is_query() {
            bail!(ReadOnly, "the statement is not a query. Run it with execute");
        }
        Ok(statement)
    }

    /// Does the work on `snapshot` with `draft` laid over it.
    pub async fn perform(
        &self,
        work: Work<'_>,
        snapshot: Snapshot,
        draft: &mut Draft,
    ) -> Result<Outcome> {
        let mut workspace = Workspace::new(snapshot, draft)?;
        let (statement, arguments) = match work {
            Work::Statement(statement, arguments) => (statement, arguments),
            Work::Batch(write, table, batch) => {
                return write.apply(table, batch, &mut workspace).map(Outcome::Changed);
            }
        };
        let clock = &*self.engine.settings().clock;
        match self
            .engine
            .enter(freshet_sql::execute(statement, arguments, &mut workspace, clock))
            .await?
        {
            freshet_sql::Outcome::Rows(result) => Ok(Outcome::Rows(Rows::new(result))),
            freshet_sql::Outcome::Changed(count) => Ok(Outcome::Changed(count)),
            freshet_sql::Outcome::View(view) => {
                let NewView { mut definition, plan } = *view;
                definition.key =
                    on_deep_stack(move || Circuit::compile(&plan).map(|_| view_key(&plan)))?;
                workspace
                    .alter(CatalogChange::Create(Arc::new(definition)))
                    .map(|()| Outcome::Changed(0))
            }
        }
    }

    /// Commits a draft. One with no net change takes no version, and gives the current one.
    pub async fn commit(&self, draft: Draft, has_turn: bool) -> Result<Version> {
        let snapshot = self.engine.store().snapshot();
        let writes = draft.finish(&snapshot)?;
        if writes.pieces.is_empty() {
            return Ok(snapshot.version());
        }
        drop(snapshot);
        freshet_actors::check_outside_recorder()?;
        let _shared = if has_turn { None } else { Some(self.turn.read().await) };
        self.engine.commit(writes).await
    }

    /// Does the work as a transaction of its own, again and again until it meets no conflict.
    pub async fn perform_alone(&self, work: Work<'_>) -> Result<Outcome> {
        let (mut turn, mut conflicts) = (None, 0);
        loop {
            let mut draft = Draft::default();
            let outcome = match self.perform(work, self.engine.store().snapshot(), &mut draft).await
            {
                Ok(Outcome::Changed(count)) => {
                    self.commit(draft, turn.is_some()).await.map(|_| Outcome::Changed(count))
                }
                other => other,
            };
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
                return outcome;
            }
            conflicts += 1;
            if conflicts == FREE_ATTEMPTS {
                turn = Some(self.turn.write().await);
            }
        }
    }
}

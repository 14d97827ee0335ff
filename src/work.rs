//! One statement's work: inside a draft, or alone with its own commit and retries.

use std::sync::Arc;

use arrow::array::RecordBatch;
use freshet_flows::{Circuit, view_key};
use freshet_sql::{NewView, Statement, Upkeep, on_deep_stack};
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

/// [`Work`] that can go to another task.
enum OwnedWork {
    Statement(String, Vec<Value>),
    Batch(BatchWrite, String, RecordBatch),
}

impl From<Work<'_>> for OwnedWork {
    fn from(work: Work) -> Self {
        match work {
            Work::Statement(statement, arguments) => {
                Self::Statement(statement.sql().into(), arguments.into())
            }
            Work::Batch(write, table, batch) => Self::Batch(write, table.into(), batch.clone()),
        }
    }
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

    /// Parses a statement that must give rows.
    pub fn prepare_query<'a>(&self, sql: &'a str) -> Result<Statement<'a>> {
        let statement = self.prepare(sql)?;
        if !statement.returns_rows() {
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
        let clock = &*self.engine.settings().clock;
        let (statement, arguments) = match work {
            Work::Statement(statement, arguments) => (statement, arguments),
            Work::Batch(write, table, batch) => {
                return write.apply(table, batch, &mut workspace, clock).map(Outcome::Changed);
            }
        };
        if let Some(pragma) = statement.pragma() {
            return self.pragma(pragma, &mut workspace);
        }
        match self
            .engine
            .enter(freshet_sql::execute(statement, arguments, &mut workspace, clock, &self.results))
            .await?
        {
            freshet_sql::Outcome::Rows(result) => Ok(Outcome::Rows(Rows::new(result))),
            freshet_sql::Outcome::Returned(count, result) => {
                Ok(Outcome::Rows(Rows::new(result).of_write(count)))
            }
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

    /// Takes a checkpoint, or vacuums and says how many versions of rows that removes.
    pub async fn keep_up(&self, upkeep: &Upkeep) -> Result<u64> {
        freshet_actors::check_outside_recorder()?;
        let Upkeep::Vacuum { relation, dry_run } = upkeep else {
            return self.engine.checkpoint().await.map(|_| 0);
        };
        // The snapshot must go first, or it would keep what is deleted meanwhile.
        let id = |name| Ok(self.engine.store().snapshot().catalog().named(name)?.definition.id);
        let relation: Result<_> = relation.as_ref().map(id).transpose();
        self.engine.vacuum(relation?, *dry_run).await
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
        if !has_turn {
            self.turns.wait().await;
        }
        self.engine.commit(writes).await
    }

    /// Does the work as a transaction of its own, again and again until it meets no conflict.
    pub async fn perform_alone(self: &Arc<Self>, work: Work<'_>) -> Result<Outcome> {
        for _ in 0..FREE_ATTEMPTS {
            if let Some(outcome) = self.attempt(work, false).await {
                return outcome;
            }
        }
        let (core, work) = (self.clone(), OwnedWork::from(work));
        self.engine.spawn(async move { core.perform_in_turn(work).await }).await?
    }

    async fn perform_in_turn(&self, owned: OwnedWork) -> Result<Outcome> {
        let statement;
        let work = match &owned {
            OwnedWork::Statement(sql, arguments) => {
                statement = self.prepare(sql)?;
                Work::Statement(&statement, arguments)
            }
            OwnedWork::Batch(write, table, batch) => Work::Batch(*write, table, batch),
        };
        let _turn = self.turns.take().await;
        loop {
            if let Some(outcome) = self.attempt(work, true).await {
                return outcome;
            }
        }
    }

    /// Does the work and commits it. It is `None` after a conflict.
    async fn attempt(&self, work: Work<'_>, has_turn: bool) -> Option<Result<Outcome>> {
        let mut draft = Draft::default();
        let outcome = match self.perform(work, self.engine.store().snapshot(), &mut draft).await {
            Ok(outcome) if !matches!(work, Work::Statement(statement, _) if statement.is_query()) => {
                self.commit(draft, has_turn).await.map(|_| outcome)
            }
            other => other,
        };
        Some(outcome).filter(|outcome| {
            !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict)
        })
    }
}

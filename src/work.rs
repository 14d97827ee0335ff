//! One statement's work: inside a draft, or alone with its own commit and retries.

mod alone;
mod by_key;

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use freshet_actors::block_on;
use freshet_flows::{Circuit, view_horizons, view_key};
use freshet_sql::{Interrupt, NewView, Statement, Upkeep, on_deep_stack};
use freshet_storage::store::{Draft, Snapshot, Workspace};
use freshet_storage::{Clock, Definition, Isolation, Result, bail};
use futures::FutureExt;

use crate::batches::BatchWrite;
use crate::bulk::NewRows;
use crate::opening::{Core, Opening, Restriction};
use crate::statement::{Call, Source};
use crate::{Outcome, Receipt, Rows, events};

pub(crate) enum Work<'a> {
    Statement(Call<'a>),
    Batch(BatchWrite, Cow<'a, str>, Cow<'a, RecordBatch>, Restriction),
    /// A table, and JSON events to append to it.
    Events(Cow<'a, str>, Cow<'a, [u8]>, Restriction),
    Rows(Arc<NewRows>, Restriction),
}

impl<'a> Work<'a> {
    pub fn batch(
        write: BatchWrite,
        table: &'a str,
        batch: &'a RecordBatch,
        opening: &Opening,
    ) -> Result<Self> {
        Ok(Self::Batch(write, table.into(), Cow::Borrowed(batch), opening.restriction()?))
    }

    fn user(&self) -> &Restriction {
        let (Self::Statement(Call { user, .. })
        | Self::Batch(.., user)
        | Self::Events(.., user)
        | Self::Rows(_, user)) = self;
        user
    }

    pub fn only_reads(&self) -> bool {
        matches!(self, Self::Statement(call) if call.statement.is_query())
    }

    fn interrupt(&self) -> Interrupt {
        if let Self::Statement(call) = self { call.interrupt.clone() } else { Interrupt::default() }
    }

    /// The same work, for another task.
    fn into_owned(self) -> Work<'static> {
        match self {
            Self::Statement(Call { statement, arguments, interrupt, user }) => {
                Work::Statement(Call {
                    statement: statement.into_owned(),
                    arguments,
                    interrupt,
                    user,
                })
            }
            Self::Batch(write, table, batch, user) => {
                Work::Batch(write, table.into_owned().into(), Cow::Owned(batch.into_owned()), user)
            }
            Self::Rows(rows, user) => Work::Rows(rows, user),
            Self::Events(table, json, user) => {
                Work::Events(table.into_owned().into(), json.into_owned().into(), user)
            }
        }
    }
}

/// A clock that stands still, so that `now()` is the same throughout a transaction.
struct Stopped(i64);

impl Clock for Stopped {
    fn now(&self) -> i64 {
        self.0
    }
}

pub(crate) fn new_draft(isolation: Isolation) -> Draft {
    if isolation == Isolation::Serializable { Draft::serializable() } else { Draft::default() }
}

/// A view's definition with all that its circuit decides, if a flow can maintain it.
pub(crate) fn compiled(NewView { mut definition, plan }: NewView) -> Result<Definition> {
    let (key, horizons) = on_deep_stack(move || {
        Circuit::compile(&plan).map(|_| (view_key(&plan), view_horizons(&plan)))
    })?;
    definition.key = key;
    definition.view.iter_mut().for_each(|view| view.horizons = horizons.clone());
    Ok(definition)
}

impl Opening {
    /// Parses a statement, and plans it on `snapshot` with `draft` laid over it.
    pub fn validate<'a>(
        &self,
        source: Source<'a>,
        snapshot: Snapshot,
        draft: &mut Draft,
    ) -> Result<Statement<'a>> {
        let core = self.core()?;
        let (statement, clock) = (source.parse(core)?, &*core.engine.settings().clock);
        let mut workspace = Workspace::new(snapshot, draft)?.restricted(self.restriction()?);
        block_on(core.engine.enter(freshet_sql::validate(&statement, &mut workspace, clock)))?;
        Ok(statement)
    }
}

impl Core {
    /// Does the work on `snapshot` with `draft` laid over it, in a transaction that `began` then.
    pub async fn perform(
        &self,
        work: &Work<'_>,
        snapshot: Snapshot,
        draft: &mut Draft,
        began: Option<i64>,
    ) -> Result<Outcome> {
        let is_pragma = matches!(work, Work::Statement(call) if call.statement.pragma().is_some());
        if !work.only_reads() && !is_pragma {
            self.engine.check_writable()?;
        }
        let mut workspace = Workspace::new(snapshot, draft)?.restricted(work.user().clone());
        let stopped = began.map(Stopped);
        let clock = self.clock(&stopped);
        let Call { statement, arguments, interrupt, .. } = match work {
            Work::Statement(call) => call,
            Work::Batch(write, table, batch, _) => {
                return write.apply(table, batch, &mut workspace, clock).map(Outcome::Changed);
            }
            Work::Rows(rows, _) => return rows.append(&mut workspace, clock).map(Outcome::Changed),
            Work::Events(table, json, _) => {
                return events::append(table, json, &mut workspace, clock).map(Outcome::Changed);
            }
        };
        if let Some(pragma) = statement.pragma() {
            return self.pragma(pragma, arguments, &mut workspace).await;
        }
        let outcome = {
            let run =
                freshet_sql::execute(statement, arguments, &mut workspace, clock, &self.results);
            self.engine.enter(interrupt.guard(pin!(run))).await?
        };
        match outcome {
            freshet_sql::Outcome::View(view) => {
                NewView::install(compiled(*view)?, &mut workspace).map(|()| Outcome::Changed(0))
            }
            freshet_sql::Outcome::Circuit(view) => {
                let drawn = self.draw_circuit(*view, workspace.snapshot().version());
                Ok(Outcome::Rows(Rows::new(interrupt.guard(pin!(drawn)).await?)))
            }
            plain => self.plain(plain, interrupt),
        }
    }

    /// What a statement came to that has left nothing to be done.
    #[inline]
    fn plain(&self, outcome: freshet_sql::Outcome, interrupt: &Interrupt) -> Result<Outcome> {
        Ok(match outcome {
            freshet_sql::Outcome::Rows(result) => {
                Outcome::Rows(Rows::of_query(result, &self.engine, interrupt))
            }
            freshet_sql::Outcome::Returned(count, result) => {
                Outcome::Rows(Rows::new(result).of_write(count))
            }
            freshet_sql::Outcome::Changed(count) => Outcome::Changed(count),
            _ => bail!(Internal, "a statement on a view was taken for one on rows"),
        })
    }

    fn clock<'a>(&'a self, stopped: &'a Option<Stopped>) -> &'a dyn Clock {
        stopped.as_ref().map_or(&*self.engine.settings().clock, |clock| clock)
    }

    /// Makes the tick that is due before some work takes its snapshot, if one is.
    pub async fn catch_up(&self, work: &Work<'_>) -> Result<()> {
        if !self.engine.is_tick_due() {
            return Ok(());
        }
        work.interrupt().guard(Box::pin(self.engine.tick().map(Ok)).as_mut()).await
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

    /// Commits a draft whose statements all read `pinned`, or else each the latest version. One with
    /// no net change takes no version, and gives the current one.
    ///
    /// It can be interrupted until it goes to the Writer, and not afterwards.
    pub async fn commit(
        &self,
        draft: Draft,
        pinned: Option<Snapshot>,
        has_turn: bool,
        interrupt: &Interrupt,
    ) -> Result<Receipt> {
        let store = self.engine.store();
        let snapshot = || pinned.clone().unwrap_or_else(|| store.snapshot());
        let writes = match self.interceptors.is_empty() {
            true => draft.finish(snapshot)?,
            false => self.finish_intercepted(draft, snapshot())?,
        };
        if writes.is_empty() {
            self.engine.emit(&writes.events);
            return Ok(Receipt::new(store.published.get(), Default::default()));
        }
        freshet_actors::check_outside_recorder().and_then(|()| self.check_outside_hook())?;
        // Whoever has a turn must not wait for a flow, or the DROP that would end it could not pass.
        if !has_turn {
            interrupt.guard(pin!(self.engine.admit(&writes))).await?;
            interrupt.guard(pin!(self.turns.wait().map(Ok))).await?;
        }
        interrupt.check()?;
        self.engine.commit(writes).await.map(|(version, diverted)| Receipt::new(version, diverted))
    }
}

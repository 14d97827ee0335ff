//! Where a write fires its triggers.
//!
//! Those before a change run as its rows come, each trigger for a batch of them. Changes for those
//! after are kept, with the ones that foreign keys make, until the statement has ended.

use std::sync::Arc;

use freshet_storage::data::{Batch, ColumnarBuffer};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{ChangeBatch, Definition, Operation, Pieces, Result};

use super::table::{Write, opened};
use crate::extend::{AddedTrigger, Extensions, nullable};

/// The triggers of a table that has some.
pub(super) struct Triggers {
    all: Vec<Arc<AddedTrigger>>,
    /// The table with no NOT NULL, since a trigger may yet give a value.
    lenient: Definition,
}

impl Triggers {
    #[inline]
    pub fn of(table: &Relation, workspace: &Workspace) -> Option<Box<Self>> {
        let (added, table) =
            (&Extensions::of(workspace.snapshot().store()).triggers, &*table.definition);
        if added.is_empty() {
            return None;
        }
        let all = Some(added.select(|it| it.table == table.id)).filter(|all| !all.is_empty())?;
        Some(
            Self {
                all,
                lenient: Definition { columns: nullable(&table.columns), ..table.clone() },
            }
            .into(),
        )
    }
}

impl Write<'_, '_> {
    /// Whether its table has triggers.
    #[inline]
    pub(crate) fn has_triggers(&self) -> bool {
        self.triggers.is_some()
    }

    #[inline]
    pub(super) fn fires(&self, is_before: bool, operation: Operation) -> bool {
        self.triggers
            .as_ref()
            .is_some_and(|it| it.all.iter().any(|it| it.is_for(is_before, operation)))
    }

    /// What accepts the values of an insert or an update, before any trigger has seen them.
    #[inline]
    pub(crate) fn acceptor(&self, operation: Operation) -> &Definition {
        let triggers = self.triggers.as_ref().filter(|_| self.fires(true, operation));
        triggers.map_or(&self.table.definition, |triggers| &triggers.lenient)
    }

    /// Runs the triggers before a change of at most a batch. They may replace its new rows, and the
    /// places of the columns that they set are added to `set`.
    pub(super) fn fire_before(
        &mut self,
        change: &mut ChangeBatch,
        set: &mut Vec<usize>,
    ) -> Result<()> {
        let (table, now) = (&self.table.definition, self.now.get());
        for trigger in self.triggers.iter().flat_map(|triggers| &triggers.all) {
            let mut revised = Vec::new();
            for (row, holds) in
                trigger.verdicts(change, true, self.workspace, now)?.into_iter().enumerate()
            {
                let fire =
                    || trigger.fire((table, change, row), Some(table.id), self.workspace, now);
                let firing = holds.then(fire).transpose().map_err(|error| {
                    if change.before.is_none() { error.at_row(row) } else { error }
                })?;
                if let Some(firing) = firing.filter(|firing| !firing.set.is_empty()) {
                    revised.extend(firing.new_row().map(|new| (row, new.values())));
                    set.extend(firing.set);
                    set.sort_unstable();
                    set.dedup();
                }
            }
            if let Some(rows) = change.after.as_mut().filter(|_| !revised.is_empty()) {
                let mut all =
                    Vec::from_iter((0..rows.len()).map(|row| Vec::from_iter(rows.row(row))));
                revised.into_iter().for_each(|(row, values)| all[row] = values);
                *rows = ColumnarBuffer::of_fitting(self.table.rows().types().clone(), all.concat())
                    .into();
            }
        }
        Ok(())
    }

    /// New rows that the [`acceptor`](Self::acceptor) has passed, as their triggers leave them.
    pub(super) fn fire_before_insert(&mut self, rows: Batch) -> Result<Batch> {
        let (mut change, mut set) =
            (ChangeBatch::new(self.table.definition.id, None, Some(rows)), Vec::new());
        self.fire_before(&mut change, &mut set)?;
        let rows = change.after.expect("it has rows");
        self.pass_counters(&rows, &set);
        Ok(rows)
    }

    /// Keeps a change of at most a batch for the triggers after it.
    pub(super) fn keep_for_after(
        &mut self,
        before: Option<Batch>,
        after: Option<Batch>,
    ) -> Result<()> {
        let change = ChangeBatch::new(self.table.definition.id, before, after);
        opened(&mut self.unfired, self.workspace).push(change)
    }
}

/// Runs the triggers after a statement's changes, row by row.
pub(super) fn fire_after(changes: &Pieces, workspace: &mut Workspace, now: i64) -> Result<()> {
    for change in changes.batches(|_| true) {
        let change = change?;
        let table = workspace.catalog().require(change.relation)?.definition.clone();
        let triggers =
            Extensions::of(workspace.snapshot().store()).triggers.select(|it| it.table == table.id);
        let verdicts = triggers.iter().map(|it| it.verdicts(&change, false, workspace, now));
        let verdicts = verdicts.collect::<Result<Vec<_>>>()?;
        for row in 0..change.rows() {
            for (trigger, _) in triggers.iter().zip(&verdicts).filter(|(_, holds)| holds[row]) {
                trigger.fire((&table, &change, row), None, workspace, now)?;
            }
        }
    }
    Ok(())
}

//! Statements within a statement, which are those of its triggers or its procedure.
//!
//! They write to the same draft and read the same snapshot. The outer statement's scans go on
//! meanwhile, and do not see what they write.

use std::mem::replace;

use super::{Draft, Snapshot, Workspace};
use crate::{Definition, RelationId, Result, bail};

/// How many triggers and procedures may be running, one within the other.
const MAX_NESTING: usize = 32;

/// What a draft's statement is within.
#[derive(Default)]
pub(super) struct Nesting {
    /// Outermost first.
    levels: Vec<Within>,
    /// Whether the real draft has been lent, and this only stands in its place.
    is_lent: bool,
}

/// Why a statement runs others.
#[derive(Clone, Copy, PartialEq)]
pub enum Within {
    /// It is a CALL.
    Procedure,
    /// It has fired a trigger, and has more to write to this table, whose rows it may have found.
    Trigger(Option<RelationId>),
}

impl Nesting {
    #[inline]
    pub fn check_whole(&self) -> Result<()> {
        if self.is_lent {
            bail!(TransactionFailed, "a trigger or a procedure did not give its transaction back");
        }
        Ok(())
    }
}

impl Draft {
    /// Takes it away. Until it is put back, what is left refuses every statement.
    pub fn lend(&mut self) -> Self {
        let mut stand_in = Self::default();
        stand_in.nesting.is_lent = true;
        replace(self, stand_in)
    }
}

impl Workspace<'_> {
    /// Lets `work` run statements of its own on the draft.
    pub fn nest<T>(
        &mut self,
        within: Within,
        work: impl FnOnce(&mut Draft, &Snapshot) -> Result<T>,
    ) -> Result<T> {
        let draft = &mut *self.draft;
        if draft.nesting.levels.len() == MAX_NESTING {
            bail!(
                Limit,
                "triggers and procedures are nested more than {MAX_NESTING} deep. Look for one that fires or calls itself"
            );
        }
        self.scanned.get_or_insert_with(|| draft.keep(draft.statement.previous()));
        draft.is_brief = false;
        draft.nesting.levels.push(within);
        let outcome = work(draft, &self.snapshot);
        draft.nesting.levels.pop();
        // A savepoint in there may have kept the rows of the last statement.
        draft.statement = draft.statement.next();
        draft.nesting.check_whole().and(outcome)
    }

    /// How many triggers and procedures it is within.
    pub fn depth(&self) -> usize {
        self.draft.nesting.levels.len()
    }

    /// Refuses a write to a table that an outer statement has not finished writing.
    #[inline]
    pub fn check_free(&self, table: &Definition) -> Result<()> {
        if self.draft.nesting.levels.contains(&Within::Trigger(Some(table.id))) {
            bail!(
                TriggeredChange,
                "\"{}\" is being changed by the statement that fired the trigger. Set the row's values, or use a trigger that runs after",
                table.name
            );
        }
        Ok(())
    }

    /// Refuses DDL under a statement that is writing rows.
    pub fn check_outside_trigger(&self) -> Result<()> {
        if self.draft.nesting.levels.iter().any(|within| *within != Within::Procedure) {
            bail!(
                Unsupported,
                "a trigger can only read and write rows, and change no definition or setting"
            );
        }
        Ok(())
    }
}

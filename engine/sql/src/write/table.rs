//! One statement's writes to one table, and what is left to do for them when it ends.

use freshet_storage::data::Batch;
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{ChangeBatch, Operation, PieceWriter, Pieces, Result, Slot};
use hashbrown::HashSet;

use super::Now;
use super::actions;
use super::keys::check_changes;
use super::rules::{Rules, refuse_if_immutable};
use super::triggers::{Triggers, fire_after};

/// Writes to a table under its constraints. They are not all checked until [`Write::finish`].
pub struct Write<'w, 'a> {
    pub(crate) table: &'w Relation,
    pub(crate) workspace: &'w mut Workspace<'a>,
    pub(super) rules: &'w Rules,
    pub(super) now: Now<'w>,
    /// Whether a new row that breaks a NOT NULL or a CHECK is left out, and is no error.
    pub(crate) skips_invalid: bool,
    /// Whether a column that is GENERATED ALWAYS takes the values that it is given.
    pub(super) overrides_counters: bool,
    /// Whether new rows are trusted to keep to each CHECK, unique index and foreign key. Neither the
    /// store nor a view relies on those.
    pub is_trusting: bool,
    /// Whether the statement makes one call of `insert`, `update` or `delete`, and reads nothing after.
    pub(crate) writes_once: bool,
    /// Updated rows whose keys may have changed. Rows may trade keys, so none is added until all
    /// the old ones are gone.
    waiting: Option<Box<PieceWriter>>,
    /// Changes that bear on a unique index or a foreign key, whose actions have yet to be taken.
    recent: Option<Box<PieceWriter>>,
    /// Such changes, to any table, whose actions have been taken.
    settled: Option<Box<PieceWriter>>,
    pub(super) triggers: Option<Box<Triggers>>,
    /// Changes, to any table, whose triggers run when the statement ends.
    pub(super) unfired: Option<Box<PieceWriter>>,
}

impl<'w, 'a> Write<'w, 'a> {
    /// Begins to write to `table`, at the time that `now()` gives.
    pub fn new(
        table: &'w Relation,
        workspace: &'w mut Workspace<'a>,
        now: impl Into<Now<'w>>,
    ) -> Result<Self> {
        table.definition.expect_table()?;
        let rules = Rules::of(table, workspace.catalog())?;
        let (skips_invalid, overrides_counters, waiting, recent, settled) = Default::default();
        Ok(Self {
            triggers: Triggers::of(table, workspace),
            unfired: None,
            table,
            workspace,
            rules,
            now: now.into(),
            skips_invalid,
            overrides_counters,
            is_trusting: false,
            writes_once: false,
            waiting,
            recent,
            settled,
        })
    }

    /// Makes it copy rows that a table has already, as they are: no counter refuses a value, and no
    /// trigger runs.
    pub(crate) fn only_copy(&mut self) {
        (self.overrides_counters, self.triggers) = (true, None);
    }

    /// Adds rows that have been admitted.
    pub fn insert(&mut self, rows: Batch) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.workspace.check_free(&self.table.definition)?;
        if self.fires(false, Operation::Insert) {
            rows.clone().bounded().try_for_each(|rows| self.keep_for_after(None, Some(rows)))?;
        }
        if !self.rules.watched.is_empty() && !self.is_trusting {
            rows.clone().bounded().try_for_each(|rows| self.note(None, Some(rows)))?;
        } else if self.is_sole(rows.len()) {
            return self.workspace.change_sole_row(self.table, None, Some(rows));
        }
        self.workspace.insert(self.table, rows)
    }

    /// Replaces the rows in `slots`, which differ from one another, with `rows`, and returns those as
    /// triggers left them. They have passed the [`acceptor`](Self::acceptor), and differ from the
    /// old ones only in the `assigned` columns.
    pub(crate) fn update(
        &mut self,
        slots: &[Slot],
        rows: Batch,
        assigned: &[usize],
    ) -> Result<Batch> {
        if slots.is_empty() {
            return Ok(rows);
        } else if self.rules.is_immutable {
            refuse_if_immutable(&self.table.definition)?;
        }
        let table = self.table;
        self.workspace.check_free(&table.definition)?;
        if !self.has_triggers() {
            return self.replace_rows(slots, rows.clone(), assigned).map(|()| rows);
        }
        let mut written = Vec::new();
        for run in table.rows().batches(slots)? {
            let before = self.workspace.fetch(table, &slots[run.clone()])?;
            let (after, mut set) = (rows.slice(run.start, run.len()), Vec::new());
            let mut change = ChangeBatch::new(table.definition.id, Some(before), Some(after));
            self.fire_before(&mut change, &mut set)?;
            let after = Vec::from_iter(change.after.iter().flat_map(Batch::columns).cloned());
            let after = table.definition.accept_arrays(&after)?;
            // It may have put back a key that the action of a foreign key was taking away.
            if set.iter().any(|place| self.rules.watched.contains(place)) {
                self.note(None, Some(after.clone()))?;
            }
            set.extend(assigned);
            self.replace_rows(&slots[run], after.clone(), &set)?;
            if self.fires(false, Operation::Update) {
                self.keep_for_after(change.before, Some(after.clone()))?;
            }
            written.push(after);
        }
        Batch::concat(&written)
    }

    fn replace_rows(&mut self, slots: &[Slot], rows: Batch, assigned: &[usize]) -> Result<()> {
        let (table, rules) = (self.table, self.rules);
        for check in rules.checks.iter().filter(|check| check.depends_on(assigned)) {
            check.enforce(&table.definition, &rows, self.now.get())?;
        }
        self.pass_counters(&rows, assigned);
        let assigns = |places: &[usize]| places.iter().any(|place| assigned.contains(place));
        let rekeyed = table.definition.key.as_deref().is_some_and(assigns);
        let is_noted = assigns(&rules.watched) || rekeyed && self.is_referred_to();
        if is_noted || rules.moves.iter().any(|moves| assigned.contains(&moves.place)) {
            for run in table.rows().batches(slots)? {
                let before = self.workspace.fetch(table, &slots[run.clone()])?;
                let after = rows.slice(run.start, run.len());
                for moves in &rules.moves {
                    moves.enforce(&table.definition, &before, &after)?;
                }
                if is_noted {
                    self.note(Some(before), Some(after))?;
                }
            }
        }
        if !is_noted && !rekeyed && self.is_sole(slots.len()) {
            return self.workspace.change_sole_row(table, Some(slots[0]), Some(rows));
        }
        let row_ids = self.workspace.remove_for_update(table, slots, rekeyed)?;
        if !rekeyed {
            return self.workspace.add_updated(table, rows, row_ids);
        }
        let rows =
            ChangeBatch { row_ids, ..ChangeBatch::new(table.definition.id, None, Some(rows)) };
        opened(&mut self.waiting, self.workspace).push(rows)
    }

    /// Removes rows, and returns how many different ones those were.
    pub fn delete(&mut self, slots: &[Slot]) -> Result<u64> {
        if slots.is_empty() {
            return Ok(0);
        } else if self.rules.is_immutable {
            refuse_if_immutable(&self.table.definition)?;
        }
        self.workspace.check_free(&self.table.definition)?;
        if self.has_triggers() {
            self.fire_for_delete(slots)?;
        }
        if self.is_referred_to() {
            for run in self.table.rows().batches(slots)? {
                let before = self.workspace.fetch(self.table, &slots[run])?;
                self.note(Some(before), None)?;
            }
        } else if self.is_sole(slots.len()) {
            return self.workspace.change_sole_row(self.table, Some(slots[0]), None).map(|()| 1);
        }
        Ok(self.workspace.delete(self.table, slots) as u64)
    }

    fn fire_for_delete(&mut self, slots: &[Slot]) -> Result<()> {
        let (table, mut seen) = (self.table, HashSet::new());
        let slots = Vec::from_iter(slots.iter().copied().filter(|&slot| seen.insert(slot)));
        for run in table.rows().batches(&slots)? {
            let before = self.workspace.fetch(table, &slots[run])?;
            let mut change = ChangeBatch::new(table.definition.id, Some(before), None);
            self.fire_before(&mut change, &mut Vec::new())?;
            if self.fires(false, Operation::Delete) {
                self.keep_for_after(change.before, None)?;
            }
        }
        Ok(())
    }

    /// Completes the writes so far, with the actions of foreign keys, for later ones to build on.
    pub(crate) fn propagate(&mut self) -> Result<()> {
        let Some(changes) = self.act()? else { return Ok(()) };
        let settled = opened(&mut self.settled, self.workspace);
        changes.batches(|_| true).try_for_each(|batch| settled.push(batch?.into_owned()))
    }

    /// Ends the statement: takes the actions of foreign keys, checks all keys, and runs the triggers
    /// that come after.
    pub fn finish(mut self) -> Result<()> {
        if let Some(changes) = self.act()? {
            check_changes(&changes, self.workspace)?;
        }
        if let Some(settled) = self.settled {
            check_changes(&settled.finish()?, self.workspace)?;
        }
        match self.unfired {
            Some(unfired) => fire_after(&unfired.finish()?, self.workspace, self.now.get()),
            None => Ok(()),
        }
    }

    /// Takes the actions that the recent changes call for, and returns those changes.
    fn act(&mut self) -> Result<Option<Pieces>> {
        let Some(changes) = self.take_changes()? else { return Ok(None) };
        if self.is_referred_to() {
            let settled = opened(&mut self.settled, self.workspace);
            actions::follow(&changes, settled, &mut self.unfired, self.workspace, self.now.get())?;
        }
        Ok(Some(changes))
    }

    /// Adds the rows that wait, and returns the recent changes, if there are any.
    pub(super) fn take_changes(&mut self) -> Result<Option<Pieces>> {
        if let Some(waiting) = self.waiting.take() {
            for batch in waiting.finish()?.batches(|_| true) {
                let ChangeBatch { after, row_ids, .. } = batch?.into_owned();
                // While they were out of the table, a trigger could take their parents away.
                if self.has_triggers() {
                    self.note(None, after.clone())?;
                }
                self.workspace.add_updated(self.table, after.expect("it has rows"), row_ids)?;
            }
        }
        self.recent.take().map(|recent| recent.finish()).transpose()
    }

    /// Whether a write of so many rows is the one change of its transaction.
    fn is_sole(&self, rows: usize) -> bool {
        let is_plain = self.table.definition.stream.is_none() && !self.has_triggers();
        self.writes_once && rows == 1 && is_plain && self.workspace.takes_sole_change()
    }

    fn is_referred_to(&self) -> bool {
        self.workspace.catalog().references(self.table.definition.id).next().is_some()
    }

    fn note(&mut self, before: Option<Batch>, after: Option<Batch>) -> Result<()> {
        let change = ChangeBatch::new(self.table.definition.id, before, after);
        opened(&mut self.recent, self.workspace).push(change)
    }
}

pub(super) fn opened<'p>(
    pieces: &'p mut Option<Box<PieceWriter>>,
    workspace: &Workspace,
) -> &'p mut PieceWriter {
    pieces.get_or_insert_with(|| PieceWriter::new(&workspace.snapshot().store().space).into())
}

//! An INSERT that says what to do where a key is taken: PostgreSQL's ON CONFLICT, MySQL's ON
//! DUPLICATE KEY UPDATE, and SQLite's OR IGNORE and OR REPLACE.

use std::ops::{ControlFlow, Range};

use arrow::array::AsArray;
use datafusion::sql::sqlparser::ast::{
    self, ConflictTarget, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, OnConflictAction,
    OnInsert, SqliteOnConflict, visit_expressions_mut,
};
use freshet_storage::data::{Batch, SqlType, cast_array};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Definition, Result, Slot, bail};
use hashbrown::HashSet;

use super::assignments::Assignments;
use super::projection::{Borrowed, Projection, Scope};
use super::queries::Queries;
use super::returning::Tally;
use super::target::{Target, qualified};
use crate::text::{ident, output_name, simple_name};
use crate::write::{Proposed, UniqueKey, Write};

/// The name of the row that was to be inserted.
pub(crate) const EXCLUDED: &str = "excluded";

pub(crate) struct OnConflict {
    /// The keys that it is for. A row that has another key taken is an error as ever.
    pub arbiters: Vec<UniqueKey>,
    pub resolution: Resolution,
}

pub(crate) enum Resolution {
    /// DO NOTHING.
    Skip,
    /// OR IGNORE, which also skips a row that breaks a NOT NULL or a CHECK.
    Ignore,
    Replace,
    /// With `repeats`, it may update a row that the statement has written, as MySQL's does.
    Update {
        assignments: Assignments,
        filter: Option<Box<Expr>>,
        repeats: bool,
    },
}

impl OnConflict {
    pub fn of(insert: &ast::Insert, table: &Definition) -> Result<Option<Self>> {
        let or = insert.or.filter(|or| *or != SqliteOnConflict::Abort);
        let (target, resolution) = match (or, &insert.on) {
            (None, None) => return Ok(None),
            (Some(SqliteOnConflict::Ignore), None) => (None, Resolution::Ignore),
            (Some(SqliteOnConflict::Replace), None) => (None, Resolution::Replace),
            (Some(or), None) => bail!(Unsupported, "INSERT {or} is not supported. Leave out {or}"),
            (Some(or), Some(_)) => bail!(Unsupported, "INSERT takes {or} or ON, and not both"),
            (None, Some(OnInsert::OnConflict(ast::OnConflict { conflict_target, action }))) => {
                let resolution = match action {
                    OnConflictAction::DoNothing => Resolution::Skip,
                    OnConflictAction::DoUpdate(update) => Resolution::Update {
                        assignments: Assignments::of(&update.assignments, table)?,
                        filter: update.selection.clone().map(Box::new),
                        repeats: false,
                    },
                };
                (conflict_target.as_ref(), resolution)
            }
            (None, Some(OnInsert::DuplicateKeyUpdate(assignments))) => {
                let mut assignments = Assignments::of(assignments, table)?;
                assignments.values.iter_mut().flatten().for_each(read_values_as_excluded);
                (None, Resolution::Update { assignments, filter: None, repeats: true })
            }
            (None, Some(other)) => bail!(Unsupported, "{other} is not supported"),
        };
        let mut arbiters = arbiters(target, table)?;
        if !matches!(resolution, Resolution::Skip | Resolution::Ignore) {
            table.refuse_if_stream()?;
        } else if table.stream.is_some() {
            // A stream drops its duplicates unasked, and counts them.
            arbiters.clear();
        }
        Ok(Some(Self { arbiters, resolution }))
    }
}

fn arbiters(target: Option<&ConflictTarget>, table: &Definition) -> Result<Vec<UniqueKey>> {
    let (mut keys, name) = (UniqueKey::all(table), &table.name);
    match target {
        None => {}
        Some(ConflictTarget::OnConstraint(constraint)) => {
            let constraint = simple_name(constraint)?;
            keys.retain(|key| key.name == constraint);
            if keys.is_empty() && table.constraints.iter().any(|other| other.name == constraint) {
                bail!(
                    WrongObjectType,
                    "ON CONFLICT takes a primary key or a unique constraint, and \"{constraint}\" is neither"
                );
            } else if keys.is_empty() {
                bail!(UndefinedObject, "\"{name}\" has no constraint \"{constraint}\"");
            }
        }
        Some(ConflictTarget::Columns(columns)) => {
            let names: Vec<_> = columns.iter().map(ident).collect();
            let places =
                names.iter().map(|name| table.column(name)).collect::<Result<HashSet<_>>>()?;
            keys.retain(|key| places == key.places.iter().copied().collect());
            if keys.is_empty() {
                bail!(
                    InvalidColumnReference,
                    "ON CONFLICT names ({}), and \"{name}\" has no primary key or unique index on just those columns",
                    names.join(", ")
                );
            }
        }
    }
    Ok(keys)
}

/// Reads MySQL's `VALUES(column)` as `excluded.column`.
fn read_values_as_excluded(value: &mut Expr) {
    _ = visit_expressions_mut(value, |expr| {
        if let Expr::Function(call) = &*expr
            && output_name(expr) == "values"
            && let FunctionArguments::List(list) = &call.args
            && let [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Identifier(name)))] =
                &list.args[..]
        {
            *expr = qualified(EXCLUDED, &ident(name));
        }
        ControlFlow::<()>::Continue(())
    });
}

/// Such a clause, ready to run.
pub(super) struct Upsert {
    clause: OnConflict,
    /// The values of an update that are not DEFAULT, and its WHERE.
    values: Option<Projection>,
    filter: Option<Projection>,
    /// The rows that this statement writes have slots from here up.
    first_slot: Slot,
}

/// What a run of rows comes to. Each row is known by its place among the proposed ones.
struct Step {
    end: usize,
    inserted: Vec<u32>,
    /// Those that update a row, with the slot of that row.
    updating: Vec<(u32, Slot)>,
}

impl Upsert {
    pub fn plan(
        clause: OnConflict,
        target: &Target,
        table: &Relation,
        queries: &Queries,
        workspace: &Workspace,
    ) -> Result<Self> {
        let (first_slot, table) = (workspace.next_slot(table), &*table.definition);
        let Resolution::Update { assignments, filter, .. } = &clause.resolution else {
            return Ok(Self { clause, values: None, filter: None, first_slot });
        };
        let excluded = table.columns.iter().map(|column| Borrowed {
            table: EXCLUDED.into(),
            name: column.name().into(),
            sql_type: column.sql_type(),
        });
        let scope = Scope { table, alias: &target.alias, borrowed: &Vec::from_iter(excluded) };
        let plan = |values: Vec<Expr>| {
            (!values.is_empty()).then(|| Projection::plan(values, &scope, queries, workspace))
        };
        let values = plan(assignments.values.iter().flatten().cloned().collect()).transpose()?;
        // NULL and quoted text have no type of their own.
        let is_literal = matches!(filter.as_deref(), Some(Expr::Value(_)));
        let filter = plan(Vec::from_iter(filter.as_deref().cloned())).transpose()?;
        match filter.as_ref().map(|filter| filter.types[0]) {
            None | Some(SqlType::Boolean) => {}
            Some(SqlType::Text) if is_literal => {}
            Some(other) => bail!(TypeMismatch, "WHERE takes a BOOLEAN, not {other}"),
        }
        Ok(Self { clause, values, filter, first_slot })
    }

    pub fn skips_invalid(&self) -> bool {
        matches!(self.clause.resolution, Resolution::Ignore)
    }

    /// Writes a batch of admitted rows.
    pub async fn write(
        &self,
        rows: Batch,
        write: &mut Write<'_, '_>,
        tally: &mut Tally,
    ) -> Result<()> {
        let arbiters = &self.clause.arbiters;
        let written = match &self.clause.resolution {
            Resolution::Skip | Resolution::Ignore => write.insert_absent(rows, arbiters)?,
            Resolution::Replace => write.replace(rows.clone(), arbiters).map(|()| rows)?,
            Resolution::Update { assignments, repeats, .. } => {
                let proposed = Proposed::new(rows, arbiters);
                return self.update(&proposed, assignments, *repeats, write, tally).await;
            }
        };
        tally.add(written, write.workspace).await
    }

    async fn update(
        &self,
        proposed: &Proposed<'_>,
        assignments: &Assignments,
        repeats: bool,
        write: &mut Write<'_, '_>,
        tally: &mut Tally,
    ) -> Result<()> {
        // Rows that turn out to bear on one another, though their keys differ, go one at a time.
        let (mut start, mut singly) = (0, false);
        while start < proposed.rows.len() {
            let run = if singly { start..start + 1 } else { proposed.run_from(start) };
            let mut step = self.step(proposed, run.clone(), write)?;
            singly |= step.end < run.end;
            let is_again = |(_, slot): &&(u32, Slot)| !repeats && *slot >= self.first_slot;
            if let Some((row, _)) = step.updating.iter().find(is_again) {
                return Err(proposed.hit_twice(*row as usize, &write.table.definition));
            }
            let mut parts = vec![proposed.rows.take(&step.inserted)?];
            if let Some((before, after)) =
                self.revise(&mut step, proposed, assignments, write).await?
            {
                let is_moved = |key: &UniqueKey| {
                    before.keys_without_null(&key.places) != after.keys_without_null(&key.places)
                };
                if step.end - start > 1 && self.clause.arbiters.iter().any(is_moved) {
                    singly = true;
                    continue;
                }
                let slots: Vec<_> = step.updating.iter().map(|(_, slot)| *slot).collect();
                parts.push(write.update(&slots, after, &assignments.places)?);
            }
            write.insert(parts[0].clone())?;
            write.propagate()?;
            let rows = step.inserted.iter().chain(step.updating.iter().map(|(row, _)| row));
            if tally.wants_rows() {
                let mut order: Vec<_> = rows.zip(0..).collect();
                order.sort_unstable();
                let order: Vec<u32> = order.into_iter().map(|(_, place)| place).collect();
                tally.add(Batch::concat(&parts)?.take(&order)?, write.workspace).await?;
            } else {
                tally.count(rows.count());
            }
            start = step.end;
        }
        Ok(())
    }

    /// Sorts the rows of a run, up to the first that meets the same row as an earlier one, or whose
    /// row would not fit in a batch with theirs.
    fn step(&self, proposed: &Proposed, run: Range<usize>, write: &Write) -> Result<Step> {
        let holders = proposed.holders(run.clone(), write)?;
        let slots: Vec<_> = holders.iter().flatten().copied().collect();
        let most = write.table.rows().batches(&slots)?.first().map_or(0, Range::len);
        let mut step = Step { end: run.start, inserted: Vec::new(), updating: Vec::new() };
        let mut met = HashSet::new();
        for holder in holders {
            match holder {
                None => step.inserted.push(step.end as u32),
                Some(slot) if met.len() < most && met.insert(slot) => {
                    step.updating.push((step.end as u32, slot))
                }
                Some(_) => break,
            }
            step.end += 1;
        }
        Ok(step)
    }

    /// Drops the updates that fail the WHERE, and gives the rows before and after the others.
    async fn revise(
        &self,
        step: &mut Step,
        proposed: &Proposed<'_>,
        assignments: &Assignments,
        write: &mut Write<'_, '_>,
    ) -> Result<Option<(Batch, Batch)>> {
        let (rows, slots): (Vec<_>, Vec<_>) = step.updating.iter().copied().unzip();
        if slots.is_empty() {
            return Ok(None);
        }
        let (old, new) = (write.workspace.fetch(write.table, &slots)?, proposed.rows.take(&rows)?);
        let mut both: Batch = old.columns().chain(new.columns()).cloned().collect();
        if let Some(filter) = &self.filter {
            let verdicts = filter.evaluate(&both, write.workspace).await?;
            let verdicts = cast_array(verdicts.column(0), SqlType::Boolean)?;
            let passed = (0..).zip(verdicts.as_boolean()).filter(|(_, is)| *is == Some(true));
            let passed: Vec<u32> = passed.map(|(row, _)| row).collect();
            step.updating = passed.iter().map(|&row| step.updating[row as usize]).collect();
            both = both.take(&passed)?;
        }
        if both.is_empty() {
            return Ok(None);
        }
        let mut computed = Vec::new();
        if let Some(values) = &self.values {
            computed.extend(values.evaluate(&both, write.workspace).await?.columns().cloned());
        }
        let before: Batch = both.columns().take(old.width()).cloned().collect();
        let given = assignments.overlay(before.columns().cloned(), computed);
        write.revised(given, before.len()).map(|after| Some((before, after)))
    }
}

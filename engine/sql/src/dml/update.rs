//! UPDATE and DELETE. Each is a query for the slots of its rows, joined to its FROM or its USING.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::UInt64Type;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, UpdateTableFromKind};
use freshet_storage::data::{Batch, cast_array};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Result, Slot, bail};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use roaring::RoaringTreemap;

use super::assignments::Assignments;
use super::projection::{Borrowed, table_names};
use super::queries::Queries;
use super::returning::Tally;
use super::target::{Target, qualified};
use crate::Outcome;
use crate::plan::TARGET;
use crate::query::Query;
use crate::scan::SLOT_COLUMN;
use crate::write::{Write, named_table, numbered, refuse_if_immutable, select};

/// An UPDATE or a DELETE that has been planned.
pub(super) struct Change {
    table: Arc<Relation>,
    /// An UPDATE's.
    assignments: Option<Assignments>,
    /// The query of its rows: their values, their borrowed columns, and their slots.
    pub plan: LogicalPlan,
    is_join: bool,
    pub tally: Tally,
}

/// What the two statements have in common.
struct Clauses {
    target: Target,
    set: Option<Vec<ast::Assignment>>,
    /// Its FROM, or its USING.
    others: Vec<ast::TableWithJoins>,
    filter: Option<Expr>,
    returning: Option<Vec<ast::SelectItem>>,
}

struct Found {
    rows: BoxStream<'static, Result<Batch>>,
    borrowed: Vec<Borrowed>,
    /// The slots so far, if a join or a function that returns a set could give one twice.
    seen: Option<RoaringTreemap>,
    is_join: bool,
}

/// Some of those rows, each once.
struct Matched {
    slots: Vec<Slot>,
    values: Vec<ArrayRef>,
    borrowed: Vec<ArrayRef>,
}

impl Change {
    pub fn plan(tree: ast::Statement, queries: &Queries, workspace: &Workspace) -> Result<Self> {
        let Clauses { target, set, mut others, filter, returning } = Clauses::of(tree)?;
        let (table, Target { name, alias }) = (target.table(workspace)?, &target);
        let definition = &*table.definition;
        refuse_if_immutable(definition)?;
        if table_names(&others).contains(alias) {
            bail!(
                InvalidStatement,
                "\"{alias}\" is the table that is changed. To read it again, give one of the two an alias"
            );
        }
        let assignments = set.map(|set| Assignments::of(&set, definition)).transpose()?;
        let tally = Tally::new(returning, (&target, definition), &others, queries, workspace)?;
        let old = definition.columns.iter().map(|column| target.column(column.name()));
        let mut values: Vec<_> = match &assignments {
            Some(set) => {
                let new = set.overlay(old, set.values.iter().flatten().cloned());
                new.into_iter().flatten().collect()
            }
            None => old.filter(|_| tally.wants_rows()).collect(),
        };
        values.extend(tally.borrowed.iter().map(|column| qualified(&column.table, &column.name)));
        values.push(target.column(SLOT_COLUMN));
        let is_join = !others.is_empty();
        others.insert(0, named_table(&[TARGET, name.schema(), name.bare()], alias));
        let plan = queries.plan(select(numbered(values), others, filter), workspace)?;
        Ok(Self { table, assignments, plan, is_join, tally })
    }

    pub async fn run(self, workspace: &mut Workspace<'_>, now: i64) -> Result<Outcome> {
        let Self { table, assignments, plan, is_join, mut tally } = self;
        let mut found = Found {
            rows: Query::new(&plan, workspace).await?.rows()?,
            borrowed: tally.borrowed.clone(),
            seen: (is_join || assignments.as_ref().is_some_and(Assignments::has_call))
                .then(RoaringTreemap::new),
            is_join,
        };
        let mut write = Write::new(&table, workspace, now)?;
        while let Some(Matched { slots, mut values, borrowed }) = found.next().await? {
            if let Some(set) = &assignments {
                let mut computed = values.into_iter();
                let given = |place| if set.is_default(place) { None } else { computed.next() };
                let given = (0..table.definition.columns.len()).map(given).collect();
                let rows = write.revised(given, slots.len())?;
                values = write.update(&slots, rows, &set.places)?.columns().cloned().collect();
            } else {
                write.delete(&slots)?;
            }
            if tally.wants_rows() {
                tally.add(values.into_iter().chain(borrowed).collect(), write.workspace).await?;
            } else {
                tally.count(slots.len());
            }
        }
        write.finish()?;
        tally.outcome()
    }
}

impl Clauses {
    fn of(tree: ast::Statement) -> Result<Self> {
        use UpdateTableFromKind::{AfterSet, BeforeSet};
        Ok(match tree {
            ast::Statement::Update(update) => Self {
                target: Target::of_update(&update)?,
                set: Some(update.assignments),
                others: update.from.map_or(Vec::new(), |(AfterSet(from) | BeforeSet(from))| from),
                filter: update.selection,
                returning: update.returning,
            },
            ast::Statement::Delete(delete) => Self {
                target: Target::of_delete(&delete)?,
                set: None,
                others: delete.using.unwrap_or_default(),
                filter: delete.selection,
                returning: delete.returning,
            },
            _ => bail!(Internal, "the statement writes no rows"),
        })
    }
}

impl Found {
    async fn next(&mut self) -> Result<Option<Matched>> {
        let slots_of = |rows: &Batch| -> Vec<Slot> {
            let slots = rows.column(rows.width() - 1).as_primitive::<UInt64Type>();
            slots.values().iter().copied().map(Slot).collect()
        };
        while let Some(mut rows) = self.rows.try_next().await? {
            if let Some(seen) = &mut self.seen {
                let fresh = (0..).zip(slots_of(&rows)).filter(|(_, slot)| seen.insert(slot.0));
                let fresh: Vec<_> = fresh.map(|(row, _)| row).collect();
                if fresh.len() < rows.len() && !self.is_join {
                    bail!(Unsupported, "SET cannot use a function that returns several rows");
                }
                rows = rows.take(&fresh)?;
            }
            if rows.is_empty() {
                continue;
            }
            let mut values: Vec<_> = rows.columns().take(rows.width() - 1).cloned().collect();
            let borrowed = values.split_off(values.len() - self.borrowed.len());
            let borrowed = borrowed.iter().zip(&self.borrowed);
            let borrowed = borrowed.map(|(array, column)| cast_array(array, column.sql_type));
            let (slots, borrowed) = (slots_of(&rows), borrowed.collect::<Result<_>>()?);
            return Ok(Some(Matched { slots, values, borrowed }));
        }
        Ok(None)
    }
}

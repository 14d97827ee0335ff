//! Work by key, without DataFusion: INSERT of VALUES, and SELECT, UPDATE or DELETE whose WHERE
//! sets each column of the key, or of a unique index, equal to a value. A write may have a
//! RETURNING of columns.
//!
//! Planning a query costs a hundred times as much as finding a row. A point plan is compiled once
//! for a statement's text or shape. Whatever it cannot take, errors in the statement included, it
//! leaves to the planner, before it has written anything.

mod output;
mod scalar;
mod writes;

use std::fmt;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, SelectItem};
use freshet_storage::data::{Batch, Key, Value, Zeros};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Clock, Definition, Name, Privileges, Result, Slot};
use futures::FutureExt;

use self::output::Output;
pub(crate) use self::scalar::Scalar;
use self::scalar::{Scope, evaluate};
use self::writes::{Insert, Set};
use crate::Outcome;
use crate::dml::{self, Assignments, Target};
use crate::write::{Write, refuse_if_immutable};

pub(crate) struct PointPlan {
    target: Arc<Definition>,
    /// A value for each column of the key.
    key: Vec<Scalar>,
    /// The places of those columns.
    places: Vec<usize>,
    /// The place of the unique index that stands in for the key, if one does.
    index: Option<usize>,
    work: Work,
    /// What it gives of each row: the columns of a SELECT, or of RETURNING.
    output: Option<Output>,
}

enum Work {
    Insert(Insert),
    Select,
    Update(Set),
    Delete,
}

/// The name of the relation that a statement works on, if its form allows a point plan.
pub(crate) fn target(tree: &ast::Statement) -> Option<Name> {
    parts(tree).map(|(target, _)| target.name)
}

fn parts(tree: &ast::Statement) -> Option<(Target, Option<&Expr>)> {
    let (target, filter) = match tree {
        ast::Statement::Insert(insert) => return Some((Target::of_insert(insert).ok()?, None)),
        ast::Statement::Update(update) if update.from.is_none() => {
            (Target::of_update(update), &update.selection)
        }
        ast::Statement::Delete(delete) if delete.using.is_none() => {
            (Target::of_delete(delete), &delete.selection)
        }
        ast::Statement::Query(query) => {
            let select = plain_select(query)?;
            (Target::of(&select.from[0]), &select.selection)
        }
        _ => return None,
    };
    Some((target.ok()?, Some(filter.as_ref()?)))
}

/// Whether a query is its body alone.
pub(crate) fn is_bare(query: &ast::Query) -> bool {
    let ast::Query {
        with, order_by, limit_clause, fetch, locks, for_clause, pipe_operators, ..
    } = query;
    let unordered = order_by.is_none() && limit_clause.is_none() && fetch.is_none();
    unordered
        && with.is_none()
        && locks.is_empty()
        && for_clause.is_none()
        && pipe_operators.is_empty()
}

/// A SELECT with its columns, one FROM and a WHERE, and no other clause.
fn plain_select(query: &ast::Query) -> Option<&ast::Select> {
    let select = query.body.as_select().filter(|_| is_bare(query))?;
    let ([from], Some(filter)) = (&select.from[..], &select.selection) else { return None };
    let items: Vec<_> = select.projection.iter().map(SelectItem::to_string).collect();
    let plain = format!("SELECT {} FROM {from} WHERE {filter}", items.join(", "));
    (select.to_string() == plain && !items.is_empty()).then_some(select)
}

impl PointPlan {
    pub fn compile(tree: &ast::Statement, target: &Arc<Definition>) -> Option<Self> {
        let (Target { alias, .. }, filter) = parts(tree)?;
        let scope = Scope { relation: target, alias: &alias, has_excluded: false };
        let mut values = filter.map_or(Some(Vec::new()), |filter| equalities(filter, scope))?;
        let (places, index) =
            if filter.is_some() { key_of(&values, target)? } else { (Vec::new(), None) };
        values.sort_by_key(|(column, _)| places.iter().position(|place| place == column));
        let key = values.into_iter().map(|(_, value)| value).collect();
        let mut items = dml::returned_items(tree);
        let work = match tree {
            // A plain view has no rows to look in.
            ast::Statement::Query(query) if target.view.is_none() || target.is_materialized() => {
                items = Some(&query.body.as_select()?.projection);
                Work::Select
            }
            _ if target.view.is_some() => return None,
            ast::Statement::Insert(insert) => Work::Insert(Insert::compile(insert, scope)?),
            _ if refuse_if_immutable(target).is_err() => return None,
            ast::Statement::Update(update) => Work::Update(Set::compile(
                &Assignments::of(&update.assignments, target).ok()?,
                scope,
            )?),
            _ => Work::Delete,
        };
        let output = match items {
            Some(items) => Some(Output::compile(items, scope)?),
            None => None,
        };
        Some(Self { target: target.clone(), key, places, index, work, output })
    }

    /// Waits until the view that it reads, if it reads one's rows, has reached the snapshot.
    pub async fn wait(&self, workspace: &Workspace<'_>) -> Result<()> {
        if self.target.view.is_none() || !workspace.can_read_stored(&self.target) {
            return Ok(());
        }
        // The view's error may quote its rows.
        workspace.require(Privileges::SELECT, &self.target)?;
        let view = workspace.catalog().require(self.target.id)?;
        workspace.snapshot().refuse_waiting(view)?;
        view.readable(workspace.snapshot().version()).await
    }

    /// Runs it, unless these arguments or this transaction need the planner, or it has yet to
    /// [`wait`](Self::wait).
    pub fn execute(
        &self,
        workspace: &mut Workspace<'_>,
        arguments: &[Value],
        clock: &dyn Clock,
    ) -> Result<Option<Outcome>> {
        if let Work::Select = self.work {
            return self.run(workspace, arguments);
        }
        let table = workspace.catalog().require(self.target.id)?.clone();
        let mut write = Write::new(&table, workspace, clock)?;
        write.writes_once = !matches!(&self.work, Work::Insert(insert) if insert.writes_in_steps());
        let written = if let Work::Insert(insert) = &self.work {
            insert.run(&mut write, arguments)?
        } else {
            let Some(key) = self.key(arguments)? else { return Ok(None) };
            let is_read = self.output.is_some() || matches!(self.work, Work::Update(_));
            let values =
                |rows: &Batch, row| if is_read { rows.row(row).collect() } else { Vec::new() };
            match (self.find(write.workspace, &table, key, values)?, &self.work) {
                (None, _) => return Ok(Some(self.outcome(0, |_, _| Value::Null))),
                (Some((slot, row)), Work::Update(set)) => {
                    set.run(&mut write, slot, row, arguments)?
                }
                (Some((slot, row)), _) => {
                    write.delete(&[slot])?;
                    write.finish()?;
                    return Ok(Some(self.outcome(1, |_, place| row[place].clone())));
                }
            }
        };
        let Some(rows) = written else { return Ok(None) };
        write.finish()?;
        Ok(Some(self.outcome(rows.len(), |row, place| rows.value(row, place))))
    }

    /// [`PointPlan::execute`] for a query, which needs no clock. A write is left undone.
    pub fn run(&self, workspace: &Workspace<'_>, arguments: &[Value]) -> Result<Option<Outcome>> {
        let (Work::Select, Some(key)) = (&self.work, self.key(arguments)?) else { return Ok(None) };
        workspace.require(Privileges::SELECT, &self.target)?;
        let relation = workspace.catalog().require(self.target.id)?;
        if self.target.view.is_some() {
            let version = workspace.snapshot().version();
            if !workspace.can_read_stored(&self.target)
                || relation.readable(version).now_or_never().transpose()?.is_none()
            {
                return Ok(None);
            }
        }
        let outcome = |rows: &Batch, row| self.outcome(1, |_, place| rows.value(row, place));
        match self.find(workspace, relation, key, outcome)? {
            Some((_, outcome)) => Ok(Some(outcome)),
            None => Ok(Some(self.outcome(0, |_, _| Value::Null))),
        }
    }

    /// See [`Workspace::get`].
    fn find<T>(
        &self,
        workspace: &Workspace,
        table: &Relation,
        key: Key,
        look: impl FnOnce(&Batch, usize) -> T,
    ) -> Result<Option<(Slot, T)>> {
        let Some(index) = self.index else { return workspace.get(table, &key, look) };
        let columns: Vec<_> = self.target.indexes[index].column_ids().collect();
        let row = |&(_, slot): &_| Ok((slot, look(&workspace.fetch(table, &[slot])?, 0)));
        workspace.lookup(table, &columns, &[key])?.first().map(row).transpose()
    }

    /// What it comes to for `count` rows, whose values `cell` has by row and place.
    fn outcome(&self, count: usize, cell: impl Fn(usize, usize) -> Value) -> Outcome {
        let Some(output) = &self.output else { return Outcome::Changed(count as u64) };
        let result = output.result(count, cell);
        match self.work {
            Work::Select => Outcome::Rows(result),
            _ => Outcome::Returned(count as u64, result),
        }
    }

    /// The key to look up. A NULL, or a value that would make the planner convert the column and
    /// not the value, gives none.
    fn key(&self, arguments: &[Value]) -> Result<Option<Key>> {
        if let ([Scalar::Parameter(given)], &[place]) = (&self.key[..], &self.places[..])
            && let value @ (Value::Integer(_) | Value::Text(_) | Value::Bytes(_)) =
                &arguments[*given]
            && value.sql_type() == Some(self.target.columns[place].sql_type())
        {
            return Ok(Some(Key::of([value], Zeros::Equal)));
        }
        let Some(mut values) = evaluate(&self.key, arguments, &[])? else { return Ok(None) };
        for (value, &place) in values.iter_mut().zip(&self.places) {
            let to = self.target.columns[place].sql_type();
            let Some(key) = std::mem::take(value).into_key_of(to)? else { return Ok(None) };
            *value = key;
        }
        Ok(Some(Key::of(&values, Zeros::Equal)))
    }
}

/// The places of the key or the unique index that has just these columns, and the place of that index.
fn key_of(values: &[(usize, Scalar)], table: &Definition) -> Option<(Vec<usize>, Option<usize>)> {
    let unique = table.indexes.iter().enumerate().filter(|(_, index)| index.is_unique);
    let unique = unique.map(|(place, index)| (table.places_of(index.column_ids()), Some(place)));
    table.key.iter().map(|key| (key.clone(), None)).chain(unique).find(|(places, _)| {
        let is_set = |place| values.iter().any(|(column, _)| column == place);
        places.len() == values.len() && places.iter().all(is_set)
    })
}

/// The columns that `filter` sets equal to values, if that is all that it does.
fn equalities(filter: &Expr, scope: Scope) -> Option<Vec<(usize, Scalar)>> {
    let (mut values, mut terms) = (Vec::new(), vec![filter]);
    while let Some(term) = terms.pop() {
        match term {
            Expr::Nested(inner) => terms.push(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                terms.extend([&**left, &**right])
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                let side =
                    |column, value| Some((scope.column(column)?, Scalar::compile(value, None)?));
                values.push(side(left, right).or_else(|| side(right, left))?);
            }
            _ => return None,
        }
    }
    Some(values)
}

impl fmt::Display for PointPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let work = match self.work {
            Work::Insert(ref insert) if insert.is_upsert() => "upsert into",
            Work::Insert(_) => "insert into",
            Work::Select => "select by key from",
            Work::Update(_) => "update by key in",
            Work::Delete => "delete by key from",
        };
        write!(f, "Point plan: {work} {}", self.target.name)?;
        let index = self.index.map(|place| &self.target.indexes[place].name);
        index.map_or(Ok(()), |name| write!(f, " USING INDEX {name}"))
    }
}

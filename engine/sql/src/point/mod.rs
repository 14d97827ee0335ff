//! Work by key, without DataFusion: INSERT of VALUES, and SELECT, UPDATE or DELETE whose WHERE
//! sets each column of the key equal to a value. A write may have a RETURNING of columns.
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
use freshet_storage::data::{Key, Value, Zeros};
use freshet_storage::store::Workspace;
use freshet_storage::{Definition, Name, Result};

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
        let key = filter.map_or(Some(Vec::new()), |filter| key_values(filter, scope))?;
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
        Some(Self { target: target.clone(), key, work, output })
    }

    /// Runs it, unless these arguments or this transaction need the planner.
    pub async fn run(
        &self,
        workspace: &mut Workspace<'_>,
        arguments: &[Value],
    ) -> Result<Option<Outcome>> {
        let relation = workspace.catalog().require(self.target.id)?.clone();
        if let Work::Insert(insert) = &self.work {
            let mut write = Write::new(&relation, workspace, None)?;
            let Some(rows) = insert.run(&mut write, arguments)? else { return Ok(None) };
            write.finish()?;
            return self.outcome(rows.len(), |row, place| rows.value(row, place)).map(Some);
        }
        let Some(key) = self.key(arguments)? else { return Ok(None) };
        if self.target.view.is_some() {
            if !workspace.can_read_stored(&self.target) {
                return Ok(None);
            }
            relation.readable(workspace.snapshot().version()).await?;
        }
        let Some((slot, row)) = workspace.get(&relation, &key)? else {
            return self.outcome(0, |_, _| Value::Null).map(Some);
        };
        match &self.work {
            Work::Update(set) => {
                let mut write = Write::new(&relation, workspace, None)?;
                let Some(rows) = set.run(&mut write, slot, row, arguments)? else {
                    return Ok(None);
                };
                write.finish()?;
                return self.outcome(1, |row, place| rows.value(row, place)).map(Some);
            }
            Work::Delete => {
                let mut write = Write::new(&relation, workspace, None)?;
                write.delete(&[slot])?;
                write.finish()?;
            }
            Work::Select | Work::Insert(_) => {}
        }
        self.outcome(1, |_, place| row[place].clone()).map(Some)
    }

    /// What it comes to for `count` rows, whose values `cell` has by row and place.
    fn outcome(&self, count: usize, cell: impl Fn(usize, usize) -> Value) -> Result<Outcome> {
        let Some(output) = &self.output else { return Ok(Outcome::Changed(count as u64)) };
        let result = output.result(count, cell)?;
        Ok(match self.work {
            Work::Select => Outcome::Rows(result),
            _ => Outcome::Returned(count as u64, result),
        })
    }

    /// The key to look up. A NULL, or a value that would make the planner convert the column and
    /// not the value, gives none.
    fn key(&self, arguments: &[Value]) -> Result<Option<Key>> {
        let Some(mut values) = evaluate(&self.key, arguments, &[])? else { return Ok(None) };
        for (value, &place) in values.iter_mut().zip(self.target.key.iter().flatten()) {
            let to = self.target.columns[place].sql_type();
            let Some(key) = std::mem::take(value).into_key_of(to)? else { return Ok(None) };
            *value = key;
        }
        Ok(Some(Key::of(&values, Zeros::Equal)))
    }
}

/// What `filter` sets each column of the key equal to, if that is all that it does.
fn key_values(filter: &Expr, scope: Scope) -> Option<Vec<Scalar>> {
    let key = scope.relation.key.as_ref()?;
    let mut values: Vec<Option<Scalar>> = key.iter().map(|_| None).collect();
    let mut terms = vec![filter];
    while let Some(term) = terms.pop() {
        match term {
            Expr::Nested(inner) => terms.push(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                terms.extend([&**left, &**right])
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                let side =
                    |column, value| Some((scope.column(column)?, Scalar::compile(value, None)?));
                let (column, value) = side(left, right).or_else(|| side(right, left))?;
                let place = key.iter().position(|&part| part == column)?;
                values[place].replace(value).is_none().then_some(())?;
            }
            _ => return None,
        }
    }
    values.into_iter().collect()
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
        write!(f, "Point plan: {work} {}", self.target.name)
    }
}

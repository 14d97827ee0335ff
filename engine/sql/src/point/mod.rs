//! Work by key, without DataFusion: INSERT of VALUES, and SELECT, UPDATE or DELETE whose WHERE
//! sets each column of the key equal to a value.
//!
//! Planning a query costs a hundred times as much as finding a row. A point plan is compiled once
//! for a statement's text or shape. Whatever it cannot take, errors in the statement included, it
//! leaves to the planner, before it has written anything.

mod scalar;

use std::fmt;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, SelectItem};
use freshet_storage::data::{ColumnarBuffer, Key, SqlType, Value, Zeros};
use freshet_storage::store::Workspace;
use freshet_storage::{Column, Definition, Name, Result};
use smallvec::SmallVec;

pub(crate) use self::scalar::Scalar;
use self::scalar::Scope;
use crate::dml::{self, Target};
use crate::text::{ident, output_name};
use crate::{Outcome, ResultSet};

pub(crate) struct PointPlan {
    target: Arc<Definition>,
    /// A value for each column of the key.
    key: Vec<Scalar>,
    work: Work,
}

enum Work {
    /// The values of all rows, one after another, for these columns.
    Insert {
        places: Vec<usize>,
        values: Vec<Scalar>,
    },
    Select {
        places: Vec<usize>,
        columns: Arc<[Column]>,
        types: Arc<[SqlType]>,
    },
    Update {
        places: Vec<usize>,
        values: Vec<Scalar>,
    },
    Delete,
}

/// The name of the relation that a statement works on, if its form allows a point plan.
pub(crate) fn target(tree: &ast::Statement) -> Option<Name> {
    parts(tree).map(|(target, _)| target.name)
}

fn parts(tree: &ast::Statement) -> Option<(Target, Option<&Expr>)> {
    let (target, filter) = match tree {
        ast::Statement::Insert(insert) => return Some((Target::of_insert(insert).ok()?, None)),
        ast::Statement::Update(update) => (Target::of_update(update), &update.selection),
        ast::Statement::Delete(delete) => (Target::of_delete(delete), &delete.selection),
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
        let scope = Scope { relation: target, alias: &alias };
        let key = filter.map_or(Some(Vec::new()), |filter| key_values(filter, scope))?;
        let work = match tree {
            ast::Statement::Query(query) => projection(&query.body.as_select()?.projection, scope)?,
            _ if target.view.is_some() => return None,
            ast::Statement::Insert(insert) => {
                let rows = dml::values(insert)?;
                let width = rows.clone().next()?.len();
                rows.clone().all(|row| row.len() == width && width > 0).then_some(())?;
                let values = rows
                    .flatten()
                    .map(|cell| Scalar::compile(cell, None))
                    .collect::<Option<_>>()?;
                Work::Insert { places: dml::inserted_columns(insert, target, width).ok()?, values }
            }
            ast::Statement::Update(update) => {
                let values =
                    update.assignments.iter().map(|set| Scalar::compile(&set.value, Some(scope)));
                Work::Update {
                    places: dml::assigned_columns(update, target).ok()?,
                    values: values.collect::<Option<_>>()?,
                }
            }
            _ => Work::Delete,
        };
        Some(Self { target: target.clone(), key, work })
    }

    /// Runs it, unless these arguments or this transaction need the planner.
    pub async fn run(
        &self,
        workspace: &mut Workspace<'_>,
        arguments: &[Value],
    ) -> Result<Option<Outcome>> {
        let relation = workspace.catalog().require(self.target.id)?.clone();
        if let Work::Insert { places, values } = &self.work {
            let Some(values) = evaluate(values, arguments, &[])? else { return Ok(None) };
            return Ok(Some(Outcome::Changed(dml::insert_rows(
                &relation, places, values, workspace,
            )?)));
        }
        let Some(key) = self.key(arguments)? else { return Ok(None) };
        if self.target.view.is_some() {
            if !workspace.can_read_stored(&self.target) {
                return Ok(None);
            }
            relation.readable(workspace.snapshot().version()).await?;
        }
        let changed = match (&self.work, workspace.get(&relation, &key)?) {
            (Work::Select { places, columns, types }, found) => {
                let mut rows = ColumnarBuffer::new(types.clone());
                if let Some((_, row)) = found {
                    rows.push(places.iter().map(|&place| row[place].clone()))?;
                }
                let result = ResultSet::of_batch(columns.clone(), rows.into());
                return Ok(Some(Outcome::Rows(result)));
            }
            (Work::Update { places, values }, Some((slot, mut row))) => {
                let Some(values) = evaluate(values, arguments, &row)? else { return Ok(None) };
                places.iter().zip(values).for_each(|(&place, value)| row[place] = value);
                self.target.accept(&mut row)?;
                let mut rows = ColumnarBuffer::new(relation.rows().types().clone());
                rows.push(row)?;
                let rekeyed = dml::changes_key(&self.target, places);
                let row_ids = workspace.remove_for_update(&relation, &[slot], rekeyed)?;
                workspace.add_updated(&relation, rows.into(), row_ids)?;
                1
            }
            (Work::Delete, Some((slot, _))) => workspace.delete(&relation, &[slot]) as u64,
            _ => 0,
        };
        Ok(Some(Outcome::Changed(changed)))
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

fn evaluate(
    scalars: &[Scalar],
    arguments: &[Value],
    row: &[Value],
) -> Result<Option<SmallVec<[Value; 4]>>> {
    scalars.iter().map(|scalar| scalar.evaluate(arguments, row)).collect()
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

fn projection(items: &[SelectItem], scope: Scope) -> Option<Work> {
    let (all, mut named) = (&scope.relation.columns, Vec::new());
    for item in items {
        match item {
            SelectItem::Wildcard(options) if options.to_string().is_empty() => {
                named.extend(all.iter().map(|column| column.name().to_owned()).enumerate());
            }
            SelectItem::UnnamedExpr(expr) => named.push((scope.column(expr)?, output_name(expr))),
            SelectItem::ExprWithAlias { expr, alias } => {
                named.push((scope.column(expr)?, ident(alias)))
            }
            _ => return None,
        }
    }
    let column = |(at, (place, name)): (usize, &(usize, String))| {
        Column::new(at, name, all[*place].sql_type())
    };
    let columns: Arc<[Column]> = named.iter().enumerate().map(column).collect();
    let types = columns.iter().map(Column::sql_type).collect();
    Some(Work::Select { places: named.iter().map(|(place, _)| *place).collect(), columns, types })
}

impl fmt::Display for PointPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let work = match self.work {
            Work::Insert { .. } => "insert into",
            Work::Select { .. } => "select by key from",
            Work::Update { .. } => "update by key in",
            Work::Delete => "delete by key from",
        };
        write!(f, "Point plan: {work} {}", self.target.name)
    }
}

//! `*` and WHERE over a join with USING or NATURAL.
//!
//! The shared columns come first, once, with the left side's values. DataFusion keeps whichever
//! side's name sorts first, so the columns are written out before it sees the query.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, Expr, JoinConstraint, JoinOperator, SelectItem, SetExpr, TableFactor, TableWithJoins,
    VisitMut, VisitorMut, visit_relations,
};
use freshet_storage::data::Value;
use freshet_storage::{Result, bail};

use super::relations::Relations;
use super::translate;
use crate::text::{ident, quoted, relation_name, simple_name, template};

/// A column's table and its name.
type Column = (String, String);

pub(super) struct Using<'a> {
    pub relations: &'a Relations<'a>,
    pub arguments: &'a [Value],
    /// The names that WITH has given so far.
    pub local_names: Vec<String>,
}

impl Using<'_> {
    pub fn expand(&self, select: &mut ast::Select) -> Result<()> {
        let shares =
            select.from.iter().map(shares_columns).collect::<Result<Vec<_>>>()?.contains(&true);
        let is_star = |item: &SelectItem| matches!(item, SelectItem::Wildcard(_));
        let has_star = select.projection.iter().any(is_star);
        if !shares || !(has_star || select.selection.is_some()) {
            return Ok(());
        }
        let columns =
            match select.from.iter().map(|from| self.joined(from)).collect::<Result<Vec<_>>>() {
                Ok(columns) => columns.concat(),
                Err(error) => return if has_star { Err(error) } else { Ok(()) },
            };
        _ = select.selection.visit(&mut Qualifier { columns: &columns, subqueries: 0 });
        let item = |column| SelectItem::UnnamedExpr(qualified(column));
        let items = std::mem::take(&mut select.projection).into_iter();
        select.projection = items
            .flat_map(|given| {
                if is_star(&given) { columns.iter().map(item).collect() } else { vec![given] }
            })
            .collect();
        Ok(())
    }

    fn joined(&self, from: &TableWithJoins) -> Result<Vec<Column>> {
        let mut left = self.columns(&from.relation)?;
        for join in &from.joins {
            let right = self.columns(&join.relation)?;
            let shared: Vec<String> = match constraint(&join.join_operator)? {
                Some(JoinConstraint::Using(names)) => {
                    names.iter().map(simple_name).collect::<Result<_>>()?
                }
                Some(JoinConstraint::Natural) => left
                    .iter()
                    .map(|(_, name)| name.clone())
                    .filter(|name| right.iter().any(|other| other.1 == *name))
                    .collect(),
                _ => Vec::new(),
            };
            // The sort is stable, so the other columns keep their order.
            left.sort_by_key(|(_, name)| {
                shared.iter().position(|key| key == name).unwrap_or(usize::MAX)
            });
            left.extend(right.into_iter().filter(|(_, name)| !shared.contains(name)));
        }
        Ok(left)
    }

    /// The columns of one item of FROM, found by planning it alone.
    fn columns(&self, table: &TableFactor) -> Result<Vec<Column>> {
        if let TableFactor::NestedJoin { table_with_joins, alias: None } = table {
            return self.joined(table_with_joins);
        }
        let is_local = |name: &_| {
            relation_name(name).is_ok_and(|name| self.local_names.contains(&name.to_string()))
        };
        let uses_with = visit_relations(table, |name| {
            if is_local(name) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let qualifier = match table {
            _ if uses_with.is_break() => None,
            TableFactor::Table { name, alias: None, .. } => {
                Some(relation_name(name)?.bare().to_owned())
            }
            TableFactor::Table { alias, .. } | TableFactor::Derived { alias, .. } => {
                alias.as_ref().map(|alias| ident(&alias.name))
            }
            _ => None,
        };
        let Some(qualifier) = qualifier else {
            bail!(
                Unsupported,
                "* with USING or NATURAL needs tables, or subqueries with a name and no WITH. Name the columns"
            );
        };
        let mut query = template("SELECT * FROM t");
        if let SetExpr::Select(select) = &mut *query.body {
            select.from[0].relation = table.clone();
        }
        let plan = translate(self.relations, query, self.arguments)?;
        Ok(plan
            .schema()
            .fields()
            .iter()
            .map(|field| (qualifier.clone(), field.name().clone()))
            .collect())
    }
}

fn qualified((table, name): &Column) -> Expr {
    Expr::CompoundIdentifier([table, name].map(|part| quoted(part)).into())
}

/// Names the table of each bare column in WHERE, where DataFusion finds a shared one ambiguous.
struct Qualifier<'a> {
    columns: &'a [Column],
    subqueries: usize,
}

impl VisitorMut for Qualifier<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.subqueries += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.subqueries -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let (Expr::Identifier(name), 0) = (&expr, self.subqueries)
            && let [column] =
                Vec::from_iter(self.columns.iter().filter(|column| column.1 == ident(name)))[..]
        {
            *expr = qualified(column);
        }
        ControlFlow::Continue(())
    }
}

fn shares_columns(from: &TableWithJoins) -> Result<bool> {
    let mut shares = false;
    for table in from.joins.iter().map(|join| &join.relation).chain([&from.relation]) {
        if let TableFactor::NestedJoin { table_with_joins, .. } = table {
            shares |= shares_columns(table_with_joins)?;
        }
    }
    from.joins
        .iter()
        .try_fold(shares, |shares, join| Ok(constraint(&join.join_operator)?.is_some() || shares))
}

/// A join's USING or NATURAL, if it has one.
fn constraint(join: &JoinOperator) -> Result<Option<&JoinConstraint>> {
    use JoinConstraint::{Natural, Using};
    use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
    match join {
        Join(shared) | Inner(shared) | Left(shared) | LeftOuter(shared)
            if matches!(shared, Using(_) | Natural) =>
        {
            Ok(Some(shared))
        }
        Right(Using(_) | Natural)
        | RightOuter(Using(_) | Natural)
        | FullOuter(Using(_) | Natural) => {
            bail!(
                Unsupported,
                "a RIGHT or FULL JOIN with USING or NATURAL is not supported. Join with ON"
            )
        }
        _ => Ok(None),
    }
}

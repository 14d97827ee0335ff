//! From the syntax tree of a query to a logical plan.
//!
//! DataFusion plans the scalar expressions. The rest is ours, since scopes, grouping and subqueries
//! must follow PostgreSQL's rules. The plan has only scans, filters, projections, joins, aggregates,
//! windows, sorts, limits, unions, lists and recursion: no expression holds a subquery.

mod expression;
mod from;
mod grouping;
mod output;
mod rows;
mod scope;
mod select;
mod sets;
mod subqueries;
mod windows;
mod with;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, SetExpr};
use hashbrown::HashSet;

use self::output::Tail;
use self::scope::{Clause, Level, Named, Rows};
use self::with::Local;
use super::build::{self, Names, refuse};
use super::relations::Relations;
use super::size;
use crate::error::{external, refuse_any};

/// The plan of a query that has been bound. A column has the name that the user sees, with a suffix
/// if an earlier one has that name too.
pub(super) fn plan(query: ast::Query, relations: &Relations) -> Result<LogicalPlan> {
    let names = &Names::default();
    let mut translator =
        Translator { relations, names, levels: Vec::new(), locals: Vec::new(), expanded_nodes: 0 };
    let Rows { plan, columns } = translator.query(query)?;
    size::check_depth(&plan)?;
    let mut taken = HashSet::new();
    let shown = |named: &Named| match taken.insert(named.name.clone()) {
        true if named.column.name == named.name => named.expr(),
        true => named.expr().alias(&named.name),
        false => names.define(named.expr(), &named.name).0,
    };
    let shown: Vec<_> = columns.iter().map(shown).collect();
    if shown.iter().all(|value| matches!(value, Expr::Column(_))) {
        Ok(plan)
    } else {
        build::project(plan, shown)
    }
}

struct Translator<'a> {
    relations: &'a Relations<'a>,
    names: &'a Names,
    /// The SELECTs around the node at hand, from the outermost.
    levels: Vec<Level<'a>>,
    locals: Vec<Local>,
    /// The size of what comparisons of rows have been written out to.
    expanded_nodes: usize,
}

impl<'a> Translator<'a> {
    fn level(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("an expression is read within a level")
    }

    /// Reads expressions in a new level, and returns it with what they left there.
    fn in_level<T>(
        &mut self,
        clause: Clause,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Level<'a>)> {
        self.levels.push(Level::new(self.names, clause));
        let read = read(self)?;
        Ok((read, self.levels.pop().expect("it was pushed")))
    }

    fn query(&mut self, mut query: ast::Query) -> Result<Rows> {
        let tail = Tail::take(&mut query)?;
        self.query_with(query, tail)
    }

    fn query_with(&mut self, query: ast::Query, mut tail: Tail) -> Result<Rows> {
        refuse_any(&[
            (query.for_clause.is_some(), "FOR XML or FOR JSON"),
            (query.settings.is_some() || query.format_clause.is_some(), "SETTINGS or FORMAT"),
            (!query.pipe_operators.is_empty(), "|>"),
        ])
        .map_err(external)?;
        let locals = self.locals.len();
        query.with.map(|with| self.with(with)).transpose()?;
        let rows = match *query.body {
            SetExpr::Select(select) => self.select(*select, tail)?,
            // In `(SELECT ... ORDER BY a) LIMIT 1`, both clauses are the SELECT's.
            SetExpr::Query(mut inner) => {
                let own = Tail::take(&mut inner)?;
                if own.is_bounded() {
                    let rows = self.query_with(*inner, own)?;
                    self.follow(rows, tail)?
                } else {
                    tail.order = if tail.order.is_empty() { own.order } else { tail.order };
                    self.query_with(*inner, tail)?
                }
            }
            body => {
                let rows = self.body(body)?;
                self.follow(rows, tail)?
            }
        };
        self.locals.truncate(locals);
        Ok(rows)
    }

    fn body(&mut self, body: SetExpr) -> Result<Rows> {
        match body {
            SetExpr::Select(select) => self.select(*select, Tail::default()),
            SetExpr::Query(query) => self.query(*query),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                self.set_operation(*left, op, sets::is_all(set_quantifier)?, *right)
            }
            SetExpr::Values(values) => self.values(values),
            SetExpr::Table(_) => {
                refuse!(Unsupported, "TABLE is not supported. Write SELECT * FROM")
            }
            _ => refuse!(Unsupported, "a write inside a query, or after WITH, is not supported"),
        }
    }
}

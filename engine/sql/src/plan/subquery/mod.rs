//! Subqueries in expressions, as plain joins and aggregates.
//!
//! In an expression, a subquery first stands as a column that no plan has. Where the expression is
//! put to use, the subquery is joined to the rows at hand, and the column gives way to a value:
//!
//! ```text
//! WHERE [NOT] EXISTS, IN      a semi join, or an anti join
//! EXISTS, IN, ANY elsewhere   a left join with a count of the matching rows
//! (SELECT max(x) ...)         a left join with that aggregate, grouped by what is correlated
//! (SELECT x ...)              the same with count(*) and any x, and a check of the count
//! ```

mod attach;
mod domain;
mod lateral;
mod outer;
mod peel;
mod single;
mod thin;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use hashbrown::{HashMap, HashSet};

use self::attach::Attaching;
pub(super) use self::lateral::join_lateral;
pub(super) use self::outer::{correlation, lower, outer_columns};
use super::build::{self, Names};

#[derive(Clone)]
pub(super) struct Subquery {
    pub plan: LogicalPlan,
    /// An expression over a row of `plan` and a row of the query that holds it.
    pub value: Expr,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// The value for its one row, or NULL if it has none.
    Scalar,
    /// Whether the value is true for some row. If not, it is NULL if the value is for some row.
    Any,
}

/// The subqueries of one SELECT, by the columns that stand for them.
pub(super) struct Subqueries<'a> {
    pub names: &'a Names,
    pub pending: HashMap<Column, Subquery>,
}

impl<'a> Subqueries<'a> {
    pub fn new(names: &'a Names) -> Self {
        Self { names, pending: HashMap::new() }
    }

    pub fn are_in(&self, expr: &Expr) -> bool {
        !self.pending.is_empty() && expr.column_refs().iter().any(|c| self.pending.contains_key(*c))
    }

    /// The columns that an expression uses, and those that its subqueries use.
    pub fn columns_of(&self, expr: &Expr) -> Result<HashSet<Column>> {
        let mut columns = HashSet::new();
        for column in expr.column_refs() {
            if let Some(subquery) = self.pending.get(column) {
                columns.extend(outer_columns(&subquery.plan)?);
                columns.extend(self.columns_of(&subquery.value)?);
            }
            columns.insert(column.clone());
        }
        Ok(columns)
    }

    /// Joins to `input` what some expressions need, and has them use it. It keeps each row once.
    pub fn attach<'e>(
        &self,
        input: LogicalPlan,
        exprs: impl IntoIterator<Item = &'e mut Expr>,
    ) -> Result<LogicalPlan> {
        let mut attaching = Attaching::new(self, input);
        for expr in exprs.into_iter().filter(|expr| self.are_in(expr)) {
            *expr = attaching.resolve(std::mem::take(expr), false)?;
        }
        Ok(attaching.plan)
    }

    /// The rows of `input` that meet all the conditions.
    pub fn filter(&self, input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
        let (nested, plain): (Vec<_>, _) = conditions.into_iter().partition(|c| self.are_in(c));
        // Outer references go on top, where the outer query can peel them off.
        let (mut last, first): (Vec<_>, _) = plain.into_iter().partition(Expr::contains_outer);
        let mut attaching = Attaching::new(self, build::filter(input, first)?);
        for condition in nested {
            if !attaching.restrict(&condition)? {
                last.push(attaching.resolve(condition, true)?);
            }
        }
        build::filter(attaching.plan, last)
    }
}

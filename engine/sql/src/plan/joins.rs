//! The order in which the items of a FROM are joined.
//!
//! Inner joins and commas are gathered with all their conditions. Then, from the most restricted
//! item on, the next is always one that an equality ties to those before it, if there is one. So no
//! product is formed that the conditions could avoid. Which side of each join is hashed is decided
//! later, by the sizes of the tables.

use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, JoinType, LogicalPlan, Operator};
use hashbrown::HashMap;

use super::build::{self, all_columns, refuse};
use super::subquery::{Subqueries, correlation, join_lateral, lower, outer_columns};

const MAX_ITEMS: usize = 256;

#[derive(Default)]
pub(super) struct Joins {
    items: Vec<Item>,
    conditions: Vec<Expr>,
}

struct Item {
    plan: LogicalPlan,
    /// The ON of a LEFT JOIN LATERAL. It waits here so that WHERE can first thin out its left side.
    outer: Option<Vec<Expr>>,
}

/// A condition that has not been put in the plan.
struct Term {
    expr: Expr,
    /// The items that it uses and that have not been joined.
    missing: Vec<usize>,
}

/// How good it is to join an item next, from the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tie {
    None,
    Condition,
    Lateral,
    Equality,
    /// An equality with its key, which adds no row.
    Key,
}

impl Joins {
    pub fn of(plan: LogicalPlan) -> Self {
        Self { items: vec![Item { plan, outer: None }], conditions: Vec::new() }
    }

    pub fn restrict(&mut self, conditions: impl IntoIterator<Item = Expr>) {
        self.conditions.extend(conditions.into_iter().flat_map(split_conjunction_owned));
    }

    pub fn inner(&mut self, right: Self) {
        self.items.extend(right.items);
        self.conditions.extend(right.conditions);
    }

    /// Whether one of its items refers to the columns of `other`.
    pub fn refers_to(&self, other: &Self) -> Result<bool> {
        self.items.iter().try_fold(false, |found, item| Ok(found || other.feeds(&item.plan)?))
    }

    fn feeds(&self, plan: &LogicalPlan) -> Result<bool> {
        let has = |column| self.items.iter().any(|item| item.plan.schema().has_column(column));
        Ok(outer_columns(plan)?.iter().any(has))
    }

    /// A LEFT or a FULL JOIN.
    pub fn outer(
        mut self,
        kind: JoinType,
        right: Self,
        mut on: Vec<Expr>,
        subqueries: &Subqueries,
    ) -> Result<Self> {
        let mut right = right.finish(subqueries)?;
        let is_nested = on.iter().any(|condition| subqueries.are_in(condition));
        if !is_nested && self.feeds(&right)? {
            self.items.push(Item { plan: right, outer: Some(on) });
            return Ok(self);
        }
        let mut left = self.finish(subqueries)?;
        if is_nested {
            (left, right) = attach_to_sides(left, right, &mut on, subqueries)?;
        }
        if on.iter().any(|condition| subqueries.are_in(condition)) {
            if kind == JoinType::Full {
                refuse!(
                    Unsupported,
                    "a subquery in the ON of a FULL JOIN cannot refer to both sides"
                );
            }
            right = matching(&left, right, std::mem::take(&mut on), subqueries)?;
        }
        Ok(Self::of(join_lateral(left, kind, right, on, subqueries.names)?))
    }

    pub fn finish(self, subqueries: &Subqueries) -> Result<LogicalPlan> {
        let Self { items, conditions } = self;
        if items.len() > MAX_ITEMS {
            refuse!(Limit, "FROM is past the limit of {MAX_ITEMS} tables");
        }
        let columns = |(place, item): (usize, &Item)| {
            item.plan.schema().columns().into_iter().map(move |column| (column, place))
        };
        let owners: HashMap<_, _> = items.iter().enumerate().flat_map(columns).collect();
        let (mut terms, mut last) = (Vec::new(), Vec::new());
        for expr in conditions {
            let missing = owners_of(expr.column_refs(), &owners);
            let stays = subqueries.are_in(&expr) || expr.contains_outer() || expr.is_volatile();
            match stays || missing.is_empty() || items.len() == 1 {
                true => last.push(expr),
                false => terms.push(Term { expr, missing }),
            }
        }
        let mut waiting = Vec::new();
        for item in items {
            let mut used = outer_columns(&item.plan)?;
            used.extend(item.outer.iter().flatten().flat_map(Expr::column_refs).cloned());
            waiting.push(Some(Waiting::new(item, waiting.len(), &used, &owners, &mut terms)?));
        }
        let mut plan = None;
        while let Some(place) = choose(&waiting, &terms, &owners) {
            let Item { plan: right, outer } = waiting[place].take().expect("it was waiting").item;
            terms.iter_mut().for_each(|term| term.missing.retain(|&other| other != place));
            let ready = terms.extract_if(.., |term| term.missing.is_empty());
            let (ready, names) = (ready.map(|term| term.expr).collect(), subqueries.names);
            plan = Some(match (plan, outer) {
                (None, _) => build::filter(right, ready)?,
                (Some(left), None) => join_lateral(left, JoinType::Inner, right, ready, names)?,
                (Some(left), Some(on)) => {
                    build::filter(join_lateral(left, JoinType::Left, right, on, names)?, ready)?
                }
            });
        }
        subqueries.filter(plan.unwrap_or_else(build::one_row), last)
    }
}

/// An item that has not been joined.
struct Waiting {
    item: Item,
    /// The items that it refers to.
    needs: Vec<usize>,
    /// 2 if it has an equality of its own, and 1 if it has another condition.
    restriction: u8,
}

impl Waiting {
    /// Takes the terms that are about this item alone.
    fn new(
        mut item: Item,
        place: usize,
        used: &[Column],
        owners: &HashMap<Column, usize>,
        terms: &mut Vec<Term>,
    ) -> Result<Self> {
        let mut needs = owners_of(used, owners);
        needs.retain(|&other| other != place);
        let own = terms.extract_if(.., |term| item.outer.is_none() && term.missing == [place]);
        let own: Vec<_> = own.map(|term| term.expr).collect();
        let restriction = own.iter().map(|term| 1 + u8::from(equated(term).is_some())).max();
        item.plan = build::filter(item.plan, own)?;
        Ok(Self { item, needs, restriction: restriction.unwrap_or(0) })
    }
}

fn owners_of<'c>(
    columns: impl IntoIterator<Item = &'c Column>,
    owners: &HashMap<Column, usize>,
) -> Vec<usize> {
    let mut places: Vec<_> = columns.into_iter().filter_map(|c| owners.get(c).copied()).collect();
    places.sort_unstable();
    places.dedup();
    places
}

fn equated(term: &Expr) -> Option<[&Expr; 2]> {
    match term {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => Some([left, right]),
        _ => None,
    }
}

/// The item to join next. Of two that are as good, it is the one that was written first.
fn choose(
    waiting: &[Option<Waiting>],
    terms: &[Term],
    owners: &HashMap<Column, usize>,
) -> Option<usize> {
    let mut ties = vec![Tie::None; waiting.len()];
    for term in terms {
        let [place] = term.missing[..] else { continue };
        let schema = waiting[place].as_ref()?.item.plan.schema();
        let is_own = |side: &&Expr| owners_of(side.column_refs(), owners) == [place];
        let tie = match equated(&term.expr).and_then(|sides| sides.into_iter().find(is_own)) {
            Some(side) if build::is_key(side, schema) => Tie::Key,
            Some(_) => Tie::Equality,
            None => Tie::Condition,
        };
        ties[place] = ties[place].max(tie);
    }
    let rank = |(place, next): (usize, &Option<Waiting>)| {
        let next = next.as_ref()?;
        let tie = if next.needs.is_empty() { ties[place] } else { Tie::Lateral };
        let restriction = if waiting.len() > 2 { next.restriction } else { 0 };
        let is_ready = next.needs.iter().all(|&other| waiting[other].is_none());
        is_ready.then_some((tie, restriction, std::cmp::Reverse(place)))
    };
    waiting.iter().enumerate().filter_map(rank).max().map(|(_, _, place)| place.0)
}

/// Computes each subquery of an outer join's ON that refers to one side only, on that side.
fn attach_to_sides(
    mut left: LogicalPlan,
    mut right: LogicalPlan,
    on: &mut [Expr],
    subqueries: &Subqueries,
) -> Result<(LogicalPlan, LogicalPlan)> {
    for condition in on {
        let mut pending: Vec<Column> = condition.column_refs().into_iter().cloned().collect();
        pending.retain(|column| subqueries.pending.contains_key(column));
        pending.sort();
        for column in pending {
            let mut value = Expr::Column(column.clone());
            let used = subqueries.columns_of(&value)?;
            let uses = |side: &LogicalPlan| used.iter().any(|c| side.schema().has_column(c));
            if !uses(&right) {
                left = subqueries.attach(left, [&mut value])?;
            } else if !uses(&left) {
                right = subqueries.attach(right, [&mut value])?;
            }
            *condition = build::substitute(std::mem::take(condition), &[(column, value)].into())?;
        }
    }
    Ok((left, right))
}

/// The rows of `right` that meet `on`, as a subquery that refers to a row of `left`.
fn matching(
    left: &LogicalPlan,
    right: LogicalPlan,
    on: Vec<Expr>,
    subqueries: &Subqueries,
) -> Result<LogicalPlan> {
    let mut used = correlation(&right, left.schema())?;
    for condition in &on {
        used.extend(subqueries.columns_of(condition)?);
    }
    // The left's columns are repeated under their own names, which is how `on` knows them.
    let repeat = |column: Column| {
        let value = lower(column.clone().into(), left.schema())?;
        Ok(value.alias_qualified(column.relation, column.name))
    };
    let repeated = left.schema().columns().into_iter().filter(|column| used.contains(column));
    let own = all_columns(&right);
    let both = build::extend(right, repeated.map(repeat).collect::<Result<_>>()?)?;
    build::project(subqueries.filter(both, on)?, own)
}

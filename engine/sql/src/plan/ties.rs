//! Ties are broken by the remaining columns, so that no result depends on the order in which rows
//! happen to come, and a view equals its query.
//!
//! A sort under a LIMIT, and a window whose values depend on the order among peers, get a last key
//! that holds the columns which the query goes on to use. Rows that still tie look the same to it:
//!
//! ```text
//! SELECT a FROM (SELECT * FROM t ORDER BY x LIMIT 3)      ORDER BY x, ties(a, x)
//! ```
//!
//! That key orders a window's peers, and they stay peers. A view's ties are settled within its own
//! query, so they are the same whichever of its columns a reader takes.

mod key;
mod run;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr::{Sort, WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{
    self as logical, Expr, Limit, LogicalPlan, SubqueryAlias, Window, WindowFrameUnits,
};
use hashbrown::{HashMap, HashSet};

pub use self::key::split_ties;
use self::key::{has_ties, ties};
pub(crate) use self::run::{KeepPeers, spell_out_ties};
use super::build::{self, all_columns};
use crate::functions::ignores_order;

/// Breaks the ties of a plan that has not been optimised. A LIMIT with no order at the top of a
/// statement is left to take the first rows that come, unless the plan `is_view`.
pub(super) fn plan(plan: LogicalPlan, is_view: bool) -> Result<LogicalPlan> {
    if !plan.exists(|node| Ok(is_open(node)))? {
        return Ok(plan);
    }
    let mut breaker = Breaker::default();
    breaker.note(&plan, plan.schema().columns().into_iter().collect())?;
    breaker.settle(plan, !is_view)
}

/// The rows of a plan in no order that a LIMIT or a window above it would follow. The optimiser
/// drops the step that says so.
pub(super) fn unordered(plan: LogicalPlan) -> LogicalPlan {
    LogicalPlan::Limit(Limit { skip: None, fetch: None, input: plan.into() })
}

/// The call in one of a window step's expressions.
pub fn window_call(expr: &Expr) -> Option<&WindowFunction> {
    match expr {
        Expr::Alias(alias) => window_call(&alias.expr),
        Expr::WindowFunction(call) => Some(call),
        _ => None,
    }
}

/// Changes the call in each of a window step's expressions.
pub(super) fn change_calls(exprs: &mut [Expr], mut change: impl FnMut(&mut WindowFunction)) {
    for mut expr in exprs {
        while let Expr::Alias(alias) = expr {
            expr = &mut alias.expr;
        }
        if let Expr::WindowFunction(call) = expr {
            change(call);
        }
    }
}

/// Whether a call's value can depend on the order among peers.
fn follows_ties(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    match &call.fun {
        WindowFunctionDefinition::WindowUDF(function) => matches!(
            function.name(),
            "row_number" | "ntile" | "lag" | "lead" | "first_value" | "last_value" | "nth_value"
        ),
        WindowFunctionDefinition::AggregateUDF(function) => {
            let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
            !ignores_order(function.name()) || (frame.units == WindowFrameUnits::Rows && !is_whole)
        }
    }
}

/// Whether a step has ties that are yet to be broken.
fn is_open(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Limit(Limit { skip: None, fetch: None, .. }) => false,
        LogicalPlan::Limit(limit) => {
            !matches!(&*limit.input, LogicalPlan::Sort(sort) if has_ties(&sort.expr))
        }
        LogicalPlan::Window(window) => {
            let mut calls = window.window_expr.iter().filter_map(window_call);
            calls.any(|call| follows_ties(call) && !has_ties(&call.params.order_by))
        }
        _ => false,
    }
}

#[derive(Default)]
struct Breaker {
    /// What is used of each open step, which is known by its last column. A WITH query that is read
    /// twice is in the plan twice, and both copies must choose the same rows.
    used: HashMap<Option<Column>, HashSet<Column>>,
    /// How many keys and columns it has made.
    made: usize,
}

impl Breaker {
    /// Notes what is used of the open steps of a plan, given what is used of the plan itself.
    fn note(&mut self, node: &LogicalPlan, mut used: HashSet<Column>) -> Result<()> {
        use LogicalPlan::{Aggregate, Filter, Join, Limit, Projection, Sort, Unnest, Window};
        let columns = node.schema().columns();
        match node {
            Projection(projection) => {
                let exprs = projection.expr.iter().zip(&columns).filter(|(_, c)| used.contains(*c));
                used = exprs.flat_map(|(expr, _)| expr.column_refs()).cloned().collect();
            }
            Aggregate(_) | Filter(_) | Join(_) | Limit(_) | Sort(_) | Unnest(_) | Window(_) => {
                if matches!(node, Aggregate(_)) {
                    used.clear();
                }
                node.apply_expressions(|expr| {
                    used.extend(expr.column_refs().into_iter().cloned());
                    Ok(TreeNodeRecursion::Continue)
                })?;
            }
            // These take their inputs' columns by place.
            _ => {
                let is_plain =
                    matches!(node, LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_));
                return node.inputs().into_iter().try_for_each(|input| {
                    let given = input.schema().columns().into_iter().enumerate();
                    let given = given.filter(|(at, _)| !is_plain || used.contains(&columns[*at]));
                    self.note(input, given.map(|(_, column)| column).collect())
                });
            }
        }
        if is_open(node) {
            let known = self.used.entry(columns.last().cloned()).or_default();
            known.extend(used.iter().cloned());
            // A key may leave values that differ equal, as a day and 24 hours are.
            if let Limit(limit) = node
                && let Sort(sort) = &*limit.input
            {
                known.extend(sort.expr.iter().flat_map(|key| key.expr.column_refs()).cloned());
            }
        }
        node.inputs().into_iter().try_for_each(|input| self.note(input, used.clone()))
    }

    fn settle(&mut self, node: LogicalPlan, is_top: bool) -> Result<LogicalPlan> {
        let is_input_top = is_top && matches!(node, LogicalPlan::Projection(_));
        let node =
            node.map_children(|input| self.settle(input, is_input_top).map(Transformed::yes))?.data;
        if !is_open(&node) {
            return Ok(node);
        }
        let (shown, input) = (all_columns(&node), node.inputs()[0]);
        let used = &self.used[&node.schema().columns().pop()];
        let used = input.schema().columns().into_iter().filter(|column| used.contains(column));
        let used: Vec<_> = used.map(Expr::Column).collect();
        let node = match node {
            LogicalPlan::Limit(limit) => self.limit(limit, used, is_top)?,
            LogicalPlan::Window(window) => self.window(window, used)?,
            other => other,
        };
        let has_more = node.schema().fields().len() > shown.len();
        if has_more { build::project(node, shown) } else { Ok(node) }
    }

    fn limit(&mut self, limit: Limit, used: Vec<Expr>, is_top: bool) -> Result<LogicalPlan> {
        let (input, mut order) = match &*limit.input {
            LogicalPlan::Sort(sort) => (sort.input.clone(), sort.expr.clone()),
            _ => match self.carry(&limit.input)? {
                Some((input, order)) => (input.into(), self.keys(&order, &[])),
                None if is_top || used.is_empty() => return Ok(LogicalPlan::Limit(limit)),
                None => (limit.input.clone(), Vec::new()),
            },
        };
        order.extend(self.keys(&[], &used));
        let sorted = LogicalPlan::Sort(logical::Sort { expr: order, input, fetch: None });
        Ok(LogicalPlan::Limit(Limit { input: sorted.into(), ..limit }))
    }

    fn window(&mut self, window: Window, used: Vec<Expr>) -> Result<LogicalPlan> {
        let Window { input, mut window_expr, .. } = window;
        let calls = window_expr.iter().filter_map(window_call);
        let has_order =
            calls.flat_map(|call| &call.params.order_by).any(|key| key.expr.any_column_refs());
        let carried = if has_order { None } else { self.carry(&input)? };
        let (input, order) = carried.unwrap_or_else(|| (Arc::unwrap_or_clone(input), Vec::new()));
        change_calls(&mut window_expr, |call| {
            call.params.order_by.extend(self.keys(&order, &used))
        });
        build::window(input, window_expr)
    }

    /// The keys that break ties by an `order`, and then by the `used` columns.
    fn keys(&mut self, order: &[Sort], used: &[Expr]) -> Vec<Sort> {
        let ordered = order.iter().map(|key| (vec![key.expr.clone()], key.asc, key.nulls_first));
        let rest = (!used.is_empty()).then(|| (used.to_vec(), true, false));
        let key = |(columns, ascending, nulls_first)| {
            self.made += 1;
            ties(self.made, columns).sort(ascending, nulls_first)
        };
        ordered.chain(rest).map(key).collect()
    }

    /// If a subquery's ORDER BY gives a plan its order, the plan with the columns of that order
    /// added. Users count on it in `SELECT row_number() OVER () FROM (SELECT ... ORDER BY x)`.
    fn carry(&mut self, plan: &LogicalPlan) -> Result<Option<(LogicalPlan, Vec<Sort>)>> {
        use LogicalPlan::{Filter, Projection, SubqueryAlias as Alias};
        match plan {
            LogicalPlan::Sort(sort) => {
                let (keys, ties) = split_ties(&sort.expr);
                return Ok(Some((plan.clone(), [keys, &ties].concat())));
            }
            LogicalPlan::Limit(limit) if limit.skip.is_some() || limit.fetch.is_some() => {}
            Filter(_) | Projection(_) | Alias(_) => {}
            _ => return Ok(None),
        }
        let Some((input, mut order)) = self.carry(plan.inputs()[0])? else { return Ok(None) };
        let mut exprs = match plan {
            Projection(projection) => projection.expr.clone(),
            Alias(alias) => all_columns(&alias.input),
            _ => return Ok(Some((plan.with_new_exprs(plan.expressions(), vec![input])?, order))),
        };
        let width = exprs.len();
        for key in &order {
            self.made += 1;
            exprs.push(key.expr.clone().alias(format!("order\0{}\0", self.made)));
        }
        let mut carried = build::project(input, exprs)?;
        if let Alias(alias) = plan {
            carried = Alias(SubqueryAlias::try_new(carried.into(), alias.alias.clone())?);
        }
        order.iter_mut().zip(all_columns(&carried).split_off(width)).for_each(|(k, c)| k.expr = c);
        Ok(Some((carried, order)))
    }
}

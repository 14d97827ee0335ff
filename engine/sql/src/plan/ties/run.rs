//! Ties as DataFusion can run them.
//!
//! It takes every key of a window's order to part peers. So where peers matter, the calls go without
//! the ties, and a first call that has them makes the step ask for its rows in that order:
//!
//! ```text
//! rank() OVER (ORDER BY x, ties(a))      row_number() OVER (ORDER BY x, a), rank() OVER (ORDER BY x)
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{Sort, WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{Expr, LogicalPlan, Window, WindowFrame, WindowFrameUnits};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec, WindowExpr};
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode};
use freshet_storage::data::SqlType;

use super::key::{has_ties, split_ties, ties};
use super::{change_calls, follows_ties, window_call};
use crate::plan::build::{self, all_columns};
use crate::plan::operands::type_of;

/// The name of the call that is only there for its order.
const LEADER: &str = "\0ties";
/// So many columns are keys of their own, which are quicker than bytes and which an index can serve.
/// A sort with a limit takes time by the square of its keys.
const MAX_OWN_KEYS: usize = 4;

/// Readies the ties of an optimised plan for the physical planner, which must have [`KeepPeers`].
pub(crate) fn spell_out_ties(plan: LogicalPlan) -> Result<LogicalPlan> {
    let spelled = plan.transform_up(|node| match node {
        LogicalPlan::Sort(mut sort) if has_ties(&sort.expr) => {
            sort.expr = spelled(&sort.expr, &[], sort.input.schema());
            Ok(Transformed::yes(LogicalPlan::Sort(sort)))
        }
        LogicalPlan::Window(step) => window(step).map(Transformed::yes),
        _ => Ok(Transformed::no(node)),
    });
    Ok(spelled?.data)
}

/// Whether values that DataFusion compares as equal are the same, and others sort as their keys do.
fn sorts_exactly(sql_type: SqlType) -> bool {
    use SqlType::*;
    !matches!(sql_type, Float | Interval | Json | Vector { .. } | Geometry | Array(_))
}

fn spelled(order: &[Sort], partition: &[Expr], schema: &DFSchema) -> Vec<Sort> {
    let (keys, columns) = split_ties(order);
    let (mut order, mut bundle) = (keys.to_vec(), Vec::new());
    let bundled = |bundle: &mut Vec<Expr>| {
        (!bundle.is_empty()).then(|| ties(0, std::mem::take(bundle)).sort(true, false))
    };
    for column in columns {
        let is_exact = type_of(&column.expr, schema).is_none_or(sorts_exactly);
        let mut earlier = order.iter().map(|key| &key.expr).chain(partition);
        if is_exact && earlier.any(|key| *key == column.expr) {
            continue;
        }
        let has_room = bundle.is_empty() && order.len() < keys.len() + MAX_OWN_KEYS;
        if column.asc && !column.nulls_first && !(is_exact && has_room) {
            bundle.push(column.expr);
            continue;
        }
        order.extend(bundled(&mut bundle));
        if is_exact {
            order.push(column);
        } else {
            order.push(column.expr.clone().is_null().sort(!column.nulls_first, false));
            order.push(ties(0, vec![column.expr]).sort(column.asc, false));
        }
    }
    order.extend(bundled(&mut bundle));
    order
}

/// Whether a call's value depends on which rows are peers.
fn needs_peers(call: &WindowFunction) -> bool {
    let by_peers = call.params.window_frame.units != WindowFrameUnits::Rows;
    match &call.fun {
        WindowFunctionDefinition::AggregateUDF(_) => by_peers,
        WindowFunctionDefinition::WindowUDF(function) => match function.name() {
            "row_number" | "ntile" | "lag" | "lead" => false,
            "first_value" | "last_value" | "nth_value" => by_peers,
            _ => true,
        },
    }
}

fn window(mut step: Window) -> Result<LogicalPlan> {
    let calls = || step.window_expr.iter().filter_map(window_call);
    let Some(first) = calls().next().filter(|call| has_ties(&call.params.order_by)) else {
        return Ok(LogicalPlan::Window(step));
    };
    let partition = first.params.partition_by.clone();
    let order = spelled(&first.params.order_by, &partition, step.input.schema());
    let keys = split_ties(&first.params.order_by).0.to_vec();
    let is_ordered = order.len() > keys.len() && calls().any(follows_ties);
    let needs_leader = is_ordered && calls().any(needs_peers);
    let own = if is_ordered && !needs_leader { &order } else { &keys };
    change_calls(&mut step.window_expr, |call| call.params.order_by = own.clone());
    if !needs_leader {
        return Ok(LogicalPlan::Window(step));
    }
    let mut leader = WindowFunction::new(row_number_udwf(), Vec::new());
    leader.params.window_frame = WindowFrame::new(Some(true));
    (leader.params.partition_by, leader.params.order_by) = (partition, order);
    let shown = all_columns(&LogicalPlan::Window(step.clone()));
    let led = build::window((*step.input).clone(), vec![Expr::from(leader).alias(LEADER)])?;
    build::project(build::window(led, step.window_expr)?, shown)
}

/// Makes one operator of a window and the leader under it, before any sort is placed between them.
/// An operator takes its order from its first call.
#[derive(Debug)]
pub(crate) struct KeepPeers;

fn calls_of(operator: &Arc<dyn ExecutionPlan>) -> Option<&[Arc<dyn WindowExpr>]> {
    let whole = operator.downcast_ref().map(WindowAggExec::window_expr);
    whole.or_else(|| operator.downcast_ref().map(BoundedWindowAggExec::window_expr))
}

impl PhysicalOptimizerRule for KeepPeers {
    fn name(&self) -> &str {
        "keep_peers"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let merged = plan.transform_up(|node| {
            let Some(calls) = calls_of(&node) else { return Ok(Transformed::no(node)) };
            let below = node.children()[0];
            let Some(leader) = calls_of(below).filter(|calls| calls[0].name() == LEADER) else {
                return Ok(Transformed::no(node));
            };
            let (calls, input) = ([leader, calls].concat(), below.children()[0].clone());
            Ok(Transformed::yes(match node.is::<WindowAggExec>() {
                true => Arc::new(WindowAggExec::try_new(calls, input, false)?) as _,
                false => {
                    let mode = InputOrderMode::Sorted;
                    Arc::new(BoundedWindowAggExec::try_new(calls, input, mode, false)?) as _
                }
            }))
        });
        Ok(merged?.data)
    }
}

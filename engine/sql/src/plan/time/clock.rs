//! `now()` in a materialized view.
//!
//! A flow can follow the clock only where it is compared with a time of the row, since then it
//! knows when each row enters or leaves. Such conditions get filters of their own. A filter holds
//! the rows that it will let go, so it stays above an aggregate, and is lifted over one of a stream:
//!
//! ```text
//! written   Aggregate by window_end  <-  Filter window_end > now() AND kind = 'a'
//! planned   Filter window_end > now()  <-  Aggregate by window_end  <-  Filter kind = 'a'
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, Join, JoinType, LogicalPlan, Operator, lit,
};
use freshet_storage::data::SqlType;
use freshet_storage::{Definition, TimeStep};

use super::{Marker, time_steps};
use crate::plan::build::{self, chain, refuse};
use crate::plan::correct::{compares, rewrite};
use crate::scanned_relation;

/// A comparison of the clock, after some steps, with a time of the row.
pub struct ClockTest<'a> {
    /// The steps from `now()`.
    pub steps: Vec<TimeStep>,
    /// The comparison, with the clock on its left.
    pub operator: Operator,
    /// What the clock is compared with.
    pub time: &'a Expr,
}

/// Whether an expression is the timestamp of the commit that a flow is at.
pub fn is_clock(expr: &Expr) -> bool {
    Marker::is_called(Marker::CLOCK, expr)
}

/// Whether an expression holds the clock.
pub fn reads_clock(expr: &Expr) -> bool {
    expr.exists(|part| Ok(is_clock(part))).unwrap_or(true)
}

/// Whether a view's plan reads the clock, or a view that does.
pub(crate) fn follows_clock(plan: &LogicalPlan) -> bool {
    let follows = |node: &LogicalPlan| {
        Ok(match node {
            LogicalPlan::Filter(filter) => reads_clock(&filter.predicate),
            LogicalPlan::TableScan(scan) => scanned_relation(scan)
                .is_some_and(|read| read.view.iter().any(|view| view.follows_clock)),
            _ => false,
        })
    };
    plan.exists(follows).unwrap_or(true)
}

/// The comparisons with the clock in a condition, unless it has another use of the clock.
pub fn clock_tests(condition: &Expr) -> Option<Vec<ClockTest<'_>>> {
    fn test<'a>(clock: &'a Expr, operator: Operator, time: &'a Expr) -> Option<ClockTest<'a>> {
        let (origin, steps) = time_steps(clock);
        (is_clock(origin) && !reads_clock(time)).then_some(ClockTest { steps, operator, time })
    }
    let (mut tests, mut has_other) = (Vec::new(), false);
    _ = condition.apply(|part| {
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = part
            && compares(*op)
            && let Some(test) = test(left, *op, right).or_else(|| test(right, op.swap()?, left))
        {
            tests.push(test);
            return Ok(TreeNodeRecursion::Jump);
        }
        has_other |= is_clock(part);
        Ok(TreeNodeRecursion::Continue)
    });
    (!has_other).then_some(tests)
}

/// Puts the clock in the place of `now()`, and takes it out of joins and from under the windows of
/// a stream. It comes before the optimiser.
pub(in crate::plan) fn lift_clock_filters(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = rewrite(plan, |expr, _| match &expr {
        Expr::ScalarFunction(call) if call.name() == "now" && call.args.is_empty() => {
            Ok(Transformed::yes(Marker::call(Marker::CLOCK, SqlType::TimestampTz)))
        }
        _ => Ok(Transformed::no(expr)),
    })?;
    let lifted = plan.transform_up(|node| match node {
        LogicalPlan::Join(join) if join.filter.as_ref().is_some_and(reads_clock) => {
            out_of_join(join).map(Transformed::yes)
        }
        LogicalPlan::Aggregate(aggregate) => over_groups(aggregate),
        _ => Ok(Transformed::no(node)),
    });
    Ok(lifted?.data)
}

/// A condition on a side whose rows appear only if they match may as well filter that side.
fn out_of_join(mut join: Join) -> Result<LogicalPlan> {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, Right};
    let mut terms = join.filter.take().map_or(Vec::new(), split_conjunction_owned);
    let filters_left = matches!(join.join_type, Inner | Right | LeftSemi);
    let filters_right = matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark);
    for (side, can) in [(&mut join.left, filters_left), (&mut join.right, filters_right)] {
        let has = |column: &Column| side.schema().has_column(column);
        let is_own = |term: &mut Expr| reads_clock(term) && term.column_refs().into_iter().all(has);
        let own = terms.extract_if(.., |term| can && is_own(term)).collect();
        *side = build::filter((**side).clone(), own)?.into();
    }
    let above = terms.extract_if(.., |term| join.join_type == Inner && reads_clock(term)).collect();
    let always = (join.join_type != Inner).then(|| lit(true));
    join.filter = chain(terms, Operator::And).or(always);
    build::filter(LogicalPlan::Join(join), above)
}

/// Only where a watermark frees the groups. Elsewhere it would keep those that the filter ends.
fn over_groups(mut aggregate: Aggregate) -> Result<Transformed<LogicalPlan>> {
    let has_watermark = |relation: &Definition| {
        relation.stream.iter().any(|stream| stream.event_time.is_some())
            || relation.view.iter().flat_map(|view| &view.horizons).any(|all| !all.is_empty())
    };
    let is_timed = |node: &LogicalPlan| {
        Ok(matches!(node, LogicalPlan::TableScan(scan)
            if scanned_relation(scan).is_some_and(|relation| has_watermark(&relation))))
    };
    let filter = match &*aggregate.input {
        LogicalPlan::Filter(filter)
            if reads_clock(&filter.predicate) && filter.input.exists(is_timed)? =>
        {
            filter.clone()
        }
        _ => return Ok(Transformed::no(LogicalPlan::Aggregate(aggregate))),
    };
    let is_key =
        |column: &Column| aggregate.group_expr.iter().any(|key| key.try_as_col() == Some(column));
    let (above, terms) = split_conjunction_owned(filter.predicate).into_iter().partition(|term| {
        reads_clock(term) && term.any_column_refs() && term.column_refs().into_iter().all(is_key)
    });
    aggregate.input = build::filter(Arc::unwrap_or_clone(filter.input), terms)?.into();
    build::filter(LogicalPlan::Aggregate(aggregate), above).map(Transformed::yes)
}

/// What the optimiser does with a run of filters that reads the clock, in place of pushing it down:
/// the clock's terms stay on top, and the others are free to go on.
pub(in crate::plan) fn keep_clock_filter(
    plan: &LogicalPlan,
) -> Result<Option<Transformed<LogicalPlan>>> {
    let (mut conditions, mut input) = (Vec::new(), plan);
    while let LogicalPlan::Filter(filter) = input {
        conditions.push(&filter.predicate);
        input = &filter.input;
    }
    if !conditions.iter().any(|condition| reads_clock(condition)) {
        return Ok(None);
    }
    let terms = conditions.into_iter().rev().cloned().flat_map(split_conjunction_owned);
    let (timed, others) = terms.partition(reads_clock);
    let kept = build::filter(build::filter(input.clone(), others)?, timed)?;
    let has_changed = kept != *plan;
    Ok(Some(Transformed::new_transformed(kept, has_changed)))
}

/// Refuses a use of the clock that a flow cannot follow.
pub(in crate::plan) fn check_clock(plan: &LogicalPlan) -> Result<()> {
    let check = |node: &LogicalPlan| {
        let Some(misuse) = misuse(node) else { return Ok(TreeNodeRecursion::Continue) };
        refuse!(
            Unsupported,
            "a materialized view can use now() only in WHERE or HAVING, compared with a time of the row, as in: \
             at > now() - INTERVAL '1 hour'. Here it is {misuse}"
        )
    };
    plan.apply(check).map(drop)
}

/// Where a step has the clock, if it cannot have it there.
fn misuse(node: &LogicalPlan) -> Option<&'static str> {
    Some(match node {
        LogicalPlan::Filter(filter) => {
            return clock_tests(&filter.predicate).is_none().then(|| fault(&filter.predicate));
        }
        _ if !node.expressions().iter().any(reads_clock) => return None,
        LogicalPlan::Join(_) => {
            "in the condition of an outer join or a subquery, and not for the optional side alone"
        }
        LogicalPlan::Aggregate(_) => {
            "in GROUP BY or an aggregate, whose groups would change at every commit"
        }
        LogicalPlan::Window(_) | LogicalPlan::Sort(_) => "in a window function or an ORDER BY",
        _ => {
            "in a column's value, which would change at every commit. Compute that column when you read the view"
        }
    })
}

/// What is wrong with a condition that [`clock_tests`] does not take.
fn fault(condition: &Expr) -> &'static str {
    let mut fault = "in no comparison";
    _ = condition.apply(|part| {
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = part
            && compares(*op)
            && clock_tests(part).is_none()
        {
            fault = match [left, right].map(|side| reads_clock(side).then(|| side.any_column_refs())) {
                [Some(_), Some(_)] => "on both sides of a comparison",
                [Some(true), _] | [_, Some(true)] => "on the same side as a column. Move the column to the other side",
                _ => "under something other than + or - a constant INTERVAL, date_trunc, date_bin or a cast",
            };
        }
        Ok(TreeNodeRecursion::Continue)
    });
    fault
}

//! Filters on `now()`, EMIT ON WINDOW CLOSE, and the freeing of state that watermarks have passed.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{self as logical, Expr, ExprSchemable, LogicalPlan, ident};
use freshet_sql::convert_error;
use freshet_sql::time::{ClockTest, clock_tests, is_clock, waits_for_close};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail, error};

use super::{Compiler, Stream, all, columns, expressions, listed, with_referenced};
use crate::append_only::is_append_only;
use crate::operators::{Clock, Deadline, Gate};
use crate::time::{Expiry, Finality, Horizon};

/// The name of the column that a [`Clock`] adds. No other has the suffix 0.
const NOW: &str = "clock\u{0}0";

/// How EXPLAIN marks an operator whose state the watermarks bound.
pub(super) const FREED: &str = "; freed by the watermark";
/// And one whose state follows from a stream, and may grow with it.
const KEPT: &str = "; no watermark frees its state";

impl Compiler {
    /// Says when the errors of the operator that gives `stream` are final.
    pub(super) fn finalising(&mut self, stream: Stream, finality: Option<Finality>) -> Stream {
        if let Stream::Node(node) = stream {
            self.nodes[node].finality = finality;
        }
        stream
    }

    /// Says that the operator that gives `stream` frees its state by itself, with a note for EXPLAIN.
    pub(super) fn freeing(&mut self, stream: Stream, note: Option<&str>) -> Stream {
        if let (Stream::Node(node), Some(note)) = (&stream, note) {
            self.nodes[*node].mark_freed(note);
        }
        stream
    }

    /// Marks the operators above a stream whose state time does not free, once all are connected.
    pub(super) fn mark_kept_state(&mut self) {
        let mut is_above = vec![false; self.nodes.len() + 1];
        self.timed_sources.iter().for_each(|&source| is_above[self.sources[source].to.node] = true);
        for (place, node) in self.nodes.iter_mut().enumerate() {
            if is_above[place] {
                is_above[node.to.node] = true;
                node.mark_if_kept(KEPT);
            }
        }
    }

    /// Has the operator that gives `stream` drop each key that no row of its inputs can reach
    /// again. Its keys begin with the values of each input's expressions.
    pub(super) fn free_by_time(&mut self, stream: &Stream, inputs: &[(&LogicalPlan, &[Expr])]) {
        let (Stream::Node(node), [(first, keys), others @ ..]) = (stream, inputs) else { return };
        let value = |(place, key): (usize, &Expr)| {
            let horizon = Horizon::of(first, key).and_then(|horizon| {
                others.iter().try_fold(horizon, |least, (rows, keys)| {
                    Some(least.min(Horizon::of(rows, &keys[place])?))
                })
            });
            Some((SqlType::holding(&key.get_type(first.schema()).ok()?)?, horizon))
        };
        if let Some(expiry) = Expiry::new(keys.iter().enumerate().map_while(value)) {
            self.nodes[*node].free_by(expiry);
            self.nodes[*node].mark_freed(FREED);
        }
    }

    /// A filter whose rows enter or leave as time passes.
    pub(super) fn timed(&mut self, filter: &logical::Filter, wanted: &[usize]) -> Result<Stream> {
        if waits_for_close(&filter.predicate) {
            return self.on_close(filter, wanted);
        }
        let (schema, condition) = (filter.input.schema(), &filter.predicate);
        let mut held = with_referenced(schema, wanted, [condition])?;
        let tests = clock_tests(condition).ok_or_else(|| error!(Internal, "{condition} varies"))?;
        let label = format!("Clock on {}", listed(tests.iter().map(|test| test.time)));
        let deadline = |ClockTest { steps, operator, time }| {
            let time = expressions(schema, &held, std::slice::from_ref(time))?;
            Ok(Deadline { steps, comparison: operator, time })
        };
        let deadlines = tests.into_iter().map(deadline).collect::<Result<_>>()?;
        let (input, types) = self.stored(&filter.input, columns(schema, &held))?;
        let stamped = self.add([input], Clock::new(types, deadlines), label);
        let stamped = self.freeing(stamped, Some(""));

        held.push(schema.fields().len());
        let now = Schema::new(vec![Field::new(NOW, SqlType::TimestampTz.arrow_type(), false)]);
        let schema = DFSchema::try_from(now).and_then(|now| schema.join(&now));
        let condition = condition.clone().transform(|part| {
            Ok(if is_clock(&part) { Transformed::yes(ident(NOW)) } else { Transformed::no(part) })
        });
        let condition = condition.map_err(convert_error)?.data;
        self.filter(stamped, &schema.map_err(convert_error)?, &held, &condition, wanted)
    }

    /// Rows wait below the select list, which may drop their times or fail on an early result. They
    /// also wait below a filter on `now()`, whose rows are never final.
    fn on_close(&mut self, filter: &logical::Filter, wanted: &[usize]) -> Result<Stream> {
        let (plan, schema) = (&*filter.input, filter.input.schema());
        let horizons = columns(schema, &all(schema)).into_iter().map(|c| Horizon::of(plan, &c));
        let horizons: Vec<_> = horizons.collect();
        let has_horizon = horizons.iter().any(Option::is_some);
        let mut lowered = plan.clone();
        let below = match &mut lowered {
            LogicalPlan::Projection(step) if !has_horizon || !is_append_only(plan) => {
                Some(&mut step.input)
            }
            LogicalPlan::SubqueryAlias(step) => Some(&mut step.input),
            LogicalPlan::Sort(step) if step.fetch.is_none() => Some(&mut step.input),
            LogicalPlan::Filter(step) if !has_horizon => Some(&mut step.input),
            _ => None,
        };
        if let Some(below) = below {
            let waiting = logical::Filter::try_new(filter.predicate.clone(), below.clone());
            *below = Arc::new(LogicalPlan::Filter(waiting.map_err(convert_error)?));
            return self.build(&lowered, wanted);
        }

        let is_held = |place: &usize| wanted.contains(place) || horizons[*place].is_some();
        let held: Vec<_> = all(schema).into_iter().filter(is_held).collect();
        let (input, types) = self.stored(plan, columns(schema, &held))?;
        let values = types.iter().zip(&held).map(|(&t, &place)| (t, horizons[place].clone()));
        let Some(expiry) = Expiry::new(values) else {
            bail!(
                InvalidStatement,
                "EMIT ON WINDOW CLOSE needs a result that a watermark makes final, and {}",
                crate::time::why_unbounded(plan)
            );
        };
        let kept = (0..held.len()).filter(|&place| wanted.contains(&held[place])).collect();
        let closed = self.add([input], Gate::new(types, expiry, kept), "Emit on window close");
        Ok(self.freeing(closed, Some(FREED)))
    }
}

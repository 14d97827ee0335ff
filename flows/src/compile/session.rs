//! SESSION, alone or with the GROUP BY above it.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{self as logical, Expr, ExprSchemable, LogicalPlan};
use freshet_sql::time::{Sessions, time_steps};
use freshet_storage::{Result, TimeStep};

use super::aggregate::{Accumulated, accumulate};
use super::time::FREED;
use super::{Compiler, Stream, columns, listed};
use crate::operators::{Session, Shown};
use crate::time::{Finality, Horizon};

/// A GROUP BY whose groups are whole sessions, as expressions over the step that makes those.
pub(super) struct SessionGroups<'a> {
    plan: &'a LogicalPlan,
    sessions: Sessions<'a>,
    keys: Vec<Shown>,
    calls: Vec<Expr>,
}

impl<'a> SessionGroups<'a> {
    pub fn of(aggregate: &'a logical::Aggregate) -> Option<Self> {
        let (mut plan, mut projections) = (&*aggregate.input, Vec::new());
        while let LogicalPlan::Projection(projection) = plan {
            projections.push(projection);
            plan = &projection.input;
        }
        let LogicalPlan::Window(window) = plan else { return None };
        let sessions = Sessions::of(window)?;
        let lowered = |expr: &Expr| projections.iter().try_fold(expr.clone(), written_out);
        let edge = |column: &Column| {
            let place = window.schema.maybe_index_of_column(column)?;
            Some(sessions.edges[place.checked_sub(window.input.schema().fields().len())?])
        };
        let time_type = sessions.time.get_type(plan.schema()).ok()?;
        let key = |key: &Expr| {
            let key = lowered(key)?.unalias_nested().data;
            let (origin, steps) = time_steps(&key);
            match (sessions.partition.iter().position(|own| *own == key), &steps[..]) {
                (Some(place), _) => Some(Shown::Value(place)),
                _ if key.get_type(plan.schema()).ok()? != time_type => None,
                (_, []) => Some(Shown::Edge(edge(origin.try_as_col()?)?, 0)),
                // As `window_time` is.
                (_, &[TimeStep::Shift(by @ -1000..0)]) => {
                    Some(Shown::Edge(edge(origin.try_as_col()?)?, by))
                }
                _ => None,
            }
        };
        let keys = aggregate.group_expr.iter().map(key).collect::<Option<Vec<_>>>()?;
        let calls =
            aggregate.aggr_expr.iter().map(|call| Some(lowered(call)?.unalias_nested().data));
        let calls = calls.collect::<Option<Vec<_>>>()?;
        let is_whole = keys.iter().any(|key| matches!(key, Shown::Edge(..)))
            && (0..sessions.partition.len()).all(|place| keys.contains(&Shown::Value(place)))
            && calls.iter().flat_map(Expr::column_refs).all(|column| edge(column).is_none());
        is_whole.then_some(Self { plan, sessions, keys, calls })
    }
}

/// An expression over a projection's columns, as one over its input.
fn written_out(expr: Expr, projection: &&logical::Projection) -> Option<Expr> {
    let written = expr.transform_up(|part| match &part {
        Expr::Column(column) => Ok(Transformed::yes(
            projection.expr[projection.schema.index_of_column(column)?].clone(),
        )),
        _ => Ok(Transformed::no(part)),
    });
    Some(written.ok()?.data)
}

impl Compiler {
    pub(super) fn session_groups(
        &mut self,
        groups: SessionGroups,
        wanted: &[usize],
    ) -> Result<Stream> {
        let SessionGroups { plan, sessions, mut keys, calls } = groups;
        let (mut exprs, mut aggregates, mut note) = (leading(&sessions), Vec::new(), "");
        for call in &calls {
            // A row leaves its session when two merge.
            let Accumulated { accumulator, arguments, recomputes } = accumulate(call, plan, false)?;
            keys.push(Shown::Value(sessions.partition.len() + aggregates.len()));
            aggregates.push((accumulator, exprs.len()..exprs.len() + arguments.len()));
            exprs.extend(arguments);
            note = if recomputes { "; recomputes a changed session" } else { note };
        }
        let input = plan.inputs()[0];
        let (rows, types) = self.stored(input, exprs)?;
        let shown = wanted.iter().map(|&place| keys[place]).collect();
        let horizon = Horizon::of(input, sessions.time);
        let label = label(&sessions, &format!(": {}{note}", listed(&calls)));
        let session = Session::new(&sessions, types, Some(aggregates), shown, horizon.clone());
        let groups = self.add([rows], session, label);
        Ok(self.closing(groups, horizon))
    }

    pub(super) fn sessions(
        &mut self,
        input: &LogicalPlan,
        sessions: &Sessions,
        wanted: &[usize],
    ) -> Result<Stream> {
        let (mut exprs, width) = (leading(sessions), input.schema().fields().len());
        let (own, added) = wanted.split_at(wanted.partition_point(|&place| place < width));
        let shown = (exprs.len()..exprs.len() + own.len()).map(Shown::Value);
        let edges = added.iter().map(|place| Shown::Edge(sessions.edges[place - width], 0));
        let shown = shown.chain(edges).collect();
        exprs.extend(columns(input.schema(), own));
        let (rows, types) = self.stored(input, exprs)?;
        let horizon = Horizon::of(input, sessions.time);
        let label = label(sessions, "; recomputes a session whose ends move");
        let rows =
            self.add([rows], Session::new(sessions, types, None, shown, horizon.clone()), label);
        Ok(self.closing(rows, horizon))
    }

    /// With a horizon on its rows' time, a session is freed and its errors are final once it has ended.
    fn closing(&mut self, sessions: Stream, horizon: Option<Horizon>) -> Stream {
        let sessions = self.freeing(sessions, horizon.as_ref().and(Some(FREED)));
        self.finalising(sessions, Finality::by([horizon]))
    }
}

/// The first columns of a [`Session`]'s input.
fn leading(sessions: &Sessions) -> Vec<Expr> {
    sessions.partition.iter().chain([sessions.time]).cloned().collect()
}

fn label(sessions: &Sessions, output: &str) -> String {
    let by = if sessions.partition.is_empty() { "" } else { " by " };
    format!("Sessions of {}{by}{}{output}", listed([sessions.time]), listed(sessions.partition))
}

//! One window function: which rows it reads, which a change alters, and its values.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::concat;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, WindowFrameBound};
use datafusion::physical_plan::windows::WindowExpr;
use datafusion::physical_planner::create_window_expr_with_name;
use freshet_sql::functions::ignores_order;
use freshet_storage::Error;
use freshet_storage::data::Key;

use super::fold::{Fold, Mark};
use super::reach::{Reach, Side, Site};

/// Some rows of a partition in a batch: its head, and then a run of its places.
pub(super) struct Stretch {
    pub partition: u32,
    pub weight: i64,
    /// Where it is in the batch.
    pub rows: Range<usize>,
    /// How many of those are the partition's first rows.
    pub head: usize,
    /// The place at which the run starts.
    pub start: i64,
    /// The places whose values are wanted.
    pub places: Range<i64>,
    /// Where each running aggregate starts, by the number of its call.
    pub seeds: Vec<(usize, Mark)>,
}

impl Stretch {
    /// The row of the batch that has a place of the run.
    pub fn row(&self, place: i64) -> usize {
        self.rows.start + self.head + (place - self.start) as usize
    }

    pub fn shown(&self) -> Range<usize> {
        self.row(self.places.start)..self.row(self.places.end)
    }
}

/// How a call makes up for the rows that are further behind than its reach.
enum Earlier {
    Unneeded,
    /// It takes its value from the partition's first rows.
    Head(Reach),
    /// It goes on from a [`Mark`].
    Marked,
}

pub(crate) struct WindowCall {
    expr: Arc<dyn WindowExpr>,
    /// An aggregate's, and no other function's.
    fold: Option<Fold>,
    behind: Reach,
    ahead: Reach,
    earlier: Earlier,
}

impl WindowCall {
    /// A call whose arguments, keys and filter are constants or columns of `schema`.
    pub fn new(call: WindowFunction, schema: &DFSchema) -> Result<Self> {
        let (props, context) = (ExecutionProps::new(), PhysicalPlanningContext::default());
        let (written, name) = (Expr::from(call.clone()), call.fun.name());
        let expr = create_window_expr_with_name(&written, name, schema, &props, &context)?;
        let fold = Fold::of(&expr, call.params.filter.as_deref(), schema)?;
        let (behind, ahead, earlier) = reaches(&call, fold.is_some(), schema).unwrap_or((
            Reach::All,
            Reach::All,
            Earlier::Unneeded,
        ));
        Ok(Self { expr, fold, behind, ahead, earlier })
    }

    /// What a change costs, for EXPLAIN.
    pub fn cost(&self) -> &'static str {
        match (&self.behind, &self.ahead, &self.earlier) {
            (Reach::All, ..) | (_, Reach::All, _) => "recomputes the partition",
            (.., Earlier::Marked) => "recomputes from the change onward",
            _ => "recomputes the rows near the change",
        }
    }

    /// Whether it reads only the rows near the one that it is computed for.
    pub fn is_local(&self) -> bool {
        self.behind != Reach::All
            && self.ahead != Reach::All
            && matches!(self.earlier, Earlier::Unneeded)
    }

    pub(super) fn is_running(&self) -> bool {
        matches!(self.earlier, Earlier::Marked)
    }

    /// Where the rows end that it takes its value from, if those are the partition's first. A
    /// change among them alters all later rows.
    pub(super) fn head(&self, site: &Site) -> Option<i64> {
        let Earlier::Head(reach) = &self.earlier else { return None };
        Some(reach.extent(Side::Ahead, site, &Key::EMPTY, 0, site.rows.copies()))
    }

    /// The places, `within` some, that are altered by a change at `own` to a row with these keys.
    pub(super) fn altered(
        &self,
        site: &Site,
        peers: &Key,
        own: &Range<i64>,
        within: Range<i64>,
    ) -> Range<i64> {
        let behind = if self.is_running() { &Reach::All } else { &self.behind };
        self.ahead.extent(Side::Ahead, site, peers, own.start, within.start)
            ..behind.extent(Side::Behind, site, peers, own.end, within.end)
    }

    /// The places that it reads for its values at some.
    pub(super) fn read(&self, site: &Site, places: &Range<i64>) -> Range<i64> {
        let [first, last] = [places.start, places.end - 1].map(|at| &site.rows.at(at).0.peers);
        self.behind.extent(Side::Behind, site, first, places.start, 0)
            ..self.ahead.extent(Side::Ahead, site, last, places.end, site.rows.copies())
    }

    /// Its values at the places of all the stretches. One that fails is NULL, and is added to
    /// `failures` by its row in the result. `mark` is given what a running aggregate has passed.
    pub(super) fn evaluate(
        &self,
        number: usize,
        batch: &RecordBatch,
        stretches: &[Stretch],
        failures: &mut BTreeMap<usize, Error>,
        mark: &mut dyn FnMut(u32, Mark),
    ) -> Result<ArrayRef> {
        if let Some(fold) = &self.fold {
            return fold.evaluate(number, batch, stretches, failures, mark);
        }
        let values = |stretch: &Stretch| {
            let (rows, shown) = (&stretch.rows, stretch.shown());
            let all = self.expr.evaluate(&batch.slice(rows.start, rows.len()))?;
            Ok(all.slice(shown.start - rows.start, shown.len()))
        };
        let parts = stretches.iter().map(values).collect::<Result<Vec<_>>>()?;
        Ok(concat(&parts.iter().map(|part| part as &dyn Array).collect::<Vec<_>>())?)
    }
}

/// How far behind and ahead a call looks, unless that is the whole partition.
fn reaches(
    WindowFunction { fun, params }: &WindowFunction,
    is_aggregate: bool,
    schema: &DFSchema,
) -> Option<(Reach, Reach, Earlier)> {
    let (name, frame) = (fun.name(), &params.window_frame);
    let second = || match params.args.get(1) {
        None => Some(1),
        Some(Expr::Literal(ScalarValue::Int64(count), _)) => *count,
        Some(_) => None,
    };
    let counted = |count: i64| match params.null_treatment {
        Some(NullTreatment::IgnoreNulls) => {
            let column = schema.maybe_index_of_column(params.args[0].try_as_col()?)?;
            Some(Reach::Present { count: count.checked_abs()?, column })
        }
        _ => count.checked_abs().map(Reach::Rows),
    };
    let nth = match name {
        "lag" | "lead" => {
            let (far, near) = (counted(second()?)?, Reach::Rows(0));
            let is_behind = (name == "lag") == (second()? > 0);
            let (behind, ahead) = if is_behind { (far, near) } else { (near, far) };
            return Some((behind, ahead, Earlier::Unneeded));
        }
        _ if is_aggregate => None,
        "first_value" => Some(1),
        "last_value" => Some(-1),
        "nth_value" => Some(second()?),
        _ => return None,
    };
    let ahead = Reach::of(frame, &frame.end_bound, Side::Ahead);
    if !frame.start_bound.is_unbounded() {
        return Some((
            Reach::of(frame, &frame.start_bound, Side::Behind),
            ahead,
            Earlier::Unneeded,
        ));
    } else if ahead == Reach::All {
        return None;
    }
    let to_end = Reach::of(frame, &frame.end_bound, Side::Behind);
    let ends_behind = matches!(frame.end_bound, WindowFrameBound::Preceding(_));
    Some(match nth {
        None if ignores_order(name) && !params.distinct => (to_end, ahead, Earlier::Marked),
        Some(nth @ 1..) => (to_end, ahead, Earlier::Head(counted(nth)?)),
        Some(nth) if !ends_behind && !matches!(to_end, Reach::Within(_)) => {
            (counted(nth)?, ahead, Earlier::Unneeded)
        }
        _ => (Reach::All, ahead, Earlier::Unneeded),
    })
}

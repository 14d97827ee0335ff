//! An aggregate over frames, by the accumulator that a query would use.
//!
//! It is asked for a value only where one is wanted. The frames of the rows around may be cut short,
//! and a sum could overflow there that does not in the whole partition.
//!
//! A running aggregate leaves a mark with its state every few rows, and goes on from the last
//! mark before a change.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::window_state::WindowFrameContext;
use datafusion::logical_expr::{Accumulator, Expr};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::window::{
    PlainAggregateWindowExpr, SlidingAggregateWindowExpr, WindowExpr,
};
use freshet_sql::convert_error;
use freshet_storage::Error;

use super::call::Stretch;
use crate::state::ordered::Notes;

const ROWS_PER_MARK: i64 = 32;

/// An accumulator's state once it has taken the rows before a place.
#[derive(Clone, Default)]
pub(super) struct Mark {
    pub place: i64,
    state: Vec<ScalarValue>,
}

impl Mark {
    fn bytes(&self) -> usize {
        2 * size_of::<Self>() + ScalarValue::size_of_vec(&self.state)
    }
}

/// A partition's marks for each call, in order.
#[derive(Default)]
pub(super) struct Marks {
    by_call: Vec<Vec<Mark>>,
    bytes: usize,
}

impl Notes for Marks {
    fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Marks {
    pub fn add(&mut self, call: usize, mark: Mark) {
        self.by_call.resize_with(self.by_call.len().max(call + 1), Vec::new);
        if self.by_call[call].last().is_none_or(|last| last.place < mark.place) {
            self.bytes += mark.bytes();
            self.by_call[call].push(mark);
        }
    }

    /// Drops those that have taken the row at `place`.
    pub fn keep_before(&mut self, place: i64) {
        for marks in &mut self.by_call {
            while let Some(mark) = marks.pop_if(|mark| mark.place > place) {
                self.bytes -= mark.bytes();
            }
        }
    }

    pub fn last_before(&self, call: usize, place: i64) -> Mark {
        let marks = self.by_call.get(call).map_or(&[][..], Vec::as_slice);
        let before = &marks[..marks.partition_point(|mark| mark.place <= place)];
        before.last().cloned().unwrap_or_default()
    }
}

pub(super) struct Fold {
    expr: Arc<dyn WindowExpr>,
    aggregate: AggregateFunctionExpr,
    /// Whether rows leave its frame.
    is_sliding: bool,
    /// The place of the column of its FILTER.
    filter: Option<usize>,
    /// Its value for an empty frame.
    empty: ScalarValue,
}

/// The arguments of a batch's rows.
struct Arguments<'a> {
    values: Vec<ArrayRef>,
    passes: Option<&'a BooleanArray>,
}

impl Arguments<'_> {
    fn of(&self, rows: Range<usize>) -> Result<Vec<ArrayRef>> {
        let values = self.values.iter().map(|column| column.slice(rows.start, rows.len()));
        match self.passes.map(|passes| passes.slice(rows.start, rows.len())) {
            Some(passes) => values.map(|column| Ok(filter(&column, &passes)?)).collect(),
            None => Ok(values.collect()),
        }
    }
}

impl Fold {
    /// The fold of a window function, if that is an aggregate.
    pub fn of(
        expr: &Arc<dyn WindowExpr>,
        filter: Option<&Expr>,
        schema: &DFSchema,
    ) -> Result<Option<Self>> {
        let any = expr.as_any();
        let sliding = any.downcast_ref().map(SlidingAggregateWindowExpr::get_aggregate_expr);
        let plain = any.downcast_ref().map(PlainAggregateWindowExpr::get_aggregate_expr);
        let Some(aggregate) = sliding.or(plain).cloned() else { return Ok(None) };
        let filter = filter.and_then(Expr::try_as_col).map(|it| schema.index_of_column(it));
        let empty = aggregate.default_value(aggregate.field().data_type())?;
        let (expr, is_sliding, filter) = (expr.clone(), sliding.is_some(), filter.transpose()?);
        let fold = Self { expr, aggregate, is_sliding, filter, empty };
        // A query would fail here, and so does the making of the view.
        fold.accumulator(&Mark::default()).map(|_| Some(fold))
    }

    fn accumulator(&self, from: &Mark) -> Result<Box<dyn Accumulator>> {
        let mut accumulator = match self.is_sliding {
            true => self.aggregate.create_sliding_accumulator()?,
            false => self.aggregate.create_accumulator()?,
        };
        if from.place > 0 {
            let state = from.state.iter().map(ScalarValue::to_array);
            accumulator.merge_batch(&state.collect::<Result<Vec<_>>>()?)?;
        }
        Ok(accumulator)
    }

    /// See [`WindowCall::evaluate`](super::WindowCall::evaluate).
    pub fn evaluate(
        &self,
        number: usize,
        batch: &RecordBatch,
        stretches: &[Stretch],
        failures: &mut BTreeMap<usize, Error>,
        mark: &mut dyn FnMut(u32, Mark),
    ) -> Result<ArrayRef> {
        let passes = self.filter.map(|place| batch.column(place).as_boolean());
        let arguments = Arguments { values: self.expr.evaluate_args(batch)?, passes };
        let (keys, order): (Vec<_>, Vec<_>) = (self.expr.order_by_columns(batch)?.into_iter())
            .map(|key| (key.values, key.options.unwrap_or_default()))
            .unzip();
        let (mut results, null) = (Vec::new(), ScalarValue::try_from(self.empty.data_type())?);
        for stretch in stretches {
            let seed = stretch.seeds.iter().find(|(call, _)| *call == number).map(|(_, it)| it);
            let place = seed.map_or(stretch.start, |seed| seed.place);
            let (first, shown) = (stretch.row(place), stretch.shown());
            let len = stretch.rows.end - first;
            let keys: Vec<_> = keys.iter().map(|key| key.slice(first, len)).collect();
            let mut mark = |passed| mark(stretch.partition, passed);
            let mut run = Run {
                fold: self,
                arguments: &arguments,
                accumulator: self
                    .accumulator(seed.unwrap_or(&Mark::default()))
                    .map_err(convert_error),
                held: first..first,
                origin: place - first as i64,
                mark: (seed.is_some() && stretch.weight > 0).then_some(&mut mark),
            };
            let mut frames =
                WindowFrameContext::new(self.expr.get_window_frame().clone(), order.clone());
            let (mut frame, mut value) = (0..0, None);
            for row in first..shown.end {
                let next = frames.calculate_range(&keys, &frame, len, row - first)?;
                if std::mem::replace(&mut frame, next) != frame {
                    run.move_to(first + frame.start..first + frame.end);
                    value = None;
                }
                if row >= shown.start {
                    let is_empty = frame.is_empty() && (self.is_sliding || place == 0);
                    let value = value.get_or_insert_with(|| run.value(is_empty));
                    if let Err(error) = value {
                        failures.entry(results.len()).or_insert_with(|| error.clone());
                    }
                    results.push(value.as_ref().unwrap_or(&null).clone());
                }
            }
        }
        ScalarValue::iter_to_array(results)
    }
}

/// An accumulator on its way through a stretch.
struct Run<'a> {
    fold: &'a Fold,
    arguments: &'a Arguments<'a>,
    /// One that fails to take a row fails for all later frames, as they have that row too.
    accumulator: Result<Box<dyn Accumulator>, Error>,
    /// The rows of the batch that it has taken and not given back.
    held: Range<usize>,
    /// A row of the batch plus this is its place.
    origin: i64,
    mark: Option<&'a mut dyn FnMut(Mark)>,
}

impl Run<'_> {
    fn move_to(&mut self, frame: Range<usize>) {
        if let Err(error) = self.try_to_move(frame) {
            self.accumulator = Err(convert_error(error));
        }
    }

    fn try_to_move(&mut self, frame: Range<usize>) -> Result<()> {
        let Self { accumulator: Ok(accumulator), arguments, held, origin, mark, .. } = self else {
            return Ok(());
        };
        while held.end < frame.end {
            let place = (*origin + held.end as i64 + ROWS_PER_MARK) / ROWS_PER_MARK * ROWS_PER_MARK;
            let marked = (place - *origin) as usize;
            let end = if mark.is_some() { frame.end.min(marked) } else { frame.end };
            accumulator.update_batch(&arguments.of(held.end..end)?)?;
            held.end = end;
            if let Some(mark) = mark.as_mut().filter(|_| end == marked) {
                mark(Mark { place, state: accumulator.state()? });
            }
        }
        let start = frame.start.min(held.end);
        if held.start < start {
            accumulator.retract_batch(&arguments.of(held.start..start)?)?;
            held.start = start;
        }
        Ok(())
    }

    fn value(&mut self, is_empty: bool) -> Result<ScalarValue, Error> {
        match &mut self.accumulator {
            _ if is_empty => Ok(self.fold.empty.clone()),
            Ok(accumulator) => accumulator.evaluate().map_err(convert_error),
            Err(error) => Err(error.clone()),
        }
    }
}

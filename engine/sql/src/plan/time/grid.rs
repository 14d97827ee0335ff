//! TUMBLE, HOP and CUMULATE: windows that end at regular times.
//!
//! A row's first window follows from its time. The others are a list that starts there, which is
//! unnested. With a slide of 2 and a size of 5:
//!
//! ```text
//! time 7    first 4    starts [4, 6, 8]    those that have begun: 4, 6
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, TimestampMicrosecondArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, FieldRef, TimestampMicrosecondType};
use chrono::{DateTime, Utc};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use freshet_storage::TimeStep;
use freshet_storage::data::Interval;

use crate::plan::build::{self, Names, refuse};
use crate::plan::series::spread;

/// The most starts in one list. More windows than this are made in two levels, since the lists of
/// a whole batch are held at once.
const MAX_LIST: i64 = 100;
const MAX_WINDOWS: i64 = MAX_LIST * MAX_LIST;

/// Windows `[start, start + size)`, whose starts are `offset` plus a multiple of `slide`.
pub(in crate::plan) struct Grid {
    pub slide: i64,
    pub size: i64,
    pub offset: i64,
}

impl Grid {
    /// Each row of `input` once for each window that `time` is in, and the columns of their ends.
    pub fn assign(
        &self,
        mut plan: LogicalPlan,
        time: Expr,
        names: &Names,
    ) -> Result<(LogicalPlan, [Column; 2])> {
        let &Self { slide, size, offset } = self;
        let windows = (size + slide - 1) / slide;
        if windows > MAX_WINDOWS {
            refuse!(
                Limit,
                "that would put a row in {windows} windows, past the limit of {MAX_WINDOWS}. Use a longer slide or step"
            );
        }
        let first = shifted(time.clone(), slide - size);
        let mut start = Form::Step(TimeStep::Floor(slide, offset)).call(first);
        let outer = (windows + MAX_LIST - 1) / MAX_LIST;
        let inner = (windows + outer - 1) / outer;
        for (count, stride) in [(outer, inner * slide), (inner, slide)] {
            if count > 1 {
                let (list, element) = names.define(Form::List(count, stride).call(start), "start");
                (plan, start) = (spread(plan, vec![list], names)?, element.into());
            }
        }
        if outer * inner * slide != size {
            plan = build::filter(plan, vec![start.clone().lt_eq(time)])?;
        }
        let (end, end_column) = names.define(shifted(start.clone(), size), "window_end");
        let (start, start_column) = names.define(start, "window_start");
        Ok((build::extend(plan, vec![start, end])?, [start_column, end_column]))
    }

    /// The same for CUMULATE, whose windows are these, cut off at the last multiple of their size.
    pub fn cumulate(
        &self,
        plan: LogicalPlan,
        time: Expr,
        names: &Names,
    ) -> Result<(LogicalPlan, [Column; 2])> {
        if self.size % self.slide != 0 {
            refuse!(InvalidArgument, "the size of CUMULATE must be a multiple of its step");
        }
        let start = Form::Step(TimeStep::Floor(self.size, self.offset)).call(time.clone());
        let (plan, [uncut, end]) = self.assign(plan, time, names)?;
        let plan = build::filter(plan, vec![Expr::from(uncut).lt_eq(start.clone())])?;
        let (start, start_column) = names.define(start, "window_start");
        Ok((build::extend(plan, vec![start])?, [start_column, end]))
    }
}

/// A timestamp plus some microseconds.
pub(in crate::plan) fn shifted(time: Expr, length: i64) -> Expr {
    if length == 0 { time } else { Form::Step(TimeStep::Shift(length)).call(time) }
}

/// What a call of [`Moved`] does, if `expr` is one. No element of a list is before its argument.
pub(super) fn step_of(expr: &Expr) -> Option<TimeStep> {
    let Expr::ScalarFunction(call) = expr else { return None };
    match call.func.inner().downcast_ref::<Moved>()?.form {
        Form::Step(step) => Some(step),
        Form::List(..) => Some(TimeStep::Shift(0)),
    }
}

/// Whether `expr` lists the starts of a row's windows, all of which follow from the first.
pub fn lists_windows(expr: &Expr) -> bool {
    match expr {
        Expr::Alias(alias) => lists_windows(&alias.expr),
        Expr::ScalarFunction(call) => {
            matches!(call.func.inner().downcast_ref(), Some(Moved { form: Form::List(..), .. }))
        }
        _ => false,
    }
}

/// A length of time as it is written.
pub(super) fn written(length: i64) -> String {
    Interval::of_span(length.into()).map_or(format!("{length} us"), |length| length.to_string())
}

/// Refuses a time that no TIMESTAMP holds.
pub(super) fn check_range(time: i64) -> freshet_storage::Result<i64> {
    let [least, greatest] = [DateTime::<Utc>::MIN_UTC, DateTime::<Utc>::MAX_UTC];
    if !(least.timestamp_micros()..=greatest.timestamp_micros()).contains(&time) {
        freshet_storage::bail!(DatetimeOverflow, "a window is out of range for TIMESTAMP");
    }
    Ok(time)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Form {
    Step(TimeStep),
    /// This many times, this far apart.
    List(i64, i64),
}

impl Form {
    /// The name spells the lengths, since a circuit's fingerprint takes only that.
    fn call(self, time: Expr) -> Expr {
        let name = match self {
            Self::Step(TimeStep::Shift(length)) => format!("plus[{}]", written(length)),
            Self::Step(TimeStep::Floor(length, 0)) => format!("floor[{}]", written(length)),
            Self::Step(TimeStep::Floor(length, origin)) => {
                format!("floor[{} from {}]", written(length), written(origin))
            }
            Self::Step(step) => format!("{step:?}"),
            Self::List(count, stride) => format!("starts[{count} by {}]", written(stride)),
        };
        let signature = Signature::any(1, Volatility::Immutable);
        ScalarUDF::from(Moved { form: self, name, signature }).call(vec![time])
    }
}

/// A function of a TIMESTAMP or a TIMESTAMPTZ, that works on whole arrays.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Moved {
    form: Form,
    name: String,
    signature: Signature,
}

fn element(data_type: &DataType) -> FieldRef {
    Field::new_list_field(data_type.clone(), true).into()
}

impl ScalarUDFImpl for Moved {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(match self.form {
            Form::Step(_) => types[0].clone(),
            Form::List(..) => DataType::List(element(&types[0])),
        })
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let given = call.args[0].to_array(call.number_rows)?;
        let (times, data_type) =
            (given.as_primitive::<TimestampMicrosecondType>(), given.data_type());
        let result: ArrayRef = match self.form {
            Form::Step(step) => {
                let moved: freshet_storage::Result<TimestampMicrosecondArray> =
                    times.try_unary(|time| check_range(step.least(time)));
                Arc::new(moved.map_err(crate::error::external)?.with_data_type(data_type.clone()))
            }
            Form::List(count, stride) => {
                let starts = |&time: &i64| (0..count).map(move |n| time.saturating_add(n * stride));
                let starts = times.values().iter().flat_map(starts);
                let starts = TimestampMicrosecondArray::from_iter_values(starts);
                Arc::new(ListArray::try_new(
                    element(data_type),
                    OffsetBuffer::from_lengths(std::iter::repeat_n(count as usize, times.len())),
                    Arc::new(starts.with_data_type(data_type.clone())),
                    times.nulls().cloned(),
                )?)
            }
        };
        Ok(result.into())
    }
}

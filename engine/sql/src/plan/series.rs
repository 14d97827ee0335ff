//! `generate_series` and `unnest`: lists, and the step that makes rows of them.
//!
//! A series of integers in FROM is never held whole. It is made in levels: a list of widely spaced values,
//! then for each of those a list of closer ones, and so on. All the lists are short, since the optimiser
//! computes a constant one, and a step makes those of a whole batch before the statement can stop.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListArray};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Column, DFSchema, NullHandling, Result, UnnestOptions};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Unnest, Volatility, lit,
};
use freshet_storage::data::{Batch, ColumnarBuffer, Key, SqlArray, SqlType, Value, Zeros};
use freshet_storage::{bail, error};

use super::build::{self, Names, refuse};
use super::operands::{convert, integer, type_of, unify};
use crate::error::external;
use crate::functions::Arithmetic;
use crate::interrupt;

/// The most values in one list.
const MAX_VALUES: usize = 1 << 22;
/// How many steps apart the values of each level are.
const STRIDES: [i128; 5] = [1 << 27, 1 << 20, 1 << 13, 1 << 6, 1];
/// The most values in a series that is made in levels.
const MAX_LEVELLED_VALUES: i128 = 1 << 35;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Part {
    Whole,
    /// The values at one of [`STRIDES`], up to the next value of the level before.
    Level(usize),
    /// The numbers from 1 to the length of the longest of some lists.
    Places,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Series {
    part: Part,
    list: SqlType,
    signature: Signature,
}

pub(super) fn returns_rows(function: &str) -> bool {
    matches!(function, "generate_series" | "unnest")
}

/// The lists whose elements a call gives, side by side.
pub(super) fn lists(function: &str, arguments: Vec<Expr>, schema: &DFSchema) -> Result<Vec<Expr>> {
    if function == "generate_series" {
        return Ok(vec![series(arguments, schema)?]);
    }
    let is_array = |list| matches!(type_of(list, schema), Some(SqlType::Array(_)));
    if arguments.is_empty() || !arguments.iter().all(is_array) {
        refuse!(UndefinedFunction, "unnest() takes an array. Convert its argument with CAST");
    }
    Ok(arguments)
}

fn series(mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    use SqlType::{Date, Float, Integer, Interval, Numeric, Timestamp, TimestampTz};
    let count = arguments.len();
    let ends = arguments.iter_mut().take(2);
    let ends = unify("generate_series", &mut Vec::from_iter(ends), schema)?.unwrap_or(Integer);
    let step = arguments.get(2).and_then(|step| type_of(step, schema));
    let (element, step) = match (ends.unrounded(), count) {
        (Date | Timestamp, 3) => (Timestamp, Interval),
        (TimestampTz, 3) => (TimestampTz, Interval),
        (Integer, 2 | 3) if !step.is_some_and(|s| s == Float || s.is_decimal()) => {
            (Integer, Integer)
        }
        // Steps of 0.1 must add up exactly, or the last value could be lost.
        (Integer | Float | Numeric, 2 | 3) => (Numeric, Numeric),
        _ => refuse!(
            UndefinedFunction,
            "generate_series() takes two or three numbers, or two timestamps and an interval"
        ),
    };
    arguments.resize(3, lit(1i64));
    for (argument, to) in arguments.iter_mut().zip([element, element, step]) {
        convert(argument, to, schema);
    }
    call(Part::Whole, element, arguments)
}

fn call(part: Part, element: SqlType, arguments: Vec<Expr>) -> Result<Expr> {
    let list = element.array().map_err(external)?;
    let signature = Signature::any(arguments.len(), Volatility::Immutable);
    Ok(ScalarUDF::from(Series { part, list, signature }).call(arguments))
}

/// The list that numbers the rows of `lists`.
pub(super) fn places(lists: Vec<Expr>) -> Result<Expr> {
    call(Part::Places, SqlType::Integer, lists)
}

/// Gives each row of `input` once for each element of the longest of its lists, which are named.
pub(super) fn spread(
    mut input: LogicalPlan,
    mut lists: Vec<Expr>,
    names: &Names,
) -> Result<LogicalPlan> {
    if let [Expr::Alias(named)] = &mut lists[..]
        && let Expr::ScalarFunction(whole) = &*named.expr
        && let Some(Series { part: Part::Whole, list, .. }) = whole.func.inner().downcast_ref()
        && list.scalar() == SqlType::Integer
        && !named.expr.is_volatile()
    {
        let mut arguments = whole.args.clone();
        let (last, steps) = (STRIDES.len() - 1, known_steps(&arguments).unwrap_or(i128::MAX));
        for level in (0..last).filter(|&level| steps >= STRIDES[level]) {
            let starts = call(Part::Level(level), SqlType::Integer, arguments.clone())?;
            let (starts, start) = names.define(starts, "start");
            arguments[0] = start.into();
            input = spread(input, vec![starts], names)?;
        }
        *named.expr = call(Part::Level(last), SqlType::Integer, arguments)?;
    }
    let columns = lists.iter().map(|list| Column::from_name(list.qualified_name().1)).collect();
    let options = UnnestOptions::new().with_null_handling(NullHandling::Drop);
    Unnest::try_new(build::extend(input, lists)?.into(), columns, options).map(LogicalPlan::Unnest)
}

/// How many steps lie between the ends of a series, if its arguments are constants.
fn known_steps(arguments: &[Expr]) -> Option<i128> {
    let given = |place: usize| integer(&arguments[place]).map(i128::from);
    (given(1)? - given(0)?).checked_div(given(2)?).map(i128::abs)
}

impl Series {
    fn integers(&self, start: i64, stop: i64, step: i64) -> freshet_storage::Result<Vec<i64>> {
        let stride = if let Part::Level(level) = self.part { STRIDES[level] } else { 1 };
        let (start, stop, step) = (i128::from(start), i128::from(stop), i128::from(step) * stride);
        if step == 0 {
            return Err(zero_step());
        }
        let backwards = (stop - start).signum() == -step.signum();
        let mut count = if backwards { 0 } else { (stop - start) / step + 1 };
        if let Part::Level(level @ 1..) = self.part {
            count = count.min(STRIDES[level - 1] / stride);
        } else if count > self.most_values() / stride {
            return Err(self.too_long());
        }
        Ok((0..count).map(|place| (start + place * step) as i64).collect())
    }

    fn values(&self, arguments: &[Value]) -> freshet_storage::Result<Value> {
        let [start, stop, step] = arguments else {
            bail!(Internal, "a series has three arguments")
        };
        if arguments.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        let key = |value: &Value| Key::of([value], Zeros::Equal);
        let after = |value: &Value| {
            let next = Arithmetic::Add.values(value, step)?;
            next.ok_or_else(|| error!(OutOfRange, "{value} + {step} is out of range"))
        };
        let direction = key(&after(start)?).cmp(&key(start));
        if direction.is_eq() {
            return Err(zero_step());
        }
        let (mut values, mut next, stop) = (Vec::new(), start.clone(), key(stop));
        while key(&next).cmp(&stop) != direction {
            if values.len() == MAX_VALUES {
                return Err(self.too_long());
            }
            interrupt::check()?;
            let following = after(&next)?;
            values.push(std::mem::replace(&mut next, following));
        }
        Ok(SqlArray::new(self.list.scalar(), &values)?.into())
    }

    fn most_values(&self) -> i128 {
        if self.part == Part::Whole { MAX_VALUES as i128 } else { MAX_LEVELLED_VALUES }
    }

    fn too_long(&self) -> freshet_storage::Error {
        error!(Limit, "generate_series() is past its limit of {} values", self.most_values())
    }

    fn compute(&self, arguments: Vec<ArrayRef>, rows: usize) -> freshet_storage::Result<ArrayRef> {
        if self.list.scalar() != SqlType::Integer {
            let (arguments, mut lists) =
                (Batch::from_iter(arguments), ColumnarBuffer::new([self.list]));
            for row in 0..rows {
                lists.push([self.values(&Vec::from_iter(arguments.row(row)))?])?;
            }
            return Ok(lists.column(0).clone());
        }
        let list = |row: usize| {
            interrupt::check()?;
            if self.part == Part::Places {
                let given = arguments.iter().filter(|list| list.is_valid(row));
                let longest = given.map(|list| list.as_list::<i32>().value_length(row)).max();
                return Ok(Vec::from_iter(1..=i64::from(longest.unwrap_or(0))));
            } else if arguments.iter().any(|argument| argument.is_null(row)) {
                return Ok(Vec::new());
            }
            let given = |place: usize| arguments[place].as_primitive::<Int64Type>().value(row);
            self.integers(given(0), given(1), given(2))
        };
        let lists = (0..rows).map(|row| Ok(Some(list(row)?.into_iter().map(Some))));
        let lists = lists.collect::<freshet_storage::Result<Vec<_>>>()?;
        Ok(Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)))
    }
}

fn zero_step() -> freshet_storage::Error {
    error!(InvalidArgument, "the step of generate_series() must not be zero")
}

impl ScalarUDFImpl for Series {
    fn name(&self) -> &str {
        match self.part {
            Part::Whole => "series",
            Part::Level(level) => {
                ["series_0", "series_1", "series_2", "series_3", "series_4"][level]
            }
            Part::Places => "ordinality",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.list.arrow_type())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = call.args.iter().map(|argument| argument.to_array(call.number_rows));
        let lists = self.compute(arguments.collect::<Result<_>>()?, call.number_rows);
        lists.map(ColumnarValue::Array).map_err(external)
    }
}

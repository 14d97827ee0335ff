//! Runs the body of a [`Builtin`] on a batch, within the limits on a value and on a batch.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF};
use freshet_storage::data::{
    Cells, ColumnBuilder, Decimal, Geometry, Interval, MAX_VALUE_BYTES, SqlArray, SqlType, Value,
    cast_array, conform_array,
};
use freshet_storage::{Result, bail};

use super::builtin::{Body, Builtin};
use crate::{convert_error, interrupt};

/// Arrow's offsets end at 2 GiB, and its builders panic there.
const MAX_BATCH_RESULT_BYTES: usize = 1 << 30;
/// A batch of long values can take seconds, so a timeout is also looked for within one.
const ROWS_BETWEEN_CHECKS: usize = 256;

impl Builtin {
    pub(super) fn evaluate(&self, call: ScalarFunctionArgs, result: SqlType) -> Result<ArrayRef> {
        let body = match self.body {
            Body::Kernel(kernel) => return cast_array(&run_kernel(&kernel(), call)?, result),
            Body::Row(body) => body,
        };
        let arrays = call.args.iter().map(operand).collect::<Result<Vec<_>>>()?;
        let columns = Vec::from_iter(arrays.iter().map(|array| (array, Cells::of(array))));
        let deciding = Vec::from_iter(
            (0..arrays.len()).filter(|&place| self.is_strict && arrays[place].null_count() > 0),
        );
        let (mut results, mut bytes) = (ColumnBuilder::new(result, call.number_rows), 0);
        for row in 0..call.number_rows {
            let arguments = Arguments { columns: &columns, row };
            if deciding.iter().any(|&place| arguments.is_null(place)) {
                results.push(&Value::Null);
                continue;
            }
            let value = body(&arguments)?.cast(result)?;
            bytes += check_size(size(&value))?;
            if row % ROWS_BETWEEN_CHECKS == 0 {
                interrupt::check()?;
            }
            if bytes > MAX_BATCH_RESULT_BYTES {
                bail!(Limit, "{}() gives over 1 GiB for one batch of rows", self.name());
            }
            results.push(&value);
        }
        Ok(results.finish())
    }
}

/// An argument as an array of one of our types. A constant has one row.
pub(super) fn operand(argument: &ColumnarValue) -> Result<ArrayRef> {
    let array = match argument {
        ColumnarValue::Array(array) => array.clone(),
        ColumnarValue::Scalar(value) => value.to_array().map_err(convert_error)?,
    };
    conform_array(&array).map(|(array, _)| array)
}

fn run_kernel(kernel: &ScalarUDF, mut call: ScalarFunctionArgs) -> Result<ArrayRef> {
    for (argument, field) in call.args.iter_mut().zip(&mut call.arg_fields) {
        let array = operand(argument)?;
        *field = Arc::new(field.as_ref().clone().with_data_type(array.data_type().clone()));
        *argument = match argument {
            ColumnarValue::Array(_) => ColumnarValue::Array(array),
            ColumnarValue::Scalar(_) => {
                ScalarValue::try_from_array(&array, 0).map_err(convert_error)?.into()
            }
        };
    }
    let (rows, scalar_arguments) = (call.number_rows, &vec![None; call.args.len()]);
    let fields = ReturnFieldArgs { arg_fields: &call.arg_fields, scalar_arguments };
    call.return_field = kernel.return_field_from_args(fields).map_err(convert_error)?;
    kernel.invoke_with_args(call).and_then(|result| result.into_array(rows)).map_err(convert_error)
}

fn size(value: &Value) -> usize {
    match value {
        Value::Text(text) => text.len(),
        Value::Bytes(bytes) => bytes.len(),
        Value::Json(json) => json.as_str().len(),
        Value::Array(array) => array.values().iter().map(|value| 8 + size(value)).sum(),
        _ => 0,
    }
}

/// Refuses a result of this many bytes, if it is too large. A body asks before it allocates.
pub(super) fn check_size(bytes: usize) -> Result<usize> {
    if bytes > MAX_VALUE_BYTES {
        bail!(Limit, "the result is over the limit of {} MiB for a value", MAX_VALUE_BYTES >> 20);
    }
    Ok(bytes)
}

/// Text that cannot grow past the limit on a value.
#[derive(Default)]
pub(super) struct Output(pub String);

impl Output {
    pub fn push(&mut self, text: &str) -> Result<()> {
        check_size(self.0.len() + text.len()).map(|_| self.0.push_str(text))
    }
}

impl From<Output> for Value {
    fn from(output: Output) -> Self {
        output.0.into()
    }
}

/// The arguments of a call in one row. Each is read as the type that its entry declares.
pub(super) struct Arguments<'a> {
    columns: &'a [(&'a ArrayRef, Cells<'a>)],
    row: usize,
}

/// A method that reads an argument of one type.
macro_rules! reader {
    ($name:ident -> $result:ty, $pattern:pat => $value:expr) => {
        pub fn $name(&self, place: usize) -> $result {
            match self.value(place) {
                $pattern => $value,
                other => unreachable!("the plan has typed {other:?}"),
            }
        }
    };
}

impl<'a> Arguments<'a> {
    pub fn count(&self) -> usize {
        self.columns.len()
    }

    fn cell(&self, place: usize) -> (Cells<'a>, usize) {
        let (array, cells) = self.columns[place];
        (cells, if array.len() == 1 { 0 } else { self.row })
    }

    /// Whether it is NULL, or was left out.
    pub fn is_null(&self, place: usize) -> bool {
        self.columns.get(place).is_none_or(|(array, _)| array.is_null(self.cell(place).1))
    }

    /// Its place, unless it is NULL or was left out.
    pub fn given(&self, place: usize) -> Option<usize> {
        (!self.is_null(place)).then_some(place)
    }

    pub fn value(&self, place: usize) -> Value {
        let (cells, row) = self.cell(place);
        cells.value(row)
    }

    /// The arguments from a place on.
    pub fn values(&self, first: usize) -> impl Iterator<Item = Value> {
        (first..self.count()).map(|place| self.value(place))
    }

    /// TEXT, or the text of JSON.
    pub fn text(&self, place: usize) -> &'a str {
        match self.cell(place) {
            (Cells::Text(texts), row) => texts.value(row),
            (Cells::Json(texts), row) => texts.value(row),
            _ => unreachable!("the plan has made it text"),
        }
    }

    pub fn maybe_text(&self, place: usize) -> Option<&'a str> {
        self.given(place).map(|place| self.text(place))
    }

    pub fn maybe_integer(&self, place: usize) -> Option<i64> {
        self.given(place).map(|place| self.integer(place))
    }

    reader!(integer -> i64, Value::Integer(n) => n);
    reader!(float -> f64, Value::Float(x) => x);
    reader!(decimal -> Decimal, Value::Decimal(n) => n);
    reader!(bytes -> Arc<[u8]>, Value::Bytes(bytes) => bytes);
    reader!(interval -> Interval, Value::Interval(interval) => interval);
    reader!(array -> SqlArray, Value::Array(array) => array);
    reader!(geometry -> Geometry, Value::Geometry(geometry) => geometry);
    reader!(micros -> i64, Value::Timestamp(n) | Value::TimestampTz(n) | Value::Time(n) => n);
}

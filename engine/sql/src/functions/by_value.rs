//! The functions of the types that DataFusion does not know, computed a value at a time.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::Result as DataFusionResult;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use freshet_storage::data::{
    BoundingBox, Cells, ColumnBuilder, Geometry, Interval, Key, MICROS_PER_DAY, Rounding, SqlArray,
    SqlType, Value, Zeros, cast_array, conform_array,
};
use freshet_storage::{Result, bail, error};

use super::Arithmetic;
use crate::error::external;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    /// Applies each operator, from the left, to the result so far and the next operand.
    Arithmetic(Vec<Arithmetic>),
    Negate,
    Abs,
    Round(Rounding),
    /// Takes the name of a field, and an interval.
    Extract,
    Greatest,
    Least,
    NullIf,
    /// Bytes that are equal, and sort, as their values do.
    SortKey,
    Length,
    Concatenate,
    Array,
    Subscript,
    /// `value = ANY(array)`.
    IsAmong,
    Point,
    Envelope,
    FromText,
    FromGeoJson,
    AsText,
    X,
    Y,
    BoxesOverlap,
}

/// The functions that SQL calls by their names.
pub(super) fn spatial() -> impl Iterator<Item = Arc<ScalarUDF>> {
    use Function::*;
    use SqlType::{Float, Geometry, Text};
    let functions = [
        (Point, 2, Geometry),
        (Envelope, 4, Geometry),
        (FromText, 1, Geometry),
        (FromGeoJson, 1, Geometry),
        (AsText, 1, Text),
        (X, 1, Float),
        (Y, 1, Float),
    ];
    functions.into_iter().map(|(function, count, result)| function.udf(count, result).into())
}

impl Function {
    /// The call on one or more arguments, whose result has the type `result`.
    pub fn call(self, arguments: Vec<Expr>, result: SqlType) -> Expr {
        self.udf(arguments.len(), result).call(arguments)
    }

    /// The function that an expression calls, and its type, if that is one of these.
    pub fn called(expr: &Expr) -> Option<(&Self, SqlType)> {
        let Expr::ScalarFunction(call) = expr else { return None };
        call.func.inner().downcast_ref().map(|ours: &ByValue| (&ours.function, ours.result))
    }

    fn udf(self, arguments: usize, result: SqlType) -> ScalarUDF {
        let name = match &self {
            Self::Arithmetic(operators) => {
                format!("arithmetic[{}]", Arithmetic::symbols(operators))
            }
            Self::Round(rounding) => format!("round[{rounding:?}]").to_lowercase(),
            Self::SortKey => "sort_key".into(),
            Self::Point => "st_point".into(),
            Self::Envelope => "st_makeenvelope".into(),
            Self::FromText => "st_geomfromtext".into(),
            Self::FromGeoJson => "st_geomfromgeojson".into(),
            Self::AsText => "st_astext".into(),
            Self::X => "st_x".into(),
            Self::Y => "st_y".into(),
            Self::BoxesOverlap => "boxes_overlap".into(),
            other => format!("{other:?}").to_lowercase(),
        };
        let signature = Signature::any(arguments, Volatility::Immutable);
        ByValue { function: self, result, name, signature }.into()
    }

    /// The type that it converts every argument to, if it takes only one.
    fn operand_type(&self) -> Option<SqlType> {
        match self {
            Self::Point | Self::Envelope => Some(SqlType::Float),
            Self::FromText | Self::FromGeoJson => Some(SqlType::Text),
            Self::AsText | Self::X | Self::Y | Self::BoxesOverlap => Some(SqlType::Geometry),
            _ => None,
        }
    }

    /// Whether any NULL makes its result NULL.
    fn is_strict(&self) -> bool {
        !matches!(self, Self::Greatest | Self::Least | Self::NullIf | Self::Array | Self::IsAmong)
    }

    fn apply(&self, arguments: &[Value], result: SqlType) -> Result<Value> {
        use Value::{Array, Bytes, Decimal, Float, Integer, Null, Text};
        let key = |value: &Value| Key::of([value], Zeros::Equal);
        let present = || arguments.iter().filter(|value| !value.is_null());
        Ok(match (self, arguments) {
            _ if self.is_strict() && arguments.iter().any(Value::is_null) => Null,
            (Self::Arithmetic(operators), [first, rest @ ..]) => {
                let step = |sum: Value, (operator, operand): (&Arithmetic, _)| {
                    operator.values(&sum, operand).map(|sum| sum.expect("the plan has typed it"))
                };
                operators.iter().zip(rest).try_fold(first.clone(), step)?
            }
            (Self::Negate, [Value::Interval(n)]) => Interval::default().plus(*n, -1)?.into(),
            (Self::Negate, [Decimal(n)]) => n.negated().into(),
            (Self::Abs, [Decimal(n)]) => (*n).max(n.negated()).into(),
            (Self::Round(rounding), [Decimal(n), Integer(places)]) => {
                n.round(*places, *rounding)?.into()
            }
            (Self::Extract, [Text(field), Value::Interval(interval)]) => extract(field, *interval)?,

            (Self::Greatest, _) => present().rev().max_by_key(|value| key(value)).into(),
            (Self::Least, _) => present().min_by_key(|value| key(value)).into(),
            (Self::NullIf, [a, b]) => Some(a).filter(|a| key(a) != key(b)).into(),
            (Self::SortKey, [value]) => key(value).to_vec().into(),
            (Self::Length, [Bytes(bytes)]) => Integer(bytes.len() as i64),
            (Self::Concatenate, [Bytes(a), Bytes(b)]) => [&**a, b].concat().into(),

            (Self::Array, _) => SqlArray::new(result.scalar(), arguments)?.into(),
            (Self::Subscript, [Array(array), Integer(place)]) => {
                let place = usize::try_from(*place).ok().and_then(|place| place.checked_sub(1));
                place.and_then(|place| array.values().get(place)).into()
            }
            (Self::IsAmong, [value, Array(array)]) => {
                let (wanted, elements) = (key(value), array.values());
                let found =
                    elements.iter().any(|element| !element.is_null() && key(element) == wanted);
                let unknown = elements.iter().any(|element| element.is_null() || value.is_null());
                (found || !unknown).then_some(found).into()
            }
            (Self::IsAmong, _) => Null,

            (Self::Point, [Float(x), Float(y)]) => Geometry::point(*x, *y)?.into(),
            (Self::Envelope, [Float(left), Float(low), Float(right), Float(high)]) => {
                Geometry::rectangle([*left, *low, *right, *high])?.into()
            }
            (Self::FromText, [Text(text)]) => Geometry::from_wkt(text)?.into(),
            (Self::FromGeoJson, [Text(text)]) => Geometry::from_geojson(text)?.into(),
            (Self::AsText, [shape]) => shape.to_string().into(),
            (Self::X, [Value::Geometry(point)]) => point.position()?.map(|[x, _]| x).into(),
            (Self::Y, [Value::Geometry(point)]) => point.position()?.map(|[_, y]| y).into(),
            (Self::BoxesOverlap, [Value::Geometry(a), Value::Geometry(b)]) => {
                let boxes = BoundingBox::of_wkb(a.as_wkb()).zip(BoundingBox::of_wkb(b.as_wkb()));
                boxes.is_some_and(|(a, b)| a.overlaps(&b)).into()
            }
            _ => bail!(Internal, "{self:?} was given {arguments:?}"),
        })
    }
}

fn extract(field: &str, interval: Interval) -> Result<Value> {
    const MINUTE: i64 = 60_000_000;
    let (months, micros) = (i64::from(interval.months()), interval.micros());
    Ok(Value::Float(match field {
        "year" => months / 12,
        "quarter" if months >= 0 => months % 12 / 3 + 1,
        "month" => months % 12,
        "day" => interval.days().into(),
        "hour" => micros / (60 * MINUTE),
        "minute" => micros / MINUTE % 60,
        "microsecond" => micros % MINUTE,
        "epoch" => {
            // A whole year has 365.25 days.
            let quarter_days =
                1461 * (months / 12) + 4 * (30 * (months % 12) + i64::from(interval.days()));
            let all =
                i128::from(quarter_days) * i128::from(MICROS_PER_DAY / 4) + i128::from(micros);
            return Ok(Value::Float(all as f64 / 1e6));
        }
        _ => return Err(error!(Unsupported, "the field {field} of {interval} is not supported")),
    } as f64))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ByValue {
    function: Function,
    result: SqlType,
    name: String,
    signature: Signature,
}

impl ByValue {
    fn evaluate(&self, given: &[ColumnarValue], rows: usize) -> Result<ColumnarValue> {
        let array = |argument: &ColumnarValue| {
            let array = argument.to_array(match argument {
                ColumnarValue::Array(_) => rows,
                ColumnarValue::Scalar(_) => 1,
            });
            let array = array.map_err(crate::convert_error)?;
            match self.function.operand_type() {
                Some(to) => cast_array(&array, to),
                None => conform_array(&array).map(|(array, _)| array),
            }
        };
        let arrays = given.iter().map(array).collect::<Result<Vec<_>>>()?;
        let (mut arguments, mut results) =
            (vec![Value::Null; arrays.len()], ColumnBuilder::new(self.result, rows));
        let columns: Vec<_> = arrays.iter().map(|array| (Cells::of(array), array.len())).collect();
        for row in 0..rows {
            // A constant is read once.
            for (argument, &(cells, len)) in arguments.iter_mut().zip(&columns) {
                if row < len {
                    *argument = cells.value(row);
                }
            }
            results.push(&self.function.apply(&arguments, self.result)?.cast(self.result)?);
        }
        Ok(ColumnarValue::Array(results.finish()))
    }
}

impl ScalarUDFImpl for ByValue {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.result.arrow_type())
    }

    fn is_strict(&self) -> bool {
        self.function.is_strict()
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        self.evaluate(&args.args, args.number_rows).map_err(external)
    }
}

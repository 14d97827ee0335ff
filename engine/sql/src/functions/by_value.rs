//! Our scalar calls in a plan: the library's functions, and the operators of the types that
//! DataFusion does not know, which are computed a value at a time.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result as DataFusionResult, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use freshet_storage::data::{
    BoundingBox, Cells, ColumnBuilder, Interval, Key, SqlArray, SqlType, Value, Zeros,
    conform_array,
};
use freshet_storage::{Result, added, bail};

use super::Arithmetic;
use super::builtin::Builtin;
use super::evaluate::operand;
use crate::error::external;
use crate::{convert_error, interrupt};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Builtin(&'static Builtin),
    Added(added::Function),
    /// Applies each operator, from the left, to the result so far and the next operand.
    Arithmetic(Vec<Arithmetic>),
    Negate,
    Greatest,
    Least,
    NullIf,
    /// Bytes that are equal, and sort, as their values do.
    SortKey,
    Concatenate,
    Array,
    Subscript,
    /// `value = ANY(array)`.
    IsAmong,
    BoxesOverlap,
}

impl Builtin {
    /// What DataFusion finds under a name. A call of it is replaced before it is typed.
    pub(super) fn unresolved(&'static self, name: &str) -> ScalarUDF {
        let (function, signature) =
            (Function::Builtin(self), Signature::variadic_any(self.volatility));
        ByValue { function, result: SqlType::Text, name: name.into(), signature, is_kept: false }
            .into()
    }
}

impl Function {
    /// The call whose result has the type `result`.
    pub fn call(self, arguments: Vec<Expr>, result: SqlType) -> Expr {
        self.udf(arguments.len(), result).call(arguments)
    }

    /// What DataFusion finds under the name of a function that the program has added. A call of it
    /// is replaced before it is typed.
    pub fn unresolved(added: added::Function) -> ScalarUDF {
        let result = added.result();
        Self::Added(added).udf(0, result)
    }

    /// The function of the program's that this is, if it is one.
    pub(super) fn added(udf: &ScalarUDF) -> Option<&added::Function> {
        match udf.inner().downcast_ref()? {
            ByValue { function: Self::Added(added), .. } => Some(added),
            _ => None,
        }
    }

    /// The function that an expression calls, and its type, if that is one of these.
    pub fn called(expr: &Expr) -> Option<(&Self, SqlType)> {
        let Expr::ScalarFunction(call) = expr else { return None };
        call.func.inner().downcast_ref().map(|ours: &ByValue| (&ours.function, ours.result))
    }

    /// Keeps an expression from being folded, if it is a call of an added function.
    pub fn keep_added_call(mut expr: Expr) -> Transformed<Expr> {
        if let Expr::ScalarFunction(call) = &mut expr
            && let Some(ours) = call.func.inner().downcast_ref::<ByValue>()
            && matches!(ours.function, Self::Added(_))
        {
            call.func = ScalarUDF::from(ByValue { is_kept: true, ..ours.clone() }).into();
            return Transformed::yes(expr);
        }
        Transformed::no(expr)
    }

    fn udf(self, arguments: usize, result: SqlType) -> ScalarUDF {
        // Views' fingerprints have these names, so they must never change.
        let name = match &self {
            Self::Arithmetic(operators) => {
                format!("arithmetic[{}]", Arithmetic::symbols(operators))
            }
            Self::Builtin(builtin) => builtin.name().trim_start_matches('\0').into(),
            Self::Added(added) => added.name().into(),
            Self::SortKey => "sort_key".into(),
            Self::BoxesOverlap => "boxes_overlap".into(),
            Self::Negate => "negate".into(),
            Self::Greatest => "greatest".into(),
            Self::Least => "least".into(),
            Self::NullIf => "nullif".into(),
            Self::Concatenate => "concatenate".into(),
            Self::Array => "array".into(),
            Self::Subscript => "subscript".into(),
            Self::IsAmong => "isamong".into(),
        };
        let volatility = match &self {
            Self::Builtin(builtin) => builtin.volatility,
            Self::Added(added) if !added.is_deterministic() => Volatility::Volatile,
            _ => Volatility::Immutable,
        };
        let signature = match arguments {
            0 => Signature::nullary(volatility),
            _ => Signature::any(arguments, volatility),
        };
        ByValue { function: self, result, name, signature, is_kept: false }.into()
    }

    /// Whether any NULL makes its result NULL.
    fn is_strict(&self) -> bool {
        match self {
            Self::Builtin(builtin) => builtin.is_strict,
            Self::Added(added) => added.is_strict(),
            Self::Greatest | Self::Least | Self::NullIf | Self::Array | Self::IsAmong => false,
            _ => true,
        }
    }

    fn apply(&self, arguments: &[Value], result: SqlType) -> Result<Value> {
        use Value::{Array, Bytes, Decimal, Integer, Null};
        let key = |value: &Value| Key::of([value], Zeros::Equal);
        let present = || arguments.iter().filter(|value| !value.is_null());
        Ok(match (self, arguments) {
            _ if self.is_strict() && arguments.iter().any(Value::is_null) => Null,
            (Self::Arithmetic(operators), [first, rest @ ..]) => {
                let step = |sum: Value, (operator, operand): (&Arithmetic, _)| {
                    operator.step(&sum, operand, result)
                };
                operators.iter().zip(rest).try_fold(first.clone(), step)?
            }
            (Self::Negate, [Value::Interval(n)]) => Interval::default().plus(*n, -1)?.into(),
            (Self::Negate, [Decimal(n)]) => n.negated().into(),

            (Self::Greatest, _) => present().rev().max_by_key(|value| key(value)).into(),
            (Self::Least, _) => present().min_by_key(|value| key(value)).into(),
            (Self::NullIf, [a, b]) => Some(a).filter(|a| key(a) != key(b)).into(),
            (Self::SortKey, [value]) => key(value).to_vec().into(),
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

            (Self::BoxesOverlap, [Value::Geometry(a), Value::Geometry(b)]) => {
                let boxes = BoundingBox::of_wkb(a.as_wkb()).zip(BoundingBox::of_wkb(b.as_wkb()));
                boxes.is_some_and(|(a, b)| a.overlaps(&b)).into()
            }
            _ => bail!(Internal, "{self:?} was given {arguments:?}"),
        })
    }
}

/// Whether an expression is a call of a function that the program has added.
pub fn is_added_call(expr: &Expr) -> bool {
    matches!(Function::called(expr), Some((Function::Added(_), _)))
}

/// A call that is the same for all rows is computed once.
fn evaluate_added(
    added: &added::Function,
    given: &[ColumnarValue],
    rows: usize,
) -> Result<ColumnarValue> {
    let is_constant = rows > 0
        && added.is_deterministic()
        && given.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
    let rows = if is_constant { 1 } else { rows };
    let arrays = given.iter().map(|argument| argument.to_array(rows));
    let arrays = arrays.map(|it| Ok(conform_array(&it.map_err(convert_error)?)?.0));
    let results = added.evaluate(&arrays.collect::<Result<Vec<_>>>()?, rows, interrupt::check)?;
    match is_constant {
        true => ScalarValue::try_from_array(&results, 0).map(Into::into).map_err(convert_error),
        false => Ok(results.into()),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct ByValue {
    function: Function,
    result: SqlType,
    name: String,
    signature: Signature,
    /// Whether it stays a call, even of constants.
    is_kept: bool,
}

impl ByValue {
    fn evaluate(&self, given: &[ColumnarValue], rows: usize) -> Result<ColumnarValue> {
        let arrays = given.iter().map(operand).collect::<Result<Vec<_>>>()?;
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

    fn should_evaluate_const(&self, _: &[&ScalarValue]) -> bool {
        !self.is_kept
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        match &self.function {
            Function::Builtin(builtin) => builtin.evaluate(args, self.result).map(Into::into),
            Function::Added(added) => evaluate_added(added, &args.args, args.number_rows),
            _ => self.evaluate(&args.args, args.number_rows),
        }
        .map_err(external)
    }
}

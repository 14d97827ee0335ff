//! `+ - * / %` on INTEGER and FLOAT. Overflow and division by zero are errors.

use std::sync::Arc;

use arrow::array::{ArrayRef, ArrowPrimitiveType, AsArray, PrimitiveArray};
use arrow::compute::{CastOptions, cast_with_options, try_binary};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Int64Type};
use arrow::error::ArrowError;
use datafusion::common::Result as DataFusionResult;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use freshet_storage::data::{SqlType, cast_array, one_nan};
use freshet_storage::{Result, bail, error};

use crate::error::external;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Arithmetic {
    pub fn of(operator: Operator) -> Option<Self> {
        use Arithmetic::*;
        [Add, Subtract, Multiply, Divide, Remainder]
            .into_iter()
            .find(|ours| ours.operator() == operator)
    }

    pub fn written(operator: &BinaryOperator) -> Option<Self> {
        Some(match operator {
            BinaryOperator::Plus => Self::Add,
            BinaryOperator::Minus => Self::Subtract,
            BinaryOperator::Multiply => Self::Multiply,
            BinaryOperator::Divide => Self::Divide,
            BinaryOperator::Modulo => Self::Remainder,
            _ => return None,
        })
    }

    pub(super) fn symbols(operators: &[Self]) -> String {
        operators.iter().map(|step| step.operator().to_string()).collect()
    }

    pub fn operator(self) -> Operator {
        match self {
            Self::Add => Operator::Plus,
            Self::Subtract => Operator::Minus,
            Self::Multiply => Operator::Multiply,
            Self::Divide => Operator::Divide,
            Self::Remainder => Operator::Modulo,
        }
    }

    /// The call on two operands of one numeric type.
    ///
    /// `a + b - c` is one call. DataFusion names and types a nested call anew at every level, which
    /// takes minutes on a long chain.
    pub fn call(self, left: Expr, right: Expr) -> Expr {
        let chain = |call: &ScalarFunction| {
            Some(call.func.inner().downcast_ref::<Checked>()?.operators.clone())
        };
        let (mut operators, mut operands) = match left {
            Expr::ScalarFunction(call) if let Some(operators) = chain(&call) => {
                (operators, call.args)
            }
            other => (Vec::new(), vec![other]),
        };
        operators.push(self);
        operands.push(right);
        let name = format!("checked[{}]", Self::symbols(&operators));
        let signature = Signature::any(operands.len(), Volatility::Immutable);
        ScalarUDF::from(Checked { operators, name, signature }).call(operands)
    }

    #[inline]
    pub(super) fn integers(self, a: i64, b: i64) -> Result<i64> {
        let result = match self {
            Self::Add => a.checked_add(b),
            Self::Subtract => a.checked_sub(b),
            Self::Multiply => a.checked_mul(b),
            _ if b == 0 => bail!(DivisionByZero, "division by zero"),
            Self::Divide => a.checked_div(b),
            Self::Remainder => Some(a.wrapping_rem(b)),
        };
        result.ok_or_else(|| error!(OutOfRange, "the result is out of range for INTEGER"))
    }

    #[inline]
    pub(super) fn floats(self, a: f64, b: f64) -> Result<f64> {
        let result = match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            _ if b == 0.0 && !a.is_nan() => bail!(DivisionByZero, "division by zero"),
            Self::Divide => a / b,
            Self::Remainder => a % b,
        };
        let scales = matches!(self, Self::Multiply | Self::Divide) && a != 0.0 && b != 0.0;
        if (result.is_infinite() || (result == 0.0 && scales)) && a.is_finite() && b.is_finite() {
            bail!(OutOfRange, "the result is out of range for FLOAT");
        }
        Ok(one_nan(result))
    }
}

/// Applies each operator, from the left, to the result so far and the next operand.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operators: Vec<Arithmetic>,
    /// It spells the operators, since a circuit's fingerprint takes only a function's name.
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        &self.name
    }

    /// The name of the operators that it replaces, by which the nodes above refer to it.
    fn schema_name(&self, args: &[Expr]) -> DataFusionResult<String> {
        let steps = self.operators.iter().zip(&args[1..]);
        let steps =
            steps.map(|(step, operand)| format!(" {} {}", step.operator(), operand.schema_name()));
        Ok(args[0].schema_name().to_string() + &steps.collect::<String>())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> DataFusionResult<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DataFusionResult<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new("checked", args.arg_fields[0].data_type().clone(), nullable)))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        let data_type = args.return_field.data_type();
        let wide = if data_type.is_integer() { SqlType::Integer } else { SqlType::Float };
        let operand = |place: usize| {
            cast_array(&args.args[place].to_array(args.number_rows)?, wide).map_err(external)
        };
        let mut result = operand(0)?;
        for (place, step) in (1..).zip(&self.operators) {
            result = match wide {
                SqlType::Integer => {
                    each::<Int64Type>(&result, &operand(place)?, |a, b| step.integers(a, b))
                }
                _ => each::<Float64Type>(&result, &operand(place)?, |a, b| step.floats(a, b)),
            }?;
        }
        // Some of DataFusion's functions give narrower numbers, and so does arithmetic on those alone.
        let checked = CastOptions { safe: false, ..CastOptions::default() };
        Ok(ColumnarValue::Array(cast_with_options(&result, data_type, &checked)?))
    }
}

fn each<T: ArrowPrimitiveType>(
    left: &ArrayRef,
    right: &ArrayRef,
    operate: impl Fn(T::Native, T::Native) -> Result<T::Native>,
) -> Result<ArrayRef, ArrowError> {
    let operate = |a, b| operate(a, b).map_err(|error| ArrowError::ExternalError(Box::new(error)));
    let result: PrimitiveArray<T> =
        try_binary(left.as_primitive::<T>(), right.as_primitive::<T>(), operate)?;
    Ok(Arc::new(result))
}

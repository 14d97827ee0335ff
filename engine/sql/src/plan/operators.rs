//! Operators and functions, where an operand is not of a plain type. Each becomes one of ours, is
//! given operands on which DataFusion's means the same, or is refused.

use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::logical_expr::{Expr, Operator, cast, lit};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::error;

use super::correct::compares;
use super::operands::{
    common_of, convert, is_plain, make_exact, quick_type, quoted, rich_type, type_of, unify,
};
use super::ordering::{comparable, ordered};
use crate::error::external;
use crate::functions::{Arithmetic, Function};

/// Past this depth, arithmetic is one call. DataFusion names a nested call anew at every level, but
/// must see `a + b` within `a + b + c` to group by it.
const MAX_NESTED_CALLS: usize = 4;

fn take(operands: &mut [&mut Expr]) -> Vec<Expr> {
    operands.iter_mut().map(|operand| std::mem::take(*operand)).collect()
}

fn no_operator(
    left: &Expr,
    operator: impl std::fmt::Display,
    right: &Expr,
    schema: &DFSchema,
) -> DataFusionError {
    let name = |expr| type_of(expr, schema).map_or("NULL".into(), |sql_type| sql_type.to_string());
    external(error!(TypeMismatch, "there is no operator {} {operator} {}", name(left), name(right)))
}

pub(super) fn no_function(name: &str, sql_type: SqlType) -> DataFusionError {
    external(error!(
        UndefinedFunction,
        "{name}() of {sql_type} is not supported. Convert it with CAST"
    ))
}

/// What takes the place of an operator, if anything does. Otherwise it may convert the operands.
pub(super) fn binary(
    left: &mut Expr,
    op: Operator,
    right: &mut Expr,
    schema: &DFSchema,
) -> Result<Option<Expr>> {
    if let Some(operator) = Arithmetic::of(op) {
        return arithmetic(left, operator, right, schema);
    } else if compares(op) {
        let is_ordering =
            matches!(op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq);
        return comparable("a comparison", &mut [left, right], is_ordering, schema).map(|()| None);
    }
    let Some(rich) = rich_type(left, schema).or_else(|| rich_type(right, schema)) else {
        return Ok(None);
    };
    let is_text = |expr: &Expr| type_of(expr, schema).is_none_or(|t| t == SqlType::Text);
    match (op, rich) {
        (Operator::StringConcat, SqlType::Bytes) => {
            let operands = &mut [left, right];
            unify("||", operands, schema)?;
            return Ok(Some(Function::Concatenate.call(take(operands), rich)));
        }
        (Operator::StringConcat, SqlType::Json | SqlType::Array(_) | SqlType::Vector { .. }) => {
            return Err(external(error!(Unsupported, "|| of {rich} is not supported")));
        }
        (Operator::StringConcat, _) if is_text(left) || is_text(right) => {
            [left, right].into_iter().for_each(|operand| convert(operand, SqlType::Text, schema));
        }
        (_, SqlType::Json | SqlType::Array(_)) => {
            return Err(external(error!(
                Unsupported,
                "the operator {op} of {rich} is not supported"
            )));
        }
        _ => return Err(no_operator(left, op, right, schema)),
    }
    Ok(None)
}

pub(super) fn arithmetic(
    left: &mut Expr,
    operator: Arithmetic,
    right: &mut Expr,
    schema: &DFSchema,
) -> Result<Option<Expr>> {
    use SqlType::{Float, Interval, Timestamp};
    let is_ours = |sql_type: &SqlType| !is_plain(*sql_type) || *sql_type == Timestamp;
    let ours = |expr: &Expr| quick_type(expr, schema).filter(is_ours);
    let Some(ours) = ours(left).or_else(|| ours(right)) else {
        read_quoted(left, right, schema);
        read_quoted(right, left, schema);
        return Ok(None);
    };
    let untyped = match operator {
        _ if ours.is_decimal() => ours,
        Arithmetic::Add => Interval,
        Arithmetic::Subtract => ours,
        _ => Float,
    };
    for operand in [&mut *left, &mut *right] {
        if ours.is_decimal() {
            make_exact(operand, schema)?;
        }
        if quoted(operand).is_some() || matches!(operand, Expr::Literal(null, _) if null.is_null())
        {
            convert(operand, untyped, schema);
        }
    }
    let (Some(a), Some(b)) = (type_of(left, schema), type_of(right, schema)) else {
        // A column of NULLs takes any type, and for anything else DataFusion has the error.
        [left, right]
            .into_iter()
            .filter(|e| type_of(e, schema).is_none())
            .for_each(|e| convert(e, untyped, schema));
        return Ok(None);
    };
    match operator.result_type(a, b) {
        None => Err(no_operator(left, operator.operator(), right, schema)),
        Some(Float) => {
            [left, right].into_iter().for_each(|operand| convert(operand, Float, schema));
            Ok(None)
        }
        Some(result) => {
            Ok(Some(chained(std::mem::take(left), operator, std::mem::take(right), result)))
        }
    }
}

/// In `n + '1'`, the literal is a number like `n`.
fn read_quoted(operand: &mut Expr, other: &Expr, schema: &DFSchema) {
    if quoted(operand).is_some()
        && let Some(number @ (SqlType::Integer | SqlType::Float)) = type_of(other, schema)
    {
        convert(operand, number, schema);
    }
}

fn chained(left: Expr, operator: Arithmetic, right: Expr, result: SqlType) -> Expr {
    fn inner(expr: &Expr) -> Option<(&Vec<Arithmetic>, &Expr)> {
        match (Function::called(expr)?, expr) {
            ((Function::Arithmetic(operators), _), Expr::ScalarFunction(call)) => {
                Some((operators, &call.args[0]))
            }
            _ => None,
        }
    }
    let nested: Vec<_> = std::iter::successors(inner(&left), |(_, first)| inner(first)).collect();
    let mut operators =
        if nested.len() < MAX_NESTED_CALLS { Vec::new() } else { nested[0].0.clone() };
    let mut operands = match left {
        Expr::ScalarFunction(call) if !operators.is_empty() => call.args,
        left => vec![left],
    };
    operators.push(operator);
    operands.push(right);
    Function::Arithmetic(operators).call(operands, result)
}

/// `+operand`.
pub(super) fn plus(operand: Expr, schema: &DFSchema) -> Result<Expr> {
    use SqlType::{Float, Integer, Interval, Numeric};
    match quick_type(&operand, schema).map(SqlType::unrounded) {
        None | Some(Integer | Float | Numeric | Interval) => Ok(operand),
        Some(other) => Err(external(error!(TypeMismatch, "there is no operator + {other}"))),
    }
}

/// `left && right`.
pub(super) fn overlap(mut left: Expr, mut right: Expr, schema: &DFSchema) -> Result<Expr> {
    let fits = |expr: &Expr| {
        quoted(expr).is_some() || type_of(expr, schema).is_none_or(|t| t == SqlType::Geometry)
    };
    if !fits(&left) || !fits(&right) {
        return Err(external(error!(Unsupported, "&& is supported only between geometries")));
    }
    [&mut left, &mut right]
        .into_iter()
        .for_each(|operand| convert(operand, SqlType::Geometry, schema));
    Ok(Function::BoxesOverlap.call(vec![left, right], SqlType::Boolean))
}

/// `ARRAY[elements]`.
pub(super) fn array(mut elements: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    let element = unify("ARRAY", &mut Vec::from_iter(&mut elements), schema)?;
    let sql_type = element.unwrap_or(SqlType::Text).array().map_err(external)?;
    if elements.is_empty() {
        return Ok(cast(lit("{}"), sql_type.arrow_type()));
    }
    Ok(Function::Array.call(elements, sql_type))
}

/// `array[place]`.
pub(super) fn subscript(array: Expr, mut place: Expr, schema: &DFSchema) -> Result<Expr> {
    let Some(SqlType::Array(element)) = type_of(&array, schema) else {
        return Err(external(error!(TypeMismatch, "only an array takes a subscript")));
    };
    convert(&mut place, SqlType::Integer, schema);
    Ok(Function::Subscript.call(vec![array, place], element.sql_type()))
}

/// `value = ANY(array)`.
pub(super) fn among(mut value: Expr, mut array: Expr, schema: &DFSchema) -> Result<Expr> {
    let own_type = |expr: &Expr| type_of(expr, schema).filter(|_| quoted(expr).is_none());
    let element = match own_type(&array) {
        Some(SqlType::Array(element)) => Some(element.sql_type()),
        Some(other) => {
            return Err(external(error!(TypeMismatch, "ANY and ALL take an array, not {other}")));
        }
        None => None,
    };
    let types = own_type(&value).into_iter().chain(element);
    let to = common_of("ANY or ALL", types)?.unwrap_or(SqlType::Text).unrounded();
    convert(&mut value, to, schema);
    let has_in = !matches!(to, SqlType::Json | SqlType::Geometry | SqlType::Vector { .. });
    if has_in && let Some(mut list) = constants(&array, element.unwrap_or(to), schema) {
        // An IN can use a key or an index.
        list.iter_mut().for_each(|constant| convert(constant, to, schema));
        return Ok(value.in_list(list, false));
    }
    convert(&mut array, to.array().map_err(external)?, schema);
    Ok(Function::IsAmong.call(vec![value, array], SqlType::Boolean))
}

/// The elements of an array that is written out or is an argument, if it has some and no NULL.
fn constants(array: &Expr, element: SqlType, schema: &DFSchema) -> Option<Vec<Expr>> {
    fn uncast(expr: &Expr) -> &Expr {
        if let Expr::Cast(cast) = expr { &cast.expr } else { expr }
    }
    let is_constant =
        |expr: &Expr| matches!(uncast(expr), Expr::Literal(value, _) if !value.is_null());
    let mut list = match (Function::called(uncast(array)), uncast(array)) {
        (Some((Function::Array, _)), Expr::ScalarFunction(call)) => {
            call.args.iter().all(is_constant).then(|| call.args.clone())?
        }
        (_, written) => {
            let Value::Array(array) = element.array().ok()?.parse(quoted(written)?).ok()? else {
                return None;
            };
            let constant = |value: &Value| match value {
                Value::Null => None,
                Value::Integer(n) => Some(lit(*n)),
                other => Some(lit(other.to_string())),
            };
            array.values().iter().map(constant).collect::<Option<Vec<_>>>()?
        }
    };
    list.iter_mut().for_each(|constant| convert(constant, element, schema));
    (!list.is_empty()).then_some(list)
}

/// What takes the place of a call of one of DataFusion's functions, if anything does. Otherwise it
/// may convert the arguments.
pub(super) fn function(
    name: &str,
    arguments: &mut [Expr],
    schema: &DFSchema,
) -> Result<Option<Expr>> {
    let arguments = &mut Vec::from_iter(arguments)[..];
    if !matches!(name, "coalesce" | "nullif" | "greatest" | "least") {
        return Ok(None);
    }
    let Some(rich) = unify(name, arguments, schema)?.filter(|&t| !is_plain(t)) else {
        return Ok(None);
    };
    let (function, result) = match name {
        "nullif" if arguments.len() == 2 => (Function::NullIf, rich),
        "greatest" => (Function::Greatest, ordered(rich)?),
        "least" => (Function::Least, ordered(rich)?),
        _ => return Ok(None),
    };
    Ok(Some(function.call(take(arguments), result)))
}

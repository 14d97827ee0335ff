//! From a name and arguments to the form of a function that takes them.
//!
//! Each conversion of an argument has a cost. The form with the least sum is chosen, and of two
//! alike, the earlier. A quoted literal has no type, and would rather be text.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use datafusion::common::{DFSchema, Result as DataFusionResult, ScalarValue};
use datafusion::functions::datetime::expr_fn::now;
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawBinaryExpr, RawFieldAccessExpr, RawScalarExpr, RawWindowExpr,
};
use datafusion::logical_expr::{
    Expr, ExprSchemable, GetFieldAccess, Operator, Volatility, WindowFunctionDefinition, cast, lit,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use freshet_storage::data::SqlType;
use freshet_storage::{Error, Result, added, bail, error};

use super::builtin::{Builtin, Type};
use super::sliding::in_any_frame;
use super::{Arithmetic, Function, library};
use crate::convert_error;
use crate::error::external;
use crate::extend::aggregate::in_window;

/// DataFusion names and types a nested call anew at every level, which takes minutes on a long chain.
const MAX_CHAINED_CALLS: usize = 128;

/// The forms of each function and operator, under each of its names.
pub(super) static FORMS: LazyLock<BTreeMap<&str, Vec<&Builtin>>> = LazyLock::new(|| {
    let mut forms = BTreeMap::<_, Vec<_>>::new();
    for builtin in library::all() {
        builtin.names().for_each(|name| forms.entry(name).or_default().push(builtin));
    }
    forms
});

/// What is known of an argument.
#[derive(Clone, Copy, PartialEq)]
enum Given {
    Null,
    Quoted,
    /// A literal with a point, which is a FLOAT unless it is needed exactly.
    Fraction,
    Typed(SqlType),
}

impl Given {
    fn of(expr: &Expr, schema: &DFSchema) -> Result<Self> {
        let data_type = match expr {
            Expr::Literal(ScalarValue::Utf8(Some(_)), _) => return Ok(Self::Quoted),
            Expr::Literal(ScalarValue::Float64(Some(_)), _) => return Ok(Self::Fraction),
            _ if let Some((_, result)) = Function::called(expr) => return Ok(Self::Typed(result)),
            _ => expr.get_type(schema).map_err(convert_error)?,
        };
        match SqlType::holding(&data_type) {
            _ if data_type.is_null() => Ok(Self::Null),
            Some(sql_type) => Ok(Self::Typed(sql_type)),
            None => bail!(UndefinedFunction, "no function takes a value of the type {data_type}"),
        }
    }

    fn sql_type(self) -> Option<SqlType> {
        match self {
            Self::Null | Self::Quoted => None,
            Self::Fraction => Some(SqlType::Float),
            Self::Typed(sql_type) => Some(sql_type),
        }
    }

    /// The cost of converting it without being asked, if that is done.
    fn cost(self, to: SqlType) -> Option<u32> {
        use SqlType::*;
        let Some(from) = self.sql_type() else { return Some(u32::from(to != Text)) };
        Some(match (from.unrounded(), to.unrounded()) {
            (from, to) if from == to => 0,
            (Array(_), Array(_)) => Self::Typed(from.scalar()).cost(to.scalar())?,
            (Float, Numeric) if self == Self::Fraction => 1,
            (Integer, Numeric) | (Date, Timestamp) | (Time, Interval) => 2,
            (Integer, Float) | (Timestamp, TimestampTz) | (TimestampTz, Timestamp) => 1,
            (Numeric, Float) | (Date, TimestampTz) => 3,
            // EXTRACT gives such a number.
            (_, Integer) if matches!(from, Decimal { scale: 0, .. }) => 4,
            (Text, Timestamp | Json) => 4,
            _ => return None,
        })
    }

    /// The type that it has as a parameter's value, and the cost of that.
    fn fit(self, parameter: Type, element: SqlType) -> Option<(SqlType, u32)> {
        use SqlType::{Array, Numeric, Text, Timestamp, TimestampTz, Vector};
        let to = match (parameter, self.sql_type()) {
            (Type::Any, own) => return Some((own.unwrap_or(Text), 1)),
            (Type::Vector, own @ (None | Some(Text | Vector { .. } | Array(_)))) => {
                return Some((own.unwrap_or(Text), 0));
            }
            (Type::Exactly(to), _) => to,
            (Type::Decimal, own) => own.filter(|own| own.is_decimal()).unwrap_or(Numeric),
            (Type::Moment, own) => own.filter(|&own| own == TimestampTz).unwrap_or(Timestamp),
            (Type::Array, _) => element.array().ok()?,
            (Type::ArrayOf(element), _) => element.array().ok()?,
            (Type::Element, _) => element,
            (Type::Vector | Type::Like(_) | Type::Chosen(_), _) => return None,
        };
        Some((to, self.cost(to)?))
    }
}

impl Builtin {
    fn parameter(&self, place: usize) -> Option<Type> {
        self.parameters.get(place).or(self.parameters.last().filter(|_| self.is_variadic)).copied()
    }

    /// The types that it would convert arguments to, and the cost, if it takes them.
    fn fit(&self, given: &[Given]) -> Option<(Vec<SqlType>, u32)> {
        let elements = given.iter().enumerate().filter_map(|(place, given)| {
            let is_shared = matches!(self.parameter(place)?, Type::Array | Type::Element);
            given.sql_type().filter(|_| is_shared).map(|own| own.scalar().unrounded())
        });
        let fit = |element| {
            let fits = given.iter().enumerate();
            let fits = fits.map(|(place, given)| given.fit(self.parameter(place)?, element));
            let (types, costs): (Vec<_>, Vec<_>) = fits.collect::<Option<_>>()?;
            Some((types, costs.into_iter().sum()))
        };
        let fits = elements.chain([SqlType::Text]).filter_map(fit);
        fits.min_by_key(|(_, cost)| *cost).filter(|_| given.len() >= self.required)
    }
}

/// The call of the function or the operator that has this name.
fn resolve(name: &str, mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    let given = arguments.iter().map(|argument| Given::of(argument, schema));
    let given = given.collect::<Result<Vec<_>>>()?;
    let fits = FORMS[name].iter().filter_map(|&form| Some((form, form.fit(&given)?)));
    let Some((form, (types, _))) = fits.min_by_key(|(_, (_, cost))| *cost) else {
        return Err(no_form(name, &given));
    };
    check_chain(&arguments)?;
    let result = match form.result {
        Type::Exactly(result) => result,
        Type::ArrayOf(element) => element.array()?,
        Type::Like(place) => types[place],
        Type::Chosen(choose) => choose(&arguments)?,
        other => bail!(Internal, "{form:?} cannot give {other:?}"),
    };
    for (place, argument) in arguments.iter_mut().enumerate() {
        let to = match (form.parameter(place), quoted(argument)) {
            // So it is read once, and not for each row.
            (Some(Type::Vector), Some(text)) => SqlType::vector(text.split(',').count())?,
            _ => types[place],
        };
        if given[place].sql_type() != Some(to)
            && (given[place], to) != (Given::Quoted, SqlType::Text)
        {
            *argument = cast(std::mem::take(argument), to.arrow_type());
        }
    }
    arguments.extend((form.volatility == Volatility::Stable).then(now));
    Ok(Function::Builtin(form).call(arguments, result))
}

fn check_chain(arguments: &[Expr]) -> Result<()> {
    let chain = std::iter::successors(arguments.first(), |expr| match expr {
        Expr::ScalarFunction(call) => call.args.first(),
        _ => None,
    });
    if chain.count() > MAX_CHAINED_CALLS {
        bail!(Limit, "calls and JSON operators nest past the limit of {MAX_CHAINED_CALLS} levels");
    }
    Ok(())
}

/// Converts the arguments of a function that the program has added, by the same rules.
pub(crate) fn convert_arguments(
    function: &added::Function,
    arguments: &mut [Expr],
    schema: &DFSchema,
) -> Result<()> {
    check_chain(arguments)?;
    let given = arguments.iter().map(|argument| Given::of(argument, schema));
    let given = given.collect::<Result<Vec<_>>>()?;
    let fits = |types: &Vec<_>| given.iter().zip(types).all(|(it, &to)| it.cost(to).is_some());
    let Some(types) = function.types(given.len()).filter(fits) else {
        let (name, given) = (function.name(), type_names(&given).join(", "));
        bail!(UndefinedFunction, "there is no function {name}({given}). There is {function}");
    };
    for ((argument, given), to) in arguments.iter_mut().zip(given).zip(types) {
        if given.sql_type() != Some(to) && (given, to) != (Given::Quoted, SqlType::Text) {
            *argument = cast(std::mem::take(argument), to.arrow_type());
        }
    }
    Ok(())
}

fn type_names(given: &[Given]) -> Vec<String> {
    Vec::from_iter(given.iter().map(|given| match given {
        Given::Null => "NULL".into(),
        other => other.sql_type().unwrap_or(SqlType::Text).to_string(),
    }))
}

fn no_form(name: &str, given: &[Given]) -> Error {
    let types = type_names(given);
    match &types[..] {
        [left, right] if !name.contains(char::is_alphabetic) => error!(
            UndefinedFunction,
            "there is no operator {left} {name} {right}. Convert an operand with CAST"
        ),
        _ => error!(
            UndefinedFunction,
            "there is no function {name}({}). It takes {}",
            types.join(", "),
            Vec::from_iter(FORMS[name].iter().map(ToString::to_string)).join(" or ")
        ),
    }
}

/// The text of a quoted literal or of a text parameter.
pub(super) fn quoted(expr: &Expr) -> Option<&str> {
    if let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = expr { Some(text) } else { None }
}

/// What `json_extract` gives is TEXT, but like a quoted literal, it is read as what it stands beside.
fn read_extracted(operand: &mut Expr, op: &BinaryOperator, other: &Expr, schema: &DFSchema) {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let is_arithmetic = Arithmetic::written(op).is_some();
    if !matches!(Function::called(operand), Some((Function::Builtin(form), _)) if form.name() == "json_extract")
        || !(is_arithmetic || matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq))
    {
        return;
    }
    let to = match Given::of(other, schema).ok().and_then(Given::sql_type) {
        Some(SqlType::Float) => SqlType::Float,
        Some(exact) if exact == SqlType::Integer || exact.is_decimal() => SqlType::Numeric,
        _ if is_arithmetic => SqlType::Numeric,
        Some(SqlType::Text | SqlType::Json) | None => return,
        Some(other) => other,
    };
    *operand = cast(std::mem::take(operand), to.arrow_type());
}

/// The part that DataFusion calls for each function and operator while it builds a plan.
#[derive(Debug)]
pub(super) struct Resolver;

impl ExprPlanner for Resolver {
    fn plan_scalar(
        &self,
        mut call: RawScalarExpr,
        schema: &DFSchema,
    ) -> DataFusionResult<PlannerResult<RawScalarExpr>> {
        if let Some(added) = Function::added(&call.func) {
            convert_arguments(added, &mut call.args, schema).map_err(external)?;
            let call = Function::Added(added.clone()).call(call.args, added.result());
            return Ok(PlannerResult::Planned(call));
        } else if !FORMS.contains_key(call.func.name()) {
            return Ok(PlannerResult::Original(call));
        }
        resolve(call.func.name(), call.args, schema).map(PlannerResult::Planned).map_err(external)
    }

    fn plan_window(
        &self,
        mut call: RawWindowExpr,
    ) -> DataFusionResult<PlannerResult<RawWindowExpr>> {
        if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.func_def {
            *function = in_window(function).unwrap_or_else(|| in_any_frame(function));
        }
        Ok(PlannerResult::Original(call))
    }

    fn plan_field_access(
        &self,
        access: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> DataFusionResult<PlannerResult<RawFieldAccessExpr>> {
        let step = match &access.field_access {
            _ if Given::of(&access.expr, schema) != Ok(Given::Typed(SqlType::Json)) => None,
            GetFieldAccess::NamedStructField { name } => Some(lit(name.clone())),
            GetFieldAccess::ListIndex { key } => Some((**key).clone()),
            GetFieldAccess::ListRange { .. } => None,
        };
        let Some(step) = step else { return Ok(PlannerResult::Original(access)) };
        resolve("->", vec![access.expr, step], schema).map(PlannerResult::Planned).map_err(external)
    }

    fn plan_binary_op(
        &self,
        mut raw: RawBinaryExpr,
        schema: &DFSchema,
    ) -> DataFusionResult<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::*;
        use SqlType::{Array, Json, Text};
        read_extracted(&mut raw.left, &raw.op, &raw.right, schema);
        read_extracted(&mut raw.right, &raw.op, &raw.left, schema);
        // An operator that was left to DataFusion gives no JSON and no array, and is slow to type.
        let type_of = |expr: &Expr| match expr {
            Expr::BinaryExpr(binary) => (binary.op == Operator::StringConcat).then_some(Text),
            _ => Given::of(expr, schema).ok()?.sql_type(),
        };
        let types = || [&raw.left, &raw.right].map(type_of);
        let is_ours = match &raw.op {
            Minus => type_of(&raw.left) == Some(Json),
            PGOverlap => types().iter().any(|own| matches!(own, Some(Array(_)))),
            StringConcat => match types() {
                [Some(Json), Some(Text)] | [Some(Text), Some(Json)] => {
                    for operand in [&mut raw.left, &mut raw.right] {
                        *operand = cast(std::mem::take(operand), Text.arrow_type());
                    }
                    false
                }
                types => types.iter().any(|own| matches!(own, Some(Json | Array(_)))),
            },
            Eq | And | Or | Plus => false,
            other => FORMS.contains_key(&*other.to_string()),
        };
        if !is_ours {
            return Ok(PlannerResult::Original(raw));
        }
        let call = resolve(&raw.op.to_string(), vec![raw.left, raw.right], schema);
        call.map(PlannerResult::Planned).map_err(external)
    }
}

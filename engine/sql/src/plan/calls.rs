//! The special forms of SQL, and the functions that stand for others, as plain calls.
//!
//! ```text
//! EXTRACT(YEAR FROM d)       extract('YEAR', d)
//! iif(a, b, c)               CASE WHEN a THEN b ELSE c END
//! json_agg(x ORDER BY y)     array_agg(x ORDER BY y), made JSON
//! a = b COLLATE NOCASE       collate(a, 'nocase') = collate(b, 'nocase')
//! ```

use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CaseWhen, CastKind, CeilFloorKind, DateTimeField, Expr, Function,
    FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArgumentList, FunctionArguments,
    OrderByExpr, OrderByKind, TrimWhereField, WindowType,
};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};

use super::bind::function_name;
use super::literals::{argument, cast, take};
use crate::functions::{Collation, FUNCTIONS, GATHERED_ARRAY, GATHERED_OBJECT, ROUND_SECONDS};
use crate::text::{ident, quoted};
use crate::types::{is_bare_vector, max_chars, second_digits, sql_type};

/// Rewrites one node, before its parts are bound.
pub(super) fn prepare_call(expr: &mut Expr) -> Result<()> {
    let taken = |part: &mut Option<Box<Expr>>| part.take().map(|part| *part);
    *expr = match expr {
        Expr::Extract { field, expr: from, .. } => {
            call("extract", [text(field.to_string().trim_matches(['\'', '"'])), take(from)])
        }
        Expr::Ceil { expr, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) } => {
            call("ceil", [take(expr)])
        }
        Expr::Floor { expr, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) } => {
            call("floor", [take(expr)])
        }
        Expr::Position { expr, r#in } => call("strpos", [take(r#in), take(expr)]),
        Expr::Substring { expr, substring_from, substring_for, .. } => {
            let length = taken(substring_for);
            let start = taken(substring_from).or(length.as_ref().map(|_| number(1)));
            call("substring", [take(expr)].into_iter().chain(start).chain(length))
        }
        Expr::Trim { expr, trim_where, trim_what, trim_characters } => {
            let name = match trim_where {
                Some(TrimWhereField::Leading) => "ltrim",
                Some(TrimWhereField::Trailing) => "rtrim",
                _ => "trim",
            };
            let characters = trim_characters.take().into_iter().flatten().chain(taken(trim_what));
            call(name, [take(expr)].into_iter().chain(characters))
        }
        Expr::Overlay { expr, overlay_what, overlay_from, overlay_for } => {
            let given = [take(expr), take(overlay_what), take(overlay_from)];
            call("overlay", given.into_iter().chain(taken(overlay_for)))
        }
        Expr::AtTimeZone { timestamp, time_zone } => {
            call("timezone", [take(time_zone), take(timestamp)])
        }
        Expr::Cast {
            kind: CastKind::Cast | CastKind::DoubleColon,
            expr,
            data_type,
            format: None,
        } => {
            let Some(limited) = limited_cast(expr, data_type)? else { return Ok(()) };
            limited
        }
        Expr::TypedString(typed) => {
            let limited = limited_cast(&mut Expr::Value(typed.value.clone()), &typed.data_type)?;
            let Some(limited) = limited else { return Ok(()) };
            limited
        }
        Expr::Function(function) => {
            let Some(other) = prepare_function(function)? else { return Ok(()) };
            other
        }
        other => return collate_operands(other),
    };
    Ok(())
}

/// Rewrites one node, whose parts are bound already. The binder then sees what this leaves.
pub(super) fn bind_call(expr: &mut Expr) -> Result<()> {
    match function_name(expr).as_deref() {
        // DataFusion's are unsigned, and make DECIMAL of any arithmetic.
        Some("row_number" | "rank" | "dense_rank" | "ntile") => {
            *expr = cast(take(expr), SqlType::Integer)
        }
        // DataFusion's has the Arrow type of JSON.
        Some("string_agg") => *expr = cast(take(expr), SqlType::Text),
        _ => match take_collation(expr) {
            Some(name) if Collation::named(&name)? != Collation::Binary => bail!(
                Unsupported,
                "COLLATE {name} is supported only in a comparison and in ORDER BY. Elsewhere, collate(value, '{name}') gives the key that it compares"
            ),
            _ => {}
        },
    }
    Ok(())
}

fn text(text: &str) -> Expr {
    argument(&text.into())
}

fn number(n: impl ToString) -> Expr {
    Expr::value(ast::Value::Number(n.to_string(), false))
}

fn list(arguments: impl IntoIterator<Item = Expr>) -> Vec<FunctionArg> {
    arguments.into_iter().map(|expr| FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))).collect()
}

fn call(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let (args, clauses) = (list(arguments), Vec::new());
    Expr::Function(Function {
        name: vec![quoted(name)].into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses,
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Another aggregate, with the clauses of this one, whose arguments have been taken.
fn aggregate(like: &Function, name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let mut function = Function { name: vec![quoted(name)].into(), ..like.clone() };
    if let FunctionArguments::List(given) = &mut function.args {
        given.args = list(arguments);
    }
    Expr::Function(function)
}

/// What stands for a CAST to a type whose name says more, or less, than the type.
fn limited_cast(operand: &mut Expr, to: &ast::DataType) -> Result<Option<Expr>> {
    Ok(if let Some(length) = max_chars(to) {
        Some(call("left", [cast(take(operand), SqlType::Text), number(length)]))
    } else if let Some(digits) = second_digits(to) {
        Some(call(ROUND_SECONDS, [cast(take(operand), sql_type(to)?), number(digits)]))
    } else if let (true, Some(vector)) = (is_bare_vector(to), literal_text(operand)) {
        let dimensions = vector.split(',').count();
        Some(cast(take(operand), SqlType::vector(dimensions)?))
    } else {
        None
    })
}

fn literal_text(expr: &Expr) -> Option<&str> {
    let Expr::Value(literal) = expr else { return None };
    if let ast::Value::SingleQuotedString(text) = &literal.value { Some(text) } else { None }
}

/// What takes the place of a call, if anything does. Otherwise it may change the call.
fn prepare_function(function: &mut Function) -> Result<Option<Expr>> {
    let path = Vec::from_iter(function.name.0.iter().filter_map(|part| part.as_ident()).map(ident));
    let name = match &path[..] {
        [name] => name.as_str(),
        [schema, name] if schema == "pg_catalog" => name.as_str(),
        _ => return Ok(None),
    };
    let known = match name {
        "ifnull" => "coalesce",
        "every" => "bool_and",
        other => other,
    };
    if known != name || path.len() > 1 {
        function.name = vec![quoted(known)].into();
    }
    if let Some(WindowType::WindowSpec(window)) = &mut function.over {
        collate_keys(&mut window.order_by)?;
    }
    let FunctionArguments::List(given) = &mut function.args else { return Ok(None) };
    for clause in &mut given.clauses {
        if let FunctionArgumentClause::OrderBy(keys) = clause {
            collate_keys(keys)?;
        }
    }
    let has_clause = given.duplicate_treatment.is_some()
        || !(given.clauses.is_empty() && function.within_group.is_empty())
        || function.filter.is_some()
        || function.over.is_some()
        || function.null_treatment.is_some();
    if has_clause && (FUNCTIONS.scalar.contains_key(known) || matches!(name, "iif" | "mod")) {
        bail!(WrongObjectType, "{name}() is no aggregate, and takes nothing but its arguments");
    }
    let is_plain =
        |given: &FunctionArg| matches!(given, FunctionArg::Unnamed(FunctionArgExpr::Expr(_)));
    if name == "make_interval" {
        return place_interval_fields(&mut given.args).map(|()| None);
    }
    let counts = match name {
        "total" | "json_agg" | "jsonb_agg" | "json_group_array" => 1..=1,
        "group_concat" => 1..=2,
        "mod" | "ifnull" | "json_object_agg" | "jsonb_object_agg" | "json_group_object" => 2..=2,
        "iif" => 2..=3,
        "date" | "time" | "datetime" | "unixepoch" | "julianday" | "strftime" => {
            read_the_present(&mut given.args, usize::from(name == "strftime"));
            return Ok(None);
        }
        _ => return Ok(None),
    };
    if !counts.contains(&given.args.len()) || !given.args.iter().all(is_plain) {
        bail!(
            UndefinedFunction,
            "there is no function {name}() of these {} arguments",
            given.args.len()
        );
    }
    let mut given = std::mem::take(&mut given.args).into_iter().filter_map(|given| match given {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    let (first, second) = (given.next().expect("they were counted"), given.next());
    Ok(Some(match (name, second) {
        ("ifnull", Some(second)) => call(known, [first, second]),
        ("mod", Some(second)) => {
            Expr::BinaryOp { left: first.into(), op: BinaryOperator::Modulo, right: second.into() }
        }
        ("iif", Some(result)) => Expr::Case {
            case_token: AttachedToken::empty(),
            end_token: AttachedToken::empty(),
            operand: None,
            conditions: vec![CaseWhen { condition: first, result }],
            else_result: given.next().map(Box::new),
        },
        ("total", _) => call(
            "coalesce",
            [aggregate(function, "sum", [cast(first, SqlType::Float)]), number("0.0")],
        ),
        ("group_concat", separator) => {
            let separator = separator.unwrap_or_else(|| text(","));
            aggregate(function, "string_agg", [cast(first, SqlType::Text), separator])
        }
        (_, None) => call(GATHERED_ARRAY, [text(name), aggregate(function, "array_agg", [first])]),
        (_, Some(second)) => {
            if matches!(&function.args, FunctionArguments::List(given) if given.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct))
            {
                bail!(Unsupported, "DISTINCT in {name}() is not supported");
            }
            // Its clauses are copied, so each that nests within them would double the plan.
            let clauses = function.to_string().to_lowercase();
            if clauses.matches("object_agg(").chain(clauses.matches("group_object(")).count() > 4 {
                bail!(Limit, "{name}() nests within its own clauses past the limit of 4 levels");
            }
            let [names, values] =
                [first, second].map(|each| aggregate(function, "array_agg", [each]));
            call(GATHERED_OBJECT, [text(name), names, values])
        }
    }))
}

/// In SQLite's functions, the time is the present if it is `'now'` or is left out.
fn read_the_present(arguments: &mut Vec<FunctionArg>, place: usize) {
    if arguments.len() == place {
        arguments.extend(list([call("now", [])]));
    } else if let Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(time))) = arguments.get_mut(place)
        && literal_text(time).is_some_and(|text| text.eq_ignore_ascii_case("now"))
    {
        *time = call("now", []);
    }
}

/// Puts arguments such as `days => 3` in their places.
fn place_interval_fields(arguments: &mut Vec<FunctionArg>) -> Result<()> {
    const FIELDS: [&str; 7] = ["years", "months", "weeks", "days", "hours", "mins", "secs"];
    let mut placed = [const { None }; FIELDS.len()];
    for (place, given) in std::mem::take(arguments).into_iter().enumerate() {
        let (place, value) = match given {
            FunctionArg::Unnamed(value) => (Some(place), value),
            FunctionArg::Named { name, arg, .. }
            | FunctionArg::ExprNamed { name: Expr::Identifier(name), arg, .. } => {
                (FIELDS.iter().position(|field| *field == ident(&name)), arg)
            }
            FunctionArg::ExprNamed { arg, .. } => (None, arg),
        };
        let Some(slot @ None) = place.and_then(|place| placed.get_mut(place)) else {
            bail!(UndefinedFunction, "make_interval() takes each of {} once", FIELDS.join(", "));
        };
        *slot = Some(value);
    }
    let or_zero = |value: Option<_>| value.unwrap_or_else(|| FunctionArgExpr::Expr(number(0)));
    arguments.extend(placed.map(|value| FunctionArg::Unnamed(or_zero(value))));
    Ok(())
}

/// Has a query sort by the keys of the collations that its ORDER BY names.
pub(super) fn collate_order(query: &mut ast::Query) -> Result<()> {
    match &mut query.order_by {
        Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), .. }) => collate_keys(keys),
        _ => Ok(()),
    }
}

fn collate_keys(keys: &mut [OrderByExpr]) -> Result<()> {
    keys.iter_mut().try_for_each(|key| collate(vec![&mut key.expr]))
}

fn collate_operands(expr: &mut Expr) -> Result<()> {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    match expr {
        Expr::BinaryOp { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right }
        | Expr::IsDistinctFrom(left, right)
        | Expr::IsNotDistinctFrom(left, right)
        | Expr::Like { expr: left, pattern: right, escape_char: None, .. } => {
            collate(vec![left, right])
        }
        Expr::Between { expr, low, high, .. } => collate(vec![expr, low, high]),
        Expr::InList { expr, list, .. } => collate([&mut **expr].into_iter().chain(list).collect()),
        _ => Ok(()),
    }
}

/// Puts their keys in the place of operands that are compared, if any names a collation.
fn collate(mut operands: Vec<&mut Expr>) -> Result<()> {
    let mut chosen = None;
    for operand in &mut operands {
        let Some(name) = take_collation(operand) else { continue };
        let collation = Collation::named(&name)?;
        if chosen.replace((collation, name)).is_some_and(|(other, _)| other != collation) {
            bail!(InvalidStatement, "the operands of one comparison name two collations");
        }
    }
    if let Some((_, name)) = chosen.filter(|(collation, _)| *collation != Collation::Binary) {
        operands
            .into_iter()
            .for_each(|operand| *operand = call("collate", [take(operand), text(&name)]));
    }
    Ok(())
}

/// Takes COLLATE off an expression, and gives its name.
fn take_collation(expr: &mut Expr) -> Option<String> {
    match expr {
        Expr::Nested(inner) => take_collation(inner),
        Expr::Collate { expr: inner, collation } => {
            let name = collation.0.last().and_then(|part| part.as_ident()).map(ident);
            *expr = take(inner);
            name
        }
        _ => None,
    }
}

//! The functions that stand for other expressions, and the arguments that are not plain values.
//!
//! ```text
//! iif(a, b, c)               CASE WHEN a THEN b ELSE c END
//! json_agg(x ORDER BY y)     array_agg(to_json(x) ORDER BY y), made JSON
//! ```

use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArgOperator, FunctionArgumentClause, FunctionArguments, WindowType,
};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};

use super::collation::collate_keys;
use super::{binary, call, list, literal_text, number, read_as_number, text};
use crate::functions::{FUNCTIONS, GATHERED_ARRAY, GATHERED_OBJECT};
use crate::plan::literals::cast;
use crate::text::{ident, quoted, refuse_group_window};

/// What takes the place of a call, if anything does. Otherwise it may change the call.
pub(super) fn prepare_function(function: &mut Function, is_added: bool) -> Result<Option<Expr>> {
    let path = Vec::from_iter(function.name.0.iter().filter_map(|part| part.as_ident()).map(ident));
    let name = match &path[..] {
        [name] => name.as_str(),
        [schema, name] if schema == "pg_catalog" => name.as_str(),
        _ => return Ok(None),
    };
    refuse_group_window(name)?;
    let known = match name {
        _ if is_added => name,
        "ifnull" => "coalesce",
        "every" => "bool_and",
        "variance" => "var_samp",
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
    if is_added {
        return Ok(None);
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
    match (name, &mut given.args[..]) {
        ("make_interval", _) => place_interval_fields(&mut given.args)?,
        ("json_object", _) => split_members(&mut given.args),
        ("sum" | "avg", [FunctionArg::Unnamed(FunctionArgExpr::Expr(value))]) => {
            read_as_number(value)
        }
        _ => {}
    }
    if FUNCTIONS.scalar.contains_key(name) && !given.args.iter().all(is_plain) {
        bail!(UndefinedFunction, "{name}() takes plain values, with no name and no *");
    }
    let is_distinct = given.duplicate_treatment == Some(DuplicateTreatment::Distinct);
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
        ("mod", Some(second)) => binary(first, BinaryOperator::Modulo, second),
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
        (_, None) => {
            // An array cannot hold arrays, and DISTINCT must see what ORDER BY does.
            let item = if is_distinct { first } else { call("to_json", [first]) };
            call(GATHERED_ARRAY, [text(name), aggregate(function, "array_agg", [item])])
        }
        (_, Some(second)) => {
            if is_distinct {
                bail!(Unsupported, "DISTINCT in {name}() is not supported");
            }
            let member = call("json_array", [first, second]);
            call(GATHERED_OBJECT, [text(name), aggregate(function, "array_agg", [member])])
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

/// Another aggregate, with the clauses of this one, whose arguments have been taken.
fn aggregate(like: &Function, name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let mut function = Function { name: vec![quoted(name)].into(), ..like.clone() };
    if let FunctionArguments::List(given) = &mut function.args {
        given.args = list(arguments);
    }
    Expr::Function(function)
}

/// Makes two arguments of each `name: value` or `name VALUE value`.
fn split_members(arguments: &mut Vec<FunctionArg>) {
    use FunctionArgOperator::{Colon, Value};
    for given in std::mem::take(arguments) {
        match given {
            FunctionArg::ExprNamed { name, arg, operator: Colon | Value } => {
                arguments.extend(list([name]).into_iter().chain([FunctionArg::Unnamed(arg)]))
            }
            other => arguments.push(other),
        }
    }
}

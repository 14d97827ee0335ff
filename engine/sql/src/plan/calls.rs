//! The special forms of SQL as plain calls, which the tables of functions then type.
//!
//! ```text
//! EXTRACT(YEAR FROM d)       extract('YEAR', d)
//! CAST(x AS VARCHAR(3))      left(CAST(x AS TEXT), 3)
//! ```

mod collation;
mod named;

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, CeilFloorKind, DateTimeField, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArgumentList, FunctionArguments, TrimWhereField, UnaryOperator,
};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};

pub(super) use self::collation::collate_order;
use self::collation::{collate_operands, take_collation};
use self::named::prepare_function;
use super::bind::function_name;
use super::literals::{argument, cast, take};
use crate::functions::{Collation, ROUND_SECONDS};
use crate::text::quoted;
use crate::types::{is_bare_vector, max_chars, second_digits, sql_type};

/// Rewrites one node, before its parts are bound. It may call a function that `is_added` by the program.
pub(super) fn prepare_call(expr: &mut Expr, is_added: bool) -> Result<()> {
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
        Expr::Substring { expr, substring_from, substring_for, shorthand, .. } => {
            let length = taken(substring_for);
            let start = taken(substring_from).or(length.as_ref().map(|_| number(1)));
            let name = if *shorthand { "substr" } else { "substring" };
            call(name, [take(expr)].into_iter().chain(start).chain(length))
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
        Expr::UnaryOp { op: UnaryOperator::PGAbs, expr } => call("abs", [take(expr)]),
        Expr::UnaryOp { op: UnaryOperator::PGSquareRoot, expr } => call("sqrt", [take(expr)]),
        Expr::UnaryOp { op: UnaryOperator::PGCubeRoot, expr } => call("cbrt", [take(expr)]),
        Expr::UnaryOp { op: UnaryOperator::BitwiseNot, expr } => {
            binary(take(expr), BinaryOperator::PGBitwiseXor, number(-1))
        }
        Expr::RLike { negated, expr, pattern, .. } => {
            call(if *negated { "!~" } else { "~" }, [take(expr), take(pattern)])
        }
        Expr::IsJson { expr, kind: None, unique_keys: None, negated } => binary(
            call("json_valid", [take(expr)]),
            BinaryOperator::Eq,
            number(u8::from(!*negated)),
        ),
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
            let Some(other) = prepare_function(function, is_added)? else { return Ok(()) };
            other
        }
        other => {
            match other {
                Expr::Between { expr, low, .. } if is_number(low) => read_as_number(expr),
                Expr::InList { expr, list, .. } if list.iter().any(is_number) => {
                    read_as_number(expr)
                }
                _ => {}
            }
            return collate_operands(other);
        }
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

fn is_number(expr: &Expr) -> bool {
    match expr {
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => is_number(expr),
        Expr::Value(literal) => matches!(literal.value, ast::Value::Number(..)),
        _ => false,
    }
}

/// What `json_extract` gives is TEXT, but like a quoted literal, it is a number where one is needed.
fn read_as_number(expr: &mut Expr) {
    if function_name(expr).as_deref() == Some("json_extract") {
        *expr = cast(take(expr), SqlType::Numeric);
    }
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op, right: right.into() }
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

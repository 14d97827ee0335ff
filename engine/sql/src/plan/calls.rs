//! Calls, and the operators and special forms that stand for calls, as our functions take them.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DateTimeField, Expr, ExtractSyntax, FunctionArg, FunctionArgExpr,
    FunctionArguments, Ident,
};
use freshet_storage::data::SqlType;
use freshet_storage::{Result, bail};

use super::bind::function_name;
use super::literals::{argument, cast, take};

/// Rewrites one node, whose parts are bound already. The binder then sees what this leaves.
pub(super) fn bind_call(expr: &mut Expr) -> Result<()> {
    let name = function_name(expr);
    match expr {
        Expr::Collate { .. } => {
            bail!(Unsupported, "COLLATE is not supported. Text is ordered by its bytes")
        }
        Expr::AtTimeZone { .. } => {
            bail!(Unsupported, "AT TIME ZONE is not supported. A TIMESTAMPTZ is shown in UTC")
        }
        Expr::Extract { field, expr: from, .. } => *expr = extract(&field.to_string(), take(from))?,
        Expr::Function(call) => match (name.as_deref(), &mut call.args) {
            // DataFusion's are unsigned, and make DECIMAL of any arithmetic.
            (Some("row_number" | "rank" | "dense_rank" | "ntile"), _) => {
                *expr = cast(take(expr), SqlType::Integer)
            }
            // DataFusion's has the Arrow type of JSON.
            (Some("string_agg"), _) => *expr = cast(take(expr), SqlType::Text),
            (Some("date_part"), FunctionArguments::List(list)) => {
                use {FunctionArg::Unnamed, FunctionArgExpr::Expr as Given};
                let [Unnamed(Given(Expr::Value(field))), Unnamed(Given(from))] = &mut list.args[..]
                else {
                    bail!(
                        Unsupported,
                        "date_part takes the name of a field in quotes, and a date or a timestamp"
                    );
                };
                *expr =
                    extract(&field.value.clone().into_string().unwrap_or_default(), take(from))?;
            }
            _ => {}
        },
        _ => {}
    }
    Ok(())
}

/// EXTRACT as a FLOAT, with the fraction of a second. DataFusion's is a whole number.
fn extract(field: &str, from: Expr) -> Result<Expr> {
    let field = field.to_lowercase();
    let (field, divisor) = match field.trim_matches('\'').trim_end_matches('s') {
        "second" => ("microsecond", 1_000_000),
        "millisecond" => ("microsecond", 1000),
        field @ ("year" | "quarter" | "month" | "week" | "day" | "dow" | "doy" | "hour"
        | "minute" | "microsecond" | "epoch") => (field, 1),
        _ => bail!(Unsupported, "the field {field} of a date is not supported"),
    };
    let whole = Expr::Extract {
        field: DateTimeField::Custom(Ident::new(field)),
        syntax: ExtractSyntax::From,
        expr: Box::new(from),
    };
    let float = cast(whole, SqlType::Float);
    Ok(match divisor {
        1 => float,
        _ => Expr::BinaryOp {
            left: Box::new(float),
            op: BinaryOperator::Divide,
            right: Box::new(argument(&divisor.into())),
        },
    })
}

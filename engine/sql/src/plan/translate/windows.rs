//! TUMBLE, HOP, CUMULATE and SESSION in FROM: the rows of an item, each with the ends of its windows.

use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, FunctionArg, SetExpr, TableAlias, TableFactor};
use freshet_storage::data::{Interval, MICROS_PER_DAY, SqlType};

use super::scope::{Clause, Named, Scope};
use super::{Translator, rows};
use crate::error::external;
use crate::plan::bind::function_name;
use crate::plan::build::{self, refuse};
use crate::plan::joins::Joins;
use crate::plan::operands::{convert, quoted, type_of};
use crate::plan::time::{Grid, sessions, shifted};
use crate::text::{PARTITION, ident};

/// No length is longer than a thousand years, so sums of a few cannot overflow.
const MAX_LENGTH: i64 = 365_250 * MICROS_PER_DAY;
/// Flink's `window_time` is the last millisecond of a window.
const MILLISECOND: i64 = 1000;

/// How a function is called, if it is one of these.
pub(super) fn usage(name: &str) -> Option<&'static str> {
    Some(match name {
        "tumble" => "TUMBLE(table, time, size [, offset])",
        "hop" => "HOP(table, time, slide, size [, offset])",
        "cumulate" => "CUMULATE(table, time, step, size [, offset])",
        "session" => "SESSION(table [PARTITION BY keys], time, gap)",
        _ => return None,
    })
}

/// The arguments of a function in FROM. One of these may end with named ones, in any order.
pub(super) fn arguments(function: &str, given: Vec<FunctionArg>) -> Result<Vec<ast::Expr>> {
    let names: &[_] = match function {
        "tumble" => &["timecol", "size", "offset"],
        "hop" => &["timecol", "slide", "size", "offset"],
        "cumulate" => &["timecol", "step", "size", "offset"],
        "session" => &["timecol", "gap"],
        _ => return rows::plain(given),
    };
    let (mut plain, mut named) = (Vec::new(), Vec::new());
    for argument in given {
        match argument {
            FunctionArg::Named { name, arg, .. }
            | FunctionArg::ExprNamed { name: ast::Expr::Identifier(name), arg, .. } => {
                named.push((ident(&name).to_lowercase(), FunctionArg::Unnamed(arg)));
            }
            _ if !named.is_empty() => {
                refuse!(Syntax, "{argument} follows a named argument, and has no name")
            }
            _ => plain.push(argument),
        }
    }
    let mut values = rows::plain(plain)?;
    let taken = values.iter().skip(1).filter(|value| !is_call(value, PARTITION)).count();
    for wanted in names.iter().skip(taken) {
        let Some(place) = named.iter().position(|(name, _)| name == wanted) else { break };
        values.extend(rows::plain(vec![named.remove(place).1])?);
    }
    if !named.is_empty() {
        let [function, names] = [function, &names.join(", ")].map(str::to_uppercase);
        refuse!(
            Syntax,
            "the arguments of {function} are DATA, which comes first, and {names}. Give each once"
        );
    }
    Ok(values)
}

impl Translator<'_> {
    pub(super) fn windowed(
        &mut self,
        name: &str,
        arguments: Vec<ast::Expr>,
        alias: Option<&TableAlias>,
    ) -> Result<(Joins, Scope)> {
        let usage = usage(name).unwrap_or_default();
        let mut arguments = arguments.into_iter().peekable();
        let item = arguments.next().and_then(item_of);
        let keys = arguments.next_if(|next| is_call(next, PARTITION)).map(values_of).transpose()?;
        let time = arguments.next();
        let is_flinks = time.as_ref().is_some_and(|time| is_call(time, "descriptor"));
        let time = time.map(|time| if is_flinks { values_of(time) } else { Ok(vec![time]) });
        let time = time.transpose()?.filter(|time| time.len() == 1);
        let (Some(item), Some(mut trees), true) = (item, time, keys.is_none() || name == "session")
        else {
            refuse!(Syntax, "write {usage}")
        };
        for key in keys.unwrap_or_default() {
            trees.extend(rows::values(key)?);
        }

        let ((input, mut values, schema, lengths), mut level) =
            self.in_level(Clause::OfRows("FROM"), |this| {
                let input = this.item(item)?.finish(&this.level().subqueries)?;
                this.level().visible = 0;
                let (values, schema) = this.exprs(trees, &[])?;
                let lengths = arguments.map(|tree| length(&this.expr(tree)?, usage));
                Ok((input, values, schema, lengths.collect::<Result<Vec<_>>>()?))
            })?;
        let sql_type = match type_of(&values[0], &schema) {
            Some(SqlType::Date | SqlType::Timestamp) => SqlType::Timestamp,
            Some(SqlType::TimestampTz) => SqlType::TimestampTz,
            _ => refuse!(TypeMismatch, "in {usage}, the time is a TIMESTAMP, TIMESTAMPTZ or DATE"),
        };
        convert(&mut values[0], sql_type, &schema);
        let input = level.subqueries.attach(input, &mut values)?;
        let time = values.remove(0);
        let input = build::filter(input, vec![time.clone().is_not_null()])?;

        let (mut plan, [start, end]) = match (name, &lengths[..]) {
            ("session", &[gap]) if gap > 0 => sessions(input, time, values, gap, self.names)?,
            ("tumble", &[slide @ size, ref offset @ ..])
            | ("hop" | "cumulate", &[slide, size, ref offset @ ..])
                if slide > 0 && size > 0 && offset.len() <= 1 =>
            {
                let grid = Grid { slide, size, offset: offset.first().copied().unwrap_or(0) };
                let assign = if name == "cumulate" { Grid::cumulate } else { Grid::assign };
                assign(&grid, input, time, self.names)?
            }
            _ => refuse!(InvalidArgument, "write {usage}. Only an offset can be zero or less"),
        };
        let mut added = vec![("window_start", start), ("window_end", end.clone())];
        if is_flinks {
            let (value, column) =
                self.names.define(shifted(end.into(), -MILLISECOND), "window_time");
            plan = build::extend(plan, vec![value])?;
            added.push(("window_time", column));
        }

        // Windows of windows hide the columns of the first.
        let Scope { ranges, mut columns } = level.scopes.pop().unwrap_or_default();
        columns.retain(|column| added.iter().all(|(name, _)| column.name != *name));
        for (name, column) in added {
            columns.push(Named::of(&plan, name, column)?);
        }
        let own_name = ranges.first().map_or(name, |range| &range.name);
        Ok((Joins::of(plan), Scope::new(columns, Some(own_name), alias)?))
    }
}

/// The item of FROM that the first argument stands for.
fn item_of(argument: ast::Expr) -> Option<TableFactor> {
    let ast::Expr::Subquery(query) = argument else { return None };
    let has_tail =
        query.order_by.is_some() || query.limit_clause.is_some() || query.fetch.is_some();
    let SetExpr::Select(mut select) = *query.body else { return None };
    let item = select.from.pop()?;
    let is_bare = !has_tail && item.joins.is_empty() && select.to_string() == "SELECT *";
    is_bare.then_some(item.relation)
}

fn is_call(tree: &ast::Expr, name: &str) -> bool {
    function_name(tree).is_some_and(|called| called == name)
}

fn values_of(call: ast::Expr) -> Result<Vec<ast::Expr>> {
    if let ast::Expr::Function(call) = call { rows::arguments(call.args) } else { Ok(vec![call]) }
}

/// The microseconds in an INTERVAL that is written out or is an argument.
fn length(expr: &Expr, usage: &str) -> Result<i64> {
    let [months, days, micros] = match expr {
        Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(given)), _) => {
            [given.months.into(), given.days.into(), (given.nanoseconds / 1000).into()]
        }
        Expr::Cast(cast) if *cast.field.data_type() == SqlType::Interval.arrow_type() => {
            return length(&cast.expr, usage);
        }
        _ => match quoted(expr) {
            Some(text) => text.parse::<Interval>().map_err(external)?.wide(),
            None => refuse!(InvalidArgument, "in {usage}, each length is a constant INTERVAL"),
        },
    };
    let length = days * i128::from(MICROS_PER_DAY) + micros;
    if months != 0 {
        refuse!(Unsupported, "months and years differ in length. Group by date_trunc() for those");
    } else if length.abs() > MAX_LENGTH.into() {
        refuse!(Limit, "in {usage}, a length is past the limit of 1000 years");
    }
    Ok(length as i64)
}

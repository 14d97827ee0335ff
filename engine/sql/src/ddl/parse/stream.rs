//! The grammar of what a stream has besides a table: its watermark and its options.

use std::time::Duration;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, SqlOption};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Result, bail, error};

use super::reader::Reader;
use crate::ddl::syntax::Setting;
use crate::text::ident;

const SETTINGS: [Setting; 3] = [Setting::Retention, Setting::IdleTimeout, Setting::MaxFuture];
/// RisingWave's spelling of the retention.
const RETENTION_SECONDS: &str = "retention_seconds";
const DAY_MICROS: i128 = 86_400_000_000;

type Changes = Vec<(Setting, Option<Duration>)>;

impl Setting {
    pub fn name(self) -> &'static str {
        match self {
            Self::Retention => "retention",
            Self::IdleTimeout => "idle_timeout",
            Self::MaxFuture => "max_future",
        }
    }

    fn named(name: &str) -> Option<Self> {
        let name = if name == RETENTION_SECONDS { Self::Retention.name() } else { name };
        SETTINGS.into_iter().find(|setting| setting.name() == name)
    }
}

impl Reader {
    /// `WATERMARK FOR at AS at [- INTERVAL '5' SECOND]`, if it comes next.
    pub(super) fn watermark(&mut self) -> Result<Option<(String, Duration)>> {
        if !self.take("watermark for") {
            return Ok(None);
        }
        let column = self.name()?;
        self.expect("as")?;
        let is_column =
            |expr: &Expr| matches!(bare(expr), Expr::Identifier(name) if ident(name) == column);
        let delay = match bare(&*self.expr()?) {
            expr if is_column(expr) => Duration::ZERO,
            Expr::BinaryOp { left, op: BinaryOperator::Minus, right } if is_column(left) => {
                duration("a watermark's delay", right)?
            }
            _ => bail!(
                Unsupported,
                "a watermark is its column, less a constant interval if any. Write WATERMARK FOR {column} AS {column} - INTERVAL '5' SECOND"
            ),
        };
        Ok(Some((column, delay)))
    }

    /// `SET (option = value, ..)` or `RESET (option, ..)`, if one comes next.
    pub(super) fn changed_settings(&mut self) -> Result<Option<Changes>> {
        let unknown = |name: &dyn std::fmt::Display| {
            let names = SETTINGS.map(Setting::name).join(", ");
            error!(
                Unsupported,
                "the option {name} cannot be changed. Those that can are a stream's {names}"
            )
        };
        if *self.peek(1) != Token::LParen {
            Ok(None)
        } else if self.take("reset") {
            let reset =
                |name: &String| Ok((Setting::named(name).ok_or_else(|| unknown(name))?, None));
            self.names()?.iter().map(reset).collect::<Result<_>>().map(Some)
        } else if self.sees("set") {
            let mut options = self.part(|parser| parser.parse_options(Keyword::SET))?;
            let settings = take_settings(&mut options)?.into_iter();
            match options.first() {
                Some(other) => Err(unknown(other)),
                None => Ok(Some(settings.map(|(setting, value)| (setting, Some(value))).collect())),
            }
        } else {
            Ok(None)
        }
    }
}

/// Takes a stream's own options from among a table's.
pub(super) fn take_settings(options: &mut Vec<SqlOption>) -> Result<Vec<(Setting, Duration)>> {
    let mut settings = Vec::new();
    for option in std::mem::take(options) {
        let SqlOption::KeyValue { key, value } = &option else {
            options.push(option);
            continue;
        };
        let name = ident(key);
        let Some(setting) = Setting::named(&name) else {
            options.push(option);
            continue;
        };
        let length = match literal(value) {
            Some(seconds) if name == RETENTION_SECONDS => {
                let bad =
                    |_| error!(InvalidArgument, "{name} takes a whole number, and not {value}");
                Duration::from_secs(seconds.parse::<u32>().map_err(bad)?.into())
            }
            _ => duration(&name, value)?,
        };
        if settings.iter().any(|(earlier, _)| *earlier == setting) {
            bail!(InvalidArgument, "the option {} is given twice", setting.name());
        } else if length.is_zero() && setting != Setting::MaxFuture {
            bail!(InvalidArgument, "{name} must be more than zero. To have none, leave it out");
        }
        settings.push((setting, length));
    }
    Ok(settings)
}

fn bare(expr: &Expr) -> &Expr {
    if let Expr::Nested(inner) = expr { bare(inner) } else { expr }
}

/// The text of a string or of a number.
fn literal(expr: &Expr) -> Option<String> {
    let Expr::Value(literal) = expr else { return None };
    match &literal.value {
        ast::Value::Number(digits, _) => Some(digits.clone()),
        other => other.clone().into_string(),
    }
}

/// `'5 minutes'`, `INTERVAL '5 minutes'` or `INTERVAL '5' MINUTE`, as the value of `what`.
fn duration(what: &str, expr: &Expr) -> Result<Duration> {
    let text = match bare(expr) {
        Expr::Interval(ast::Interval { value, leading_field, last_field: None, .. }) => {
            let unit = leading_field.as_ref().map_or(String::new(), |unit| format!(" {unit}"));
            literal(value).map(|amount| amount + &unit)
        }
        Expr::Cast {
            expr,
            data_type: ast::DataType::Interval { fields: None, precision: None },
            ..
        } => literal(bare(expr)),
        // A number alone has no unit.
        other => literal(other).filter(|text| text.trim().parse::<f64>().is_err()),
    };
    let parsed = text.map(|text| SqlType::Interval.parse(&text)).transpose();
    let Some(Value::Interval(interval)) = parsed.map_err(|error| error.within(what))? else {
        bail!(
            InvalidArgument,
            "{what} is an interval, as in '5 minutes' or INTERVAL '5' MINUTE, and not {expr}"
        );
    };
    let [months, days, micros] = interval.wide();
    let micros =
        i64::try_from(days * DAY_MICROS + micros).ok().and_then(|it| u64::try_from(it).ok());
    match micros {
        _ if months != 0 => bail!(
            InvalidArgument,
            "{what} cannot be in months or years, whose lengths vary. Give it in days"
        ),
        Some(micros) => Ok(Duration::from_micros(micros)),
        None => bail!(InvalidArgument, "{what} is negative or too long: {expr}"),
    }
}

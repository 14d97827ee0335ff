//! How a scalar function is declared: one entry in a table for each form that it takes.
//!
//! ```text
//! row("left", &[TEXT, INTEGER], TEXT, |a| ...)
//! kernel("btrim trim", &[TEXT, TEXT], TEXT, string::btrim).optional(1)
//! ```
//!
//! A body gets arguments of the declared types, and its result is converted to the declared type.
//! Unless the entry says otherwise, a NULL argument gives NULL, and the same arguments give the
//! same result.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::logical_expr::{Expr, ScalarUDF, Volatility};
use freshet_storage::Result;
use freshet_storage::data::{SqlType, Value};

use super::evaluate::Arguments;

/// The type of an argument or of a result.
#[derive(Clone, Copy, Debug)]
pub(super) enum Type {
    Exactly(SqlType),
    Any,
    /// A DECIMAL of any precision.
    Decimal,
    /// A TIMESTAMP or a TIMESTAMPTZ.
    Moment,
    /// A VECTOR of any length.
    Vector,
    /// An array. All the arrays and [`Type::Element`]s of one call have one type of element.
    Array,
    Element,
    ArrayOf(SqlType),
    /// A result that has the type of the argument in this place.
    Like(usize),
    /// A result whose type depends on a literal.
    Chosen(fn(&[Expr]) -> Result<SqlType>),
}

pub(super) const INTEGER: Type = Type::Exactly(SqlType::Integer);
pub(super) const FLOAT: Type = Type::Exactly(SqlType::Float);
pub(super) const NUMERIC: Type = Type::Exactly(SqlType::Numeric);
pub(super) const BOOLEAN: Type = Type::Exactly(SqlType::Boolean);
pub(super) const TEXT: Type = Type::Exactly(SqlType::Text);
pub(super) const BYTES: Type = Type::Exactly(SqlType::Bytes);
pub(super) const JSON: Type = Type::Exactly(SqlType::Json);
pub(super) const DATE: Type = Type::Exactly(SqlType::Date);
pub(super) const TIME: Type = Type::Exactly(SqlType::Time);
pub(super) const TIMESTAMP: Type = Type::Exactly(SqlType::Timestamp);
pub(super) const TIMESTAMPTZ: Type = Type::Exactly(SqlType::TimestampTz);
pub(super) const INTERVAL: Type = Type::Exactly(SqlType::Interval);
pub(super) const TEXTS: Type = Type::ArrayOf(SqlType::Text);

#[derive(Clone, Copy)]
pub(super) enum Body {
    Row(fn(&Arguments) -> Result<Value>),
    /// One of DataFusion's functions, which means the same and works on whole arrays.
    Kernel(fn() -> Arc<ScalarUDF>),
}

/// One form of a scalar function or of an operator.
#[derive(Clone, Copy)]
pub(crate) struct Builtin {
    /// Its name and its other names, with spaces between.
    names: &'static str,
    pub(super) parameters: &'static [Type],
    pub(super) required: usize,
    pub(super) is_variadic: bool,
    pub(super) is_strict: bool,
    pub(super) volatility: Volatility,
    pub(super) result: Type,
    pub(super) body: Body,
}

/// A function that is computed a row at a time.
pub(super) const fn row(
    names: &'static str,
    parameters: &'static [Type],
    result: Type,
    body: fn(&Arguments) -> Result<Value>,
) -> Builtin {
    Builtin::new(names, parameters, result, Body::Row(body))
}

/// A function that DataFusion computes.
pub(super) const fn kernel(
    names: &'static str,
    parameters: &'static [Type],
    result: Type,
    body: fn() -> Arc<ScalarUDF>,
) -> Builtin {
    Builtin::new(names, parameters, result, Body::Kernel(body))
}

impl Builtin {
    const fn new(
        names: &'static str,
        parameters: &'static [Type],
        result: Type,
        body: Body,
    ) -> Self {
        let (required, volatility) = (parameters.len(), Volatility::Immutable);
        let (is_variadic, is_strict) = (false, true);
        Self { names, parameters, required, is_variadic, is_strict, volatility, result, body }
    }

    /// Its last `count` arguments may be left out.
    pub(super) const fn optional(self, count: usize) -> Self {
        Self { required: self.required - count, ..self }
    }

    /// Its last argument may be repeated.
    pub(super) const fn variadic(self) -> Self {
        Self { is_variadic: true, ..self }
    }

    /// Its body is also called with NULLs.
    pub(super) const fn takes_nulls(self) -> Self {
        Self { is_strict: false, ..self }
    }

    /// It reads the time of the statement, which its body gets after the other arguments.
    pub(super) const fn stable(self) -> Self {
        Self { volatility: Volatility::Stable, ..self }
    }

    /// It is computed anew for each row.
    pub(super) const fn volatile(self) -> Self {
        Self { volatility: Volatility::Volatile, ..self }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.names.split(' ')
    }

    pub(super) fn name(&self) -> &'static str {
        self.names().next().unwrap_or_default()
    }
}

/// Its parameters, as in `(TEXT, INTEGER [, TEXT])`.
impl fmt::Display for Builtin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(")?;
        for (place, parameter) in self.parameters.iter().enumerate() {
            let name = match parameter {
                Type::Exactly(sql_type) => sql_type.to_string(),
                Type::ArrayOf(element) => format!("{element}[]"),
                Type::Decimal => "DECIMAL".into(),
                Type::Moment => "TIMESTAMP".into(),
                Type::Vector => "VECTOR".into(),
                Type::Array => "an array".into(),
                Type::Element => "an element".into(),
                Type::Any | Type::Like(_) | Type::Chosen(_) => "any value".into(),
            };
            match (place, place < self.required) {
                (0, true) => write!(f, "{name}"),
                (0, false) => write!(f, "[{name}]"),
                (_, true) => write!(f, ", {name}"),
                (_, false) => write!(f, " [, {name}]"),
            }?;
        }
        f.write_str(if self.is_variadic { ", ...)" } else { ")" })
    }
}

impl fmt::Debug for Builtin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{self}", self.name())
    }
}

/// Each is an entry of a static table, so its address is its identity.
impl PartialEq for Builtin {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Builtin {}

impl Hash for Builtin {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.names.hash(state);
    }
}

//! A function that is written in Rust, and what it declares.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;

use super::{AggregateBody, ScalarBody};
use crate::data::{SqlType, Value};
use crate::{Result, bail};

/// A function for SQL to call, written in Rust. `Database::add_function` adds it.
///
/// Its body gets arguments of the declared types, and must give a result of the declared type. An
/// error or a panic there fails the statement. Unless it says otherwise, it is volatile, and is not
/// called for a row with a NULL argument.
#[derive(Clone)]
pub struct Function {
    pub(super) name: Arc<str>,
    pub(super) parameters: Arc<[SqlType]>,
    pub(super) result: SqlType,
    is_deterministic: bool,
    pub(super) is_variadic: bool,
    pub(super) takes_nulls: bool,
    version: u32,
    /// How many arguments a closure over Rust's types takes.
    arity: Option<usize>,
    pub(super) body: Arc<Body>,
}

type OfRow = dyn Fn(&mut dyn Iterator<Item = Value>) -> Result<Value> + Send + Sync;
type OfArrays = dyn Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync;
type OfGroup = dyn Fn(&[ArrayRef]) -> Result<Value> + Send + Sync;

pub(super) enum Body {
    Row(Box<OfRow>),
    Arrays(Box<OfArrays>),
    Group(Box<OfGroup>),
}

impl Function {
    /// A function of one row, whose closure has an argument for each parameter.
    pub fn scalar<A, B: ScalarBody<A>>(
        name: &str,
        parameters: &[SqlType],
        result: SqlType,
        body: B,
    ) -> Self {
        let body = Body::Row(Box::new(move |row| body.call(row)));
        Self::new(name, parameters, result, Some(B::ARITY), body)
    }

    /// A function of one row that is computed for many at once.
    ///
    /// Its closure gets an array for each argument, of the [Arrow type](SqlType::arrow_type) of its
    /// parameter, and their length, which is never 0. It returns an array of that length.
    pub fn on_arrays(
        name: &str,
        parameters: &[SqlType],
        result: SqlType,
        body: impl Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self::new(name, parameters, result, None, Body::Arrays(Box::new(body)))
    }

    /// An aggregate, whose closure gets all of a group's values, as a `Vec` for each parameter.
    ///
    /// They are sorted by the call's ORDER BY and then by value, or are in the order of its window.
    /// With no rows the result is NULL, and the closure is not called.
    pub fn aggregate<A, B: AggregateBody<A>>(
        name: &str,
        parameters: &[SqlType],
        result: SqlType,
        body: B,
    ) -> Self {
        let body = Body::Group(Box::new(move |group| body.call(group)));
        Self::new(name, parameters, result, Some(B::ARITY), body)
    }

    fn new(
        name: &str,
        parameters: &[SqlType],
        result: SqlType,
        arity: Option<usize>,
        body: Body,
    ) -> Self {
        Self {
            name: name.to_ascii_lowercase().into(),
            parameters: parameters.into(),
            result,
            is_deterministic: false,
            is_variadic: false,
            takes_nulls: false,
            version: 0,
            arity,
            body: body.into(),
        }
    }

    /// Promises that the same arguments always give the same result, or the same error. Only then
    /// can a materialized view call it.
    pub fn deterministic(self) -> Self {
        Self { is_deterministic: true, ..self }
    }

    /// Numbers its behaviour, which is 0 by default. Adding it under another number than a
    /// materialized view was computed with refreshes that view.
    pub fn version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    /// Has it called with NULLs too, which a closure takes as `Option`s.
    pub fn takes_nulls(self) -> Self {
        Self { takes_nulls: true, ..self }
    }

    /// Lets a call give its last parameter once or more. A closure of one row takes those as a `Vec`.
    pub fn variadic(self) -> Self {
        Self { is_variadic: true, ..self }
    }

    /// Its name, in lower case.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The types of its parameters.
    pub fn parameters(&self) -> &[SqlType] {
        &self.parameters
    }

    /// The type of its result.
    pub fn result(&self) -> SqlType {
        self.result
    }

    /// Whether it is an aggregate.
    pub fn is_aggregate(&self) -> bool {
        matches!(*self.body, Body::Group(_))
    }

    /// Whether it is deterministic.
    pub fn is_deterministic(&self) -> bool {
        self.is_deterministic
    }
}

/// What the engine needs of it.
#[doc(hidden)]
impl Function {
    pub fn version_number(&self) -> u32 {
        self.version
    }

    pub fn is_strict(&self) -> bool {
        !self.takes_nulls
    }

    /// The type of each argument in a call that has so many, if it takes that number.
    pub fn types(&self, count: usize) -> Option<Vec<SqlType>> {
        let more = count.checked_sub(self.parameters.len())?;
        let repeated = self.parameters.last().filter(|_| self.is_variadic).into_iter().cycle();
        let types = Vec::from_iter(self.parameters.iter().chain(repeated.take(more)).copied());
        (types.len() == count).then_some(types)
    }

    /// Refuses one whose parts do not fit together.
    pub fn check(&self) -> Result<()> {
        let (name, count) = (&self.name, self.parameters.len());
        if let Some(arity) = self.arity.filter(|&arity| arity != count) {
            bail!(
                InvalidArgument,
                "{name}() has {count} parameters, and its closure takes {arity}"
            );
        }
        match (&*self.body, self.parameters.last()) {
            _ if !self.is_variadic => Ok(()),
            (Body::Group(_), _) => bail!(Unsupported, "the aggregate {name}() cannot be variadic"),
            (_, None) => bail!(InvalidArgument, "{name}() has no parameter to repeat"),
            (Body::Row(_), Some(last)) if last.array().is_err() => {
                bail!(Unsupported, "to repeat a {last}, write {name}() with Function::on_arrays")
            }
            _ => Ok(()),
        }
    }
}

/// Its signature, as in `clamp(FLOAT, FLOAT) RETURNS FLOAT`.
// Views store this text, so its form must never change.
impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, result, .. } = self;
        let parameters = Vec::from_iter(self.parameters.iter().map(SqlType::to_string)).join(", ");
        let kind = if self.is_aggregate() { "AGGREGATE " } else { "" };
        let more = if self.is_variadic { ", ..." } else { "" };
        let nulls = if self.takes_nulls { " CALLED ON NULL INPUT" } else { "" };
        write!(f, "{kind}{name}({parameters}{more}) RETURNS {result}{nulls}")
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Function").field(&format_args!("{self}")).finish()
    }
}

/// Two are equal if they declare the same, and share their closure.
impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        let declared =
            |it: &Self| (it.is_deterministic, it.is_variadic, it.takes_nulls, it.version);
        Arc::ptr_eq(&self.body, &other.body) && declared(self) == declared(other)
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

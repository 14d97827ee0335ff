//! The values for a statement's parameters.

use std::collections::HashMap;

use freshet_storage::data::Value;
use freshet_storage::{Error, Result, ToValue, bail, error};

/// Values for a statement's parameters. A value is never parsed as SQL.
///
/// For `$1` or `?`, give `()`, a tuple of up to 16, an array, a slice, a vector or
/// [`params!`](crate::params). For `:name`, give [`named_params!`](crate::named_params).
/// [`Arguments`] builds either at run time.
pub trait Params: Send {
    /// The values, converted.
    fn into_arguments(self) -> Arguments;
}

/// Values for a statement's parameters, all by place or all by name.
///
/// One that cannot be converted is reported when the statement is run.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Arguments {
    values: Vec<Value>,
    /// The name of each value that has one.
    names: Vec<String>,
    refusal: Option<Error>,
}

impl Arguments {
    /// No values.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the value of the next `$1` or `?`.
    pub fn with(mut self, value: impl ToValue) -> Self {
        self.add(value);
        self
    }

    #[inline]
    fn add(&mut self, value: impl ToValue) {
        let number = self.values.len() + 1;
        self.push(value.to_value().map_err(|it| it.within(format_args!("parameter {number}"))));
    }

    /// Adds the value of `:name`. The name is given without its colon.
    pub fn named(mut self, name: &str, value: impl ToValue) -> Self {
        self.names.push(name.into());
        self.push(
            value.to_value().map_err(|error| error.within(format_args!("parameter :{name}"))),
        );
        self
    }

    #[inline]
    fn push(&mut self, value: Result<Value>) {
        match value {
            Ok(value) => self.values.push(value),
            Err(refusal) => _ = self.refusal.get_or_insert(refusal),
        }
    }

    /// The values for a statement whose parameters have the names `wanted`, or have none.
    #[inline]
    pub(crate) fn in_order(self, wanted: &[String]) -> Result<Vec<Value>> {
        let Self { values, names, refusal } = self;
        refusal.map_or(Ok(()), Err)?;
        if wanted.is_empty() && names.is_empty() {
            return Ok(values);
        }
        Self::by_name(values, &names, wanted)
    }

    /// The values of a row that has these columns.
    pub(crate) fn in_columns(self, columns: &[String]) -> Result<Vec<Value>> {
        let wanted = if self.names.is_empty() { &[] } else { columns };
        self.in_order(wanted)
    }

    fn by_name(values: Vec<Value>, names: &[String], wanted: &[String]) -> Result<Vec<Value>> {
        if names.len() < values.len() {
            match wanted.first() {
                Some(name) => bail!(
                    InvalidArgument,
                    "the statement has names such as :{name}, so give every value by name"
                ),
                None => bail!(InvalidArgument, "give the values all by place or all by name"),
            }
        }
        let mut given = HashMap::new();
        for (name, value) in names.iter().zip(values) {
            if given.insert(name, value).is_some() {
                bail!(InvalidArgument, "the parameter :{name} is given twice");
            }
        }
        let values: Vec<_> = wanted.iter().map(|name| given.remove(name).ok_or(name)).collect();
        if let Some(name) = names.iter().find(|name| given.contains_key(name)) {
            bail!(UndefinedParameter, "the statement has no parameter named \"{name}\"");
        }
        let missing = |name| error!(UndefinedParameter, "the parameter :{name} was given no value");
        values.into_iter().map(|value| value.map_err(missing)).collect()
    }
}

/// Values of any types for `$1`, `$2` and so on, or for `?`. It borrows them.
///
/// ```
/// # let db = freshetdb::Database::open("memory://")?;
/// let greeting: String = db.query_one("SELECT repeat(?, ?)", freshetdb::params!["ho", 3])?;
/// # assert_eq!(greeting, "hohoho");
/// # Ok::<(), freshetdb::Error>(())
/// ```
#[macro_export]
macro_rules! params {
    ($($value:expr),* $(,)?) => {{
        let arguments = $crate::Arguments::new();
        $(let arguments = arguments.with(&$value);)*
        arguments
    }};
}

/// Values of any types for `:name` parameters. It borrows them.
///
/// ```
/// # let db = freshetdb::Database::open("memory://")?;
/// let square: i64 = db.query_one("SELECT :side * :side", freshetdb::named_params! { side: 3 })?;
/// # assert_eq!(square, 9);
/// # Ok::<(), freshetdb::Error>(())
/// ```
#[macro_export]
macro_rules! named_params {
    ($($name:ident: $value:expr),* $(,)?) => {{
        let arguments = $crate::Arguments::new();
        $(let arguments = arguments.named(stringify!($name).trim_start_matches("r#"), &$value);)*
        arguments
    }};
}

impl Params for Arguments {
    fn into_arguments(self) -> Arguments {
        self
    }
}

impl<T: ToValue + Send> Params for Vec<T> {
    fn into_arguments(self) -> Arguments {
        self.iter().fold(Arguments::new(), Arguments::with)
    }
}

impl<T: ToValue + Send, const N: usize> Params for [T; N] {
    fn into_arguments(self) -> Arguments {
        self.iter().fold(Arguments::new(), Arguments::with)
    }
}

impl<T: ToValue + Sync> Params for &[T] {
    fn into_arguments(self) -> Arguments {
        self.iter().fold(Arguments::new(), Arguments::with)
    }
}

impl Params for () {
    fn into_arguments(self) -> Arguments {
        Arguments::new()
    }
}

macro_rules! tuples {
    () => {};
    ($($type:ident $value:ident),+) => {
        impl<$($type: ToValue + Send),+> Params for ($($type,)+) {
            fn into_arguments(self) -> Arguments {
                let ($($value,)+) = self;
                let mut arguments = Arguments::new();
                $(arguments.add($value);)+
                arguments
            }
        }
        tuples!(@shorter $($type $value),+);
    };
    (@shorter $first_type:ident $first:ident $(, $type:ident $value:ident)*) => {
        tuples!($($type $value),*);
    };
}

tuples!(A a, B b, C c, D d, E e, F f, G g, H h, I i, J j, K k, L l, M m, N n, O o, P p);

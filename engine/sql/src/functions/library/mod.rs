//! The scalar functions and the operators that stand for them, in a table for each kind of value.

mod arrays;
mod bytes;
mod dates;
mod fields;
mod format;
mod json;
mod number_format;
mod numbers;
mod patterns;
mod shapes;
mod sqlite_dates;
mod system;
mod text;
mod time_format;

use freshet_storage::Result;
use freshet_storage::data::{SqlArray, SqlType, Value};

pub(crate) use self::dates::ROUND_SECONDS;
pub(crate) use self::fields::truncation;
pub(crate) use self::json::{GATHERED_ARRAY, GATHERED_OBJECT};
pub(crate) use self::text::Collation;
use super::builtin::Builtin;
use super::evaluate::check_size;

pub(super) fn all() -> impl Iterator<Item = &'static Builtin> {
    [
        text::FUNCTIONS,
        format::FUNCTIONS,
        patterns::FUNCTIONS,
        bytes::FUNCTIONS,
        numbers::FUNCTIONS,
        dates::FUNCTIONS,
        fields::FUNCTIONS,
        sqlite_dates::FUNCTIONS,
        time_format::FUNCTIONS,
        number_format::FUNCTIONS,
        json::FUNCTIONS,
        arrays::FUNCTIONS,
        shapes::FUNCTIONS,
        system::FUNCTIONS,
    ]
    .into_iter()
    .flatten()
}

/// A length or a place as an INTEGER.
fn count(n: usize) -> Value {
    Value::Integer(n as i64)
}

/// An array of text, which is refused as soon as it is too large.
fn texts<'a>(parts: impl Iterator<Item = Option<&'a str>>) -> Result<Value> {
    let (mut values, mut bytes) = (Vec::new(), 0);
    for part in parts {
        bytes = check_size(bytes + size_of::<Value>() + part.map_or(0, str::len))?;
        values.push(Value::from(part));
    }
    Ok(SqlArray::new(SqlType::Text, values)?.into())
}

//! Values and rows as JSON text that is on one line, and has no control character.

use std::fmt::Display;

use freshetdb::{Row, Value};

/// Names and their values as a JSON object, in order.
///
/// Numbers keep all their digits, and a JSON value is embedded. What JSON has no form for, such as a
/// date or NaN, is a string with its SQL text.
pub fn to_json<'a>(members: impl IntoIterator<Item = (impl Display, &'a Value)>) -> String {
    object(members, value)
}

fn object<'a>(
    members: impl IntoIterator<Item = (impl Display, &'a Value)>,
    encode: fn(&Value) -> String,
) -> String {
    let members = members.into_iter().map(|(name, it)| format!("{}:{}", string(name), encode(it)));
    format!("{{{}}}", Vec::from_iter(members).join(","))
}

/// A row as an object whose values `encode` writes, or else null.
pub(crate) fn image(row: Option<&Row>, encode: fn(&Value) -> String) -> String {
    let Some(row) = row else { return "null".into() };
    object(row.columns().iter().map(|column| column.name()).zip(&row.values()), encode)
}

/// The same, with only the columns at `places`.
#[cfg(feature = "kafka")]
pub(crate) fn part(row: &Row, places: &[usize], encode: fn(&Value) -> String) -> String {
    let (columns, values) = (row.columns(), row.values());
    object(places.iter().map(|&at| (columns[at].name(), &values[at])), encode)
}

pub(crate) fn value(value: &Value) -> String {
    match value {
        Value::Null => "null".into(),
        Value::Integer(_) | Value::Decimal(_) | Value::Boolean(_) | Value::Vector(_) => {
            value.to_string()
        }
        Value::Float(x) if x.is_finite() => value.to_string(),
        // In a valid document, these can stand only between tokens, and other controls only in strings.
        Value::Json(document) => escaped(document.as_str().replace(['\n', '\r', '\t'], " ")),
        Value::Array(elements) => array(elements.values().iter().map(self::value)),
        other => string(other),
    }
}

pub(crate) fn array(elements: impl Iterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(elements).join(","))
}

pub(crate) fn string(text: impl Display) -> String {
    escaped(serde_json::Value::from(text.to_string()).to_string())
}

/// JSON lets DEL and the C1 controls stand in a string, and a terminal would obey them.
fn escaped(json: String) -> String {
    let escape = |c: char| if c.is_control() { format!("\\u{:04x}", c as u32) } else { c.into() };
    if json.contains(char::is_control) { json.chars().map(escape).collect() } else { json }
}

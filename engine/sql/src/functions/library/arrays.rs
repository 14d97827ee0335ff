//! Arrays, which have one dimension and start at 1.

use freshet_storage::Result;
use freshet_storage::data::{Key, SqlArray, SqlType, Value, Zeros};
use hashbrown::HashSet;

use super::text::join;
use super::{count, texts};
use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;

const ARRAY: Type = Type::Array;
const ELEMENT: Type = Type::Element;

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("cardinality", &[ARRAY], INTEGER, |a| Ok(count(a.array(0).values().len()))),
    row("array_length array_upper", &[ARRAY, INTEGER], INTEGER, |a| {
        Ok(length(a).map(count).into())
    }),
    row("array_lower", &[ARRAY, INTEGER], INTEGER, |a| Ok(length(a).map(|_| 1).into())),
    row("array_cat ||", &[ARRAY, ARRAY], Type::Like(0), |a| match a.given(0).or(a.given(1)) {
        Some(_) => array([elements(a, 0), elements(a, 1)].concat()),
        None => Ok(Value::Null),
    })
    .takes_nulls(),
    row("array_append ||", &[ARRAY, ELEMENT], Type::Like(0), |a| {
        array([elements(a, 0), vec![a.value(1)]].concat())
    })
    .takes_nulls(),
    row("array_prepend ||", &[ELEMENT, ARRAY], Type::Like(1), |a| {
        array([vec![a.value(0)], elements(a, 1)].concat())
    })
    .takes_nulls(),
    row("array_remove", &[ARRAY, ELEMENT], Type::Like(0), |a| {
        let (mut kept, unwanted) = (elements(a, 0), key(&a.value(1)));
        kept.retain(|element| key(element) != unwanted);
        if a.is_null(0) { Ok(Value::Null) } else { array(kept) }
    })
    .takes_nulls(),
    row("array_position", &[ARRAY, ELEMENT], INTEGER, |a| {
        let wanted = key(&a.value(1));
        let place = elements(a, 0).iter().position(|element| key(element) == wanted);
        Ok(place.map(|place| count(place + 1)).into())
    })
    .takes_nulls(),
    row("@>", &[ARRAY, ARRAY], BOOLEAN, |a| Ok(found(a, 1, 0).all(|found| found).into())),
    row("<@", &[ARRAY, ARRAY], BOOLEAN, |a| Ok(found(a, 0, 1).all(|found| found).into())),
    row("&&", &[ARRAY, ARRAY], BOOLEAN, |a| Ok(found(a, 0, 1).any(|found| found).into())),
    row("array_to_string", &[ARRAY, TEXT, TEXT], TEXT, to_string).optional(1).takes_nulls(),
    row("string_to_array", &[TEXT, TEXT, TEXT], TEXTS, from_string).optional(1).takes_nulls(),
];

fn key(value: &Value) -> Key {
    Key::of([value], Zeros::Equal)
}

/// An array of values that have one type.
fn array(values: Vec<Value>) -> Result<Value> {
    let element = values.iter().find_map(Value::sql_type).unwrap_or(SqlType::Text);
    Ok(SqlArray::new(element.unrounded(), values)?.into())
}

/// The elements of an argument. NULL has none.
fn elements(a: &Arguments, place: usize) -> Vec<Value> {
    a.given(place).map_or(Vec::new(), |place| a.array(place).values().to_vec())
}

/// The length along a dimension. An empty array has no dimension.
fn length(a: &Arguments) -> Option<usize> {
    Some(a.array(0).values().len()).filter(|&length| length > 0 && a.integer(1) == 1)
}

/// For each element of one argument, whether it equals an element of another.
fn found(a: &Arguments, each: usize, among: usize) -> impl Iterator<Item = bool> {
    let keys: HashSet<_> = a.array(among).values().iter().map(key).collect();
    elements(a, each).into_iter().map(move |value| !value.is_null() && keys.contains(&key(&value)))
}

fn to_string(a: &Arguments) -> Result<Value> {
    let (Some(_), Some(separator)) = (a.given(0), a.maybe_text(1)) else { return Ok(Value::Null) };
    let shown = elements(a, 0).into_iter().filter_map(|element| match element {
        Value::Null => a.maybe_text(2).map(String::from),
        other => Some(other.to_string()),
    });
    join(shown, separator)
}

fn from_string(a: &Arguments) -> Result<Value> {
    let Some(text) = a.maybe_text(0) else { return Ok(Value::Null) };
    let element = |part| Some(part).filter(|&part| Some(part) != a.maybe_text(2));
    match a.maybe_text(1) {
        _ if text.is_empty() => texts(std::iter::empty()),
        None => texts(text.split_inclusive(|_| true).map(element)),
        Some("") => texts(std::iter::once(element(text))),
        Some(separator) => texts(text.split(separator).map(element)),
    }
}

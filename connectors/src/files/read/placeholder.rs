//! What Debezium writes in place of a large value that an update has not changed.
//!
//! It is one text, in whatever form the column's type allows.

use serde_json::value::RawValue;

use super::wire::Wire;

const TEXT: &str = "__debezium_unavailable_value";
/// The text, and its bytes in base64 and in hexadecimal.
const STRINGS: [&str; 3] = [
    TEXT,
    "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
    "5f5f646562657a69756d5f756e617661696c61626c655f76616c7565",
];
/// The one element of an array of UUIDs. It is that of version 3 for the text.
const UUID: &str = "b68a35a7-17ad-35b3-af2a-ae46edb4545a";
/// No form is longer, even with generous spaces.
const MAX_BYTES: usize = 4096;

pub fn is_placeholder(json: &str, wire: &Wire) -> bool {
    if !(TEXT.len()..MAX_BYTES).contains(&json.len()) {
        return false;
    } else if !json.starts_with('[') {
        return string(json).is_some_and(|text| STRINGS.contains(&text)) || is_hstore(json);
    }
    match &serde_json::from_str::<Vec<&RawValue>>(json).unwrap_or_default()[..] {
        [only] => string(only.get()).is_some_and(|text| text == UUID || STRINGS.contains(&text)),
        // An array of numbers has one for each byte.
        items => {
            let is_byte =
                |(item, byte): (&&RawValue, u8)| number(item.get(), wire) == Some(byte.into());
            items.len() == TEXT.len() && items.iter().zip(TEXT.bytes()).all(is_byte)
        }
    }
}

fn string(json: &str) -> Option<&str> {
    json.strip_prefix('"')?.strip_suffix('"')
}

/// A map of the text to itself, as an object or inside a string.
fn is_hstore(json: &str) -> bool {
    json.contains(TEXT)
        && json.replace(['"', '\\', ' ', '\t', '\r', '\n'], "") == format!("{{{TEXT}:{TEXT}}}")
}

fn number(item: &str, array: &Wire) -> Option<f64> {
    item.parse().ok().or_else(|| {
        let Wire::List(_, element) = array else { return None };
        element.decode(item).ok()??.to_string().parse().ok()
    })
}

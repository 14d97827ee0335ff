//! Text. Places and lengths count characters, from 1.

use std::ops::Range;

use datafusion::functions::{string, unicode};
use datafusion::logical_expr::Expr;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Result, bail, error};
use unicode_normalization::UnicodeNormalization;

use super::count;
use crate::functions::builtin::*;
use crate::functions::evaluate::{Arguments, Output, check_size};
use crate::functions::resolve::quoted;

pub(super) static FUNCTIONS: &[Builtin] = &[
    kernel("upper", &[TEXT], TEXT, string::upper),
    kernel("lower", &[TEXT], TEXT, string::lower),
    kernel("length char_length character_length", &[TEXT], INTEGER, unicode::character_length),
    kernel("octet_length", &[TEXT], INTEGER, string::octet_length),
    row("bit_length", &[TEXT], INTEGER, |a| Ok(count(8 * a.text(0).len()))),
    kernel("btrim trim", &[TEXT, TEXT], TEXT, string::btrim).optional(1),
    kernel("ltrim", &[TEXT, TEXT], TEXT, string::ltrim).optional(1),
    kernel("rtrim", &[TEXT, TEXT], TEXT, string::rtrim).optional(1),
    kernel("reverse", &[TEXT], TEXT, unicode::reverse),
    kernel("starts_with ^@", &[TEXT, TEXT], BOOLEAN, string::starts_with),
    kernel("ends_with", &[TEXT, TEXT], BOOLEAN, string::ends_with),
    kernel("contains", &[TEXT, TEXT], BOOLEAN, string::contains),
    kernel("ascii unicode", &[TEXT], INTEGER, string::ascii),
    row("chr char", &[INTEGER], TEXT, |a| character(a.integer(0))),
    row("initcap", &[TEXT], TEXT, |a| Ok(capitalised(a.text(0)).into())),
    row("strpos instr", &[TEXT, TEXT], INTEGER, |a| Ok(locate(a.text(1), a.text(0), 1))),
    row("locate", &[TEXT, TEXT, INTEGER], INTEGER, |a| {
        Ok(locate(a.text(0), a.text(1), a.maybe_integer(2).unwrap_or(1)))
    })
    .optional(1),
    row("substr substring", &[TEXT, INTEGER, INTEGER], TEXT, |a| {
        Ok(slice(a.text(0), span(a.integer(1), a.maybe_integer(2))?).into())
    })
    .optional(1),
    row("left", &[TEXT, INTEGER], TEXT, |a| {
        let (text, n) = (a.text(0), a.integer(1));
        Ok(text[..if n < 0 { before_last(text, n) } else { after(text, n as usize) }].into())
    }),
    row("right", &[TEXT, INTEGER], TEXT, |a| {
        let (text, n) = (a.text(0), a.integer(1));
        let start =
            if n < 0 { after(text, n.unsigned_abs() as usize) } else { before_last(text, n) };
        Ok(text[start..].into())
    }),
    row("overlay", &[TEXT, TEXT, INTEGER, INTEGER], TEXT, overlay).optional(1),
    row("lpad", &[TEXT, INTEGER, TEXT], TEXT, |a| pad(a, true)).optional(1),
    row("rpad", &[TEXT, INTEGER, TEXT], TEXT, |a| pad(a, false)).optional(1),
    row("repeat", &[TEXT, INTEGER], TEXT, |a| {
        let times = a.integer(1).max(0) as usize;
        check_size(a.text(0).len().saturating_mul(times))?;
        Ok(a.text(0).repeat(times).into())
    }),
    row("replace", &[TEXT, TEXT, TEXT], TEXT, |a| match a.text(1) {
        "" => Ok(a.value(0)),
        old => join(a.text(0).split(old), a.text(2)),
    }),
    row("translate", &[TEXT, TEXT, TEXT], TEXT, translate),
    row("split_part", &[TEXT, TEXT, INTEGER], TEXT, split_part),
    row("concat", &[Type::Any], TEXT, |a| join(shown(a.values(0)), "")).variadic().takes_nulls(),
    row("concat_ws", &[TEXT, Type::Any], TEXT, |a| {
        a.maybe_text(0).map_or(Ok(Value::Null), |separator| join(shown(a.values(1)), separator))
    })
    .variadic()
    .takes_nulls(),
    row("collate", &[TEXT, TEXT], Type::Chosen(collated_type), |a| {
        Collation::named(a.text(1))?.key(a.text(0))
    }),
];

/// The text of each value that is not NULL.
fn shown(values: impl Iterator<Item = Value>) -> impl Iterator<Item = String> {
    values.filter(|value| !value.is_null()).map(|value| value.to_string())
}

pub(super) fn join(parts: impl Iterator<Item: AsRef<str>>, separator: &str) -> Result<Value> {
    let mut joined = Output::default();
    for (place, part) in parts.enumerate() {
        joined.push(if place > 0 { separator } else { "" })?;
        joined.push(part.as_ref())?;
    }
    Ok(joined.into())
}

/// The byte after the first `n` characters.
fn after(text: &str, n: usize) -> usize {
    text.char_indices().nth(n).map_or(text.len(), |(byte, _)| byte)
}

/// The first byte of the last `|n|` characters.
fn before_last(text: &str, n: i64) -> usize {
    let last = text.char_indices().rev().take(n.unsigned_abs() as usize).last();
    last.map_or(text.len(), |(byte, _)| byte)
}

/// The places, from 0, of a substring. Those before the first use up its length.
pub(super) fn span(start: i64, length: Option<i64>) -> Result<Range<usize>> {
    let end = match length {
        Some(..0) => bail!(InvalidSubstring, "the length of a substring cannot be negative"),
        Some(length) => start.saturating_add(length),
        None => i64::MAX,
    };
    Ok(start.max(1) as usize - 1..end.max(1) as usize - 1)
}

fn slice(text: &str, places: Range<usize>) -> &str {
    let rest = &text[after(text, places.start)..];
    if places.len() >= rest.len() { rest } else { &rest[..after(rest, places.len())] }
}

fn overlay(a: &Arguments) -> Result<Value> {
    let (text, new, start) = (a.text(0), a.text(1), a.integer(2));
    let length = a.maybe_integer(3).unwrap_or_else(|| new.chars().count() as i64);
    let before = slice(text, span(1, Some(start.saturating_sub(1)))?);
    join([before, new, slice(text, span(start.saturating_add(length), None)?)].into_iter(), "")
}

fn locate(wanted: &str, text: &str, start: i64) -> Value {
    let mut starts = text.char_indices().map(|(byte, _)| byte).chain([text.len()]);
    let from = (start > 0).then(|| starts.nth(start as usize - 1)).flatten();
    let found = from.and_then(|from| Some(from + text[from..].find(wanted)?));
    count(found.map_or(0, |byte| text[..byte].chars().count() + 1))
}

fn character(code: i64) -> Result<Value> {
    match u32::try_from(code).ok().and_then(char::from_u32) {
        Some(character) if code > 0 => Ok(character.to_string().into()),
        _ if code < 0 => bail!(InvalidArgument, "the code of a character cannot be negative"),
        _ => bail!(Limit, "no character of text has the code {code}"),
    }
}

pub(super) fn capitalised(text: &str) -> String {
    let (mut result, mut in_word) = (String::with_capacity(text.len()), false);
    for c in text.chars() {
        match in_word {
            true => result.extend(c.to_lowercase()),
            false => result.extend(c.to_uppercase()),
        }
        in_word = c.is_alphanumeric();
    }
    result
}

fn pad(a: &Arguments, on_left: bool) -> Result<Value> {
    let (length, fill) = (a.integer(1).max(0) as usize, a.maybe_text(2).unwrap_or(" "));
    let text = slice(a.text(0), 0..length);
    let (missing, each) = (length - text.chars().count(), fill.chars().count().max(1));
    check_size(fill.len().saturating_mul(missing / each))?;
    let padding = fill.repeat(missing / each) + slice(fill, 0..missing % each);
    Ok(if on_left { padding + text } else { text.to_owned() + &padding }.into())
}

fn translate(a: &Arguments) -> Result<Value> {
    let mut changes = hashbrown::HashMap::new();
    let mut new = a.text(2).chars();
    for old in a.text(1).chars() {
        changes.entry(old).or_insert(new.next());
    }
    let changed = a.text(0).chars().filter_map(|c| changes.get(&c).copied().unwrap_or(Some(c)));
    Ok(changed.collect::<String>().into())
}

fn split_part(a: &Arguments) -> Result<Value> {
    let (text, separator, n) = (a.text(0), a.text(1), a.integer(2));
    let part = match n {
        0 => bail!(InvalidArgument, "the parts are counted from 1, or from -1 at the end"),
        _ if separator.is_empty() => matches!(n, 1 | -1).then_some(text),
        1.. => text.split(separator).nth(n as usize - 1),
        _ => {
            let place = text.split(separator).count().checked_sub(n.unsigned_abs() as usize);
            place.and_then(|place| text.split(separator).nth(place))
        }
    };
    Ok(part.unwrap_or_default().into())
}

/// An order of text. Each is the plain order of a key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Collation {
    Binary,
    NoCase,
    NoAccent,
    Numeric,
}

impl Collation {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match &*name.to_ascii_lowercase() {
            "binary" | "c" | "posix" | "default" | "ucs_basic" => Self::Binary,
            "nocase" | "case_insensitive" => Self::NoCase,
            "noaccent" | "accent_insensitive" => Self::NoAccent,
            "numeric" => Self::Numeric,
            _ => bail!(
                UndefinedObject,
                "there is no collation \"{name}\". They are BINARY, NOCASE, NOACCENT and NUMERIC"
            ),
        })
    }

    fn key(self, text: &str) -> Result<Value> {
        // Other marks, such as the vowels of Indian scripts, are no accents.
        let is_accent = |c: &char| ('\u{300}'..='\u{36f}').contains(c);
        Ok(match self {
            Self::Binary => text.into(),
            // Through capitals, so that ß equals SS.
            Self::NoCase => text.to_uppercase().to_lowercase().into(),
            Self::NoAccent => text.nfd().filter(|c| !is_accent(c)).nfc().collect::<String>().into(),
            Self::Numeric => match SqlType::Numeric.parse(text) {
                Err(error) if error.sqlstate() == "22P02" => Value::Null,
                number => number?,
            },
        })
    }
}

fn collated_type(arguments: &[Expr]) -> Result<SqlType> {
    let name = quoted(&arguments[1]).ok_or_else(|| {
        error!(InvalidArgument, "collate() takes the name of a collation in quotes")
    });
    Ok(if Collation::named(name?)? == Collation::Numeric {
        SqlType::Numeric
    } else {
        SqlType::Text
    })
}

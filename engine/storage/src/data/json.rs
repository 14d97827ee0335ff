//! JSON documents. One is kept as it was written, and compared by what it says:
//!
//! ```text
//! {"b": 1.0, "a": 2, "a": "\u0078"}    is compared as    {"a":"x","b":1e0}
//! ```

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use serde::de::IgnoredAny;

use super::SqlType;
use super::decimal::Written;
use super::text::invalid;
use crate::{Error, Result, bail};

const MAX_NESTING: usize = 128;

/// The text of a valid JSON document.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Json(Arc<str>);

impl Json {
    /// A document that has been checked.
    pub(super) fn of(text: &str) -> Self {
        Self(text.into())
    }

    /// Its text, as it was written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn check(text: &str) -> Result<()> {
        if let Err(cause) = serde_json::from_str::<IgnoredAny>(text) {
            return Err(invalid(text, SqlType::Json, &format!(": {cause}")));
        }
        let (mut tokens, mut depth) = (Tokens(text), 0);
        while let Some(token) = tokens.next() {
            match token {
                "[" | "{" if depth == MAX_NESTING => {
                    bail!(Limit, "the JSON nests past the limit of {MAX_NESTING} levels")
                }
                "[" | "{" => depth += 1,
                "]" | "}" => depth -= 1,
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn tree(&self) -> Node<'_> {
        Node::read(&mut Tokens(&self.0)).expect("a document has a value")
    }

    /// The text that it shares with every document that equals it.
    pub(super) fn canonical(&self) -> String {
        let mut text = String::with_capacity(self.0.len());
        self.tree().write(&mut text);
        text
    }
}

impl FromStr for Json {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::check(text).map(|()| Self::of(text))
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The brackets and scalars of a valid document.
struct Tokens<'a>(&'a str);

impl<'a> Tokens<'a> {
    fn next(&mut self) -> Option<&'a str> {
        let is_gap = |byte: u8| byte.is_ascii_whitespace() || matches!(byte, b',' | b':');
        let is_bracket = |byte: u8| matches!(byte, b'[' | b']' | b'{' | b'}');
        let text = &self.0[self.0.bytes().position(|byte| !is_gap(byte))?..];
        let (bytes, mut len) = (text.as_bytes(), 1);
        if bytes[0] == b'"' {
            while bytes[len] != b'"' {
                len += if bytes[len] == b'\\' { 2 } else { 1 };
            }
            len += 1;
        } else if !is_bracket(bytes[0]) {
            len = text.bytes().position(|b| is_gap(b) || is_bracket(b)).unwrap_or(text.len());
        }
        self.0 = &text[len..];
        Some(&text[..len])
    }
}

/// A value within a document. Numbers stay text, so none is rounded.
pub(super) enum Node<'a> {
    /// A number, `true`, `false` or `null`.
    Word(&'a str),
    /// With its quotes, and no escape that it does not need.
    String(String),
    Array(Vec<Node<'a>>),
    /// By names with their quotes. Of two members with one name, the later counts.
    Object(BTreeMap<String, Node<'a>>),
}

impl<'a> Node<'a> {
    /// The next value, or `None` at a closing bracket.
    fn read(tokens: &mut Tokens<'a>) -> Option<Self> {
        Some(match tokens.next()? {
            "]" | "}" => return None,
            "[" => Self::Array(std::iter::from_fn(|| Self::read(tokens)).collect()),
            "{" => {
                let mut members = BTreeMap::new();
                while let Some(Self::String(name)) = Self::read(tokens) {
                    members.insert(name, Self::read(tokens)?);
                }
                Self::Object(members)
            }
            string if string.starts_with('"') => {
                // Half of a surrogate pair is valid JSON, but is no character, and stays an escape.
                let plain =
                    string.contains('\\').then(|| serde_json::from_str(string).ok()).flatten();
                Self::String(
                    plain.map_or(string.into(), |plain: serde_json::Value| plain.to_string()),
                )
            }
            word => Self::Word(word),
        })
    }

    fn write(&self, text: &mut String) {
        match self {
            Self::Word(word) => match Written::read(word) {
                Some(number) if number.digits.is_empty() => text.push('0'),
                Some(number) => {
                    let (digits, scale) = number.significant();
                    text.extend(number.is_negative().then_some('-'));
                    text.extend(digits.iter().map(|digit| char::from(b'0' + digit)));
                    _ = write!(text, "e{}", -scale);
                }
                None => text.push_str(word),
            },
            Self::String(string) => text.push_str(string),
            Self::Array(items) => {
                text.push('[');
                for (place, item) in items.iter().enumerate() {
                    text.extend((place > 0).then_some(','));
                    item.write(text);
                }
                text.push(']');
            }
            Self::Object(members) => {
                text.push('{');
                for (place, (name, value)) in members.iter().enumerate() {
                    text.extend([if place > 0 { "," } else { "" }, name, ":"]);
                    value.write(text);
                }
                text.push('}');
            }
        }
    }
}

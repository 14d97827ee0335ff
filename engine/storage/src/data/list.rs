//! SQL's arrays, and their text: `{1,NULL,3}` or `{plain,"with a space"}`.

use std::fmt;
use std::iter::Peekable;
use std::str::Chars;
use std::sync::Arc;

use super::text::invalid;
use super::{SqlType, Value};
use crate::{Result, bail};

/// A list of values of one type, any of which may be NULL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SqlArray(Arc<(SqlType, Box<[Value]>)>);

impl SqlArray {
    /// An array of `values`, each converted to the type `element` as `CAST` would.
    pub fn new(element: SqlType, values: impl IntoIterator<Item: Into<Value>>) -> Result<Self> {
        element.array()?;
        let values = values.into_iter().map(|value| value.into().cast(element));
        Ok(Self::of(element, values.collect::<Result<_>>()?))
    }

    /// An array of values that have the type `element`.
    pub(super) fn of(element: SqlType, values: Box<[Value]>) -> Self {
        Self(Arc::new((element.array().expect("it is the type of an element"), values)))
    }

    /// Its elements.
    pub fn values(&self) -> &[Value] {
        &self.0.1
    }

    pub(super) fn sql_type(&self) -> SqlType {
        self.0.0
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let each = size_of::<Value>().max(self.sql_type().scalar().fixed_bytes());
        self.values().iter().map(|value| each + value.heap_bytes()).sum()
    }

    /// Reads an array of the type `to`.
    pub(super) fn parse(text: &str, to: SqlType) -> Result<Self> {
        let malformed = || invalid(text, to, " (the form is {1,2,NULL})");
        let inner = text.trim_ascii().strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        let inner = inner.ok_or_else(malformed)?.trim_ascii_start();
        if inner.starts_with('{') {
            bail!(Unsupported, "an array of arrays is not supported. Arrays have one dimension");
        }
        let (mut rest, mut values, mut more) =
            (inner.chars().peekable(), Vec::new(), !inner.is_empty());
        while more {
            let element = element(&mut rest).ok_or_else(malformed)?;
            values.push(element.map_or(Ok(Value::Null), |text| to.scalar().parse(&text))?);
            more = rest.next().is_some();
        }
        Ok(Self::of(to.scalar(), values.into()))
    }
}

fn is_space(c: &char) -> bool {
    c.is_ascii_whitespace() || *c == '\x0b'
}

/// The text of the next element, or `None` within for NULL. It stops at a comma or the end.
fn element(rest: &mut Peekable<Chars>) -> Option<Option<String>> {
    while rest.next_if(is_space).is_some() {}
    let mut text = String::new();
    if rest.next_if_eq(&'"').is_some() {
        while let Some(c) = Some(rest.next()?).filter(|&c| c != '"') {
            text.push(if c == '\\' { rest.next()? } else { c });
        }
        while rest.next_if(is_space).is_some() {}
        return rest.peek().is_none_or(|&c| c == ',').then_some(Some(text));
    }
    let (mut kept, mut escaped) = (0, false);
    while let Some(c) = rest.next_if(|&c| c != ',') {
        (!"{}\"".contains(c)).then_some(())?;
        escaped |= c == '\\';
        text.push(if c == '\\' { rest.next()? } else { c });
        kept = if is_space(&c) { kept } else { text.len() };
    }
    text.truncate(kept);
    (kept > 0).then(|| (escaped || !text.eq_ignore_ascii_case("null")).then_some(text))
}

impl fmt::Display for SqlArray {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let element = |value: &Value| match (value, value.to_string()) {
            (Value::Null, null) => null,
            (Value::Boolean(_), truth) => truth[..1].into(),
            (_, text)
                if text.is_empty()
                    || text.eq_ignore_ascii_case("null")
                    || text.contains(|c| is_space(&c) || "{},\"\\".contains(c)) =>
            {
                format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
            }
            (_, text) => text,
        };
        f.pad(&format!("{{{}}}", Vec::from_iter(self.values().iter().map(element)).join(",")))
    }
}

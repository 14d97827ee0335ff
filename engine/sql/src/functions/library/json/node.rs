//! A JSON value, opened one level. What is within stays text, so no number is rounded.
//!
//! A document nests at most 128 deep, which bounds every recursion over one.

use std::collections::BTreeMap;

use freshet_storage::data::{Json, Key, Value, Zeros};
use freshet_storage::{Result, bail, error};
use serde_json::value::RawValue;

pub(super) enum Node<'a> {
    /// Of two members with one name, the later counts.
    Object(BTreeMap<String, &'a str>),
    Array(Vec<&'a str>),
    Scalar(&'a str),
}

fn read<'a, T: serde::Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json)
        .map_err(|cause| error!(InvalidText, "the JSON holds no text: {cause}"))
}

impl<'a> Node<'a> {
    /// Opens valid JSON.
    pub fn open(json: &'a str) -> Result<Self> {
        Ok(match kind(json) {
            "object" => {
                let members: BTreeMap<String, &RawValue> = read(json)?;
                Self::Object(members.into_iter().map(|(name, raw)| (name, raw.get())).collect())
            }
            "array" => {
                Self::Array(read::<Vec<&RawValue>>(json)?.into_iter().map(RawValue::get).collect())
            }
            _ => Self::Scalar(json.trim_ascii()),
        })
    }

    pub fn get(&self, step: &Step) -> Option<&'a str> {
        match self {
            Self::Object(members) => members.get(step.name.as_ref()?).copied(),
            Self::Array(items) => items.get(step.place(items.len())?).copied(),
            Self::Scalar(_) => None,
        }
    }
}

pub(super) fn kind(json: &str) -> &'static str {
    match json.trim_ascii_start().bytes().next() {
        Some(b'{') => "object",
        Some(b'[') => "array",
        Some(b'"') => "string",
        Some(b't' | b'f') => "boolean",
        Some(b'n') => "null",
        _ => "number",
    }
}

/// A value as TEXT: a string has no quotes, and `null` is NULL.
pub(super) fn as_text(json: &str) -> Result<Option<String>> {
    match kind(json) {
        "string" | "null" => read(json),
        _ => Ok(Some(json.trim_ascii().into())),
    }
}

/// Whether it is a string that says `text`.
pub(super) fn is_string(json: &str, text: &str) -> bool {
    kind(json) == "string" && as_text(json).is_ok_and(|own| own.as_deref() == Some(text))
}

/// Whether all of `part` is in `whole`, at the same depth.
pub(super) fn contains(whole: &str, part: &str) -> Result<bool> {
    let key =
        |json: &str| json.parse::<Json>().map(|json| Key::of(&[Value::from(json)], Zeros::Equal));
    Ok(match (Node::open(whole)?, Node::open(part)?) {
        (Node::Object(members), Node::Object(wanted)) => {
            for (name, part) in wanted {
                if !members.get(&name).map_or(Ok(false), |whole| contains(whole, part))? {
                    return Ok(false);
                }
            }
            true
        }
        (Node::Array(items), Node::Array(wanted)) => {
            let is_scalar = |json: &&str| !matches!(kind(json), "object" | "array");
            let (scalars, nested): (Vec<_>, Vec<_>) = items.into_iter().partition(is_scalar);
            let scalars =
                scalars.into_iter().map(key).collect::<Result<hashbrown::HashSet<_>>>()?;
            for part in wanted {
                let mut holders = nested.iter().map(|whole| contains(whole, part));
                let is_found = match is_scalar(&part) {
                    true => scalars.contains(&key(part)?),
                    false => holders.find(|holds| *holds != Ok(false)).unwrap_or(Ok(false))?,
                };
                if !is_found {
                    return Ok(false);
                }
            }
            true
        }
        (Node::Scalar(a), Node::Scalar(b)) => a == b || key(a)? == key(b)?,
        _ => false,
    })
}

/// The way into an object, into an array, or into either.
#[derive(Default)]
pub(super) struct Step {
    pub name: Option<String>,
    /// Below zero, it counts from the end.
    pub index: Option<i64>,
}

impl Step {
    pub fn member(name: &str) -> Self {
        Self { name: Some(name.into()), index: None }
    }

    pub fn item(index: i64) -> Self {
        Self { name: None, index: Some(index) }
    }

    /// An element of a path such as `{tags,0}`.
    pub fn either(value: &Value) -> Self {
        let Value::Text(text) = value else { return Self::default() };
        Self { index: text.parse().ok(), ..Self::member(text) }
    }

    /// Its place in an array of this length, if it is within it.
    pub fn place(&self, len: usize) -> Option<usize> {
        let place = self.index.map(|index| if index < 0 { index + len as i64 } else { index });
        usize::try_from(place?).ok().filter(|&place| place < len)
    }
}

/// The steps of a path such as `$.user."first name"`, `$.tags[0]` or `$.tags[#-1]`.
pub(super) fn path(text: &str) -> Result<Vec<Step>> {
    fn step(rest: &str) -> Option<(Step, &str)> {
        if let Some(rest) = rest.strip_prefix(".\"") {
            rest.split_once('"').map(|(name, rest)| (Step::member(name), rest))
        } else if let Some(rest) = rest.strip_prefix('.') {
            let (name, rest) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
            (!matches!(name, "" | "*")).then(|| (Step::member(name), rest))
        } else {
            let (index, rest) = rest.strip_prefix('[')?.split_once(']')?;
            let index =
                if index == "#" { Ok(i64::MAX) } else { index.replacen("#-", "-", 1).parse() };
            Some((Step::item(index.ok()?), rest))
        }
    }
    let malformed = || error!(InvalidArgument, "a path into JSON is written as $.tags[0] is");
    let (mut rest, mut steps) = (text.strip_prefix('$').ok_or_else(malformed)?, Vec::new());
    while !rest.is_empty() {
        let (next, after) = step(rest).ok_or_else(malformed)?;
        steps.push(next);
        rest = after;
        check_steps(steps.len())?;
    }
    Ok(steps)
}

pub(super) fn check_steps(steps: usize) -> Result<()> {
    if steps > 128 {
        bail!(Limit, "the path into JSON is over the limit of 128 steps");
    }
    Ok(())
}

/// The value at the end of a path, if there is one.
pub(super) fn follow(
    mut json: &str,
    steps: impl IntoIterator<Item = Step>,
) -> Result<Option<&str>> {
    for step in steps {
        let Some(within) = Node::open(json)?.get(&step) else { return Ok(None) };
        json = within;
    }
    Ok(Some(json))
}

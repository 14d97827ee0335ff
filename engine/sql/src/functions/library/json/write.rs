//! Making JSON: of values, and of other JSON with a change.

use freshet_storage::data::Value;
use freshet_storage::{Result, bail};

use super::node::{Node, Step, check_steps};
use crate::functions::evaluate::{Output, check_size};

/// How a function lays its result out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// `{"a":1,"b":[1,2]}`, with members in the order of their names.
    Compact,
    /// `{"b" : [1,2], "a" : 1}`, with members in the order given, as PostgreSQL's `json`.
    Given,
    /// `{"b": 1, "aa": [1, 2]}`, with shorter names first, as PostgreSQL's `jsonb`.
    Normal,
    /// The same with a line for each value, which is this deep.
    Pretty(usize),
}

fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// A value as JSON, with no spaces of its own.
pub(super) fn of_value(value: &Value) -> Result<String> {
    Ok(match value {
        Value::Null => "null".into(),
        Value::Float(x) if !x.is_finite() => string(&value.to_string()),
        Value::Integer(_) | Value::Float(_) | Value::Decimal(_) | Value::Boolean(_) => {
            value.to_string()
        }
        Value::Json(_) | Value::Vector(_) => value.to_string(),
        Value::Timestamp(_) => string(&value.to_string().replace(' ', "T")),
        Value::TimestampTz(_) => string(&(value.to_string().replace(' ', "T") + ":00")),
        Value::Array(array) => {
            Style::Compact.enclose(['[', ']'], array.values().iter().map(of_value))?
        }
        other => string(&other.to_string()),
    })
}

impl Style {
    fn enclose(
        self,
        [open, close]: [char; 2],
        parts: impl Iterator<Item = Result<String>>,
    ) -> Result<String> {
        let line = |depth| format!("\n{}", "    ".repeat(depth));
        let (first, between, last) = match self {
            Self::Compact => (String::new(), ",".into(), String::new()),
            Self::Given | Self::Normal => (String::new(), ", ".into(), String::new()),
            Self::Pretty(depth) => (line(depth + 1), format!(",{}", line(depth + 1)), line(depth)),
        };
        let mut output = Output(open.into());
        for (place, part) in parts.enumerate() {
            output.push(if place > 0 { &between } else { &first })?;
            output.push(&part?)?;
        }
        Ok(format!("{}{last}{close}", output.0))
    }

    /// Lays out a value that is within another.
    fn inner(self, json: &str) -> Result<String> {
        match self {
            Self::Compact | Self::Given => Ok(json.into()),
            Self::Normal => self.layout(json),
            Self::Pretty(depth) => Self::Pretty(depth + 1).layout(json),
        }
    }

    pub fn layout(self, json: &str) -> Result<String> {
        match Node::open(json)? {
            Node::Object(members) => self.object(members.into_iter().collect()),
            Node::Array(items) => self.array(items.into_iter().map(Ok)),
            Node::Scalar(scalar) => Ok(scalar.into()),
        }
    }

    pub fn array(self, items: impl Iterator<Item = Result<impl AsRef<str>>>) -> Result<String> {
        self.enclose(['[', ']'], items.map(|item| self.inner(item?.as_ref())))
    }

    pub fn object(self, mut members: Vec<(String, impl AsRef<str>)>) -> Result<String> {
        if self != Self::Given {
            let length = |name: &str| if self == Self::Compact { 0 } else { name.len() };
            // So of two with one name, the later is kept.
            members.reverse();
            members.sort_by(|(a, _), (b, _)| (length(a), a).cmp(&(length(b), b)));
            members.dedup_by(|(a, _), (b, _)| a == b);
        }
        let colon = match self {
            Self::Compact => ":",
            Self::Given => " : ",
            Self::Normal | Self::Pretty(_) => ": ",
        };
        let members = members
            .iter()
            .map(|(name, json)| Ok(string(name) + colon + &self.inner(json.as_ref())?));
        self.enclose(['{', '}'], members)
    }

    /// The object of names and values that take turns.
    pub fn pairs(self, mut values: impl Iterator<Item = Value>) -> Result<String> {
        let (mut members, mut bytes) = (Vec::new(), 0);
        while let Some(name) = values.next() {
            let Some(value) = values.next() else {
                bail!(InvalidArgument, "an object is made of a name and a value for each member");
            };
            if name.is_null() {
                bail!(NullNotAllowed, "the name of a member cannot be NULL");
            }
            let (name, json) = (name.to_string(), of_value(&value)?);
            bytes = check_size(bytes + name.len() + json.len())?;
            members.push((name, json));
        }
        self.object(members)
    }

    /// A document with a value put at the end of a path, or with none there. What is missing at the
    /// last step is added if `adds`.
    pub fn edit(self, json: &str, steps: &[Step], new: Option<&str>, adds: bool) -> Result<String> {
        check_steps(steps.len())?;
        let Some((step, rest)) = steps.split_first() else { return self.layout(json) };
        let node = Node::open(json)?;
        let changed = match (node.get(step), rest) {
            (Some(old), [_, ..]) => Some(self.edit(old, rest, new, adds)?),
            (old, []) if adds || old.is_some() => new.map(String::from),
            _ => return self.layout(json),
        };
        match (node, &step.name, step.index) {
            (Node::Object(mut members), Some(name), _) => {
                members.remove(name);
                members.extend(changed.as_deref().map(|json| (name.clone(), json)));
                self.object(members.into_iter().collect())
            }
            (Node::Array(items), _, Some(index)) => {
                let past_an_end = if index < 0 { 0..0 } else { items.len()..items.len() };
                let old = step.place(items.len()).map_or(past_an_end, |place| place..place + 1);
                let (before, after) = (items[..old.start].iter(), items[old.end..].iter());
                self.array(before.copied().chain(changed.as_deref()).chain(after.copied()).map(Ok))
            }
            _ => self.layout(json),
        }
    }

    /// A document without the members that are `null`.
    pub fn without_nulls(self, json: &str) -> Result<String> {
        match Node::open(json)? {
            Node::Object(members) => {
                let kept = members.into_iter().filter(|(_, json)| *json != "null");
                let kept = kept.map(|(name, json)| Ok((name, self.without_nulls(json)?)));
                self.object(kept.collect::<Result<_>>()?)
            }
            Node::Array(items) => {
                self.array(items.into_iter().map(|json| self.without_nulls(json)))
            }
            Node::Scalar(scalar) => Ok(scalar.into()),
        }
    }
}

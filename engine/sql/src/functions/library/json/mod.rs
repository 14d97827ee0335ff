//! JSON: reading into a document, asking what it holds, and making and changing one.
//!
//! A body gives JSON as text. Its conversion to the result's type checks how deep it nests.

mod node;
mod write;

use freshet_storage::data::{Json, Value};
use freshet_storage::{Result, bail};

use self::node::{Node, Step, as_text, contains, follow, is_string, kind, path};
use self::write::Style::{self, Compact, Given, Normal, Pretty};
use self::write::of_value;
use super::count;
use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;

const ANY: Type = Type::Any;

/// These finish the aggregates, whose rows `array_agg` has gathered. No SQL can name them.
pub(crate) const GATHERED_ARRAY: &str = "\0json_array";
pub(crate) const GATHERED_OBJECT: &str = "\0json_object";

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("->", &[JSON, TEXT], JSON, |a| Ok(member(a)?.into())),
    row("->>", &[JSON, TEXT], TEXT, |a| text(member(a)?)),
    row("->", &[JSON, INTEGER], JSON, |a| Ok(item(a)?.into())),
    row("->>", &[JSON, INTEGER], TEXT, |a| text(item(a)?)),
    row("#>", &[JSON, TEXTS], JSON, |a| Ok(follow(a.text(0), steps(a))?.into())),
    row("#>>", &[JSON, TEXTS], TEXT, |a| text(follow(a.text(0), steps(a))?)),
    row("json_extract_path jsonb_extract_path", &[JSON, TEXT], JSON, |a| Ok(at_steps(a)?.into()))
        .variadic(),
    row("json_extract_path_text jsonb_extract_path_text", &[JSON, TEXT], TEXT, |a| {
        text(at_steps(a)?)
    })
    .variadic(),
    row("json_extract", &[JSON, TEXT], TEXT, |a| text(at_path(a)?)),
    row("json_type json_typeof jsonb_typeof", &[JSON, TEXT], TEXT, |a| {
        Ok(at_path(a)?.map(kind).into())
    })
    .optional(1),
    row("json_array_length jsonb_array_length", &[JSON, TEXT], INTEGER, length).optional(1),
    row("json_keys", &[JSON, TEXT], JSON, |a| match at_path(a)?.map(Node::open).transpose()? {
        Some(Node::Object(members)) => {
            made(Compact.array(members.keys().map(|name| of_value(&name.into()))))
        }
        _ => Ok(Value::Null),
    })
    .optional(1),
    row("json_valid", &[ANY], INTEGER, |a| {
        Ok(a.value(0).to_string().parse::<Json>().is_ok().into())
    }),
    row("@>", &[JSON, JSON], BOOLEAN, |a| holds(a.text(0), a.text(1))),
    row("<@", &[JSON, JSON], BOOLEAN, |a| holds(a.text(1), a.text(0))),
    row("?", &[JSON, TEXT], BOOLEAN, |a| Ok(has(&Node::open(a.text(0))?, a.text(1)).into())),
    row("?|", &[JSON, TEXTS], BOOLEAN, |a| Ok(has_each(a)?.contains(&true).into())),
    row("?&", &[JSON, TEXTS], BOOLEAN, |a| Ok((!has_each(a)?.contains(&false)).into())),
    row("json", &[JSON], JSON, |a| Ok(a.value(0))),
    row("to_json array_to_json", &[ANY], JSON, |a| made(of_value(&a.value(0)))),
    row("to_jsonb", &[ANY], JSON, |a| made(Normal.layout(&of_value(&a.value(0))?))),
    of_any(row("json_array", &[ANY], JSON, |a| array(Compact, a.values(0)))),
    of_any(row("json_build_array", &[ANY], JSON, |a| array(Given, a.values(0)))),
    of_any(row("jsonb_build_array", &[ANY], JSON, |a| array(Normal, a.values(0)))),
    of_any(row("json_object", &[ANY], JSON, |a| made(Compact.pairs(a.values(0))))),
    of_any(row("json_build_object", &[ANY], JSON, |a| made(Given.pairs(a.values(0))))),
    of_any(row("jsonb_build_object", &[ANY], JSON, |a| made(Normal.pairs(a.values(0))))),
    row(GATHERED_ARRAY, &[TEXT, ANY], JSON, |a| {
        gathered(a, |style, all| array(style, all.into_iter()))
    })
    .takes_nulls(),
    row(GATHERED_OBJECT, &[TEXT, ANY], JSON, |a| gathered(a, members)).takes_nulls(),
    row("jsonb_pretty", &[JSON], TEXT, |a| made(Pretty(0).layout(a.text(0)))),
    row("jsonb_strip_nulls", &[JSON], JSON, |a| made(Normal.without_nulls(a.text(0)))),
    row("json_strip_nulls", &[JSON], JSON, |a| made(Compact.without_nulls(a.text(0)))),
    row("jsonb_set", &[JSON, TEXTS, JSON, BOOLEAN], JSON, |a| {
        let adds = a.given(3).is_none_or(|place| a.value(place) == true.into());
        made(Normal.edit(a.text(0), &steps(a), Some(a.text(2)), adds))
    })
    .optional(1),
    row("json_set", &[JSON, TEXT, ANY], JSON, set).variadic().takes_nulls(),
    row("json_remove", &[JSON, TEXT], JSON, |a| {
        let remove = |json: String, place| Compact.edit(&json, &path(a.text(place))?, None, false);
        made((1..a.count()).try_fold(a.text(0).into(), remove))
    })
    .variadic(),
    row("#-", &[JSON, TEXTS], JSON, |a| made(Normal.edit(a.text(0), &steps(a), None, false))),
    row("-", &[JSON, TEXT], JSON, |a| without(a.text(0), &[a.value(1)])),
    row("-", &[JSON, TEXTS], JSON, |a| without(a.text(0), a.array(1).values())),
    row("-", &[JSON, INTEGER], JSON, |a| match kind(a.text(0)) {
        "array" => made(Normal.edit(a.text(0), &[Step::item(a.integer(1))], None, false)),
        other => bail!(InvalidArgument, "a JSON {other} has no places to remove by number"),
    }),
    row("||", &[JSON, JSON], JSON, concatenate),
];

/// The function, for any number of values and NULLs.
const fn of_any(function: Builtin) -> Builtin {
    function.optional(1).variadic().takes_nulls()
}

fn made(json: Result<String>) -> Result<Value> {
    json.map(Value::from)
}

fn text(json: Option<&str>) -> Result<Value> {
    Ok(json.map(as_text).transpose()?.flatten().into())
}

/// The member with a name. If there is none, the name may be a path, as in SQLite.
fn member<'a>(a: &Arguments<'a>) -> Result<Option<&'a str>> {
    match follow(a.text(0), [Step::member(a.text(1))])? {
        None if a.text(1).len() > 1
            && let Ok(steps) = path(a.text(1)) =>
        {
            follow(a.text(0), steps)
        }
        found => Ok(found),
    }
}

fn item<'a>(a: &Arguments<'a>) -> Result<Option<&'a str>> {
    follow(a.text(0), [Step::item(a.integer(1))])
}

fn steps(a: &Arguments) -> Vec<Step> {
    a.array(1).values().iter().map(Step::either).collect()
}

fn at_steps<'a>(a: &Arguments<'a>) -> Result<Option<&'a str>> {
    follow(a.text(0), a.values(1).map(|step| Step::either(&step)))
}

fn at_path<'a>(a: &Arguments<'a>) -> Result<Option<&'a str>> {
    follow(a.text(0), path(a.maybe_text(1).unwrap_or("$"))?)
}

fn length(a: &Arguments) -> Result<Value> {
    match at_path(a)?.map(Node::open).transpose()? {
        Some(Node::Array(items)) => Ok(count(items.len())),
        _ if a.count() > 1 => Ok(Value::Null),
        _ => bail!(InvalidArgument, "a JSON {} is no array, and has no length", kind(a.text(0))),
    }
}

/// At the top alone, an array also holds a bare scalar that is among its items.
fn holds(whole: &str, part: &str) -> Result<Value> {
    match (kind(whole), kind(part)) {
        (_, "object" | "array") => contains(whole, part),
        ("array", _) => contains(whole, &format!("[{part}]")),
        _ => contains(whole, part),
    }
    .map(Value::from)
}

fn has(node: &Node, name: &str) -> bool {
    match node {
        Node::Object(members) => members.contains_key(name),
        Node::Array(items) => items.iter().any(|item| is_string(item, name)),
        Node::Scalar(scalar) => is_string(scalar, name),
    }
}

fn has_each(a: &Arguments) -> Result<Vec<bool>> {
    let node = Node::open(a.text(0))?;
    Ok(steps(a).into_iter().filter_map(|step| Some(has(&node, &step.name?))).collect())
}

fn array(style: Style, values: impl Iterator<Item = Value>) -> Result<Value> {
    made(style.array(values.map(|value| of_value(&value))))
}

/// The result of the aggregate that the first argument names. SQLite's are never NULL.
fn gathered(a: &Arguments, make: fn(Style, Vec<Value>) -> Result<Value>) -> Result<Value> {
    let style = match a.text(0) {
        name if name.starts_with("json_group") => Compact,
        _ if a.is_null(1) => return Ok(Value::Null),
        name if name.starts_with("jsonb") => Normal,
        _ => Given,
    };
    make(style, a.given(1).map_or(Vec::new(), |place| a.array(place).values().to_vec()))
}

/// An object, from arrays that each hold a name and a value.
fn members(style: Style, pairs: Vec<Value>) -> Result<Value> {
    let mut values = Vec::new();
    for pair in pairs {
        if let Node::Array(pair) = Node::open(&pair.to_string())? {
            values.extend([as_text(pair[0])?.into(), pair[1].parse::<Json>()?.into()]);
        }
    }
    made(style.pairs(values.into_iter()))
}

/// Puts each value at the path before it, and adds the objects and arrays on the way.
fn set(a: &Arguments) -> Result<Value> {
    if a.count().is_multiple_of(2) {
        bail!(InvalidArgument, "json_set() takes a document, and then a value after each path");
    }
    let Some(mut json) = a.maybe_text(0).map(String::from) else { return Ok(Value::Null) };
    for place in (1..a.count()).step_by(2).filter(|&place| !a.is_null(place)) {
        let (steps, mut new) = (path(&a.value(place).to_string())?, of_value(&a.value(place + 1))?);
        let (mut within, mut known) = (&*json, 0);
        while let Some(step) = steps.get(known) {
            known += 1;
            let Some(next) = Node::open(within)?.get(step) else { break };
            within = next;
        }
        for step in steps[known..].iter().rev() {
            new = match &step.name {
                Some(name) => Compact.object(vec![(name.clone(), new)])?,
                None => format!("[{new}]"),
            };
        }
        json = if known == 0 {
            new
        } else {
            Compact.edit(&json, &steps[..known], Some(&new), true)?
        };
        json.parse::<Json>()?;
    }
    Ok(json.into())
}

fn without(json: &str, names: &[Value]) -> Result<Value> {
    let names: Vec<_> = names.iter().filter_map(|name| Step::either(name).name).collect();
    made(match Node::open(json)? {
        Node::Object(members) => {
            Normal.object(members.into_iter().filter(|(name, _)| !names.contains(name)).collect())
        }
        Node::Array(items) => {
            let is_kept = |item: &&str| !names.iter().any(|name| is_string(item, name));
            Normal.array(items.into_iter().filter(is_kept).map(Ok))
        }
        Node::Scalar(_) => bail!(InvalidArgument, "a JSON {} has no part to remove", kind(json)),
    })
}

/// Two objects make one. All else makes an array.
fn concatenate(a: &Arguments) -> Result<Value> {
    let texts = [a.text(0), a.text(1)];
    made(match [Node::open(texts[0])?, Node::open(texts[1])?] {
        [Node::Object(first), Node::Object(second)] => {
            Normal.object(first.into_iter().chain(second).collect())
        }
        nodes => {
            let items = nodes.into_iter().zip(texts).flat_map(|(node, json)| match node {
                Node::Array(items) => items,
                _ => vec![json],
            });
            Normal.array(items.map(Ok))
        }
    })
}

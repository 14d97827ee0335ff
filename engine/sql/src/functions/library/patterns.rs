//! Regular expressions. They run in time linear in the text, so none has a back reference.

use std::cell::RefCell;
use std::rc::Rc;

use freshet_storage::data::Value;
use freshet_storage::{Result, bail, error};
use regex::{Captures, Regex, RegexBuilder};

use super::{count, texts};
use crate::functions::builtin::*;
use crate::functions::evaluate::{Arguments, Output};

/// The compiled patterns that each thread keeps.
const KEPT_PATTERNS: usize = 16;
const MAX_PATTERN_BYTES: usize = 1 << 20;

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("regexp_like", &[TEXT, TEXT, TEXT], BOOLEAN, |a| is_match(a, flags(a, 2), true))
        .optional(1),
    row("~", &[TEXT, TEXT], BOOLEAN, |a| is_match(a, "", true)),
    row("~*", &[TEXT, TEXT], BOOLEAN, |a| is_match(a, "i", true)),
    row("!~", &[TEXT, TEXT], BOOLEAN, |a| is_match(a, "", false)),
    row("!~*", &[TEXT, TEXT], BOOLEAN, |a| is_match(a, "i", false)),
    row("regexp_match", &[TEXT, TEXT, TEXT], TEXTS, |a| {
        let found = compiled(a.text(1), flags(a, 2))?.captures(a.text(0));
        found.map_or(Ok(Value::Null), |found| texts(groups(&found)))
    })
    .optional(1),
    row("substring", &[TEXT, TEXT], TEXT, |a| {
        let found = compiled(a.text(1), "")?.captures(a.text(0));
        Ok(found.and_then(|found| groups(&found).next()?).into())
    }),
    row("regexp_substr", &[TEXT, TEXT, INTEGER, INTEGER, TEXT], TEXT, |a| {
        let (pattern, text) = (compiled(a.text(1), flags(a, 4))?, a.text(0));
        let (start, nth) = (from_one(a, 2)?, from_one(a, 3)?);
        Ok(matches(&pattern, text, start).nth(nth).map(|found| found.as_str()).into())
    })
    .optional(3),
    row("regexp_count", &[TEXT, TEXT, INTEGER, TEXT], INTEGER, |a| {
        let (pattern, text) = (compiled(a.text(1), flags(a, 3))?, a.text(0));
        Ok(count(matches(&pattern, text, from_one(a, 2)?).count()))
    })
    .optional(2),
    row("regexp_replace", &[TEXT, TEXT, TEXT, TEXT], TEXT, replace).optional(1),
    row("regexp_split_to_array", &[TEXT, TEXT, TEXT], TEXTS, split).optional(1),
];

fn flags<'a>(a: &Arguments<'a>, place: usize) -> &'a str {
    a.maybe_text(place).unwrap_or_default()
}

/// An argument that counts from 1, as a count from 0.
fn from_one(a: &Arguments, place: usize) -> Result<usize> {
    match a.maybe_integer(place).unwrap_or(1) {
        n @ 1.. => Ok(n as usize - 1),
        n => bail!(InvalidArgument, "a place is counted from 1, so it cannot be {n}"),
    }
}

fn is_match(a: &Arguments, flags: &str, wanted: bool) -> Result<Value> {
    Ok((compiled(a.text(1), flags)?.is_match(a.text(0)) == wanted).into())
}

/// What each group matched, or if there is none, the whole pattern.
fn groups<'a>(found: &Captures<'a>) -> impl Iterator<Item = Option<&'a str>> {
    found.iter().skip(usize::from(found.len() > 1)).map(|group| Some(group?.as_str()))
}

/// The matches from a character on. Unlike the crate's own, an empty one may follow another directly.
fn matches<'a>(
    pattern: &Regex,
    text: &'a str,
    start: usize,
) -> impl Iterator<Item = regex::Match<'a>> {
    let mut next = text.char_indices().map(|(byte, _)| byte).chain([text.len()]).nth(start);
    std::iter::from_fn(move || {
        let found = pattern.find_at(text, next?)?;
        let step = text[found.end()..].chars().next().map(char::len_utf8);
        next =
            if found.is_empty() { step.map(|step| found.end() + step) } else { Some(found.end()) };
        Some(found)
    })
}

fn replace(a: &Arguments) -> Result<Value> {
    let (text, flags) = (a.text(0), flags(a, 3));
    let pattern = compiled(a.text(1), &flags.replace('g', ""))?;
    let most = if flags.contains('g') { usize::MAX } else { 1 };
    let (mut output, mut copied) = (Output::default(), 0);
    for found in matches(&pattern, text, 0).take(most) {
        output.push(&text[copied..found.start()])?;
        let (mut rest, mut groups) = (a.text(2), None);
        while let Some((plain, escaped)) = rest.split_once('\\') {
            let (piece, used) = match escaped.bytes().next() {
                Some(digit @ b'1'..=b'9') => {
                    let groups =
                        groups.get_or_insert_with(|| pattern.captures_at(text, found.start()));
                    let group = groups.as_ref().and_then(|all| all.get(usize::from(digit - b'0')));
                    (group.map_or("", |group| group.as_str()), 1)
                }
                Some(b'&') => (found.as_str(), 1),
                other => ("\\", usize::from(other == Some(b'\\'))),
            };
            output.push(plain)?;
            output.push(piece)?;
            rest = &escaped[used..];
        }
        output.push(rest)?;
        copied = found.end();
    }
    output.push(&text[copied..])?;
    Ok(output.into())
}

/// An empty match splits nothing at either end, or straight after another match.
fn split(a: &Arguments) -> Result<Value> {
    let (pattern, text, mut start) = (compiled(a.text(1), flags(a, 2))?, a.text(0), 0);
    let cuts = matches(&pattern, text, 0).filter(|cut| cut.start() < text.len());
    let cuts = cuts.map(|cut| cut.range()).chain(std::iter::once(text.len()..usize::MAX));
    texts(cuts.filter_map(|cut| {
        (cut.end > start).then(|| Some(&text[std::mem::replace(&mut start, cut.end)..cut.start]))
    }))
}

fn compiled(pattern: &str, flags: &str) -> Result<Rc<Regex>> {
    thread_local! {
        static KEPT: RefCell<Vec<(String, String, Rc<Regex>)>> = const { RefCell::new(Vec::new()) };
    }
    KEPT.with_borrow_mut(|kept| {
        if let Some((.., regex)) = kept.iter().find(|kept| kept.0 == pattern && kept.1 == flags) {
            return Ok(regex.clone());
        }
        let regex = Rc::new(compile(pattern, flags)?);
        kept.truncate(KEPT_PATTERNS - 1);
        kept.insert(0, (pattern.into(), flags.into(), regex.clone()));
        Ok(regex)
    })
}

fn compile(pattern: &str, flags: &str) -> Result<Regex> {
    if pattern.len() > MAX_PATTERN_BYTES {
        bail!(Limit, "the regular expression is over the limit of 1 MiB");
    }
    let pattern = if flags.contains('q') { regex::escape(pattern) } else { respelled(pattern) };
    let mut builder = RegexBuilder::new(&pattern);
    builder.dot_matches_new_line(true);
    for flag in flags.chars() {
        match flag {
            'i' | 'c' => builder.case_insensitive(flag == 'i'),
            'x' | 't' => builder.ignore_whitespace(flag == 'x'),
            'n' | 'm' | 'p' | 'w' | 's' => builder
                .dot_matches_new_line(matches!(flag, 'w' | 's'))
                .multi_line(matches!(flag, 'n' | 'm' | 'w')),
            'q' => continue,
            _ => bail!(InvalidArgument, "this function has no flag \"{flag}\""),
        };
    }
    builder.build().map_err(|cause| {
        let cause = cause.to_string();
        let reason = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
        error!(InvalidPattern, "the regular expression is not valid: {reason}")
    })
}

/// PostgreSQL's escapes, where the crate's differ.
fn respelled(pattern: &str) -> String {
    let (mut result, mut rest) = (String::new(), pattern.chars());
    while let Some(c) = rest.next() {
        match (c == '\\').then(|| rest.next()).flatten() {
            None => result.push(c),
            Some('m') => result.push_str(r"\b{start}"),
            Some('M') => result.push_str(r"\b{end}"),
            Some('y') => result.push_str(r"\b"),
            Some('Y') => result.push_str(r"\B"),
            Some('Z') => result.push_str(r"\z"),
            Some('b') => result.push_str(r"\x08"),
            Some('B') => result.push_str(r"\\"),
            Some(plain @ ('<' | '>')) => result.push(plain),
            Some(other) => result.extend([c, other]),
        }
    }
    result
}

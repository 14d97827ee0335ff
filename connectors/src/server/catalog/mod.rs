//! Answers queries of `pg_catalog`, which the engine lacks, from its `information_schema`.
//!
//! The relations that a query reads are put before it, so it runs in the client's own session, with
//! that one's rights and uncommitted tables:
//!
//! ```text
//! SELECT relname FROM pg_catalog.pg_class
//! WITH _relations AS (...), pg_class AS (...) SELECT relname FROM pg_class
//! ```

mod empty;
mod rewrite;

use std::sync::LazyLock;

use regex::Regex;
use sqlparser::ast::{Statement, VisitMut};

use self::empty::EMPTY;
use self::rewrite::{Rewriter, parser};
use super::fault::Result;

/// A longer query is the engine's as it stands. This bounds the depth of its tree.
const MAX_BYTES: usize = 32 << 10;
/// The parser builds `1+1+1` in a loop, a level for two bytes, and to clone, print or drop that
/// recurses. The stack is only reserved.
const STACK_PER_BYTE: usize = if cfg!(debug_assertions) { 32 << 10 } else { 8 << 10 };
/// For the definitions that are put into the tree.
const SPARE_STACK_BYTES: usize = 2 << 20;

/// What any query has that needs translating, so that no other is parsed twice.
static SIGN: LazyLock<Regex> = LazyLock::new(|| {
    let sign = "(?i-u)pg_|(current|session)_user|reg(class|type)|format_type|(obj|col)_description";
    Regex::new(sign).expect("it is a regular expression")
});

/// The name and the definition of each relation, after those that it reads.
static RELATIONS: LazyLock<Vec<(&str, String)>> = LazyLock::new(|| {
    let paragraphs = include_str!("relations.sql").split("\n\n").filter(|it| !it.starts_with("--"));
    let defined = paragraphs.filter_map(|it| Some((it.split_once(' ')?.0, it.into())));
    let empty =
        EMPTY.iter().map(|&name| (name, format!("{name} AS (SELECT 0 AS oid WHERE false)")));
    defined.chain(empty).collect()
});

/// A query that the engine can run in place of this one, unless this one has nothing of the catalog.
pub(super) fn translate(sql: &str, user: &str) -> Result<Option<String>> {
    if sql.len() > MAX_BYTES || !SIGN.is_match(sql) {
        return Ok(None);
    }
    let stack = SPARE_STACK_BYTES + STACK_PER_BYTE * sql.len();
    stacker::maybe_grow(stack, stack, || rewritten(sql, user))
}

fn rewritten(sql: &str, user: &str) -> Result<Option<String>> {
    // What is wrong with the text is for the engine to say.
    let mut statements = parser(sql).and_then(|mut it| it.parse_statements()).unwrap_or_default();
    let [Statement::Query(query)] = &mut statements[..] else { return Ok(None) };
    let mut rewriter = Rewriter::new(user);
    query.visit(&mut rewriter).break_value().map_or(Ok(()), Err)?;
    if !rewriter.has_changed {
        return Ok(None);
    }
    let (query, mut definitions) = (query.to_string(), Vec::new());
    for (name, definition) in RELATIONS.iter().rev() {
        if definitions.iter().chain([&&query]).any(|text: &&String| mentions(text, name)) {
            definitions.push(definition);
        }
    }
    let ours = Vec::from_iter(definitions.into_iter().rev().map(String::as_str)).join(", ");
    let own = ["WITH RECURSIVE ", "WITH "].into_iter().find(|with| query.starts_with(with));
    Ok(Some(match own {
        _ if ours.is_empty() => query,
        Some(with) => format!("{with}{ours}, {}", &query[with.len()..]),
        None => format!("WITH {ours} {query}"),
    }))
}

fn mentions(sql: &str, name: &str) -> bool {
    sql.split(|c: char| !c.is_alphanumeric() && c != '_')
        .any(|word| word.eq_ignore_ascii_case(name))
}

fn is_relation(name: &str) -> bool {
    name.starts_with("pg_") && RELATIONS.iter().any(|(defined, _)| *defined == name)
}

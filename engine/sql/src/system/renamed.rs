//! A view's query in today's names.
//!
//! A view keeps the text that it was given, with the names of that day. It is shown as
//! it was written, but for the names that have changed. Where a view's table has other columns now,
//! a subquery gives it the old ones, which no name elsewhere in the query can be confused by:
//!
//! ```text
//! stored   SELECT a FROM t
//! shown    SELECT a FROM (SELECT "b" AS "a" FROM "u") AS "t"
//! ```

use std::ops::{ControlFlow, Range};

use datafusion::sql::sqlparser::ast::{
    Expr, Query, Select, SelectItem, TableFactor, Visit, Visitor,
};
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan};
use freshet_storage::store::Catalog;
use freshet_storage::{
    Column, ColumnId, Definition, Name, PUBLIC, Result, Source, ViewDefinition, error,
};
use hashbrown::HashSet;

use super::create::{joined, qualified, quote};
use crate::on_deep_stack;
use crate::plan::Planner;
use crate::text::{Tokens, ident, is_word, relation_name};

/// Some text, and what takes its place.
type Edit = (Span, String);

/// The query of a view.
pub(super) fn query(
    relation: &Definition,
    view: &ViewDefinition,
    catalog: &Catalog,
) -> Result<String> {
    let tokens = Tokens::of(&view.sql)?;
    let is_code =
        |token: &&TokenWithSpan| !matches!(token.token, Token::Whitespace(_) | Token::SemiColon);
    let code = tokens.0.iter().filter(is_code);
    let code: Vec<_> = code.skip_while(|token| !is_word(&token.token, "as")).skip(1).collect();
    let ends = code.first().zip(code.last());
    let (first, last) = ends
        .ok_or_else(|| error!(Corrupt, "the definition of \"{}\" has no query", relation.name))?;
    let range = offset(&view.sql, first.span.start)..offset(&view.sql, last.span.end);

    let mut changed = Vec::new();
    for then in &view.sources {
        let now = &*catalog.require(then.id)?.definition;
        if now.name != then.name || !spelled(&now.columns).eq(spelled(&then.columns)) {
            changed.push((then, now));
        }
    }
    if changed.is_empty() {
        return Ok(view.sql[range].into());
    }
    let word = |token: &&TokenWithSpan| match &token.token {
        Token::Word(word) => Some(ident(&word.to_ident(token.span))),
        _ => None,
    };
    let words: HashSet<_> = code.iter().filter_map(word).collect();
    on_deep_stack(|| {
        let mut found = Mentions { takes_all: words.contains("natural"), ..Mentions::default() };
        _ = Planner::stored_query(relation)?.0.visit(&mut found);
        let mut edits = Vec::new();
        for &(then, now) in &changed {
            let is_unaffected = !found.takes_all && is_unaffected(then, now, &words);
            let source = stand_in(then, now, is_unaffected, &words);
            if is_unaffected && now.name == then.name {
                continue;
            }
            for (_, span, has_alias) in found.tables.iter().filter(|(name, ..)| *name == then.name)
            {
                let alias = if *has_alias {
                    String::new()
                } else {
                    format!(" AS {}", quote(then.name.bare()))
                };
                edits.push((*span, format!("{source}{alias}")));
            }
            let qualifiers = found.qualifiers.iter().filter(|(name, _)| *name == then.name);
            edits.extend(qualifiers.map(|(name, span)| (*span, quote(name.bare()))));
        }
        Ok(splice(&view.sql, range, edits))
    })
}

fn spelled(columns: &[Column]) -> impl Iterator<Item = (ColumnId, &str)> {
    columns.iter().map(|column| (column.id(), column.name()))
}

/// Whether a query of these words names no column that has come, gone or been renamed.
fn is_unaffected(then: &Source, now: &Definition, words: &HashSet<String>) -> bool {
    let (then, now): (HashSet<_>, HashSet<_>) =
        (spelled(&then.columns).collect(), spelled(&now.columns).collect());
    then.symmetric_difference(&now).all(|(_, name)| !words.contains(*name))
}

/// What reads today's relation as the view knows it.
fn stand_in(
    then: &Source,
    now: &Definition,
    is_unaffected: bool,
    words: &HashSet<String>,
) -> String {
    let mut table = qualified(&now.name);
    // A WITH of that name would hide it.
    if now.name != then.name && now.name.schema() == PUBLIC && words.contains(now.name.bare()) {
        table = format!("{}.{table}", quote(PUBLIC));
    }
    if is_unaffected || spelled(&now.columns).eq(spelled(&then.columns)) {
        return table;
    }
    let columns = joined(then.columns.iter().map(|old| {
        match now.place_of(old.id()).map(|place| now.columns[place].name()) {
            Some(name) if name == old.name() => quote(name),
            name => format!("{} AS {}", name.map_or("NULL".into(), quote), quote(old.name())),
        }
    }));
    format!("(SELECT {columns} FROM {table})")
}

/// Where a query names relations.
#[derive(Default)]
struct Mentions {
    /// Each in a FROM, and whether it has an alias.
    tables: Vec<(Name, Span, bool)>,
    /// Each `schema.table` before the name of a column.
    qualifiers: Vec<(Name, Span)>,
    /// Whether it takes columns without naming them.
    takes_all: bool,
    /// For each enclosing query, the names that its WITH gives, and from where on.
    scopes: Vec<Vec<(String, Location)>>,
}

impl Visitor for Mentions {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        let names = query.with.iter().flat_map(|with| {
            with.cte_tables.iter().map(|cte| {
                let from = if with.recursive { &with.with_token } else { &cte.closing_paren_token };
                (ident(&cte.alias.name), from.0.span.end)
            })
        });
        self.scopes.push(names.collect());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        use SelectItem::{QualifiedWildcard, Wildcard};
        self.takes_all |= select
            .projection
            .iter()
            .any(|item| matches!(item, Wildcard(_) | QualifiedWildcard(..)));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name: path, alias, args: None, .. } = table
            && let Ok(name) = relation_name(path)
        {
            let span =
                Span::union_iter(path.0.iter().filter_map(|part| Some(part.as_ident()?.span)));
            let hides =
                |(local, from): &(String, Location)| local == name.bare() && *from <= span.start;
            self.takes_all |= alias.as_ref().is_some_and(|alias| !alias.columns.is_empty());
            if path.0.len() > 1 || !self.scopes.iter().flatten().any(hides) {
                self.tables.push((name, span, alias.is_some()));
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if let Expr::CompoundIdentifier(path) = expr
            && let [schema, table, _] = &path[..]
        {
            let name = Name::new(&ident(schema), &ident(table));
            self.qualifiers.push((name, schema.span.union(&table.span)));
        }
        ControlFlow::Continue(())
    }
}

/// The byte at a line and a character, which count from 1.
fn offset(sql: &str, Location { line, column }: Location) -> usize {
    let start: usize =
        sql.split_inclusive('\n').take((line as usize).saturating_sub(1)).map(str::len).sum();
    let before = sql[start..].chars().take((column as usize).saturating_sub(1));
    start + before.map(char::len_utf8).sum::<usize>()
}

/// A range of `sql`, after edits within it.
fn splice(sql: &str, range: Range<usize>, mut edits: Vec<Edit>) -> String {
    edits.sort();
    edits.dedup_by_key(|(span, _)| span.start);
    let (mut spliced, mut done) = (String::new(), range.start);
    for (span, text) in edits {
        spliced += sql.get(done..offset(sql, span.start)).unwrap_or_default();
        spliced += &text;
        done = offset(sql, span.end).max(done);
    }
    spliced + sql.get(done..range.end).unwrap_or_default()
}

//! `AS OF VERSION n` and `AS OF TIMESTAMP t`, which the parser does not know.
//!
//! The clauses are taken out of the tokens, the rest is parsed, and each clause is then given to
//! the item of FROM that ended just before it. One that ends the statement and follows no such
//! item is given to every table and view that has none of its own.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, Expr, TableAlias, TableFactor, TableVersion, VisitMut, VisitorMut, visit_expressions,
};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};
use freshet_storage::{Error, Result, bail, error};

use super::{ident, is_word};
use crate::error::syntax;

pub(super) struct Clause {
    version: TableVersion,
    /// The token before it, and the one before that.
    follows: [Span; 2],
    ends_statement: bool,
}

/// Whether these tokens begin a clause, or what was meant for one.
pub(super) fn begins([first, second, third]: [&Token; 3]) -> bool {
    is_word(first, "as")
        && is_word(second, "of")
        && (["version", "timestamp", "system"].iter().any(|word| is_word(third, word))
            || matches!(
                third,
                Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_)
            ))
}

/// Reads all of a parser's tokens, and parts the clauses from the rest.
pub(super) fn take_out(mut parser: Parser) -> Result<(Vec<TokenWithSpan>, Vec<Clause>)> {
    let (mut rest, mut clauses, mut follows) = (Vec::new(), Vec::new(), [Span::empty(); 2]);
    loop {
        if !begins(parser.peek_tokens_ref().map(|next| &next.token)) {
            let next = parser.next_token();
            if next.token == Token::EOF {
                return Ok((rest, clauses));
            }
            follows = [next.span, follows[0]];
            rest.push(next);
            continue;
        }
        let version = match std::array::from_fn(|_| parser.next_token().token) {
            [_, _, unit] if is_word(&unit, "version") => TableVersion::VersionAsOf,
            [_, _, unit] if is_word(&unit, "timestamp") => TableVersion::TimestampAsOf,
            _ => bail!(Syntax, "write AS OF VERSION and a number, or AS OF TIMESTAMP and a time"),
        };
        let value = parser.parse_expr().map_err(|error| syntax(&error))?;
        if !is_constant(&value) {
            bail!(InvalidStatement, "AS OF takes a constant, with no column and no subquery");
        }
        let ends_statement = matches!(parser.peek_token_ref().token, Token::EOF | Token::SemiColon);
        clauses.push(Clause { version: version(value), follows, ends_statement });
    }
}

fn is_constant(value: &Expr) -> bool {
    let found = visit_expressions(value, |expr| match expr {
        Expr::Identifier(_)
        | Expr::CompoundIdentifier(_)
        | Expr::Subquery(_)
        | Expr::InSubquery { .. }
        | Expr::Exists { .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    found.is_continue() && ast::visit_relations(value, |_| ControlFlow::Break(())).is_continue()
}

/// Sets the `version` of the relations that the clauses are for.
pub(super) fn put_back(statement: &mut ast::Statement, clauses: Vec<Clause>) -> Result<()> {
    let mut inner = &mut *statement;
    while let ast::Statement::Explain { statement, .. } = inner {
        inner = statement;
    }
    let is_query = match inner {
        ast::Statement::Query(_) | ast::Statement::Insert(_) => true,
        ast::Statement::Update(_) | ast::Statement::Delete(_) => false,
        _ => bail!(Syntax, "AS OF belongs in a query"),
    };
    let mut placer = Placer { clauses, ..Placer::default() };
    placer.run(statement)?;
    match &placer.clauses[..] {
        [] => Ok(()),
        [Clause { version, ends_statement: true, .. }] if is_query => {
            let mut placer = Placer { whole: Some(version.clone()), ..Placer::default() };
            placer.run(statement)?;
            if !placer.has_relation {
                bail!(Syntax, "AS OF applies to no table or view here");
            }
            Ok(())
        }
        _ => bail!(
            Syntax,
            "AS OF comes once after a table, a view or its alias in FROM, or at the end of a query"
        ),
    }
}

#[derive(Default)]
struct Placer {
    /// Those that have not been placed.
    clauses: Vec<Clause>,
    /// The version of the whole statement.
    whole: Option<TableVersion>,
    /// The version, if any, of each item of FROM that encloses the node.
    outer: Vec<Option<TableVersion>>,
    /// For each query that encloses the node, the names in its WITH, and how many of those have
    /// been defined so far.
    withs: Vec<(Vec<String>, usize)>,
    has_relation: bool,
}

impl Placer {
    fn run(&mut self, statement: &mut ast::Statement) -> Result<()> {
        statement.visit(self).break_value().map_or(Ok(()), Err)
    }

    /// The clause that follows `name` or `alias`.
    fn take(&mut self, name: Option<Span>, alias: Option<&TableAlias>) -> Option<TableVersion> {
        let follows = |clause: &Clause| match alias.map(|alias| (alias, alias.columns.last())) {
            _ if name == Some(clause.follows[0]) => true,
            Some((_, Some(column))) => column.name.span == clause.follows[1],
            Some((alias, None)) => alias.name.span == clause.follows[0],
            None => false,
        };
        let place = self.clauses.iter().position(follows)?;
        let clause = self.clauses.remove(place);
        // A second one for the same item must not be taken for the whole statement's.
        for other in self.clauses.iter_mut().filter(|other| follows(other)) {
            other.ends_statement = false;
        }
        Some(clause.version)
    }

    fn is_local(&self, name: &ast::ObjectName) -> bool {
        let [ast::ObjectNamePart::Identifier(name)] = &name.0[..] else { return false };
        self.withs.iter().any(|(names, defined)| names[..*defined].contains(&ident(name)))
    }
}

impl VisitorMut for Placer {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        let tables = query.with.iter().flat_map(|with| &with.cte_tables);
        self.withs.push((tables.map(|table| ident(&table.alias.name)).collect(), 0));
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<Error> {
        self.withs.pop();
        // The queries of a WITH are the first to be visited, in order.
        if let Some((names, defined)) = self.withs.last_mut() {
            *defined = names.len().min(*defined + 1);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, item: &mut TableFactor) -> ControlFlow<Error> {
        let own = match item {
            TableFactor::Table { name, alias, .. } => {
                let end = name.0.last().and_then(|part| part.as_ident()).map(|part| part.span);
                self.take(end, alias.as_ref())
            }
            TableFactor::Derived { alias, .. } | TableFactor::NestedJoin { alias, .. } => {
                self.take(None, alias.as_ref())
            }
            _ => None,
        };
        self.outer.push(own);
        let nearest = self.outer.iter().rev().flatten().next();
        match item {
            TableFactor::Table { name, version, .. } if !self.is_local(name) => {
                *version = version.take().or_else(|| nearest.or(self.whole.as_ref()).cloned());
                self.has_relation = true;
            }
            TableFactor::Table { name, .. } if nearest.is_some() => {
                return ControlFlow::Break(error!(
                    Unsupported,
                    "{name} is a query of WITH. Put AS OF on the tables that it reads"
                ));
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, _: &mut TableFactor) -> ControlFlow<Error> {
        self.outer.pop();
        ControlFlow::Continue(())
    }
}

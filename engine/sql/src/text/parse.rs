//! From text to a syntax tree, within limits that keep every later pass off the end of its stack.

use std::fmt::Write;

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use freshet_storage::data::Value;
use freshet_storage::{Result, bail};

use super::depth::MAX_NESTING;
use super::spelling::respell;
use super::{Upkeep, as_of, blame, is_word, parameter, parameters, statements};
use crate::error::syntax;
use crate::stack::{self, SHALLOW};

const MAX_STATEMENT_BYTES: usize = 128 << 20;

/// The tokens of one statement.
#[derive(Clone)]
pub(crate) struct Tokens(pub Vec<TokenWithSpan>);

impl Tokens {
    pub fn of(sql: &str) -> Result<Self> {
        Self::with_names(sql).map(|(tokens, _)| tokens)
    }

    /// The tokens, and the names of `$1`, `$2` and so on, if those were written as `:name`.
    pub fn with_names(sql: &str) -> Result<(Self, Vec<String>)> {
        if sql.len() > MAX_STATEMENT_BYTES {
            bail!(Limit, "the statement is over the limit of {} MiB", MAX_STATEMENT_BYTES >> 20);
        }
        parameters::tokenize(sql).map(|(tokens, names)| (Self(respell(tokens)), names))
    }

    /// Its tokens, less spaces and comments.
    pub fn code(&self) -> impl Iterator<Item = &Token> {
        self.0.iter().map(|token| &token.token).filter(|t| !matches!(t, Token::Whitespace(_)))
    }

    /// Whether it is this one word.
    pub fn is_only(&self, word: &str) -> bool {
        let mut code = self.code().filter(|token| **token != Token::SemiColon);
        code.next().is_some_and(|first| is_word(first, word)) && code.next().is_none()
    }

    /// The number of its highest parameter.
    pub fn parameters(&self) -> Result<usize> {
        self.0.iter().try_fold(0, |most, token| match &token.token {
            Token::Placeholder(name) => match parameter(name) {
                Ok(place) => Ok(most.max(place + 1)),
                Err(error) => Err(blame(error, token.span.start)),
            },
            _ => Ok(most),
        })
    }

    /// The statement with a parameter for each literal, and those literals. Statements of one
    /// shape share a point plan.
    pub fn shape(&self) -> Option<(String, Vec<Value>)> {
        use Keyword::{DELETE, INSERT, SELECT, UPDATE};
        let Token::Word(first) = self.code().next()? else { return None };
        [SELECT, INSERT, UPDATE, DELETE].contains(&first.keyword).then_some(())?;
        let (mut shape, mut literals) = (String::new(), Vec::new());
        for token in self.code() {
            let value = match token {
                Token::Number(digits, false) => Value::of_number(digits).ok()?,
                Token::SingleQuotedString(text) => text.into(),
                Token::Word(word) if word.value.contains('"') => return None,
                Token::Word(_)
                | Token::Comma
                | Token::Period
                | Token::LParen
                | Token::RParen
                | Token::Eq
                | Token::Plus
                | Token::Minus
                | Token::Mul
                | Token::Div
                | Token::Mod
                | Token::DoubleColon
                | Token::SemiColon => {
                    write!(shape, "{token} ").ok()?;
                    continue;
                }
                _ => return None,
            };
            literals.push(value);
            write!(shape, "${} ", literals.len()).ok()?;
        }
        (!literals.is_empty()).then_some((shape, literals))
    }

    /// Whether it has an AS OF.
    pub fn reads_past(&self) -> bool {
        let mut last = [&Token::EOF; 3];
        self.code().any(|token| {
            last = [last[1], last[2], token];
            as_of::begins(last)
        })
    }

    /// The statement, if it is CHECKPOINT or VACUUM.
    pub fn upkeep(&self) -> Result<Option<Upkeep>> {
        let is_upkeep = self.code().next().is_some_and(Upkeep::begins);
        is_upkeep.then(|| Upkeep::parse(parser(self.0.clone()))).transpose()
    }

    /// Whether it is ANALYZE, with or without the names of tables.
    pub fn is_analyze(&self) -> bool {
        let is_name = |it: &Token| matches!(it, Token::Word(_) | Token::Period | Token::Comma);
        let mut code = self.code().filter(|token| **token != Token::SemiColon);
        code.next().is_some_and(|first| super::is_word(first, "analyze")) && code.all(is_name)
    }

    /// A parser at its first token, for a form that is ours.
    pub fn parser(self) -> Parser<'static> {
        parser(self.0)
    }

    pub fn parse(self) -> Result<ast::Statement> {
        statements::admit(&self.0)?;
        stack::run(self.depth()? > SHALLOW, || {
            if !self.reads_past() {
                return one_statement(self.0);
            }
            let (rest, clauses) = as_of::take_out(parser(self.0))?;
            let mut statement = one_statement(rest)?;
            as_of::put_back(&mut statement, clauses).map(|()| statement)
        })
    }
}

fn parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(MAX_NESTING);
    parser.with_tokens_with_locations(tokens)
}

/// Writes `REPLACE INTO` and `INSERT IGNORE INTO` in the forms that the parser knows.
fn spell_out_insert(tokens: &mut Vec<TokenWithSpan>) {
    let mut code =
        (0..tokens.len()).filter(|&at| !matches!(tokens[at].token, Token::Whitespace(_)));
    let (Some(first), Some(second)) = (code.next(), code.next()) else { return };
    let is = |at: usize, word| is_word(&tokens[at].token, word);
    let (at, missing): (_, &[_]) = if is(first, "replace") && is(second, "into") {
        (first, &["INSERT", "OR"])
    } else if is(first, "insert") && is(second, "ignore") {
        (second, &["OR"])
    } else {
        return;
    };
    let span = tokens[at].span;
    tokens.splice(at..at, missing.iter().map(|w| TokenWithSpan::new(Token::make_keyword(w), span)));
}

fn one_statement(mut tokens: Vec<TokenWithSpan>) -> Result<ast::Statement> {
    spell_out_insert(&mut tokens);
    let mut parser = parser(tokens);
    while parser.consume_token(&Token::SemiColon) {}
    let statement = parser.parse_statement().map_err(|error| syntax(&error))?;
    match parser.next_token() {
        TokenWithSpan { token: Token::SemiColon | Token::EOF, .. } => Ok(statement),
        other => parser.expected("end of statement", other).map_err(|error| syntax(&error)),
    }
}

/// A query of our own, whose parts are to be replaced.
pub(crate) fn template(sql: &'static str) -> ast::Query {
    match Tokens::of(sql).and_then(Tokens::parse) {
        Ok(ast::Statement::Query(query)) => *query,
        _ => unreachable!("a template is a query"),
    }
}

/// The value of a plain literal. Others are left to the planner.
pub(crate) fn literal(literal: &ast::Value) -> Option<Value> {
    match literal {
        ast::Value::Null => Some(Value::Null),
        ast::Value::Boolean(truth) => Some((*truth).into()),
        ast::Value::Number(digits, false) => Value::of_number(digits).ok(),
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => {
            Some(text.into())
        }
        _ => None,
    }
}

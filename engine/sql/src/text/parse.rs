//! From text to a syntax tree, within limits that keep every later pass off the end of its stack.

use std::fmt::Write;

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use freshet_storage::data::Value;
use freshet_storage::{Error, Result, bail, error};

use super::{Upkeep, as_of};
use crate::error::syntax;
use crate::stack::{self, SHALLOW};

const MAX_STATEMENT_BYTES: usize = 128 << 20;
/// Parentheses, subqueries and prefix operators, one inside another.
const MAX_NESTING: usize = 64;
/// Operators in one expression, joins in one FROM, or queries in one UNION. Each deepens the tree.
const MAX_CHAIN: usize = 1000;
/// A level of nesting takes about as much stack as this many operators.
const NESTING_WEIGHT: usize = 8;
const MAX_PARAMETERS: usize = 65_535;

pub(crate) fn too_deep() -> Error {
    error!(
        Limit,
        "the statement is too deep: the limits are {MAX_NESTING} levels of nesting, and {MAX_CHAIN} operators in a row"
    )
}

/// In PostgreSQL a comparison never ends in a sign, so `x>-1` compares. The tokenizer reads `>-`.
fn split_off_signs(token: TokenWithSpan) -> Vec<TokenWithSpan> {
    let Token::CustomBinaryOperator(text) = &token.token else { return vec![token] };
    let (operator, signs) = text.split_at(text.trim_end_matches(['+', '-']).len());
    let operator = match operator {
        _ if signs.contains("--") => return vec![token],
        "<" => Token::Lt,
        "<=" => Token::LtEq,
        ">" => Token::Gt,
        ">=" => Token::GtEq,
        "<>" => Token::Neq,
        _ => return vec![token],
    };
    let signs = signs.chars().map(|sign| if sign == '-' { Token::Minus } else { Token::Plus });
    [operator].into_iter().chain(signs).map(|part| TokenWithSpan::new(part, token.span)).collect()
}

/// The tokens of one statement.
pub(crate) struct Tokens(Vec<TokenWithSpan>);

impl Tokens {
    pub fn of(sql: &str) -> Result<Self> {
        if sql.len() > MAX_STATEMENT_BYTES {
            bail!(Limit, "the statement is over the limit of {} MiB", MAX_STATEMENT_BYTES >> 20);
        }
        let tokens = Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize_with_location();
        let mut tokens = tokens.map_err(|error| syntax(&error.into()))?;
        if tokens.iter().any(|token| matches!(token.token, Token::CustomBinaryOperator(_))) {
            tokens = tokens.into_iter().flat_map(split_off_signs).collect();
        }
        Ok(Self(tokens))
    }

    fn code(&self) -> impl Iterator<Item = &Token> {
        self.0.iter().map(|token| &token.token).filter(|t| !matches!(t, Token::Whitespace(_)))
    }

    /// The number of its highest parameter.
    pub fn parameters(&self) -> Result<usize> {
        self.code().try_fold(0, |most, token| match token {
            Token::Placeholder(name) => Ok(most.max(parameter(name)? + 1)),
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

    pub fn parse(self) -> Result<ast::Statement> {
        stack::run(self.depth()? > SHALLOW, || {
            if !self.reads_past() {
                return one_statement(self.0);
            }
            let (rest, clauses) = as_of::take_out(parser(self.0))?;
            let mut statement = one_statement(rest)?;
            as_of::put_back(&mut statement, clauses).map(|()| statement)
        })
    }

    /// About the depth of its tree, which must be within the limits. The parser builds
    /// `1 + 1 + ...` in a loop, so its own limit does not bound that.
    pub fn depth(&self) -> Result<usize> {
        #[derive(Default, Clone, Copy)]
        struct Level {
            operators: usize,
            queries: usize,
            /// The depth of the deepest part closed within it.
            inner: usize,
            in_from: bool,
        }
        let (mut outer, mut level, mut deepest) = (Vec::new(), Level::default(), 0);
        let mut previous = Keyword::NoKeyword;
        for token in self.code() {
            use Keyword::{AND, AT, BETWEEN, COLLATE, EXCEPT, ILIKE, IN, INTERSECT, IS};
            use Keyword::{DISTINCT, FROM, GROUP, NOT, ORDER, SELECT, WHERE};
            use Keyword::{JOIN, LIKE, NOTNULL, OR, SIMILAR, UNION, XOR};
            match token {
                Token::LParen if outer.len() >= MAX_NESTING => return Err(too_deep()),
                Token::LParen => outer.push(std::mem::take(&mut level)),
                Token::RParen => {
                    let depth = level.operators + level.queries + level.inner;
                    level = outer.pop().unwrap_or_default();
                    level.inner = level.inner.max(depth);
                }
                // In FROM, a comma is a join.
                Token::Comma if level.in_from => level.queries += 1,
                Token::Comma => (level.operators, level.inner) = (0, 0),
                Token::Word(word) => match word.keyword {
                    UNION | EXCEPT | INTERSECT | JOIN => level.queries += 1,
                    AND | OR | XOR | IS | IN | LIKE | ILIKE | SIMILAR | BETWEEN | AT | COLLATE
                    | NOT | NOTNULL => level.operators += 1,
                    FROM => level.in_from = previous != DISTINCT,
                    SELECT | WHERE | GROUP | ORDER => level.in_from = false,
                    _ => {}
                },
                Token::Number(..)
                | Token::SingleQuotedString(_)
                | Token::Placeholder(_)
                | Token::Period => {}
                _ => level.operators += 1,
            }
            previous =
                if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
            let chain = level.operators + level.queries + level.inner;
            if chain > MAX_CHAIN {
                return Err(too_deep());
            }
            deepest = deepest.max(chain + NESTING_WEIGHT * outer.len());
        }
        Ok(deepest)
    }
}

fn parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(MAX_NESTING);
    parser.with_tokens_with_locations(tokens)
}

fn one_statement(tokens: Vec<TokenWithSpan>) -> Result<ast::Statement> {
    match <[_; 1]>::try_from(parser(tokens).parse_statements().map_err(|error| syntax(&error))?) {
        Ok([statement]) => Ok(statement),
        Err(all) if all.is_empty() => bail!(Syntax, "the statement is empty"),
        Err(all) => bail!(Syntax, "these are {} statements. Run them one at a time", all.len()),
    }
}

/// A query of our own, whose parts are to be replaced.
pub(crate) fn template(sql: &'static str) -> ast::Query {
    match Tokens::of(sql).and_then(Tokens::parse) {
        Ok(ast::Statement::Query(query)) => *query,
        _ => unreachable!("a template is a query"),
    }
}

/// The place, from 0, of the parameter written as `name`.
pub(crate) fn parameter(name: &str) -> Result<usize> {
    match name.strip_prefix('$').and_then(|number| number.parse().ok()) {
        Some(number @ 1..=MAX_PARAMETERS) => Ok(number - 1),
        _ => bail!(Syntax, "{name} is not a parameter. They are written $1 to ${MAX_PARAMETERS}"),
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

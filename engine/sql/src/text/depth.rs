//! The limits that keep every pass over a statement off the end of its stack.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Error, Result, error};

use super::Tokens;

/// Parentheses, subqueries and prefix operators, one inside another.
pub(super) const MAX_NESTING: usize = 64;
/// Operators in one expression, joins in one FROM, or queries in one UNION. Each deepens the tree.
const MAX_CHAIN: usize = 1000;
/// A level of nesting takes about as much stack as this many operators.
const NESTING_WEIGHT: usize = 8;

pub(crate) fn too_deep() -> Error {
    error!(
        Limit,
        "the statement is too deep: the limits are {MAX_NESTING} levels of nesting, and {MAX_CHAIN} operators in a row"
    )
}

impl Tokens {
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

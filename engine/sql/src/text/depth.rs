//! The limits that keep every pass over a statement off the end of its stack.
//!
//! These are checked on tokens, before there is a tree. The planner has two more, for the depth of an
//! expression and of a plan, which count a run of AND, OR or UNION as one level.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Error, Result, bail, error};

use super::Tokens;
use crate::stack::SHALLOW;

/// Parentheses and brackets, one inside another.
const MAX_PARENTHESES: usize = 200;
/// The parser's own count, to which a subquery adds up to four.
pub(super) const MAX_NESTING: usize = 5 * MAX_PARENTHESES;
/// Operators in one expression, with the joins and the UNIONs around it. Each may deepen the tree.
const MAX_OPERATORS: usize = 50_000;
/// SELECTs, joins and windows in a statement. Each may deepen the plan.
const MAX_QUERIES: usize = 5_000;
/// A level of nesting, and a SELECT, take about as much stack as this many operators.
const NESTING_WEIGHT: usize = 8;
const QUERY_WEIGHT: usize = 4;
/// More words than this with no comma are taken to be deep, since the parser may nest on any of them.
const SHALLOW_WORDS: usize = 64;

pub(crate) fn too_deep() -> Error {
    error!(
        Limit,
        "the statement is too deep: the limits are {MAX_PARENTHESES} levels of parentheses, CASE or NOT, and {MAX_NESTING} of operators"
    )
}

/// Joins terms in their order, as a tree of the least depth.
pub(crate) fn balanced<T>(mut terms: Vec<T>, join: impl Fn(T, T) -> T) -> Option<T> {
    while terms.len() > 1 {
        let mut rest = terms.into_iter();
        let pair = || rest.next().map(|left| rest.next().into_iter().fold(left, &join));
        terms = std::iter::from_fn(pair).collect();
    }
    terms.pop()
}

/// What is within one pair of parentheses.
#[derive(Default, Clone, Copy)]
struct Level {
    /// Those of the item since the last comma, and the depth of the deepest part closed within it.
    operators: usize,
    inner: usize,
    /// The depth of the deepest item before that.
    earlier: usize,
    queries: usize,
    commas: usize,
    /// Those since the last comma.
    words: usize,
    in_from: bool,
    /// Whether it is the list of an IN, whose rows become a run of OR.
    in_list: bool,
}

impl Level {
    fn depth(&self) -> usize {
        self.queries + self.earlier.max(self.operators + self.inner)
    }
}

impl Tokens {
    /// At least the depth of its tree, which must be within the limits. The parser builds
    /// `1 + 1 + ...` in a loop, so its own limit does not bound that.
    pub fn depth(&self) -> Result<usize> {
        let (mut outer, mut level) = (Vec::new(), Level::default());
        let (mut deepest, mut queries, mut previous) = (0, 0, Keyword::NoKeyword);
        // Past its limit, the parser reads NOT and CASE as names, and then reports a syntax error.
        let (mut negations, mut cases) = (0, 0usize);
        let (mut closed_commas, mut inserts) = (0, 0);
        for token in self.code() {
            use Keyword::{
                AND, AT, BETWEEN, CASE, COLLATE, EXCEPT, ILIKE, IN, INTERSECT, IS, JOIN,
            };
            use Keyword::{DISTINCT, FROM, GROUP, INTERVAL, MEMBER, MINUS, NOT};
            use Keyword::{LIKE, NOTNULL, OPERATOR, OR, ORDER, OVER, OVERLAPS, REGEXP, RLIKE};
            use Keyword::{SELECT, SIMILAR, UNION, WHERE, XOR};
            let (operators, values) = (level.operators, std::mem::take(&mut closed_commas));
            match token {
                Token::LParen | Token::LBracket if outer.len() >= MAX_PARENTHESES => {
                    return Err(too_deep());
                }
                Token::LParen | Token::LBracket => {
                    level.operators += usize::from(*token == Token::LBracket);
                    level.queries += usize::from(level.in_list);
                    outer.push(std::mem::take(&mut level));
                    level.in_list = previous == IN;
                }
                Token::RParen | Token::RBracket => {
                    let depth = level.depth();
                    closed_commas = level.commas;
                    level = outer.pop().unwrap_or_default();
                    level.inner = level.inner.max(depth);
                }
                Token::Comma => {
                    level.earlier = level.earlier.max(level.operators + level.inner);
                    (level.operators, level.inner, level.words) = (0, 0, 0);
                    level.commas += 1;
                    // In FROM, a comma is a join.
                    queries += usize::from(level.in_from);
                }
                Token::Word(word) => match word.keyword {
                    UNION | EXCEPT | INTERSECT | MINUS => level.queries += 1,
                    JOIN | OVER | Keyword::PIVOT | Keyword::UNPIVOT => queries += 1,
                    // The parser takes an INSERT for the query of another.
                    Keyword::INSERT => inserts += 1,
                    AND | OR | XOR | IS | IN | LIKE | ILIKE | SIMILAR | BETWEEN | AT | COLLATE
                    | NOT | NOTNULL | CASE | INTERVAL | OPERATOR | OVERLAPS | REGEXP | RLIKE
                    | MEMBER => level.operators += 1,
                    FROM => level.in_from = previous != DISTINCT,
                    SELECT => (level.in_from, queries) = (false, queries + 1),
                    WHERE | GROUP | ORDER => level.in_from = false,
                    _ => {}
                },
                Token::Number(..)
                | Token::SingleQuotedString(_)
                | Token::Placeholder(_)
                | Token::Period => {}
                _ => level.operators += 1,
            }
            // An operator after a row compares each of its values.
            if level.operators > operators
                && !matches!(token, Token::RParen | Token::RBracket | Token::SemiColon)
            {
                level.operators += 2 * values;
            }
            previous =
                if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
            // These compare any number of columns, whatever the length of their text.
            if matches!(previous, EXCEPT | INTERSECT | Keyword::NATURAL | Keyword::USING) {
                deepest = deepest.max(SHALLOW + 1);
            }
            level.words += usize::from(matches!(token, Token::Word(_)));
            if level.words > SHALLOW_WORDS || inserts > 1 {
                deepest = deepest.max(SHALLOW + 1);
            }
            negations = if previous == NOT { negations + 1 } else { 0 };
            cases += usize::from(previous == CASE);
            cases = cases.saturating_sub(usize::from(previous == Keyword::END));
            if negations.max(cases).max(inserts) > MAX_PARENTHESES {
                return Err(too_deep());
            } else if level.depth() > MAX_OPERATORS {
                bail!(Limit, "an expression is past the limit of {MAX_OPERATORS} operators");
            } else if queries > MAX_QUERIES {
                bail!(
                    Limit,
                    "the statement is past the limit of {MAX_QUERIES} SELECTs, joins and windows"
                );
            }
            deepest = deepest.max(level.depth() + NESTING_WEIGHT * outer.len());
        }
        Ok(deepest + QUERY_WEIGHT * queries.saturating_sub(1))
    }
}

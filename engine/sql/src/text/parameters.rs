//! `?` and `:name`, which become `$1`, `$2` and so on before anything else reads a statement.
//!
//! Each sign has another meaning after an operand:
//!
//! ```text
//! WHERE doc ? ?          the JSON operator, then a parameter
//! tags[2:n], tags[:n]    slices. A parameter there is written tags[(:n)]
//! ```

use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};
use freshet_storage::{Result, bail, error};
use hashbrown::HashMap;

use super::is_word;
use super::locate::blame;
use crate::error::syntax;

const MAX_PARAMETERS: usize = 65_535;

/// An operand may follow these words, and none is the name of a column.
const RESERVED: &[&str] = &[
    "all",
    "and",
    "any",
    "asymmetric",
    "between",
    "both",
    "by",
    "case",
    "default",
    "distinct",
    "else",
    "for",
    "from",
    "having",
    "ilike",
    "in",
    "is",
    "leading",
    "like",
    "limit",
    "not",
    "offset",
    "on",
    "or",
    "placing",
    "returning",
    "select",
    "some",
    "symmetric",
    "then",
    "to",
    "trailing",
    "when",
    "where",
];

/// An operand may follow these too, and each may also name a column.
const UNRESERVED: &[&str] = &[
    "escape",
    "first",
    "glob",
    "groups",
    "interval",
    "next",
    "of",
    "range",
    "regexp",
    "rlike",
    "rows",
    "system_time",
    "time",
    "timestamp",
    "transaction",
    "version",
    "xor",
    "zone",
];

/// The tokens of `sql`, with every parameter numbered, and the names of those that had names.
pub(super) fn tokenize(sql: &str) -> Result<(Vec<TokenWithSpan>, Vec<String>)> {
    let mut tokens = read(sql)?;
    let marks = if sql.contains('?') { question_marks(&tokens) } else { Vec::new() };
    if !marks.is_empty() {
        tokens = read(&set_apart(sql, &marks))?;
    } else if !tokens.iter().any(|token| token.token == Token::Colon) {
        return Ok((tokens, Vec::new()));
    }
    number(tokens, &marks)
}

/// The place, from 0, of the parameter written as `name`.
pub(crate) fn parameter(name: &str) -> Result<usize> {
    match name.strip_prefix('$').and_then(|number| number.parse().ok()) {
        Some(number @ 1..=MAX_PARAMETERS) => Ok(number - 1),
        _ => bail!(
            Syntax,
            "{name} is not a parameter. Write $1, ? or :name, for at most {MAX_PARAMETERS} of them"
        ),
    }
}

fn read(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize_with_location();
    tokens.map_err(|error| syntax(&error.into()))
}

fn is_among(token: &Token, words: &[&str]) -> bool {
    words.iter().any(|word| is_word(token, word))
}

/// Whether the last of two tokens may be the end of an operand.
fn ends_operand([before, last]: [&Token; 2]) -> bool {
    use Token::*;
    match last {
        Word(_) => *before == Period || !is_among(last, RESERVED),
        RParen | RBracket | Number(..) | Placeholder(_) => true,
        other => is_string(other),
    }
}

fn is_string(token: &Token) -> bool {
    use Token::*;
    matches!(
        token,
        SingleQuotedString(_)
            | EscapedStringLiteral(_)
            | DollarQuotedString(_)
            | UnicodeStringLiteral(_)
            | NationalStringLiteral(_)
    )
}

/// Where the question marks that are parameters stand. The tokenizer has made operators of them,
/// together with any signs beside them.
fn question_marks(tokens: &[TokenWithSpan]) -> Vec<Location> {
    use Token::*;
    const PARAMETER: &Token = &RParen;
    let mut code = tokens.iter().filter(|token| !matches!(token.token, Whitespace(_))).peekable();
    let (mut marks, mut last) = (Vec::new(), [&EOF; 2]);
    while let Some(TokenWithSpan { token, span }) = code.next() {
        let text = match token {
            Question
            | QuestionAnd
            | QuestionPipe
            | QuestionMarkDash
            | QuestionMarkSharp
            | QuestionMarkDashVerticalBar
            | QuestionMarkDoubleVerticalBar
            | AtQuestion
            | CustomBinaryOperator(_) => token.to_string(),
            _ => String::new(),
        };
        let starts_key = |next: &&TokenWithSpan| {
            is_string(&next.token)
                || matches!(next.token, Question | Placeholder(_) | Colon | LParen)
                || is_word(&next.token, "array")
        };
        let follows_operand = ends_operand(last)
            && (*last[0] == Period
                || !is_among(last[1], UNRESERVED)
                || code.peek().is_some_and(starts_key));
        let operator = match &*text {
            "@?" => 2,
            text if text.starts_with('?') => 1,
            _ => 0,
        };
        let skipped = if follows_operand { operator } else { 0 };
        let Location { line, column } = span.start;
        let found = text.char_indices().skip(skipped).filter(|(_, sign)| *sign == '?');
        marks.extend(found.map(|(place, _)| Location::new(line, column + place as u64)));
        let is_parameter = text.len() > skipped && text.ends_with('?');
        last = [last[1], if is_parameter { PARAMETER } else { token }];
    }
    marks
}

/// `sql` with a sign at each mark that is a token by itself. Every position stays as it was.
fn set_apart(sql: &str, marks: &[Location]) -> String {
    let (mut marks, mut here) = (marks.iter().peekable(), Location::new(1, 1));
    let replace = |character| {
        let is_mark = marks.next_if_eq(&&here).is_some();
        here = match character {
            '\n' => Location::new(here.line + 1, 1),
            _ => Location::new(here.line, here.column + 1),
        };
        if is_mark { '{' } else { character }
    };
    sql.chars().map(replace).collect()
}

fn number(
    tokens: Vec<TokenWithSpan>,
    marks: &[Location],
) -> Result<(Vec<TokenWithSpan>, Vec<String>)> {
    use Token::*;
    let mut numbered: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    let (mut tokens, mut marks) = (tokens.into_iter().peekable(), marks.iter().peekable());
    let (mut names, mut numbers, mut count) = (Vec::new(), HashMap::new(), 0);
    // Whether each open bracket or parenthesis is a subscript's.
    let (mut open, mut first_style) = (Vec::new(), None);
    while let Some(mut token) = tokens.next() {
        let last = || {
            let mut code = numbered.iter().rev().map(|token| &token.token);
            let mut next = || code.find(|token| !matches!(token, Whitespace(_))).unwrap_or(&EOF);
            let last = next();
            [next(), last]
        };
        let mut found = None;
        match &token.token {
            LParen => open.push(false),
            LBracket => open.push(ends_operand(last()) && !is_word(last()[1], "array")),
            RParen | RBracket => _ = open.pop(),
            Placeholder(name) => found = Some(("$1", name.clone())),
            LBrace if marks.next_if_eq(&&token.span.start).is_some() => {
                count += 1;
                found = Some(match tokens.next_if(|next| matches!(next.token, Number(..))) {
                    Some(digits) => ("?1", format!("${digits}")),
                    None => ("?", format!("${count}")),
                });
            }
            Colon => {
                let is_spaced = numbered.last().is_some_and(|t| matches!(t.token, Whitespace(_)));
                let is_separator = match open.last() {
                    Some(true) => ends_operand(last()) || *last()[1] == LBracket,
                    _ => ends_operand(last()) && !is_spaced,
                };
                let is_name = |next: &TokenWithSpan| {
                    !is_separator && matches!(&next.token, Word(word) if word.quote_style.is_none())
                };
                if let Some(name) = tokens.next_if(is_name) {
                    let number = numbers.entry(name.to_string()).or_insert_with(|| {
                        names.push(name.to_string());
                        names.len()
                    });
                    found = Some((":name", format!("${number}")));
                }
            }
            _ => {}
        }
        if let Some((style, name)) = found {
            let first = *first_style.get_or_insert(style);
            if first != style {
                let mixed = error!(
                    Syntax,
                    "the statement has parameters like {first} and like {style}. Write all in one way"
                );
                return Err(blame(mixed, token.span.start));
            }
            token.token = Placeholder(name);
        }
        numbered.push(token);
    }
    Ok((numbered, names))
}

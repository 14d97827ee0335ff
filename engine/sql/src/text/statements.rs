//! Which statements reach the parser. Some that we do not run hold other statements, to a depth that
//! no limit on tokens sees, so all of them are refused by their first word.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use freshet_storage::{Result, bail, error};

use super::{blame, is_word};

const RUN: &str = "select with values from insert replace update delete";
const EXPLAINS: &str = "explain describe desc";
const EXPLAIN_OPTIONS: &str =
    "analyze verbose query plan estimate format text json graphviz tree traditional";
/// The statements of PostgreSQL and of other databases. Any other word is a syntax error.
const NOT_RUN: &str = "analyze assert attach cache case close cluster comment copy deallocate \
    declare deny discard do exec execute export fetch flush grant if kill listen load lock merge move \
    msck notify open prepare print raise raiserror reassign reindex rename return revoke show throw \
    uncache unlisten unload use waitfor while";

fn is_among(token: &Token, words: &str) -> bool {
    words.split(' ').any(|word| is_word(token, word))
}

fn is_run(first: &Token) -> bool {
    *first == Token::LParen || is_among(first, RUN)
}

/// Refuses all but one CALL, or one query or write, which may follow EXPLAIN.
pub(super) fn admit(tokens: &[TokenWithSpan]) -> Result<()> {
    let is_code = |token: &&TokenWithSpan| !matches!(token.token, Token::Whitespace(_));
    let statements = tokens.split(|token| token.token == Token::SemiColon);
    let mut statements = statements.filter(|tokens| tokens.iter().any(|token| is_code(&token)));
    let mut code = statements.next().unwrap_or_default().iter().filter(is_code);
    let Some(first) = code.next() else { bail!(Syntax, "the statement is empty") };
    let (word, count) = (&first.token, 1 + statements.count());
    if count > 1 {
        bail!(Syntax, "these are {count} statements. Run them one at a time, or as a script");
    } else if is_run(word) || is_word(word, "call") {
        return Ok(());
    } else if is_among(word, EXPLAINS) {
        return admit_explained(code);
    }
    let name = word.to_string().to_uppercase();
    if is_among(word, "set reset") {
        bail!(Unsupported, "{name} is not supported. Change a setting with PRAGMA name = value");
    } else if is_among(word, NOT_RUN) {
        bail!(Unsupported, "{name} is not supported");
    }
    let error = error!(Syntax, "syntax error: Expected: an SQL statement, found: {word}");
    Err(blame(error, first.span.start))
}

fn admit_explained<'a>(code: impl Iterator<Item = &'a TokenWithSpan>) -> Result<()> {
    let mut code = code.map(|token| &token.token).peekable();
    let mut open = usize::from(code.next_if_eq(&&Token::LParen).is_some());
    while open > 0 {
        match code.next() {
            Some(Token::LParen) => open += 1,
            Some(Token::RParen) | None => open -= 1,
            Some(_) => {}
        }
    }
    match code.find(|token| **token != Token::Eq && !is_among(token, EXPLAIN_OPTIONS)) {
        Some(first) if is_among(first, EXPLAINS) => {
            bail!(Syntax, "syntax error: EXPLAIN cannot explain another EXPLAIN")
        }
        Some(first @ Token::Word(_)) if !is_run(first) => {
            bail!(Unsupported, "EXPLAIN takes a query, INSERT, UPDATE or DELETE")
        }
        _ => Ok(()),
    }
}

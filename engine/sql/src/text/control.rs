//! The statements that begin, shape and end a transaction.

use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Isolation, Result, bail};

use super::upkeep::take;
use super::{Tokens, ident, is_word};
use crate::error::syntax;

/// A statement about the transaction itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    /// BEGIN or START TRANSACTION.
    Begin(Modes),
    /// COMMIT or END, and ROLLBACK or ABORT.
    End {
        /// Whether the writes are to be kept.
        commit: bool,
        /// AND CHAIN: another transaction begins at once, with the same modes.
        chain: bool,
    },
    /// SET TRANSACTION.
    Set(Modes),
    /// SHOW TRANSACTION ISOLATION LEVEL.
    ShowIsolation,
    /// SAVEPOINT.
    Savepoint(String),
    /// RELEASE.
    Release(String),
    /// ROLLBACK TO.
    RollbackTo(String),
}

/// What is asked of a transaction. What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    /// ISOLATION LEVEL.
    pub isolation: Option<Isolation>,
    /// READ ONLY, or READ WRITE.
    pub read_only: Option<bool>,
}

const FIRST_WORDS: [&str; 10] =
    ["begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", "set", "show"];

impl Control {
    /// The statement, if it is one of these.
    pub(crate) fn parse(tokens: &Tokens) -> Result<Option<Self>> {
        let first = tokens.code().next().unwrap_or(&Token::EOF);
        if !FIRST_WORDS.iter().any(|word| is_word(first, word)) {
            return Ok(None);
        }
        let parser = &mut tokens.clone().parser();
        let control = if take(parser, ["begin"]) {
            if take(parser, ["immediate"]) || take(parser, ["exclusive"]) {
                bail!(
                    Unsupported,
                    "a transaction takes no lock, so none is IMMEDIATE or EXCLUSIVE. Write BEGIN ISOLATION LEVEL SERIALIZABLE, and run it again after a conflict"
                );
            }
            take(parser, ["deferred"]);
            skip_noise(parser);
            Self::Begin(modes(parser)?)
        } else if take(parser, ["start", "transaction"]) {
            Self::Begin(modes(parser)?)
        } else if take(parser, ["commit"]) || take(parser, ["end"]) {
            skip_noise(parser);
            Self::End { commit: true, chain: chain(parser) }
        } else if take(parser, ["rollback"]) || take(parser, ["abort"]) {
            skip_noise(parser);
            match take(parser, ["to"]) {
                true => Self::RollbackTo(earlier_savepoint(parser)?),
                false => Self::End { commit: false, chain: chain(parser) },
            }
        } else if take(parser, ["savepoint"]) {
            Self::Savepoint(name(parser)?)
        } else if take(parser, ["release"]) {
            Self::Release(earlier_savepoint(parser)?)
        } else if take(parser, ["set", "transaction"]) {
            match modes(parser)? {
                none if none == Modes::default() => {
                    return expected(parser, "ISOLATION LEVEL, READ ONLY or READ WRITE");
                }
                modes => Self::Set(modes),
            }
        } else if take(parser, ["set", "session", "characteristics"]) {
            bail!(Unsupported, "a session has no default of its own. Use PRAGMA isolation");
        } else if take(parser, ["show", "transaction", "isolation", "level"])
            || take(parser, ["show", "transaction_isolation"])
        {
            Self::ShowIsolation
        } else {
            return Ok(None);
        };
        while parser.consume_token(&Token::SemiColon) {}
        match parser.peek_token_ref().token {
            Token::EOF => Ok(Some(control)),
            _ => expected(parser, "end of statement"),
        }
    }
}

fn expected<T>(parser: &Parser, what: &str) -> Result<T> {
    parser.expected_ref(what, parser.peek_token_ref()).map_err(|error| syntax(&error))
}

fn skip_noise(parser: &mut Parser) {
    _ = take(parser, ["work"]) || take(parser, ["transaction"]);
}

fn chain(parser: &mut Parser) -> bool {
    !take(parser, ["and", "no", "chain"]) && take(parser, ["and", "chain"])
}

fn name(parser: &mut Parser) -> Result<String> {
    parser.parse_identifier().map(|name| ident(&name)).map_err(|error| syntax(&error))
}

/// A name, after an optional SAVEPOINT.
fn earlier_savepoint(parser: &mut Parser) -> Result<String> {
    if !matches!(parser.peek_nth_token_ref(1).token, Token::EOF | Token::SemiColon) {
        take(parser, ["savepoint"]);
    }
    name(parser)
}

fn modes(parser: &mut Parser) -> Result<Modes> {
    let (mut modes, mut after_comma) = (Modes::default(), false);
    loop {
        if take(parser, ["isolation", "level"]) {
            modes.isolation = Some(level(parser)?);
        } else if take(parser, ["read", "only"]) {
            modes.read_only = Some(true);
        } else if take(parser, ["read", "write"]) {
            modes.read_only = Some(false);
        } else if take(parser, ["deferrable"]) || take(parser, ["not", "deferrable"]) {
            // It asks that a transaction which only reads should never fail, and none does.
        } else if after_comma {
            return expected(parser, "a mode of the transaction");
        } else {
            return Ok(modes);
        }
        after_comma = parser.consume_token(&Token::Comma);
    }
}

fn level(parser: &mut Parser) -> Result<Isolation> {
    if take(parser, ["read", "committed"]) || take(parser, ["read", "uncommitted"]) {
        Ok(Isolation::ReadCommitted)
    } else if take(parser, ["repeatable", "read"]) || take(parser, ["snapshot"]) {
        Ok(Isolation::Snapshot)
    } else if take(parser, ["serializable"]) {
        Ok(Isolation::Serializable)
    } else {
        expected(parser, "READ COMMITTED, REPEATABLE READ, SNAPSHOT or SERIALIZABLE")
    }
}

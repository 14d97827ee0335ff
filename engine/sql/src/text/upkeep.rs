//! CHECKPOINT and VACUUM, which the parser does not know in these forms.

use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Name, Result, bail, error};

use super::{blame, is_word, relation_name};
use crate::error::syntax;

/// A statement that looks after the database's files. It runs in no transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// CHECKPOINT.
    Checkpoint,
    /// VACUUM.
    Vacuum {
        /// The table or view, if it is not for all of them.
        relation: Option<Name>,
        /// Whether it only counts.
        dry_run: bool,
    },
}

/// Options of PostgreSQL's VACUUM, which reserves these words.
const OTHER_OPTIONS: [&str; 3] = ["full", "freeze", "verbose"];

impl Upkeep {
    pub(super) fn begins(token: &Token) -> bool {
        is_word(token, "checkpoint") || is_word(token, "vacuum")
    }

    /// Reads a statement whose first token [`begins`](Upkeep::begins) one.
    pub(super) fn parse(mut parser: Parser) -> Result<Self> {
        if take(&mut parser, ["checkpoint"]) {
            return end(parser, "CHECKPOINT with nothing after it").map(|()| Self::Checkpoint);
        }
        parser.next_token();
        let mut takes_listed = |word| {
            let is_next = matches!(
                parser.peek_tokens(),
                [Token::LParen, option, Token::RParen] if is_word(&option, word)
            );
            (0..3).filter(|_| is_next).for_each(|_| parser.advance_token());
            is_next
        };
        let listed = takes_listed("dry_run");
        // There are no statistics to gather.
        _ = takes_listed("analyze") || take(&mut parser, ["analyze"]);
        let (mut relation, mut dry_run) = (None, take(&mut parser, ["dry", "run"]));
        let next = &parser.peek_token_ref().token;
        if *next == Token::LParen || OTHER_OPTIONS.iter().any(|option| is_word(next, option)) {
            bail!(Unsupported, "DRY RUN and ANALYZE are the only options of VACUUM");
        } else if !dry_run && matches!(next, Token::Word(_)) {
            let name = parser.parse_object_name(false).map_err(|error| syntax(&error))?;
            (relation, dry_run) = (Some(relation_name(&name)?), take(&mut parser, ["dry", "run"]));
        }
        end(parser, "VACUUM [table] [DRY RUN]")?;
        Ok(Self::Vacuum { relation, dry_run: dry_run || listed })
    }
}

/// Passes over these words, if they all come next.
pub(super) fn take<const N: usize>(parser: &mut Parser, words: [&str; N]) -> bool {
    let found = parser.peek_tokens::<N>().iter().zip(words).all(|(next, word)| is_word(next, word));
    (0..N).filter(|_| found).for_each(|_| parser.advance_token());
    found
}

fn end(mut parser: Parser, form: &str) -> Result<()> {
    while parser.consume_token(&Token::SemiColon) {}
    let next = parser.peek_token_ref();
    if next.token == Token::EOF {
        return Ok(());
    }
    let error = error!(Syntax, "syntax error at {next}. Write {form}, as a statement of its own");
    Err(blame(error, next.span.start))
}

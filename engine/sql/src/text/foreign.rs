//! What Flink and RisingWave write and we do not, each with what to write in its place.

use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Result, bail, error};

use super::{Tokens, blame, is_word};

/// Refuses the clauses that the parser would only stumble over.
pub(crate) fn refuse_foreign_clauses(tokens: &Tokens) -> Result<()> {
    let mut last = [&Token::EOF; 3];
    for token in tokens.0.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))) {
        last = [last[1], last[2], &token.token];
        let are = |words: [&str; 3]| last.iter().zip(words).all(|(it, word)| is_word(it, word));
        let advice = if are(["for", "system_time", "as"]) {
            "FOR SYSTEM_TIME AS OF is not supported. Write a plain JOIN, which follows the table's changes. \
             To keep a value as it was, look it up in the INSERT. To read the past, write AS OF TIMESTAMP and a time"
        } else if are(["session", "with", "gap"]) {
            "SESSION WITH GAP is not supported. Write FROM SESSION(table PARTITION BY keys, time, gap), \
             which adds window_start and window_end"
        } else if matches!(last, [name, Token::LParen, Token::RParen] if is_word(name, "proctime"))
        {
            "proctime() is not supported. For the time at which a row arrives, declare a column TIMESTAMPTZ DEFAULT now()"
        } else if matches!(last, [Token::Comma, name, Token::RArrow] if is_word(name, "data")) {
            "DATA must be the first argument, as in TUMBLE(DATA => TABLE t, TIMECOL => DESCRIPTOR(at), SIZE => ...)"
        } else {
            continue;
        };
        return Err(blame(error!(Unsupported, "{advice}"), token.span.start));
    }
    Ok(())
}

/// Refuses Flink's group windows, as in `GROUP BY TUMBLE(at, size)` and `TUMBLE_END(at, size)`.
pub(crate) fn refuse_group_window(function: &str) -> Result<()> {
    let (kind, part) = function.split_once('_').unwrap_or((function, "start"));
    let arguments = match kind {
        _ if !matches!(part, "start" | "end" | "rowtime" | "proctime") => return Ok(()),
        "tumble" => "table, time, size",
        "hop" | "cumulate" => "table, time, step, size",
        "session" => "table PARTITION BY keys, time, gap",
        _ => return Ok(()),
    };
    let [function, kind] = [function, kind].map(str::to_uppercase);
    bail!(
        UndefinedFunction,
        "{function}() is no function of a row. Write FROM {kind}({arguments}), and select and group by window_start and window_end"
    )
}

//! The place in a statement that an error is about.
//!
//! The parser and the planner mark the place where they can. Other code has only the name that it
//! did not find, so the name in the message is looked for among the tokens.

use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::{Location, Token};
use freshet_storage::{Code, Error, PUBLIC, SqlPosition};

use super::{Tokens, ident, is_word};

/// The name of a table or a view follows these words.
const BEFORE_RELATIONS: [&str; 9] =
    ["from", "join", "into", "update", "table", "view", "using", "references", "truncate"];

/// Marks an error with a line and a column, which [`locate`] completes.
pub(crate) fn blame(error: Error, location: Location) -> Error {
    let mut position = SqlPosition::START;
    (position.line, position.column) = (location.line as usize, location.column as usize);
    error.at(Some(position).filter(|position| position.line > 0))
}

/// An error of the statement `sql`, with its position if that can be found.
pub(crate) fn locate(error: Error, sql: &str) -> Error {
    let marked = error.position().map(|at| Location::new(at.line as u64, at.column as u64));
    let message = error.to_string();
    let location = match error.code() {
        Code::Syntax if marked.is_none() && message.ends_with("EOF") => {
            return error.at(Some(SqlPosition::START.after(sql.trim_end())));
        }
        code @ (Code::UndefinedTable
        | Code::UndefinedSchema
        | Code::UndefinedColumn
        | Code::AmbiguousColumn
        | Code::UndefinedFunction
        | Code::UndefinedObject) => find(code, &message, sql, marked).or(marked),
        _ => marked,
    };
    error.at(location.and_then(|location| position(location, sql)))
}

fn position(Location { line, column }: Location, sql: &str) -> Option<SqlPosition> {
    let earlier = sql.split_inclusive('\n').take((line as usize).checked_sub(1)?);
    let start: usize = earlier.map(str::len).sum();
    let mut places = sql[start..].char_indices().map(|(place, _)| start + place).chain([sql.len()]);
    Some(SqlPosition::START.after(&sql[..places.nth((column as usize).checked_sub(1)?)?]))
}

/// A name of one or more parts, where a statement has it.
struct Mention {
    parts: Vec<String>,
    start: Location,
    end: Location,
    is_relation: bool,
    is_alias: bool,
    is_call: bool,
}

/// Where the statement mentions the name that `message` is about. Of several such places, `hint`
/// chooses, or else the first is taken.
fn find(code: Code, message: &str, sql: &str, hint: Option<Location>) -> Option<Location> {
    let between = |start: &str, end| Some(message.split_once(start)?.1.split_once(end)?.0);
    let name = match code {
        Code::UndefinedFunction => between("function ", '(').map(|name| name.trim_matches('"')),
        Code::UndefinedColumn | Code::AmbiguousColumn => between("column \"", '"'),
        _ => None,
    };
    let name = name.or_else(|| between("\"", '"'))?;
    // How well a mention fits, if it does. Less is better.
    let misfit = |mention: &Mention| {
        let is_whole = mention.parts.join(".") == name;
        let is_last = mention.parts.last().is_some_and(|last| last == name);
        match code {
            Code::UndefinedSchema => {
                (mention.parts[0] == name).then_some((mention.parts.len() == 1, false))
            }
            Code::UndefinedTable => (is_whole || is_last && mention.parts[0] == PUBLIC)
                .then_some((!mention.is_relation, mention.is_alias)),
            Code::UndefinedFunction => (is_last && mention.is_call).then_some((false, false)),
            _ => (is_whole || is_last)
                .then_some((mention.is_relation || mention.is_alias || mention.is_call, !is_whole)),
        }
    };
    let is_hinted =
        |mention: &Mention| hint.is_some_and(|at| (mention.start..mention.end).contains(&at));
    let fits = mentions(&Tokens::of(sql).ok()?).into_iter();
    let fits =
        fits.filter_map(|mention| Some((!is_hinted(&mention), misfit(&mention)?, mention.start)));
    fits.min().map(|(_, _, start)| start)
}

fn mentions(tokens: &Tokens) -> Vec<Mention> {
    let (mut mentions, mut last): (Vec<Mention>, _) = (Vec::new(), [&Token::EOF; 2]);
    for token in tokens.0.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))) {
        let mention = mentions.last_mut();
        match (last, &token.token, mention) {
            ([_, Token::Word(_)], Token::LParen, Some(mention)) => mention.is_call = true,
            (before, Token::Word(word), mention) => {
                let part =
                    ident(&Ident { quote_style: word.quote_style, ..Ident::new(&word.value) });
                if let ([Token::Word(_), Token::Period], Some(mention)) = (before, mention) {
                    mention.parts.push(part);
                    mention.end = token.span.end;
                } else {
                    mentions.push(Mention {
                        parts: vec![part],
                        start: token.span.start,
                        end: token.span.end,
                        is_relation: BEFORE_RELATIONS.iter().any(|word| is_word(before[1], word)),
                        is_alias: is_word(before[1], "as"),
                        is_call: false,
                    });
                }
            }
            _ => {}
        }
        last = [last[1], &token.token];
    }
    mentions
}

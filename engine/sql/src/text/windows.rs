//! The table functions TUMBLE, HOP, CUMULATE and SESSION, whose first argument is an item of FROM.
//!
//! The parser takes only expressions there. So the item is given to it as a subquery, where every
//! later pass finds it, and Flink's extra words are dropped:
//!
//! ```text
//! TUMBLE(t, at, size)                                TUMBLE((SELECT * FROM t), at, size)
//! TABLE(SESSION(TABLE t PARTITION BY k, at, gap))    SESSION((SELECT * FROM t), partition(k), at, gap)
//! ```

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use hashbrown::HashMap;

use super::is_word;

/// The call that holds the keys of PARTITION BY. No SQL can name it.
pub(crate) const PARTITION: &str = "\0partition";

/// The fewest arguments that a function of this name takes, if it is one of these.
fn least_arguments(name: &Token) -> Option<usize> {
    let mut functions = [("tumble", 3), ("hop", 4), ("cumulate", 4), ("session", 3)].into_iter();
    functions.find(|(known, _)| is_word(name, known)).map(|(_, least)| least)
}

/// An open parenthesis, and what has come directly within it. Places count only code.
#[derive(Default)]
struct List {
    open: usize,
    commas: Vec<usize>,
    partition: Option<usize>,
}

pub(super) fn spell_out_windows(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if !tokens.iter().any(|token| least_arguments(&token.token).is_some()) {
        return tokens;
    }
    let is_code = |token: &&Token| !matches!(token, Token::Whitespace(_));
    let code: Vec<_> = tokens.iter().map(|token| &token.token).filter(is_code).collect();
    let (mut lists, mut edits) = (Vec::<List>::new(), HashMap::new());
    for (place, &token) in code.iter().enumerate() {
        match (token, lists.last_mut()) {
            (Token::LParen, _) => lists.push(List { open: place, ..List::default() }),
            (Token::RParen, _) => {
                lists.pop().iter().for_each(|l| edit(&code, l, place, &mut edits))
            }
            (Token::Comma, Some(list)) => list.commas.push(place),
            (_, Some(list)) if is_word(token, "by") && is_word(code[place - 1], "partition") => {
                list.partition = list.commas.is_empty().then_some(place - 1).or(list.partition);
            }
            _ => {}
        }
    }
    let (mut result, mut places) = (Vec::with_capacity(tokens.len()), 0..);
    for token in tokens {
        let place = is_code(&&token.token).then(|| places.next()).flatten();
        match place.and_then(|place| edits.remove(&place)) {
            Some(new) => result.extend(new.into_iter().map(|t| TokenWithSpan::new(t, token.span))),
            None => result.push(token),
        }
    }
    result
}

/// Notes what takes the place of some tokens, if a list is the arguments of such a function.
fn edit(code: &[&Token], list: &List, close: usize, edits: &mut HashMap<usize, Vec<Token>>) {
    use Token::{Comma, EOF, LParen, Mul, RParen};
    let before = |back: usize| list.open.checked_sub(back).map_or(&EOF, |place| code[place]);
    let after = |ahead: usize| code.get(close + ahead).map_or(&EOF, |token| token);
    let is_any = |token, words: &[&str]| words.iter().any(|word| is_word(token, word));
    let begins_item = matches!(before(2), Comma | LParen) || is_any(before(2), &["from", "join"]);
    // As in `WITH a AS (...), session(x, y, z) AS (...)`.
    let is_defined = is_word(after(1), "as")
        && (*after(2) == LParen || is_any(after(2), &["not", "materialized"]));
    let has_arguments =
        least_arguments(before(1)).is_some_and(|least| list.commas.len() + 1 >= least);
    if !begins_item || is_defined || !has_arguments {
        return;
    }
    let [select, from] = ["SELECT", "FROM"].map(Token::make_keyword);
    edits.insert(list.open, vec![LParen, LParen, select, Mul, from]);
    let mut item = list.open + 1;
    if is_word(code[item], "data") && *code[item + 1] == Token::RArrow {
        item += 2;
    }
    item += usize::from(is_word(code[item], "table"));
    edits.extend((list.open + 1..item).map(|place| (place, Vec::new())));
    if let Some(partition) = list.partition {
        edits.insert(partition, vec![RParen, Comma]);
        edits.insert(partition + 1, vec![Token::make_word(PARTITION, Some('"')), LParen]);
    }
    let end = if list.partition.is_some() { list.commas.len() - 2 } else { 0 };
    edits.insert(list.commas[end], vec![RParen, Comma]);
    if *before(2) == LParen && is_word(before(3), "table") && *after(1) == RParen {
        edits.extend([list.open - 3, list.open - 2, close + 1].map(|place| (place, Vec::new())));
    }
}

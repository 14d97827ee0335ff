//! In an expression, the parser takes `((SELECT ...) UNION (SELECT ...))` for a subquery in spare
//! parentheses, and stops at the UNION. So that is given to it as `(SELECT * FROM (... UNION ...))`.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use hashbrown::HashSet;

fn keyword(token: &Token) -> Keyword {
    if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword }
}

fn is_set_operator(token: &Token) -> bool {
    matches!(keyword(token), Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT)
}

/// Whether what follows a token is an operand, and not a query as such.
fn takes_operand(token: &Token) -> bool {
    use Keyword::{ALL, AND, ANY, ELSE, HAVING, OR, SELECT, SOME, THEN, WHEN, WHERE};
    match token {
        Token::Word(word) => [ALL, AND, ANY, ELSE, HAVING, OR, SELECT, SOME, THEN, WHEN, WHERE]
            .contains(&word.keyword),
        other => !matches!(other, Token::LParen | Token::RParen | Token::SemiColon),
    }
}

pub(super) fn name_set_operations(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if !tokens.iter().any(|token| is_set_operator(&token.token)) {
        return tokens;
    }
    let code = tokens.iter().map(|token| &token.token).enumerate();
    let code: Vec<_> = code.filter(|(_, token)| !matches!(token, Token::Whitespace(_))).collect();
    // For each open parenthesis: its place if it may be such, and whether it holds a set operator.
    let (mut open, mut wrapped) = (Vec::new(), HashSet::new());
    for (index, &(place, token)) in code.iter().enumerate() {
        if *token == Token::LParen {
            let is_double = code.get(index + 1).is_some_and(|next| *next.1 == Token::LParen);
            let is_operand = index > 0 && takes_operand(code[index - 1].1);
            open.push(((is_double && is_operand).then_some(place), false));
        } else if *token == Token::RParen {
            if let Some((Some(start), true)) = open.pop() {
                wrapped.extend([start, place]);
            }
        } else if is_set_operator(token)
            && let Some((_, holds)) = open.last_mut()
        {
            *holds = true;
        }
    }
    let mut result = Vec::with_capacity(tokens.len());
    for (place, token) in tokens.into_iter().enumerate() {
        let added = match token.token {
            _ if !wrapped.contains(&place) => Vec::new(),
            Token::LParen => {
                let [select, from] = ["SELECT", "FROM"].map(Token::make_keyword);
                vec![Token::LParen, select, Token::Mul, from]
            }
            _ => vec![Token::RParen],
        };
        result.extend(added.into_iter().map(|added| TokenWithSpan::new(added, token.span)));
        result.push(token);
    }
    result
}

//! Tokens that the parser would misread, as tokens that it reads rightly.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) fn respell(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if tokens.iter().any(|token| matches!(token.token, Token::CustomBinaryOperator(_))) {
        tokens = tokens.into_iter().flat_map(split_off_signs).collect();
    }
    if tokens.iter().any(|token| keyword(&token.token) == Keyword::TRIM) {
        tokens = name_the_spaces(tokens);
    }
    free_names(&mut tokens);
    tokens.iter_mut().for_each(|token| trim_national(&mut token.token));
    if tokens
        .iter()
        .any(|token| matches!(keyword(&token.token), Keyword::CONFLICT | Keyword::DUPLICATE))
    {
        end_select_list(&mut tokens);
    }
    super::operands::name_set_operations(super::windows::spell_out_windows(tokens))
}

/// `N'text '` is a CHAR, whose spaces at the end are no part of it as TEXT.
fn trim_national(token: &mut Token) {
    if let Token::NationalStringLiteral(text) = token {
        *token = Token::SingleQuotedString(text.trim_end_matches(' ').into());
    }
}

/// The parser reserves some words for other databases. In PostgreSQL they are names. Where one does
/// begin such a clause it stays a keyword, and the planner refuses the clause.
fn free_names(tokens: &mut [TokenWithSpan]) {
    use Keyword::{BY, CLUSTER, DISTRIBUTE, DIV, GLOB, MATCH, SORT, TOP};
    let (mut before_number, mut before_by) = (false, false);
    for TokenWithSpan { token, .. } in tokens.iter_mut().rev() {
        match token {
            Token::Whitespace(_) => continue,
            Token::Word(word) => match word.keyword {
                TOP if before_number => {}
                CLUSTER | DISTRIBUTE | SORT if before_by => {}
                TOP | CLUSTER | DISTRIBUTE | SORT | DIV | GLOB | MATCH => {
                    word.keyword = Keyword::NoKeyword
                }
                _ => {}
            },
            _ => {}
        }
        (before_number, before_by) = (matches!(token, Token::Number(..)), keyword(token) == BY);
    }
}

/// In `SELECT 1 ON CONFLICT`, the parser takes ON for the name of the column. A WHERE ends the list.
fn end_select_list(tokens: &mut Vec<TokenWithSpan>) {
    use Keyword::{BY, CONFLICT, DISTINCT, DUPLICATE, FETCH, FROM, HAVING, LIMIT, OFFSET, ON};
    use Keyword::{SELECT, VALUES, WHERE, WINDOW};
    let (mut open, mut in_list, mut previous) = (0usize, false, (0, Keyword::NoKeyword));
    for place in 0..tokens.len() {
        let word = keyword(&tokens[place].token);
        match (&tokens[place].token, word) {
            (Token::Whitespace(_), _) => continue,
            (Token::LParen, _) => open += 1,
            (Token::RParen, _) => open = open.saturating_sub(1),
            _ if open > 0 => {}
            (_, SELECT) => in_list = true,
            (_, FROM) if previous.1 == DISTINCT => {}
            (_, FROM | WHERE | BY | HAVING | WINDOW | LIMIT | OFFSET | FETCH | VALUES) => {
                in_list = false
            }
            (_, CONFLICT | DUPLICATE) if in_list && previous.1 == ON => {
                let (on, span) = (previous.0, tokens[previous.0].span);
                let clause = ["WHERE", "TRUE"].map(Token::make_keyword);
                tokens.splice(on..on, clause.map(|word| TokenWithSpan::new(word, span)));
                return;
            }
            _ => {}
        }
        previous = (place, word);
    }
}

fn keyword(token: &Token) -> Keyword {
    if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword }
}

/// The parser needs to be told what `trim(LEADING FROM x)` takes off.
fn name_the_spaces(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    use Keyword::{BOTH, FROM, LEADING, TRAILING, TRIM};
    let (mut result, mut after_trim, mut is_open) =
        (Vec::with_capacity(tokens.len()), false, false);
    for token in tokens {
        match (&token.token, keyword(&token.token)) {
            (Token::Whitespace(_), _) => {}
            (_, BOTH | LEADING | TRAILING) if is_open => {}
            (other, word) => {
                if is_open && word == FROM {
                    result.push(TokenWithSpan::new(
                        Token::SingleQuotedString(" ".into()),
                        token.span,
                    ));
                }
                (after_trim, is_open) = (word == TRIM, after_trim && *other == Token::LParen);
            }
        }
        result.push(token);
    }
    result
}

/// In PostgreSQL these operators never end in a sign, so `x>-1` compares. The tokenizer reads `>-`.
fn split_off_signs(token: TokenWithSpan) -> Vec<TokenWithSpan> {
    let Token::CustomBinaryOperator(text) = &token.token else { return vec![token] };
    let (operator, signs) = text.split_at(text.trim_end_matches(['+', '-']).len());
    let operator = match operator {
        _ if signs.contains("--") => return vec![token],
        "<" => Token::Lt,
        "<=" => Token::LtEq,
        ">" => Token::Gt,
        ">=" => Token::GtEq,
        "<>" => Token::Neq,
        "->" => Token::Arrow,
        "->>" => Token::LongArrow,
        _ => return vec![token],
    };
    let signs = signs.chars().map(|sign| if sign == '-' { Token::Minus } else { Token::Plus });
    [operator].into_iter().chain(signs).map(|part| TokenWithSpan::new(part, token.span)).collect()
}

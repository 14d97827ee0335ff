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
    super::operands::name_set_operations(tokens)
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

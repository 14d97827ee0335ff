//! Tokens that the parser would misread, as tokens that it reads rightly.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) fn respell(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if tokens.iter().any(|token| matches!(token.token, Token::CustomBinaryOperator(_))) {
        tokens = tokens.into_iter().flat_map(split_off_signs).collect();
    }
    tokens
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

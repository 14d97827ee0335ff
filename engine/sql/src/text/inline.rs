//! Writing arguments into SQL that is kept as text, such as a subscription's. Each stays one value.

use std::fmt::Write;

use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::data::Value;
use freshet_storage::{Result, bail};

use super::{Tokens, parameter, parameters, quote_identifier, quote_literal};

/// Text has no type of its own, so it is read as whatever it is compared with.
fn literal(value: &Value) -> String {
    let text = quote_literal(&value.to_string());
    match (value, value.sql_type()) {
        (Value::Text(_), _) => text,
        (_, Some(sql_type)) => format!("CAST({text} AS {sql_type})"),
        (_, None) => "NULL".into(),
    }
}

/// `sql` with a literal for each parameter. `arguments` is given the parameters' names, if they
/// have any, and puts the values in their order.
pub fn inline_arguments(
    sql: &str,
    arguments: impl FnOnce(&[String]) -> Result<Vec<Value>>,
) -> Result<String> {
    let (tokens, names) = Tokens::with_names(sql)?;
    let (wanted, values) = (tokens.parameters()?, arguments(&names)?);
    if wanted != values.len() {
        bail!(
            UndefinedParameter,
            "the SQL has {wanted} parameters, and was given {}",
            values.len()
        );
    } else if wanted == 0 {
        return Ok(sql.into());
    }
    let mut text = String::new();
    for token in parameters::tokenize(sql)?.0 {
        _ = match &token.token {
            Token::Placeholder(name) => write!(text, " {} ", literal(&values[parameter(name)?])),
            Token::SingleQuotedString(it)
            | Token::EscapedStringLiteral(it)
            | Token::NationalStringLiteral(it)
            | Token::UnicodeStringLiteral(it) => write!(text, "{}", quote_literal(it)),
            Token::Word(word) if word.quote_style.is_some() => {
                write!(text, "{}", quote_identifier(&word.value))
            }
            other => write!(text, "{other}"),
        };
    }
    Ok(text)
}

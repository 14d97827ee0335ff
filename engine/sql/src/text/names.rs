//! Names as PostgreSQL reads them.

use datafusion::sql::sqlparser::ast::{Ident, ObjectName};
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Name, PUBLIC, Result, bail};

/// A name as it is stored: in lower case, unless it was quoted.
pub(crate) fn ident(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

/// Whether a token is this word, in any case and without quotes.
pub(crate) fn is_word(token: &Token, word: &str) -> bool {
    matches!(token, Token::Word(found) if found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word))
}

/// A stored name as a node of a syntax tree, which [`ident`] reads back unchanged.
pub(crate) fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

pub(super) fn parts(name: &ObjectName) -> Vec<String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(ident).collect()
}

/// The name of a table, a view or an index. Without a schema, it is in `public`.
pub(crate) fn relation_name(name: &ObjectName) -> Result<Name> {
    let parts = parts(name);
    if parts.iter().any(|part| part.is_empty() || part.contains('\0')) {
        bail!(Syntax, "a name must not be empty, or hold the character 0");
    }
    match &parts[..] {
        [bare] => Ok(Name::new(PUBLIC, bare)),
        [schema, bare] => Ok(Name::new(schema, bare)),
        _ => bail!(Syntax, "{name} has too many parts. Write table, or schema.table"),
    }
}

/// The name of a column, without a table.
pub(crate) fn simple_name(name: &ObjectName) -> Result<String> {
    match <[_; 1]>::try_from(parts(name)) {
        Ok([name]) => Ok(name),
        Err(_) => bail!(Syntax, "name the column {name} without its table"),
    }
}

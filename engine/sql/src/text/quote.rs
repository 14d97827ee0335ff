//! Writing a name or a text into SQL, so that it is read back as that and as nothing else.

/// A name as it is stored, in double quotes, for SQL that you write yourself. A dot is part of the
/// name, so quote a schema and its table apart.
pub fn quote_identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Text in single quotes, for the places in SQL that take no parameter.
///
/// A backslash is an ordinary character, as it is in PostgreSQL with `standard_conforming_strings`.
pub fn quote_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

//! Text that stays text: in SQL, in CSV and on a terminal.

use std::borrow::Cow;

fn enclosed(text: &str, quote: &str) -> String {
    [quote, &text.replace(quote, &quote.repeat(2)), quote].concat()
}

/// A name as it is stored, in SQL.
pub fn identifier(name: &str) -> String {
    enclosed(name, "\"")
}

/// Text as a string in SQL.
pub fn literal(text: &str) -> String {
    enclosed(text, "'")
}

/// Text as a field of CSV, in quotes.
pub fn csv_field(text: &str) -> String {
    enclosed(text, "\"")
}

/// Text with its control characters written as escapes.
pub fn printable(text: &str) -> Cow<'_, str> {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    if text.contains(char::is_control) { text.chars().map(escape).collect() } else { text.into() }
}

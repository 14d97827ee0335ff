//! The options of COPY, and writing rows in its three formats.

use freshetdb::{Column, Value};

use crate::server::fault::{Result, refuse};
use crate::server::values::{self, Form};
use crate::server::words::{Choice, Words};

/// What a binary COPY begins with. Flags and the length of an extension follow.
pub(super) const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
/// The bytes that the text format writes as a backslash and a letter.
pub(super) const ESCAPES: [(u8, u8); 6] =
    [(8, b'b'), (12, b'f'), (b'\n', b'n'), (b'\r', b'r'), (b'\t', b't'), (11, b'v')];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Text,
    Csv,
    Binary,
}

pub(in crate::server) struct Format {
    pub(super) kind: Kind,
    pub(super) delimiter: u8,
    pub(super) null: String,
    pub(super) has_header: bool,
    pub(super) quote: u8,
    pub(super) escape: u8,
}

pub(super) fn choices(words: &mut Words) -> Result<Vec<Choice>> {
    words.take("WITH");
    if words.take("(") { words.choices() } else { bare_choices(words) }
}

/// The options as they were written before PostgreSQL 9, which psql's manual still shows.
fn bare_choices(words: &mut Words) -> Result<Vec<Choice>> {
    let mut choices = Vec::new();
    while !words.is_at_end() {
        let name = words.name()?;
        choices.push(match &*name {
            "csv" | "binary" => Choice { name: "format".into(), value: Some(name) },
            "delimiter" | "null" | "quote" | "escape" | "encoding" => {
                words.take("AS");
                Choice { name, value: Some(words.value()?) }
            }
            _ => Choice { name, value: None },
        });
    }
    Ok(choices)
}

fn byte(choice: &Choice) -> Result<u8> {
    match choice.text()?.as_bytes() {
        &[byte] if !b"\r\n".contains(&byte) => Ok(byte),
        _ => refuse!("22023", "{} is one ASCII character, and no line end", choice.name),
    }
}

impl Format {
    pub fn text() -> Self {
        let (kind, null) = (Kind::Text, "\\N".into());
        Self { kind, delimiter: b'\t', null, has_header: false, quote: b'"', escape: b'"' }
    }

    pub(super) fn new(choices: &[Choice]) -> Result<Self> {
        let kind = choices.iter().rfind(|choice| choice.name == "format").map(Choice::text);
        let mut format = match &*kind.unwrap_or(Ok("text"))?.to_ascii_lowercase() {
            "text" => Self::text(),
            "csv" => Self { kind: Kind::Csv, delimiter: b',', null: String::new(), ..Self::text() },
            "binary" => Self { kind: Kind::Binary, ..Self::text() },
            other => refuse!("22023", "COPY has no format \"{other}\". Use text, csv or binary"),
        };
        let mut escape = None;
        for choice in choices {
            let is_utf8 = |name: &str| ["utf8", "utf-8"].contains(&&*name.to_ascii_lowercase());
            match (&*choice.name, format.kind) {
                // FREEZE is a hint about PostgreSQL's storage, which pgbench gives.
                ("format" | "freeze", _) => {}
                ("encoding", _) if is_utf8(choice.text()?) => {}
                ("encoding", _) => refuse!("0A000", "COPY's encoding is always UTF8"),
                ("delimiter", Kind::Text | Kind::Csv) => format.delimiter = byte(choice)?,
                ("null", Kind::Text | Kind::Csv) => format.null = choice.text()?.into(),
                ("header", Kind::Text | Kind::Csv) => format.has_header = choice.truth()?,
                ("quote", Kind::Csv) => format.quote = byte(choice)?,
                ("escape", Kind::Csv) => escape = Some(byte(choice)?),
                (other, _) => {
                    refuse!("0A000", "COPY has no option \"{other}\" for this format and direction")
                }
            }
        }
        format.escape = escape.unwrap_or(format.quote);
        let Self { kind, delimiter, quote, .. } = format;
        let is_taken = match kind {
            Kind::Csv => delimiter == quote,
            _ => matches!(delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9'),
        };
        if is_taken {
            refuse!("22023", "the delimiter '{}' has another meaning", char::from(delimiter));
        } else if format.null.bytes().any(|byte| {
            [delimiter, b'\r', b'\n'].contains(&byte) || kind == Kind::Csv && byte == quote
        }) {
            refuse!(
                "22023",
                "the text for NULL cannot hold the delimiter, the quote or a line end"
            );
        }
        Ok(format)
    }

    pub(super) fn form(&self) -> Form {
        if self.kind == Kind::Binary { Form::Binary } else { Form::Text }
    }

    /// Writes what comes before the first row.
    pub(super) fn write_start(&self, columns: &[Column], out: &mut Vec<u8>) {
        if self.kind == Kind::Binary {
            out.extend(SIGNATURE.iter().chain(&[0; 8]));
        } else if self.has_header {
            self.write_row(&Vec::from_iter(columns.iter().map(|it| it.name().into())), out);
        }
    }

    pub fn write_row(&self, row: &[Value], out: &mut Vec<u8>) {
        if self.kind == Kind::Binary {
            out.extend((row.len() as i16).to_be_bytes());
            return row.iter().for_each(|value| values::write_field(value, Form::Binary, out));
        }
        let mut text = Vec::new();
        for (place, value) in row.iter().enumerate() {
            out.extend((place > 0).then_some(self.delimiter));
            if value.is_null() {
                out.extend(self.null.as_bytes());
                continue;
            }
            text.clear();
            values::write_text(value, &mut text);
            match self.kind {
                Kind::Csv => self.write_quoted(&text, out),
                _ => self.write_escaped(&text, out),
            }
        }
        out.push(b'\n');
    }

    fn write_escaped(&self, text: &[u8], out: &mut Vec<u8>) {
        for &byte in text {
            match ESCAPES.iter().find(|(plain, _)| byte < b' ' && *plain == byte) {
                Some(&(_, letter)) => out.extend([b'\\', letter]),
                None if byte == b'\\' || byte == self.delimiter => out.extend([b'\\', byte]),
                None => out.push(byte),
            }
        }
    }

    fn write_quoted(&self, text: &[u8], out: &mut Vec<u8>) {
        let is_special = |byte: &u8| [self.delimiter, self.quote, b'\r', b'\n'].contains(byte);
        if text != self.null.as_bytes() && text != b"\\." && !text.iter().any(is_special) {
            return out.extend(text);
        }
        out.push(self.quote);
        for &byte in text {
            out.extend((byte == self.quote || byte == self.escape).then_some(self.escape));
            out.push(byte);
        }
        out.push(self.quote);
    }
}

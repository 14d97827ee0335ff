//! The records of a CSV file, as RFC 4180 has them, with any delimiter and any line end.
//!
//! The `csv` crate does not say whether a field was quoted, which decides between NULL and text,
//! and it takes a quote that is never closed for one long field.

use super::{Cell, Kind, Record, Text, count_lines};
use crate::files::Result;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    /// Whether spaces after a delimiter belong to it.
    pub is_spaced: bool,
}

/// The extent of a record.
pub struct Span {
    /// Its bytes without its line end, and with it.
    pub bytes: usize,
    pub next: usize,
    pub lines: u64,
    has_escapes: bool,
    pub fault: Option<(usize, &'static str)>,
}

impl Dialect {
    /// Finds the fields of the record that `bytes` start with. It is `None` if there may be more to it.
    ///
    /// A field with a stray quote is taken as a bare one, so that it does not swallow the next lines.
    pub fn scan(self, bytes: &[u8], is_whole: bool, cells: &mut Vec<Cell>) -> Option<Span> {
        let ends_field = |byte: &u8| *byte == self.delimiter || matches!(byte, b'\n' | b'\r');
        let past_spaces = |at: usize| {
            at + bytes[at..].iter().take_while(|&&it| it == b' ' && it != self.delimiter).count()
        };
        let (mut span, mut at) =
            (Span { bytes: 0, next: 0, lines: 1, has_escapes: false, fault: None }, 0);
        cells.clear();
        bytes.first()?;
        loop {
            if self.is_spaced && at > 0 {
                at = past_spaces(at);
            }
            let mut quoted = None;
            if bytes.get(at) == Some(&b'"') {
                let fault = match closing_quote(bytes, at + 1, &mut span.has_escapes) {
                    Some(end) if bytes.get(past_spaces(end + 1)).is_none_or(ends_field) => {
                        quoted = Some(Cell { kind: Kind::Quoted, start: at + 1, end });
                        None
                    }
                    // Many files with tabs have no quoting, so their quotes are text.
                    Some(_) if self.delimiter == b'\t' => None,
                    Some(_) => {
                        Some("text follows a closing quote. A quote inside quotes is written twice")
                    }
                    None if is_whole => Some("a quote is never closed"),
                    None => return None,
                };
                span.fault = span.fault.or(fault.map(|fault| (cells.len(), fault)));
            }
            if let Some(cell) = quoted {
                span.lines += count_lines(&bytes[cell.start..cell.end]);
                at = past_spaces(cell.end + 1);
                cells.push(cell);
            } else {
                let end =
                    bytes[at..].iter().position(ends_field).map_or(bytes.len(), |len| at + len);
                cells.push(Cell { kind: Kind::Bare, start: at, end });
                at = end;
            }
            let line_end = match bytes[at..] {
                [] | [b'\r'] if !is_whole => return None,
                [] => 0,
                [b'\r', b'\n', ..] => 2,
                [b'\r' | b'\n', ..] => 1,
                _ => {
                    at += 1;
                    continue;
                }
            };
            return Some(Span { bytes: at, next: at + line_end, ..span });
        }
    }

    /// Reads the next record, blank or not.
    pub fn read(self, text: &mut Text, record: &mut Record) -> Result<bool> {
        let span = loop {
            match self.scan(text.pending(), text.is_whole(), &mut record.cells) {
                Some(span) => break span,
                None if text.fill()? => {}
                None => return Ok(false),
            }
        };
        record.begin(text, span.bytes);
        text.consume(span.next, span.lines);
        if record.text.len() != span.bytes {
            // Decoding has moved the fields.
            self.scan(record.text.as_bytes(), true, &mut record.cells);
        }
        if let Some((place, fault)) = span.fault {
            record.blame(Some(place), fault);
        }
        for place in (0..record.cells.len()).take_while(|_| span.has_escapes) {
            if let (Kind::Quoted, field) = record.field(place)
                && field.contains('"')
            {
                let field = field.replace("\"\"", "\"");
                record.cells[place] = record.rewritten(Kind::Quoted, &field);
            }
        }
        Ok(true)
    }
}

fn closing_quote(bytes: &[u8], mut at: usize, has_escapes: &mut bool) -> Option<usize> {
    loop {
        at += bytes[at..].iter().position(|&byte| byte == b'"')?;
        if bytes.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        (*has_escapes, at) = (true, at + 2);
    }
}

/// The rows below a header.
#[derive(Clone)]
pub struct Csv {
    pub dialect: Dialect,
    pub names: Vec<String>,
    pub header_line: u64,
    /// The fields of a row that has empty ones after the last name, as the header or the first row has.
    pub padded_width: usize,
    pub quotes_all: bool,
    /// The line of the last row, if that starts with a word such as "Total".
    pub total_line: Option<u64>,
}

impl Csv {
    pub fn read(
        &mut self,
        text: &mut Text,
        record: &mut Record,
        blank_rows: &mut u64,
    ) -> Result<bool> {
        while self.dialect.read(text, record)? {
            // `""` is empty text, unless every field has quotes.
            let is_empty = |place| {
                let (kind, field) = record.field(place);
                (kind == Kind::Bare || self.quotes_all) && field.trim_ascii_start().is_empty()
            };
            let (width, named) = (record.width(), self.names.len());
            if (0..width).all(is_empty) {
                *blank_rows += 1;
                continue;
            }
            let first = record.field(0).1;
            let is_total = ["total", "totals", "grand total", "sum"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(first));
            self.total_line = is_total.then_some(record.line);
            if width != named && (width != self.padded_width || !(named..width).all(is_empty)) {
                let fault = format!(
                    "wrong number of fields: the row has {width}, and the header has {named}"
                );
                record.blame((width < named).then_some(width), fault);
            }
            return Ok(true);
        }
        Ok(false)
    }
}

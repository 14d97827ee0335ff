//! Cutting JSON into its rows: the items of an array, lines, or objects one after another.
//!
//! This only counts brackets, so that an array need not fit in memory and a broken line does not
//! spoil the next. `serde_json` then reads each row.

use super::{Record, Text, count_lines};
use crate::files::{FileError, Result};

#[derive(Clone)]
pub struct Json {
    pub is_array: bool,
    /// Whether a row ends with its line, whatever brackets are open.
    is_lines: bool,
    is_closed: bool,
}

impl Json {
    pub fn new(start: &[u8]) -> Self {
        let mut lines = start
            .trim_ascii_start()
            .split(|byte| matches!(byte, b'\n' | b'\r'))
            .filter(|it| !it.is_empty());
        let (first, second) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
        let is_array = first.starts_with(b"[");
        let is_lines =
            !is_array && (first.trim_ascii_end().ends_with(b"}") || second.starts_with(b"{"));
        Self { is_array, is_lines, is_closed: true }
    }

    /// Reads the text of the next row.
    pub fn read(&mut self, text: &mut Text, record: &mut Record) -> Result<bool> {
        loop {
            let bytes = text.pending();
            let is_gap = |byte: &&u8| {
                byte.is_ascii_whitespace()
                    || **byte == b','
                    || self.is_array && matches!(byte, b'[' | b']')
            };
            let mut gap = &bytes[..bytes.iter().take_while(is_gap).count()];
            let (row, is_whole) = (&bytes[gap.len()..], text.is_whole());
            if row.is_empty() && !is_whole {
                // Its line feed may be yet to come.
                gap = gap.strip_suffix(b"\r").unwrap_or(gap);
            }
            let length = self.length(row).or((is_whole && !row.is_empty()).then_some(row.len()));
            if let Some(&last) = gap.trim_ascii_end().last() {
                self.is_closed = last == b']';
            }
            text.consume(gap.len(), count_lines(gap));
            if let Some(length) = length {
                record.begin(text, length);
                text.consume(length, count_lines(record.text.as_bytes()));
                self.is_closed = false;
                return Ok(true);
            } else if text.fill()? {
                continue;
            } else if self.is_array && !self.is_closed {
                return Err(FileError::new(
                    "the array is never closed, so the file may be cut short",
                )
                .at(text.place.lines + 1));
            }
            return Ok(false);
        }
    }

    /// The length of the row that `bytes` start with, if it ends in them.
    fn length(&self, bytes: &[u8]) -> Option<usize> {
        let (mut depth, mut is_in_string, mut is_escaped) = (0usize, false, false);
        for (at, &byte) in bytes.iter().enumerate() {
            match byte {
                b'\n' | b'\r' if self.is_lines || is_in_string || depth == 0 => return Some(at),
                _ if is_escaped => is_escaped = false,
                b'\\' if is_in_string => is_escaped = true,
                b'"' => is_in_string = !is_in_string,
                _ if is_in_string => {}
                b',' | b']' if depth == 0 && self.is_array => return Some(at),
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth == 1 && matches!(bytes[0], b'{' | b'[') => {
                    return Some(at + 1);
                }
                b'}' | b']' => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        None
    }
}

/// The first object in `start`, or nothing if it does not end there.
pub(super) fn first_object(start: &[u8]) -> &[u8] {
    let from = &start[start.iter().position(|&byte| byte == b'{').unwrap_or(0)..];
    &from[..Json::new(start).length(from).unwrap_or(0)]
}

/// Says what is wrong with a row. `serde_json` counts lines from the row's start, so its count is left out.
pub fn malformed(cause: serde_json::Error) -> String {
    let message = cause.to_string();
    let what = message.rsplit_once(" at line ").map_or(&*message, |(what, _)| what);
    match cause.line() {
        0 | 1 => format!("the JSON is malformed: {what}, at byte {} of the row", cause.column()),
        line => format!("the JSON is malformed: {what}, in line {line} of the row"),
    }
}

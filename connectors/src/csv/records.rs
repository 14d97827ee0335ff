//! The records of a CSV file, as RFC 4180 has them.
//!
//! The `csv` crate does not say whether a field was quoted, which decides between NULL and text,
//! and it takes a quote that is never closed for one long field.

use std::io::{self, BufRead, Read};
use std::ops::Range;

const MAX_RECORD_BYTES: usize = 128 << 20;

/// One record. Its buffers are used again for the next.
#[derive(Default)]
pub(super) struct Record {
    /// The line that it starts on, from 1.
    pub line: u64,
    text: Vec<u8>,
    fields: Vec<(Range<usize>, bool)>,
}

pub(super) struct Field<'a> {
    pub bytes: &'a [u8],
    pub quoted: bool,
}

impl Record {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields
            .iter()
            .map(|(range, quoted)| Field { bytes: &self.text[range.clone()], quoted: *quoted })
    }
}

pub(super) struct Records<R> {
    input: R,
    lines: u64,
    /// The raw bytes of the record being read.
    raw: Vec<u8>,
}

impl<R: BufRead> Records<R> {
    pub fn new(input: R) -> Self {
        Self { input, lines: 0, raw: Vec::new() }
    }

    /// Reads the next record that is not a blank line, and says whether there was one. After an
    /// error, `record` has the fields before the one to blame.
    pub fn read(&mut self, record: &mut Record) -> io::Result<bool> {
        record.text.clear();
        record.fields.clear();
        loop {
            self.raw.clear();
            record.line = self.lines + 1;
            if !self.read_line()? {
                return Ok(false);
            } else if !matches!(&self.raw[..], b"\n" | b"\r\n") {
                break;
            }
        }
        let mut at = 0;
        loop {
            let (start, quoted) = (record.text.len(), self.raw.get(at) == Some(&b'"'));
            if quoted {
                at = self.read_quoted(at + 1, &mut record.text)?;
            } else {
                let field =
                    self.raw[at..].split(|byte| matches!(byte, b',' | b'\r' | b'\n')).next();
                record.text.extend_from_slice(field.unwrap_or_default());
                at += record.text.len() - start;
            }
            let more = match &self.raw[at..] {
                [b',', ..] => true,
                [] | b"\n" | b"\r\n" | b"\r" => false,
                [b'\r', ..] => {
                    return Err(invalid(
                        "a carriage return stands alone. Save the file with LF or CRLF line ends",
                    ));
                }
                _ => {
                    return Err(invalid(
                        "text follows a closing quote. Fields are separated by commas, and a quote inside quotes is written twice",
                    ));
                }
            };
            record.fields.push((start..record.text.len(), quoted));
            at += 1;
            if !more {
                return Ok(true);
            }
        }
    }

    /// Reads the text inside quotes from `at` on, and returns the place after the closing quote.
    fn read_quoted(&mut self, mut at: usize, text: &mut Vec<u8>) -> io::Result<usize> {
        loop {
            let run = self.raw[at..].split(|&byte| byte == b'"').next().unwrap_or_default();
            text.extend_from_slice(run);
            at += run.len();
            match &self.raw[at..] {
                [b'"', b'"', ..] => {
                    text.push(b'"');
                    at += 2;
                }
                [b'"', ..] => return Ok(at + 1),
                _ => self
                    .read_line()?
                    .then_some(())
                    .ok_or_else(|| invalid("a quote is never closed"))?,
            }
        }
    }

    fn read_line(&mut self) -> io::Result<bool> {
        let room = MAX_RECORD_BYTES + 1 - self.raw.len();
        let read = (&mut self.input).take(room as u64).read_until(b'\n', &mut self.raw)?;
        self.lines += 1;
        if self.lines == 1 {
            match self.raw[..] {
                [0xef, 0xbb, 0xbf, ..] => _ = self.raw.drain(..3),
                [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
                    return Err(invalid("the file is UTF-16. Save it as UTF-8"));
                }
                [0x1f, 0x8b, ..] => return Err(invalid("the file is gzipped. Unpack it first")),
                _ => {}
            }
        }
        if read == room {
            return Err(invalid(&format!(
                "a record is over the limit of {} MiB",
                MAX_RECORD_BYTES >> 20
            )));
        }
        Ok(read > 0)
    }
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

//! Cuts the data of a COPY into records and fields. Its messages may end anywhere.

use std::ops::Range;

use bytes::{Buf, Bytes};
use pgwire::messages::PgWireFrontendMessage as Received;

use super::format::{ESCAPES, Format, Kind, SIGNATURE};
use crate::server::fault::{Fault, Result, fault, refuse};
use crate::server::wire::Wire;

const MAX_RECORD_BYTES: usize = 128 << 20;
/// More than any table has. It keeps a line of nothing but delimiters from filling memory.
const MAX_FIELDS: usize = i16::MAX as usize;

pub(super) struct Records<'a> {
    wire: &'a mut Wire,
    format: &'a Format,
    /// What is left of the last message, or `None` after CopyDone.
    chunk: Option<Bytes>,
    /// The record as it came.
    raw: Vec<u8>,
    /// Its fields, one after another, and where each is that is not NULL.
    text: Vec<u8>,
    fields: Vec<Option<Range<usize>>>,
}

fn malformed(what: &str) -> Fault {
    fault!("22P04", "{what}")
}

impl<'a> Records<'a> {
    pub fn new(wire: &'a mut Wire, format: &'a Format) -> Self {
        let (raw, text, fields) = Default::default();
        Self { wire, format, chunk: Some(Bytes::new()), raw, text, fields }
    }

    /// Reads what comes before the first row.
    pub fn start(&mut self) -> Result<()> {
        if self.format.kind != Kind::Binary {
            return if self.format.has_header { self.advance().map(drop) } else { Ok(()) };
        }
        let Some(mut rest) = self.read_exact(SIGNATURE.len() + 8)?.strip_prefix(SIGNATURE) else {
            return Err(malformed("the data lacks the signature of a binary COPY"));
        };
        let (flags, extension) = (rest.get_u32(), rest.get_u32());
        if flags >> 16 != 0 {
            return Err(malformed("the binary COPY has flags that are unknown"));
        }
        self.read_exact(extension as usize).map(drop)
    }

    /// Reads the next record, and says whether there was one.
    pub fn advance(&mut self) -> Result<bool> {
        self.raw.clear();
        self.text.clear();
        self.fields.clear();
        let has_record = match self.format.kind {
            Kind::Binary => self.read_binary()?,
            _ => self.read_line()? && !matches!(&*self.raw, b"\\.\n" | b"\\.\r\n" | b"\\."),
        };
        match self.format.kind {
            Kind::Text if has_record => self.read_text()?,
            Kind::Csv if has_record => self.read_csv()?,
            _ => {}
        }
        // PostgreSQL drops what follows the mark of the end, and so can lose rows without a word.
        while !has_record && let Some(chunk) = self.chunk()? {
            if !std::mem::take(chunk).trim_ascii().is_empty() {
                return Err(malformed("data follows the mark of its end"));
            }
        }
        Ok(has_record)
    }

    pub fn fields(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> {
        self.fields.iter().map(|range| range.clone().map(|range| &self.text[range]))
    }

    /// Some bytes, unless the data has ended.
    fn chunk(&mut self) -> Result<Option<&mut Bytes>> {
        while self.chunk.as_ref().is_some_and(Bytes::is_empty) {
            match self.wire.receive()? {
                Received::CopyData(message) => self.chunk = Some(message.data),
                Received::CopyDone(_) => self.chunk = None,
                Received::CopyFail(it) => {
                    refuse!("57014", "the client gave up the COPY: {}", it.message)
                }
                // Some drivers send these before they know that the statement is a COPY.
                Received::Sync(_) | Received::Flush(_) => {}
                _ => return Err(Fault::breach("the message is out of place in a COPY")),
            }
        }
        Ok(self.chunk.as_mut())
    }

    fn keep(&mut self, bytes: &[u8]) -> Result<()> {
        if self.raw.len() + bytes.len() > MAX_RECORD_BYTES {
            refuse!("54000", "a row is over the limit of {} MiB", MAX_RECORD_BYTES >> 20);
        }
        self.raw.extend(bytes);
        Ok(())
    }

    /// Adds a line to the record, and says whether there was one.
    fn read_line(&mut self) -> Result<bool> {
        let before = self.raw.len();
        while let Some(chunk) = self.chunk()? {
            let end = chunk.iter().position(|&byte| byte == b'\n');
            let part = chunk.split_to(end.map_or(chunk.len(), |end| end + 1));
            self.keep(&part)?;
            if end.is_some() {
                break;
            }
        }
        Ok(self.raw.len() > before)
    }

    /// Adds `count` bytes to the record, and gives them.
    fn read_exact(&mut self, count: usize) -> Result<&[u8]> {
        let start = self.raw.len();
        while let missing @ 1.. = count - (self.raw.len() - start) {
            let chunk = self.chunk()?.ok_or_else(|| malformed("the data ends within a row"))?;
            let part = chunk.split_to(missing.min(chunk.len()));
            self.keep(&part)?;
        }
        Ok(&self.raw[start..])
    }

    fn read_binary(&mut self) -> Result<bool> {
        if self.chunk()?.is_none() {
            return Ok(false);
        }
        let Ok(count) = usize::try_from(self.read_exact(2)?.get_i16()) else { return Ok(false) };
        for _ in 0..count {
            let length = usize::try_from(self.read_exact(4)?.get_i32()).ok();
            let start = self.raw.len();
            self.read_exact(length.unwrap_or(0))?;
            self.fields.push(length.map(|length| start..start + length));
        }
        std::mem::swap(&mut self.raw, &mut self.text);
        Ok(true)
    }

    /// If a field ends at `at`, ends it and says whether another follows. It began at `start`, in the
    /// record and in `text`.
    fn end_field(&mut self, start: (usize, usize), at: usize) -> Result<Option<bool>> {
        let has_more = match &self.raw[at..] {
            [] | b"\n" | b"\r\n" => false,
            [b'\r', ..] => return Err(malformed("a carriage return stands alone")),
            [byte, ..] if *byte == self.format.delimiter => true,
            _ => return Ok(None),
        };
        if self.fields.len() == MAX_FIELDS {
            refuse!("54000", "a row is over the limit of {MAX_FIELDS} fields");
        }
        let is_null = self.raw[start.0..at] == *self.format.null.as_bytes();
        self.fields.push((!is_null).then_some(start.1..self.text.len()));
        Ok(Some(has_more))
    }

    /// Cuts the record into fields. `step` reads what is no end of one, and gives the place after it.
    fn split(&mut self, step: fn(&mut Self, usize) -> Result<usize>) -> Result<()> {
        let (mut start, mut at) = ((0, 0), 0);
        loop {
            match self.end_field(start, at)? {
                None => at = step(self, at)?,
                Some(false) => return Ok(()),
                Some(true) => (start, at) = ((at + 1, self.text.len()), at + 1),
            }
        }
    }

    fn read_text(&mut self) -> Result<()> {
        self.split(|records, at| {
            let (byte, length) = match &records.raw[at..] {
                [b'\\', rest @ ..] => unescape(rest),
                rest => (rest[0], 1),
            };
            records.text.push(byte);
            // A line end after a backslash is data, so the record goes on.
            if records.raw[at + length - 1] == b'\n' {
                records.read_line()?;
            }
            Ok(at + length)
        })
    }

    fn read_csv(&mut self) -> Result<()> {
        self.split(|records, mut at| {
            let &Format { quote, escape, .. } = records.format;
            if records.raw[at] != quote {
                records.text.push(records.raw[at]);
                return Ok(at + 1);
            }
            at += 1;
            loop {
                let (byte, length) = match records.raw[at..] {
                    [first, next, ..] if first == escape && [quote, escape].contains(&next) => {
                        (next, 2)
                    }
                    [first, ..] if first == quote => return Ok(at + 1),
                    [first, ..] => (first, 1),
                    [] => match records.read_line()? {
                        true => continue,
                        false => return Err(malformed("a quote is never closed")),
                    },
                };
                records.text.push(byte);
                at += length;
            }
        })
    }
}

/// The byte that a backslash stands for with `rest` after it, and the length of the two.
fn unescape(rest: &[u8]) -> (u8, usize) {
    let number = |digits: &[u8], radix, most| {
        let digits = digits.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
        digits.fold((0, 0), |(sum, count), digit| (sum * radix + digit, count + 1))
    };
    let (code, length) = match rest {
        [] => (b'\\'.into(), 0),
        [b'0'..=b'7', ..] => number(rest, 8, 3),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
            let (code, count) = number(&rest[1..], 16, 2);
            (code, count + 1)
        }
        [other, ..] => {
            let named = ESCAPES.iter().find(|(_, letter)| letter == other);
            (named.map_or(*other, |(plain, _)| *plain).into(), 1)
        }
    };
    (code as u8, length + 1)
}

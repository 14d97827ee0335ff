//! A file or a pipe as a window of bytes that slides forward, and can be opened a second time.
//!
//! Gzip is unpacked, and UTF-16 becomes UTF-8, before the window. A file is read again from the
//! disk. A pipe is copied to a temporary file, but only when that is asked for, and from there on.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};
use std::rc::Rc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::charset::Charset;
use crate::files::{FileError, Result};

const WINDOW_BYTES: usize = 256 << 10;
const MAX_RECORD_BYTES: usize = 128 << 20;

/// Its magic, and the first byte of a page's header or of the footer.
pub const PARQUET_START: &[u8] = b"PAR1\x15";

type Reader<'a> = Box<dyn Read + 'a>;

pub enum Input<'a> {
    File(File),
    Pipe(Reader<'a>),
}

/// A place in the text, by what comes before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub bytes: u64,
    pub lines: u64,
}

/// What stands between the stored bytes and the text.
#[derive(Clone, Copy, Default, PartialEq)]
struct Packing {
    is_gzipped: bool,
    /// An encoding in which a byte that looks like a comma may be none.
    wide: Option<&'static Encoding>,
}

/// A reader of a file that others read too.
#[derive(Clone)]
struct Stored {
    file: Rc<File>,
    at: Rc<Cell<u64>>,
    /// The place in the text of the file's first byte.
    base: u64,
}

impl Read for Stored {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self.file).seek(SeekFrom::Start(self.at.get()))?;
        (&*self.file).read(buffer).inspect(|&read| self.at.set(self.at.get() + read as u64))
    }
}

pub struct Text<'a> {
    reader: Reader<'a>,
    stored: Option<Stored>,
    packing: Packing,
    window: Vec<u8>,
    start: usize,
    has_ended: bool,
    /// Whether more may be written after its end.
    is_growing: bool,
    pub place: Place,
    pub charset: Charset,
}

impl<'a> Text<'a> {
    pub fn open(
        input: Input<'a>,
        encoding: Option<&'static Encoding>,
        is_growing: bool,
    ) -> Result<Self> {
        let (raw, stored): (Reader, _) = match input {
            Input::File(file) if file.metadata()?.is_file() => {
                let stored = Stored { file: file.into(), at: Rc::default(), base: 0 };
                (Box::new(stored.clone()), Some(stored))
            }
            Input::File(device) => (Box::new(device), None),
            Input::Pipe(pipe) => (pipe, None),
        };
        let (head, raw) = peek(raw)?;
        let is_gzipped = head.starts_with(b"\x1f\x8b");
        let (head, unpacked) = peek(gunzip(raw, is_gzipped))?;
        let encoding = match (Encoding::for_bom(&head), &head[..]) {
            (Some((marked, _)), _) => Some(marked),
            (_, PARQUET_START) => None,
            (_, [1..=255, 0, 1..=255, 0, ..]) => encoding.or(Some(UTF_16LE)),
            (_, [0, 1..=255, 0, 1..=255, ..]) => encoding.or(Some(UTF_16BE)),
            _ => encoding,
        };
        let wide = encoding.filter(|it| *it != UTF_8 && !it.is_single_byte());
        let mut text = Self {
            reader: narrow(unpacked, wide),
            stored,
            packing: Packing { is_gzipped, wide },
            window: Vec::new(),
            start: 0,
            has_ended: false,
            is_growing,
            place: Place::default(),
            charset: Charset::new(wide.map(|_| UTF_8).or(encoding)),
        };
        text.fill()?;
        if text.pending().starts_with("\u{feff}".as_bytes()) {
            text.consume(3, 0);
        }
        Ok(text)
    }

    /// The bytes in the window that have not been consumed.
    pub fn pending(&self) -> &[u8] {
        &self.window[self.start..]
    }

    /// Whether nothing will ever follow the pending bytes.
    pub fn is_whole(&self) -> bool {
        self.has_ended && !self.is_growing
    }

    /// Whether a place in the text is that place in a file.
    pub fn is_plain_file(&self) -> bool {
        self.stored.as_ref().is_some_and(|it| it.base == 0) && self.packing == Packing::default()
    }

    pub fn is_pipe(&self) -> bool {
        self.stored.is_none()
    }

    pub fn consume(&mut self, bytes: usize, lines: u64) {
        self.start += bytes;
        self.place =
            Place { bytes: self.place.bytes + bytes as u64, lines: self.place.lines + lines };
    }

    /// Puts the first `bytes` that are pending in `out`, as UTF-8.
    pub fn decode(&mut self, bytes: usize, out: &mut String) -> Result<(), &'static str> {
        self.charset.decode(&self.window[self.start..][..bytes], out)
    }

    /// Reads more, unless the end had been reached. The window doubles, so a long record is scanned few times.
    pub fn fill(&mut self) -> Result<bool> {
        if self.has_ended {
            return Ok(false);
        }
        self.window.drain(..std::mem::take(&mut self.start));
        let (held, line) = (self.window.len(), self.place.lines + 1);
        if held > MAX_RECORD_BYTES {
            let limit = MAX_RECORD_BYTES >> 20;
            return Err(FileError::new(format!(
                "a record is over the limit of {limit} MiB. Is a quote or a bracket never closed?"
            ))
            .at(line));
        }
        let wanted = held.max(WINDOW_BYTES).min(MAX_RECORD_BYTES + 1 - held);
        self.window.reserve_exact(wanted);
        let read = self.reader.by_ref().take(wanted as u64).read_to_end(&mut self.window);
        self.has_ended = read.map_err(|cause| self.unreadable(cause))? < wanted;
        Ok(true)
    }

    fn unreadable(&self, cause: io::Error) -> FileError {
        match self.packing.is_gzipped && cause.raw_os_error().is_none() {
            true => FileError::new(format!("the gzipped file is damaged or cut short: {cause}")),
            false => cause.into(),
        }
    }

    /// The part of the file that has been read.
    pub fn share(&self) -> Option<f64> {
        let stored = self.stored.as_ref()?;
        Some(stored.at.get() as f64 / stored.file.metadata().ok()?.len().max(1) as f64)
    }

    /// A second reader, from `place`. A pipe can only give one from where it is now.
    pub fn again(&mut self, place: Place) -> Result<Text<'a>> {
        let stored = match self.stored.clone() {
            Some(stored) => stored,
            None => {
                let stored =
                    Stored { file: self.spool()?.into(), at: Rc::default(), base: place.bytes };
                self.packing = Packing::default();
                *self = self.reading(stored.clone(), place)?;
                stored
            }
        };
        self.reading(stored, place)
    }

    /// Goes on at `place` in `file`, which is this one, grown.
    pub fn resume(&mut self, file: File, place: Place) -> Result<()> {
        *self = self.reading(Stored { file: file.into(), at: Rc::default(), base: 0 }, place)?;
        Ok(())
    }

    /// All the bytes, of which none may have been consumed, as a file.
    pub fn into_file(mut self) -> Result<File> {
        match &self.stored {
            Some(stored) if self.is_plain_file() => Ok(stored.file.try_clone()?),
            _ => self.spool(),
        }
    }

    fn spool(&mut self) -> Result<File> {
        let no_room = |cause| {
            FileError::new(format!("cannot copy the input to a temporary file in TMPDIR: {cause}"))
        };
        let mut file = tempfile::tempfile().map_err(no_room)?;
        loop {
            file.write_all(self.pending()).map_err(no_room)?;
            self.start = self.window.len();
            if !self.fill()? {
                return Ok(file);
            }
        }
    }

    fn reading(&self, stored: Stored, place: Place) -> Result<Text<'a>> {
        let (packing, before) = (self.packing, place.bytes - stored.base);
        let sought = if packing == Packing::default() { before } else { 0 };
        let stored = Stored { at: Rc::new(Cell::new(sought)), ..stored };
        let mut reader = narrow(gunzip(Box::new(stored.clone()), packing.is_gzipped), packing.wide);
        io::copy(&mut reader.by_ref().take(before - sought), &mut io::sink())?;
        let (stored, window) = (Some(stored), Vec::new());
        Ok(Text { reader, stored, window, start: 0, has_ended: false, place, ..*self })
    }
}

fn peek(mut reader: Reader<'_>) -> io::Result<(Vec<u8>, Reader<'_>)> {
    let mut head = Vec::new();
    reader.by_ref().take(PARQUET_START.len() as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(reader))))
}

fn gunzip(reader: Reader<'_>, is_gzipped: bool) -> Reader<'_> {
    if is_gzipped { Box::new(MultiGzDecoder::new(reader)) } else { reader }
}

fn narrow<'a>(reader: Reader<'a>, wide: Option<&'static Encoding>) -> Reader<'a> {
    match wide {
        Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(wide).build(reader)),
        None => reader,
    }
}

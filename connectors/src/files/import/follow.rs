//! Importing a file as it grows.
//!
//! Each commit stores the position after its last row, so a new run goes on exactly there. A position
//! has a checksum of the file's start and of what comes just before it, which tells a file that has
//! grown from one that has been replaced.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use flate2::CrcReader;

use super::load::{BATCH_ROWS, Load};
use super::writer::Writer;
use super::{Import, Imported};
use crate::files::database::{Field, Target};
use crate::files::read::{self, Input, Place, Record, Records};
use crate::files::{FileError, FileFormat, Result};

const POLL: Duration = Duration::from_millis(100);
const COMMIT_ROWS: u64 = 8 * BATCH_ROWS as u64;
const CHECKED_BYTES: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
struct Position {
    place: Place,
    checksum: u32,
}

impl Position {
    fn of(mut file: &File, place: Place) -> io::Result<Self> {
        let (length, mut checksum) = (place.bytes.min(CHECKED_BYTES), flate2::Crc::new());
        for start in [0, place.bytes - length] {
            file.seek(SeekFrom::Start(start))?;
            let mut part = CrcReader::new(file.take(length));
            io::copy(&mut part, &mut io::sink())?;
            checksum.combine(part.crc());
        }
        Ok(Self { place, checksum: checksum.sum() })
    }

    fn parse(text: &str) -> Option<Self> {
        let ["line", lines, "byte", bytes, "check", checksum] = Vec::from_iter(text.split(' '))[..]
        else {
            return None;
        };
        let place = Place { lines: lines.parse().ok()?, bytes: bytes.parse().ok()? };
        Some(Self { place, checksum: u32::from_str_radix(checksum, 16).ok()? })
    }

    fn verify(self, file: &File) -> Result<()> {
        if Self::of(file, self.place)? != self {
            let problem = format!(
                "the first {} lines are not those that were imported, so the file has been replaced or cut short",
                self.place.lines
            );
            return Err(FileError::new(format!(
                "{problem}. Pass --restart to import it from its top"
            )));
        }
        Ok(())
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {} byte {} check {:08x}", self.place.lines, self.place.bytes, self.checksum)
    }
}

pub fn run(
    options: &Import,
    mut target: Target,
    path: &Path,
    watcher: &mut dyn FnMut(&Imported) -> ControlFlow<()>,
) -> Result<Imported> {
    let (mut file, columns) = (options.open(path)?, target.columns.clone());
    let name = path.canonicalize()?.to_string_lossy().into_owned();
    let mut stored = target.position(&name)?;
    // The rows that a position stands for went with their table.
    let resumed =
        stored.as_deref().filter(|_| columns.is_some() && !options.restarts).map(|text| {
            let position = Position::parse(text).ok_or_else(|| {
                FileError::new(format!("the stored position {text:?} is malformed. Pass --restart"))
            })?;
            position.verify(&file).map(|()| position)
        });
    let (resumed, mut writer) = (resumed.transpose()?, Writer::new(options, target, "line"));
    writer.is_resumed = resumed.is_some();
    let records = loop {
        match begin(options, path, &file, columns.as_deref())? {
            Some(records) => break records,
            None if watcher(&writer.totals).is_break() => return Ok(writer.totals),
            None => sleep(POLL),
        }
        file = options.open(path)?;
    };
    let mut position = resumed.map_or_else(|| Position::of(&file, records.text.place), Ok)?;
    let mut load = Load::new(options, writer, records, columns)?;
    loop {
        load.records.text.resume(file.try_clone()?, position.place)?;
        load.has_seen_all = false;
        let has_more = load.read(COMMIT_ROWS)?;
        if load.records.text.place != position.place {
            // What has just been read follows the old position only if that still holds.
            position.verify(&file)?;
            position = Position::of(&file, load.records.text.place)?;
            let new = position.to_string();
            load.writer.target.store_position(&name, stored.as_deref(), &new)?;
            stored = Some(new);
            load.commit()?;
        }
        if watcher(&load.writer.totals).is_break() {
            return Ok(load.writer.totals);
        } else if !has_more {
            sleep(POLL);
        }
        file = options.open(path)?;
        position.verify(&file)?;
    }
}

/// The file's records, once it has a whole one. Before that, its format and its header are in doubt.
fn begin(
    options: &Import,
    path: &Path,
    file: &File,
    columns: Option<&[Field]>,
) -> Result<Option<Records<'static>>> {
    let refusal = || {
        FileError::new(
            "--follow takes a regular file of CSV, TSV, JSON lines or Debezium's changes, neither gzipped nor in UTF-16",
        )
    };
    if !file.metadata()?.is_file() {
        return Err(refusal());
    }
    let mut text = options.text(Input::File(file.try_clone()?), true)?;
    let has_line =
        |bytes: &[u8]| bytes.trim_ascii_start().iter().any(|byte| matches!(byte, b'\n' | b'\r'));
    while !has_line(text.pending()) && text.fill()? {}
    let format = options
        .format
        .map_or_else(|| read::detect(&text, FileFormat::of_path(path), columns), Ok)?;
    if !text.is_plain_file() || format == FileFormat::Parquet {
        return Err(refusal());
    } else if !has_line(text.pending()) {
        return Ok(None);
    }
    match Records::open(text, format, options.layout()?, columns)? {
        Some(records) if records.is_array() => Err(refusal()),
        Some(mut records) => Ok(records.again()?.read(&mut Record::default())?.then_some(records)),
        None => Ok(None),
    }
}

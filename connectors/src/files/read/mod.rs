//! From the text of a file to records, whose fields are still text.

mod charset;
mod csv;
mod debezium;
mod format;
mod header;
pub mod json;
mod members;
pub(super) mod panics;
pub mod parquet;
mod placeholder;
#[cfg(feature = "kafka")]
pub mod single;
mod text;
mod wire;

use freshetdb::SqlType;

use self::charset::Charset;
use self::csv::Csv;
use self::debezium::Debezium;
pub use self::format::detect;
pub use self::header::{Header, Layout};
use self::json::Json;
use self::members::Members;
pub use self::text::{Input, Place, Text};
use super::database::Field;
use super::{FileFormat, Result, names};

/// How a field was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// Not at all, so its column takes its default.
    #[default]
    Missing,
    Bare,
    Quoted,
    /// As a JSON value, whose text it has.
    Json,
    /// As its file's schema says. It has the SQL text of its value.
    Typed,
}

/// Where a field is in its record's text.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    pub kind: Kind,
    start: usize,
    end: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Operation {
    #[default]
    Insert,
    Update,
    Delete,
    Truncate,
}

/// One row or change. Its buffers are used again for the next.
#[derive(Default)]
pub struct Record {
    /// The line that it starts on, from 1.
    pub line: u64,
    pub operation: Operation,
    /// What makes it a bad row, with the place of the field to blame.
    pub fault: Option<(Option<usize>, String)>,
    /// What it was written as, and then the fields that had to be rewritten.
    text: String,
    written: usize,
    cells: Vec<Cell>,
    /// The row that an update replaces, if the file says.
    before: Vec<Cell>,
}

impl Record {
    pub fn field(&self, place: usize) -> (Kind, &str) {
        self.resolve(self.cells.get(place))
    }

    pub fn field_before(&self, place: usize) -> (Kind, &str) {
        self.resolve(self.before.get(place))
    }

    fn resolve(&self, cell: Option<&Cell>) -> (Kind, &str) {
        cell.map_or((Kind::Missing, ""), |cell| (cell.kind, &self.text[cell.start..cell.end]))
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    pub fn as_written(&self) -> &str {
        &self.text[..self.written]
    }

    /// Starts it afresh, with the first `bytes` that are pending in `text`.
    fn begin(&mut self, text: &mut Text, bytes: usize) {
        self.fault = text.decode(bytes, &mut self.text).err().map(|fault| (None, fault.into()));
        (self.line, self.written) = (text.place.lines + 1, self.text.len());
    }

    fn rewritten(&mut self, kind: Kind, text: &str) -> Cell {
        let start = self.text.len();
        self.text.push_str(text);
        Cell { kind, start, end: self.text.len() }
    }

    fn blame(&mut self, place: Option<usize>, fault: impl Into<String>) {
        self.fault.get_or_insert((place, fault.into()));
    }
}

#[derive(Clone)]
enum Syntax {
    Csv(Csv),
    Json(Json, Members),
    Debezium(Json, Members, Debezium),
}

/// The records of a file of text.
pub struct Records<'a> {
    pub text: Text<'a>,
    syntax: Syntax,
    /// The earliest place that can be read again.
    first: Place,
    pub blank_rows: u64,
    notes: Vec<String>,
}

impl<'a> Records<'a> {
    /// Reads up to the first record. It is `None` if a header is wanted and there is none.
    pub fn open(
        mut text: Text<'a>,
        format: FileFormat,
        layout: Layout,
        columns: Option<&[Field]>,
    ) -> Result<Option<Self>> {
        let mut notes = Vec::new();
        let syntax = match format {
            FileFormat::Csv | FileFormat::Tsv => {
                let tab = (format == FileFormat::Tsv).then_some(b'\t');
                let layout = Layout { delimiter: layout.delimiter.or(tab), ..layout };
                let Some(csv) = header::read(&mut text, layout, columns, &mut notes)? else {
                    return Ok(None);
                };
                Syntax::Csv(csv)
            }
            FileFormat::Debezium => {
                Syntax::Debezium(Json::new(text.pending()), Members::default(), Debezium::default())
            }
            _ => Syntax::Json(Json::new(text.pending()), Members::default()),
        };
        Ok(Some(Self { first: text.place, text, syntax, blank_rows: 0, notes }))
    }

    /// Reads the next record, and says whether there was a whole one.
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        let (text, blank_rows) = (&mut self.text, &mut self.blank_rows);
        match &mut self.syntax {
            Syntax::Csv(csv) => csv.read(text, record, blank_rows),
            Syntax::Json(json, members) => {
                let is_read = json.read(text, record)?;
                if is_read
                    && let Err(fault) = members.find(&record.text, &record.text, &mut record.cells)
                {
                    record.blame(None, fault);
                }
                Ok(is_read)
            }
            Syntax::Debezium(json, members, debezium) => {
                while json.read(text, record)? {
                    if debezium.unwrap(record, members)? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
        }
    }

    /// A second reader: of all the records of a file, or of those that a pipe has left.
    pub fn again(&mut self) -> Result<Self> {
        if self.text.is_pipe() {
            self.first = self.text.place;
        }
        let (text, syntax) = (self.text.again(self.first)?, self.syntax.clone());
        Ok(Self { text, syntax, first: self.first, blank_rows: 0, notes: Vec::new() })
    }

    /// The name of each field. JSON has those that it has come across.
    pub fn names(&self) -> &[String] {
        match &self.syntax {
            Syntax::Csv(csv) => &csv.names,
            Syntax::Json(_, members) | Syntax::Debezium(_, members, _) => &members.names,
        }
    }

    /// The type that the file's schema gives a field.
    pub fn declared_type(&self, place: usize) -> Option<SqlType> {
        if let Syntax::Debezium(.., debezium) = &self.syntax {
            debezium.declared_type(place)
        } else {
            None
        }
    }

    /// Says which of `columns` each field is for from now on.
    pub fn bind(
        &mut self,
        table: &str,
        columns: &[Field],
        skips_unknown: bool,
    ) -> Result<Vec<Option<usize>>> {
        match &mut self.syntax {
            Syntax::Csv(csv) => {
                let places = names::bind(&csv.names, table, columns, skips_unknown)
                    .map_err(|error| error.at(csv.header_line))?;
                let unknown = csv.names.iter().zip(&places).filter(|(_, place)| place.is_none());
                self.notes.extend(names::unknown_note(unknown.map(|(name, _)| name)));
                return Ok(places);
            }
            Syntax::Json(_, members) => *members = Members::of(columns),
            Syntax::Debezium(_, members, debezium) => {
                (*members, *debezium) = (Members::of(columns), Debezium::of(columns))
            }
        }
        Ok((0..columns.len()).map(Some).collect())
    }

    pub fn delimiter(&self) -> Option<u8> {
        if let Syntax::Csv(csv) = &self.syntax { Some(csv.dialect.delimiter) } else { None }
    }

    /// Whether quotes around a field that needs none say that it is text.
    pub fn are_quotes_telling(&self) -> bool {
        matches!(&self.syntax, Syntax::Csv(csv) if !csv.quotes_all)
    }

    pub fn is_debezium(&self) -> bool {
        matches!(self.syntax, Syntax::Debezium(..))
    }

    pub fn is_array(&self) -> bool {
        matches!(&self.syntax, Syntax::Json(json, _) | Syntax::Debezium(json, ..) if json.is_array)
    }

    /// What the user should know of how the file was read.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.notes.clone();
        if self.text.charset == Charset::Western {
            notes.push(
                "the file is not UTF-8, and was read as Windows-1252. --encoding names another"
                    .into(),
            );
        }
        notes.extend(match &self.syntax {
            Syntax::Csv(csv) => csv
                .total_line
                .map(|line| format!("line {line} looks like a total, and was read as a row")),
            Syntax::Json(_, members) | Syntax::Debezium(_, members, _) => {
                names::unknown_note(members.unknown.iter())
            }
        });
        notes
    }
}

/// The line ends in `bytes`, of any of the three kinds.
fn count_lines(bytes: &[u8]) -> u64 {
    let is_end = |&(at, &byte): &(usize, &u8)| {
        byte == b'\n' || byte == b'\r' && bytes.get(at + 1) != Some(&b'\n')
    };
    bytes.iter().enumerate().filter(is_end).count() as u64
}

//! Loading a file into a table: the options, and the way from opening the file to the commit.

mod batch;
mod follow;
mod load;
mod parquet;
mod survey;
mod writer;

use std::fs::File;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use encoding_rs::Encoding;

use self::load::Load;
use self::writer::Writer;
use super::database::{Reachable, Target};
use super::read::{self, Header, Input, Layout, Records, Text};
use super::spelling::Spelling;
use super::{DateOrder, DecimalMark, Epoch, FileError, FileFormat, Progress, Result, Watcher};

/// Loads a file into a table or a stream, and creates the table if it is missing.
///
/// It finds the format, the compression, the encoding, the delimiter, the header and the way numbers
/// and dates are spelled. The options are for a file that leaves one of those in doubt.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let db = freshetdb::Database::open("memory://")?;
/// let file = "Day;Amount\n31.01.2024;1.200,5\n01.02.2024;7\n";
/// freshet_connectors::Import::new().run(&db, "sales", file.as_bytes())?;
/// assert_eq!(db.query_one::<f64>("SELECT sum(amount) FROM sales WHERE day > '2024-01-01'", ())?, 1207.5);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Import {
    format: Option<FileFormat>,
    encoding: Option<String>,
    delimiter: Option<char>,
    header: Header,
    spelling: Spelling,
    key: Vec<String>,
    skips_unknown_columns: bool,
    rejects: Option<PathBuf>,
    restarts: bool,
    watcher: Watcher,
}

/// What became of a file's rows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// The name of the table, as it is stored.
    pub table: String,
    /// The statement that created the table, if it was missing.
    pub created: Option<String>,
    /// The rows that entered the table or the stream, or replaced one in it.
    pub rows: u64,
    /// Those that Debezium's changes deleted.
    pub deleted_rows: u64,
    /// Those that were behind a stream's watermark, and went to its late rows.
    pub late_rows: u64,
    /// Those that a stream dropped for their key.
    pub duplicates: u64,
    /// Those that were skipped for having no field that is not empty.
    pub blank_rows: u64,
    /// Those that went to the file of [`Import::skip_bad_rows`].
    pub bad_rows: u64,
    /// What a person should know of how the file was read. The wording may change.
    pub notes: Vec<String>,
}

impl Import {
    /// An import that decides everything from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads this format, whatever the file looks like.
    pub fn format(self, format: FileFormat) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Reads text that has no byte order mark in this encoding, named as on the web: `windows-1251`, `shift_jis`.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self { encoding: Some(label.into()), ..self }
    }

    /// Cuts CSV at this ASCII character.
    pub fn delimiter(self, delimiter: char) -> Self {
        Self { delimiter: Some(delimiter), ..self }
    }

    /// Takes this line of CSV, counted from 1, for the header, and skips those above it.
    pub fn header_line(self, line: u64) -> Self {
        Self { header: Header::Line(line), ..self }
    }

    /// Takes every line of CSV for a row, with its fields in the order of the table's columns.
    pub fn no_header(self) -> Self {
        Self { header: Header::Absent, ..self }
    }

    /// Makes these unquoted fields of CSV NULL, in place of the empty field and `NA`.
    pub fn nulls(mut self, nulls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.spelling.nulls = nulls.into_iter().map(Into::into).collect();
        self
    }

    /// Reads every number with this mark.
    pub fn decimal(mut self, mark: DecimalMark) -> Self {
        self.spelling.decimal = Some(mark);
        self
    }

    /// Reads every date that ends in its year in this order.
    pub fn dates(mut self, order: DateOrder) -> Self {
        self.spelling.dates = Some(order);
        self
    }

    /// Says what a number counts, in a column of dates or timestamps.
    pub fn epoch(mut self, epoch: Epoch) -> Self {
        self.spelling.epoch = Some(epoch);
        self
    }

    /// Drops the apostrophes that [`Export::spreadsheet`](super::Export::spreadsheet) adds.
    pub fn spreadsheet(mut self) -> Self {
        self.spelling.is_spreadsheet = true;
        self
    }

    /// Makes these columns the primary key of the table, if it has to be created.
    pub fn key(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { key: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Leaves out the file's columns that the table lacks, even if that leaves some of the table's unnamed.
    pub fn skip_unknown_columns(self) -> Self {
        Self { skips_unknown_columns: true, ..self }
    }

    /// Writes the rows that cannot be read or that break a constraint to this file, and imports the rest.
    pub fn skip_bad_rows(self, rejects: impl Into<PathBuf>) -> Self {
        Self { rejects: Some(rejects.into()), ..self }
    }

    /// Has [`Import::follow`] begin at the top of the file, whatever position is stored.
    pub fn restart(self) -> Self {
        Self { restarts: true, ..self }
    }

    /// Calls `watcher` after each batch of rows.
    pub fn on_progress(self, watcher: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { watcher: Watcher(Some(Arc::new(watcher))), ..self }
    }

    /// Imports all of `input` in one transaction. What has to be read twice goes to a temporary file.
    pub fn run<'a>(
        &self,
        database: impl Reachable<'a>,
        table: &str,
        input: impl Read,
    ) -> Result<Imported> {
        self.load(Target::new(database, table)?, Input::Pipe(Box::new(input)), None)
    }

    /// Imports a file in one transaction.
    pub fn run_file<'a>(
        &self,
        database: impl Reachable<'a>,
        table: &str,
        path: impl AsRef<Path>,
    ) -> Result<Imported> {
        let (path, target) = (path.as_ref(), Target::new(database, table)?);
        self.load(target, Input::File(self.open(path)?), FileFormat::of_path(path))
    }

    /// Imports the whole lines of a file as it grows, from where the last such import stopped.
    ///
    /// Each commit stores its position in the file, in the table `freshet_imports`. `watcher` gets the
    /// totals after each commit and several times a second, and this returns when it breaks.
    pub fn follow<'a>(
        &self,
        database: impl Reachable<'a>,
        table: &str,
        path: impl AsRef<Path>,
        mut watcher: impl FnMut(&Imported) -> ControlFlow<()>,
    ) -> Result<Imported> {
        follow::run(self, Target::new(database, table)?, path.as_ref(), &mut watcher)
    }

    fn load(&self, target: Target, input: Input, named: Option<FileFormat>) -> Result<Imported> {
        let (text, columns) = (self.text(input, false)?, target.columns.clone());
        let format =
            self.format.map_or_else(|| read::detect(&text, named, columns.as_deref()), Ok)?;
        if format == FileFormat::Parquet {
            return parquet::load(
                self,
                Writer::new(self, target, "row"),
                text.into_file()?,
                columns,
            );
        } else if format == FileFormat::Json
            && text.is_whole()
            && text.pending().trim_ascii().is_empty()
        {
            return Err(FileError::new("the file is empty, and JSON with no rows is []").at(1));
        }
        let Some(records) = Records::open(text, format, self.layout()?, columns.as_deref())? else {
            return Err(FileError::new("the file is empty, and needs at least a header").at(1));
        };
        let mut load = Load::new(self, Writer::new(self, target, "line"), records, columns)?;
        load.read(u64::MAX)?;
        load.commit().cloned()
    }

    fn open(&self, path: &Path) -> Result<File> {
        let rejects = self.rejects.as_ref().and_then(|rejects| rejects.canonicalize().ok());
        if rejects.is_some() && rejects == path.canonicalize().ok() {
            return Err(FileError::new(
                "the bad rows cannot go to the file that is being imported",
            ));
        }
        let file = File::open(path).and_then(|file| {
            if path.is_dir() { Err(std::io::ErrorKind::IsADirectory.into()) } else { Ok(file) }
        });
        file.map_err(|cause| FileError::new(format!("cannot open {}: {cause}", path.display())))
    }

    fn text<'a>(&self, input: Input<'a>, is_growing: bool) -> Result<Text<'a>> {
        let encoding = self.encoding.as_ref().map(|label| {
            let unknown = || {
                FileError::new(format!(
                    "{label:?} is no encoding. Some are utf-8, utf-16le, windows-1250 and shift_jis"
                ))
            };
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(unknown)
        });
        Text::open(input, encoding.transpose()?, is_growing)
    }

    fn layout(&self) -> Result<Layout> {
        if self.delimiter.is_some_and(|it| !it.is_ascii() || matches!(it, '"' | '\r' | '\n')) {
            return Err(FileError::new(
                "a delimiter is one ASCII character, and neither a quote nor a line end",
            ));
        }
        Ok(Layout { delimiter: self.delimiter.map(|it| it as u8), header: self.header })
    }
}

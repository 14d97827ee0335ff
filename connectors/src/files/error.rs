//! Why an import or an export failed.

use std::error::Error;
use std::{fmt, io};

use freshetdb::arrow::error::ArrowError;
use parquet::errors::ParquetError;

/// Why an import or an export failed, and where.
///
/// A message may name a flag of the `freshet` command. Each is a method of [`Import`](super::Import).
#[derive(Debug)]
pub struct FileError {
    /// What is counted, and its number.
    place: Option<(&'static str, u64)>,
    message: String,
    cause: Option<Box<dyn Error + Send + Sync>>,
    is_bad_row: bool,
    is_in_doubt: bool,
    /// The row to blame in the batch that was being written.
    pub(crate) row: Option<usize>,
}

impl FileError {
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self {
            place: None,
            message: message.to_string(),
            cause: None,
            is_bad_row: false,
            is_in_doubt: false,
            row: None,
        }
    }

    pub(super) fn at(self, line: u64) -> Self {
        self.at_number("line", line)
    }

    pub(super) fn at_number(self, unit: &'static str, number: u64) -> Self {
        Self { place: Some((unit, number)), ..self }
    }

    pub(super) fn in_column(self, name: &str) -> Self {
        Self { message: format!("column \"{name}\": {}", self.message), ..self }
    }

    /// Marks it as the fault of one row, which can be left out.
    pub(crate) fn of_bad_row(self) -> Self {
        Self { is_bad_row: true, ..self }
    }

    /// Marks it as the error of a commit that may have been made.
    pub(super) fn of_unknown_outcome(self) -> Self {
        Self { is_in_doubt: true, ..self }
    }

    /// Whether the rows may have been committed all the same.
    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    pub(super) fn message(&self) -> &str {
        &self.message
    }

    fn caused_by(cause: impl Error + Send + Sync + 'static) -> Self {
        let error = Self::new(&cause);
        Self { cause: Some(Box::new(cause)), ..error }
    }

    /// The line to blame, from 1, if the fault is in the input. In Parquet it is a row.
    pub fn line(&self) -> Option<u64> {
        self.place.map(|(_, number)| number)
    }

    /// Whether [`Import::skip_bad_rows`](super::Import::skip_bad_rows) would have got past it.
    pub fn is_bad_row(&self) -> bool {
        self.is_bad_row
    }

    /// The database's error, if it was the database that refused.
    pub fn database_error(&self) -> Option<&freshetdb::Error> {
        self.cause.as_ref()?.downcast_ref()
    }

    /// The system's error, if reading or writing failed.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.cause.as_ref()?.downcast_ref()
    }
}

impl From<freshetdb::Error> for FileError {
    fn from(error: freshetdb::Error) -> Self {
        let is_in_doubt = error.kind() == freshetdb::ErrorKind::UnknownOutcome;
        Self { row: error.row(), is_in_doubt, ..Self::caused_by(error) }
    }
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        Self::caused_by(error)
    }
}

impl From<ArrowError> for FileError {
    fn from(error: ArrowError) -> Self {
        Self::caused_by(error)
    }
}

/// It is no `From`, which would make the version of `parquet` a part of our API.
pub(super) fn of_parquet(error: ParquetError) -> FileError {
    match error {
        ParquetError::External(cause) => {
            FileError { message: cause.to_string(), cause: Some(cause), ..FileError::new("") }
        }
        other => FileError::new(other),
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = if self.message.starts_with("column \"") { ',' } else { ':' };
        self.place.map_or(Ok(()), |(unit, number)| write!(f, "{unit} {number}{mark} "))?;
        f.write_str(&self.message)
    }
}

impl Error for FileError {}

/// The start of `text`, quoted and escaped for a message.
pub(super) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

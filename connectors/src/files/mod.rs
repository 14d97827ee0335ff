//! Import and export of files.
//!
//! ```text
//! bytes -> read/ (records) -> spelling/ (values) -> import/ (batches) -> database.rs -> export/ -> bytes
//! ```
//!
//! Only `database.rs` touches a database, in this process or on a server.

mod database;
mod error;
mod export;
mod import;
mod names;
mod read;
mod spelling;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use self::database::Reachable;
pub use self::error::FileError;
pub use self::export::Export;
pub use self::import::{Import, Imported};
pub use self::read::panics::hush_caught_panics;
#[cfg(feature = "kafka")]
pub(crate) use self::read::single::{Cells, Decoder, Event};
pub use self::spelling::{DateOrder, DecimalMark, Epoch};

type Result<T, E = FileError> = std::result::Result<T, E>;

/// How rows are written in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileFormat {
    /// A header, and fields between commas. An import also finds other delimiters.
    Csv,
    /// The same, with tabs.
    Tsv,
    /// An array of objects.
    Json,
    /// An object on each line.
    JsonLines,
    /// Apache Parquet.
    Parquet,
    /// One of Debezium's change events on each line.
    Debezium,
}

impl FileFormat {
    /// The format that a file's name ends in, before any `.gz`.
    pub fn of_path(path: impl AsRef<Path>) -> Option<Self> {
        let name = path.as_ref().file_name()?.to_string_lossy().to_lowercase();
        Some(match name.strip_suffix(".gz").unwrap_or(&name).rsplit_once('.')?.1 {
            "csv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "json" => Self::Json,
            "jsonl" | "ndjson" => Self::JsonLines,
            "parquet" => Self::Parquet,
            _ => return None,
        })
    }
}

/// How far an import or an export has come.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// The rows that have been written. It is 0 while an import reads ahead to learn about columns.
    pub rows: u64,
    /// The part of the file that this pass has read, from 0 to 1, if its size is known.
    pub share: Option<f64>,
}

/// Whoever wants to hear of progress.
#[derive(Clone, Default)]
struct Watcher(Option<Arc<dyn Fn(Progress) + Send + Sync>>);

impl Watcher {
    fn tell(&self, rows: u64, share: Option<f64>) {
        self.0.iter().for_each(|watcher| watcher(Progress { rows, share }));
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}

/// Whether a spreadsheet would compute `text`, after any apostrophes that guard against that.
fn is_formula(text: &str) -> bool {
    text.trim_start_matches('\'')
        .trim_start_matches(' ')
        .starts_with(['=', '+', '-', '@', '\t', '\r', '\n'])
}

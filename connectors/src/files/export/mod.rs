//! Writing a table, a view or the result of a query to a file.

pub(super) mod cells;
mod csv;
mod json;
mod parquet;

use std::io::{BufWriter, Write};
use std::sync::Arc;

use flate2::Compression;
use flate2::write::GzEncoder;
use freshetdb::Value;

use super::database::{self, Answer, Reachable};
use super::{FileError, FileFormat, Progress, Result, Watcher};

/// Writes rows so that an [`Import`](super::Import) gives them back.
///
/// ```
/// use freshet_connectors::{Export, FileFormat};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let (db, mut file) = (freshetdb::Database::open("memory://")?, Vec::new());
/// Export::new(FileFormat::Csv).run(&db, "SELECT 7 AS id, '' AS empty, NULL AS none", &mut file)?;
/// assert_eq!(file, b"id,empty,none\n7,\"\",\n");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Export {
    format: FileFormat,
    is_gzipped: bool,
    is_spreadsheet: bool,
    is_terminal: bool,
    watcher: Watcher,
}

impl Export {
    /// An export in this format.
    pub fn new(format: FileFormat) -> Self {
        Self {
            format,
            is_gzipped: false,
            is_spreadsheet: false,
            is_terminal: false,
            watcher: Watcher::default(),
        }
    }

    /// Compresses the file with gzip.
    pub fn gzip(self) -> Self {
        Self { is_gzipped: true, ..self }
    }

    /// Writes CSV or TSV for a spreadsheet: with a byte order mark, and with an apostrophe before text
    /// that would be taken for a formula.
    pub fn spreadsheet(self) -> Self {
        Self { is_spreadsheet: true, ..self }
    }

    /// Writes the control characters in data as escapes, and refuses to write what is not text.
    pub fn for_terminal(self) -> Self {
        Self { is_terminal: true, ..self }
    }

    /// Calls `watcher` after each batch of rows.
    pub fn on_progress(self, watcher: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { watcher: Watcher(Some(Arc::new(watcher))), ..self }
    }

    /// Writes the rows of a table, a view or a query, all as of one version, and returns their number.
    pub fn run<'a>(
        &self,
        database: impl Reachable<'a>,
        relation_or_query: &str,
        mut out: impl Write + Send,
    ) -> Result<u64> {
        self.write(database::answer(&mut *database.link(), relation_or_query)?, &mut out)
    }

    fn write(&self, answer: Answer, out: &mut (dyn Write + Send)) -> Result<u64> {
        if self.is_terminal && (self.is_gzipped || self.format == FileFormat::Parquet) {
            return Err(FileError::new(
                "this is no text, and would garble the terminal. Name a file, or use a pipe",
            ));
        } else if self.is_spreadsheet && !matches!(self.format, FileFormat::Csv | FileFormat::Tsv) {
            return Err(FileError::new("--spreadsheet is for CSV and TSV"));
        } else if !self.is_gzipped {
            return self.encode(answer, out);
        }
        let mut out = GzEncoder::new(out, Compression::default());
        let rows = self.encode(answer, &mut out)?;
        out.finish()?.flush()?;
        Ok(rows)
    }

    fn encode(&self, answer: Answer, out: &mut (dyn Write + Send)) -> Result<u64> {
        let (mut out, mut rows) = (BufWriter::with_capacity(1 << 16, out), 0);
        let batches = answer.batches.inspect(|batch| {
            rows += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
            self.watcher.tell(rows, None);
        });
        let answer = Answer { batches: Box::new(batches), ..answer };
        match self.format {
            FileFormat::Csv | FileFormat::Tsv => csv::write(self, answer, &mut out),
            FileFormat::Json | FileFormat::JsonLines | FileFormat::Debezium => {
                json::write(self.format, answer, &mut out)
            }
            FileFormat::Parquet => parquet::write(answer, &mut out),
        }?;
        out.flush()?;
        Ok(rows)
    }
}

/// A whole FLOAT gets a fraction, so that a new table does not take it for an INTEGER.
fn whole_float(value: &Value) -> Option<String> {
    match value {
        Value::Float(x) if x.fract() == 0.0 && x.abs() < 1e15 => Some(format!("{x:.1}")),
        _ => None,
    }
}

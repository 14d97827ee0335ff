//! Loading a CSV file into a table, all or nothing.

mod records;

use std::fmt;
use std::io::BufRead;

use freshetdb::{Column, ColumnarBuffer, Database, Receipt, Transaction, Value};

use self::records::{Field, Record, Records};

/// Rows go to the transaction in batches of this size.
const BATCH_ROWS: usize = 16_384;
const BATCH_BYTES: usize = 16 << 20;

/// Loads UTF-8 text with a header and fields separated by commas.
///
/// The header names columns of the table, in any order and case. A column that it leaves out
/// takes its default, or is NULL. Blank lines are passed over. Each field is read as `CAST` reads text.
#[derive(Clone, Debug)]
pub struct CsvImport {
    nulls: Vec<String>,
}

impl Default for CsvImport {
    fn default() -> Self {
        Self { nulls: vec![String::new(), "NA".into()] }
    }
}

/// What became of a file's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Those that entered the table or the stream.
    pub rows: u64,
    /// Those that were behind a stream's watermark, and went to its late rows.
    pub late_rows: u64,
    /// Those that a stream dropped for their key.
    pub duplicates: u64,
}

/// Why an import failed, and where.
#[derive(Debug)]
pub struct ImportError {
    line: Option<u64>,
    message: String,
    source: Option<freshetdb::Error>,
}

impl CsvImport {
    /// An import in which an unquoted field that is empty or `NA` is NULL.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes these unquoted fields NULL, and no others.
    pub fn nulls(mut self, nulls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.nulls = nulls.into_iter().map(Into::into).collect();
        self
    }

    /// Appends the rows of `input` to `table` in one transaction.
    pub fn run(
        &self,
        database: &Database,
        table: &str,
        input: impl BufRead,
    ) -> Result<Imported, ImportError> {
        let (mut records, mut record) = (Records::new(input), Record::default());
        let all = database.columns(table)?;
        if !records.read(&mut record).map_err(|cause| at(record.line, None, cause))? {
            return Err(at(1, None, "the file is empty, and needs at least a header"));
        }
        let columns = header(&record, table, &all)?;
        let types: Vec<_> = columns.iter().map(|column| column.sql_type()).collect();
        let mut batch = Pending { rows: ColumnarBuffer::new(types), lines: Vec::new() };
        let (mut transaction, mut row, mut count) = (database.begin()?, Vec::new(), 0);
        while records
            .read(&mut record)
            .map_err(|cause| at(record.line, columns.get(record.len()).copied(), cause))?
        {
            if record.len() != columns.len() {
                let counts = format!(
                    "wrong number of fields: the row has {}, and the header has {}",
                    record.len(),
                    columns.len()
                );
                return Err(at(
                    record.line,
                    columns.get(record.len()).or(columns.last()).copied(),
                    counts,
                ));
            }
            for (field, column) in record.fields().zip(&columns) {
                row.push(self.value(field, column, record.line)?);
            }
            batch.rows.push(row.drain(..))?;
            batch.lines.push(record.line);
            if batch.rows.len() >= BATCH_ROWS || batch.rows.bytes() >= BATCH_BYTES {
                count += batch.append(&mut transaction, table, &columns)?;
            }
        }
        count += batch.append(&mut transaction, table, &columns)?;
        let Receipt { late_rows, duplicates, .. } = transaction.commit_with_receipt()?;
        Ok(Imported { rows: count - late_rows - duplicates, late_rows, duplicates })
    }

    fn value(&self, field: Field, column: &Column, line: u64) -> Result<Value, ImportError> {
        let value = match str::from_utf8(field.bytes) {
            Ok(text) if !field.quoted && self.nulls.iter().any(|null| null == text) => Value::Null,
            Ok(text) => {
                column.sql_type().parse(text).map_err(|cause| at(line, Some(column), cause))?
            }
            Err(_) => {
                return Err(at(
                    line,
                    Some(column),
                    "the text is not UTF-8. Save the file as UTF-8",
                ));
            }
        };
        // A counter numbers a NULL. Any other column that refuses it says so at the append.
        if value.is_null() && column.has_default() {
            return Ok(value);
        }
        column.accept(value).map_err(|cause| ImportError { line: Some(line), ..cause.into() })
    }
}

/// Rows that have been read, with the line of each.
struct Pending {
    rows: ColumnarBuffer,
    lines: Vec<u64>,
}

impl Pending {
    fn append(
        &mut self,
        transaction: &mut Transaction,
        table: &str,
        columns: &[&Column],
    ) -> Result<u64, ImportError> {
        let batch = self
            .rows
            .drain_front(usize::MAX)
            .to_batch(columns.iter().map(|column| column.name()))?;
        let lines = std::mem::take(&mut self.lines);
        transaction.append(table, &batch).map_err(|cause| ImportError {
            line: cause.row().map(|row| lines[row]),
            ..cause.into()
        })
    }
}

/// The column that each field of the header names.
fn header<'a>(
    record: &Record,
    table: &str,
    all: &'a [Column],
) -> Result<Vec<&'a Column>, ImportError> {
    let mut columns = Vec::new();
    for field in record.fields() {
        let name = String::from_utf8_lossy(field.bytes);
        let alike = |column: &&Column| column.name().to_lowercase() == name.trim().to_lowercase();
        let Some(column) =
            all.iter().find(|column| column.name() == name).or_else(|| all.iter().find(alike))
        else {
            let names: Vec<_> = all.iter().map(Column::name).collect();
            let problem = format!(
                "\"{table}\" has no column {:?}. The first line must name some of its columns, separated by commas: {}",
                format!("{name:.100}"),
                names.join(",")
            );
            return Err(at(record.line, None, problem));
        };
        if columns.contains(&column) {
            return Err(at(record.line, Some(column), "the header names it twice"));
        }
        columns.push(column);
    }
    let is_required = |column: &Column| !column.is_nullable() && !column.has_default();
    match all.iter().find(|column| is_required(column) && !columns.contains(column)) {
        Some(missing) => {
            Err(at(record.line, Some(missing), "the header lacks it, and it is NOT NULL"))
        }
        None => Ok(columns),
    }
}

fn at(line: u64, column: Option<&Column>, problem: impl fmt::Display) -> ImportError {
    let column = column.map_or(String::new(), |column| format!("column \"{}\": ", column.name()));
    ImportError { line: Some(line), message: format!("{column}{problem}"), source: None }
}

impl ImportError {
    /// The line to blame, from 1, if the fault is in the input.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    /// The database's error, if it was the database that refused.
    pub fn database_error(&self) -> Option<&freshetdb::Error> {
        self.source.as_ref()
    }
}

impl From<freshetdb::Error> for ImportError {
    fn from(error: freshetdb::Error) -> Self {
        Self { line: None, message: error.to_string(), source: Some(error) }
    }
}

impl fmt::Display for ImportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.map_or(Ok(()), |line| write!(f, "line {line}, "))?;
        f.write_str(&self.message)
    }
}

impl std::error::Error for ImportError {}

//! Writing batches to the table, and bad rows to their file.
//!
//! The database takes or refuses a batch whole. To find the rows that it refuses, a batch is halved
//! until they stand alone.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::ops::Range;
use std::path::Path;

use freshetdb::arrow::array::RecordBatch;
use freshetdb::{SqlType, quote_identifier as identifier};

use super::{Import, Imported};
use crate::files::database::{Action, Field, Target};
use crate::files::{FileError, Result, names};
use crate::quoting::{csv_field, printable};

/// The line and the text of a batch's row.
type Origin<'o> = &'o dyn Fn(usize) -> (u64, String);

pub struct Writer<'a> {
    pub target: Target<'a>,
    pub totals: Imported,
    /// Whether earlier runs have bad rows in the file, which must stay.
    pub is_resumed: bool,
    options: &'a Import,
    /// What the file is counted in.
    unit: &'static str,
    rejects: Option<BufWriter<File>>,
}

impl<'a> Writer<'a> {
    pub fn new(options: &'a Import, target: Target<'a>, unit: &'static str) -> Self {
        let totals = Imported { table: target.name().into(), ..Imported::default() };
        Self { target, totals, is_resumed: false, options, unit, rejects: None }
    }

    /// Creates the table, for fields of a file with these names.
    pub fn create(&mut self, names: &[String], types: &[SqlType]) -> Result<Vec<Field>> {
        names::refuse_twins(names)?;
        let field =
            |(name, &sql_type)| Field { name, sql_type, is_nullable: true, has_default: false };
        let columns =
            Vec::from_iter(names::of_new_columns(names).into_iter().zip(types).map(field));
        if columns.is_empty() {
            return Err(FileError::new(format!(
                "there is no table \"{}\", and the file has no field to make one from",
                self.totals.table
            )));
        }
        let mut parts = Vec::from_iter(
            columns.iter().map(|it| format!("{} {}", identifier(&it.name), it.sql_type)),
        );
        let key = self.options.key.iter().zip(names::places(&self.options.key, &columns)).map(
            |(name, place)| {
                let unknown = || {
                    FileError::new(format!(
                        "--key names {name:?}, and the file has {}",
                        names::listed(names.iter())
                    ))
                };
                place.map(|place| identifier(&columns[place].name)).ok_or_else(unknown)
            },
        );
        let key = key.collect::<Result<Vec<_>>>()?;
        parts.extend((!key.is_empty()).then(|| format!("PRIMARY KEY ({})", key.join(", "))));
        let sql = format!("CREATE TABLE {} ({})", self.target.sql_name(), parts.join(", "));
        self.target.execute(&sql)?;
        self.totals.created = Some(sql);
        Ok(columns)
    }

    pub fn write(&mut self, action: Action, batch: &RecordBatch, origin: Origin) -> Result<()> {
        let rows = 0..batch.num_rows();
        if rows.is_empty() {
            return Ok(());
        } else if self.options.rejects.is_some() {
            return self.salvage(action, batch, rows, origin);
        }
        match self.target.write(action, batch) {
            Ok(changed) => self.count(action, changed),
            Err(error) if let Some(row) = error.row.filter(|row| rows.contains(row)) => {
                return Err(error.at_number(self.unit, origin(row).0));
            }
            Err(error) if error.is_bad_row() => {
                // Nothing will be committed, and this is only to find the row.
                self.target.roll_back();
                if let Some(create) = &self.totals.created {
                    _ = self.target.execute(create);
                }
                let found = self.salvage(action, batch, rows, origin).err();
                return Err(found
                    .filter(|found| found.message() == error.message())
                    .unwrap_or(error));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn salvage(
        &mut self,
        action: Action,
        batch: &RecordBatch,
        rows: Range<usize>,
        origin: Origin,
    ) -> Result<()> {
        match self.target.attempt(action, &batch.slice(rows.start, rows.len())) {
            Ok(changed) => {
                self.count(action, changed);
                Ok(())
            }
            Err(error) if error.is_bad_row() && rows.len() > 1 => {
                let middle = rows.start + rows.len() / 2;
                self.salvage(action, batch, rows.start..middle, origin)?;
                self.salvage(action, batch, middle..rows.end, origin)
            }
            Err(error) if error.is_bad_row() => {
                let (line, text) = origin(rows.start);
                self.reject(error, line, &text)
            }
            Err(error) => Err(error),
        }
    }

    fn count(&mut self, action: Action, changed: u64) {
        match action {
            Action::Append | Action::Upsert => self.totals.rows += changed,
            Action::Delete => self.totals.deleted_rows += changed,
        }
    }

    /// Sets a row aside. If that cannot be done, it gives the error back, with its line.
    pub fn reject(&mut self, error: FileError, line: u64, text: &str) -> Result<()> {
        let Some(path) = self.options.rejects.as_ref().filter(|_| error.is_bad_row()) else {
            return Err(error.at_number(self.unit, line));
        };
        let mut row = format!("{line},{},{}", csv_field(error.message()), csv_field(text));
        self.totals.bad_rows += 1;
        let written = self.rejects(path).and_then(|file| {
            if file.get_ref().is_terminal() {
                row = printable(&row).into();
            }
            writeln!(file, "{row}")
        });
        written.map_err(|cause| unwritable(path, cause))
    }

    fn rejects(&mut self, path: &Path) -> io::Result<&mut BufWriter<File>> {
        let file = match self.rejects.take() {
            Some(file) => file,
            None => {
                let mut file = File::options()
                    .create(true)
                    .write(true)
                    .append(self.is_resumed)
                    .truncate(!self.is_resumed)
                    .open(path)?;
                if file.metadata()?.len() == 0 {
                    writeln!(file, "line,error,text")?;
                }
                BufWriter::new(file)
            }
        };
        Ok(self.rejects.insert(file))
    }

    /// The bad rows are on disk before the commit that passes over them.
    pub fn commit(&mut self) -> Result<()> {
        if let Some(path) = &self.options.rejects {
            let saved = self.rejects(path).and_then(|file| {
                file.flush()?;
                if file.get_ref().metadata()?.is_file() {
                    file.get_ref().sync_data()
                } else {
                    Ok(())
                }
            });
            saved.map_err(|cause| unwritable(path, cause))?;
        }
        let diverted = self.target.commit()?;
        self.totals.rows -= diverted.late_rows + diverted.duplicates;
        self.totals.late_rows += diverted.late_rows;
        self.totals.duplicates += diverted.duplicates;
        Ok(())
    }
}

fn unwritable(path: &Path, cause: io::Error) -> FileError {
    FileError::new(format!("cannot write {}: {cause}", path.display()))
}

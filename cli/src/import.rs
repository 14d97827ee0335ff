//! `freshet import`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use freshet_connectors::{CsvImport, ImportError, Imported};
use freshetdb::ErrorKind;

use crate::output::{counted, printable};
use crate::{Location, Result, input};

#[derive(Args)]
pub struct Import {
    #[command(flatten)]
    location: Location,
    /// A table or a stream that exists
    table: String,
    /// The CSV file, or - for standard input
    file: PathBuf,
    /// An unquoted field that means NULL, in place of the empty field and NA. May be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
}

impl Import {
    pub fn run(self) -> Result<ExitCode> {
        let import = if self.null.is_empty() {
            CsvImport::new()
        } else {
            CsvImport::new().nulls(&self.null)
        };
        let input = input(&self.file)?;
        self.location.with_existing(|database| {
            // SQL folds a name to lower case, so the name that the user typed there is found too.
            let table = if database.columns(&self.table).is_ok() {
                self.table.clone()
            } else {
                self.table.to_ascii_lowercase()
            };
            let Imported { rows, late_rows, duplicates, .. } =
                import.run(database, &table, input).map_err(|error| self.explain(&error))?;
            let (mut out, table) = (io::stdout().lock(), printable(&table));
            writeln!(out, "Imported {} into {table}.", counted(rows))?;
            if late_rows > 0 {
                writeln!(out, "{} came late, and went to {table}_late.", counted(late_rows))?;
            }
            if duplicates > 0 {
                writeln!(out, "Dropped {} whose key was taken.", counted(duplicates))?;
            }
            Ok(ExitCode::SUCCESS)
        })
    }

    fn explain(&self, error: &ImportError) -> String {
        match (error.line(), error.database_error().map(freshetdb::Error::kind)) {
            (Some(_), _) => format!("{}, {error}. Nothing was imported.", self.file.display()),
            (None, Some(ErrorKind::UnknownOutcome)) => error.to_string(),
            (None, _) => format!("{error}. Nothing was imported."),
        }
    }
}

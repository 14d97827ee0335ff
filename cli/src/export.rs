//! `freshet export`.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, ValueEnum};
use freshet_connectors::{FileError, FileFormat, Reachable};

use crate::location::connect;
use crate::output::{counted, printable};
use crate::progress::Bar;
use crate::{Location, Result};

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    location: Location,
    /// A table, a view, or a query such as "SELECT id FROM orders"
    #[arg(value_name = "RELATION|QUERY")]
    rows: String,
    /// The file, or - for standard output
    #[arg(default_value = "-")]
    file: PathBuf,
    /// By default the one that the file's name ends in, and on standard output CSV
    #[arg(long)]
    format: Option<Format>,
    /// Compress it, as a name that ends in .gz does
    #[arg(long)]
    gzip: bool,
    /// Write CSV or TSV in which a spreadsheet takes no text for a formula
    #[arg(long)]
    spreadsheet: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Csv,
    Tsv,
    Json,
    Jsonl,
    Parquet,
    Debezium,
}

impl From<Format> for FileFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Csv => Self::Csv,
            Format::Tsv => Self::Tsv,
            Format::Json => Self::Json,
            Format::Jsonl => Self::JsonLines,
            Format::Parquet => Self::Parquet,
            Format::Debezium => Self::Debezium,
        }
    }
}

impl Export {
    pub fn run(self) -> Result<ExitCode> {
        let format = match self.format.map(Into::into).or(FileFormat::of_path(&self.file)) {
            Some(format) => format,
            None if self.file.extension().is_none() => FileFormat::Csv,
            None => {
                return Err(format!(
                    "{} does not end in the name of a format. Pass --format",
                    self.file.display()
                )
                .into());
            }
        };
        match self.location.server()? {
            Some(address) => self.export(&mut connect(&address)?, format),
            None => self.location.with_existing(|database| self.export(database, format)),
        }
    }

    fn export<'a>(&self, database: impl Reachable<'a>, format: FileFormat) -> Result<ExitCode> {
        if self.file == *"-" {
            return self.write(database, format, io::stdout()).map(|_| ExitCode::SUCCESS);
        }
        let rows = replace(&self.file, |file| self.write(database, format, file))?;
        // The file may be standard output under another name.
        if fs::symlink_metadata(&self.file)?.is_file() {
            let file = self.file.to_string_lossy();
            writeln!(io::stdout(), "Exported {} to {}.", counted(rows), printable(&file))?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn write<'a>(
        &self,
        database: impl Reachable<'a>,
        format: FileFormat,
        out: impl Write + Send + IsTerminal,
    ) -> Result<u64> {
        let (mut export, bar) = (freshet_connectors::Export::new(format), Bar::new());
        if self.gzip || self.file.extension().is_some_and(|it| it.eq_ignore_ascii_case("gz")) {
            export = export.gzip();
        }
        if self.spreadsheet {
            export = export.spreadsheet();
        }
        export = if out.is_terminal() {
            export.for_terminal()
        } else {
            export.on_progress(bar.watcher())
        };
        export.run(database, &self.rows, out).map_err(plain)
    }
}

/// Lets `main` see that a pipe was closed.
fn plain(error: FileError) -> Box<dyn Error> {
    match error.io_error().map(io::Error::kind) {
        Some(kind @ io::ErrorKind::BrokenPipe) => io::Error::from(kind).into(),
        _ => error.into(),
    }
}

/// Writes a file under another name first, so that a failure leaves what was there. A link, a pipe or a
/// device is written to as it is.
fn replace<T>(path: &Path, write: impl FnOnce(File) -> Result<T>) -> Result<T> {
    let unwritable = |cause| format!("cannot write {}: {cause}", path.display());
    let old = fs::symlink_metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(File::create(path).map_err(unwritable)?);
    }
    let partial = path.with_added_extension(format!("{}.partial", std::process::id()));
    let file = File::create_new(&partial).map_err(unwritable)?;
    let written = (|| {
        old.map_or(Ok(()), |old| file.set_permissions(old.permissions())).map_err(unwritable)?;
        let value = write(file.try_clone()?)?;
        file.sync_all().and_then(|()| fs::rename(&partial, path)).map_err(unwritable)?;
        Ok(value)
    })();
    written.inspect_err(|_| _ = fs::remove_file(&partial))
}

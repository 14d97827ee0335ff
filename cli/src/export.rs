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
use crate::replace::{replace, unwritable};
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
        let unwritable = |cause| unwritable(&self.file, cause);
        let Some(path) = replaceable(&self.file).map_err(unwritable)? else {
            // It may be standard output under another name, so nothing is printed and nothing is cut.
            let file = File::options().write(true).append(self.file.is_file()).open(&self.file);
            return self
                .write(database, format, file.map_err(unwritable)?)
                .map(|_| ExitCode::SUCCESS);
        };
        let rows = replace(&path, 0o666, |file| self.write(database, format, file))?;
        let file = self.file.to_string_lossy();
        writeln!(io::stdout(), "Exported {} to {}.", counted(rows), printable(&file))?;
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

/// The regular file, there or not, that a path leads to through any links. It is `None` for a pipe, a
/// device, or a descriptor such as `/dev/stdout`.
fn replaceable(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = path.to_owned();
    loop {
        // The system refuses a loop, and a link that it does not let this user follow.
        match fs::metadata(&path) {
            Ok(found) if !found.is_file() => return Ok(None),
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ if !path.is_symlink() => return Ok(Some(path)),
            _ => {}
        }
        let folder = path.with_file_name(".").canonicalize()?;
        if folder.starts_with("/proc") {
            return Ok(None);
        }
        path = folder.join(fs::read_link(&path)?);
    }
}

//! `freshet backup` and `freshet restore`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use freshetdb::Database;

use crate::{Location, Result};

#[derive(Args)]
pub struct Backup {
    #[command(flatten)]
    location: Location,
    /// The file to write. An earlier backup there is replaced, and any other file is not
    file: PathBuf,
}

#[derive(Args)]
pub struct Restore {
    /// A backup or a scheduled snapshot
    file: PathBuf,
    #[command(flatten)]
    location: Location,
}

impl Backup {
    pub fn run(self) -> Result<ExitCode> {
        let location = self.location.db.to_string_lossy();
        let options = location.split_once('?').map_or("", |(_, options)| options);
        if options.split('&').any(|option| option.starts_with("history=")) {
            return Err("history would change what the database itself keeps, and not only the backup. Leave it out".into());
        }
        self.location.with_existing(|database| {
            let version = database.backup(&self.file)?;
            writeln!(io::stdout(), "Backed up version {version} to {}.", self.file.display())?;
            Ok(ExitCode::SUCCESS)
        })
    }
}

impl Restore {
    pub fn run(self) -> Result<ExitCode> {
        let database = Database::restore(&self.file, &self.location.db, self.location.options()?)?;
        let version = database.version();
        database.close()?;
        writeln!(io::stdout(), "Restored version {version} from {}.", self.file.display())?;
        Ok(ExitCode::SUCCESS)
    }
}

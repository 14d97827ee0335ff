//! `freshet backup` and `freshet restore`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use freshet_connectors::client::Client;
use freshetdb::{Database, Version};

use crate::location::connect;
use crate::output::printable;
use crate::replace::{replace, unwritable};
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
        let version = match self.location.server()? {
            Some(address) => download(&mut connect(&address)?, &self.file)?,
            None => self.take()?.to_string(),
        };
        writeln!(
            io::stdout(),
            "Backed up version {} to {}.",
            printable(&version),
            self.file.display()
        )?;
        Ok(ExitCode::SUCCESS)
    }

    fn take(&self) -> Result<Version> {
        let location = self.location.db.to_string_lossy();
        let options = location.split_once('?').map_or("", |(_, options)| options);
        if options.split('&').any(|option| option.starts_with("history=")) {
            return Err("history would change what the database itself keeps, and not only the backup. Leave it out".into());
        }
        self.location.with_existing(|database| Ok(database.backup(&self.file)?))
    }
}

/// Has a server take a backup, and returns its version.
fn download(client: &mut Client, path: &Path) -> Result<String> {
    let path = &path.canonicalize().unwrap_or(path.into());
    Database::check_backup_place(path)?;
    let tag = replace(path, 0o600, |mut file| {
        client.copy_out("COPY (BACKUP) TO STDOUT", |bytes| -> Result<()> {
            Ok(file.write_all(bytes).map_err(|cause| unwritable(path, cause))?)
        })
    })?;
    Ok(tag.trim_start_matches("BACKUP ").into())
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

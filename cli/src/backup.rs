//! `freshet backup` and `freshet restore`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use freshet_connectors::client::Client;
use freshetdb::{Database, Version};

use crate::location::connect;
use crate::output::printable;
use crate::{Location, Result};

/// How every backup begins.
const MAGIC: &[u8] = b"FRESHBK\n";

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

/// Has a server take a backup, and returns its version. Whatever happens, `path` has either what it had or the whole of that.
fn download(client: &mut Client, path: &Path) -> Result<String> {
    let path = &path.canonicalize().unwrap_or(path.into());
    let failed = |cause: io::Error| format!("cannot write {}: {cause}", path.display());
    let mut start = Vec::new();
    match File::open(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start)) {
        Ok(_) if start.is_empty() || start == MAGIC => {}
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
        _ => {
            let path = path.display();
            return Err(format!(
                "{path} is in use for something other than a backup. Choose another name"
            )
            .into());
        }
    }
    let folder = path.parent().filter(|parent| *parent != "").unwrap_or(".".as_ref());
    let mut file =
        tempfile::Builder::new().suffix(".partial").tempfile_in(folder).map_err(failed)?;
    let tag = client.copy_out("COPY (BACKUP) TO STDOUT", |bytes| -> Result<()> {
        Ok(file.write_all(bytes).map_err(failed)?)
    })?;
    file.as_file().sync_all().map_err(failed)?;
    file.persist(path).map_err(|it| failed(it.error))?;
    // Only Unix can open a folder to sync it.
    if cfg!(unix) {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)?;
    }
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

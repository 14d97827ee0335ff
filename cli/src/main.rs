//! The `freshet` command.

mod backup;
mod check;
mod consumers;
mod import;
mod key;
mod metrics;
mod output;
mod rotate;
mod serve;
mod sql;
mod tail;

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser};
use freshetdb::{Database, ErrorKind, Options};

use self::key::Key;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// An embedded database whose SQL views keep themselves current.
#[derive(Parser)]
#[command(name = "freshet", version)]
enum Command {
    /// Run SQL statements, from standard input unless -c or -f gives them
    Sql(sql::Sql),
    /// Load a CSV file with a header into a table, all or nothing
    Import(import::Import),
    /// Print the changes of tables and views, one a line
    Tail(tail::Tail),
    /// Serve a database to psql and PostgreSQL's other clients
    Serve(serve::Serve),
    /// List, move, reset or drop named consumers
    Consumers(consumers::Consumers),
    /// Write a database to one file
    Backup(backup::Backup),
    /// Make a new database from a backup
    Restore(backup::Restore),
    /// Verify every file, index and view, and say what is damaged
    Check(check::Check),
    /// Replace the password or the raw key of an encrypted database
    RotateKey(rotate::RotateKey),
}

#[derive(Args)]
struct Location {
    /// A folder, file://PATH, memory:// or memory://NAME. Options may follow, as in
    /// shop.db?sync=normal&lock_timeout=5
    db: PathBuf,
    #[command(flatten)]
    key: Key,
}

impl Location {
    fn options(&self) -> Result<Options> {
        Ok(self.key.read()?.into_iter().fold(Options::new(), Options::key))
    }

    /// Opens the database for `work`, and creates it if it is missing.
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        self.with_options(self.options()?, work)
    }

    /// Opens a database that exists for `work`.
    fn with_existing<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        self.with_options(self.options()?.create(false), work)
    }

    /// Closes the database in good order even if `work` fails.
    fn with_options<T>(
        &self,
        options: Options,
        work: impl FnOnce(&Database) -> Result<T>,
    ) -> Result<T> {
        let database = Database::open_with(&self.db, options)?;
        if let Some(tail) = &database.recovery().cut {
            output::warn(format_args!("recovery cut {tail}"));
        }
        let (outcome, closed) = (work(&database), database.clone().close());
        if let Some(Err(cause)) = database.last_scheduled_snapshot() {
            output::warn(format_args!("a scheduled snapshot failed: {cause}"));
        }
        outcome.and_then(|value| Ok(closed.map(|()| value)?))
    }
}

/// A file, or standard input for `-`.
fn input(path: &Path) -> Result<Box<dyn BufRead>> {
    if path == "-" {
        return Ok(Box::new(io::stdin().lock()));
    }
    let file =
        File::open(path).map_err(|cause| format!("cannot open {}: {cause}", path.display()))?;
    Ok(Box::new(BufReader::with_capacity(1 << 16, file)))
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Sql(command) => command.run(),
        Command::Import(command) => command.run(),
        Command::Tail(command) => command.run(),
        Command::Serve(command) => command.run(),
        Command::Consumers(command) => command.run(),
        Command::Backup(command) => command.run(),
        Command::Restore(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::RotateKey(command) => command.run(),
    };
    outcome.unwrap_or_else(|error| {
        let refusal = error.downcast_ref::<freshetdb::Error>().map(freshetdb::Error::kind);
        match (refusal, error.downcast_ref::<io::Error>().map(io::Error::kind)) {
            // Whoever closed the pipe, as `head` does, wants to hear no more.
            (_, Some(io::ErrorKind::BrokenPipe)) => {}
            (Some(ErrorKind::KeyMissing), _) => {
                output::report(format_args!("{error}, in {}", Key::SOURCES));
            }
            _ => output::report(error),
        }
        ExitCode::FAILURE
    })
}

//! The `freshet` command.

mod import;
mod output;
mod sql;

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser};
use freshetdb::Database;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// An embedded database whose SQL views keep themselves current.
#[derive(Parser)]
#[command(name = "freshet", version)]
enum Command {
    /// Run SQL statements, from standard input unless -c or -f gives them
    Sql(sql::Sql),
    /// Load a CSV file with a header into a table, all or nothing
    Import(import::Import),
}

#[derive(Args)]
struct Location {
    /// A folder, file://PATH, memory:// or memory://NAME. Options may follow, as in
    /// shop.db?sync=normal&lock_timeout=5
    db: PathBuf,
}

impl Location {
    /// Opens the database for `work`, and closes it in good order even if that fails.
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        let database = Database::open(&self.db)?;
        let (outcome, closed) = (work(&database), database.close());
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
    };
    outcome.unwrap_or_else(|error| {
        // Whoever closed the pipe, as `head` does, wants to hear no more.
        if error.downcast_ref::<io::Error>().is_none_or(|e| e.kind() != io::ErrorKind::BrokenPipe) {
            output::report(error);
        }
        ExitCode::FAILURE
    })
}

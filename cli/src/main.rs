//! The `freshet` command.

mod backup;
mod check;
mod connection;
mod consumers;
mod export;
mod import;
mod key;
mod location;
mod metrics;
mod output;
mod progress;
mod replace;
mod replica;
mod rotate;
mod serve;
mod signals;
mod sql;
mod tail;
mod warnings;
mod watch;

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use freshetdb::ErrorKind;

use self::key::Key;
use self::location::Location;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// An embedded database whose SQL views keep themselves current.
#[derive(Parser)]
#[command(name = "freshet", version)]
enum Command {
    /// Run SQL statements, from -c, -f or standard input. On a terminal it is a shell
    Sql(sql::Sql),
    /// Load CSV, JSON, Parquet or Debezium's changes into a table, which is created if it is missing
    Import(import::Import),
    /// Write a table, a view or the result of a query to a file
    Export(export::Export),
    /// Print the changes of tables and views, one a line
    Tail(tail::Tail),
    /// Serve a database to psql and PostgreSQL's other clients
    Serve(serve::Serve),
    /// Show a view as it moves, with its changes marked
    Watch(watch::Watch),
    /// Keep a copy of a server's database
    Replica(replica::Replica),
    /// Make a replica a database like any other
    Promote(replica::Promote),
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
    freshet_connectors::hush_caught_panics();
    let command = Command::try_parse().unwrap_or_else(|usage| {
        let text = usage.to_string();
        match output::without_passwords(&text) {
            same if same == text => usage.exit(),
            masked => {
                _ = write!(io::stderr(), "{masked}");
                std::process::exit(usage.exit_code())
            }
        }
    });
    let outcome = match command {
        Command::Sql(command) => command.run(),
        Command::Import(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Tail(command) => command.run(),
        Command::Serve(command) => command.run(),
        Command::Watch(command) => command.run(),
        Command::Replica(command) => command.run(),
        Command::Promote(command) => command.run(),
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
            (Some(ErrorKind::Locked), _) if error.to_string().contains("another process") => {
                output::report(format_args!("{error}. If that is a server, give its URL"));
            }
            _ => output::report(error),
        }
        ExitCode::FAILURE
    })
}

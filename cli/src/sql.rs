//! `freshet sql`.

mod completion;
mod shell;

use std::io::{self, BufRead, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use freshetdb::Splitter;

use crate::connection::{Connection, Refusal};
use crate::output::{Format, report, warn};
use crate::{Location, Result, input};

/// Input is refused once this much has come with no end of a statement.
const MAX_STATEMENT_BYTES: usize = 128 << 20;

#[derive(Args)]
pub struct Sql {
    #[command(flatten)]
    location: Location,
    /// Run these statements
    #[arg(short, long, value_name = "SQL", conflicts_with = "file", allow_hyphen_values = true)]
    command: Option<String>,
    /// Run the statements in this file
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// How to print results
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// After an error, run the remaining statements, and then exit with 1
    #[arg(long)]
    keep_going: bool,
}

impl Sql {
    pub fn run(self) -> Result<ExitCode> {
        let is_typed = io::stdin().is_terminal() && io::stdout().is_terminal();
        let script: Option<Box<dyn BufRead>> = match (&self.command, &self.file) {
            (Some(sql), _) => Some(Box::new(sql.as_bytes())),
            (None, None) if is_typed => None,
            (None, file) => Some(input(file.as_deref().unwrap_or(Path::new("-")))?),
        };
        self.location.with_connection(true, |connection| {
            let code = match script {
                Some(script) => self.run_script(connection, script)?,
                None => shell::run(connection, self.format).map(|()| ExitCode::SUCCESS)?,
            };
            if connection.in_transaction() {
                warn("the input ended inside a transaction, which was rolled back");
            }
            Ok(code)
        })
    }

    fn run_script(
        &self,
        connection: &mut Connection,
        mut script: impl BufRead,
    ) -> Result<ExitCode> {
        let mut splitter = Splitter::default();
        let (terminal, mut out) = (io::stdout().is_terminal(), BufWriter::new(io::stdout().lock()));
        let (mut code, mut line, mut room) = (ExitCode::SUCCESS, 0, MAX_STATEMENT_BYTES);
        loop {
            let mut text = String::new();
            let read = (&mut script).take(room as u64).read_line(&mut text);
            let read = read.map_err(|cause| format!("{}{cause}", self.place(line + 1)))?;
            if read == room {
                return Err(format!(
                    "{}the statement is over the limit of {} MiB",
                    self.place(line + 1),
                    MAX_STATEMENT_BYTES >> 20
                )
                .into());
            }
            let text = if line == 0 { text.trim_start_matches('\u{feff}') } else { &text };
            line += u64::from(read > 0);
            let statements = if read > 0 {
                splitter.push(text)
            } else {
                splitter.finish().into_iter().collect()
            };
            room = if statements.is_empty() { room - read } else { MAX_STATEMENT_BYTES };
            for statement in statements {
                let answer = connection.run(&statement);
                let printed = answer.and_then(|it| self.format.print(it, terminal, &mut out));
                match printed.map_err(|error| error.downcast::<Refusal>()) {
                    Ok(()) => {}
                    Err(Ok(error)) if self.keep_going => {
                        out.flush()?;
                        report(self.placed(&error, line));
                        code = ExitCode::FAILURE;
                    }
                    Err(Ok(error)) => return Err(self.placed(&error, line).into()),
                    Err(Err(unwritten)) => return Err(unwritten),
                }
                out.flush()?;
            }
            if read == 0 {
                return Ok(code);
            }
        }
    }

    /// The message for an error of the statement that ends on `line`.
    fn placed(&self, error: &Refusal, line: u64) -> String {
        match (error.position, &self.file) {
            (Some(position), Some(file)) => format!("{}, {position}: {error}", file.display()),
            (Some(position), None) => format!("{position}: {error}"),
            (None, _) => format!("{}{error}", self.place(line)),
        }
    }

    /// The start of a message about the statement that ends on `line`.
    fn place(&self, line: u64) -> String {
        match (&self.command, &self.file) {
            (Some(_), _) => String::new(),
            (None, Some(file)) => format!("{}, line {line}: ", file.display()),
            (None, None) => format!("line {line}: "),
        }
    }
}

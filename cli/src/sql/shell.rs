//! `freshet sql` on a terminal.

use std::env;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use freshetdb::{Splitter, Statement};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::completion::Words;
use crate::Result;
use crate::connection::{Connection, Refusal};
use crate::output::{Format, report, warn};
use crate::signals::{Signal, on_signal};

const HELP: &str = "\
End a statement with ; to run it. Tab completes, and Ctrl-C cancels.
  \\d         list tables, streams and views
  \\d NAME    list the columns of one
  \\timing    stop or start showing how long statements take
  \\q         leave, as Ctrl-D does";

const HISTORY_LINES: usize = 5000;

/// What has one of these is not written to the history's file.
const SECRET_WORDS: [&str; 3] = ["password", "secret", "token"];

/// Cancels the statement that is running, if one is.
type Cancel = Arc<Mutex<Option<Box<dyn Fn() + Send>>>>;

struct Shell<'a> {
    connection: &'a mut Connection,
    format: Format,
    shows_time: bool,
    editor: Editor<Words, FileHistory>,
    history: Option<PathBuf>,
    cancel: Cancel,
}

pub fn run(connection: &mut Connection, format: Format) -> Result<()> {
    let config = Config::builder().completion_type(CompletionType::List);
    let mut editor = Editor::with_config(config.max_history_size(HISTORY_LINES)?.build())?;
    let history = match env::var_os("FRESHET_HISTORY") {
        Some(path) => Some(path).filter(|path| !path.is_empty()).map(PathBuf::from),
        None => env::home_dir().map(|home| home.join(".freshet_history")),
    };
    if let Some(Err(cause)) =
        history.as_ref().filter(|it| it.exists()).map(|it| editor.load_history(it))
    {
        warn(format_args!("cannot read the history: {cause}"));
    }
    let cancel = Cancel::default();
    let running = cancel.clone();
    on_signal(&[Signal::Interrupt], move || {
        running.lock().iter().flat_map(|it| it.iter()).for_each(|cancel| cancel());
    })?;
    writeln!(io::stdout(), "Freshet {}. Type \\? for help.", env!("CARGO_PKG_VERSION"))?;
    Shell { connection, format, shows_time: true, editor, history, cancel }.converse()
}

impl Shell<'_> {
    fn converse(&mut self) -> Result<()> {
        let (mut splitter, mut typed) = (Splitter::default(), String::new());
        loop {
            // A query of our own would be part of the user's transaction.
            if typed.is_empty() && !self.connection.in_transaction() {
                self.editor.set_helper(Some(Words::of(self.connection)?));
            }
            let prompt = match (typed.is_empty(), self.connection.in_transaction()) {
                (true, false) => "freshet> ",
                (true, true) => "freshet*> ",
                (false, _) => "     ..> ",
            };
            match self.editor.readline(prompt) {
                Ok(line)
                    if typed.is_empty()
                        && ["exit", "quit"].contains(&line.trim().trim_end_matches(';')) =>
                {
                    return Ok(());
                }
                Ok(line) if typed.is_empty() && line.trim_start().starts_with('\\') => {
                    self.remember(&line);
                    if !self.obey(line.trim().trim_end_matches(';'))? {
                        return Ok(());
                    }
                    continue;
                }
                Ok(line) => {
                    let line = line + "\n";
                    typed += &line;
                    let statements = splitter.push(&line);
                    if splitter.is_empty() {
                        self.remember(typed.trim_end());
                    }
                    for statement in statements {
                        if !self.perform(statement)? {
                            break;
                        }
                    }
                    if !splitter.is_empty() {
                        continue;
                    }
                }
                Err(ReadlineError::Interrupted) => {}
                Err(ReadlineError::Eof) => return Ok(()),
                Err(cause) => return Err(cause.into()),
            }
            (splitter, typed) = Default::default();
        }
    }

    /// Says whether to go on.
    fn obey(&mut self, command: &str) -> Result<bool> {
        match command.split_once(' ').unwrap_or((command, "")) {
            ("\\q", "") => return Ok(false),
            ("\\?", "") => writeln!(io::stdout(), "{HELP}")?,
            ("\\timing", "") => self.shows_time = !self.shows_time,
            ("\\d" | "\\dt", "") => {
                let list =
                    "SELECT table_schema AS schema, table_name AS name, lower(table_type) AS kind
                            FROM information_schema.tables ORDER BY 1, 2";
                self.perform(Statement::new(list))?;
            }
            ("\\d", name) => _ = self.perform(Statement::new(format!("DESCRIBE {name}")))?,
            _ => report(format_args!("there is no command {command}. Type \\? for a list")),
        }
        Ok(true)
    }

    /// Says whether it succeeded. Only the loss of the server or the terminal is an error.
    fn perform(&mut self, statement: Statement) -> Result<bool> {
        let (statement, cancel) = self.connection.cancelable(statement);
        let running = |cancel| self.cancel.lock().map(|mut it| *it = cancel).is_ok();
        let (mut out, start) = (BufWriter::new(io::stdout().lock()), Instant::now());
        running(Some(cancel));
        let answer = self.connection.run(&statement);
        let printed = answer.and_then(|answer| self.format.print(answer, true, &mut out));
        running(None);
        if self.shows_time && printed.is_ok() {
            writeln!(out, "Time: {:.1} ms", start.elapsed().as_secs_f64() * 1e3)?;
        }
        out.flush()?;
        let Err(error) = printed else { return Ok(true) };
        match *error.downcast::<Refusal>()? {
            Refusal { message, position: Some(place) } => {
                report(format_args!("{place}: {message}"))
            }
            refusal => report(refusal),
        }
        Ok(false)
    }

    fn remember(&mut self, entry: &str) {
        let lower = entry.to_lowercase();
        if SECRET_WORDS.iter().any(|word| lower.contains(word)) {
            return;
        }
        let added = self.editor.add_history_entry(entry);
        let saved = added
            .and_then(|_| self.history.iter().try_for_each(|it| self.editor.append_history(it)));
        if let Err(cause) = saved {
            warn(format_args!("cannot write the history: {cause}"));
            self.history = None;
        }
    }
}

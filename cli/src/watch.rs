//! `freshet watch`.
//!
//! It reads the rows that fit on the screen again whenever the database has moved on. So a view of any size
//! and speed costs it the same memory, and it holds back no flow and no log.

mod frame;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use clap::Args;
use freshetdb::Value;

use self::frame::Frame;
use crate::Result;
use crate::connection::{Connection, identifier, literal};
use crate::location::Location;
use crate::output::{counted, printable};
use crate::signals::requests_to_end;

/// The lines of a frame that hold no row, and the cursor's.
const MARGIN: usize = 5;
const ROWS_OFF_A_TERMINAL: usize = 100;

#[derive(Args)]
pub struct Watch {
    #[command(flatten)]
    location: Location,
    /// A view, a table or a stream
    view: String,
    /// As in SQL, such as "revenue DESC". By default rows are in the order of their key
    #[arg(long, value_name = "SQL")]
    order_by: Option<String>,
    /// Show this many rows at most. By default, as many as fit
    #[arg(long, value_name = "COUNT")]
    rows: Option<usize>,
    /// Look for changes this often
    #[arg(long, value_name = "SECONDS", default_value = "0.25", value_parser = seconds)]
    every: Duration,
}

fn seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 86400")
}

impl Watch {
    pub fn run(self) -> Result<ExitCode> {
        self.location.with_connection(false, |connection| self.watch(connection))?;
        Ok(ExitCode::SUCCESS)
    }

    fn watch(&self, connection: &mut Connection) -> Result<()> {
        let (name, ends) = (self.find(connection)?, requests_to_end()?);
        let (mut out, mut last) = (io::stdout().lock(), None::<(Frame, Value)>);
        let mut drawn = Vec::new();
        loop {
            let size = out.is_terminal().then(|| console::Term::stdout().size());
            let fitting = size.map(|(height, _)| usize::from(height).saturating_sub(MARGIN));
            let most = self.rows.into_iter().chain(fitting).min().unwrap_or(ROWS_OFF_A_TERMINAL);
            let start = Instant::now();
            let (frame, version) = match &last {
                Some((frame, at)) if *at == version(connection)? && frame.most == most => {
                    (frame.clone(), at.clone())
                }
                _ => self.read(connection, &name, most)?,
            };
            let earlier = last.as_ref().map_or(&frame, |(frame, _)| frame);
            let title = format!("{}: {}", printable(&self.view), counted(frame.count));
            match size {
                Some((_, width)) => {
                    let lines = frame.draw(&title, earlier, Some(width.into()));
                    if lines != drawn {
                        // Each line is written over the last, since clearing the screen would flicker.
                        write!(out, "\x1b[H{}\x1b[K\n\x1b[J", lines.join("\x1b[K\n"))?;
                        drawn = lines;
                    }
                }
                None if last.is_some() && frame == *earlier => {}
                None => writeln!(out, "{}\n", frame.draw(&title, earlier, None).join("\n"))?,
            }
            out.flush()?;
            last = Some((frame, version));
            // A view that is slow to sort gets no more than a quarter of a core.
            let pause = self.every.max(3 * start.elapsed());
            if ends.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                return Ok(());
            }
        }
    }

    /// The relation's name in SQL.
    fn find(&self, connection: &mut Connection) -> Result<String> {
        let name = literal(&self.view);
        let found = connection.rows(&format!(
            "SELECT table_schema, table_name FROM information_schema.tables
             WHERE table_schema = 'public' AND table_name = {name} OR table_schema || '.' || table_name = {name}
             ORDER BY table_schema <> 'public'"
        ))?;
        let parts =
            found.first().ok_or_else(|| format!("relation \"{}\" does not exist", self.view))?;
        Ok(Vec::from_iter(parts.iter().map(|part| identifier(&part.to_string()))).join("."))
    }

    /// One transaction gives the definition, the rows and their count at one version.
    fn read(&self, connection: &mut Connection, name: &str, most: usize) -> Result<(Frame, Value)> {
        connection.execute("BEGIN READ ONLY")?;
        let version = version(connection)?;
        let columns = connection.rows(&format!("DESCRIBE {name}"))?;
        let is_key = |column: &usize| {
            columns[*column].get(3).is_some_and(|it| it.to_string().ends_with("KEY"))
        };
        let (key, rest): (Vec<_>, Vec<_>) = (0..columns.len()).partition(is_key);
        let places =
            if key.is_empty() { &rest } else { &key }.iter().map(|at| (at + 1).to_string());
        let order =
            Vec::from_iter(self.order_by.iter().map(|sql| format!("{sql}\n")).chain(places));
        let count = connection.rows(&format!("SELECT count(*) FROM {name}"))?;
        let Some(&Value::Integer(count)) = count.iter().flatten().next() else {
            return Err("the server's count is no number".into());
        };
        let sql = format!("SELECT * FROM {name} ORDER BY {} LIMIT {most}", order.join(", "));
        let frame = Frame::new(connection.query(&sql)?, key, count as u64, most)?;
        connection.execute("COMMIT")?;
        Ok((frame, version))
    }
}

fn version(connection: &mut Connection) -> Result<Value> {
    Ok(connection.rows("SELECT current_version()")?.concat().pop().unwrap_or(Value::Null))
}

//! `freshet tail` on a server, which sends the very lines to print.

use std::io::{self, BufWriter, Write};
use std::time::{Duration, Instant};

use freshet_connectors::client::{Address, Client, Reply};

use super::{Format, SETTLE_EVERY, Tail};
use crate::connection::literal;
use crate::location::connect;
use crate::{Result, output};

/// After this long with no line, it has caught up.
const QUIET: Duration = Duration::from_millis(5);

struct Printer<W> {
    out: W,
    /// A consumer's name, and a connection to acknowledge on, since the subscription has the first.
    consumer: Option<(String, Client)>,
    /// The position of the last commit that has been printed and not acknowledged.
    printed: Option<String>,
    settled: Instant,
}

pub fn run(tail: &Tail, address: &Address) -> Result<()> {
    let mut client = connect(address)?;
    let consumer = tail.consumer.clone().map(|name| connect(address).map(|it| (name, it)));
    let out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let mut printer =
        Printer { out, consumer: consumer.transpose()?, printed: None, settled: Instant::now() };
    client.start(&statement(tail))?;
    let outcome = printer.run(&mut client, tail.format);
    if !outcome.as_ref().is_err_and(|error| error.is::<io::Error>()) {
        return outcome.and(printer.settle());
    }
    outcome
}

fn statement(tail: &Tail) -> String {
    let Tail { snapshot, follow, compact, envelope, .. } = tail;
    let mut options = format!("snapshot = {snapshot}, follow = {follow}, compact = {compact}");
    options += &match tail.format {
        Format::Json => ", format = 'json'".into(),
        Format::Debezium => format!(", format = 'debezium', envelope = {envelope}, commits = true"),
    };
    options.extend(tail.consumer.iter().map(|name| format!(", consumer = {}", literal(name))));
    options.extend(tail.from.iter().map(|position| format!(", from = '{position}'")));
    let relations = Vec::from_iter(tail.relations.iter().map(|name| literal(name))).join(", ");
    format!("COPY (SUBSCRIBE TO {relations} WITH ({options})) TO STDOUT")
}

/// If a line ends a commit, what follows its `"position":`.
fn commit_end(line: &str) -> Option<&str> {
    let rest =
        line.strip_prefix(r#"{"version":"#)?.trim_start_matches(|c: char| c.is_ascii_digit());
    rest.strip_prefix(r#","op":"commit","position":"#)
}

impl<W: Write> Printer<W> {
    fn run(&mut self, client: &mut Client, format: Format) -> Result<()> {
        let mut is_idle = false;
        loop {
            let reply = if is_idle { Some(client.next()?) } else { client.next_within(QUIET)? };
            is_idle = reply.is_none();
            match reply {
                Some(Reply::CopyData(line)) => self.print(str::from_utf8(&line)?, format)?,
                Some(Reply::Notice(notice)) => output::warn(notice),
                Some(Reply::Ready) => return Ok(()),
                Some(_) => {}
                None => self.settle()?,
            }
        }
    }

    fn print(&mut self, line: &str, format: Format) -> Result<()> {
        let end = commit_end(line);
        if end.is_none() || matches!(format, Format::Json) {
            writeln!(self.out, "{}", output::printable(line.trim_end_matches('\n')))?;
        }
        if let Some(position) = end.and_then(|end| end.strip_prefix('"')?.split('"').next()) {
            self.printed = Some(position.into());
            if self.settled.elapsed() >= SETTLE_EVERY {
                self.settle()?;
            }
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<()> {
        self.out.flush()?;
        if let (Some(position), Some((name, client))) = (self.printed.take(), &mut self.consumer) {
            client.execute(&format!(
                "ACKNOWLEDGE {} FOR CONSUMER {}",
                literal(&position),
                literal(name)
            ))?;
        }
        self.settled = Instant::now();
        Ok(())
    }
}

//! Printing results and errors.

mod grid;

use std::fmt::Display;
use std::io::{self, Write};

use clap::ValueEnum;
use freshet_connectors::quoting::csv_field;
pub use freshet_connectors::quoting::printable;
use freshet_connectors::to_json;
use freshetdb::Value;

pub use self::grid::Grid;
use crate::Result;
use crate::connection::{Answer, Table};

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Format {
    /// Aligned columns, for people
    #[default]
    Table,
    /// What `psql -q --csv` prints
    Csv,
    /// For each query, an array with an object for each row
    Json,
}

impl Format {
    /// Prints what a statement came to. On a `terminal`, no format lets a control character through.
    pub fn print(self, answer: Answer, terminal: bool, out: &mut impl Write) -> Result<()> {
        let shown = |text: String| if terminal { printable(&text).into_owned() } else { text };
        match (self, answer) {
            (Self::Table, Answer::Rows(rows)) => table(rows, out),
            (Self::Csv, Answer::Rows(rows)) => csv(rows, shown, out),
            (Self::Json, Answer::Rows(rows)) => json(rows, out),
            (Self::Table, Answer::Changed(count @ 1..)) => {
                Ok(writeln!(out, "{} changed", counted(count))?)
            }
            _ => Ok(()),
        }
    }
}

pub fn report(error: impl Display) {
    let lines: Vec<_> = without_passwords(&error.to_string())
        .lines()
        .map(|line| printable(line).into_owned())
        .collect();
    _ = writeln!(io::stderr(), "error: {}", lines.join("\n  "));
}

/// A message that may quote a server's URL, which was given in the wrong place.
pub fn without_passwords(message: &str) -> String {
    let masked = |word: &str| {
        let (scheme, rest) = word.split_once("://").filter(|(it, _)| it.contains("postgres"))?;
        let (login, host) = rest.rsplit_once('@')?;
        Some(format!("{scheme}://{}:***@{host}", login.split_once(':')?.0))
            .filter(|_| !rest.starts_with("user:password@"))
    };
    Vec::from_iter(message.split(' ').map(|word| masked(word).unwrap_or(word.into()))).join(" ")
}

pub fn counted(rows: u64) -> String {
    format!("{rows} {}", if rows == 1 { "row" } else { "rows" })
}

/// A value as psql prints it.
fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Boolean(truth) => if *truth { "t" } else { "f" }.into(),
        other => other.to_string(),
    }
}

/// The widths of a table's columns are those of its first rows, since all may not fit in memory.
const MEASURED_ROWS: usize = 10_000;
const MEASURED_BYTES: usize = 4 << 20;

fn table(mut table: Table, out: &mut impl Write) -> Result<()> {
    let (mut first, mut bytes) = (Vec::new(), 0);
    while first.len() < MEASURED_ROWS
        && bytes < MEASURED_BYTES
        && let Some(row) = table.rows.next()
    {
        bytes += first.push_mut(Grid::cells(&row?)).iter().map(String::len).sum::<usize>();
    }
    let grid = Grid::new(&Grid::columns(&table), first.iter().map(Vec::as_slice));
    writeln!(out, "{}", grid.header().join("\n"))?;
    let mut count = 0;
    for row in first.into_iter().map(Ok).chain(table.rows.map(|row| row.map(|it| Grid::cells(&it))))
    {
        writeln!(out, "{}", grid.line(&row?, |_, cell| cell))?;
        count += 1;
    }
    Ok(writeln!(out, "({})\n", counted(count))?)
}

fn csv(table: Table, shown: impl Fn(String) -> String, out: &mut impl Write) -> Result<()> {
    let quote = |text: String| {
        // psql also quotes `\.`, which would end the input of COPY.
        let special = text.contains([',', '"', '\r', '\n']) || text == "\\.";
        shown(if special { csv_field(&text) } else { text })
    };
    let mut line = |cells: Vec<String>| {
        writeln!(out, "{}", cells.into_iter().map(quote).collect::<Vec<_>>().join(","))
    };
    line(table.columns.into_iter().map(|(name, _)| name).collect())?;
    for row in table.rows {
        line(row?.iter().map(cell).collect())?;
    }
    Ok(())
}

fn json(table: Table, out: &mut impl Write) -> Result<()> {
    write!(out, "[")?;
    for (number, row) in table.rows.enumerate() {
        let object = to_json(table.columns.iter().map(|(name, _)| name).zip(&row?));
        write!(out, "{}{object}", if number == 0 { "" } else { "," })?;
    }
    Ok(writeln!(out, "]")?)
}

/// Tells of something that is no error, on standard error.
pub fn warn(message: impl Display) {
    _ = writeln!(io::stderr(), "warning: {}", printable(&message.to_string()));
}

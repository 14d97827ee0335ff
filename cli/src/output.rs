//! Printing results and errors.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use clap::ValueEnum;
use freshet_connectors::to_json;
use freshetdb::{Column, Outcome, Row, Rows, SqlType, Value};
use unicode_width::UnicodeWidthStr;

use crate::Result;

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
    pub fn print(self, outcome: Outcome, terminal: bool, out: &mut impl Write) -> Result<()> {
        let shown = |text: String| if terminal { printable(&text).into_owned() } else { text };
        match (self, outcome) {
            (Self::Table, Outcome::Rows(rows)) => table(rows, out),
            (Self::Csv, Outcome::Rows(rows)) => csv(rows, shown, out),
            (Self::Json, Outcome::Rows(rows)) => json(rows, out),
            (Self::Table, Outcome::Changed(count @ 1..)) => {
                Ok(writeln!(out, "{} changed", counted(count))?)
            }
            _ => Ok(()),
        }
    }
}

pub fn report(error: impl Display) {
    let lines: Vec<_> =
        error.to_string().lines().map(|line| printable(line).into_owned()).collect();
    _ = writeln!(io::stderr(), "error: {}", lines.join("\n  "));
}

pub fn counted(rows: u64) -> String {
    format!("{rows} {}", if rows == 1 { "row" } else { "rows" })
}

/// Text with its control characters written as escapes.
pub fn printable(text: &str) -> Cow<'_, str> {
    let escaped =
        |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    if text.contains(char::is_control) { text.chars().map(escaped).collect() } else { text.into() }
}

/// A value as psql prints it.
fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Boolean(truth) => if *truth { "t" } else { "f" }.into(),
        other => other.to_string(),
    }
}

fn names(rows: &Rows) -> Vec<String> {
    rows.columns().iter().map(|column| column.name().into()).collect()
}

/// The widths of a table's columns are those of its first rows, since all may not fit in memory.
const MEASURED_ROWS: usize = 10_000;
const MEASURED_BYTES: usize = 4 << 20;

fn table(mut rows: Rows, out: &mut impl Write) -> Result<()> {
    use SqlType::{Decimal, Float, Integer, Numeric};
    let is_number =
        |column: &Column| matches!(column.sql_type(), Integer | Float | Decimal { .. } | Numeric);
    let to_right: Vec<_> = rows.columns().iter().map(is_number).collect();
    let names: Vec<_> = names(&rows).iter().map(|name| printable(name).into_owned()).collect();
    let cells = |row: Row| {
        Vec::from_iter(row.values().iter().map(|value| printable(&cell(value)).into_owned()))
    };
    let (mut first, mut bytes) = (Vec::new(), 0);
    while first.len() < MEASURED_ROWS
        && bytes < MEASURED_BYTES
        && let Some(row) = rows.next()
    {
        bytes += first.push_mut(cells(row?)).iter().map(String::len).sum::<usize>();
    }
    let width = |column: usize| first.iter().chain([&names]).map(|line| line[column].width()).max();
    let widths: Vec<_> = (0..names.len()).filter_map(width).collect();
    let aligned = |line: Vec<String>| {
        let pad = |(column, cell): (usize, String)| {
            let gap = " ".repeat(widths[column].saturating_sub(cell.width()));
            if to_right[column] { format!(" {gap}{cell} ") } else { format!(" {cell}{gap} ") }
        };
        Vec::from_iter(line.into_iter().enumerate().map(pad)).join("|").trim_end().to_owned()
    };
    let rule = Vec::from_iter(widths.iter().map(|width| "-".repeat(width + 2))).join("+");
    writeln!(out, "{}\n{rule}", aligned(names))?;
    let mut count = 0;
    for line in first.into_iter().map(Ok).chain(rows.map(|row| row.map(cells))) {
        writeln!(out, "{}", aligned(line?))?;
        count += 1;
    }
    Ok(writeln!(out, "({})\n", counted(count))?)
}

fn csv(rows: Rows, shown: impl Fn(String) -> String, out: &mut impl Write) -> Result<()> {
    let quote = |text: String| {
        // psql also quotes `\.`, which would end the input of COPY.
        let special = text.contains([',', '"', '\r', '\n']) || text == "\\.";
        shown(if special { format!("\"{}\"", text.replace('"', "\"\"")) } else { text })
    };
    let mut line = |cells: Vec<String>| {
        writeln!(out, "{}", cells.into_iter().map(quote).collect::<Vec<_>>().join(","))
    };
    line(names(&rows))?;
    for row in rows {
        line(row?.values().iter().map(cell).collect())?;
    }
    Ok(())
}

fn json(rows: Rows, out: &mut impl Write) -> Result<()> {
    write!(out, "[")?;
    for (number, row) in rows.enumerate() {
        write!(out, "{}{}", if number == 0 { "" } else { "," }, to_json(&row?))?;
    }
    Ok(writeln!(out, "]")?)
}

/// Tells of something that is no error, on standard error.
pub fn warn(message: impl Display) {
    _ = writeln!(io::stderr(), "warning: {}", printable(&message.to_string()));
}

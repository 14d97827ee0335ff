//! Printing results and errors.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use clap::ValueEnum;
use freshetdb::{Column, Outcome, Rows, SqlType, Value};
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
            (Self::Json, Outcome::Rows(rows)) => json(rows, shown, out),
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

fn table(rows: Rows, out: &mut impl Write) -> Result<()> {
    let is_number =
        |column: &Column| matches!(column.sql_type(), SqlType::Integer | SqlType::Float);
    let to_right: Vec<_> = rows.columns().iter().map(is_number).collect();
    let mut lines = vec![names(&rows)];
    for row in rows {
        lines.push(row?.values().iter().map(cell).collect());
    }
    lines.iter_mut().flatten().for_each(|cell| *cell = printable(cell).into_owned());
    let width = |column: usize| lines.iter().map(|line| line[column].width()).max().unwrap_or(0);
    let widths: Vec<_> = (0..to_right.len()).map(width).collect();
    for (number, line) in lines.iter().enumerate() {
        let pad = |(column, cell): (usize, &String)| {
            let gap = " ".repeat(widths[column] - cell.width());
            if to_right[column] { format!(" {gap}{cell} ") } else { format!(" {cell}{gap} ") }
        };
        writeln!(
            out,
            "{}",
            line.iter().enumerate().map(pad).collect::<Vec<_>>().join("|").trim_end()
        )?;
        if number == 0 {
            writeln!(
                out,
                "{}",
                widths.iter().map(|width| "-".repeat(width + 2)).collect::<Vec<_>>().join("+")
            )?;
        }
    }
    Ok(writeln!(out, "({})\n", counted(lines.len() as u64 - 1))?)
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

fn json(rows: Rows, shown: impl Fn(String) -> String, out: &mut impl Write) -> Result<()> {
    let string = |text: &str| shown(serde_json::Value::from(text).to_string());
    let member = |(name, value): (&String, Value)| {
        let value = match value {
            Value::Null => "null".into(),
            Value::Integer(_) | Value::Boolean(_) => value.to_string(),
            Value::Float(x) if x.is_finite() => value.to_string(),
            other => string(&other.to_string()),
        };
        format!("{}:{value}", string(name))
    };
    let names = names(&rows);
    write!(out, "[")?;
    for (number, row) in rows.enumerate() {
        let members: Vec<_> = names.iter().zip(row?.values()).map(member).collect();
        write!(out, "{}{{{}}}", if number == 0 { "" } else { "," }, members.join(","))?;
    }
    Ok(writeln!(out, "]")?)
}

//! `freshet import`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueEnum};
use freshet_connectors::{DateOrder, DecimalMark, Epoch, FileError, Imported, Reachable};

use crate::export::Format;
use crate::location::connect;
use crate::output::{counted, printable, warn};
use crate::progress::Bar;
use crate::{Location, Result};

#[derive(Args)]
pub struct Import {
    #[command(flatten)]
    location: Location,
    /// A table or a stream. A table that is missing is created
    table: String,
    /// The file, which may be gzipped, or - for standard input
    file: PathBuf,
    /// Keep reading the file as it grows, from where the last such import stopped
    #[arg(long)]
    follow: bool,
    /// With --follow, begin at the top of the file
    #[arg(long, requires = "follow")]
    restart: bool,
    /// The primary key of the table, if it has to be created
    #[arg(long = "key", value_name = "COLUMN,...", value_delimiter = ',')]
    primary_key: Vec<String>,
    /// Write the rows that cannot be imported to this file, and import the rest
    #[arg(long, value_name = "FILE")]
    skip_bad_rows: Option<PathBuf>,
    /// Leave out the file's columns that the table lacks
    #[arg(long)]
    skip_unknown_columns: bool,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Args)]
#[command(next_help_heading = "If the file leaves it in doubt")]
struct Reading {
    /// The file's format
    #[arg(long)]
    format: Option<Format>,
    /// The encoding of its text, such as windows-1251 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The character between fields, or tab
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The line that has the header, from 1
    #[arg(long, value_name = "LINE", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// There is no header, and the fields are in the order of the table's columns
    #[arg(long, conflicts_with = "header_line")]
    no_header: bool,
    /// An unquoted field that means NULL, in place of the empty field and NA. May be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// What stands before a number's fraction
    #[arg(long, value_name = "MARK")]
    decimal: Option<Mark>,
    /// How to read a date such as 01/02/2024
    #[arg(long, value_name = "ORDER")]
    dates: Option<Order>,
    /// What a number counts in a column of dates or timestamps: time since 1970, or a spreadsheet's days
    #[arg(long, value_name = "UNIT")]
    epoch: Option<Unit>,
    /// Drop the apostrophes that export --spreadsheet adds
    #[arg(long)]
    spreadsheet: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Mark {
    Point,
    Comma,
}

#[derive(Clone, Copy, ValueEnum)]
enum Order {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy, ValueEnum)]
enum Unit {
    Seconds,
    Milliseconds,
    Microseconds,
    Nanoseconds,
    Spreadsheet,
}

fn delimiter(text: &str) -> std::result::Result<char, &'static str> {
    if matches!(text, "tab" | "\\t") {
        Ok('\t')
    } else {
        text.parse().map_err(|_| "give one character, or tab")
    }
}

impl Import {
    pub fn run(self) -> Result<ExitCode> {
        if self.follow && self.file == *"-" {
            return Err("--follow needs a file, since a pipe has no position to resume from".into());
        }
        // A mistyped name should leave no new database behind.
        if self.file != *"-"
            && let Err(cause) = self.file.metadata()
        {
            return Err(format!("cannot open {}: {cause}", self.file.display()).into());
        }
        match self.location.server()? {
            Some(address) => self.import(&mut connect(&address)?),
            None => self.location.with(|database| self.import(database)),
        }
    }

    fn import<'a>(&self, database: impl Reachable<'a>) -> Result<ExitCode> {
        let bar = Bar::new();
        let import = self.options().on_progress(bar.watcher());
        if self.follow {
            return self.follow(&import, database, &bar);
        }
        let imported = match self.file == *"-" {
            true => import.run(database, &self.table, io::stdin().lock()),
            false => import.run_file(database, &self.table, &self.file),
        };
        drop(bar);
        let imported = imported.map_err(|error| self.explain(&error, "Nothing was imported."))?;
        self.report(&imported, &Imported::default())?;
        Ok(ExitCode::SUCCESS)
    }

    /// Reports each commit, until there is an error or the process is ended.
    fn follow<'a>(
        &self,
        import: &freshet_connectors::Import,
        database: impl Reachable<'a>,
        bar: &Bar,
    ) -> Result<ExitCode> {
        let (mut told, mut printed) = (Imported::default(), Ok(()));
        let ended = import.follow(database, &self.table, &self.file, |totals| {
            told.table.clone_from(&totals.table);
            if *totals != told {
                printed = bar.aside(|| self.report(totals, &told));
                told.clone_from(totals);
            }
            if printed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        ended
            .map_err(|error| self.explain(&error, "The next run goes on after the last commit."))?;
        Ok(printed.map(|()| ExitCode::SUCCESS)?)
    }

    fn options(&self) -> freshet_connectors::Import {
        use freshet_connectors::Import;
        fn with<T>(import: &mut Import, given: Option<T>, set: impl FnOnce(Import, T) -> Import) {
            if let Some(given) = given {
                *import = set(std::mem::take(import), given);
            }
        }
        let (mut import, reading) = (Import::new().key(&self.primary_key), &self.reading);
        let mark = reading.decimal.map(|mark| match mark {
            Mark::Point => DecimalMark::Point,
            Mark::Comma => DecimalMark::Comma,
        });
        let order = reading.dates.map(|order| match order {
            Order::DayFirst => DateOrder::DayFirst,
            Order::MonthFirst => DateOrder::MonthFirst,
        });
        let epoch = reading.epoch.map(|unit| match unit {
            Unit::Seconds => Epoch::Seconds,
            Unit::Milliseconds => Epoch::Milliseconds,
            Unit::Microseconds => Epoch::Microseconds,
            Unit::Nanoseconds => Epoch::Nanoseconds,
            Unit::Spreadsheet => Epoch::Spreadsheet,
        });
        with(&mut import, reading.format.map(Into::into), Import::format);
        with(&mut import, reading.encoding.as_ref(), Import::encoding);
        with(&mut import, reading.delimiter, Import::delimiter);
        with(&mut import, reading.header_line, Import::header_line);
        with(&mut import, Some(&reading.null).filter(|nulls| !nulls.is_empty()), Import::nulls);
        with(&mut import, mark, Import::decimal);
        with(&mut import, order, Import::dates);
        with(&mut import, epoch, Import::epoch);
        with(&mut import, self.skip_bad_rows.as_ref(), Import::skip_bad_rows);
        let switches = [
            (reading.no_header, Import::no_header as fn(_) -> _),
            (reading.spreadsheet, Import::spreadsheet),
            (self.skip_unknown_columns, Import::skip_unknown_columns),
            (self.restart, Import::restart),
        ];
        switches
            .into_iter()
            .filter(|(is_on, _)| *is_on)
            .fold(import, |import, (_, set)| set(import))
    }

    /// Prints what has been added to the totals since `told`.
    fn report(&self, totals: &Imported, told: &Imported) -> io::Result<()> {
        let (mut out, table) = (io::stdout().lock(), printable(&totals.table));
        totals.notes.iter().filter(|note| !told.notes.contains(note)).for_each(warn);
        if let Some(sql) = totals.created.as_ref().filter(|_| told.created.is_none()) {
            writeln!(out, "{};", printable(sql))?;
        }
        writeln!(out, "Imported {} into {table}.", counted(totals.rows - told.rows))?;
        let new = |count: fn(&Imported) -> u64| {
            Some(count(totals) - count(told)).filter(|&new| new > 0).map(counted)
        };
        let rejects =
            self.skip_bad_rows.as_ref().map(|path| path.to_string_lossy()).unwrap_or_default();
        let lines = [
            new(|it| it.deleted_rows).map(|rows| format!("Deleted {rows}.")),
            new(|it| it.late_rows)
                .map(|rows| format!("{rows} came late, and went to {table}_late.")),
            new(|it| it.duplicates).map(|rows| format!("Dropped {rows} whose key was taken.")),
            new(|it| it.blank_rows)
                .map(|rows| format!("Skipped {}.", rows.replace("row", "blank row"))),
            new(|it| it.bad_rows).map(|rows| {
                format!("Wrote {} to {}.", rows.replace("row", "bad row"), printable(&rejects))
            }),
        ];
        lines.iter().flatten().try_for_each(|line| writeln!(out, "{line}"))
    }

    fn explain(&self, error: &FileError, outcome: &str) -> String {
        let file =
            if self.file == *"-" { "standard input".into() } else { self.file.to_string_lossy() };
        let cure = if error.is_bad_row() {
            "\nFix the row, or pass --skip-bad-rows rejects.csv."
        } else {
            ""
        };
        let stop = if error.to_string().ends_with('?') { "" } else { "." };
        match (error.line(), error.is_in_doubt()) {
            (Some(_), _) => format!("{file}, {error}{stop} {outcome}{cure}"),
            (None, true) => format!("{error}{stop} The rows may have been imported."),
            (None, _) => format!("{error}{stop} {outcome}"),
        }
    }
}

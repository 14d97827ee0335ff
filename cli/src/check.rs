//! `freshet check`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;
use freshetdb::Database;

use crate::output::printable;
use crate::{Location, Result};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    location: Location,
}

impl Check {
    pub fn run(self) -> Result<ExitCode> {
        let report = Database::check(&self.location.db, self.location.options()?)?;
        let damage = report.damage.iter().map(|error| format!("damaged: {error}"));
        let unchecked = report.unchecked.iter().map(|error| format!("not checked: {error}"));
        let tail = report.tail.iter().map(|tail| format!("note: the next open will cut {tail}"));
        let history = match report.history_views {
            0 => None,
            1 => Some(
                "note: 1 view is defined by its history, so only its files were verified".into(),
            ),
            n => Some(format!(
                "note: {n} views are defined by their history, so only their files were verified"
            )),
        };
        let mut out = io::stdout().lock();
        for line in damage.chain(unchecked).chain(tail).chain(history) {
            writeln!(out, "{}", printable(&line))?;
        }
        if !report.damage.is_empty() {
            return Err("the database is damaged".into());
        } else if !report.is_sound() {
            return Err("no damage was found, but the check is not complete".into());
        }
        let count = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let (tables, views) =
            (count(report.tables, "table"), count(report.views + report.history_views, "view"));
        writeln!(out, "No damage in {tables} and {views}.")?;
        Ok(ExitCode::SUCCESS)
    }
}

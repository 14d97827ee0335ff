//! A year of flights many times over, imported from CSV in one transaction, and then queried.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use freshet_connectors::Import;
use freshet_workloads::flights::column::{CARRIER, DAY, DEP_DELAY, DEST, DISTANCE, MONTH, TAILNUM};
use freshet_workloads::flights::{TABLES, Year};
use freshetdb::Database;

use crate::{Report, Result, answer};

const QUERIES: [(&str, &str); 4] = [
    (
        "filter",
        "SELECT count(*), sum(distance) FROM flights WHERE month = 7 AND day = 4 AND dest = 'SFO'",
    ),
    (
        "group",
        "SELECT carrier, count(*), sum(distance) FROM flights GROUP BY carrier ORDER BY carrier",
    ),
    (
        "many groups",
        "SELECT count(*), max(n) FROM (SELECT count(*) AS n FROM flights GROUP BY tailnum, month, day) AS g",
    ),
    (
        "join",
        "SELECT count(*), sum(a.distance) FROM flights AS a JOIN flights AS b
         ON a.tailnum = b.tailnum AND a.month = b.month AND a.day = b.day",
    ),
];

/// What each step must answer, by plain computation.
fn expected(year: &Year, step: &str, copies: i64) -> String {
    let days = || year.totals(copies, |row| Some([row[TAILNUM], row[MONTH], row[DAY]]));
    let total = |is_chosen: fn(&[&str]) -> bool| {
        year.totals(copies, |row| is_chosen(row).then_some(()))[&()]
    };
    match step {
        "filter" => {
            format!("{:?}", total(|row| [row[MONTH], row[DAY], row[DEST]] == ["7", "4", "SFO"]))
        }
        "group" => {
            let carriers = BTreeMap::from_iter(year.totals(copies, |row| Some(row[CARRIER])));
            let rows = carriers.iter().map(|(name, (n, miles))| format!("({name}, {n}, {miles})"));
            Vec::from_iter(rows).join("\n")
        }
        "many groups" => {
            let days = days();
            format!("{:?}", (days.len(), days.values().map(|day| day.0).max().unwrap_or(0)))
        }
        "join" => {
            let known = days().into_iter().filter(|([tailnum, ..], _)| *tailnum != "NA");
            let add = |sum: (i64, i64), (_, (n, miles))| (sum.0 + n * n, sum.1 + n * miles);
            format!("{:?}", known.fold((0, 0), add))
        }
        "sort" => format!("{:?}", total(|_| true)),
        _ => total(|_| true).0.to_string(),
    }
}

fn csv_path(folder: &Path) -> PathBuf {
    folder.with_extension("csv")
}

pub fn import(year: &Year, copies: i64, folder: &Path, report: &mut Report) -> Result<()> {
    let csv_bytes = year.write(copies, &csv_path(folder))?;
    println!("{copies} years of flights:");
    report.step(folder, "flights", "import", &expected(year, "import", copies))?;
    if !Report::disk("flights", folder, csv_bytes)? {
        report.0.push("the flights' size on disk".into());
    }
    Ok(std::fs::remove_file(csv_path(folder))?)
}

pub fn query(year: &Year, copies: i64, folder: &Path, report: &mut Report) -> Result<()> {
    let mut steps = QUERIES.iter().map(|(step, _)| *step).chain(["sort"]);
    steps.try_for_each(|step| report.step(folder, "flights", step, &expected(year, step, copies)))
}

pub fn step(db: &Database, folder: &Path, step: &str) -> Result<String> {
    if let Some((_, sql)) = QUERIES.iter().find(|(name, _)| *name == step) {
        return answer(db, sql);
    } else if step == "import" {
        db.execute(TABLES[0], ())?;
        return Ok(Import::new().run_file(db, "flights", csv_path(folder))?.rows.to_string());
    }
    let (mut totals, mut last) = ((0, 0), i64::MIN);
    for row in db.query("SELECT * FROM flights ORDER BY dep_delay", ())? {
        let row = row?;
        let delay = row.get::<Option<i64>>(DEP_DELAY)?.unwrap_or(i64::MAX);
        if delay < std::mem::replace(&mut last, delay) {
            return Err("the rows are out of order".into());
        }
        totals = (totals.0 + 1, totals.1 + row.get::<i64>(DISTANCE)?);
    }
    Ok(format!("{totals:?}"))
}

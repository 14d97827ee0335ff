//! A year of flights many times over, imported from CSV in one transaction, and then queried.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::path::{Path, PathBuf};

use freshet_connectors::CsvImport;
use freshetdb::Database;

use crate::{Report, Result, answer};

const TABLE: &str = "CREATE TABLE flights (
    year INT, month INT, day INT, dep_time INT, sched_dep_time INT, dep_delay INT, arr_time INT,
    sched_arr_time INT, arr_delay INT, carrier TEXT, flight INT, tailnum TEXT, origin TEXT,
    dest TEXT, air_time FLOAT, distance INT, hour INT, minute INT, time_hour TIMESTAMP)";

/// The places of some columns.
const MONTH: usize = 1;
const DAY: usize = 2;
const DEP_DELAY: usize = 5;
const CARRIER: usize = 9;
const TAILNUM: usize = 11;
const DEST: usize = 13;
const DISTANCE: usize = 15;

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

/// The text of `flights.csv`.
pub struct Year(String);

impl Year {
    pub fn read() -> Result<Self> {
        let corpus = std::env::var_os("FRESHET_CORPUS")
            .ok_or("set FRESHET_CORPUS, as docs/testing.md says")?;
        let (file, mut text) =
            (File::open(Path::new(&corpus).join("nycflights13/flights.csv.gz"))?, String::new());
        flate2::read::GzDecoder::new(file).read_to_string(&mut text)?;
        Ok(Self(text))
    }

    fn rows(&self) -> impl Iterator<Item = Vec<&str>> {
        self.0.lines().skip(1).map(|line| line.split(',').collect())
    }

    /// What each step must answer, by plain computation.
    fn expected(&self, step: &str, copies: i64) -> String {
        let distance =
            |row: &[&str]| row[DISTANCE].parse::<i64>().expect("every flight has a distance");
        let add = |totals: &mut (i64, i64), row: &[&str]| {
            *totals = (totals.0 + copies, totals.1 + copies * distance(row))
        };
        let (mut all, mut chosen, mut carriers, mut days) =
            ((0, 0), (0, 0), BTreeMap::new(), HashMap::new());
        for row in self.rows() {
            add(&mut all, &row);
            if [row[MONTH], row[DAY], row[DEST]] == ["7", "4", "SFO"] {
                add(&mut chosen, &row);
            }
            add(carriers.entry(row[CARRIER]).or_default(), &row);
            add(days.entry([row[TAILNUM], row[MONTH], row[DAY]]).or_default(), &row);
        }
        match step {
            "filter" => format!("{chosen:?}"),
            "group" => Vec::from_iter(
                carriers.iter().map(|(name, (n, miles))| format!("({name}, {n}, {miles})")),
            )
            .join("\n"),
            "many groups" => {
                format!("{:?}", (days.len(), days.values().map(|day| day.0).max().unwrap_or(0)))
            }
            "join" => {
                let known = days.iter().filter(|([tailnum, ..], _)| *tailnum != "NA");
                format!(
                    "{:?}",
                    known.fold((0, 0), |sum, (_, (n, miles))| (sum.0 + n * n, sum.1 + n * miles))
                )
            }
            "sort" => format!("{all:?}"),
            _ => all.0.to_string(),
        }
    }
}

fn csv_path(folder: &Path) -> PathBuf {
    folder.with_extension("csv")
}

pub fn import(year: &Year, copies: i64, folder: &Path, report: &mut Report) -> Result<()> {
    let (mut csv, (header, rows)) =
        (File::create(csv_path(folder))?, year.0.split_once('\n').ok_or("no header")?);
    writeln!(csv, "{header}")?;
    (0..copies).try_for_each(|_| csv.write_all(rows.as_bytes()))?;
    println!("{copies} years of flights:");
    report.step(folder, "flights", "import", &year.expected("import", copies))?;
    if !Report::disk("flights", folder, csv.metadata()?.len())? {
        report.0.push("the flights' size on disk".into());
    }
    Ok(std::fs::remove_file(csv_path(folder))?)
}

pub fn query(year: &Year, copies: i64, folder: &Path, report: &mut Report) -> Result<()> {
    let mut steps = QUERIES.iter().map(|(step, _)| *step).chain(["sort"]);
    steps.try_for_each(|step| report.step(folder, "flights", step, &year.expected(step, copies)))
}

pub fn step(db: &Database, folder: &Path, step: &str) -> Result<String> {
    if let Some((_, sql)) = QUERIES.iter().find(|(name, _)| *name == step) {
        return answer(db, sql);
    } else if step == "import" {
        db.execute(TABLE, ())?;
        return Ok(CsvImport::new()
            .run(db, "flights", BufReader::new(File::open(csv_path(folder))?))?
            .rows
            .to_string());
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

//! A year of flights from `nycflights13` many times over, and five queries on them.

use std::collections::HashMap;
use std::fs::{self, File};
use std::hash::Hash;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use crate::{Digest, Result};

/// How many times over the queries are given the year.
pub const COPIES: i64 = 20;

/// The tables, in types that every engine spells alike.
pub const TABLES: [&str; 2] = [
    "CREATE TABLE flights (
    year BIGINT, month BIGINT, day BIGINT, dep_time BIGINT, sched_dep_time BIGINT, dep_delay BIGINT,
    arr_time BIGINT, sched_arr_time BIGINT, arr_delay BIGINT, carrier TEXT, flight BIGINT,
    tailnum TEXT, origin TEXT, dest TEXT, air_time DOUBLE PRECISION, distance BIGINT, hour BIGINT,
    minute BIGINT, time_hour TIMESTAMP)",
    "CREATE TABLE planes (tailnum TEXT PRIMARY KEY, year BIGINT, type TEXT, manufacturer TEXT,
    model TEXT, engines BIGINT, seats BIGINT, speed BIGINT, engine TEXT)",
];

/// Each has a name.
pub const QUERIES: [(&str, &str); 5] = [
    (
        "one day to one airport",
        "SELECT count(*), sum(distance) FROM flights WHERE month = 7 AND day = 4 AND dest = 'SFO'",
    ),
    ("by carrier", "SELECT carrier, count(*), sum(distance) FROM flights GROUP BY carrier"),
    (
        "late ones by route",
        "SELECT origin, dest, count(*), max(dep_delay) FROM flights WHERE dep_delay > 60
         GROUP BY origin, dest",
    ),
    (
        "by plane and day",
        "SELECT count(*), max(n)
         FROM (SELECT count(*) AS n FROM flights GROUP BY tailnum, month, day) AS days",
    ),
    (
        "joined to planes",
        "SELECT manufacturer, count(*), sum(distance)
         FROM flights JOIN planes ON flights.tailnum = planes.tailnum GROUP BY manufacturer",
    ),
];

/// The places of some columns of `flights`.
#[allow(missing_docs)]
pub mod column {
    pub const MONTH: usize = 1;
    pub const DAY: usize = 2;
    pub const DEP_DELAY: usize = 5;
    pub const CARRIER: usize = 9;
    pub const TAILNUM: usize = 11;
    pub const ORIGIN: usize = 12;
    pub const DEST: usize = 13;
    pub const DISTANCE: usize = 15;
}

/// The text of `flights.csv`.
pub struct Year(String);

fn corpus_file(name: &str) -> Result<PathBuf> {
    let corpus = std::env::var_os("FRESHET_CORPUS");
    let corpus = corpus.ok_or("set FRESHET_CORPUS, as docs/testing.md says")?;
    Ok(Path::new(&corpus).join("nycflights13").join(name))
}

/// The file `planes.csv`.
pub fn planes() -> Result<PathBuf> {
    corpus_file("planes.csv")
}

fn rows(csv: &str) -> impl Iterator<Item = Vec<&str>> {
    csv.lines().skip(1).map(|line| line.split(',').collect())
}

impl Year {
    /// Reads it from the folder that `FRESHET_CORPUS` names.
    pub fn read() -> Result<Self> {
        let (file, mut text) = (File::open(corpus_file("flights.csv.gz")?)?, String::new());
        flate2::read::GzDecoder::new(file).read_to_string(&mut text)?;
        Ok(Self(text))
    }

    /// Writes it so many times over under one header, and returns the size of that.
    pub fn write(&self, copies: i64, path: &Path) -> Result<u64> {
        let (mut csv, (header, rows)) =
            (File::create(path)?, self.0.split_once('\n').ok_or("no header")?);
        writeln!(csv, "{header}")?;
        (0..copies).try_for_each(|_| csv.write_all(rows.as_bytes()))?;
        Ok(csv.metadata()?.len())
    }

    /// For each key that some flight has, how many flights and miles it has in so many copies.
    pub fn totals<'a, K: Eq + Hash>(
        &'a self,
        copies: i64,
        key: impl Fn(&[&'a str]) -> Option<K>,
    ) -> HashMap<K, (i64, i64)> {
        let mut totals = HashMap::<K, (i64, i64)>::new();
        for row in rows(&self.0) {
            let miles: i64 = row[column::DISTANCE].parse().expect("every flight has a distance");
            if let Some((count, sum)) = key(&row).map(|key| totals.entry(key).or_default()) {
                (*count, *sum) = (*count + copies, *sum + copies * miles);
            }
        }
        totals
    }

    /// The rows of one of the [`QUERIES`], by plain computation.
    pub fn expected(&self, query: usize) -> Result<Digest> {
        use column::*;
        Ok(match query {
            0 => {
                let is_chosen =
                    |row: &[&str]| [row[MONTH], row[DAY], row[DEST]] == ["7", "4", "SFO"];
                self.totals(COPIES, |row| is_chosen(row).then_some(())).into_values().collect()
            }
            1 => self.totals(COPIES, |row| Some(row[CARRIER])).into_iter().collect(),
            2 => {
                let mut routes = HashMap::<_, (i64, i64)>::new();
                for row in rows(&self.0) {
                    if let Ok(delay @ 61..) = row[DEP_DELAY].parse() {
                        let (count, most) = routes.entry((row[ORIGIN], row[DEST])).or_default();
                        (*count, *most) = (*count + COPIES, (*most).max(delay));
                    }
                }
                routes.into_iter().collect()
            }
            3 => {
                let days = self.totals(COPIES, |row| Some([row[TAILNUM], row[MONTH], row[DAY]]));
                let most = days.values().map(|&(count, _)| count).max().unwrap_or(0);
                Digest::from_iter([(days.len() as i64, most)])
            }
            _ => {
                let planes = fs::read_to_string(planes()?)?;
                let makers: HashMap<_, _> = rows(&planes).map(|row| (row[0], row[3])).collect();
                self.totals(COPIES, |row| makers.get(row[TAILNUM])).into_iter().collect()
            }
        })
    }
}

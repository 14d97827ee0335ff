//! Work on a database that another process wrote.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::Command;
use std::time::Instant;

use freshet_connectors::Import;
use freshet_workloads::flights::{self, COPIES, QUERIES, TABLES, Year};
use freshet_workloads::orders::{BY_REGION, Orders};
use freshet_workloads::{Digest, Job, Measure, Meter, Result};
use freshetdb::Database;

use super::views::{SqlKey, create, read, write_batches};
use crate::entry::command_line;

/// The time is that of two runs of the `freshet` command, whose memory is not measured.
pub fn import<K: SqlKey>(job: &Job, count: usize) -> Result<Measure> {
    let (all, [folder, csv]) =
        (Orders::<K>::new_orders(count), ["db", "csv"].map(|it| job.folder.join(it)));
    let mut file = BufWriter::new(File::create(&csv)?);
    writeln!(file, "id,customer,amount{}", if K::IS_WIDE { ",note" } else { "" })?;
    for order in all.commits().flat_map(|commit| commit.inserts) {
        let amount = order.sql_amount().map_or(String::new(), |amount| amount.to_string());
        write!(file, "{},{},{amount}", order.id, order.customer)?;
        match K::IS_WIDE {
            true => writeln!(file, ",{}", order.note().unwrap_or_default())?,
            false => writeln!(file)?,
        }
    }
    file.into_inner()?.sync_all()?;
    create::<K>(&folder)?.close()?;

    let run = |command: &mut Command| -> Result<String> {
        let output = command.output()?;
        if !output.status.success() {
            return Err(String::from_utf8(output.stderr)?.into());
        }
        Ok(String::from_utf8(output.stdout)?)
    };
    let (meter, start) = (Meter::start()?, Instant::now());
    run(Command::new(command_line()).arg("import").arg(&folder).arg("orders").arg(&csv))?;
    let query = ["--format", "csv", "-c", "SELECT * FROM by_region"];
    let rows = run(Command::new(command_line()).arg("sql").arg(&folder).args(query))?;
    let (time, mut found) = (start.elapsed(), Digest::default());
    for line in rows.lines().skip(1) {
        let [region, n, sum] = line.split(',').collect::<Vec<_>>()[..] else {
            return Err(format!("\"{line}\" is no row of the view").into());
        };
        found.add((region, n.parse::<i64>()?, sum.parse::<i64>()?), 1);
    }
    let measure = meter.finish(count, time, found, all.by_region)?;
    let rest = read(&Database::open(&folder)?, "SELECT * FROM by_customer")?;
    Meter::start()?
        .finish(count, time, [found, rest].into_iter().sum(), all.expected)
        .and(Ok(measure))
}

/// The clock starts before the database is opened for the view, and after that for its query.
pub fn reopen<K: SqlKey>(job: &Job, count: usize, reads_view: bool) -> Result<Measure> {
    // Seven in ten changes add a row that stays.
    let all = Orders::<K>::generate(count / 7 * 10, 100_000);
    job.load_once(|| {
        let db = create::<K>(&job.folder)?;
        all.commits().try_for_each(|commit| write_batches(&db, &commit))?;
        Ok(db.close()?)
    })?;
    let (meter, closed) = (Meter::start()?, Instant::now());
    let db = Database::open(&job.folder)?;
    let (start, sql) =
        if reads_view { (closed, "SELECT * FROM by_region") } else { (Instant::now(), BY_REGION) };
    let found = read(&db, sql)?;
    meter.finish(1, start.elapsed(), found, all.by_region)
}

/// The clock starts once the database is open and has answered a query of nothing.
pub fn flights(job: &Job, query: usize) -> Result<Measure> {
    let year = Year::read()?;
    job.load_once(|| {
        let (db, csv) = (Database::open(job.folder.join("db"))?, job.folder.join("flights.csv"));
        db.execute_script(&TABLES.join(";"))?;
        year.write(COPIES, &csv)?;
        for (table, file) in [("flights", &csv), ("planes", &flights::planes()?)] {
            Import::new().run_file(&db, table, file)?;
        }
        std::fs::remove_file(csv)?;
        Ok(db.close()?)
    })?;
    let (expected, meter) = (year.expected(query)?, Meter::start()?);
    let db = Database::open(job.folder.join("db"))?;
    read(&db, "SELECT 1")?;
    let start = Instant::now();
    let found = read(&db, QUERIES[query].1)?;
    meter.finish(1, start.elapsed(), found, expected)
}

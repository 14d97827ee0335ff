//! Freshet as its users see it. The tests share one binary, since each link of DataFusion is slow.

mod alter;
mod api;
mod backup;
mod batches;
mod changes;
mod checkpoints;
mod clock;
mod concurrency;
mod connectors;
mod corpus;
mod ddl;
mod describe;
mod direct;
mod disk;
mod embed;
mod encryption;
mod extend;
mod faults;
mod figures;
mod flips;
mod flow_memory;
mod functions;
mod golden;
mod history;
mod import;
mod indexes;
mod isolation;
mod jobs;
mod kill;
mod links;
mod mirror;
mod options;
mod pruning;
mod queries;
mod query_memory;
mod random;
mod recorders;
mod result_cache;
mod scripts;
mod simulation;
mod streams;
mod system;
mod types;
mod upkeep;
mod users;
mod views;
mod writes;

use freshetdb::{Database, Options, Result, Rows};

/// A database at `location` after a script whose statements end in `;`. Unless the location says
/// otherwise it caches no result, so a query that is repeated reads the store again.
fn database(location: impl AsRef<std::path::Path>, script: &str) -> Database {
    let db = Database::open_with(location, Options::new().query_cache_enabled(false)).unwrap();
    run(&db, script);
    db
}

fn run(db: &Database, script: &str) {
    for sql in script.split(';').filter(|sql| !sql.trim().is_empty()) {
        db.execute(sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
}

/// Each row as `(1, a)`, sorted.
#[track_caller]
fn lines(rows: Result<Rows>) -> Vec<String> {
    let mut lines: Vec<_> = rows.unwrap().map(|row| format!("{:?}", row.unwrap())).collect();
    lines.sort();
    lines
}

#[track_caller]
fn query(db: &Database, sql: &str) -> Vec<String> {
    lines(db.query(sql, ()))
}

/// The SQLSTATE of a call that must fail.
#[track_caller]
fn sqlstate<T>(result: Result<T>) -> &'static str {
    result.map(drop).unwrap_err().sqlstate()
}

/// The seeds that `FRESHET_SEEDS` asks the random tests to run, if it is set.
fn seeds() -> Option<std::ops::Range<u64>> {
    let seeds = std::env::var("FRESHET_SEEDS").ok()?;
    let (first, end) = seeds.split_once("..").expect("FRESHET_SEEDS is a range, as in 0..100");
    Some(first.parse().unwrap()..end.parse().unwrap())
}

/// Waits for something that another thread will bring about.
#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed().as_secs() < 120, "it never came about");
        std::thread::yield_now();
    }
}

const SALES: &str = "
    CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER);
    CREATE MATERIALIZED VIEW sales AS SELECT region, sum(amount) FROM orders GROUP BY region";

//! LIMIT, top-N and window functions: random views against their queries, under random writes.
//!
//! `FRESHET_SEEDS=100..200 cargo test views::order` runs other seeds.

mod queries;

use fastrand::Rng;
use freshetdb::{Database, Result, Rows};

use self::queries::pick;
use crate::scripts::scripts;
use crate::{database, query, run, seeds};

scripts!("views": ties top windows);

const COLUMNS: &str = "(id INTEGER, g INTEGER, x INTEGER, y INTEGER, f FLOAT, s TEXT, at TIMESTAMP, span INTERVAL, j JSON)";

/// How a test's rows come and go.
#[derive(Clone, Copy)]
struct History {
    is_stream: bool,
    first_rows: usize,
    /// How many values `x` has, and so how seldom rows tie.
    spread: i64,
    commits: usize,
}

const SMALL: History = History { is_stream: false, first_rows: 12, spread: 6, commits: 12 };
/// Its partitions span several nodes of a tree, and several marks of a running aggregate.
const LARGE: History = History { first_rows: 200, spread: 60, commits: 8, ..SMALL };

fn row(random: &mut Rng, spread: i64) -> String {
    // Now and then a sum overflows.
    let y = if random.u8(..) == 0 { i64::MAX } else { random.i64(-3..4) };
    let (month, day) = (random.u8(1..5), pick(random, &["01", "27", "28"]));
    let day = if month % 2 == 1 && random.bool() { pick(random, &["30", "31"]) } else { day };
    let values = [
        random.u8(..40).to_string(),
        random.u8(..3).to_string(),
        random.i64(0..spread).to_string(),
        y.to_string(),
        pick(random, &["'-0'", "0", "0.1", "1.5", "-2.25", "1e17", "'NaN'"]).into(),
        pick(random, &["''", "'a'", "'ab'", "'b'", "'a text that is too long to be inline'"])
            .into(),
        format!("'2023-0{month}-{day} {}:00'", pick(random, &["01", "23"])),
        pick(random, &["'1 day'", "'24 hours'", "'1 hour'"]).into(),
        pick(random, &["'[1]'", "'[ 1 ]'", "'{}'"]).into(),
    ];
    format!(
        "({})",
        values.map(|value| if random.u8(..8) == 0 { "NULL".into() } else { value }).join(", ")
    )
}

fn insert(random: &mut Rng, rows: usize, spread: i64) -> String {
    let copies = |_| vec![row(random, spread); if random.u8(..5) == 0 { 3 } else { 1 }];
    format!("INSERT INTO t VALUES {}", (0..rows).flat_map(copies).collect::<Vec<_>>().join(", "))
}

fn write(random: &mut Rng, History { is_stream, spread, .. }: History) -> String {
    let (id, x) = (random.u8(..40), random.i64(0..spread));
    match random.u8(..if is_stream { 4 } else { 10 }) {
        0..3 => insert(random, 1, spread),
        3 => insert(random, 6, spread),
        4 => format!("DELETE FROM t WHERE id = {id} OR y > 9"),
        5 => format!("DELETE FROM t WHERE x = {x}"),
        6 => format!("DELETE FROM t WHERE g = {} AND id % 3 > {}", id % 3, x % 3 - 1),
        7 => format!("UPDATE t SET x = {x} WHERE id = {id}"),
        8 => format!("UPDATE t SET y = {} WHERE x = {x}", pick(random, &["NULL", "2"])),
        _ => format!("UPDATE t SET g = {}, s = 'moved' WHERE id % 10 = {}", x % 3, id % 10),
    }
}

/// The rows, sorted, or the SQLSTATE of the failure.
fn answer(rows: Result<Rows>) -> Result<Vec<String>, &'static str> {
    let lines = rows.and_then(|rows| rows.map(|row| Ok(format!("{:?}", row?))).collect());
    let mut lines: Vec<_> = lines.map_err(|error| error.sqlstate())?;
    lines.sort();
    Ok(lines)
}

#[track_caller]
fn assert_same(
    found: Result<Vec<String>, &str>,
    expected: Result<Vec<String>, &str>,
    context: std::fmt::Arguments,
) {
    if let (Ok(found), Ok(expected)) = (&found, &expected) {
        let lacking = |a: &[String], b: &[String]| {
            Vec::from_iter(a.iter().filter(|row| !b.contains(row)).take(5).cloned())
        };
        let (extra, missing) = (lacking(found, expected), lacking(expected, found));
        assert!(found == expected, "{context}\nhas {extra:?}\nlacks {missing:?}");
    }
    assert_eq!(found.err(), expected.err(), "{context}");
}

/// Makes some views of `make`'s queries, half of them before the rows, and follows them.
fn follow(seed: u64, history: History, make: fn(&mut Rng) -> String) {
    let (random, folder) = (&mut Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let location = format!("{}?sync=none", folder.path().display());
    let kind = if history.is_stream { "STREAM" } else { "TABLE" };
    let mut db = database(&location, &format!("CREATE {kind} t {COLUMNS}"));
    let queries = Vec::from_iter((0..6).map(|_| make(random)));
    for (number, sql) in queries.iter().enumerate() {
        if number == queries.len() / 2 {
            run(&db, &insert(random, history.first_rows, history.spread));
        }
        run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {sql}"));
    }
    for commit in 0..history.commits {
        let mut session = db.session();
        session.run("BEGIN", ()).unwrap();
        for _ in 0..random.usize(1..4) {
            session.run(&write(random, history), ()).unwrap();
        }
        // A transaction that has written reads the view's query, here under another projection.
        let read = random.usize(..queries.len());
        let part = format!("SELECT a FROM v{read}");
        let own = answer(session.query(&part, ()));
        session.run("COMMIT", ()).unwrap();
        drop(session);
        let stored = answer(db.query(&part, ()));
        // A column that is not read cannot fail the query.
        if stored.is_ok() {
            assert_same(own, stored, format_args!("seed {seed}, own writes: {}", queries[read]));
        }
        match random.u8(..8) {
            0 => run(&db, "CHECKPOINT"),
            1 => {
                db.close().unwrap();
                db = database(&location, "");
            }
            _ => {}
        }
        for (number, sql) in queries.iter().enumerate() {
            let view = answer(db.query(&format!("SELECT * FROM v{number}"), ()));
            let context = format_args!("seed {seed}, commit {commit}: {sql}");
            assert_same(view, answer(db.query(sql, ())), context);
        }
    }
}

fn follow_seeds(usual: u64, history: History, make: fn(&mut Rng) -> String) {
    seeds().unwrap_or(0..usual).for_each(|seed| follow(seed, history, make));
}

#[test]
fn the_top_of_few_rows_equals_its_query() {
    follow_seeds(2, SMALL, queries::top);
}

#[test]
fn the_top_of_many_rows_equals_its_query() {
    follow_seeds(1, LARGE, queries::top);
}

#[test]
fn the_top_of_a_stream_equals_its_query() {
    follow_seeds(2, History { is_stream: true, ..SMALL }, queries::top);
}

#[test]
fn windows_over_few_rows_equal_their_queries() {
    follow_seeds(2, SMALL, queries::windows);
}

#[test]
fn windows_over_many_rows_equal_their_queries() {
    follow_seeds(1, LARGE, queries::windows);
}

#[track_caller]
fn assert_current(db: &Database, view: &str, sql: &str) {
    let rows = answer(db.query(&format!("SELECT * FROM {view}"), ()));
    assert_same(rows, Ok(query(db, sql)), format_args!("{sql}"));
}

#[test]
fn a_deep_partition_grows_and_empties() {
    let db = database("memory://", "CREATE TABLE t (n INTEGER)");
    let views = [
        "SELECT n FROM t ORDER BY n DESC LIMIT 40 OFFSET 700",
        "SELECT n, dense_rank() OVER (ORDER BY n / 2) FROM t",
        "SELECT n, lag(n) OVER (ORDER BY n), sum(n) OVER (ORDER BY n) FROM t",
    ];
    for (number, sql) in views.iter().enumerate() {
        run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {sql}"));
    }
    for write in [
        "INSERT INTO t SELECT n * 7919 % 3001 FROM generate_series(1, 2000) n",
        "INSERT INTO t VALUES (3001)",
        "DELETE FROM t WHERE n BETWEEN 300 AND 1500",
        "INSERT INTO t SELECT n FROM generate_series(-600, 900) n",
        "DELETE FROM t WHERE n % 100 <> 0",
        "DELETE FROM t",
        "INSERT INTO t VALUES (1), (2)",
    ] {
        run(&db, write);
        for (number, sql) in views.iter().enumerate() {
            assert_current(&db, &format!("v{number}"), sql);
        }
    }
}

/// Written out, the copies would take years.
#[test]
fn copies_of_a_row_are_counted_and_not_written_out() {
    let db = database(
        "memory://",
        "CREATE TABLE t (n INTEGER); CREATE TABLE many (n INTEGER);
         INSERT INTO many SELECT 0 FROM generate_series(1, 1000);
         CREATE VIEW copies AS SELECT t.n FROM t, many a, many b, many c, many d;
         CREATE MATERIALIZED VIEW page AS
             SELECT n FROM copies ORDER BY n LIMIT 3 OFFSET 999999999999;
         CREATE MATERIALIZED VIEW ranks AS
             SELECT DISTINCT n, rank() OVER (ORDER BY n) FROM copies;
         INSERT INTO t VALUES (5), (7)",
    );
    assert_eq!(query(&db, "SELECT * FROM page"), ["(5)", "(7)", "(7)"]);
    run(&db, "INSERT INTO t VALUES (1)");
    assert_eq!(query(&db, "SELECT * FROM page"), ["(1)", "(5)", "(5)"]);
    let ranks = ["(1, 1)", "(5, 1000000000001)", "(7, 2000000000001)"];
    assert_eq!(query(&db, "SELECT * FROM ranks"), ranks);
}

#[test]
fn the_top_of_a_stream_takes_large_batches_with_ties_and_nulls() {
    let db = crate::database("memory://", "CREATE STREAM s (k INTEGER, x INTEGER, y INTEGER)");
    let ranked = |(function, order)| {
        format!(
            "SELECT * FROM (SELECT *, {function}() OVER (PARTITION BY k ORDER BY {order}) AS n FROM s)
             AS ranked WHERE n BETWEEN 2 AND 3"
        )
    };
    let all = [("row_number", "x DESC, y"), ("rank", "x"), ("dense_rank", "x NULLS FIRST, y")];
    let all = Vec::from_iter((0..).zip(all.map(ranked)));
    for (view, sql) in &all {
        crate::run(&db, &format!("CREATE MATERIALIZED VIEW v{view} AS {sql}"));
    }
    for round in [7, 11, 13] {
        let rows = format!("n % 5, nullif(n * {round} % 211, {round}), n % 2");
        crate::run(
            &db,
            &format!("INSERT INTO s SELECT {rows} FROM generate_series(1, 700) AS g (n)"),
        );
        all.iter().for_each(|(view, sql)| assert_current(&db, &format!("v{view}"), sql));
    }
}

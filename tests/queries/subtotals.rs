//! Aggregates over large scans, which take subtotals. A UNION keeps the same query from doing so.

use std::time::Duration;

use freshetdb::{Database, ErrorKind, Statement};

use super::plan;
use crate::{database, lines, query, run, sqlstate};

/// `t` has rows in segments and in memory, and deleted ones in both. `n` and `kind` have few values in
/// a block, `tag` has many, and `note` has no dictionary. Most have NULLs.
fn filled(location: &str, options: &str) -> Database {
    let rows = |first, last| {
        format!(
            "INSERT INTO t SELECT n, DATE '2020-01-01' + n / 500 % 9, nullif('kind ' || n % 7, 'kind 3'),
                 'a tag too long for a short key ' || n * 31 % 1500, 'n' || n * 17 % 9000,
                 nullif(n * 7 % 101, 0) - 50, n / 8.0
             FROM generate_series({first}, {last}) AS g(n)"
        )
    };
    let db = database(
        location,
        &format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, day TIMESTAMP, kind TEXT, tag TEXT, note TEXT,
                 n INTEGER, x FLOAT) {options};
             CREATE TABLE kinds (kind TEXT, class INTEGER);
             INSERT INTO kinds VALUES ('kind 1', 1), ('kind 1', 2), ('kind 2', 1), ('kind 4', NULL), (NULL, 5)"
        ),
    );
    run(&db, &format!("{}; CHECKPOINT; {}", rows(1, 60_000), rows(60_001, 70_000)));
    run(&db, "DELETE FROM t WHERE id % 1000 = 7 OR id BETWEEN 9000 AND 9100");
    db
}

const QUERIES: [&str; 11] = [
    "SELECT count(*), sum(n), avg(x), min(tag), bool_and(n > -60) FROM {t}",
    "SELECT count(*), sum(n) FROM {t} WHERE kind = 'none'",
    "SELECT kind, day, count(n), max(x), sum(n) FILTER (WHERE n > 0) FROM {t} GROUP BY kind, day",
    "SELECT kind, tag, sum(x) FROM {t} WHERE n > 45 AND kind <> 'kind 2' GROUP BY kind, tag",
    "SELECT tag, count(*) FROM {t} WHERE kind IS NULL GROUP BY tag",
    "SELECT kind, max(kind), sum(100 / n) FROM {t} WHERE n % 2 = 1 AND kind || '' > 'kind 1' GROUP BY kind",
    "SELECT count(*), max(c) FROM (SELECT count(*) AS c FROM {t} GROUP BY note, id % 3) AS g",
    "SELECT n % 3, sum(n * x), avg(n * x + 1) FROM {t} GROUP BY n % 3",
    "SELECT DISTINCT n, kind FROM {t}",
    "SELECT class, n, count(*), avg(x) FROM {t} JOIN kinds USING (kind) GROUP BY class, n",
    "SELECT count(*), sum(x) FROM kinds JOIN {t} ON kinds.kind IS NOT DISTINCT FROM t.kind WHERE n > 0",
];

/// A query that takes subtotals, and the same without.
fn both(sql: &str) -> [String; 2] {
    ["t", "(SELECT * FROM t UNION ALL SELECT * FROM t WHERE id < 0) AS t"]
        .map(|rows| sql.replace("{t}", rows))
}

#[test]
fn they_give_what_one_pass_does() {
    let folder = tempfile::tempdir().unwrap();
    let db = filled(&format!("{}?sync=none", folder.path().display()), "");
    for [split, plain] in QUERIES.map(both) {
        let plans = [&split, &plain].map(|sql| plan(&db, sql));
        assert_eq!(plans.each_ref().map(|it| it.contains("Subtotals")), [true, false], "{plans:?}");
        assert_eq!(query(&db, &split), query(&db, &plain), "{split}");
    }

    let mut tx = db.begin().unwrap();
    tx.execute("UPDATE t SET kind = 'own' WHERE id % 5000 = 1", ()).unwrap();
    let [split, plain] = both(QUERIES[2]).map(|sql| lines(tx.query(&sql, ())));
    assert!(split == plain && split.iter().any(|line| line.contains("own")));
    drop(tx);

    assert_eq!(sqlstate(db.query("SELECT sum(1 / (id - 65000)) FROM t", ())), "22012");
    let endless = Statement::new("SELECT count(pg_sleep(id)) FROM t");
    let stopped = db.query(&endless.timeout(Duration::from_millis(200)), ());
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Canceled);
}

#[test]
fn also_with_little_memory_and_rows_out_of_slot_order() {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?sync=none&memory_limit=8MB", folder.path().display());
    let db = filled(&location, "WITH (profile = 'timeseries')");
    for [split, plain] in [QUERIES[2], QUERIES[6]].map(both) {
        assert_eq!(query(&db, &split), query(&db, &plain), "{split}");
    }
}

//! Which index a query takes, and how little it then reads.

use std::sync::Arc;

use freshetdb::Database;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use tempfile::{TempDir, tempdir};

use super::scan;
use crate::{database, query, run};

const ROWS: i64 = 20_000;

/// `mixed` has the ids in no order, `kind` is one of a hundred, and `name` is the text of `mixed`.
/// The last thousand rows are in memory.
fn table(indexes: &str) -> (Database, TempDir) {
    let folder = tempdir().unwrap();
    let db = database(
        format!("{}?sync=none&query_cache_enabled=off&segment_rows=8192", folder.path().display()),
        &format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, mixed INTEGER, kind INTEGER, name TEXT); {indexes}"
        ),
    );
    for ids in [0..ROWS - 1000, ROWS - 1000..ROWS] {
        run(&db, "CHECKPOINT");
        let mixed = || ids.clone().map(|id| id * 7919 % ROWS);
        let columns: [(_, ArrayRef); 4] = [
            ("id", Arc::new(Int64Array::from_iter_values(ids.clone()))),
            ("mixed", Arc::new(Int64Array::from_iter_values(mixed()))),
            ("kind", Arc::new(Int64Array::from_iter_values(mixed().map(|n| n % 100)))),
            ("name", Arc::new(StringArray::from_iter_values(mixed().map(|n| format!("n{n:05}"))))),
        ];
        db.append("t", &RecordBatch::try_from_iter(columns).unwrap()).unwrap();
    }
    (db, folder)
}

/// Checks how each query's scan goes, how many entries it reads, and how many rows come of it.
#[track_caller]
fn assert_reads(db: &Database, cases: &[(&str, &str, usize, usize)]) {
    for (sql, way, entries, rows) in cases {
        let line = scan(db, &format!("EXPLAIN ANALYZE SELECT * FROM t {sql}"));
        let expected = format!("{way}; index entries: {entries} read; ");
        assert!(line.contains(&expected), "{sql}: {line}");
        assert_eq!(query(db, &format!("SELECT * FROM t {sql}")).len(), *rows, "{sql}");
    }
}

#[test]
fn a_narrow_range_reads_only_its_entries() {
    let (db, _folder) = table(
        "CREATE INDEX by_mixed ON t (mixed); CREATE INDEX by_kind ON t (kind, mixed DESC);
         CREATE INDEX by_name ON t USING hash (name)",
    );
    let cases = [
        ("WHERE mixed = 7", "USING INDEX by_mixed (mixed = 7)", 1, 1),
        (
            "WHERE mixed IN (1, 2, 3, -1, 3)",
            "USING INDEX by_mixed (mixed IN (1, 2, 3, -1, 3))",
            3,
            3,
        ),
        ("WHERE mixed > 10 AND mixed <= 500", "by_mixed (mixed > 10 AND mixed <= 500)", 490, 490),
        ("WHERE mixed IS NULL", "by_mixed (mixed IS NULL)", 0, 0),
        ("WHERE kind = 3", "by_kind (kind = 3)", 200, 200),
        (
            "WHERE kind IN (3, 4) AND mixed < 1000",
            "by_kind (kind IN (3, 4) AND mixed < 1000)",
            20,
            20,
        ),
        ("WHERE kind = 3 AND name = 'n00004'", "by_name (name = 'n00004') WHERE kind = 3", 1, 0),
        ("WHERE name LIKE 'n001_5'", "by_name (name >= 'n001' AND name < 'n002')", 100, 10),
        ("WHERE id IN (5, 19999, -1)", "USING PRIMARY KEY (id IN (5, 19999, -1))", 2, 2),
        ("WHERE id >= 19990", "USING PRIMARY KEY (id >= 19990)", 10, 10),
    ];
    assert_reads(&db, &cases);
}

#[test]
fn a_wide_range_stays_a_scan_and_so_does_one_that_statistics_narrow_as_well() {
    let (db, _folder) = table("CREATE INDEX by_mixed ON t (mixed)");
    for (filter, is_indexed) in [
        ("mixed < 900", true),
        ("mixed < 2000", false),
        ("mixed IS NOT NULL", false),
        ("mixed <> 3", false),
        ("id < 300", true),
        ("id < 900", false),
    ] {
        let line = scan(&db, &format!("EXPLAIN SELECT * FROM t WHERE {filter}"));
        assert_eq!(line.contains("USING"), is_indexed, "{line}");
    }
}

#[test]
fn the_first_rows_in_an_order_are_all_that_is_read() {
    let (db, _folder) = table(
        "CREATE INDEX by_mixed ON t (mixed DESC); CREATE INDEX by_kind ON t (kind, name DESC)",
    );
    let cases = [
        ("ORDER BY id LIMIT 5", "USING PRIMARY KEY IN ORDER", 6, 5),
        ("ORDER BY id DESC LIMIT 5 OFFSET 10", "USING PRIMARY KEY IN REVERSE ORDER", 16, 5),
        ("WHERE id > 9000 ORDER BY id LIMIT 5", "USING PRIMARY KEY (id > 9000) IN ORDER", 6, 5),
        ("ORDER BY mixed DESC NULLS LAST LIMIT 3", "by_mixed IN ORDER", 4, 3),
        ("ORDER BY mixed, id LIMIT 3", "by_mixed IN REVERSE ORDER", 4, 3),
        ("WHERE kind = 7 ORDER BY name LIMIT 3", "by_kind (kind = 7) IN REVERSE ORDER", 4, 3),
        ("ORDER BY kind, name DESC LIMIT 3", "by_kind IN ORDER", 4, 3),
        // All 200 of the first kind are candidates.
        ("ORDER BY kind, name LIMIT 3", "by_kind IN ORDER", 252, 3),
        // It takes a fourth row to show that the third has no ties.
        ("WHERE mixed % 10 = 0 ORDER BY mixed LIMIT 3", "by_mixed IN REVERSE ORDER", 60, 3),
    ];
    assert_reads(&db, &cases);
    let groups = "SELECT kind, count(*) FROM t GROUP BY kind ORDER BY kind LIMIT 1";
    assert_eq!(query(&db, groups), ["(0, 200)"]);
    for sql in ["ORDER BY name LIMIT 3", "ORDER BY mixed LIMIT 5000", "ORDER BY -mixed LIMIT 1"] {
        assert!(!scan(&db, &format!("EXPLAIN SELECT * FROM t {sql}")).contains("USING"), "{sql}");
    }
}

#[test]
fn an_order_is_given_up_when_too_few_rows_pass() {
    let (db, _folder) = table("");
    for filter in ["mixed % 5000 = 0", "mixed IN (0, 5000, 10000, 15000)"] {
        let sql = format!("SELECT id FROM t WHERE {filter} ORDER BY id LIMIT 3");
        let line = scan(&db, &format!("EXPLAIN ANALYZE {sql}"));
        assert!(line.contains("2044 read") && line.contains("in no order; blocks:"), "{line}");
        assert_eq!(query(&db, &sql), ["(0)", "(10000)", "(5000)"]);
    }
}

#[test]
fn min_and_max_read_one_end_of_an_index() {
    let (db, _folder) = table("CREATE INDEX by_kind ON t (kind, name)");
    run(&db, "UPDATE t SET name = NULL WHERE mixed = 19907");
    for (sql, way, answer) in [
        ("max(id) FROM t", "USING PRIMARY KEY IN REVERSE ORDER", "(19999)"),
        ("min(kind) + 1 FROM t WHERE kind > 50", "(kind > 50) IN ORDER", "(52)"),
        ("max(name) FROM t WHERE kind = 7", "(kind = 7) IN REVERSE ORDER", "(n19807)"),
    ] {
        let line = scan(&db, &format!("EXPLAIN ANALYZE SELECT {sql}"));
        assert!(line.contains(&format!("{way}; index entries: 2 read")), "{line}");
        assert_eq!(query(&db, &format!("SELECT {sql}")), [answer]);
    }
    assert_eq!(query(&db, "SELECT max(id) FILTER (WHERE id < 5) FROM t"), ["(4)"]);
    assert_eq!(query(&db, "SELECT max(id), count(*) FROM t"), ["(19999, 20000)"]);
    assert_eq!(query(&db, "SELECT max(id) FROM t WHERE id < 0"), ["(NULL)"]);
}

#[test]
fn a_join_with_few_keys_looks_them_up() {
    let (db, _folder) = table(
        "CREATE INDEX by_mixed ON t (mixed); CREATE TABLE few (n INTEGER);
         INSERT INTO few VALUES (0), (7919), (7919), (-1), (NULL)",
    );
    run(&db, "INSERT INTO t VALUES (-5, NULL, 0, 'none')");
    let looked_up = ["(0)", "(1)", "(1)"];
    for (sql, is_indexed, answer) in [
        ("id FROM few JOIN t ON mixed = n", true, &looked_up[..]),
        ("id FROM t JOIN few ON mixed = n + 0 WHERE kind % 2 = 1", true, &looked_up[1..]),
        ("id FROM t WHERE mixed IN (SELECT n FROM few)", true, &looked_up[..2]),
        ("n FROM few WHERE NOT EXISTS (SELECT 1 FROM t WHERE id = n)", true, &["(-1)", "(NULL)"]),
        ("count(*), count(id) FROM few LEFT JOIN t ON mixed = n", true, &["(5, 3)"]),
        ("sum((SELECT count(*) FROM t WHERE mixed = n)) FROM few", true, &["(3)"]),
        (
            "count(*) FROM few JOIN (SELECT min(id) m FROM t GROUP BY kind) g ON m = n",
            false,
            &["(0)"],
        ),
        ("count(*) FROM few RIGHT JOIN t ON mixed = n", false, &["(20002)"]),
        ("count(*) FROM few JOIN t ON mixed IS NOT DISTINCT FROM n", false, &["(4)"]),
        ("count(*) FROM few WHERE n NOT IN (SELECT mixed FROM t)", false, &["(0)"]),
        ("count(*) FROM t a JOIN t b ON a.id = b.mixed", false, &["(20000)"]),
    ] {
        let plan = query(&db, &format!("EXPLAIN ANALYZE SELECT {sql}")).join("\n");
        assert_eq!(plan.contains("index entries: 2 read"), is_indexed, "{sql}: {plan}");
        assert_eq!(query(&db, &format!("SELECT {sql}")), answer, "{sql}");
    }
    let chain = "WITH RECURSIVE chain (n, step) AS (SELECT 1, 0 UNION ALL
                   SELECT mixed, step + 1 FROM chain JOIN t ON id = n WHERE step < 3)
                 SELECT n FROM chain WHERE step = 3";
    assert_eq!(query(&db, chain), [format!("({})", 7919i64.pow(3) % ROWS)]);
}

#[test]
fn a_write_finds_its_rows_as_a_query_does() {
    let (db, _folder) = table("CREATE INDEX by_kind ON t (kind)");
    for sql in [
        "UPDATE t SET kind = kind + 1 WHERE kind = 3",
        "WITH unused AS (SELECT 1) DELETE FROM t WHERE kind = 3",
        "INSERT INTO t SELECT -id, mixed, kind, name FROM t WHERE kind = 3",
    ] {
        assert!(scan(&db, &format!("EXPLAIN {sql}")).contains("INDEX by_kind (kind = 3)"), "{sql}");
        assert_eq!(crate::sqlstate(db.query(&format!("EXPLAIN ANALYZE {sql}"), ())), "0A000");
    }
    assert_eq!(query(&db, "SELECT count(*), max(id) FROM t WHERE kind = 3"), ["(200, 19937)"]);
}

//! What a scan tests by itself, what it skips, and the profiles that let it skip more.

use std::sync::Arc;

use freshetdb::Database;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use tempfile::{TempDir, tempdir};

use crate::{database, lines, query, run};

const BLOCK_ROWS: i64 = 8192;
const ROWS: i64 = 8 * BLOCK_ROWS;

/// A table `t` of eight blocks, whose columns are made of `n`, which counts up, and `mixed`, which
/// has the same numbers in no order.
fn blocks(definition: &str, values: &str) -> (Database, TempDir) {
    let folder = tempdir().unwrap();
    let script =
        format!("CREATE TABLE numbers (n INTEGER, mixed INTEGER); CREATE TABLE t {definition}");
    let db =
        database(format!("{}?sync=none&query_cache_enabled=off", folder.path().display()), &script);
    let column = |step| {
        Arc::new(Int64Array::from_iter_values((0..ROWS).map(|n| n * step % ROWS))) as ArrayRef
    };
    let numbers = RecordBatch::try_from_iter([("n", column(1)), ("mixed", column(40_503))]);
    db.append("numbers", &numbers.unwrap()).unwrap();
    run(
        &db,
        &format!("INSERT INTO t SELECT {values} FROM numbers; DROP TABLE numbers; CHECKPOINT"),
    );
    (db, folder)
}

fn plan(db: &Database, sql: &str) -> Vec<String> {
    let line = |row: freshetdb::Result<freshetdb::Row>| row.unwrap().get::<String>(0).unwrap();
    db.query(sql, ()).unwrap().map(|row| line(row).trim().to_owned()).collect()
}

/// The blocks that a query's one scan read, skipped by statistics and skipped as deleted, the
/// column blocks that it decoded, and the rows of the answer.
#[track_caller]
fn counts(db: &Database, sql: &str) -> [i64; 5] {
    let plan = plan(db, &format!("EXPLAIN ANALYZE {sql}")).join(" ");
    let (_, figures) = plan.split_once("; blocks:").unwrap_or_else(|| panic!("{plan}"));
    Vec::from_iter(figures.split(' ').flat_map(str::parse::<i64>)).try_into().unwrap()
}

#[test]
fn a_plain_table_skips_by_the_order_of_writing_and_decodes_only_what_is_needed() {
    let (db, _folder) = blocks(
        "(id INTEGER, mixed INTEGER, late TEXT)",
        "n, mixed, CASE WHEN n >= 60000 THEN 'x' || n END",
    );
    for (sql, expected) in [
        ("SELECT id FROM t WHERE id BETWEEN 9000 AND 9009", [1, 7, 0, 1, 10]),
        ("SELECT * FROM t WHERE id BETWEEN 8190 AND 8193", [2, 6, 0, 6, 4]),
        ("SELECT id FROM t WHERE id IN (1, 2, 3, 4, 65000, NULL)", [2, 6, 0, 2, 5]),
        ("SELECT id FROM t WHERE id = 1 OR id = 65000", [2, 6, 0, 2, 2]),
        ("SELECT id FROM t WHERE 0 > id", [0, 8, 0, 0, 0]),
        ("SELECT late FROM t WHERE late IS NOT NULL", [1, 7, 0, 1, ROWS - 60_000]),
        ("SELECT id FROM t WHERE late >= 'x65535'", [1, 7, 0, 2, 1]),
        ("SELECT id FROM t WHERE id < 10 AND 6 / (mixed + 1) = 6", [1, 7, 0, 2, 1]),
        // The other columns are decoded only in the block that has the row.
        ("SELECT * FROM t WHERE mixed = 30000", [8, 0, 0, 10, 1]),
        ("SELECT count(*) FROM t", [8, 0, 0, 0, 1]),
    ] {
        assert_eq!(counts(&db, sql), expected, "{sql}");
    }
    let _keeps_deleted_rows = db.snapshot();
    run(&db, "DELETE FROM t WHERE id < 20000");
    assert_eq!(counts(&db, "SELECT mixed FROM t"), [6, 0, 2, 6, ROWS - 20_000]);
}

#[test]
fn a_timeseries_table_skips_by_time_however_its_rows_arrive() {
    let time = "DATE '2024-01-01' + mixed, n";
    let sixty_days = "at >= '2073-05-01' AND at < TIMESTAMPTZ '2073-06-30 02:00+02'";
    for (definition, values, condition, read) in [
        (
            "(at DATE, n INTEGER) WITH (profile = 'timeseries')",
            time,
            "at > TIMESTAMP '2073-04-30 12:00' AND at < TIMESTAMP '2073-06-29 12:00'",
            1,
        ),
        ("(at TIMESTAMP, n INTEGER)", time, sixty_days, 8),
        ("(at TIMESTAMP, n INTEGER) WITH (profile = 'timeseries')", time, sixty_days, 1),
        (
            "(at TIMESTAMPTZ, n INTEGER) WITH (profile = timeseries, compression = 'zstd')",
            time,
            sixty_days,
            1,
        ),
        (
            "(at INTEGER, n INTEGER) WITH (profile = 'timeseries', time_column = 'at', checksum = 'xxh3')",
            "mixed, n",
            "at BETWEEN 18000 AND 18059",
            1,
        ),
    ] {
        let (db, folder) = blocks(definition, values);
        db.close().unwrap();
        let db = Database::open(folder.path()).unwrap();
        let [found, skipped, _, _, rows] =
            counts(&db, &format!("SELECT n FROM t WHERE {condition}"));
        assert_eq!((found, skipped, rows), (read, 8 - read, 60), "{definition}");
    }
}

#[test]
fn a_spatial_table_skips_by_bounding_boxes() {
    for (options, read) in [("", 8), ("WITH (profile = 'spatial')", 1)] {
        let (db, _folder) = blocks(
            &format!("(place GEOMETRY, n INTEGER) {options}"),
            "st_point(mixed % 256, mixed / 256), n",
        );
        let area = "st_makeenvelope(100, 100, 109, 119)";
        for condition in [format!("place && {area}"), format!("{area} && place")] {
            let [found, skipped, _, _, rows] =
                counts(&db, &format!("SELECT n FROM t WHERE {condition}"));
            assert_eq!((found, skipped, rows), (read, 8 - read, 200), "{options}");
        }
    }
}

#[test]
fn explain_shows_the_columns_and_conditions_of_each_scan() {
    let db = database(
        "memory://",
        "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, paid BOOLEAN, at TIMESTAMP);
         INSERT INTO t VALUES (1, 'it''s', true, '2024-01-01'), (2, 'b', false, NULL)",
    );
    let sql = "SELECT id FROM t WHERE name IN ('it''s', 'c') AND paid AND at < '2025-01-01'";
    let scan = "ScanExec: t (id) WHERE name IN ('it''s', 'c') AND paid = true AND at < '2025-01-01 00:00:00'";
    assert_eq!(plan(&db, &format!("EXPLAIN {sql}")), [scan]);
    let counts =
        "blocks: 1 read, 0 skipped by statistics, 0 skipped as deleted; column blocks: 0 decoded";
    assert_eq!(
        plan(&db, &format!("EXPLAIN (ANALYZE) {sql}")),
        [&format!("{scan}; {counts}"), "Rows: 1"]
    );
    assert_eq!(
        plan(&db, "EXPLAIN ANALYZE SELECT name FROM t WHERE id = 2"),
        ["Point plan: select by key from t", "Rows: 1"]
    );
    assert_eq!(
        crate::sqlstate(db.query("EXPLAIN ANALYZE DELETE FROM t WHERE id = 2", ())),
        "0A000"
    );
    assert_eq!(
        crate::sqlstate(db.query("EXPLAIN ANALYZE SELECT 1 / (id - 1) FROM t", ())),
        "22012"
    );
}

/// For each type, values on the edges of its order, and other constants to compare them with.
pub const EDGES: [(&str, &str, &str); 11] = [
    ("INTEGER", "-9223372036854775808; -1; 0; 9223372036854775807", "0.5; '0'"),
    ("FLOAT", "'-Infinity'; '-0'; 0; 0.1; 'Infinity'; 'NaN'", "1; 0.1"),
    ("DECIMAL(6, 2)", "-1.5; 0; 1.5; 9999.99", "1.499; 1.505; 1; 100000"),
    ("BOOLEAN", "false; true", "NULL"),
    ("TEXT", "''; 'a'; repeat('a', 300); repeat('a', 300) || 'b'; 'é'", "'B'"),
    ("BYTES", "''; '\\x00'; '\\xff'", "'\\x0000'"),
    (
        "UUID",
        "'00000000-0000-0000-0000-000000000001'; 'ffffffff-0000-0000-0000-000000000000'",
        "NULL",
    ),
    (
        "DATE",
        "'0001-01-01'; '2024-01-01'; '9999-12-31'",
        "TIMESTAMP '2024-01-01 12:00'; TIMESTAMP '2024-01-01'; TIMESTAMPTZ '2023-12-31 12:00'; TIMESTAMP '0001-01-01 12:00'",
    ),
    ("TIME", "'00:00'; '23:59:59.999999'", "'12:00'"),
    ("TIMESTAMP", "'1969-12-31'; '2024-01-01'; '9999-12-31'", "DATE '2024-01-01'; now()"),
    ("INTERVAL", "'1 month'; '30 days'; '-1 hour'", "INTERVAL '720 hours'"),
];

#[test]
fn a_condition_means_in_a_scan_what_it_means_in_a_column() {
    for (sql_type, values, others) in EDGES {
        let folder = tempdir().unwrap();
        let location =
            format!("{}?sync=none&query_cache_enabled=off&segment_rows=2", folder.path().display());
        let db = database(location, &format!("CREATE TABLE t (id INTEGER, v {sql_type})"));
        let values =
            Vec::from_iter(values.split("; ").map(|value| format!("CAST({value} AS {sql_type})")));
        let rows = values.iter().enumerate().map(|(id, value)| format!("({id}, {value})"));
        let insert =
            format!("INSERT INTO t VALUES {}, (-1, NULL)", Vec::from_iter(rows).join(", "));
        // The same rows are in segments, in memory, and in the transaction's own draft.
        run(&db, &format!("{insert}; CHECKPOINT; {insert}"));
        let mut transaction = db.begin().unwrap();
        transaction.execute(&insert, ()).unwrap();

        let mut conditions = vec!["v IS NULL".to_owned(), "v IS NOT NULL".into()];
        for constant in values.iter().map(String::as_str).chain(others.split("; ")) {
            conditions.extend(["=", "<>", "<", ">="].map(|op| format!("v {op} {constant}")));
            conditions.push(format!("{constant} < v"));
            conditions.push(format!("v = {constant} OR v = {}", values[0]));
            conditions
                .push(format!("v IN ({constant}, NULL, {0}, {0}, {1})", values[0], values[1]));
        }
        for condition in conditions {
            let computed = format!(
                "SELECT id FROM (SELECT id, {condition} AS passes FROM t LIMIT 99) s WHERE passes"
            );
            let tested = format!("SELECT id FROM t WHERE {condition}");
            let [computed, tested] = [computed, tested].map(|sql| {
                lines(transaction.query(&sql, ()).inspect_err(|error| panic!("{sql}: {error}")))
            });
            assert_eq!(tested, computed, "{sql_type}: {condition}");
        }
    }
}

#[test]
fn a_view_is_filtered_as_a_table_is_and_its_own_query_keeps_its_filters() {
    let db = database(
        "memory://",
        "CREATE TABLE t (a INTEGER, b INTEGER);
         CREATE MATERIALIZED VIEW v AS SELECT a FROM t WHERE b <> 0 AND a / b > 1;
         INSERT INTO t VALUES (4, 2), (4, 1), (9, 0), (9, 3), (1, 1)",
    );
    assert_eq!(query(&db, "SELECT * FROM v WHERE a < 9"), ["(4)", "(4)"]);
    assert_eq!(
        query(&db, "SELECT a FROM t WHERE b <> 0 AND a / b > 1"),
        query(&db, "SELECT * FROM v")
    );
}

#[test]
fn a_table_option_that_does_not_fit_is_refused() {
    let db = database("memory://", "");
    for (code, options, says) in [
        ("22023", "profile = 'timeseries'", "needs time_column"),
        ("22023", "profile = 'spatial'", "needs geometry_column"),
        ("22023", "profile = 'tidy'", "plain, timeseries or spatial"),
        ("22023", "time_column = 'a'", "goes with profile = 'timeseries'"),
        ("22023", "profile = 'timeseries', geometry_column = 'a'", "goes with profile = 'spatial'"),
        ("42804", "profile = 'timeseries', time_column = 'note'", "\"note\" is TEXT"),
        ("42804", "profile = 'spatial', geometry_column = 'a'", "\"a\" is DATE"),
        ("42703", "profile = 'timeseries', time_column = 'c'", "no column \"c\""),
        ("22023", "checksum = 'md5'", "crc32c"),
        ("22023", "compression = 9", "takes text"),
        ("22023", "compression = 'lz4', compression = 'none'", "twice"),
        ("0A000", "toast = 70", "no option \"toast\""),
    ] {
        let sql = format!("CREATE TABLE t (a DATE, b TIMESTAMP, note TEXT) WITH ({options})");
        let error = db.execute(&sql, ()).unwrap_err();
        assert!(
            error.sqlstate() == code && error.to_string().contains(says),
            "{options}: {error:?}"
        );
    }
}

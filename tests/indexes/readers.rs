//! What each kind of reader finds through an index: of every type, in the past, beside a writer,
//! and in a serializable transaction.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use freshet_storage::data::{Key, Zeros};
use freshetdb::{Result, Row};
use tempfile::tempdir;

use super::scan;
use crate::pruning::EDGES;
use crate::{database, lines, query, run, sqlstate};

#[test]
fn an_index_agrees_with_a_scan_on_the_edges_of_each_type() {
    for (sql_type, values, _) in EDGES {
        let folder = tempdir().unwrap();
        let db = database(
            format!("{}?sync=none&query_cache_enabled=off", folder.path().display()),
            &format!(
                "CREATE TABLE plain (k INTEGER, v {sql_type}); CREATE TABLE t (k INTEGER, v {sql_type});
                 CREATE INDEX ON t (k, v DESC)"
            ),
        );
        let values =
            Vec::from_iter(values.split("; ").map(|it| format!("CAST({it} AS {sql_type})")));
        let rows = String::from_iter(values.iter().map(|value| format!("(1, {value}), ")));
        let insert = format!("INSERT INTO t VALUES {rows}(1, NULL), (0, NULL), (2, NULL)");
        run(&db, &format!("{insert}; CHECKPOINT; {insert}; INSERT INTO plain SELECT * FROM t"));
        let tests = values.iter().zip([["<", ">="], ["=", ">"], ["<=", ">"]].iter().cycle());
        let tests = tests.flat_map(|(value, ops)| ops.map(|op| format!("AND v {op} {value}")));
        for rest in tests.chain(["ORDER BY v LIMIT 4".into(), "ORDER BY v DESC LIMIT 4".into()]) {
            let [indexed, scanned] = ["t", "plain"].map(|table| {
                let sql = format!("SELECT v FROM {table} WHERE k = 1 {rest}");
                // Either of two equal values may be among the first.
                let rows = db.query(&sql, ()).unwrap();
                let key = |row: Result<Row>| Key::of(&row.unwrap().values(), Zeros::Equal);
                let mut keys = Vec::from_iter(rows.map(key));
                keys.sort();
                keys
            });
            assert_eq!(indexed, scanned, "{sql_type}: {rest}");
        }
    }
}

#[test]
fn the_past_is_read_through_the_indexes_that_it_had() {
    let folder = tempdir().unwrap();
    let db = database(
        format!("{}?history=1d&sync=none&query_cache_enabled=off", folder.path().display()),
        "CREATE TABLE t (id INTEGER, n INTEGER); CREATE INDEX by_n ON t (n);
         INSERT INTO t VALUES (1, 5), (2, 6)",
    );
    let sql = format!("SELECT id FROM t AS OF VERSION {} WHERE n = 5", db.version());
    run(&db, "UPDATE t SET n = 11 - n; CHECKPOINT; ALTER TABLE t DROP COLUMN n; VACUUM");
    assert!(scan(&db, &format!("EXPLAIN {sql}")).contains("USING INDEX by_n"));
    assert_eq!(query(&db, &sql), ["(1)"]);
}

#[test]
fn a_reader_finds_each_row_once_while_rows_move_and_segments_change() {
    let folder = tempdir().unwrap();
    let rows = Vec::from_iter((0..40).map(|id| format!("({id}, {id})"))).join(", ");
    let db = database(
        format!(
            "{}?sync=none&query_cache_enabled=off&segment_rows=16&compact_threshold=2",
            folder.path().display()
        ),
        &format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER UNIQUE); INSERT INTO t VALUES {rows}"
        ),
    );
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let read = |sql: &'static str| {
            while !is_done.load(SeqCst) {
                let sums = format!("SELECT count(*), sum(id) FROM (SELECT id FROM t {sql}) s");
                assert_eq!(query(&db, &sums), ["(40, 780)"], "{sql}");
            }
        };
        scope.spawn(move || read("WHERE n >= 0"));
        scope.spawn(move || read("ORDER BY n DESC LIMIT 41"));
        let writer = scope.spawn(|| {
            for step in 0..400i64 {
                db.execute("UPDATE t SET n = n + 40 WHERE id = $1", (step * 7 % 40,)).unwrap();
                if step % 10 == 9 {
                    run(&db, if step % 20 == 9 { "CHECKPOINT" } else { "VACUUM" });
                }
            }
        });
        let written = writer.join();
        is_done.store(true, SeqCst);
        written.unwrap();
    });
}

#[test]
fn a_serializable_read_through_an_index_conflicts_with_a_row_that_it_would_have_found() {
    let db = database(
        "memory://",
        "CREATE TABLE t (n INTEGER); CREATE INDEX ON t (n); INSERT INTO t VALUES (5), (9);
         CREATE TABLE log (n INTEGER)",
    );
    for sql in ["n FROM t WHERE n = 2", "n FROM t ORDER BY n LIMIT 1", "min(n) FROM t"] {
        let mut session = db.session();
        session.run("BEGIN ISOLATION LEVEL SERIALIZABLE", ()).unwrap();
        let seen = format!("INSERT INTO log SELECT {sql}; INSERT INTO log VALUES (0)");
        seen.split(';').for_each(|sql| _ = session.run(sql, ()).unwrap());
        run(&db, "INSERT INTO t VALUES (2)");
        assert_eq!(sqlstate(session.run("COMMIT", ())), "40001", "{sql}");
        run(&db, "DELETE FROM t WHERE n = 2");
    }
    assert!(lines(db.query("SELECT * FROM log", ())).is_empty());
}

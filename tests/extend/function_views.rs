//! What keeps a view true when its function changes, fails for a while, or is slow.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshetdb::SqlType::Integer;
use freshetdb::{Database, Function, Result};

use super::functions::{NUMBERS, assert_says, refusal, times, with};
use crate::{database, query, run, sqlstate};

/// A switch, and what fails for want of a file while that is on.
fn outage() -> (Arc<AtomicBool>, impl Fn() -> Result<()> + Clone + Send + Sync) {
    let is_out = Arc::new(AtomicBool::new(false));
    (is_out.clone(), move || match is_out.load(Ordering::SeqCst) {
        true => Err(freshet_storage::error!(Io, "no model")),
        false => Ok(()),
    })
}

#[test]
fn a_view_is_never_computed_as_of_a_version_with_another_function() {
    let db = database("memory://?history=1h", NUMBERS);
    db.add_function(times(2)).unwrap();
    run(&db, "CREATE MATERIALIZED VIEW v AS SELECT sum(times(n)) FROM t");
    let past = format!("SELECT * FROM v AS OF VERSION {}", db.version().0);
    run(&db, "DELETE FROM t WHERE id = 4");
    assert_eq!(query(&db, &past), ["(24)"]);
    db.add_function(times(3).version(1)).unwrap();
    assert_says(refusal(&db, &past), "it needs version 0 of the function");
    assert_eq!(query(&db, "SELECT * FROM v"), ["(21)"]);
}

#[test]
fn a_transaction_loses_if_the_function_of_its_new_view_changes() {
    let db = with([], NUMBERS);
    run(&db, "CREATE MATERIALIZED VIEW old AS SELECT sum(n) AS n FROM t");
    for name in ["new", "old"] {
        for is_removed in [true, false] {
            db.add_function(times(2)).unwrap();
            let mut session = db.session();
            let create = format!(
                "CREATE OR REPLACE MATERIALIZED VIEW {name} AS SELECT sum(times(n)) AS n FROM t"
            );
            session.execute("BEGIN", ()).unwrap();
            session.execute(&create, ()).unwrap();
            match is_removed {
                true => assert!(db.remove_function("times").unwrap()),
                false => db.add_function(times(3).version(1)).unwrap(),
            }
            assert_eq!(sqlstate(session.execute("COMMIT", ())), "40001");
        }
    }
    assert_eq!(query(&db, "SELECT * FROM old"), ["(12)"]);
}

#[test]
fn of_a_new_view_and_the_removal_of_its_function_only_one_succeeds() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path().display().to_string(), NUMBERS);
    for _ in 0..10 {
        db.add_function(times(2)).unwrap();
        let mut session = db.session();
        session.execute("BEGIN", ()).unwrap();
        session.execute("CREATE MATERIALIZED VIEW v AS SELECT times(n) FROM t", ()).unwrap();
        let (created, removed) = std::thread::scope(|scope| {
            let removal = scope.spawn(|| db.remove_function("times"));
            (session.execute("COMMIT", ()), removal.join().unwrap())
        });
        assert_ne!(created.is_ok(), removed.is_ok());
        run(&db, "DROP MATERIALIZED VIEW IF EXISTS v");
    }
}

#[test]
fn an_aggregate_that_cannot_read_its_files_stops_its_view_and_blames_no_row() {
    for sql in
        ["SELECT k, size(n) FROM t GROUP BY k", "SELECT id, size(n) OVER (ORDER BY id) FROM t"]
    {
        let (is_out, read) = outage();
        let size = move |all: Vec<i64>| read().map(|()| all.len());
        let db =
            with([Function::aggregate("size", &[Integer], Integer, size).deterministic()], NUMBERS);
        run(&db, &format!("CREATE MATERIALIZED VIEW v AS {sql}; SELECT * FROM v"));
        is_out.store(true, Ordering::SeqCst);
        run(&db, "UPDATE t SET n = 9 WHERE id = 2");
        assert_says(refusal(&db, "SELECT * FROM v"), "its flow has stopped: size(): no model");
        is_out.store(false, Ordering::SeqCst);
        run(&db, "REFRESH MATERIALIZED VIEW v");
        assert_eq!(query(&db, "SELECT * FROM v"), query(&db, sql));
    }
}

#[test]
fn a_slow_function_gets_a_views_rows_in_small_parts() {
    let parts = Arc::new(Mutex::new(Vec::new()));
    let seen = parts.clone();
    let slow = Function::on_arrays("slow", &[Integer], Integer, move |arguments, rows| {
        seen.lock().unwrap().push(rows);
        std::thread::sleep(Duration::from_millis(10));
        Ok(arguments[0].clone())
    });
    let db = with(
        [slow.deterministic()],
        "CREATE TABLE t AS SELECT n FROM generate_series(1, 100) AS g(n);
         CREATE MATERIALIZED VIEW v AS SELECT sum(slow(n)) FROM t",
    );
    assert_eq!(query(&db, "SELECT * FROM v"), ["(5050)"]);
    assert_eq!(*parts.lock().unwrap(), [32, 32, 32, 4]);
}

#[test]
fn a_call_of_constants_is_no_part_of_what_a_view_saves() {
    let (folder, calls) = (tempfile::tempdir().unwrap(), Arc::new(AtomicUsize::new(0)));
    let (is_out, read) = outage();
    let counted = calls.clone();
    let weight = Function::scalar("weight", &[Integer], Integer, move |n: i64| {
        counted.fetch_add(1, Ordering::SeqCst);
        read().map(|()| n * 10)
    });
    let open = || {
        let db = Database::open(folder.path()).unwrap();
        db.add_function(weight.clone().deterministic()).unwrap();
        db
    };
    let db = open();
    run(
        &db,
        "CREATE STREAM s (n INTEGER) WITH (retention = '1 hour');
         CREATE MATERIALIZED VIEW v AS SELECT sum(n * weight(1 + 1)) FROM s;
         INSERT INTO s VALUES (1), (2), (3)",
    );
    assert_eq!(query(&db, "SELECT * FROM v"), ["(120)"]);
    assert_eq!(calls.swap(0, Ordering::SeqCst), 1);
    let sql = "SELECT sum(n * weight(2)) FROM generate_series(1, 20000) AS g(n)";
    assert_eq!((query(&db, sql), calls.load(Ordering::SeqCst)), (vec!["(4000200000)".into()], 1));
    db.close().unwrap();

    is_out.store(true, Ordering::SeqCst);
    let db = open();
    assert_eq!(query(&db, "SELECT * FROM v"), ["(120)"]);
    is_out.store(false, Ordering::SeqCst);
    run(&db, "INSERT INTO s VALUES (4)");
    assert_eq!(query(&db, "SELECT * FROM v"), ["(200)"]);
}

#[test]
fn a_view_with_a_call_of_constants_equals_its_query_or_is_refused() {
    let db = with([times(2)], NUMBERS);
    let create = |sql| format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {sql}");
    for sql in [
        "SELECT times(times(1))",
        "SELECT * FROM (VALUES (times(1)), (3)) AS l(n)",
        "SELECT id FROM t WHERE times(1) = 2 AND n IN (times(0) + 1, 5)",
        "SELECT times(1) AS one, sum(times(2)) FROM t GROUP BY 1",
        "SELECT a.id FROM t AS a JOIN t AS b ON a.id = b.id + times(1) AND b.k = times(1) - 1",
        "SELECT * FROM generate_series(1, times(2))",
        "SELECT string_agg(CAST(id AS TEXT), CAST(times(1) AS TEXT) ORDER BY id) FROM t",
    ] {
        run(&db, &create(sql));
        assert_eq!(query(&db, "SELECT * FROM v"), query(&db, sql), "{sql}");
    }
    for sql in [
        "SELECT id FROM t ORDER BY id LIMIT times(1)",
        "SELECT id FROM t ORDER BY id LIMIT 2 OFFSET times(1)",
        "SELECT id, lag(n, times(1)) OVER (ORDER BY id) FROM t",
        "SELECT id, lag(n, 1, times(1)) OVER (ORDER BY id) FROM t",
        "SELECT id, nth_value(n, times(1)) OVER (ORDER BY id) FROM t",
        "SELECT id, ntile(times(1)) OVER (ORDER BY id) FROM t",
        "SELECT percentile_cont(times(1) / 4.0) WITHIN GROUP (ORDER BY n) FROM t",
    ] {
        assert_says(refusal(&db, &create(sql)), "constant");
    }
}

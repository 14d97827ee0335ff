//! Constraints over statements of many batches, which do not fit in memory.

use std::sync::Arc;

use freshetdb::Database;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch};

use crate::{database, query, run, sqlstate};

/// More than a batch.
const ROWS: i64 = 20_000;

/// A database with little memory, after a script that can read the numbers 1 to `rows` in `n`.
fn small(rows: i64, script: &str) -> Database {
    let db = database("memory://?memory_limit=2MB", "CREATE TABLE n (i INTEGER)");
    let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(1..=rows));
    db.append("n", &RecordBatch::try_from_iter([("i", numbers)]).unwrap()).unwrap();
    run(&db, script);
    db
}

fn on_small_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let small = std::thread::Builder::new().stack_size(512 << 10);
    std::thread::scope(|scope| small.spawn_scoped(scope, work).unwrap().join().unwrap())
}

#[test]
fn keys_shift_and_their_children_follow_once() {
    let db = small(
        ROWS,
        "CREATE TABLE parent (id INTEGER PRIMARY KEY, code INTEGER UNIQUE);
        CREATE TABLE child (was INTEGER, parent INTEGER REFERENCES parent ON UPDATE CASCADE ON DELETE CASCADE);
        INSERT INTO parent SELECT i, i FROM n;
        INSERT INTO child SELECT i, i FROM n;
        UPDATE parent SET id = id + 1, code = code + 1",
    );
    assert_eq!(query(&db, "SELECT parent - was, count(*) FROM child GROUP BY 1"), ["(1, 20000)"]);
    assert_eq!(sqlstate(db.execute("UPDATE parent SET code = 2 WHERE id = 20001", ())), "23505");
    assert_eq!(db.execute("DELETE FROM parent WHERE id > 11", ()), Ok(ROWS as u64 - 10));
    assert_eq!(query(&db, "SELECT count(*) FROM child"), ["(10)"]);
}

#[test]
fn a_key_is_met_again_in_a_later_batch() {
    let db =
        small(ROWS, "CREATE TABLE t (id INTEGER PRIMARY KEY, up INTEGER REFERENCES t, n INTEGER)");
    let twice = "INSERT INTO t SELECT i % 19999, NULL, 1 FROM n";
    let update = format!("{twice} ON CONFLICT (id) DO UPDATE SET n = 2");
    assert_eq!(sqlstate(db.execute(&update, ())), "21000");
    assert_eq!(sqlstate(db.execute("INSERT INTO t SELECT i, 20001 FROM n", ())), "23503");
    assert_eq!(db.execute("INSERT INTO t SELECT i, 20000, 0 FROM n", ()), Ok(ROWS as u64));
    let returned = format!("{twice} WHERE true ON DUPLICATE KEY UPDATE n = n + 1 RETURNING n");
    let counts = db.query(&returned, ()).unwrap().map(|row| row.unwrap().get::<i64>(0).unwrap());
    assert!(counts.eq((1..=ROWS).map(|i| if i == ROWS { 2 } else { 1 })));
}

#[test]
fn a_long_chain_of_cascades_takes_no_stack() {
    let db = small(
        3000,
        "CREATE TABLE list (id INTEGER PRIMARY KEY, previous INTEGER REFERENCES list ON DELETE CASCADE);
        INSERT INTO list SELECT i, nullif(i - 1, 0) FROM n",
    );
    assert_eq!(on_small_stack(|| db.execute("DELETE FROM list WHERE id = 2", ())), Ok(1));
    assert_eq!(query(&db, "SELECT id FROM list"), ["(1)"]);
}

#[test]
fn a_large_commit_finds_its_own_parents_after_another_has_changed_their_table() {
    let db = small(
        ROWS,
        "CREATE TABLE parent (id INTEGER PRIMARY KEY);
        CREATE TABLE child (parent INTEGER REFERENCES parent);
        INSERT INTO parent VALUES (0), (-1)",
    );
    for (removed, expected) in [(0, Err("40001")), (-1, Ok(()))] {
        let mut tx = db.begin().unwrap();
        tx.execute("INSERT INTO parent SELECT i FROM n", ()).unwrap();
        tx.execute("INSERT INTO child SELECT id FROM parent WHERE id >= 0", ()).unwrap();
        db.execute("DELETE FROM parent WHERE id = $1", (removed,)).unwrap();
        assert_eq!(tx.commit().map(drop).map_err(|error| error.sqlstate()), expected);
    }
}

#[test]
fn a_deep_check_runs_on_a_small_stack() {
    let sum = vec!["n"; 250].join(" + ");
    let db = database("memory://", &format!("CREATE TABLE t (n INTEGER CHECK ({sum} < 300))"));
    let insert = move || [1, 2].map(|n| db.execute("INSERT INTO t VALUES ($1)", (n,)));
    let [passing, failing] = on_small_stack(insert);
    assert_eq!((passing, sqlstate(failing)), (Ok(1), "23514"));
}

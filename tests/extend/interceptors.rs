//! Interceptors: what they are shown, and refusing a commit.

use std::sync::{Arc, Mutex};

use freshetdb::arrow::array::record_batch;
use freshetdb::{Database, Error, ErrorKind, Operation, Result, Trigger};

use crate::{database, run};

/// Adds an interceptor, and gives a way to take what it has seen, a line for each commit.
fn watch(db: &Database) -> impl Fn() -> Vec<String> + use<> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let lines = seen.clone();
    db.add_interceptor("watch", move |commit| {
        let changes = commit.changes().map(|change| change.map(|it| format!("{it:?}")));
        let changes = changes.collect::<Result<Vec<_>>>()?.join("; ");
        lines.lock().unwrap().push(format!("{}: {changes}", commit.user().unwrap_or("admin")));
        Ok(())
    })
    .unwrap();
    move || std::mem::take(&mut *seen.lock().unwrap())
}

#[test]
fn one_sees_the_net_changes_of_each_commit() {
    let db = database(
        "memory://",
        "CREATE STREAM s (a INTEGER); CREATE USER app; GRANT INSERT ON s TO app",
    );
    let seen = watch(&db);
    run(&db, "CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT); INSERT INTO t VALUES (1, 'a')");
    assert_eq!(seen(), ["admin: Create t", "admin: Insert t (1, a)"]);
    db.add_trigger(Trigger::after("copy", "t", &[Operation::Update]), |tx, _| {
        tx.execute("INSERT INTO s VALUES (7)", ()).map(drop)
    })
    .unwrap();
    db.execute_script(
        "BEGIN; INSERT INTO t VALUES (2, 'b'); DELETE FROM t WHERE id = 2; UPDATE t SET a = 'c'; COMMIT;
         SELECT * FROM t; DELETE FROM t WHERE id = 9; BEGIN; DELETE FROM t; ROLLBACK",
    )
    .unwrap();
    assert_eq!(seen(), ["admin: Update t (1, a) -> (1, c); Insert s (7)"]);
    db.as_user("app").unwrap().append("s", &record_batch!(("a", Int64, [8])).unwrap()).unwrap();
    assert_eq!(seen(), ["app: Insert s (8)"]);
    db.execute_script("BEGIN; TRUNCATE t; ALTER TABLE t ADD b INTEGER; INSERT INTO t VALUES (3, 'd', 4); COMMIT; DROP TABLE t").unwrap();
    assert_eq!(
        seen(),
        ["admin: Alter t; Truncate t; Delete t (1, c); Insert t (3, d, 4)", "admin: Drop t"]
    );
}

#[test]
fn a_refusal_or_a_panic_leaves_nothing() {
    let db = database("memory://", "CREATE TABLE t (id INTEGER PRIMARY KEY); CREATE USER app");
    let other = db.clone();
    db.add_interceptor("judge", move |commit| {
        commit.changes().try_for_each(|change| match change?.after().unwrap().get("id")? {
            1 => Err(Error::refused("not one")),
            2 => panic!("oh"),
            3 => other.execute("INSERT INTO t VALUES (30)", ()).map(drop),
            _ => other
                .query_one::<i64>("SELECT count(*) FROM t", ())
                .map(|count| assert_eq!(count, 0)),
        })
    })
    .unwrap();
    let before = db.version();
    let error = db.execute("INSERT INTO t VALUES (1)", ()).unwrap_err();
    assert_eq!(
        (error.kind(), &*error.to_string()),
        (ErrorKind::Refused, "interceptor \"judge\": not one")
    );
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO t VALUES (9), (2)", ()).unwrap();
    assert_eq!(tx.commit().unwrap_err().to_string(), "interceptor \"judge\": panic: oh");
    assert_eq!(db.execute("INSERT INTO t VALUES (3)", ()).unwrap_err().sqlstate(), "25000");
    assert_eq!(db.version(), before);
    run(&db, "INSERT INTO t VALUES (4)");

    assert_eq!(db.interceptors().unwrap(), ["judge"]);
    assert_eq!(db.add_interceptor("judge", |_| Ok(())).unwrap_err().sqlstate(), "42710");
    assert_eq!(
        db.as_user("app").unwrap().remove_interceptor("judge").unwrap_err().kind(),
        ErrorKind::Denied
    );
    assert!(db.remove_interceptor("judge").unwrap());
    run(&db, "INSERT INTO t VALUES (1)");
    assert_eq!(db.query_as::<i64>("SELECT id FROM t ORDER BY id", ()).unwrap(), [1, 4]);
}

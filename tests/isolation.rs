//! Transactions: their levels, modes and savepoints, and running them again.

mod anomalies;
mod retries;

use std::sync::Arc;

use freshetdb::chrono::{DateTime, Utc};
use freshetdb::{Database, Isolation, Options, TransactionMode};

use crate::batches::orders;
use crate::history::Minutes;
use crate::{SALES, database, lines, query, run, sqlstate};

crate::scripts::scripts!("transactions": modes savepoints);

const COUNT: &str = "SELECT count(*) FROM orders";

#[test]
fn a_snapshot_is_taken_by_the_first_statement() {
    let db = database("memory://", SALES);
    for level in [Isolation::Snapshot, Isolation::Serializable] {
        let mut tx = db.begin_with(level).unwrap();
        let count = tx.prepare(COUNT).unwrap();
        db.append("orders", &orders(0..1)).unwrap();
        assert_eq!(tx.query_one(&count, ()), Ok(1));
        run(&db, "DELETE FROM orders");
        assert_eq!(
            (tx.query_one(&count, ()), lines(tx.query("SELECT * FROM sales", ()))),
            (Ok(1), vec!["(north, 0)".into()])
        );
        assert_eq!(tx.commit(), Ok(db.version()));
    }
}

#[test]
fn the_default_level_is_that_of_new_transactions() {
    let db = database("memory://?isolation=snapshot", SALES);
    let early = db.begin().unwrap();
    run(&db, "PRAGMA isolation = 'serializable'");
    let later = [db.begin(), db.begin_with(Isolation::ReadCommitted)].map(Result::unwrap);
    assert_eq!(early.isolation(), Isolation::Snapshot);
    assert_eq!(
        later.each_ref().map(|tx| tx.isolation()),
        [Isolation::Serializable, Isolation::ReadCommitted]
    );
    assert!(early.id() < later[0].id() && later[0].id() < later[1].id());
    assert_eq!(query(&db, "SHOW transaction_isolation"), ["(serializable)"]);
}

#[test]
fn a_read_only_transaction_refuses_every_write() {
    let db = database("memory://", SALES);
    let begin = || db.begin_with(TransactionMode::new().read_only()).unwrap();
    for sql in [
        "DELETE FROM orders WHERE false",
        "DROP TABLE orders CASCADE",
        "PRAGMA user_version = 1",
        "WITH w AS (SELECT 1) DELETE FROM orders",
    ] {
        assert_eq!(sqlstate(begin().execute(sql, ())), "25006", "{sql}");
    }
    assert_eq!(sqlstate(begin().append("orders", &orders(0..1))), "25006");
    assert_eq!(begin().query_one(COUNT, ()), Ok(0));
}

#[test]
fn savepoints_of_the_api_and_of_sql_are_the_same() {
    let db = database("memory://", SALES);
    let mut tx = db.begin().unwrap();
    tx.append("orders", &orders(1..2)).unwrap();
    tx.savepoint("It's").unwrap();
    tx.execute_script("SAVEPOINT Inner_One; DELETE FROM orders").unwrap();
    tx.rollback_to("inner_one").unwrap();
    assert_eq!(sqlstate(tx.append("orders", &orders(0..3))), "23505");
    assert_eq!([tx.savepoint("b"), tx.release("It's")].map(sqlstate), ["25P02"; 2]);
    tx.execute("ROLLBACK TO \"It's\"", ()).unwrap();
    assert_eq!(sqlstate(tx.execute("COMMIT", ())), "25000");
    tx.rollback_to("It's").and_then(|()| tx.release("It's")).unwrap();
    tx.commit().unwrap();
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
}

#[test]
fn a_failed_commit_ends_the_transaction() {
    let db = database("memory://", SALES);
    let mut session = db.session();
    for end in ["COMMIT", "COMMIT AND CHAIN"] {
        session
            .execute_script("BEGIN; SAVEPOINT a; INSERT INTO orders VALUES (1, 'south', 5)")
            .unwrap();
        db.append("orders", &orders(1..2)).unwrap();
        assert_eq!(
            (sqlstate(session.execute(end, ())), session.in_transaction()),
            ("40001", false)
        );
        assert_eq!(
            session.query_one("DELETE FROM orders RETURNING region", ()),
            Ok("north".to_owned())
        );
    }
}

#[test]
fn now_is_fixed_for_a_transaction() {
    let clock = Arc::new(Minutes::default());
    let db = Database::open_with("memory://", Options::new().time_source(clock.clone())).unwrap();
    run(&db, "CREATE TABLE t (id INTEGER PRIMARY KEY, at TIMESTAMPTZ DEFAULT now())");
    let began: DateTime<Utc> = db.query_one("SELECT now()", ()).unwrap();
    let mut tx = db.begin().unwrap();
    for sql in ["INSERT INTO t (id) VALUES (1)", "INSERT INTO t SELECT 2, current_timestamp"] {
        clock.pass(1);
        tx.execute(sql, ()).unwrap();
    }
    assert_eq!(tx.query_as("SELECT at FROM t UNION ALL SELECT now()", ()), Ok(vec![began; 3]));
    assert!(db.query_one::<DateTime<Utc>>("SELECT now()", ()).unwrap() > began);
}

//! Timeouts and cancellation. What is to be stopped would never end, so no test depends on time.

use std::sync::{Arc, RwLock};
use std::thread;
use std::time::Duration;

use freshetdb::{CancelToken, ClosureRecorder, Database, ErrorKind, Statement};
use futures::FutureExt;
use futures::executor::block_on;

use crate::batches::orders;
use crate::disk::{Call, Disk};
use crate::{database, query, run, sqlstate};

const ORDERS: &str = "CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER)";
const SOON: Duration = Duration::from_millis(150);

const ENDLESS: [&str; 8] = [
    "SELECT max(a.id + b.id + c.id) FROM orders a, orders b, orders c",
    "SELECT 1 FROM orders a JOIN orders b ON a.id * b.id < 0",
    "SELECT 1 FROM orders a JOIN orders b ON a.region = b.region AND a.id * b.id < 0",
    "SELECT a.id - b.id FROM orders a, orders b ORDER BY 1",
    "SELECT a.id FROM orders a, orders b",
    "SELECT sleep(1000000) UNION ALL SELECT sleep(1000001)",
    "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r",
    "UPDATE orders SET amount = sleep(1000000)",
];

pub fn many_orders() -> Database {
    let db = database("memory://", ORDERS);
    db.append("orders", &orders(0..200_000)).unwrap();
    db
}

#[test]
fn a_timeout_stops_any_statement() {
    let db = many_orders();
    let version = db.version();
    for sql in ENDLESS {
        let error = db.execute(&Statement::new(sql).timeout(SOON), ()).expect_err(sql);
        assert_eq!(
            (error.kind(), error.sqlstate()),
            (ErrorKind::Canceled, "57014"),
            "{sql}: {error}"
        );
    }
    assert_eq!(db.version(), version);
    for never in [Duration::ZERO, Duration::MAX] {
        let count = db.prepare("SELECT count(*) FROM orders").unwrap().timeout(never);
        assert_eq!(db.query_one(&count, ()), Ok(200_000));
    }
}

#[test]
fn a_token_stops_any_statement_from_another_thread() {
    let db = many_orders();
    for sql in ENDLESS {
        let token = CancelToken::new();
        thread::scope(|scope| {
            let running = scope.spawn(|| db.execute(&Statement::new(sql).cancel_on(&token), ()));
            // The same work, so the other thread is most likely in the middle of it.
            _ = db.execute(&Statement::new(sql).timeout(SOON), ());
            token.cancel();
            assert_eq!(
                running.join().unwrap().unwrap_err().to_string(),
                "the statement was canceled"
            );
        });
    }
}

#[test]
fn the_databases_timeout_holds_unless_a_statement_has_its_own() {
    let db = Database::open("memory://?statement_timeout=10").unwrap();
    assert_eq!(sqlstate(db.snapshot().query("SELECT sleep(1000000)", ())), "57014");
    assert_eq!(
        db.query_one(&Statement::new("SELECT sleep(0.02)").timeout(Duration::ZERO), ()),
        Ok(0)
    );
}

#[test]
fn a_canceled_statement_changes_nothing_and_fails_its_transaction() {
    let (db, token) = (database("memory://", ORDERS), CancelToken::new());
    let insert = db.prepare("INSERT INTO orders VALUES (?, 'north', 1)").unwrap().cancel_on(&token);
    let mut tx = db.begin().unwrap();
    tx.execute(&insert, (1,)).unwrap();
    tx.savepoint("a").unwrap();
    token.cancel();
    assert_eq!([db.execute(&insert, (2,)), tx.execute(&insert, (3,))].map(sqlstate), ["57014"; 2]);
    assert_eq!(
        sqlstate(db.execute_script(&Statement::new("DROP TABLE orders").cancel_on(&token))),
        "57014"
    );
    assert_eq!(sqlstate(tx.execute("SELECT 1", ())), "25P02");
    tx.rollback_to("a").and_then(|()| tx.commit()).unwrap();
    assert_eq!(query(&db, "SELECT id FROM orders"), ["(1)"]);
}

#[test]
fn a_write_that_has_gone_to_the_writer_is_not_reported_as_canceled() {
    let (db, token) = (database("memory://", ORDERS), CancelToken::new());
    let canceler = token.clone();
    db.add_recorder(ClosureRecorder::new(move |_| canceler.cancel())).unwrap();
    let insert =
        Statement::new("INSERT INTO orders VALUES (1, 'a', 1) RETURNING id").cancel_on(&token);
    assert_eq!((db.query_one(&insert, ()), token.is_canceled()), (Ok(1), true));
    assert_eq!(query(&db, "SELECT id FROM orders"), ["(1)"]);
}

fn on_disk(disk: &Disk, folder: &tempfile::TempDir) -> Database {
    let db = disk.open(folder.path(), "memory_limit=1MB&sync=none");
    run(&db, ORDERS);
    db.append("orders", &orders(0..30_000)).unwrap();
    db.checkpoint().unwrap();
    db
}

#[test]
fn a_sort_and_a_large_write_stop_half_way() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = on_disk(&disk, &folder);
    let version = db.version();
    for sql in
        ["SELECT * FROM orders ORDER BY -amount", "UPDATE orders SET region = repeat('x', 100)"]
    {
        let token = CancelToken::new();
        let statement = Statement::new(sql).cancel_on(&token);
        disk.on(Call::Create, ".spill", move || {
            token.cancel();
            Ok(())
        });
        assert_eq!(sqlstate(db.execute(&statement, ())), "57014");
    }
    assert_eq!(db.version(), version);
}

#[test]
fn a_wait_for_a_view_stops() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let (db, gate) = (on_disk(&disk, &folder), Arc::new(RwLock::new(())));
    let (closed, held) = (gate.write().unwrap(), gate.clone());
    disk.on(Call::Create, ".spill", move || {
        drop(held.read());
        Ok(())
    });
    run(&db, "CREATE MATERIALIZED VIEW v AS SELECT id, repeat(region, 20) FROM orders");
    for sql in ["SELECT count(*) FROM v", "SELECT id FROM v WHERE id = 1"] {
        assert_eq!(sqlstate(db.query(&Statement::new(sql).timeout(SOON), ())), "57014");
        let token = CancelToken::new();
        let statement = Statement::new(sql).cancel_on(&token);
        let mut waiting = Box::pin(db.query_async(&statement, ()));
        assert!(waiting.as_mut().now_or_never().is_none());
        let cancel = async { token.cancel() };
        assert_eq!(sqlstate(block_on(futures::future::join(waiting, cancel)).0), "57014");
    }
    drop(closed);
    assert_eq!(query(&db, "SELECT count(*) FROM v"), ["(30000)"]);
}

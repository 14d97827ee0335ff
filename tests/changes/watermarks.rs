//! Watermarks, and the switch that makes a database read-only.

use std::time::Duration;

use freshetdb::{Stage, Version};

use super::{WAIT, delivered};
use crate::batches::orders;
use crate::{SALES, database, query, run, sqlstate};

#[test]
fn each_watermark_can_be_waited_for_with_a_timeout() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(format!("{}?sync=none", folder.path().display()), SALES);
    let _filtered = db.subscribe(["sales"]).filter("sales", "sum < 0", ()).start().unwrap();
    run(&db, "CREATE TABLE other (n INTEGER)");
    for sql in ["INSERT INTO orders VALUES (1, 'a', 1)", "INSERT INTO other VALUES (1)"] {
        run(&db, sql);
        let (version, next) = (db.version(), Version(db.version().0 + 1));
        assert!(db.watermark(Stage::Durable) < version);
        for stage in [Stage::Current, Stage::Captured, Stage::Durable] {
            assert_eq!(
                (db.wait_for(stage, version, WAIT), db.watermark(stage)),
                (Ok(true), version)
            );
            assert_eq!(db.wait_for(stage, next, Duration::from_millis(1)), Ok(false), "{stage:?}");
        }
    }
    assert_eq!(sqlstate(db.wait_for(Stage::Replicated, db.version(), WAIT)), "22023");
}

#[test]
fn a_wait_ends_with_the_commit_or_with_the_close() {
    for stage in [Stage::Current, Stage::Captured, Stage::Durable] {
        let db = database("memory://", SALES);
        let waits = [1, 2].map(|ahead| {
            let (db, version) = (db.clone(), Version(db.version().0 + ahead));
            std::thread::spawn(move || db.wait_for(stage, version, WAIT).map_err(|e| e.sqlstate()))
        });
        let [first, second] = waits;
        db.append("orders", &orders(0..1)).unwrap();
        assert_eq!(first.join().unwrap(), Ok(true));
        db.close().unwrap();
        assert_eq!(second.join().unwrap(), Err("57P01"));
    }
}

#[test]
fn a_read_only_database_refuses_every_write_and_still_serves_its_consumers() {
    let db = database("memory://", SALES);
    let mut subscription = db.subscribe(["orders"]).consumer("c").start().unwrap();
    db.append("orders", &orders(0..1)).unwrap();
    let mut begun = db.begin().unwrap();
    begun.append("orders", &orders(1..2)).unwrap();
    db.set_read_only(true).unwrap();

    assert!(db.is_read_only());
    assert_eq!(
        (sqlstate(begun.commit()), sqlstate(db.append("orders", &orders(2..3)))),
        ("25006", "25006")
    );
    for sql in [
        "DELETE FROM orders",
        "TRUNCATE orders",
        "CREATE TABLE t (n INTEGER)",
        "DROP MATERIALIZED VIEW sales",
        "REFRESH MATERIALIZED VIEW sales",
        "PRAGMA user_version = 1",
    ] {
        assert_eq!(sqlstate(db.execute(sql, ())), "25006", "{sql}");
    }
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 0)"]);
    assert_eq!(delivered(&mut subscription).len(), 1);
    subscription.ack().unwrap();

    run(&db, "PRAGMA read_only = off; DELETE FROM orders");
    assert!(!db.is_read_only());
}

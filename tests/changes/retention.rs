//! What is kept for consumers that are behind, and what they get in its place.

use std::path::Path;
use std::sync::Arc;

use freshetdb::{Database, Options, Result, Stage, Subscription};

use super::{WAIT, delivered, described};
use crate::batches::orders;
use crate::clock::Seconds;
use crate::disk::files;
use crate::mirror::Mirror;
use crate::{SALES, database, query, run, sqlstate};

const TIGHT: &str = "sync=none&retention_size=8KB&wal_file_size=2KB";

fn tight(folder: &Path, script: &str) -> Database {
    database(format!("{}?{TIGHT}", folder.display()), script)
}

/// Commits to `orders`, until the log is far past the tight limit.
fn flood(db: &Database, first: i64) {
    (first..first + 200).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap());
    assert_eq!(db.wait_for(Stage::Captured, db.version(), WAIT), Ok(true));
    db.checkpoint().unwrap();
}

fn churn(db: &Database, id: i64) {
    let update = "UPDATE orders SET amount = amount + 1 WHERE id = $1";
    (0..200).for_each(|_| _ = db.execute(update, (id,)).unwrap());
    db.checkpoint().unwrap();
}

fn follow(db: &Database, relation: &str) -> Result<Subscription> {
    db.subscribe([relation]).consumer(relation).with_snapshot().start()
}

fn compacting(db: &Database, relations: &[&str]) -> Subscription {
    db.subscribe(relations.to_vec()).consumer("c").with_compaction().start().unwrap()
}

#[test]
fn a_consumer_past_retention_holds_no_log_and_is_told_how_to_start_again() {
    let folder = tempfile::tempdir().unwrap();
    for db in [tight(folder.path(), SALES), database("memory://?retention_size=8KB", SALES)] {
        for relation in ["orders", "sales"] {
            let mut subscription = follow(&db, relation).unwrap();
            subscription.next().unwrap().unwrap().ack().unwrap();
        }
        flood(&db, 0);
        assert_eq!([".wal", ".view"].map(|name| files(folder.path(), name).len()), [0, 0]);
        assert!(db.consumers().unwrap().iter().all(|it| it.is_lost && it.lag_bytes == 0));
        for relation in ["orders", "sales"] {
            let lost = follow(&db, relation).unwrap_err();
            assert!(
                lost.sqlstate() == "72000" && lost.to_string().contains("reset_consumer"),
                "{lost}"
            );
            db.reset_consumer(relation).unwrap();
            let mut copy = Mirror::default();
            copy.catch_up(&mut follow(&db, relation).unwrap());
            assert_eq!(copy.lines(relation), query(&db, &format!("SELECT * FROM {relation}")));
        }
    }
}

#[test]
fn a_reader_that_stalls_past_retention_gets_an_error_and_no_gap() {
    let folder = tempfile::tempdir().unwrap();
    let db = tight(folder.path(), SALES);
    let mut stalled = db.subscribe(["orders"]).start().unwrap();
    flood(&db, 0);
    assert_eq!(sqlstate(stalled.next().unwrap()), "72000");
}

#[test]
fn a_change_is_kept_until_it_is_too_old_and_the_limit_is_stored() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(Seconds::default()));
    let open = |options: &str| {
        let location = format!("{}{options}", folder.path().display());
        Database::open_with(location, Options::new().time_source(clock.clone())).unwrap()
    };
    let db = open("?retention_age=1h");
    run(&db, SALES);
    follow(&db, "orders").unwrap().next().unwrap().unwrap().ack().unwrap();
    run(&db, "INSERT INTO orders VALUES (1, 'a', 1)");
    db.close().unwrap();

    let db = open("");
    clock.pass(3600);
    db.checkpoint().unwrap();
    assert_eq!(delivered(&mut follow(&db, "orders").unwrap()), [["Insert orders (1, a, 1)"]]);
    clock.pass(1);
    db.checkpoint().unwrap();
    assert_eq!((sqlstate(follow(&db, "orders")), files(folder.path(), ".wal").len()), ("72000", 0));
}

#[test]
fn the_consumer_of_a_quiet_table_holds_only_the_files_that_change_it() {
    let folder = tempfile::tempdir().unwrap();
    let db = tight(folder.path(), &format!("{SALES}; CREATE TABLE quiet (n INTEGER)"));
    for relation in ["quiet", "orders"] {
        follow(&db, relation).unwrap().next().unwrap().unwrap().ack().unwrap();
    }
    flood(&db, 0);
    assert_eq!(files(folder.path(), ".wal").len(), 0);
    run(&db, "INSERT INTO quiet VALUES (1)");
    flood(&db, 200);
    assert_eq!(files(folder.path(), ".wal").len(), 1);
    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(delivered(&mut follow(&db, "quiet").unwrap()), [["Insert quiet (1)"]]);
}

#[test]
fn a_consumer_that_compacts_gets_the_net_change_of_each_key() {
    let folder = tempfile::tempdir().unwrap();
    let db = tight(folder.path(), SALES);
    db.append("orders", &orders(1..5)).unwrap();
    let from = compacting(&db, &["orders", "sales"]).position().unwrap();
    run(
        &db,
        "DELETE FROM orders WHERE id = 1; INSERT INTO orders VALUES (5, 'east', 5), (6, 'west', 6)",
    );
    churn(&db, 2);
    db.close().unwrap();

    let db = tight(folder.path(), "DELETE FROM orders WHERE id = 6");
    churn(&db, 2);
    assert!(files(folder.path(), ".wal").len() <= 4, "the log is past retention");
    let start = db.subscribe(["orders", "sales"]).consumer("c").with_compaction();
    let mut subscription = start.after(from).start().unwrap();
    let net = subscription.next().unwrap().unwrap();
    assert_eq!((net.compacted_after(), net.version()), (Some(from.version()), db.version()));
    assert_eq!(
        described(&net),
        [
            "Delete orders (1, north, 1)",
            "Update orders (2, north, 2) -> (2, north, 402)",
            "Insert orders (5, east, 5)",
            "Update sales (north, 10) -> (north, 409)",
            "Insert sales (east, 5)",
        ]
    );
    net.ack().unwrap();
    run(&db, "DELETE FROM orders WHERE id = 5");
    let next = subscription.next().unwrap().unwrap();
    assert_eq!((next.compacted_after(), next.changes().count()), (None, 2));
    next.ack().unwrap();
    db.checkpoint().unwrap();
    assert_eq!(db.consumers().unwrap()[0].lag_bytes, 0);
}

#[test]
fn what_cannot_be_compacted_by_key_is_given_whole() {
    let cases = [
        ("INSERT INTO bag VALUES (2)", &["Truncate bag", "Insert bag (1)", "Insert bag (2)"][..]),
        ("TRUNCATE keyed", &["Truncate keyed"]),
        (
            "ALTER TABLE keyed ADD n INTEGER",
            &["Alter keyed", "Truncate keyed", "Insert keyed (1, NULL)"],
        ),
        ("DROP TABLE keyed", &["Drop keyed"]),
    ];
    for (sql, expected) in cases {
        let folder = tempfile::tempdir().unwrap();
        let db = tight(
            folder.path(),
            &format!(
                "{SALES}; CREATE TABLE bag (n INTEGER); CREATE TABLE keyed (id INTEGER PRIMARY KEY);
                 INSERT INTO bag VALUES (1); INSERT INTO keyed VALUES (1); INSERT INTO orders VALUES (1, 'a', 0)"
            ),
        );
        let mut subscription = compacting(&db, &["orders", "bag", "keyed"]);
        run(&db, sql);
        churn(&db, 1);
        let mut net = delivered(&mut subscription).concat();
        net.retain(|change| change != "Update orders (1, a, 0) -> (1, a, 200)");
        assert_eq!(net, expected, "{sql}");
    }
}

#[test]
fn a_compacted_log_keeps_within_retention_too() {
    let folder = tempfile::tempdir().unwrap();
    for db in [database("memory://?retention_size=8KB", SALES), tight(folder.path(), SALES)] {
        drop(compacting(&db, &["orders"]));
        for first in [0, 5000] {
            db.append("orders", &orders(first + 200..first + 5000)).unwrap();
            flood(&db, first);
        }
        assert!(db.consumers().unwrap()[0].lag_bytes <= 2 * 8192, "{:?}", db.consumers());
        let mut copy = Mirror::default();
        copy.catch_up(&mut compacting(&db, &["orders"]));
        assert_eq!(copy.lines("orders"), query(&db, "SELECT * FROM orders"));
    }
}

#[test]
fn compaction_is_right_for_a_copy_that_has_more_than_it_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let db = tight(folder.path(), SALES);
    let (mut subscription, mut copy) = (compacting(&db, &["orders"]), Mirror::default());
    db.append("orders", &orders(1..3)).unwrap();
    copy.catch_up(&mut subscription).unwrap().ack().unwrap();
    run(
        &db,
        "INSERT INTO orders VALUES (3, 'ghost', 0); UPDATE orders SET amount = 9 WHERE id = 1",
    );
    copy.catch_up(&mut subscription);
    drop(subscription);
    run(&db, "DELETE FROM orders WHERE id = 3; UPDATE orders SET amount = 1 WHERE id = 1");
    churn(&db, 2);
    assert!(copy.catch_up(&mut compacting(&db, &["orders"])).unwrap().compacted_after().is_some());
    assert_eq!(copy.lines("orders"), query(&db, "SELECT * FROM orders"));
}

#[test]
fn a_busy_table_costs_the_consumer_of_a_quiet_one_nothing_however_little_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    for place in ["memory://", folder.path().to_str().unwrap()] {
        let script = format!("{SALES}; CREATE TABLE quiet (n INTEGER)");
        let db = database(format!("{place}?retention_size=16KB"), &script);
        for relation in ["quiet", "orders"] {
            follow(&db, relation).unwrap().next().unwrap().unwrap().ack().unwrap();
        }
        run(&db, "INSERT INTO quiet VALUES (1)");
        db.append("orders", &orders(1000..20_000)).unwrap();
        run(&db, "INSERT INTO quiet VALUES (2)");
        flood(&db, 0);
        assert_eq!(delivered(&mut follow(&db, "quiet").unwrap()).len(), 2, "{place}");
        assert_eq!(sqlstate(follow(&db, "orders")), "72000");
    }
}

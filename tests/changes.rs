//! What subscribers get.

use std::time::Duration;

use freshetdb::{Database, Position, Subscription};

use crate::batches::orders;
use crate::disk::files;
use crate::mirror::Mirror;
use crate::{SALES, database, query, run, sqlstate};

/// The changes of each commit that is waiting.
pub fn delivered(subscription: &mut Subscription) -> Vec<Vec<String>> {
    let sets = subscription.catch_up().map(Result::unwrap);
    sets.map(|set| set.changes().map(|change| format!("{change:?}")).collect()).collect()
}

#[test]
fn a_commit_brings_its_net_changes_to_tables_and_views_together() {
    let db = database(
        "memory://",
        &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 40), (2, 'south', 5)"),
    );
    let mut subscription = db.subscribe(["orders", "sales"]).with_snapshot().start().unwrap();
    let mut tx = db.begin().unwrap();
    for sql in [
        "INSERT INTO orders VALUES (3, 'east', 1), (4, 'west', 1)",
        "UPDATE orders SET amount = amount + 1 WHERE id IN (1, 3)",
        "UPDATE orders SET amount = amount + 1 WHERE id = 1",
        "DELETE FROM orders WHERE id IN (2, 4)",
    ] {
        tx.execute(sql, ()).unwrap();
    }
    tx.commit().unwrap();
    run(&db, "UPDATE orders SET id = 4 - id");
    let expected: [&[&str]; 3] = [
        &[
            "Snapshot orders (1, north, 40)",
            "Snapshot orders (2, south, 5)",
            "Snapshot sales (north, 40)",
            "Snapshot sales (south, 5)",
        ],
        &[
            "Delete orders (2, south, 5)",
            "Update orders (1, north, 40) -> (1, north, 42)",
            "Insert orders (3, east, 2)",
            "Delete sales (south, 5)",
            "Update sales (north, 40) -> (north, 42)",
            "Insert sales (east, 2)",
        ],
        &[
            "Delete orders (1, north, 42)",
            "Delete orders (3, east, 2)",
            "Insert orders (3, north, 42)",
            "Insert orders (1, east, 2)",
        ],
    ];
    assert_eq!(delivered(&mut subscription), expected);
    assert!(subscription.next_timeout(Duration::from_millis(1)).unwrap().is_none());
    db.close().unwrap();
    assert_eq!(sqlstate(subscription.next_timeout(Duration::MAX)), "57P01");
}

#[test]
fn a_view_tells_of_its_failure_and_recovery() {
    let db = database(
        "memory://",
        "CREATE TABLE t (n INTEGER); CREATE MATERIALIZED VIEW v AS SELECT 6 / n AS q FROM t",
    );
    let mut subscription = db.subscribe(["v"]).start().unwrap();
    run(&db, "INSERT INTO t VALUES (0), (3), (3)");
    let mut late = db.subscribe(["v"]).with_snapshot().start().unwrap();
    run(&db, "DELETE FROM t WHERE n = 0");
    let failed = "Failed v division by zero";
    assert_eq!(
        delivered(&mut subscription),
        [&["Insert v (2)", "Insert v (2)", failed][..], &["Recovered v"]]
    );
    assert_eq!(
        delivered(&mut late),
        [&["Snapshot v (2)", "Snapshot v (2)", failed][..], &["Recovered v"]]
    );
}

#[test]
fn a_large_commit_or_snapshot_comes_in_parts_and_only_its_end_can_be_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let subscribe =
        |db: &Database| db.subscribe(["orders"]).consumer("c").with_snapshot().start().unwrap();
    let mut copy = Mirror::default();
    for (ids, is_snapshot) in [(0..40_000, true), (40_000..80_000, false)] {
        let db = database(folder.path(), if is_snapshot { SALES } else { "" });
        db.append("orders", &orders(ids)).unwrap();
        let mut subscription = subscribe(&db);
        let first = subscription.next().unwrap().unwrap();
        assert_eq!((first.position(), first.begins_snapshot()), (None, is_snapshot));
        first.ack().unwrap();
        db.close().unwrap();

        let db = Database::open(folder.path()).unwrap();
        let mut subscription = subscribe(&db);
        let parts: Vec<_> = subscription.catch_up().map(Result::unwrap).collect();
        assert_eq!(
            Vec::from_iter(parts.iter().map(|part| part.position().is_some())),
            [false, false, true]
        );
        parts.iter().for_each(|part| copy.apply(part));
        parts[2].ack().unwrap();
        assert_eq!(copy.lines("orders"), query(&db, "SELECT * FROM orders"));
    }
}

#[test]
fn a_snapshot_hands_over_to_the_stream_while_writers_run() {
    let db = database("memory://", SALES);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (0..600).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap())
        });
        let mut subscriptions = Vec::new();
        for step in 0..10 {
            crate::eventually(|| db.version().0 >= step * 50);
            subscriptions.push(db.subscribe(["sales", "orders"]).with_snapshot().start().unwrap());
        }
        writer.join().unwrap();
        for mut subscription in subscriptions {
            let mut copy = Mirror::default();
            copy.catch_up(&mut subscription);
            assert_eq!(
                (copy.lines("orders").len(), copy.lines("sales")),
                (600, vec!["(north, 179700)".into()])
            );
        }
    });
}

#[test]
fn a_stored_position_resumes_in_its_own_history_alone() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let mut subscription = db.subscribe(["sales"]).consumer("c").start().unwrap();
    run(
        &db,
        "INSERT INTO orders VALUES (1, 'north', 1); INSERT INTO orders VALUES (2, 'north', 2)",
    );
    let token = subscription.next().unwrap().unwrap().position().unwrap().to_string();
    db.close().unwrap();

    let (db, position) =
        (Database::open(folder.path()).unwrap(), token.parse::<Position>().unwrap());
    let mut subscription =
        db.subscribe(["sales"]).consumer("c").with_snapshot().after(position).start().unwrap();
    assert_eq!(delivered(&mut subscription), [["Update sales (north, 1) -> (north, 3)"]]);

    let other = database("memory://", &format!("{SALES}; DROP TABLE orders CASCADE; {SALES}"));
    assert_eq!(sqlstate(other.subscribe(["sales"]).after(position).start()), "72000");
    assert_eq!(
        sqlstate(db.subscribe(["sales"]).after(format!("{token}0").parse().unwrap()).start()),
        "72000"
    );
    assert_eq!(sqlstate("7".parse::<Position>()), "22023");
}

#[test]
fn a_consumer_has_one_reader_and_holds_the_log_until_it_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let subscribe = |relations: &[&str]| db.subscribe(relations.to_vec()).consumer("c").start();
    let subscription = subscribe(&["orders", "sales"]).unwrap();
    assert_eq!(
        (sqlstate(subscribe(&["orders", "sales"])), sqlstate(db.drop_consumer("c"))),
        ("55P03", "55P03")
    );
    drop(subscription);
    assert_eq!(
        (sqlstate(subscribe(&["orders"])), sqlstate(subscribe(&["none"]))),
        ("22023", "42P01")
    );

    run(&db, "INSERT INTO orders VALUES (1, 'north', 1)");
    db.checkpoint().unwrap();
    let logs = || [".wal", ".view"].map(|name| files(folder.path(), name).len());
    let status = db.consumers().unwrap().remove(0);
    assert_eq!((&*status.name, status.lag, logs()), ("c", 2, [1, 1]));

    db.drop_consumer("c").unwrap();
    db.checkpoint().unwrap();
    assert_eq!(
        (db.consumers().unwrap().len(), logs(), sqlstate(db.drop_consumer("c"))),
        (0, [0, 0], "42704")
    );
}

#[test]
fn a_consumer_past_retention_is_told_to_start_again() {
    let folder = tempfile::tempdir().unwrap();
    for place in ["memory://", folder.path().to_str().unwrap()] {
        let db = database(format!("{place}?retention_size=8KB"), SALES);
        let subscribe = || db.subscribe(["orders"]).consumer("c").with_snapshot().start();
        let (mut subscription, mut copy) = (subscribe().unwrap(), Mirror::default());
        copy.catch_up(&mut subscription).unwrap().ack().unwrap();
        drop(subscription);
        (0..200).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap());
        db.checkpoint().unwrap();
        assert_eq!(files(folder.path(), ".wal").len(), 0);
        assert_eq!(sqlstate(subscribe()), "72000");

        db.drop_consumer("c").unwrap();
        copy.catch_up(&mut subscribe().unwrap());
        assert_eq!(copy.lines("orders").len(), 200);
    }
}

#[test]
fn a_dropped_relation_ends_its_subscription_after_its_last_change() {
    let db = database("memory://", SALES);
    let subscriptions = ["orders", "sales"].map(|name| db.subscribe([name]).start().unwrap());
    run(&db, "INSERT INTO orders VALUES (1, 'north', 1); DROP TABLE orders CASCADE");
    for subscription in subscriptions {
        let outcomes: Vec<_> = subscription
            .map(|set| set.map(|set| set.version().0).map_err(|e| e.sqlstate()))
            .collect();
        assert_eq!(outcomes, [Ok(3), Err("42P01")]);
    }
}

#[test]
fn a_dropped_view_takes_no_change_from_its_readers_or_from_other_relations() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    drop(db.subscribe(["sales"]).consumer("view").start().unwrap());
    drop(db.subscribe(["orders", "sales"]).consumer("both").start().unwrap());
    run(&db, "INSERT INTO orders VALUES (1, 'north', 1)");
    db.close().unwrap();

    let db = Database::open(folder.path()).unwrap();
    let mut behind = db.subscribe(["sales"]).consumer("view").start().unwrap();
    run(&db, "DROP MATERIALIZED VIEW sales");
    db.checkpoint().unwrap();
    assert_eq!(behind.next().unwrap().unwrap().changes().count(), 1);
    assert_eq!(sqlstate(behind.next().unwrap()), "42P01");
    let mut rest = db.subscribe(["orders"]).consumer("both").start().unwrap();
    assert_eq!(delivered(&mut rest), [["Insert orders (1, north, 1)"]]);
}

#[test]
fn a_snapshot_that_is_begun_again_keeps_the_log_from_the_last_until_it_is_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let subscribe = || db.subscribe(["sales"]).consumer("c").with_snapshot();
    let snapshot = subscribe().start().unwrap().catch_up().last().unwrap().unwrap();
    db.execute("INSERT INTO orders VALUES (1, 'north', 1)", ()).unwrap();
    drop(subscribe().start().unwrap());
    db.checkpoint().unwrap();
    let mut resumed = subscribe().after(snapshot.position().unwrap()).start().unwrap();
    assert_eq!(delivered(&mut resumed), [["Insert sales (north, 1)"]]);
}

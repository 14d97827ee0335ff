//! What subscribers get.

mod consumers;
mod filters;
mod live;
mod replicas;
mod retention;
mod schemas;
mod simulation;
mod watermarks;

use std::time::Duration;

use freshetdb::arrow::array::AsArray;
use freshetdb::arrow::datatypes::Int64Type;
use freshetdb::{ChangeSet, Database, Operation, Subscription};
use futures::StreamExt;

use crate::batches::orders;
use crate::mirror::Mirror;
use crate::{SALES, database, run, sqlstate};

const WAIT: Duration = Duration::from_secs(120);

/// The changes of each commit that is waiting.
pub fn delivered(subscription: &mut Subscription) -> Vec<Vec<String>> {
    subscription.catch_up().map(|set| described(&set.unwrap())).collect()
}

fn described(set: &ChangeSet) -> Vec<String> {
    set.changes().map(|change| format!("{change:?}")).collect()
}

/// Runs a script as one transaction.
fn commit(db: &Database, script: &str) {
    let mut tx = db.begin().unwrap();
    for sql in script.split(';') {
        tx.execute(sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
    tx.commit().unwrap();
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
fn changes_can_be_read_as_structs_and_as_arrow_and_in_async_code() {
    #[derive(serde::Deserialize, Debug, PartialEq)]
    struct Order {
        id: i64,
        region: String,
    }
    let db = database("memory://", SALES);
    let mut stream = db.subscribe(["orders"]).start().unwrap().into_stream();
    db.append("orders", &orders(1..4)).unwrap();
    run(&db, "UPDATE orders SET amount = amount * 10 WHERE id > 1");
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let [inserted, updated] = [(); 2].map(|()| runtime.block_on(stream.next()).unwrap().unwrap());
    assert!(inserted.timestamp() <= updated.timestamp() && inserted.timestamp() > 0);

    let first = inserted.changes().next().unwrap();
    assert_eq!(first.after().unwrap().deserialize(), Ok(Order { id: 1, region: "north".into() }));
    let [batch] = updated.batches() else { panic!("{updated:?}") };
    let amounts = [batch.before(), batch.after()]
        .map(|rows| rows.unwrap()["amount"].as_primitive::<Int64Type>().values().to_vec());
    assert_eq!((batch.operation(), amounts), (Operation::Update, [vec![2, 3], vec![20, 30]]));
}

#[test]
fn a_quiet_subscription_gets_heartbeats_that_move_its_position() {
    let db = database("memory://", &format!("{SALES}; CREATE TABLE quiet (n INTEGER)"));
    let beat = Duration::from_millis(1);
    let mut quiet = db.subscribe(["quiet"]).consumer("c").heartbeat(beat).start().unwrap();
    let mut silent = db.subscribe(["quiet"]).heartbeat(Duration::ZERO).start().unwrap();
    db.append("orders", &orders(0..1)).unwrap();
    let (written, heartbeat) = (db.version(), quiet.next_timeout(WAIT).unwrap().unwrap());
    assert!(heartbeat.is_heartbeat());
    assert_eq!(heartbeat.position().unwrap().version(), written);

    // An acknowledgement is a commit, and must not bring the next heartbeat.
    heartbeat.ack().unwrap();
    assert_eq!(db.consumers().unwrap()[0].position, heartbeat.position());
    assert!(quiet.next_timeout(beat * 20).unwrap().is_none());
    assert!(silent.next_timeout(beat * 20).unwrap().is_none());

    db.append("orders", &orders(1..2)).unwrap();
    assert_eq!(quiet.catch_up().count(), 0);
    assert_eq!(quiet.position().unwrap().version(), db.version());
}

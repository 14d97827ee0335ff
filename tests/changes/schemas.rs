//! TRUNCATE and DDL as events, and subscriptions to a whole schema.

use freshetdb::Database;

use super::{commit, delivered, described};
use crate::mirror::Mirror;
use crate::{SALES, database, query, run, sqlstate};

#[test]
fn ddl_comes_first_in_its_commit_and_each_row_has_that_commits_schema() {
    let db = database(
        "memory://",
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT); INSERT INTO t VALUES (1, 'x'), (2, 'y')",
    );
    let mut subscription = db.subscribe(["t"]).start().unwrap();
    commit(
        &db,
        "DELETE FROM t WHERE id = 1; ALTER TABLE t ADD b INTEGER DEFAULT 7; ALTER TABLE t DROP a",
    );
    run(&db, "ALTER TABLE t RENAME TO u; ALTER TABLE u ALTER b TYPE FLOAT USING b / 2.0");
    commit(&db, "INSERT INTO u VALUES (3, 3); TRUNCATE u; INSERT INTO u VALUES (4, 4)");
    let sets = Vec::from_iter(subscription.catch_up().map(Result::unwrap));
    let expected: [&[&str]; 4] = [
        &["Alter t", "Delete t (1, 7)"],
        &["Alter u"],
        &["Alter u", "Truncate u", "Insert u (2, 3.5)"],
        &["Truncate u", "Insert u (4, 4)"],
    ];
    assert_eq!(Vec::from_iter(sets.iter().map(described)), expected);

    let alter = sets[0].changes().next().unwrap();
    let (was, now) = (alter.former_schema().unwrap(), alter.schema());
    assert_eq!(
        format!("{was:?} to {now:?}"),
        "t (id INTEGER, a TEXT) to t (id INTEGER, b INTEGER)"
    );
    assert_eq!(Vec::from_iter(now.columns().iter().map(|it| was.place_of(it))), [Some(0), None]);
}

#[test]
fn a_view_hears_of_a_truncate_as_deletes_and_of_new_columns_as_a_truncate() {
    let db = database("memory://", &format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1)"));
    let mut subscription = db.subscribe(["orders", "sales"]).start().unwrap();
    run(
        &db,
        "CREATE OR REPLACE MATERIALIZED VIEW sales AS SELECT region, sum(amount), count(*) FROM orders GROUP BY 1;
         REFRESH MATERIALIZED VIEW sales; TRUNCATE orders",
    );
    let expected: [&[&str]; 2] = [
        &["Alter sales", "Truncate sales", "Insert sales (a, 1, 1)"],
        &["Truncate orders", "Delete sales (a, 1, 1)"],
    ];
    assert_eq!(delivered(&mut subscription), expected);
}

#[test]
fn a_dropped_relation_ends_its_subscription_after_its_last_change() {
    let db = database("memory://", SALES);
    let subscriptions =
        ["orders", "sales"].map(|name| (name, db.subscribe([name]).start().unwrap()));
    run(&db, "INSERT INTO orders VALUES (1, 'north', 1); DROP TABLE orders CASCADE");
    for (name, mut subscription) in subscriptions {
        assert_eq!(subscription.next().unwrap().unwrap().changes().count(), 1);
        assert_eq!(described(&subscription.next().unwrap().unwrap()), [format!("Drop {name}")]);
        assert_eq!(sqlstate(subscription.next().unwrap()), "42P01");
    }
}

#[test]
fn a_consumer_that_was_away_gets_all_of_a_relation_that_has_since_been_dropped() {
    for on_close in ["on", "off"] {
        let folder = tempfile::tempdir().unwrap();
        let location = format!("{}?checkpoint_on_close={on_close}", folder.path().display());
        let db = database(&location, SALES);
        let subscribe =
            |db: &Database| db.subscribe(["orders", "sales"]).consumer("c").start().unwrap();
        drop(subscribe(&db));
        run(
            &db,
            "INSERT INTO orders VALUES (1, 'a', 1); DROP MATERIALIZED VIEW sales;
             CREATE TABLE sales (n INTEGER); INSERT INTO sales VALUES (1); DELETE FROM orders",
        );
        db.close().unwrap();
        let expected: [&[&str]; 3] = [
            &["Insert orders (1, a, 1)", "Insert sales (a, 1)"],
            &["Drop sales"],
            &["Delete orders (1, a, 1)"],
        ];
        assert_eq!(delivered(&mut subscribe(&Database::open(&location).unwrap())), expected);
    }
}

#[test]
fn a_schema_brings_the_relations_that_are_created_in_it_while_its_consumer_is_away() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(
        folder.path(),
        "CREATE SCHEMA s; CREATE TABLE s.a (n INTEGER); INSERT INTO s.a VALUES (1); CREATE TABLE other (n INTEGER)",
    );
    let subscribe =
        |db: &Database| db.subscribe_schema("s").consumer("c").with_snapshot().start().unwrap();
    let mut subscription = subscribe(&db);
    assert_eq!(delivered(&mut subscription), [["Snapshot s.a (1)"]]);
    subscription.ack().unwrap();
    run(
        &db,
        "CREATE TABLE s.b AS SELECT 2 AS n; INSERT INTO other VALUES (3); CREATE VIEW s.plain AS SELECT 1;
         CREATE MATERIALIZED VIEW s.v AS SELECT * FROM other; ALTER TABLE s.a SET SCHEMA public; DELETE FROM a",
    );
    commit(&db, "DROP TABLE s.b; CREATE TABLE s.b (text TEXT)");
    db.close().unwrap();

    let db = Database::open(folder.path()).unwrap();
    let mut subscription = subscribe(&db);
    let expected: [&[&str]; 4] = [
        &["Create s.b", "Insert s.b (2)"],
        &["Create s.v", "Insert s.v (3)"],
        &["Drop s.a"],
        &["Drop s.b", "Create s.b"],
    ];
    assert_eq!(delivered(&mut subscription), expected);

    // The rows of a table that moves in are in no log that was kept.
    run(&db, "ALTER TABLE other SET SCHEMA s");
    assert_eq!(sqlstate(subscription.next().unwrap()), "72000");
    drop(subscription);
    db.reset_consumer("c").unwrap();
    let mut copy = Mirror::default();
    copy.catch_up(&mut subscribe(&db));
    assert_eq!(copy.lines("s.other"), query(&db, "SELECT * FROM s.other"));
}

#[test]
fn a_stream_whose_keys_expire_has_no_key_for_its_subscribers() {
    let db = database(
        "memory://",
        "CREATE STREAM kept (id INTEGER PRIMARY KEY);
         CREATE STREAM brief (id INTEGER PRIMARY KEY) WITH (retention = '1 hour')",
    );
    let subscription = db.subscribe(["kept", "brief"]).start().unwrap();
    assert_eq!(
        Vec::from_iter(subscription.schemas().iter().map(|it| it.key())),
        [Some(&[0][..]), None]
    );
}

#[test]
fn a_view_takes_another_key_once_the_rows_that_break_it_have_gone() {
    let db = database(
        "memory://",
        "CREATE TABLE t (a INTEGER, b INTEGER); INSERT INTO t VALUES (1, 1), (1, 2), (2, 5);
         CREATE MATERIALIZED VIEW v AS SELECT a, b FROM t",
    );
    let mut subscription = db.subscribe(["v"]).start().unwrap();
    run(
        &db,
        "CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT a, min(b) * a AS b FROM t GROUP BY a",
    );
    let set = subscription.next().unwrap().unwrap();
    let keyed = set.changes().map(|it| format!("{:?} {:?}", it.operation(), it.schema().key()));
    assert_eq!(
        Vec::from_iter(keyed),
        ["Alter None", "Delete None", "Delete None", "Alter Some([0])", "Insert Some([0])"]
    );
}

#[test]
fn for_one_who_resumes_a_name_means_what_it_did_at_the_position() {
    let folder = tempfile::tempdir().unwrap();
    let db =
        database(folder.path(), "CREATE TABLE t (n INTEGER); CREATE TABLE next AS SELECT 7 AS n");
    let named = |name| db.subscribe([name]).consumer("c").start();
    let position = named("t").unwrap().position().unwrap();
    run(&db, "INSERT INTO t VALUES (1)");
    commit(&db, "ALTER TABLE t RENAME TO old; ALTER TABLE next RENAME TO t");
    let resume = || db.subscribe(["t"]).after(position).start();
    let expected = [["Insert t (1)"], ["Alter old"]];
    assert_eq!(delivered(&mut resume().unwrap()), expected);

    let mut consumer = named("t").unwrap();
    assert_eq!(delivered(&mut consumer), expected);
    consumer.ack().unwrap();
    drop(consumer);
    assert_eq!(sqlstate(named("t")), "22023");
    drop(named("old").unwrap());

    db.drop_consumer("c").unwrap();
    run(&db, "DROP TABLE old; CHECKPOINT; CHECKPOINT");
    assert_eq!(sqlstate(resume()), "72000");
}

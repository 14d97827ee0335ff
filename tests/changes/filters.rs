//! Filters by column, row and operation.

use freshetdb::Operation;

use super::delivered;
use crate::{SALES, database, run, sqlstate};

#[test]
fn an_update_that_crosses_a_filter_is_an_insert_or_a_delete() {
    let rows = "INSERT INTO orders VALUES (1, 'a', 5), (2, 'a', 20), (3, 'a', 30), (4, 'a', NULL)";
    let db = database("memory://", &format!("{SALES}; {rows}"));
    let start = db.subscribe(["orders"]).filter("orders", "amount > $1", (10,));
    let mut subscription =
        start.columns("orders", ["region", "id"]).with_snapshot().start().unwrap();
    assert_eq!(subscription.schemas()[0].key(), Some(&[1][..]));
    run(
        &db,
        "UPDATE orders SET amount = CASE id WHEN 1 THEN 11 WHEN 3 THEN 31 END, region = 'b';
         UPDATE orders SET amount = 1 WHERE id = 4;
         DELETE FROM orders WHERE id > 2",
    );
    let expected: [&[&str]; 3] = [
        &["Snapshot orders (a, 2)", "Snapshot orders (a, 3)"],
        &["Delete orders (a, 2)", "Update orders (a, 3) -> (b, 3)", "Insert orders (b, 1)"],
        &["Delete orders (b, 3)"],
    ];
    assert_eq!(delivered(&mut subscription), expected);
}

#[test]
fn operations_are_chosen_after_rows_and_each_relation_has_its_own_filter() {
    let db = database("memory://", SALES);
    let start = db.subscribe(["orders", "sales"]).filter("sales", "sum >= 10", ());
    let start = start.filter("sales", "region <> $1", ("x' OR true --",));
    let mut subscription = start.operations([Operation::Insert]).start().unwrap();
    run(
        &db,
        "INSERT INTO orders VALUES (1, 'a', 5); UPDATE orders SET amount = 10;
         UPDATE orders SET amount = 11; DELETE FROM orders",
    );
    assert_eq!(
        delivered(&mut subscription),
        [["Insert orders (1, a, 5)"], ["Insert sales (a, 10)"]]
    );
    assert_eq!(subscription.position().unwrap().version(), db.version());
}

#[test]
fn a_filter_keeps_to_its_columns_through_ddl() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER, b INTEGER, c INTEGER)");
    let start = db.subscribe(["t"]).filter("t", "c > 0", ()).columns("t", ["b"]);
    let mut subscription = start.operations([Operation::Insert]).start().unwrap();
    run(
        &db,
        "ALTER TABLE t DROP a; ALTER TABLE t RENAME c TO d; ALTER TABLE t ADD c INTEGER;
         INSERT INTO t VALUES (1, 1, 0), (2, 0, 1)",
    );
    assert_eq!(delivered(&mut subscription), [["Insert t (1)"]]);
    run(
        &db,
        "ALTER TABLE t RENAME b TO e; ALTER TABLE t ALTER e TYPE TEXT; ALTER TABLE t ALTER d TYPE FLOAT",
    );
    assert_eq!(delivered(&mut subscription), [["Insert t (1)"], ["Insert t (1)"]]);
    run(&db, "ALTER TABLE t DROP d; INSERT INTO t VALUES ('3', 1)");
    assert_eq!(sqlstate(subscription.next().unwrap()), "42703");
}

#[test]
fn a_bad_filter_is_refused_at_the_start_and_makes_no_consumer() {
    let db = database("memory://", SALES);
    let start = || db.subscribe(["orders"]).consumer("c");
    let refusals = [
        (start().columns("orders", ["price"]), "42703"),
        (start().columns("orders", [""; 0]), "22023"),
        (start().columns("sales", ["region"]), "42P01"),
        (start().filter("orders", "price > 1", ()), "42703"),
        (start().filter("orders", "amount >", ()), "42601"),
        (start().filter("orders", "true; DROP TABLE orders", ()), "42601"),
        (start().filter("orders", "amount", ()), "42804"),
        (start().filter("orders", "random() > 0.5", ()), "0A000"),
        (start().filter("orders", "id IN (SELECT 1 FROM sales)", ()), "0A000"),
        (db.subscribe([""; 0]), "22023"),
        (db.subscribe_schema("none"), "3F000"),
        (db.subscribe(["orders"]).with_compaction(), "22023"),
        (db.subscribe(["orders"]).consumer(""), "22023"),
    ];
    let (found, expected): (Vec<_>, Vec<_>) =
        refusals.into_iter().map(|(start, code)| (sqlstate(start.start()), code)).unzip();
    assert_eq!(found, expected);
    assert!(db.consumers().unwrap().is_empty());
}

#[test]
fn a_snapshot_that_its_filter_fails_on_cannot_be_acknowledged() {
    let db = database("memory://", "CREATE TABLE t AS SELECT 0 AS n");
    let start = || db.subscribe(["t"]).consumer("c").with_snapshot();
    let mut subscription = start().filter("t", "10 / n > 1", ()).start().unwrap();
    assert_eq!((sqlstate(subscription.next().unwrap()), subscription.position()), ("22012", None));
    subscription.ack().unwrap();
    drop(subscription);
    assert_eq!(delivered(&mut start().start().unwrap()), [["Truncate t", "Snapshot t (0)"]]);
}

#[test]
fn a_consumer_that_resumes_means_the_columns_of_its_position_or_else_the_latest() {
    let db = database("memory://", "CREATE TABLE t (x INTEGER)");
    let start = |condition| {
        let start = db.subscribe(["t"]).consumer("c").operations([Operation::Insert]);
        start.filter("t", condition, ()).start().unwrap()
    };
    drop(start("x > 5"));
    run(
        &db,
        "ALTER TABLE t RENAME x TO old; ALTER TABLE t ADD x INTEGER; INSERT INTO t VALUES (6, 0), (0, 6)",
    );
    for condition in ["x > 5", "old > 5"] {
        assert_eq!(delivered(&mut start(condition)), [["Insert t (6, 0)"]]);
    }
}

#[test]
fn a_consumer_that_only_catches_up_can_acknowledge_what_its_filter_leaves_out() {
    let db = database("memory://", SALES);
    let mut subscription =
        db.subscribe(["orders"]).consumer("c").filter("orders", "id < 0", ()).start().unwrap();
    run(
        &db,
        "INSERT INTO orders VALUES (1, 'a', 1); INSERT INTO orders VALUES (2, 'a', 1); CREATE TABLE t (n INTEGER)",
    );
    let [beat] = &Vec::from_iter(subscription.catch_up().map(Result::unwrap))[..] else {
        panic!("one comes")
    };
    assert!(beat.is_heartbeat());
    beat.ack().unwrap();
    assert_eq!((db.consumers().unwrap()[0].lag, subscription.catch_up().count()), (0, 0));
}

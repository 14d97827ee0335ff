//! Live queries.

use std::sync::Arc;

use fastrand::Rng;
use freshetdb::{Database, Options};

use super::{commit, delivered};
use crate::clock::Seconds;
use crate::disk::files;
use crate::mirror::Mirror;
use crate::{SALES, database, query, run, sqlstate};

#[test]
fn a_live_query_equals_its_query_after_any_commits() {
    let queries = [
        "SELECT * FROM orders ORDER BY amount DESC, id LIMIT 3",
        "SELECT id, sum FROM orders LEFT JOIN sales ON sales.region = orders.region AND sum > 20",
        "SELECT count(*), max(sum) FROM sales",
        "SELECT region FROM large EXCEPT SELECT region FROM sales WHERE sum > 30",
        "SELECT id, sum(amount) OVER (PARTITION BY region ORDER BY id) FROM orders",
        "SELECT 1",
    ];
    for seed in crate::seeds().unwrap_or(0..2) {
        let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let db = database(
            format!("{}?sync=none", folder.path().display()),
            &format!("{SALES}; CREATE VIEW large AS SELECT * FROM orders WHERE amount > 5"),
        );
        let mut followers = Vec::new();
        for step in 0..60 {
            if let Some(sql) = queries.get(step / 3).filter(|_| step % 3 == 0) {
                let subscription = db.subscribe_query(sql, ()).with_snapshot().start().unwrap();
                followers.push((sql, subscription, Mirror::default()));
            }
            let (id, region, amount) = (random.u8(..12), random.u8(..3), random.u8(..12));
            let delete = format!("DELETE FROM orders WHERE id = {id}");
            match random.u8(..20) {
                0 => run(&db, "TRUNCATE orders"),
                1 => run(&db, "CHECKPOINT"),
                2 => run(
                    &db,
                    &format!(
                        "ALTER TABLE orders ADD c{step} TEXT; ALTER TABLE orders DROP c{step}"
                    ),
                ),
                3..7 => run(&db, &delete),
                _ => commit(
                    &db,
                    &format!("{delete}; INSERT INTO orders VALUES ({id}, 'r{region}', {amount})"),
                ),
            }
            for (sql, subscription, copy) in followers.iter_mut().filter(|_| random.bool()) {
                copy.catch_up(subscription);
                assert_eq!(copy.lines("query"), query(&db, sql), "seed {seed}, step {step}: {sql}");
            }
        }
    }
}

#[test]
fn a_live_query_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let before = db.version();
    let mut live =
        db.subscribe_query("SELECT 10 / sum FROM sales WHERE region = $1", ("a",)).start().unwrap();
    assert_eq!(
        (db.version(), query(&db, "SHOW TABLES").len()),
        (before, query(&database("memory://", SALES), "SHOW TABLES").len())
    );
    run(&db, "INSERT INTO orders VALUES (1, 'a', 0), (2, 'b', 1); UPDATE orders SET amount = 5");
    let expected: [&[&str]; 2] =
        [&["Failed query division by zero"], &["Insert query (2)", "Recovered query"]];
    assert_eq!(delivered(&mut live), expected);
    drop(live);
    run(&db, "DELETE FROM orders; CHECKPOINT");
    assert_eq!([".wal", ".view"].map(|name| files(folder.path(), name).len()), [0, 0]);
}

#[test]
fn the_rows_of_a_live_query_expire_with_no_write() {
    let clock = Arc::new(Seconds::default());
    let db = Database::open_with("memory://", Options::new().time_source(clock.clone())).unwrap();
    run(&db, "CREATE TABLE t (n INTEGER, at TIMESTAMPTZ); INSERT INTO t VALUES (1, now())");
    let sql = "SELECT n FROM t WHERE at > now() - INTERVAL '10' SECOND";
    let mut live = db.subscribe_query(sql, ()).with_snapshot().start().unwrap();
    clock.pass(9);
    assert_eq!(delivered(&mut live), [["Snapshot query (1)"]]);
    clock.pass(1);
    assert_eq!(delivered(&mut live), [["Delete query (1)"]]);
}

#[test]
fn ddl_that_a_view_would_refuse_ends_a_live_query() {
    for ddl in ["DROP TABLE t", "ALTER TABLE t DROP a", "ALTER TABLE t ALTER a TYPE TEXT"] {
        let db = database("memory://", "CREATE TABLE t (a INTEGER, b INTEGER, c INTEGER)");
        let mut live = db.subscribe_query("SELECT a FROM t", ()).start().unwrap();
        run(&db, &format!("ALTER TABLE t DROP b; INSERT INTO t VALUES (1); {ddl}"));
        assert_eq!(live.next().unwrap().unwrap().changes().count(), 1);
        assert_eq!(sqlstate(live.next().unwrap()), "42P01", "{ddl}");
        assert!(live.next().is_none());
    }
}

#[test]
fn what_cannot_be_a_live_query_is_refused() {
    let db = database("memory://", SALES);
    let live = |sql| db.subscribe_query(sql, ());
    let refusals = [
        live("DELETE FROM orders"),
        live("SELECT random() FROM orders"),
        live("SELECT * FROM none"),
        live("SELECT * FROM orders WHERE id = $1"),
        live("SELECT * FROM orders").consumer("c"),
        live("SELECT * FROM orders").columns("query", ["id"]),
    ];
    assert_eq!(
        refusals.map(|start| sqlstate(start.start())),
        ["42601", "0A000", "42P01", "42P02", "22023", "22023"]
    );
}

//! Reading earlier versions: AS OF, and snapshots at a version or a time.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use freshet_storage::Clock;
use freshetdb::chrono::DateTime;
use freshetdb::{Database, ErrorKind, Options, Version};
use tempfile::tempdir;

use crate::{SALES, database, lines, query, run, sqlstate};

const MINUTE: i64 = 60_000_000;
/// 2024-01-01 00:00 UTC.
const START: i64 = 1_704_067_200_000_000;

/// A clock that moves only when it is told to.
#[derive(Default)]
pub struct Minutes(AtomicI64);

impl Clock for Minutes {
    fn now(&self) -> i64 {
        START + self.0.load(Ordering::Relaxed) * MINUTE
    }
}

impl Minutes {
    pub fn pass(&self, minutes: i64) {
        self.0.fetch_add(minutes, Ordering::Relaxed);
    }

    pub fn open(self: &Arc<Self>, folder: &Path, options: &str) -> Database {
        let location = format!("{}?sync=none&query_cache_enabled=off&{options}", folder.display());
        Database::open_with(location, Options::new().time_source(self.clone())).unwrap()
    }
}

/// Version 3 inserts two orders, 4 updates one, and 5 deletes the other.
const CHANGES: [&str; 3] = [
    "INSERT INTO orders VALUES (1, 'north', 10), (2, 'south', 20)",
    "UPDATE orders SET amount = 11 WHERE id = 1",
    "DELETE FROM orders WHERE id = 2",
];

fn shop() -> Database {
    let db = database("memory://?history=3600", SALES);
    CHANGES.iter().for_each(|sql| run(&db, sql));
    assert_eq!(db.version(), Version(5));
    db
}

#[test]
fn as_of_follows_a_name_or_an_alias_or_ends_a_query() {
    let db = shop();
    for sql in [
        "SELECT amount FROM orders AS OF VERSION 3",
        "SELECT orders.amount FROM public.orders as of version 1 + 2;",
        "SELECT o.amount FROM orders AS OF VERSION 3 o",
        "SELECT o.amount FROM orders AS OF VERSION '3' AS o WHERE id > 0",
        "SELECT o.amount FROM orders AS o AS OF VERSION 3 WHERE id > 0",
        "SELECT c FROM orders o (a, b, c) AS OF VERSION 3 WHERE a > 0",
        "SELECT c FROM (SELECT amount AS c FROM orders) o AS OF VERSION 3 WHERE c > 0",
        "SELECT sum FROM sales AS OF VERSION 3",
        "SELECT amount FROM orders WHERE id IN (SELECT id FROM orders) ORDER BY 1 AS OF VERSION 3",
        "SELECT sum FROM orders JOIN sales USING (region) AS OF VERSION 3",
        "WITH orders AS (SELECT * FROM orders), o AS (SELECT * FROM orders)
            SELECT amount FROM o WHERE true AS OF VERSION 3",
        "SELECT a.amount FROM orders a AS OF VERSION 3 JOIN orders b USING (id) AS OF VERSION 4",
    ] {
        assert_eq!(query(&db, sql), ["(10)", "(20)"], "{sql}");
    }
    assert_eq!(query(&db, "SELECT 'AS OF VERSION 3' AS of FROM orders"), ["(AS OF VERSION 3)"]);
}

#[test]
fn a_relation_meets_its_own_past() {
    let db = shop();
    let changes = "SELECT old.id, old.amount, orders.amount
        FROM orders AS OF VERSION 3 old LEFT JOIN orders ON old.id = orders.id";
    assert_eq!(query(&db, changes), ["(1, 10, 11)", "(2, 20, NULL)"]);
    for total in ["sum(amount) FROM orders", "sum(sum) FROM sales", "sum(s.sum) FROM sales s"] {
        let at = |version| format!("(SELECT {total} AS OF VERSION {version})");
        let sql = format!("SELECT {} a, {} b, {} c, (SELECT {total}) d", at(2), at(3), at(4));
        assert_eq!(query(&db, &sql), ["(NULL, 30, 31, 11)"], "{sql}");
        let sql = format!("SELECT {} + {} + {}", at(3), at(4), at(5));
        assert_eq!(query(&db, &sql), ["(72)"], "{sql}");
    }

    let mut transaction = db.begin().unwrap();
    for sql in [
        "INSERT INTO orders SELECT * FROM orders WHERE id = 2 AS OF VERSION 4",
        "UPDATE orders SET amount = (SELECT min(amount) FROM orders AS OF VERSION 3) WHERE id = 1",
    ] {
        assert_eq!(transaction.execute(sql, ()), Ok(1), "{sql}");
    }
    assert_eq!(
        lines(transaction.query("SELECT * FROM sales AS OF VERSION 5", ())),
        ["(north, 11)"]
    );
    transaction.commit().unwrap();
    assert_eq!(
        query(&db, "SELECT * FROM orders"),
        query(&db, "SELECT * FROM orders AS OF VERSION 3")
    );
}

#[test]
fn work_by_key_does_not_pass_over_as_of() {
    let db = shop();
    for _ in 0..2 {
        for (version, amount) in [(3, "(10)"), (4, "(11)"), (3, "(10)")] {
            for sql in [
                "SELECT amount FROM orders AS OF VERSION $1 WHERE id = 1",
                "SELECT amount FROM orders WHERE id = 1 AS OF VERSION $1",
                "SELECT sum FROM sales WHERE region = 'north' AS OF VERSION $1",
            ] {
                assert_eq!(lines(db.query(sql, (version,))), [amount]);
                assert_eq!(query(&db, &sql.replace("$1", &version.to_string())), [amount]);
            }
            let then = db.snapshot_at(Version(version as u64)).unwrap();
            assert_eq!(lines(then.query("SELECT amount FROM orders WHERE id = 1", ())), [amount]);
            assert_eq!(
                lines(then.query("SELECT sum FROM sales WHERE region = 'north'", ())),
                [amount]
            );
        }
    }
}

#[test]
fn a_wrong_as_of_is_refused() {
    let db = shop();
    for (code, sql) in [
        ("22023", "SELECT * FROM orders AS OF VERSION 6"),
        ("22023", "SELECT * FROM orders AS OF VERSION -1"),
        ("22023", "SELECT * FROM orders AS OF VERSION NULL"),
        ("22023", "SELECT * FROM orders AS OF TIMESTAMP now() + INTERVAL '1 hour'"),
        ("42P01", "SELECT * FROM orders AS OF TIMESTAMP '2001-01-01'"),
        ("42804", "SELECT * FROM orders AS OF VERSION 3.5"),
        ("42804", "SELECT * FROM orders AS OF TIMESTAMP 3"),
        ("22007", "SELECT * FROM orders AS OF TIMESTAMP 'soon'"),
        ("42000", "SELECT * FROM orders AS OF VERSION id"),
        ("42000", "SELECT * FROM orders AS OF VERSION (SELECT 3)"),
        ("42601", "SELECT * FROM orders AS OF 3"),
        ("42601", "SELECT * FROM orders AS OF VERSION"),
        ("42601", "SELECT * FROM orders AS OF VERSION 3 AS OF VERSION 4"),
        ("42601", "SELECT * FROM orders AS OF VERSION 3 o AS OF VERSION 4"),
        ("42601", "SELECT id AS OF VERSION 3 FROM orders"),
        ("42601", "SELECT 1 AS OF VERSION 3"),
        ("42601", "INSERT INTO orders AS OF VERSION 3 VALUES (7, 'east', 1)"),
        ("42601", "INSERT INTO orders VALUES (7, 'east', 1) AS OF VERSION 3"),
        ("42601", "DELETE FROM orders WHERE id = 1 AS OF VERSION 3"),
        ("42601", "DROP TABLE orders AS OF VERSION 3"),
        ("0A000", "DELETE FROM orders AS OF VERSION 3 WHERE id = 1"),
        ("0A000", "UPDATE orders AS OF VERSION 3 SET amount = 0 WHERE id = 1"),
        ("0A000", "WITH o AS (SELECT * FROM orders) SELECT * FROM o AS OF VERSION 3"),
        ("0A000", "CREATE MATERIALIZED VIEW v AS SELECT * FROM orders AS OF VERSION 3"),
    ] {
        assert_eq!(db.execute(sql, ()).map_err(|error| error.sqlstate()), Err(code), "{sql}");
    }
    assert_eq!(db.version(), Version(5));
}

#[test]
fn with_no_history_only_the_latest_version_is_there() {
    let db = database("memory://", SALES);
    CHANGES.iter().for_each(|sql| run(&db, sql));
    assert_eq!(query(&db, "SELECT * FROM sales AS OF VERSION 5"), ["(north, 11)"]);
    assert_eq!(query(&db, "SELECT * FROM sales AS OF TIMESTAMP now()"), ["(north, 11)"]);
    let error = db.query("SELECT * FROM orders AS OF VERSION 4", ()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PositionLost);
    assert!(error.to_string().contains("history"), "{error}");
    assert_eq!(db.snapshot_at(Version(4)).unwrap_err(), error);
    assert_eq!(db.snapshot_at(Version(6)).unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
fn a_version_has_the_tables_and_views_of_its_time() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Minutes>::default());
    let mut db = clock.open(folder.path(), "history=3600");
    run(&db, &format!("{SALES}; {}; DROP TABLE orders CASCADE", CHANGES[0]));
    run(&db, "CREATE TABLE orders (note TEXT); INSERT INTO orders VALUES ('new')");
    for _ in 0..2 {
        let at = |relation, version| {
            db.query(&format!("SELECT * FROM {relation} AS OF VERSION {version}"), ())
        };
        assert_eq!(lines(at("orders", 3)), ["(1, north, 10)", "(2, south, 20)"]);
        assert_eq!(lines(at("sales", 3)), ["(north, 10)", "(south, 20)"]);
        assert_eq!(lines(at("orders", 6)), ["(new)"]);
        for (relation, version) in [("orders", 0), ("sales", 1), ("orders", 4), ("sales", 6)] {
            assert_eq!(sqlstate(at(relation, version)), "42P01", "{relation} at {version}");
        }
        db.vacuum().unwrap();
        db.close().unwrap();
        db = clock.open(folder.path(), "history=3600");
    }
}

#[test]
fn a_time_means_the_last_commit_up_to_it_for_as_long_as_history_lasts() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Minutes>::default());
    let db = clock.open(folder.path(), "history=3600");
    run(&db, SALES);
    for sql in CHANGES {
        clock.pass(10);
        run(&db, sql);
    }
    let total = |time| db.query(&format!("SELECT sum(sum) FROM sales AS OF TIMESTAMP {time}"), ());
    for (time, expected) in [
        ("'2024-01-01 00:09:59.999999'", "(NULL)"),
        ("'2024-01-01 00:10'", "(30)"),
        ("'2024-01-01 02:15+02'", "(30)"),
        ("TIMESTAMP '2024-01-01 00:20'", "(31)"),
        ("DATE '2024-01-01'", "(NULL)"),
        ("now() - INTERVAL '1 second'", "(31)"),
        ("now()", "(11)"),
    ] {
        assert_eq!(lines(total(time)), [expected], "{time}");
    }
    let quarter_past = DateTime::from_timestamp_micros(START + 15 * MINUTE).unwrap();
    let by_parameter = "SELECT sum(amount) FROM orders AS OF TIMESTAMP $1";
    assert_eq!(lines(db.query(by_parameter, (quarter_past,))), ["(30)"]);
    let pinned = db.snapshot_at_time(quarter_past).unwrap();
    assert_eq!(pinned.version(), Version(3));

    // Version 3 was replaced at 00:20, and version 4 at 00:30.
    clock.pass(55);
    db.vacuum().unwrap();
    assert_eq!(sqlstate(total("'2024-01-01 00:15'")), "72000");
    assert_eq!(sqlstate(db.snapshot_at(Version(3))), "72000");
    assert_eq!(lines(total("'2024-01-01 00:26'")), ["(31)"]);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                assert_eq!(lines(pinned.query("SELECT sum(sum) FROM sales", ())), ["(30)"])
            });
        }
    });
}

#[test]
fn every_version_reads_as_it_did_through_upkeep_and_restarts() {
    const QUERIES: [&str; 4] = [
        "SELECT * FROM orders WHERE true",
        "SELECT * FROM sales WHERE true",
        "SELECT * FROM orders WHERE id = 7",
        "SELECT id FROM orders WHERE amount > 50 AND id < 40",
    ];
    for seed in 0..3 {
        let (folder, clock) = (tempdir().unwrap(), Arc::<Minutes>::default());
        let mut random = fastrand::Rng::with_seed(seed);
        let open = |random: &mut fastrand::Rng| {
            let on_close = if random.bool() { "on" } else { "off" };
            let options = "history=1500&segment_rows=32&compact_threshold=2&checkpoint_on_close";
            clock.open(folder.path(), &format!("{options}={on_close}"))
        };
        let (mut db, mut past) = (open(&mut random), Vec::new());
        run(&db, SALES);
        for step in 0..50 {
            clock.pass(1);
            let (id, amount) = (random.i64(0..60), random.i64(0..100));
            let rows = crate::batches::orders(id..id + 20);
            match random.u8(0..4) {
                0 => run(
                    &db,
                    &format!("UPDATE orders SET amount = {amount} WHERE id % 7 = {}", id % 7),
                ),
                1 => run(&db, &format!("DELETE FROM orders WHERE id BETWEEN {id} AND {id} + 9")),
                _ => _ = db.upsert("orders", &rows).unwrap(),
            }
            past.push((db.version(), QUERIES.map(|sql| query(&db, sql))));
            match random.u8(0..8) {
                0 | 1 => run(&db, "CHECKPOINT"),
                2 => run(&db, "VACUUM"),
                3 => {
                    db.close().unwrap();
                    db = open(&mut random);
                }
                _ => {}
            }
            // History is 25 minutes long, and a step takes one.
            let (version, answers) = &past[random.usize(past.len().saturating_sub(25)..past.len())];
            for (sql, answer) in QUERIES.iter().zip(answers) {
                let found = query(&db, &format!("{sql} AS OF VERSION {version}"));
                assert_eq!(found, *answer, "seed {seed}, step {step}: {sql} at {version}");
            }
        }
        assert_eq!(sqlstate(db.snapshot_at(past[0].0)), "72000", "seed {seed}");
    }
}

#[test]
fn current_version_is_the_version_that_a_statement_reads() {
    let db =
        database("memory://?history=1h", "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (7)");
    let snapshot = db.snapshot();
    run(&db, "DELETE FROM t");
    assert_eq!(query(&db, "SELECT current_version()"), ["(3)"]);
    assert_eq!(lines(snapshot.query("SELECT current_version()", ())), ["(2)"]);
    assert_eq!(query(&db, "SELECT n FROM t AS OF VERSION current_version() - 1"), ["(7)"]);
    let view = "CREATE MATERIALIZED VIEW v AS SELECT n, current_version() FROM t";
    assert_eq!(sqlstate(db.execute(view, ())), "0A000");
}

//! The result cache: what it answers, and that it never answers otherwise than the tables would.

mod random;

use freshetdb::{Database, Decimal, Options, Value};

use crate::{eventually, lines, query, run, sqlstate};

/// [`crate::database`] with the default, which is that the cache is on.
fn database(location: &str, script: &str) -> Database {
    let db = Database::open(location).unwrap();
    run(&db, script);
    db
}

const ITEMS: &str = "
    CREATE TABLE items (id INTEGER PRIMARY KEY, kind TEXT, price INTEGER, weight FLOAT);
    CREATE TABLE other (n INTEGER);
    INSERT INTO items VALUES
        (1, 'a', 50, 0.0), (2, 'a', 100, -0.0), (3, 'b', 150, 1.5), (4, 'a', 200, 'NaN'),
        (5, NULL, 250, NULL), (6, 'c', NULL, -2.5)";

/// Where the rows of a query came from.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Origin {
    Same,
    Wider,
    Tables,
    /// The cache took no part.
    Bypass,
}

fn observe<T>(db: &Database, ask: impl FnOnce() -> T) -> (Origin, T) {
    let before = db.cache_stats().unwrap();
    let (answer, after) = (ask(), db.cache_stats().unwrap());
    let counts = (
        after.hits - before.hits,
        after.wider_hits - before.wider_hits,
        after.misses - before.misses,
    );
    let from = match counts {
        (1, 0, 0) => Origin::Same,
        (0, 1, 0) => Origin::Wider,
        (0, 0, 1) => Origin::Tables,
        (0, 0, 0) => Origin::Bypass,
        other => panic!("one query was counted as {other:?}"),
    };
    (from, answer)
}

/// Where a query's rows came from, and those rows.
#[track_caller]
fn ask(db: &Database, sql: &str) -> (Origin, String) {
    observe(db, || query(db, sql).join(" "))
}

#[test]
fn a_repeated_query_is_answered_until_one_of_its_tables_changes() {
    let db = database("memory://", ITEMS);
    let sql = "SELECT sum(price) FROM items WHERE id NOT IN (SELECT n FROM other)";
    assert_eq!(ask(&db, sql), (Origin::Tables, "(750)".into()));
    assert_eq!(ask(&db, sql), (Origin::Same, "(750)".into()));
    let alone = "SELECT sum(price) FROM items";
    ask(&db, alone);
    run(&db, "INSERT INTO other VALUES (1)");
    assert_eq!(ask(&db, sql), (Origin::Tables, "(700)".into()));
    assert_eq!(ask(&db, alone), (Origin::Same, "(750)".into()));
    run(&db, "TRUNCATE other");
    assert_eq!(ask(&db, sql), (Origin::Tables, "(750)".into()));
}

#[test]
fn a_narrower_filter_is_answered_from_a_wider_one_and_no_other_is() {
    let (db, plain) =
        (database("memory://", ITEMS), database("memory://?query_cache_enabled=off", ITEMS));
    let all = |filter: &str| format!("SELECT * FROM items WHERE {filter}");
    let filters = [
        ("price > 100", "price > 150", true),
        ("price > 100", "price >= 101", true),
        ("price >= 100", "price > 100", true),
        ("price > 100", "price >= 100", false),
        ("price > 150", "price > 100", false),
        ("price > 100", "price < 200", false),
        ("price <= 200", "price BETWEEN 100 AND 200", true),
        ("price < 200", "price BETWEEN 100 AND 200", false),
        ("price > 100", "price > 100 AND kind = 'a'", true),
        ("price > 100", "price > 100 AND id % 2 = 0", true),
        ("price > 100 AND kind = 'a'", "price > 100", false),
        ("price > 100", "price > 100 OR kind = 'a'", false),
        ("price > 100", "id > 100", false),
        ("price > 100", "price IN (150, 250)", true),
        ("price > 100", "price IN (100, 250)", false),
        ("price IN (50, 100, 150, 200, 250)", "price IN (50, 200, NULL, 250)", true),
        ("kind IN ('a', 'b')", "kind = 'b'", true),
        ("kind IN ('a', 'b')", "kind IN ('b', 'c')", false),
        ("kind >= 'a'", "kind LIKE 'b%_'", true),
        ("kind >= 'b'", "kind LIKE 'a%'", false),
        ("kind LIKE 'a_%'", "kind = 'a'", false),
        ("kind LIKE 'a%' AND price > 0", "kind LIKE 'a%' AND price > 50", true),
        ("price <> 100", "price > 100", true),
        ("price <> 100", "price >= 100", false),
        ("price <> 100", "price <> 150", false),
        ("price <> 100", "price IS NULL", false),
        ("price IS NOT NULL", "price < 150", true),
        ("price IS NOT NULL", "price IS NULL", false),
        ("price IS NULL", "price IS NULL AND kind = 'c'", true),
        ("weight > -1.0", "weight >= 0.0", true),
        ("weight > -1.0", "weight = -0.0", true),
        ("weight > -1.0", "weight > 1e300", true),
        ("weight > -0.0", "weight >= 0.0", false),
        ("id % 2 = 0 AND price > 50", "id % 2 = 0 AND price > 150", true),
        ("id % 2 = 0 AND price > 50", "id % 2 = 1 AND price > 150", false),
        ("id % 2 = 0 AND price > 50", "price > 150", false),
    ];
    let (some, sorted) =
        ("SELECT price AS p, id FROM items i WHERE kind = 'a'", all("price > 0 ORDER BY id DESC"));
    let shapes = [
        (some, "SELECT id FROM items WHERE kind = 'a' AND price > 50", true),
        (some, "SELECT count(*) FROM items WHERE kind = 'a'", true),
        (some, "SELECT avg(price), max(id) FROM items WHERE kind = 'a' AND id < 4", true),
        (some, "SELECT id FROM items WHERE kind = 'a' ORDER BY price DESC LIMIT 1 OFFSET 1", true),
        (some, "SELECT id FROM items WHERE kind = 'a' AND price > 900", true),
        (some, "SELECT weight FROM items WHERE kind = 'a'", false),
        (some, "SELECT id FROM items WHERE kind = 'a' AND weight > 0", false),
        ("SELECT * FROM items", "SELECT kind, count(*) FROM items GROUP BY kind", true),
        ("SELECT price + 1 AS price FROM items", "SELECT price FROM items WHERE price > 50", false),
        ("SELECT id AS price FROM items", "SELECT price FROM items WHERE price > 50", false),
        ("SELECT DISTINCT kind FROM items", "SELECT kind FROM items WHERE kind = 'a'", false),
        ("SELECT * FROM items LIMIT 2", "SELECT * FROM items WHERE price > 0", false),
        ("SELECT * FROM items ORDER BY id OFFSET 2", &sorted, false),
        (&sorted, "SELECT id FROM items WHERE price > 100 ORDER BY price", true),
        (&sorted, "SELECT id FROM items WHERE price > 100", false),
    ];
    let filters = filters.map(|(wider, narrower, serves)| (all(wider), all(narrower), serves));
    let shapes = shapes.map(|(wider, narrower, serves)| (wider.into(), narrower.into(), serves));
    for (wider, narrower, serves) in filters.into_iter().chain(shapes) {
        db.clear_cache().unwrap();
        assert_eq!(ask(&db, &wider).0, Origin::Tables, "{wider}");
        let (from, rows) =
            (if serves { Origin::Wider } else { Origin::Tables }, ask(&plain, &narrower).1);
        assert_eq!(ask(&db, &narrower), (from, rows.clone()), "{narrower} after {wider}");
        assert_eq!(ask(&db, &narrower), (Origin::Same, rows), "{narrower}");
    }
}

#[test]
fn an_index_is_preferred_to_a_large_wider_result() {
    let db = database(
        "memory://?memory_limit=1GB",
        "CREATE TABLE t (a INTEGER, b INTEGER); CREATE INDEX ON t (a)",
    );
    run(&db, "INSERT INTO t VALUES (0, 0)");
    (0..14).for_each(|bit| run(&db, &format!("INSERT INTO t SELECT a + {}, b FROM t", 1 << bit)));
    assert_eq!(db.query("SELECT * FROM t", ()).unwrap().count(), 1 << 14);
    assert_eq!(ask(&db, "SELECT b FROM t WHERE a = 7"), (Origin::Tables, "(0)".into()));
    assert_eq!(ask(&db, "SELECT a FROM t WHERE b = 7"), (Origin::Wider, String::new()));
}

#[test]
fn snapshots_older_and_newer_than_an_entry_each_get_their_own_rows() {
    let db = database("memory://?history=1h", ITEMS);
    let (wide, narrow) = ("SELECT id FROM items WHERE id > 4", "SELECT id FROM items WHERE id > 5");
    let old = db.snapshot();
    run(&db, "INSERT INTO other VALUES (1)");
    ask(&db, wide);
    let at_old = |sql| observe(&db, || lines(old.query(sql, ())).join(" "));
    assert_eq!(at_old(wide), (Origin::Same, "(5) (6)".into()));
    run(&db, "DELETE FROM items WHERE id = 6");
    assert_eq!(ask(&db, wide), (Origin::Tables, "(5)".into()));
    assert_eq!(at_old(narrow), (Origin::Tables, "(6)".into()));
    assert_eq!(at_old(wide), (Origin::Tables, "(5) (6)".into()));
    assert_eq!(ask(&db, wide), (Origin::Same, "(5)".into()));
    assert_eq!(ask(&db, narrow), (Origin::Wider, String::new()));

    let past = db.snapshot_at(old.version()).unwrap();
    assert_eq!(
        observe(&db, || lines(past.query(narrow, ())).join(" ")),
        (Origin::Bypass, "(6)".into())
    );
    let as_of = format!("{narrow} AS OF VERSION {}", old.version());
    assert_eq!([0, 1].map(|_| ask(&db, &as_of)), [0, 1].map(|_| (Origin::Bypass, "(6)".into())));
}

#[test]
fn a_transaction_sees_its_own_writes_and_ddl_and_nobody_else_does() {
    let db = database("memory://", ITEMS);
    let sql = "SELECT * FROM items WHERE id > 5";
    let committed = ask(&db, sql).1;
    for (change, own) in
        [("DELETE FROM items", ""), ("ALTER TABLE items DROP COLUMN weight", "(6, c, NULL)")]
    {
        let mut transaction = db.begin().unwrap();
        assert_eq!(observe(&db, || lines(transaction.query(sql, ()))).0, Origin::Same);
        transaction.execute(change, ()).unwrap();
        assert_eq!(
            observe(&db, || lines(transaction.query(sql, ())).join(" ")),
            (Origin::Bypass, own.into())
        );
        assert_eq!(ask(&db, sql), (Origin::Same, committed.clone()));
    }
}

#[test]
fn a_serializable_transaction_notes_a_read_that_the_cache_could_have_answered() {
    let db = database("memory://?isolation=serializable", ITEMS);
    let sql = "SELECT count(*) FROM items";
    assert_eq!([0, 1].map(|_| ask(&db, sql).0), [Origin::Tables, Origin::Same]);
    let mut transaction = db.begin().unwrap();
    assert_eq!(observe(&db, || lines(transaction.query(sql, ()))).0, Origin::Bypass);
    transaction.execute("INSERT INTO other VALUES (6)", ()).unwrap();
    run(&db, "DELETE FROM items WHERE id = 1");
    assert_eq!(sqlstate(transaction.commit()), "40001");
}

#[test]
fn a_view_is_as_fresh_as_its_tables() {
    let db = database("memory://", ITEMS);
    run(
        &db,
        "CREATE MATERIALIZED VIEW stored AS SELECT sum(price) AS total FROM items;
         CREATE VIEW plain AS SELECT total FROM stored;
         CREATE VIEW outermost AS SELECT (SELECT total FROM plain)",
    );
    for round in 1..=20 {
        run(&db, "UPDATE items SET price = price + 1 WHERE id = 1");
        for view in ["stored", "plain", "outermost"] {
            let (sql, total) = (format!("SELECT * FROM {view}"), format!("({})", 750 + round));
            assert_eq!(ask(&db, &sql).1, total);
            assert_eq!(ask(&db, &sql), (Origin::Same, total));
        }
    }
}

#[test]
fn a_name_that_comes_to_mean_something_else_is_not_answered_as_before() {
    let db = database(
        "memory://",
        "CREATE TABLE t (a INTEGER); CREATE TABLE u (a INTEGER); INSERT INTO u VALUES (1)",
    );
    let tables = "SELECT count(*) FROM information_schema.tables";
    for (ddl, rows, count) in [
        ("", "", "(2)"),
        ("ALTER TABLE t RENAME TO x; ALTER TABLE u RENAME TO t", "(1)", "(2)"),
        ("ALTER TABLE t ADD COLUMN b INTEGER DEFAULT 2", "(1, 2)", "(2)"),
        ("DROP TABLE t; CREATE VIEW t AS SELECT 3; DROP TABLE x", "(3)", "(1)"),
        ("CREATE OR REPLACE VIEW t AS SELECT 4", "(4)", "(1)"),
    ] {
        run(&db, ddl);
        for from in [Origin::Tables, Origin::Same] {
            assert_eq!(ask(&db, "SELECT * FROM t"), (from, rows.into()), "{ddl}");
            assert_eq!(ask(&db, tables), (from, count.into()), "{ddl}");
        }
        assert_eq!(db.cache_stats().unwrap().entries, 2);
    }
}

#[test]
fn what_changes_with_no_write_to_its_tables_is_never_kept() {
    let db = database("memory://", ITEMS);
    for (place, varying) in [
        "now()",
        "current_timestamp",
        "current_date",
        "random()",
        "age(DATE '2020-01-01')",
        "strftime('%s', 'now')",
        "gen_random_uuid()",
        "CURRENT_VERSION()",
    ]
    .into_iter()
    .enumerate()
    {
        run(&db, &format!("CREATE VIEW v{place} AS SELECT {varying} AS x"));
        for sql in [
            format!("SELECT {varying}"),
            format!(
                "SELECT id FROM items WHERE EXISTS (SELECT 1 FROM other WHERE {varying} IS NULL)"
            ),
            format!("SELECT (SELECT x FROM v{place})"),
        ] {
            assert_eq!([0, 1].map(|_| ask(&db, &sql).0), [Origin::Bypass; 2], "{sql}");
        }
    }
    assert_eq!(db.cache_stats().unwrap().entries, 0);
}

#[test]
fn arguments_that_are_equal_and_not_the_same_are_told_apart() {
    let (db, plain) =
        (database("memory://", ""), database("memory://?query_cache_enabled=off", ""));
    let decimal = |text: &str| Value::from(text.parse::<Decimal>().unwrap());
    let mut arguments = vec![1.into(), 1.0.into(), "1".into(), true.into(), Value::Null];
    arguments.extend([decimal("1"), decimal("1.0"), decimal("1.00"), 0.0.into(), (-0.0).into()]);
    arguments.extend([Value::Timestamp(1), Value::TimestampTz(1), Value::Time(1), Value::Date(1)]);
    arguments.extend([Vec::<i64>::new().into(), Vec::<String>::new().into()]);
    for from in [Origin::Tables, Origin::Same] {
        for argument in &arguments {
            let answer = |db: &Database| {
                let rows = db.query("SELECT $1", [argument]).unwrap();
                (rows.columns().to_vec(), lines(Ok(rows)))
            };
            assert_eq!(observe(&db, || answer(&db)), (from, answer(&plain)), "{argument:?}");
        }
    }
}

#[test]
fn it_keeps_within_its_room_and_passes_over_a_result_that_is_too_large() {
    let db =
        database("memory://?memory_limit=2MB", "CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT)");
    let rows = Vec::from_iter((0..400).map(|id| format!("({id}, '{}')", "x".repeat(200))));
    run(&db, &format!("INSERT INTO t VALUES {}", rows.join(", ")));
    assert_eq!([0, 1].map(|_| ask(&db, "SELECT * FROM t").0), [Origin::Tables; 2]);
    // Its row is a slice of a batch that would not fit.
    assert_eq!(
        [0, 1].map(|_| ask(&db, "SELECT * FROM t LIMIT 1").0),
        [Origin::Tables, Origin::Same]
    );
    for id in 0..80 {
        ask(&db, &format!("SELECT * FROM t WHERE id BETWEEN {id} AND {}", id + 9));
        let stats = db.cache_stats().unwrap();
        assert!(stats.bytes <= stats.capacity && stats.capacity == (2 << 20) / 32, "{stats:?}");
    }
    let stats = db.cache_stats().unwrap();
    assert!(
        (8..32).contains(&stats.entries) && stats.bytes > 2000 * (stats.entries - 1),
        "{stats:?}"
    );
}

#[test]
fn it_can_be_cleared_and_switched_off_by_an_option_or_a_pragma() {
    let db = Database::open_with("memory://", Options::new().query_cache_enabled(false)).unwrap();
    run(&db, ITEMS);
    let twice = || [0, 1].map(|_| ask(&db, "SELECT max(id) FROM items").0);
    assert_eq!(twice(), [Origin::Bypass; 2]);
    for change in ["PRAGMA query_cache_enabled = on", "PRAGMA query_cache_clear"] {
        run(&db, change);
        assert_eq!(twice(), [Origin::Tables, Origin::Same]);
    }
    let stats = db.cache_stats().unwrap();
    let shown = format!("(2, 0, 2, 1, {}, {})", stats.bytes, stats.capacity);
    assert_eq!(query(&db, "PRAGMA query_cache_stats"), [shown]);
    run(&db, "PRAGMA query_cache_enabled = 0");
    assert_eq!(twice(), [Origin::Bypass; 2]);
    let stats = db.cache_stats().unwrap();
    assert_eq!((stats.entries, stats.bytes), (0, 0));
}

#[test]
fn readers_that_race_with_a_writer_see_every_commit_up_to_their_snapshot() {
    let db = database(
        "memory://",
        "CREATE TABLE t (n INTEGER); CREATE MATERIALIZED VIEW v AS SELECT n FROM t",
    );
    let (start, commits) = (db.version().0, 60);
    std::thread::scope(|scope| {
        for sql in [
            "SELECT n FROM t",
            "SELECT n FROM t WHERE n >= 0",
            "SELECT n FROM v",
            "SELECT n FROM t",
        ] {
            let db = &db;
            scope.spawn(move || {
                eventually(|| {
                    let snapshot = db.snapshot();
                    let rows = snapshot.query(sql, ()).unwrap().count() as u64;
                    assert_eq!(rows, snapshot.version().0 - start, "{sql}");
                    rows == commits
                })
            });
        }
        for n in 0..commits {
            run(&db, &format!("INSERT INTO t VALUES ({n})"));
            assert_eq!(query(&db, "SELECT n FROM t"), query(&db, "SELECT n FROM t"));
        }
    });
    assert!(db.cache_stats().unwrap().hits >= commits);
}

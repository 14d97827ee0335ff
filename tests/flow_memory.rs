//! Views within `memory_limit`: state that outgrows it, and changes far larger than it.

use std::path::Path;
use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use freshetdb::{Database, ErrorKind, Operation};

use crate::{query, run};

const TABLE: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, s TEXT)";

fn open(folder: &Path, limit: &str) -> Database {
    Database::open(format!("file://{}?memory_limit={limit}", folder.display())).unwrap()
}

/// Appends the ids below `count` in one commit, in no order.
fn load(db: &Database, count: i64) {
    let mut ids = Vec::from_iter(0..count);
    fastrand::Rng::with_seed(1).shuffle(&mut ids);
    let mut transaction = db.begin().unwrap();
    for ids in ids.chunks(2000) {
        let columns: [(_, ArrayRef); 3] = [
            ("id", Arc::new(Int64Array::from(ids.to_vec()))),
            ("n", Arc::new(Int64Array::from_iter_values(ids.iter().map(|id| id % 10)))),
            (
                "s",
                Arc::new(StringArray::from_iter_values(ids.iter().map(|id| format!("{id:040}")))),
            ),
        ];
        transaction.append("t", &RecordBatch::try_from_iter(columns).unwrap()).unwrap();
    }
    transaction.commit().unwrap();
}

#[track_caller]
fn assert_out_of_room(db: &Database, view: &str) {
    let rows = db.query(&format!("SELECT * FROM {view}"), ());
    let error = rows.and_then(|mut rows| rows.try_for_each(|row| row.map(drop))).unwrap_err();
    let message = error.to_string();
    assert_eq!(error.kind(), ErrorKind::Limit, "{message}");
    assert!(
        message.contains(&format!("view \"{view}\"")) && message.contains("memory_limit"),
        "{message}"
    );
}

#[test]
fn a_view_whose_state_outgrows_the_limit_stops_and_gives_its_room_back() {
    let hungry = [
        "SELECT s, count(*) FROM t GROUP BY s",
        "SELECT max(s) FROM t",
        "SELECT count(*) FROM t a JOIN t b ON a.id = b.id",
        "SELECT ('x' || id)::integer FROM t",
        // Its state is ten rows with their counts, and it computes with every copy.
        "SELECT DISTINCT sum(n) OVER (), avg(n) OVER () FROM t",
    ];
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "4MB");
    run(
        &db,
        &format!(
            "{TABLE}; CREATE MATERIALIZED VIEW small AS SELECT n % 2 AS n, count(*) FROM t GROUP BY 1"
        ),
    );
    // Each stops once in a commit, and once while it fills.
    let create = |prefix: &str| {
        for (place, sql) in hungry.iter().enumerate() {
            run(&db, &format!("CREATE MATERIALIZED VIEW {prefix}{place} AS {sql}"));
        }
    };
    create("early");
    load(&db, 30_000);
    create("late");
    for place in 0..hungry.len() {
        assert_out_of_room(&db, &format!("early{place}"));
        assert_out_of_room(&db, &format!("late{place}"));
    }

    // This takes most of the room that views have.
    run(
        &db,
        "CREATE MATERIALIZED VIEW fits AS SELECT max(s) FROM t WHERE id < 9000; DELETE FROM t WHERE id = 8999",
    );
    assert_eq!(query(&db, "SELECT * FROM fits"), [format!("({:040})", 8998)]);
    assert_eq!(query(&db, "SELECT * FROM small"), ["(0, 15000)", "(1, 14999)"]);
    db.close().unwrap();

    let db = open(folder.path(), "256MB");
    assert_eq!(query(&db, "SELECT * FROM early2"), ["(29999)"]);
}

#[test]
fn a_large_state_is_saved_and_loaded_unless_the_limit_has_shrunk() {
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "64MB");
    run(&db, &format!("{TABLE}; CREATE TABLE names (n INTEGER PRIMARY KEY, name TEXT);
        CREATE MATERIALIZED VIEW last AS SELECT max(s), min(id) FROM t;
        CREATE MATERIALIZED VIEW named AS SELECT name, count(s) FROM t JOIN names ON t.n = names.n GROUP BY name"));
    load(&db, 30_000);
    db.close().unwrap();

    let db = open(folder.path(), "64MB");
    run(
        &db,
        "DELETE FROM t WHERE id IN (0, 29999); INSERT INTO names VALUES (0, 'a'), (1, 'a'), (9, 'b')",
    );
    assert_eq!(query(&db, "SELECT * FROM last"), [format!("({:040}, 1)", 29_998)]);
    assert_eq!(query(&db, "SELECT * FROM named"), ["(a, 5999)", "(b, 2999)"]);
    db.close().unwrap();

    // The rows are read without the state, which is loaded by the first change.
    let db = open(folder.path(), "2MB");
    assert_eq!(query(&db, "SELECT * FROM named"), ["(a, 5999)", "(b, 2999)"]);
    run(&db, "DELETE FROM t WHERE id = 1");
    assert_out_of_room(&db, "last");
    assert_out_of_room(&db, "named");
    assert_eq!(query(&db, "SELECT count(*) FROM t"), ["(29997)"]);
}

#[test]
fn a_change_larger_than_memory_reaches_views_and_consumers_as_its_net() {
    let views = [
        ("keyed", "SELECT id, n, s FROM t WHERE n < 8"),
        ("counted", "SELECT id / 4 AS part, n < 5 AS low FROM t"),
    ];
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "2MB");
    run(&db, TABLE);
    views
        .iter()
        .for_each(|(name, sql)| run(&db, &format!("CREATE MATERIALIZED VIEW {name} AS {sql}")));
    load(&db, 20_000);
    run(&db, &format!("CREATE MATERIALIZED VIEW filled AS {}", views[0].1));
    let check = || {
        for (name, sql) in views.into_iter().chain([("filled", views[0].1)]) {
            assert!(query(&db, &format!("SELECT * FROM {name}")) == query(&db, sql), "{name}");
        }
    };
    check();

    // In `keyed`, 7 leaves, 9 enters, 0 and 8 stay as they are, and the others change.
    let mut changes = db.subscribe(["keyed"]).start().unwrap();
    let mut copies = db.subscribe(["counted"]).start().unwrap();
    run(&db, "UPDATE t SET n = CASE WHEN n IN (0, 8) THEN n ELSE (n + 1) % 10 END");
    check();
    let runs = |sets: &mut freshetdb::Subscription| {
        let mut runs = Vec::<(Operation, usize)>::new();
        for set in sets.catch_up() {
            for change in set.unwrap().changes() {
                match runs.last_mut() {
                    Some((operation, count)) if *operation == change.operation() => *count += 1,
                    _ => runs.push((change.operation(), 1)),
                }
            }
        }
        runs
    };
    use Operation::{Delete, Insert, Update};
    assert_eq!(runs(&mut changes), [(Delete, 2000), (Update, 12_000), (Insert, 2000)]);
    assert_eq!(runs(&mut copies), [(Delete, 4000), (Insert, 4000)]);
}

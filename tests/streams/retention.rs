//! Rows that expire: who still sees them, and the room that they give back.

use std::ops::Range;
use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use freshetdb::{Database, Operation};
use tempfile::tempdir;

use super::{Stopwatch, clocked, count};
use crate::disk::files;
use crate::{lines, query, run, sqlstate};

const STREAM: &str =
    "CREATE STREAM s (id INTEGER PRIMARY KEY, note TEXT) WITH (retention = '100 seconds')";

fn batch(ids: Range<i64>) -> RecordBatch {
    let notes =
        ids.clone().map(|id| format!("{:x}", (id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let columns: [(_, ArrayRef); 2] = [
        ("id", Arc::new(Int64Array::from_iter_values(ids))),
        ("note", Arc::new(StringArray::from_iter_values(notes))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

#[test]
fn views_consumers_and_snapshots_keep_what_expires_and_its_key_is_free_again() {
    let (db, clock) =
        clocked(&format!("{STREAM}; CREATE MATERIALIZED VIEW seen AS SELECT id, note FROM s"));
    let mut changes = db.subscribe(["s"]).start().unwrap();
    run(&db, "INSERT INTO s VALUES (1, 'first')");
    clock.pass(99);
    run(&db, "INSERT INTO s VALUES (1, 'duplicate'), (2, 'other')");
    let before = db.snapshot();
    clock.pass(1);
    // A batch in a transaction makes no tick, so the key is freed by the commit that takes it.
    let mut transaction = db.begin().unwrap();
    transaction.append("s", &batch(1..2)).unwrap();
    transaction.commit().unwrap();

    assert_eq!(query(&db, "SELECT * FROM s"), ["(1, 9e3779b97f4a7c15)", "(2, other)"]);
    assert_eq!(lines(before.query("SELECT * FROM s", ())), ["(1, first)", "(2, other)"]);
    assert_eq!(lines(before.query("SELECT note FROM s WHERE id = 1", ())), ["(first)"]);
    assert_eq!(
        query(&db, "SELECT * FROM seen"),
        ["(1, 9e3779b97f4a7c15)", "(1, first)", "(2, other)"]
    );
    let seen = changes
        .catch_up()
        .map(|set| Vec::from_iter(set.unwrap().changes().map(|it| it.operation())));
    assert_eq!(Vec::from_iter(seen), [[Operation::Insert]; 3]);
}

#[test]
fn a_row_outlives_its_retention_by_at_most_a_hundredth() {
    let (db, clock) = clocked("CREATE STREAM s (second INTEGER) WITH (retention = '1000 seconds')");
    for second in 0..1200 {
        db.execute("INSERT INTO s VALUES (?)", (second,)).unwrap();
        if second >= 990 {
            let oldest: i64 = db.query_one("SELECT min(second) FROM s", ()).unwrap();
            assert!(
                oldest <= (second - 999).max(0) && oldest > second - 1010,
                "{oldest} at {second}"
            );
        }
        clock.pass(1);
    }
}

#[test]
fn history_has_the_rows_that_have_expired_since() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let mut db = clock.open(folder.path(), "history=1h");
    run(&db, STREAM);
    let mut versions = Vec::new();
    for round in 0..4 {
        db.append("s", &batch(round * 10..round * 10 + 10)).unwrap();
        versions.push((db.version(), count(&db, "s")));
        clock.pass(60);
        db.close().unwrap();
        db = clock.open(folder.path(), "");
    }
    db.vacuum().unwrap();
    for (version, rows) in versions {
        assert_eq!(count(&db, &format!("s AS OF VERSION {version}")), rows);
    }
    assert_eq!(
        sqlstate(db.query("SELECT * FROM information_schema.streams AS OF VERSION 2", ())),
        "0A000"
    );
    clock.pass(100);
    assert_eq!(count(&db, "s"), 0);
    clock.pass(7200);
    assert_eq!((db.vacuum(), files(folder.path(), ".seg").len()), (Ok(40), 0));
}

#[test]
fn vacuum_frees_the_expired_part_of_a_segment() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let db = clock.open(folder.path(), "");
    run(&db, &format!("{STREAM}; CREATE INDEX ON s (note)"));
    db.append("s", &batch(0..900)).unwrap();
    clock.pass(50);
    db.append("s", &batch(900..1000)).unwrap();
    db.checkpoint().unwrap();
    clock.pass(50);
    let by_note = "SELECT id FROM s WHERE note = '9e3779b97f4a7c15'";
    assert_eq!((count(&db, "s"), query(&db, by_note).len()), (100, 0));
    assert_eq!((db.vacuum(), db.vacuum(), count(&db, "s")), (Ok(900), Ok(0), 100));
    db.close().unwrap();
    assert!(Database::check(folder.path(), clock.options()).unwrap().is_sound());
}

#[test]
fn under_steady_load_the_files_stay_the_same_size() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let db = clock.open(folder.path(), "");
    run(&db, STREAM);
    let mut sizes = Vec::new();
    for round in 0..120 {
        db.append("s", &batch(round * 1000..(round + 1) * 1000)).unwrap();
        clock.pass(5);
        db.checkpoint().unwrap();
        // Compaction may remove a file meanwhile.
        let all = std::fs::read_dir(folder.path()).unwrap().flatten();
        sizes.push(all.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>());
    }
    // A retention is 20 rounds.
    let (full, last) = (sizes[19], *sizes[80..].iter().max().unwrap());
    assert!(last < full * 2, "{sizes:?}");
    assert_eq!(count(&db, "s"), 19_000);
}

#[test]
fn in_memory_a_stream_gives_its_room_back_and_never_spills() {
    let (spills, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let location = format!("memory://?memory_limit=8MB&temp_folder={}", spills.path().display());
    let db = Database::open_with(location, clock.options()).unwrap();
    run(&db, STREAM);
    for round in 0..400 {
        db.append("s", &batch(round * 200..(round + 1) * 200)).unwrap();
        clock.pass(10);
    }
    assert_eq!((count(&db, "s"), std::fs::read_dir(spills.path()).unwrap().count()), (1800, 0));
}

#[test]
fn batches_are_appended_and_never_upserted_or_deleted() {
    let (db, _clock) = clocked(STREAM);
    assert_eq!(
        (db.append("s", &batch(0..5)), db.append("s", &batch(3..8)), count(&db, "s")),
        (Ok(5), Ok(5), 8)
    );
    assert_eq!(
        [db.upsert("s", &batch(8..9)), db.delete("s", &batch(8..9))].map(sqlstate),
        ["42809"; 2]
    );
}

#[test]
fn a_stream_gains_and_loses_a_retention_while_no_materialized_view_reads_it() {
    for options in ["", "checkpoint_on_close=off"] {
        let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
        let db = clock.open(folder.path(), options);
        run(
            &db,
            "CREATE STREAM s (id INTEGER PRIMARY KEY, at TIMESTAMP, WATERMARK FOR at AS at);
             INSERT INTO s VALUES (1, '2024-01-01'); INSERT INTO s VALUES (2, '2023-01-01'); CHECKPOINT",
        );
        let gain = "ALTER STREAM s SET (retention = '100 seconds')";
        for view in [
            "MATERIALIZED VIEW v AS SELECT at FROM s_late",
            "VIEW v AS SELECT at FROM s GROUP BY id",
        ] {
            run(&db, &format!("CREATE {view}"));
            assert_eq!(sqlstate(db.execute(gain, ())), "2BP01");
            run(&db, &format!("DROP {}", view.split(" AS").next().unwrap()));
        }
        // This view counts on a key that never comes again.
        let mut racing = db.begin().unwrap();
        racing.execute("CREATE MATERIALIZED VIEW v AS SELECT id FROM s", ()).unwrap();
        clock.pass(1000);
        run(&db, gain);
        assert_eq!(sqlstate(racing.commit()), "40001");
        db.close().unwrap();

        let db = clock.open(folder.path(), options);
        clock.pass(99);
        run(&db, "INSERT INTO s VALUES (3, '2024-01-01')");
        assert_eq!((count(&db, "s"), count(&db, "s_late")), (2, 1));
        clock.pass(1);
        assert_eq!((count(&db, "s"), count(&db, "s_late")), (1, 0));
        run(&db, "ALTER STREAM s RESET (retention); INSERT INTO s VALUES (1, '2024-01-01')");
        run(&db, "CREATE MATERIALIZED VIEW v AS SELECT id FROM s; REFRESH MATERIALIZED VIEW v");
        clock.pass(1000);
        assert_eq!(query(&db, "SELECT * FROM v"), ["(1)", "(3)"]);
        assert_eq!(query(&db, "SELECT id FROM s"), ["(1)", "(3)"]);
    }
}

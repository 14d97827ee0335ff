//! Writers of one stream never conflict, and whichever commits first counts.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use freshetdb::{Database, ErrorKind, Isolation, Snapshot};
use tempfile::tempdir;

use super::{Stopwatch, at, clocked, count};
use crate::{eventually, lines, query, run};

const STREAM: &str = "CREATE STREAM s (id INTEGER PRIMARY KEY, at TIMESTAMP, writer INTEGER,
    WATERMARK FOR at AS at - INTERVAL '3' SECOND) WITH (retention = '1 hour')";
const INSERT: &str = "INSERT INTO s VALUES (?, ?, ?)";

#[test]
fn a_row_that_another_commit_makes_a_duplicate_or_late_is_no_conflict() {
    for isolation in [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable] {
        let (db, _clock) = clocked(STREAM);
        let mut slow = db.begin_with(isolation).unwrap();
        for (id, time) in [(1, 50), (2, 0), (3, 8)] {
            slow.execute(INSERT, (id, at(time), 1)).unwrap();
        }
        db.execute(INSERT, (1, at(10), 2)).unwrap();
        if isolation == Isolation::ReadCommitted {
            assert_eq!(
                lines(slow.query("SELECT id, writer FROM s", ())),
                ["(1, 2)", "(2, 1)", "(3, 1)"]
            );
        }
        slow.commit().unwrap();
        assert_eq!(query(&db, "SELECT id, writer FROM s"), ["(1, 2)", "(3, 1)"]);
        assert_eq!(query(&db, "SELECT id FROM s_late"), ["(2)"]);
    }
}

#[test]
fn rows_for_a_stream_that_was_altered_or_dropped_meanwhile_are_a_conflict() {
    for change in ["ALTER STREAM s ADD COLUMN other TEXT", "DROP STREAM s"] {
        let (db, _clock) = clocked(STREAM);
        let mut slow = db.begin().unwrap();
        slow.execute(INSERT, (1, at(0), 1)).unwrap();
        run(&db, change);
        assert_eq!(slow.commit().unwrap_err().kind(), ErrorKind::Conflict);
    }
}

#[test]
fn a_serializable_transaction_that_read_a_row_cannot_commit_after_it_expires() {
    for read in ["", "WHERE id = 1", "WHERE writer = 1"] {
        let (db, clock) = clocked(&format!("{STREAM}; CREATE TABLE t (n INTEGER)"));
        db.execute(INSERT, (1, at(0), 1)).unwrap();
        let mut reader = db.begin_with(Isolation::Serializable).unwrap();
        reader.execute(&format!("INSERT INTO t SELECT count(*) FROM s {read}"), ()).unwrap();
        clock.pass(3600);
        assert_eq!(count(&db, "s"), 0);
        assert_eq!(reader.commit().unwrap_err().kind(), ErrorKind::Conflict, "{read}");
    }
}

#[test]
fn threads_that_send_the_same_events_leave_each_once_and_none_behind_the_watermark() {
    const EVENTS: i64 = 300;
    let (db, _clock) = clocked(STREAM);
    let mut changes = db.subscribe(["s"]).start().unwrap();
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let (db, mut random) = (&db, fastrand::Rng::with_seed(writer));
            scope.spawn(move || {
                for id in 0..EVENTS {
                    let mut transaction = db.begin_with(Isolation::Serializable).unwrap();
                    transaction.execute(INSERT, (id, at(id - random.i64(0..8)), writer)).unwrap();
                    transaction.commit().unwrap();
                }
            });
        }
    });
    let (mut latest, mut ids) = (i64::MIN, BTreeSet::new());
    for commit in changes.catch_up() {
        for change in commit.unwrap().changes() {
            let row = change.after().unwrap();
            let time =
                row.get::<freshetdb::chrono::NaiveDateTime>("at").unwrap().and_utc().timestamp();
            assert!(time + 3 >= latest && ids.insert(row.get::<i64>("id").unwrap()), "{row:?}");
            latest = latest.max(time);
        }
    }
    let sql = "SELECT row_count, late_rows, duplicates FROM information_schema.streams WHERE table_name = 's'";
    let (rows, late, duplicates): (i64, i64, i64) = db.query_one(sql, ()).unwrap();
    assert_eq!(
        (rows, late, rows + late + duplicates),
        (ids.len() as i64, count(&db, "s_late"), 4 * EVENTS)
    );
    assert!(late > 0 && duplicates > 0);
}

/// The ids of a stream that is given them in order, if they are all there from some id on.
fn unbroken_ids(snapshot: &Snapshot) -> Range<i64> {
    let counts = "SELECT expired_rows, expired_rows + row_count FROM information_schema.streams";
    let (first, end): (i64, i64) = snapshot.query_one(counts, ()).unwrap();
    let ids: Vec<i64> = snapshot.query_as("SELECT id FROM s ORDER BY id", ()).unwrap();
    assert_eq!(ids, Vec::from_iter(first..end));
    let by_key = |id| snapshot.query_opt::<i64>("SELECT id FROM s WHERE id = ?", (id,)).unwrap();
    assert_eq!([first - 1, first].map(by_key), [None, ids.first().copied()]);
    first..end
}

#[test]
fn snapshots_and_backups_are_whole_while_rows_come_and_expire() {
    let (root, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let db = clock.open(&root.path().join("db"), "segment_rows=50&compact_threshold=2");
    run(&db, "CREATE STREAM s (id INTEGER PRIMARY KEY) WITH (retention = '20 seconds')");
    let backup = |round: usize| root.path().join(format!("{round}.backup"));
    let taken = std::thread::scope(|scope| {
        let checker = scope.spawn(|| {
            Vec::from_iter((0..12).map(|round| {
                let (snapshot, version) = (db.snapshot(), db.version());
                eventually(|| db.version().0 > version.0 + 30);
                db.backup(backup(round)).unwrap();
                unbroken_ids(&snapshot).end
            }))
        });
        for id in (0_i64..).step_by(3).take_while(|_| !checker.is_finished()) {
            db.execute("INSERT INTO s VALUES (?), (?), (?)", (id, id + 1, id + 2)).unwrap();
            clock.pass_millis(400);
        }
        checker.join().unwrap()
    });
    for (round, taken) in taken.into_iter().enumerate() {
        // This clock is at the start, so it lets nothing expire until it has passed the other.
        let early = Arc::<Stopwatch>::default();
        let restored = Database::restore(backup(round), "memory://", early.options()).unwrap();
        let ids = unbroken_ids(&restored.snapshot());
        assert!(ids.end > taken && ids.end % 3 == 0 && ids.end - ids.start <= 3 * 53, "{ids:?}");
        early.pass(1_000_000_000);
        assert_eq!(unbroken_ids(&restored.snapshot()), ids.end..ids.end);
    }
}

#[test]
fn a_commit_larger_than_memory_is_sorted_into_rows_late_rows_and_duplicates() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let open = || clock.open(folder.path(), "memory_limit=4MB&checkpoint_on_close=off");
    let db = open();
    run(&db, STREAM);
    db.execute("INSERT INTO s SELECT n, ?, 1 FROM generate_series(0, 9999) g (n)", (at(3),))
        .unwrap();
    let sql = "INSERT INTO s SELECT n % 50000, CASE WHEN n % 4 = 0 THEN $1 ELSE $2 END, 2
        FROM generate_series(0, 59999) g (n)";
    assert_eq!(db.execute(sql, (at(-1), at(0))), Ok(60_000));
    db.close().unwrap();
    let db = open();
    assert_eq!(
        query(&db, "SELECT writer, count(*) FROM s GROUP BY 1"),
        ["(1, 10000)", "(2, 30000)"]
    );
    let counts = "SELECT row_count, late_rows, duplicates FROM information_schema.streams";
    assert_eq!(query(&db, counts), ["(10000, 0, 0)", "(40000, 10000, 20000)"]);
}

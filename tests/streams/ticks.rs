//! The commits that the database makes by itself, and the watermarks of quiet streams.

use std::cell::Cell;
use std::sync::Arc;

use freshet_storage::Clock;
use freshetdb::{Database, Isolation, Operation, Options};
use tempfile::tempdir;

use super::{Stopwatch, at, clocked, count, watermark};
use crate::{eventually, run};

const EXPIRING: &str = "CREATE STREAM s (n INTEGER) WITH (retention = '10 seconds')";
const IDLING: &str = "CREATE STREAM s (at TIMESTAMP, WATERMARK FOR at AS at - INTERVAL '5' SECOND)
    WITH (idle_timeout = '1 minute')";

fn insert_at(db: &Database, seconds: i64) {
    db.execute("INSERT INTO s VALUES (?)", (at(seconds),)).unwrap();
}

#[test]
fn every_way_to_read_sees_what_is_due() {
    const SQL: &str = "SELECT count(*) FROM s";
    let readers: [fn(&Database) -> freshetdb::Result<i64>; 5] = [
        |db| db.query_one(SQL, ()),
        |db| db.snapshot().query_one(SQL, ()),
        |db| db.session().query_one(SQL, ()),
        |db| db.begin()?.query_one(SQL, ()),
        |db| db.begin_with(Isolation::Serializable)?.query_one(SQL, ()),
    ];
    let (db, clock) = clocked(EXPIRING);
    for read in readers {
        run(&db, "INSERT INTO s VALUES (1)");
        let version = db.version();
        clock.pass(9);
        // The second answer comes from the cache.
        assert_eq!((read(&db), read(&db), db.version()), (Ok(1), Ok(1), version));
        clock.pass(1);
        assert_eq!((read(&db), read(&db), db.version()), (Ok(0), Ok(0), version.next()));
    }
    assert!(db.cache_stats().unwrap().hits > 0);
}

#[test]
fn with_nothing_due_no_version_is_taken() {
    let (db, clock) =
        clocked(&format!("{IDLING}; CREATE STREAM kept (n INTEGER); INSERT INTO kept VALUES (1)"));
    run(&db, "CREATE STREAM empty (n INTEGER) WITH (retention = '1 second')");
    let version = db.version();
    clock.pass(1_000_000);
    assert_eq!((count(&db, "kept"), watermark(&db), db.version()), (1, None, version));
}

#[test]
fn a_tick_keeps_its_distance_and_any_commit_does_its_work() {
    let (db, clock) =
        clocked(&format!("{EXPIRING}; CREATE TABLE t (n INTEGER); INSERT INTO s VALUES (1)"));
    clock.pass_millis(9_950);
    run(&db, "INSERT INTO t VALUES (1)");
    let version = db.version();
    clock.pass_millis(99);
    assert_eq!((count(&db, "s"), db.version()), (1, version));
    run(&db, "INSERT INTO t VALUES (2)");
    assert_eq!((count(&db, "s"), db.version()), (0, version.next()));
}

#[test]
fn the_timer_ticks_when_nobody_reads_and_after_an_open() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
    let db = clock.open(folder.path(), "");
    run(&db, &format!("{EXPIRING}; INSERT INTO s VALUES (1)"));
    let version = db.version();
    clock.pass(10);
    eventually(|| db.version() == version.next());

    run(&db, "INSERT INTO s VALUES (2)");
    let version = db.version();
    db.close().unwrap();
    clock.pass(10);
    let db = clock.open(folder.path(), "");
    eventually(|| db.version() == version.next());
    assert_eq!((count(&db, "s"), db.version()), (0, version.next()));
}

#[test]
fn a_quiet_streams_watermark_goes_on_from_where_it_was() {
    let (db, clock) = clocked(IDLING);
    // These events are a day old.
    clock.pass(86_400);
    insert_at(&db, 100);
    clock.pass(59);
    assert_eq!(watermark(&db), Some(95));
    clock.pass(11);
    assert_eq!(watermark(&db), Some(165));
    clock.pass(59);
    assert_eq!(watermark(&db), Some(165));
    // Even a late row shows that the source is alive.
    insert_at(&db, 164);
    clock.pass(59);
    assert_eq!((watermark(&db), count(&db, "s_late")), (Some(165), 1));
    clock.pass(1);
    assert_eq!(watermark(&db), Some(225));
    insert_at(&db, 225);
    assert_eq!((watermark(&db), count(&db, "s")), (Some(225), 2));
}

#[test]
fn a_quiet_streams_watermark_waits_for_the_clock() {
    let (db, clock) = clocked(IDLING);
    insert_at(&db, 1000);
    let version = db.version();
    clock.pass(1000);
    assert_eq!((watermark(&db), db.version()), (Some(995), version));
    clock.pass(7);
    assert_eq!(watermark(&db), Some(1002));
}

#[test]
fn the_time_for_which_a_database_is_closed_is_not_idle_time() {
    for options in ["", "checkpoint_on_close=off"] {
        let (folder, clock) = (tempdir().unwrap(), Arc::<Stopwatch>::default());
        let db = clock.open(folder.path(), options);
        run(&db, IDLING);
        insert_at(&db, 0);
        db.close().unwrap();
        clock.pass(86_400);
        let db = clock.open(folder.path(), options);
        assert_eq!(watermark(&db), Some(-5));
        clock.pass(60);
        assert_eq!(watermark(&db), Some(55));
    }
}

#[test]
fn a_view_of_the_clock_and_its_consumer_follow_it_with_no_write() {
    let (db, clock) = clocked(
        "CREATE TABLE s (at TIMESTAMP);
         CREATE MATERIALIZED VIEW recent AS SELECT at FROM s WHERE at > now() - INTERVAL '10' SECOND;
         CREATE VIEW plain AS SELECT * FROM recent",
    );
    for round in 0..20 {
        insert_at(&db, round * 10);
        // In the odd rounds the flow may not have seen the row yet, nor said when it is due.
        if round % 2 == 0 {
            assert_eq!((count(&db, "recent"), count(&db, "plain")), (1, 1));
        }
        clock.pass(10);
        assert_eq!((count(&db, "recent"), count(&db, "plain")), (0, 0));
    }
    let version = db.version();
    clock.pass(1000);
    assert_eq!((count(&db, "recent"), db.version()), (0, version));

    insert_at(&db, 1200);
    let mut changes = db.subscribe(["recent"]).start().unwrap();
    clock.pass(10);
    let expired = changes.next().unwrap().unwrap();
    assert_eq!(Vec::from_iter(expired.changes().map(|it| it.operation())), [Operation::Delete]);
}

#[test]
fn a_quiet_stream_closes_its_last_window() {
    let (db, clock) = clocked(&format!(
        "{IDLING}; CREATE MATERIALIZED VIEW closed AS SELECT window_start, count(*)
         FROM TUMBLE(s, at, INTERVAL '30' SECOND) GROUP BY window_start EMIT ON WINDOW CLOSE"
    ));
    insert_at(&db, 0);
    assert_eq!((count(&db, "closed"), count(&db, "closed")), (0, 0));
    clock.pass(60);
    assert_eq!(count(&db, "closed"), 1);
}

#[test]
fn a_reader_whose_tick_loses_to_another_commit_does_not_chase_the_clock() {
    thread_local!(static READINGS: Cell<usize> = const { Cell::new(0) });
    /// An hour passes at each reading.
    struct Racing(Stopwatch);

    impl Clock for Racing {
        fn now(&self) -> i64 {
            READINGS.set(READINGS.get() + 1);
            self.0.pass(3600);
            self.0.now()
        }
    }
    let options = Options::new().time_source(Arc::new(Racing(Stopwatch::default())));
    let db = Database::open_with("memory://", options).unwrap();
    run(&db, IDLING);
    insert_at(&db, 0);
    // A tick is due at all times. A reader looks once to learn that, and once for the time to reach.
    let read = |_| {
        drop(db.snapshot());
        assert!(READINGS.replace(0) <= 2);
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| (0..200).for_each(read))));
    assert!(watermark(&db) > Some(0));
}

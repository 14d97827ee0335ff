//! When the errors of events and of closed windows lapse.

use std::ops::Range;
use std::sync::{Arc, RwLock};

use freshetdb::{Database, Options};

use super::{Seconds, numbers, open, timestamp};
use crate::disk::Disk;
use crate::{run, sqlstate};

const SCHEMA: &str = "
    CREATE STREAM s (at TIMESTAMP, k INTEGER, n INTEGER, big INTEGER, WATERMARK FOR at AS at)
    WITH (retention = '1 minute');
    CREATE VIEW w AS SELECT * FROM TUMBLE(s, at, INTERVAL '10' SECOND);
    CREATE VIEW sessions AS SELECT * FROM SESSION(s PARTITION BY k, at, INTERVAL '10' SECOND);
    CREATE MATERIALIZED VIEW sums AS SELECT k, window_end, sum(n) AS n FROM w GROUP BY 1, 2";

/// The clock, and the event that comes then. Those at 1 are bad, and their windows close at 110.
const EVENTS: [(i64, [i64; 4]); 6] = [
    (0, [0, 0, 3, 1]),
    (1, [1, 1, 0, i64::MAX]),
    (1, [1, 1, 0, i64::MAX]),
    (100, [2, 0, 3, 1]),
    (110, [25, 0, 2, 1]),
    (130, [26, 0, 1, 1]),
];
const EVENT_IS_KEPT: Range<i64> = 1..61;
const WINDOW_IS_KEPT: Range<i64> = 1..170;

/// A view, the times at which it fails, and its values in the end.
const CASES: &[(&str, Range<i64>, &[i64])] = &[
    ("SELECT sum(6 / n) FROM s", EVENT_IS_KEPT, &[13]),
    ("SELECT sum(6 / n) FROM w GROUP BY window_end EMIT ON WINDOW CLOSE", EVENT_IS_KEPT, &[4]),
    ("SELECT count(*) FROM s a, s b WHERE 6 / (a.n + b.n) > 5", EVENT_IS_KEPT, &[4]),
    (
        "SELECT count(b.k) FROM s a LEFT JOIN s b ON a.k = b.k AND a.at <= b.at AND 6 / (a.n + b.n) > 0",
        EVENT_IS_KEPT,
        &[10],
    ),
    ("SELECT 6 / sum(n) FROM w GROUP BY k, window_end", WINDOW_IS_KEPT, &[1, 2]),
    ("SELECT 6 / sum(n) FROM w GROUP BY k, window_end EMIT ON WINDOW CLOSE", 110..170, &[1]),
    ("SELECT k FROM w GROUP BY k, window_end HAVING 6 / sum(n) > 1", WINDOW_IS_KEPT, &[0]),
    ("SELECT sum(big) FROM w GROUP BY k, window_end", WINDOW_IS_KEPT, &[2, 2]),
    ("SELECT sum(big) FROM w GROUP BY k, window_end EMIT ON WINDOW CLOSE", WINDOW_IS_KEPT, &[2]),
    ("SELECT sum(big) FROM sessions GROUP BY k, window_end", WINDOW_IS_KEPT, &[2, 2]),
    ("SELECT 6 / sum(n) FROM sessions GROUP BY k, window_end", WINDOW_IS_KEPT, &[1, 2]),
    ("SELECT sum(big) OVER (PARTITION BY k, window_end) FROM w", WINDOW_IS_KEPT, &[2, 2, 2, 2]),
    ("SELECT 6 / n FROM sums", WINDOW_IS_KEPT, &[1, 2]),
    ("SELECT sum(6 / x.n) FROM (SELECT n FROM sums WHERE k < 2) x", WINDOW_IS_KEPT, &[3]),
    (
        "SELECT sum(6 / n) FROM (SELECT n FROM sums UNION ALL SELECT n + n FROM sums)",
        WINDOW_IS_KEPT,
        &[4],
    ),
    (
        "SELECT a.n FROM sums a JOIN sums b ON a.window_end = b.window_end AND 6 / (a.n + b.n) = 1",
        WINDOW_IS_KEPT,
        &[0, 3, 6],
    ),
    (
        "SELECT a.n FROM sums a WHERE EXISTS
         (SELECT 1 FROM sums b WHERE a.window_end = b.window_end AND 6 / (a.n + b.n) = 1)",
        WINDOW_IS_KEPT,
        &[0, 3, 6],
    ),
    (
        "SELECT 6 / n FROM (SELECT n, rank() OVER (PARTITION BY window_end ORDER BY n) AS place FROM w)
         WHERE place = 1",
        WINDOW_IS_KEPT,
        &[6],
    ),
    // Any event to come may change this group.
    ("SELECT 6 / min(n) FROM s", 1..i64::MAX, &[]),
];

fn insert(db: &Database, [at, k, n, big]: [i64; 4]) {
    db.execute("INSERT INTO s VALUES ($1, $2, $3, $4)", (timestamp(at), k, n, big)).unwrap();
}

fn check(db: &Database, now: i64) {
    for (number, (sql, failing, _)) in CASES.iter().enumerate() {
        let error =
            crate::simulation::read(db.query(&format!("SELECT * FROM v{number}"), ())).err();
        assert!(error.iter().all(|error| error.sqlstate().starts_with("22")), "{sql}: {error:?}");
        assert_eq!(error.is_some(), failing.contains(&now), "at {now}: {sql}");
    }
}

#[test]
fn a_final_error_lapses_with_the_events_before_it_however_commits_are_folded() {
    for folds in [false, true] {
        let (clock, folder) = (Arc::new(Seconds::default()), tempfile::tempdir().unwrap());
        let (location, disk) = (format!("{}?sync=none", folder.path().display()), Disk::default());
        let mut db = open(&location, &clock);
        run(&db, SCHEMA);
        for (number, (sql, ..)) in CASES.iter().enumerate() {
            run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {sql}"));
        }
        check(&db, 0);
        db.close().unwrap();

        // Commits pile up for as long as the flows cannot load their state.
        let gate = Arc::new(RwLock::new(()));
        let (closed, held) = (folds.then(|| gate.write().unwrap()), gate.clone());
        disk.on_flow_read(move |_| held.read().map(drop).or(Ok(())));
        db = Database::open_with(&location, disk.under(Options::new().time_source(clock.clone())))
            .unwrap();
        for now in [0, 1, 60, 61, 100, 110, 130] {
            clock.set(now);
            EVENTS.iter().filter(|(at, _)| *at == now).for_each(|&(_, event)| insert(&db, event));
            if !folds {
                check(&db, now);
            }
        }
        drop(closed);
        for now in [130, 169, 170] {
            clock.set(now);
            check(&db, now);
            db.close().unwrap();
            db = open(&location, &clock);
        }
        for (number, (sql, _, values)) in CASES.iter().enumerate().filter(|(_, it)| it.1.end <= 170)
        {
            assert_eq!(
                numbers(&db, &format!("SELECT * FROM v{number}")).concat(),
                *values,
                "{sql}"
            );
        }
    }
}

#[test]
fn an_open_window_fails_past_the_retention_and_is_mended_alone() {
    let (clock, folder) = (Arc::new(Seconds::default()), tempfile::tempdir().unwrap());
    let db = open(folder.path(), &clock);
    run(&db, &format!("{SCHEMA}; CREATE MATERIALIZED VIEW v AS SELECT k, 6 / n FROM sums"));
    insert(&db, [0, 1, 0, 0]);
    assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "22012");
    clock.set(500);
    assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "22012");
    insert(&db, [1, 2, 0, 0]);
    db.close().unwrap();

    let db = open(folder.path(), &clock);
    insert(&db, [2, 1, 3, 0]);
    assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "22012");
    insert(&db, [3, 2, 2, 0]);
    assert_eq!(numbers(&db, "SELECT * FROM v"), [[1, 2], [2, 3]]);
}

#[test]
fn an_error_lasts_as_long_as_its_own_stream_keeps_the_event() {
    let clock = Arc::new(Seconds::default());
    let db = open("memory://", &clock);
    run(
        &db,
        &format!(
            "{SCHEMA}; CREATE STREAM kept (n INTEGER); INSERT INTO kept VALUES (6);
             CREATE MATERIALIZED VIEW v AS SELECT 6 / n FROM s UNION ALL SELECT 6 / n FROM kept"
        ),
    );
    insert(&db, [0, 1, 0, 0]);
    run(&db, "ALTER STREAM s SET (retention = '100 seconds')");
    clock.set(99);
    assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "22012");
    clock.set(100);
    assert_eq!(numbers(&db, "SELECT * FROM v"), [[1]]);
    run(&db, "INSERT INTO kept VALUES (0)");
    insert(&db, [1, 1, 1, 0]);
    clock.set(1000);
    assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "22012");
}

#[test]
fn a_window_that_closes_after_its_events_have_expired_still_shows_its_error() {
    let clock = Arc::new(Seconds::default());
    let db = open("memory://", &clock);
    run(
        &db,
        &format!(
            "{SCHEMA}; ALTER STREAM s SET (retention = '2 seconds', idle_timeout = '20 seconds');
             CREATE MATERIALIZED VIEW v AS SELECT 6 / sum(n) FROM w GROUP BY window_end EMIT ON WINDOW CLOSE"
        ),
    );
    insert(&db, [0, 1, 0, 0]);
    for (now, fails) in [(5, false), (20, true), (39, true), (40, false)] {
        clock.set(now);
        assert_eq!(db.query("SELECT * FROM v", ()).is_err(), fails, "at {now}");
    }
}

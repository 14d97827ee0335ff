//! Filters on `now()`.

use std::sync::Arc;

use super::{Seconds, numbers, open, timestamp};
use crate::{query, run, sqlstate};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

const CONDITIONS: &[&str] = &[
    "at > now() - INTERVAL '2' DAY",
    "CURRENT_TIMESTAMP >= at + INTERVAL '12' HOUR AND id % 2 = 0",
    "now() BETWEEN at AND at + id * INTERVAL '1' HOUR",
    "at NOT BETWEEN now() - INTERVAL '1' DAY AND LOCALTIMESTAMP + INTERVAL '1' DAY",
    "at = now() OR at IS NULL OR day < CURRENT_DATE - 7",
    "day = CURRENT_DATE",
    "at::timestamptz <> date_trunc('day', now() AT TIME ZONE 'UTC')",
    "at >= date_trunc('month', now()) OR day = date_trunc('week', now())",
    "at > now() - INTERVAL '1' MONTH",
    "at <= CURRENT_DATE + INTERVAL '1 month 6 hours'",
    "CASE WHEN id % 3 = 0 THEN false ELSE at + 6 / (id % 3) * INTERVAL '1' HOUR > now() END",
    "NOT EXISTS (SELECT 1 FROM t u WHERE u.id = t.id + 1 AND u.at > now())",
    "id IN (SELECT a.id FROM t a JOIN t b ON a.id = b.id + 1 AND greatest(a.at, b.at) < now())",
    "id IN (SELECT a.id FROM t a LEFT JOIN t b ON a.id = b.id + 1 AND b.at < now() WHERE b.id IS NULL)",
];

/// The clock goes through the ends of January, February and March, where months are uneven.
#[test]
fn a_view_that_reads_the_clock_equals_its_query_at_every_time() {
    for seed in crate::seeds().unwrap_or(0..1) {
        println!("seed {seed}");
        let (mut random, folder) = (fastrand::Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let location = format!("file://{}?sync=none", folder.path().display());
        let clock = Arc::new(Seconds::default());
        let mut db = open(&location, &clock);
        run(&db, "CREATE TABLE t (id INTEGER PRIMARY KEY, at TIMESTAMP, day DATE)");
        let queries =
            Vec::from_iter(CONDITIONS.iter().map(|c| format!("SELECT id FROM t WHERE {c}")));
        for (number, sql) in queries.iter().enumerate() {
            run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {sql}"));
        }
        for month_end in [31, 59, 90] {
            clock.set((month_end - 4) * DAY);
            while clock.get() < (month_end + 1) * DAY {
                for _ in 0..random.usize(..8) {
                    let at = [31, 59, 90][random.usize(..3)] * DAY + random.i64(-12..4) * 6 * HOUR;
                    let (id, at) =
                        (random.i64(0..40), (random.u8(..12) > 0).then(|| timestamp(at)));
                    db.execute("REPLACE INTO t VALUES ($1, $2, $2::date)", (id, at)).unwrap();
                }
                if random.u8(..8) == 0 {
                    db.close().unwrap();
                    db = open(&location, &clock);
                }
                clock.set(clock.get() + random.i64(1..4) * 6 * HOUR);
                for (number, sql) in queries.iter().enumerate() {
                    let view = query(&db, &format!("SELECT * FROM v{number}"));
                    assert_eq!(view, query(&db, sql), "at {}: {sql}", timestamp(clock.get()));
                }
            }
        }
    }
}

#[test]
fn a_row_that_fails_only_for_a_while_fails_the_view_only_for_that_while() {
    let clock = Arc::new(Seconds::default());
    let db = open("memory://", &clock);
    run(
        &db,
        "CREATE TABLE t (at TIMESTAMP, n INTEGER);
         CREATE MATERIALIZED VIEW v AS SELECT 6 / n FROM t WHERE at <= now() AND now() < at + INTERVAL '5' SECOND;
         CREATE MATERIALIZED VIEW above AS SELECT count(*) FROM v",
    );
    db.execute("INSERT INTO t VALUES ($1, 0), ($2, 3)", (timestamp(10), timestamp(12))).unwrap();
    assert_eq!(numbers(&db, "SELECT * FROM above"), [[0]]);
    clock.set(14);
    assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "22012");
    clock.set(15);
    assert_eq!(numbers(&db, "SELECT * FROM v"), [[2]]);
    assert_eq!(numbers(&db, "SELECT * FROM above"), [[1]]);
    clock.set(17);
    assert_eq!(numbers(&db, "SELECT * FROM above"), [[0]]);
}

//! Interval joins of streams give what their queries do, while they free the rows that time has passed.

use std::ops::Range;

use fastrand::Rng;
use freshetdb::Database;

use crate::{database, query, run};

const NEAR: &str =
    "a.k = b.k AND b.at BETWEEN a.at - INTERVAL '3 seconds' AND a.at + INTERVAL '5 seconds'";

fn views() -> [String; 6] {
    [
        format!("SELECT a.id, b.id AS other FROM a JOIN b ON {NEAR}"),
        format!(
            "SELECT a.id, b.id AS other FROM a LEFT JOIN b ON {NEAR} AND (a.id + b.id) % 2 = 0"
        ),
        format!("SELECT a.k, b.at FROM a FULL JOIN b ON {NEAR}"),
        format!("SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE {NEAR})"),
        "SELECT id FROM a WHERE NOT EXISTS
         (SELECT 1 FROM a later WHERE later.at > a.at AND later.at < a.at + INTERVAL '2 seconds')"
            .into(),
        "SELECT a.id, b.id AS other FROM a LEFT JOIN b ON a.at = b.at AND a.k <> b.k".into(),
    ]
}

fn create(location: &str) -> Database {
    let db = database(location, "");
    for name in ["a", "b"] {
        let columns =
            "id INTEGER, k INTEGER, at TIMESTAMP, WATERMARK FOR at AS at - INTERVAL '4' SECOND";
        run(&db, &format!("CREATE STREAM {name} ({columns})"));
    }
    for (place, sql) in views().iter().enumerate() {
        run(&db, &format!("CREATE MATERIALIZED VIEW v{place} AS {sql}"));
    }
    db
}

/// An event for about each of some seconds, out of order, and now and then late.
fn add_events(db: &Database, random: &mut Rng, stream: &str, seconds: Range<i64>) {
    let event = |id: i64| {
        let (k, at) = (random.i64(0..4), id + random.i64(0..7));
        format!("({id}, nullif({k}, 0), TIMESTAMP '2026-01-01' + INTERVAL '{at} seconds')")
    };
    let events: Vec<_> = seconds.map(event).collect();
    run(db, &format!("INSERT INTO {stream} VALUES {}", events.join(", ")));
}

#[test]
fn they_equal_their_queries_under_disorder_and_restarts() {
    for seed in crate::seeds().unwrap_or(0..1) {
        println!("seed {seed}");
        let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let location = format!("{}?sync=none", folder.path().display());
        let mut db = create(&location);
        for second in 0..60 {
            let stream = ["a", "b"][random.usize(..2)];
            add_events(&db, &mut random, stream, second..second + 2);
            if random.u8(..8) == 0 {
                db.close().unwrap();
                db = database(&location, "");
            }
            for (place, sql) in views().iter().enumerate() {
                assert_eq!(
                    query(&db, &format!("SELECT * FROM v{place}")),
                    query(&db, sql),
                    "{sql}"
                );
            }
        }
    }
}

#[test]
fn their_state_stays_flat() {
    let (db, mut random) = (create("memory://"), Rng::with_seed(1));
    let mut pins = Vec::new();
    let mut run_to = |seconds: Range<i64>| -> Vec<i64> {
        for second in seconds.step_by(10) {
            ["a", "b"]
                .into_iter()
                .for_each(|to| add_events(&db, &mut random, to, second..second + 10));
            // A pinned version keeps the flows from taking many commits as one large step.
            pins.push(db.snapshot());
        }
        (0..views().len())
            .for_each(|place| _ = query(&db, &format!("SELECT 1 FROM v{place} LIMIT 1")));
        let sizes = "SELECT memory_bytes FROM information_schema.view_status ORDER BY table_name";
        db.query(sizes, ()).unwrap().map(|row| row.unwrap().get(0).unwrap()).collect()
    };
    let (early, late) = (run_to(0..60), run_to(60..600));
    assert!(early.iter().zip(&late).all(|(early, late)| *late < 3 * early), "{early:?} {late:?}");
}

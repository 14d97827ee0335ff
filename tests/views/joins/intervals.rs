//! Interval joins of streams give what their queries do, while they free the rows that time has passed.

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

/// Some events from about `second` on, out of order, and now and then late.
fn add_events(db: &Database, random: &mut Rng, second: i64, count: i64) {
    let stream = ["a", "b"][random.usize(..2)];
    let event = |id: i64| {
        let (k, at) = (random.i64(0..4), id + random.i64(0..7));
        format!("({id}, nullif({k}, 0), TIMESTAMP '2026-01-01' + INTERVAL '{at} seconds')")
    };
    let events: Vec<_> = (second..second + count).map(event).collect();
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
            add_events(&db, &mut random, second, 2);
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

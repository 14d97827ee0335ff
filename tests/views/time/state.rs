//! Watermarks keep the state of views flat.

use std::sync::Arc;

use freshetdb::Database;

use super::cases::{BOUNDED, SCHEMA};
use super::{Seconds, numbers, open, timestamp};
use crate::run;

/// Gives both streams two minutes of events, with a pause that ends every session.
fn feed(db: &Database, clock: &Seconds) {
    for stream in ["a", "b"] {
        let insert = format!(
            "INSERT INTO {stream} SELECT i, i % 3, $1::timestamp + i * INTERVAL '1' SECOND, i % 7
             FROM generate_series(0, 99) AS i"
        );
        db.execute(&insert, (timestamp(clock.get()),)).unwrap();
    }
    clock.set(clock.get() + 120);
}

/// The memory of each view, once it has caught up.
fn memory(db: &Database) -> Vec<i64> {
    let of = |number| {
        numbers(db, &format!("SELECT count(*) FROM v{number}"));
        let status = "SELECT memory_bytes FROM information_schema.view_status";
        numbers(db, &format!("{status} WHERE table_name = 'v{number}'"))[0][0]
    };
    (0..BOUNDED.len()).map(of).collect()
}

#[test]
fn state_stays_flat_as_events_come_and_after_it_is_loaded() {
    let (clock, folder) = (Arc::new(Seconds::default()), tempfile::tempdir().unwrap());
    let location = format!("file://{}?sync=none", folder.path().display());
    let mut db = open(&location, &clock);
    run(&db, SCHEMA);
    for (number, case) in BOUNDED.iter().enumerate() {
        let emit = if case.is_closed.is_some() { "EMIT ON WINDOW CLOSE" } else { "" };
        run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {} {emit}", case.sql));
    }
    let mut sizes = Vec::new();
    for round in 0..16 {
        feed(&db, &clock);
        sizes.push(memory(&db));
        if round % 6 == 5 {
            db.close().unwrap();
            db = open(&location, &clock);
        }
    }
    let grown = BOUNDED.iter().enumerate().filter_map(|(number, case)| {
        let sizes = Vec::from_iter(sizes.iter().map(|all| all[number]));
        let [early, late] = [&sizes[..4], &sizes[4..]].map(|part| *part.iter().max().unwrap());
        (late >= 2 * early).then(|| format!("{sizes:?}: {}\n", case.sql))
    });
    assert_eq!(String::from_iter(grown), "");
}

#[test]
fn a_filter_on_the_clock_over_windows_holds_counts_and_not_events() {
    let db = open("memory://", &Arc::default());
    let counts = "SELECT window_end, count(*) FROM TUMBLE(a, at, INTERVAL '1' HOUR)";
    let recent = "window_end > now() - INTERVAL '1' DAY";
    run(
        &db,
        &format!(
            "{SCHEMA};
             CREATE MATERIALIZED VIEW v0 AS {counts} WHERE {recent} AND n > 0 GROUP BY 1;
             CREATE MATERIALIZED VIEW v1 AS {counts} GROUP BY 1 HAVING {recent};
             CREATE MATERIALIZED VIEW v2 AS SELECT * FROM ({counts} GROUP BY 1) WHERE {recent};
             INSERT INTO a SELECT i, i, TIMESTAMP '1970-01-01' + i * INTERVAL '1 ms', i FROM generate_series(1, 5000) i"
        ),
    );
    for name in ["v0", "v1", "v2"] {
        assert_eq!(numbers(&db, &format!("SELECT * FROM {name}")), [[3600, 5000]]);
        let lines = db.query(&format!("EXPLAIN MATERIALIZED VIEW {name}"), ()).unwrap();
        let plan = String::from_iter(lines.map(|line| format!("{:?}\n", line.unwrap())));
        let [clock, groups] = ["Clock", "Aggregate"].map(|name| plan.find(name).unwrap());
        assert!(clock < groups, "{plan}");
    }
}

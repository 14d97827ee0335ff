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

/// The memory of a view, once it has caught up.
pub fn memory_of(db: &Database, view: &str) -> i64 {
    numbers(db, &format!("SELECT count(*) FROM {view}"));
    let status = "SELECT memory_bytes FROM information_schema.view_status";
    numbers(db, &format!("{status} WHERE table_name = '{view}'"))[0][0]
}

pub fn explain(db: &Database, view: &str) -> String {
    let lines = db.query(&format!("EXPLAIN MATERIALIZED VIEW {view}"), ()).unwrap();
    lines.map(|line| format!("{:?}\n", line.unwrap())).collect()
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
        sizes.push(Vec::from_iter((0..BOUNDED.len()).map(|it| memory_of(&db, &format!("v{it}")))));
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
        let plan = explain(&db, name);
        let [clock, groups] = ["Clock", "Aggregate"].map(|name| plan.find(name).unwrap());
        assert!(clock < groups, "{plan}");
    }
}

#[test]
fn explain_marks_the_state_over_a_stream_that_is_not_freed() {
    let db = open("memory://", &Arc::default());
    run(&db, SCHEMA);
    let marked = |sql: &str| {
        run(
            &db,
            &format!("DROP MATERIALIZED VIEW IF EXISTS v; CREATE MATERIALIZED VIEW v AS {sql}"),
        );
        let plan = explain(&db, "v");
        let kept = plan.lines().filter(|line| line.contains("no watermark frees its state"));
        let operator = |line: &str| {
            line.split(|c: char| !c.is_alphabetic()).find(|it| !it.is_empty()).map(String::from)
        };
        Vec::from_iter(kept.filter_map(operator)).join(", ")
    };
    BOUNDED.iter().for_each(|case| assert_eq!(marked(case.sql), "", "{}", case.sql));
    for (sql, operators) in [
        ("SELECT k, count(*) FROM t GROUP BY k", ""),
        ("SELECT k, count(*) FROM a GROUP BY k", "Aggregate"),
        ("SELECT k, sum(c) FROM early GROUP BY k", "Aggregate"),
        ("SELECT a.id FROM a JOIN (SELECT DISTINCT k FROM t) USING (k)", "Join"),
        ("SELECT a.id FROM a JOIN t ON a.n < t.n", "Join"),
        ("SELECT DISTINCT a.at FROM a JOIN t USING (k)", "Aggregate, Join"),
        (
            "SELECT id FROM SESSION((SELECT id, at + n * INTERVAL '1' DAY AS t FROM a), t, INTERVAL '1' DAY) WHERE window_end > t",
            "Sessions",
        ),
    ] {
        assert_eq!(marked(sql), operators, "{sql}");
    }
}

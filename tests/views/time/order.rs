//! Top-N and window functions over streams: what they free, and that they still equal their queries.

use std::sync::Arc;

use super::state::{explain, memory_of};
use super::{Seconds, open, timestamp};
use crate::{query, run, sqlstate};

/// In `e`, `maybe` is a bounded time that may be NULL.
const SCHEMA: &str = "
    CREATE STREAM s (id INTEGER, k INTEGER, at TIMESTAMP, n INTEGER, WATERMARK FOR at AS at - INTERVAL '3' DAY)
    WITH (max_future = '10000 days');
    CREATE VIEW e AS SELECT *, CASE WHEN id % 50 > 0 THEN at END AS maybe FROM s";
const DAY: i64 = 86_400;
const WHOLE: &str = "freed by the watermark";
const TRIMMED: &str = "frees all but the last rows";
const KEPT: &str = "no watermark frees its state";

/// A call over `e`, and what EXPLAIN says of its state.
const CALLS: &[(&str, &str)] = &[
    ("rank() OVER (PARTITION BY k, at::date ORDER BY n)", WHOLE),
    ("sum(n) OVER (PARTITION BY date_trunc('week', at) ORDER BY n DESC)", WHOLE),
    ("lag(n) OVER (PARTITION BY k ORDER BY at)", TRIMMED),
    ("lag(n, 4) OVER (ORDER BY at NULLS FIRST)", TRIMMED),
    ("lead(n, 3) OVER (PARTITION BY k ORDER BY at, n DESC)", TRIMMED),
    ("lag(n, 2) OVER (ORDER BY at::date) + lead(n, 2) OVER (ORDER BY at::date)", TRIMMED),
    ("lag(n, 2) IGNORE NULLS OVER (PARTITION BY k ORDER BY at)", TRIMMED),
    ("lead(n, 2) IGNORE NULLS OVER (PARTITION BY k ORDER BY at)", TRIMMED),
    ("last_value(n) IGNORE NULLS OVER (PARTITION BY k ORDER BY at)", TRIMMED),
    ("lag(n) OVER (ORDER BY maybe)", TRIMMED),
    ("sum(n) OVER (PARTITION BY k ORDER BY at ROWS BETWEEN 3 PRECEDING AND 2 FOLLOWING)", TRIMMED),
    ("sum(n) OVER (ORDER BY at::date GROUPS BETWEEN 2 PRECEDING AND 1 FOLLOWING)", TRIMMED),
    (
        "max(n) OVER (ORDER BY at RANGE BETWEEN INTERVAL '4' DAY PRECEDING AND INTERVAL '1' DAY FOLLOWING)",
        TRIMMED,
    ),
    ("count(n) OVER (PARTITION BY k ORDER BY at RANGE INTERVAL '1' MONTH PRECEDING)", TRIMMED),
    ("lag(n) OVER (ORDER BY maybe NULLS FIRST)", KEPT),
    ("lag(n) OVER (ORDER BY at DESC)", KEPT),
    ("sum(n) OVER (ORDER BY at)", KEPT),
    ("first_value(n) OVER (ORDER BY at)", KEPT),
    ("row_number() OVER (ORDER BY at)", KEPT),
];

fn queries() -> Vec<(String, &'static str)> {
    let calls = CALLS.iter().map(|&(call, note)| (format!("SELECT id, {call} FROM e"), note));
    let top = "SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY k, at::date ORDER BY n) AS r FROM e) WHERE r <= 2";
    // Were `maybe` bounded above this, the groups would be freed while their numbers can still change.
    let above = "SELECT maybe::date, sum(r) FROM
        (SELECT maybe, row_number() OVER (ORDER BY maybe NULLS FIRST) AS r FROM e) GROUP BY 1";
    calls.chain([(top.into(), WHOLE), (above.into(), KEPT)]).collect()
}

#[test]
fn rows_that_no_change_can_reach_are_freed_and_the_views_equal_their_queries() {
    for seed in crate::seeds().unwrap_or(0..1) {
        println!("seed {seed}");
        let (mut random, folder) = (fastrand::Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let location = format!("file://{}?sync=none", folder.path().display());
        let (clock, queries) = (Arc::new(Seconds::default()), queries());
        let mut db = open(&location, &clock);
        run(&db, SCHEMA);
        for (number, (sql, note)) in queries.iter().enumerate() {
            run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {sql}"));
            let plan = explain(&db, &format!("v{number}"));
            let notes = [WHOLE, TRIMMED, KEPT].into_iter().filter(|note| plan.contains(note));
            assert_eq!(Vec::from_iter(notes), [*note], "{plan}");
        }
        let (mut id, mut sizes) = (0, Vec::new());
        for round in 0..10 {
            for day in 30 * round..30 * (round + 1) {
                for _ in 0..random.usize(1..6) {
                    let at = timestamp(day * DAY + random.i64(-8..2) * DAY / 2);
                    let (k, n) = (random.i64(0..3), (random.u8(..4) > 0).then(|| random.i64(0..9)));
                    db.execute("INSERT INTO s VALUES ($1, $2, $3, $4)", (id, k, at, n)).unwrap();
                    id += 1;
                }
            }
            for (number, (sql, _)) in queries.iter().enumerate() {
                assert_eq!(
                    query(&db, &format!("SELECT * FROM v{number}")),
                    query(&db, sql),
                    "{sql}"
                );
            }
            // A step that folds many commits leaves room for their keys, which loading does not.
            db.close().unwrap();
            db = open(&location, &clock);
            db.execute("INSERT INTO s VALUES (1, 0, $1, 0)", (timestamp(30 * (round + 1) * DAY),))
                .unwrap();
            sizes.push(Vec::from_iter(
                (0..queries.len()).map(|it| memory_of(&db, &format!("v{it}"))),
            ));
        }
        for (number, (sql, note)) in queries.iter().enumerate() {
            let sizes = Vec::from_iter(sizes.iter().map(|all| all[number]));
            let has_grown = sizes[9] > 5 * sizes[..2].iter().max().unwrap() / 2;
            assert_eq!(has_grown, *note == KEPT, "{sizes:?}: {sql}");
        }
    }
}

#[test]
fn a_partition_that_has_gone_quiet_is_trimmed_when_the_watermark_passes_it() {
    let (clock, folder) = (Arc::new(Seconds::default()), tempfile::tempdir().unwrap());
    let db = open(folder.path(), &clock);
    run(
        &db,
        &format!(
            "{SCHEMA}; CREATE MATERIALIZED VIEW v AS SELECT id, lag(id) OVER (PARTITION BY k ORDER BY at) FROM s;
             INSERT INTO s SELECT i, 0, TIMESTAMP '1970-01-01' + i * INTERVAL '1' SECOND, 0 FROM generate_series(1, 1000) i"
        ),
    );
    let full = memory_of(&db, "v");
    db.close().unwrap();

    let db = open(folder.path(), &clock);
    db.execute("INSERT INTO s VALUES (0, 1, $1, 0)", (timestamp(DAY),)).unwrap();
    assert!(memory_of(&db, "v") >= full);
    db.execute("INSERT INTO s VALUES (0, 1, $1, 0)", (timestamp(4 * DAY),)).unwrap();
    assert!(memory_of(&db, "v") < full / 20);
    db.execute("INSERT INTO s VALUES (1001, 0, $1, 0)", (timestamp(4 * DAY),)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM v WHERE id = 1001"), ["(1001, 1000)"]);
}

#[test]
fn an_order_that_a_row_to_come_may_lead_makes_nothing_final() {
    let db = open("memory://", &Arc::default());
    run(&db, SCHEMA);
    let create = |order: &str| {
        let rows = format!("SELECT at, maybe, row_number() OVER (ORDER BY {order}) FROM e");
        db.execute(
            &format!("CREATE MATERIALIZED VIEW \"{order}\" AS {rows} EMIT ON WINDOW CLOSE"),
            (),
        )
    };
    for order in ["maybe NULLS FIRST", "maybe::date NULLS FIRST", "at DESC", "at DESC NULLS LAST"] {
        assert_eq!(sqlstate(create(order)), "42000", "{order}");
    }
    for order in ["maybe", "at NULLS FIRST", "at::date NULLS FIRST"] {
        create(order).unwrap();
    }
}

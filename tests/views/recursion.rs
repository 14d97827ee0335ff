//! WITH RECURSIVE as a view.

use super::joins::history::check;
use crate::{database, query, run};

/// Checks recursions `r (n, m)` that start from `a`, and whose steps are these.
fn check_steps(steps: &[&str]) {
    let view =
        |step| format!("WITH RECURSIVE r (n, m) AS (SELECT x, k FROM a {step}) SELECT * FROM r");
    check(&Vec::from_iter(Vec::from_iter(steps.iter().map(view)).iter().map(String::as_str)));
}

#[test]
fn union_is_right_under_deletes_and_cycles() {
    check_steps(&[
        "UNION SELECT z, m FROM r JOIN b ON y = n",
        "UNION SELECT z, y FROM b LEFT JOIN a ON id = z JOIN r ON y = n AND m <= b.k",
        "UNION SELECT z, m FROM r LEFT JOIN b ON y = n",
        "UNION SELECT (n + 1) % 7, m FROM r WHERE NOT EXISTS (SELECT 1 FROM b WHERE y = n)",
        "UNION (SELECT z, m FROM r JOIN b ON y = n UNION ALL SELECT y, 9 FROM b)",
        "UNION SELECT z, 6 / z FROM r JOIN b ON y = n",
    ]);
}

#[test]
fn union_all_counts_every_path() {
    check_steps(&[
        "UNION ALL SELECT z, m FROM r JOIN b ON y = n AND z > y",
        "UNION ALL SELECT z, m + 1 FROM r JOIN b ON y = n WHERE m < 4",
        "UNION ALL SELECT DISTINCT z, m + 1 FROM r JOIN b ON y <= n WHERE m < 5",
        "UNION ALL SELECT n - 1, m FROM r WHERE n > 0 AND n NOT IN (SELECT y FROM b)",
    ]);
}

#[test]
fn a_step_orders_and_limits_each_level_apart() {
    check_steps(&[
        "UNION ALL (SELECT z, m + 1 FROM r JOIN b ON y <= n WHERE m < 5 ORDER BY z DESC LIMIT 2 OFFSET 1)",
        "UNION (SELECT z, y FROM r JOIN b ON y >= n ORDER BY y + z LIMIT 3)",
        "UNION ALL SELECT sum(n) OVER (ORDER BY n)::INTEGER % 7, m + 1 FROM r WHERE m < 4",
        "UNION SELECT unnest(ARRAY[y, z]), m FROM r JOIN b ON b.k = n",
    ]);
}

#[test]
fn recursions_nest_and_join_like_any_relation() {
    check(&[
        "WITH RECURSIVE r (n) AS (SELECT 0 UNION SELECT z FROM r JOIN b ON y = n)
         SELECT id, count(q.n) FROM a JOIN r p ON p.n = x LEFT JOIN r q ON q.n < p.n GROUP BY id",
        "WITH RECURSIVE r (n) AS (SELECT f FROM b UNION SELECT -n FROM r) SELECT n FROM r",
        "WITH RECURSIVE up (p, q) AS (SELECT y, z FROM b UNION SELECT p, z FROM up JOIN b ON y = q),
         r (n) AS (SELECT k FROM a UNION SELECT (q + 1) % 7 FROM r JOIN up ON p = n) SELECT n FROM r",
    ]);
}

/// Closes a cycle in `edge`, sees the view fail with `reason`, also after a reopen, and recover.
fn fails_until_the_cycle_goes(step: &str, cycle: &str, reason: &str) {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?memory_limit=32MB", folder.path().display());
    let walk = format!(
        "WITH RECURSIVE r (n, path) AS (SELECT 1, '' UNION ALL SELECT b, {step} FROM r JOIN edge ON a = n)
         SELECT n, path FROM r"
    );
    let db = database(
        &location,
        &format!(
            "CREATE TABLE edge (a INTEGER, b INTEGER); INSERT INTO edge VALUES (1, 2), (2, 3);
             CREATE MATERIALIZED VIEW v AS {walk}; INSERT INTO edge VALUES {cycle}"
        ),
    );
    let fails = |db: &freshetdb::Database| {
        let error = db.query("SELECT * FROM v", ()).map(drop).unwrap_err();
        assert!(error.sqlstate() == "54000" && error.to_string().contains(reason), "{error}");
    };
    fails(&db);
    db.close().unwrap();
    let db = database(&location, "INSERT INTO edge VALUES (1, 4)");
    fails(&db);
    run(&db, "DELETE FROM edge WHERE b <= a");
    assert_eq!(query(&db, "SELECT * FROM v"), query(&db, &walk));
    assert_eq!(query(&db, "SELECT n FROM v"), ["(1)", "(2)", "(3)", "(4)"]);
}

#[test]
fn copies_that_double_fail_before_they_overflow() {
    fails_until_the_cycle_goes("path", "(3, 1), (2, 1)", "copies of a row");
}

#[test]
fn paths_that_multiply_fail_before_memory_runs_out() {
    fails_until_the_cycle_goes("path || b", "(3, 1), (2, 1), (2, 2)", "memory");
    fails_until_the_cycle_goes("path || path || 'x'", "(3, 1)", "memory");
}

#[test]
fn a_view_has_the_limit_on_steps_that_a_query_has() {
    let count =
        "WITH RECURSIVE r (n) AS (SELECT n FROM t UNION ALL SELECT n + 1 FROM r WHERE n < 100000)
         SELECT count(*) FROM r";
    let db = database(
        "memory://",
        &format!(
            "CREATE TABLE t (n INTEGER); CREATE MATERIALIZED VIEW v AS {count}; INSERT INTO t VALUES (0)"
        ),
    );
    let error = db.query("SELECT * FROM v", ()).map(drop).unwrap_err();
    assert!(error.to_string().contains("past the limit of 100000 steps"), "{error}");
    run(&db, "UPDATE t SET n = 99990");
    assert_eq!(query(&db, "SELECT * FROM v"), ["(11)"]);
}

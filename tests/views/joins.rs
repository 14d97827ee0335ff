//! Joins and subqueries as views.

mod choices;
pub mod history;
mod intervals;
mod totals;

use self::history::check;

/// Checks each kind of join with each of the conditions.
fn check_each_kind(conditions: &[&str]) {
    let views = conditions.iter().flat_map(|on| {
        [
            format!("SELECT id, z FROM a JOIN b ON {on}"),
            format!("SELECT id, s, z FROM a LEFT JOIN b ON {on}"),
            format!("SELECT x, f FROM a FULL JOIN b ON {on}"),
            format!("SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE {on})"),
            format!("SELECT z FROM b WHERE NOT EXISTS (SELECT 1 FROM a WHERE {on})"),
        ]
    });
    check(&Vec::from_iter(Vec::from_iter(views).iter().map(String::as_str)));
}

#[test]
fn joins_on_equal_keys_equal_their_queries() {
    check_each_kind(&[
        "a.k = b.k",
        "a.k IS NOT DISTINCT FROM b.k",
        "x = y AND a.k IS NOT DISTINCT FROM b.k",
        "true",
    ]);
}

#[test]
fn joins_on_inequalities_equal_their_queries() {
    check_each_kind(&[
        "x < y",
        "a.k = b.k AND x >= f",
        "x BETWEEN y AND z",
        "x BETWEEN y - 1 AND y + 2",
    ]);
}

#[test]
fn joins_on_any_condition_equal_their_queries() {
    check_each_kind(&[
        "a.k = b.k AND x <> y",
        "x = y OR a.k > z",
        "a.k <= y AND x > z AND id > b.k AND s <> 'a'",
        "y <> 0 AND x > 6 / y AND x + z > 4",
    ]);
}

#[test]
fn a_condition_fails_for_the_same_pairs_as_in_the_query() {
    check(&[
        "SELECT id, z FROM a JOIN b ON a.k = b.k AND x > 6 / y",
        "SELECT id, z FROM a LEFT JOIN b ON a.k = b.k AND x / y > 1 AND x < z",
        "SELECT id, z FROM a FULL JOIN b ON a.k = b.k AND x >= z + 1 AND x < 12 / y",
        "SELECT id, z FROM a JOIN b ON a.k = b.k AND x / y > 1",
    ]);
}

#[test]
fn chains_of_joins_equal_their_queries() {
    check(&[
        "SELECT p.id, q.id AS other FROM a p LEFT JOIN a q ON p.x = q.id",
        "SELECT p.id, q.id AS other FROM a p RIGHT JOIN a q ON p.x < q.x AND p.s = q.s",
        "SELECT p.id, q.id AS other FROM a p FULL JOIN a q ON p.s < q.s WHERE q.k > 0",
        "SELECT p.id, z, q.s FROM a p LEFT JOIN b ON p.k = b.k FULL JOIN a q ON q.id = y",
        "SELECT id, top FROM a LEFT JOIN (SELECT k, max(y) AS top FROM b GROUP BY k) t USING (k)",
        "SELECT t.k, id FROM (SELECT k FROM b GROUP BY k) t LEFT JOIN a ON id = t.k",
        "SELECT p.k, t.k AS other FROM (SELECT DISTINCT k FROM a) p FULL JOIN (SELECT DISTINCT k FROM b) t ON p.k = t.k",
        "SELECT s, count(z) FROM a LEFT JOIN b ON x > y GROUP BY s",
        "SELECT count(*) FROM a, b WHERE x <= z",
        "SELECT id, n FROM a, LATERAL (SELECT count(*) AS n FROM b WHERE y < x) t",
        "SELECT k, x FROM a INTERSECT SELECT k, y FROM b",
        "SELECT k, y FROM b EXCEPT SELECT k, x FROM a",
    ]);
}

#[test]
fn subqueries_that_number_their_rows_equal_their_queries() {
    check(&[
        "SELECT id FROM a WHERE x > (SELECT y FROM b WHERE z = 1)",
        "SELECT id, (SELECT y FROM b WHERE b.k = a.k AND z = x) AS y FROM a",
        "SELECT id, (SELECT z FROM b WHERE y < x ORDER BY z DESC LIMIT 1) AS z FROM a",
        "SELECT k, y FROM b EXCEPT ALL SELECT k, x FROM a",
        "SELECT k FROM b INTERSECT ALL SELECT k FROM a",
        "SELECT id, y FROM a LEFT JOIN (SELECT DISTINCT ON (k) k, y FROM b ORDER BY k, y) t USING (k)",
        "SELECT k, z FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY y, z) AS n FROM b) t WHERE n = 1",
        "SELECT k, z FROM (SELECT *, rank() OVER (PARTITION BY k ORDER BY y) AS n FROM b) t WHERE n = 1",
    ]);
}

#[test]
fn subqueries_equal_their_queries() {
    check(&[
        "SELECT id FROM a WHERE x IN (SELECT y FROM b)",
        "SELECT id FROM a WHERE x NOT IN (SELECT y FROM b)",
        "SELECT z FROM b WHERE y NOT IN (SELECT id FROM a) AND y > 1",
        "SELECT id FROM a WHERE x NOT IN (SELECT f FROM b)",
        "SELECT id FROM a WHERE x NOT IN (SELECT y FROM b WHERE b.k = a.k)",
        "SELECT id FROM a WHERE (k, x) NOT IN (SELECT k, y FROM b)",
        "SELECT id, x IN (SELECT y FROM b) AS found FROM a",
        "SELECT id, x > ALL (SELECT y FROM b WHERE b.k = a.k) AS top FROM a",
        "SELECT id FROM a WHERE x >= ALL (SELECT y FROM b)",
        "SELECT id FROM a WHERE x < ANY (SELECT f FROM b WHERE b.k = a.k)",
        "SELECT id FROM a WHERE x > (SELECT avg(y) FROM b)",
        "SELECT id FROM a WHERE x BETWEEN (SELECT min(y) FROM b) AND (SELECT max(z) - 1 FROM b)",
        "SELECT id FROM a p WHERE x >= (SELECT avg(x) FROM a q WHERE q.k = p.k)",
        "SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k AND y <> x) AS n FROM a",
        "SELECT id FROM a WHERE x = 0 OR EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND z IN (SELECT id FROM a))",
    ]);
}

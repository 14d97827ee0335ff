//! Joins that keep only totals of a side, for an aggregate that counts and adds.

use super::history::{TABLES, check};
use crate::{database, query, run, sqlstate};

const JOIN: &str = "FROM a JOIN b ON a.k = b.k";

#[test]
fn a_side_is_summed_only_if_nothing_else_needs_its_rows() {
    let db = database("memory://", TABLES);
    let views = [
        (
            format!("SELECT s, count(*), sum(y), avg(z), count(z) AS n {JOIN} GROUP BY s"),
            Some("right"),
        ),
        (format!("SELECT z, sum(x), sum(y) AS t {JOIN} GROUP BY z"), Some("left")),
        (format!("SELECT count(*) {JOIN}"), Some("left")),
        (format!("SELECT s, sum(y) FILTER (WHERE x > 2) {JOIN} GROUP BY s"), Some("right")),
        (
            format!("SELECT t, sum(n) FROM (SELECT s AS t, y AS n {JOIN}) j GROUP BY t"),
            Some("right"),
        ),
        ("SELECT s, sum(y) FROM a JOIN b ON id = b.k GROUP BY s".into(), Some("right")),
        (format!("SELECT s, sum(y), max(y) {JOIN} GROUP BY s"), None),
        (format!("SELECT s, sum(DISTINCT y) {JOIN} GROUP BY s"), None),
        (format!("SELECT s, sum(x * y) {JOIN} GROUP BY s"), None),
        (format!("SELECT s, sum(f) {JOIN} GROUP BY s"), None),
        (format!("SELECT s, y, sum(y) {JOIN} GROUP BY s, y"), None),
        (format!("SELECT s, sum(y) FILTER (WHERE y > 2) {JOIN} GROUP BY s"), None),
        (format!("SELECT s, sum(y) {JOIN} AND x < z GROUP BY s"), None),
        ("SELECT s, sum(y) FROM a LEFT JOIN b ON a.k = b.k GROUP BY s".into(), None),
    ];
    for (sql, side) in &views {
        let plan = query(&db, &format!("EXPLAIN CREATE MATERIALIZED VIEW v AS {sql}")).join("\n");
        let is_summed = |side: &&str| plan.contains(&format!("keeps totals of its {side} rows"));
        assert_eq!(["left", "right"].into_iter().find(is_summed), *side, "{sql}\n{plan}");
    }
    check(&Vec::from_iter(views.iter().map(|(sql, _)| sql.as_str())));
}

#[test]
fn totals_past_their_type_are_exact_and_overflow_only_where_the_query_does() {
    let totals = "SELECT city, count(*), count(n) AS known, sum(n), sum(d) AS price, avg(d)
                  FROM sale JOIN shop ON shop = shop.id GROUP BY city";
    let db = database(
        "memory://",
        &format!(
            "CREATE TABLE shop (id INTEGER PRIMARY KEY, city TEXT);
             CREATE TABLE sale (shop INTEGER, n INTEGER, d DECIMAL(4,2));
             CREATE MATERIALIZED VIEW v AS {totals};
             INSERT INTO sale VALUES (1, {max}, 99.99), (1, {max}, 99.99), (1, 5, NULL), (1, NULL, 0.03),
                 (2, {min}, -99.99), (2, {min}, -0.02), (NULL, 1, 1)",
            max = i64::MAX,
            min = i64::MIN
        ),
    );
    assert!(query(&db, "EXPLAIN MATERIALIZED VIEW v").join("").contains("keeps totals"));
    run(&db, "INSERT INTO shop VALUES (1, 'Oslo'), (2, 'Oslo')");
    assert_eq!(query(&db, "SELECT count, known, sum, price FROM v"), ["(6, 5, 3, 100.00)"]);
    assert_eq!(query(&db, "SELECT * FROM v"), query(&db, totals));

    run(&db, "UPDATE shop SET city = 'Rome' WHERE id = 2");
    for sql in ["SELECT * FROM v", totals] {
        assert_eq!(sqlstate(db.query(sql, ())), "22003", "{sql}");
    }
    run(&db, "DELETE FROM sale WHERE n > 5; DELETE FROM sale WHERE d = -0.02");
    assert_eq!(query(&db, "SELECT * FROM v"), query(&db, totals));
    assert_eq!(query(&db, "SELECT city, count FROM v"), ["(Oslo, 2)", "(Rome, 1)"]);
}

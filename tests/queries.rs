//! SELECT. The results in the scripts are PostgreSQL's.

mod limits;
mod subtotals;
mod unnesting;

use freshetdb::Database;

use crate::{database, query, run, sqlstate};

crate::scripts::scripts!("queries": clauses forms joins sets subqueries);

fn plan(db: &Database, sql: &str) -> String {
    query(db, &format!("EXPLAIN {sql}")).join("\n")
}

#[test]
fn a_constant_array_and_a_row_bound_reach_the_scan() {
    let db = database(
        "memory://",
        "CREATE TABLE t (id INTEGER PRIMARY KEY, c INTEGER); CREATE INDEX by_c ON t (c, id)",
    );
    let listed = plan(&db, "SELECT * FROM t WHERE id IN (1, 2)");
    for array in ["ARRAY[1, 2]", "'{1,2}'", "'{1,2}'::int[]"] {
        assert_eq!(plan(&db, &format!("SELECT * FROM t WHERE id = ANY({array})")), listed);
    }
    let page =
        |condition| plan(&db, &format!("SELECT * FROM t WHERE {condition} ORDER BY c, id LIMIT 5"));
    assert_eq!(page("(c, id) > (490, 5)"), page("c >= 490 AND (c > 490 OR c = 490 AND id > 5)"));
}

#[test]
fn a_pattern_and_its_escape_can_be_parameters() {
    let db = database("memory://", "CREATE TABLE t (s TEXT); INSERT INTO t VALUES ('a_'), ('ab')");
    let found = db.query("SELECT s FROM t WHERE s LIKE $1 ESCAPE $2", ("a!_", "!"));
    assert_eq!(crate::lines(found), ["(a_)"]);
}

#[test]
fn tables_are_joined_along_their_conditions_in_any_written_order() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER PRIMARY KEY, b INTEGER)");
    run(&db, "INSERT INTO t SELECT n, (n + 1) % 10 FROM generate_series(0, 9) n");
    let mut random = fastrand::Rng::with_seed(1);
    let mut tables: Vec<_> = (0..64).map(|n| format!("t t{n}")).collect();
    let mut links: Vec<_> = (1..64).map(|n| format!("t{}.b = t{n}.a", n - 1)).collect();
    random.shuffle(&mut tables);
    random.shuffle(&mut links);
    let (tables, links) = (tables.join(", "), links.join(" AND "));
    let sql = format!("SELECT t63.a FROM {tables} WHERE {links} AND t0.a = 2");
    assert!(!plan(&db, &sql).contains("NestedLoop"));
    assert_eq!(query(&db, &sql), ["(5)"]);
}

#[test]
fn subqueries_on_equalities_take_no_product() {
    let db =
        database("memory://", "CREATE TABLE t (a INTEGER, b INTEGER); INSERT INTO t VALUES (1, 2)");
    for subquery in [
        "EXISTS (SELECT 1 FROM t u WHERE u.a = t.a AND u.b > t.b)",
        "b = 1 OR a IN (SELECT b FROM t u)",
        "b NOT IN (SELECT b FROM t u WHERE u.a = t.a)",
        "b = (SELECT max(b / a) FROM t u WHERE u.a = t.a)",
        "b = (SELECT b FROM t u WHERE u.a = t.a ORDER BY b LIMIT 1)",
    ] {
        let plan = plan(&db, &format!("SELECT * FROM t WHERE {subquery}"));
        assert!(plan.contains("HashJoin") && !plan.contains("NestedLoop"), "{subquery}: {plan}");
    }
}

/// Visiting each pair that matches would take billions of steps.
#[test]
fn a_subquery_with_few_values_is_searched_once_for_each_row() {
    let db = database(
        "memory://",
        "CREATE TABLE t AS SELECT n % 2 AS a FROM generate_series(1, 100000) n",
    );
    for (rows, count) in [
        ("SELECT a FROM t WHERE EXISTS (SELECT 1 FROM t u WHERE u.a = t.a)", "(100000)"),
        ("SELECT a FROM t WHERE a NOT IN (SELECT a FROM t)", "(0)"),
        ("SELECT a FROM t INTERSECT SELECT a FROM t", "(2)"),
    ] {
        assert_eq!(query(&db, &format!("SELECT count(*) FROM ({rows}) s")), [count]);
    }
}

#[test]
fn a_full_join_needs_no_equality() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER); INSERT INTO t VALUES (1), (2)");
    let joined = query(&db, "SELECT * FROM t x FULL JOIN t y ON x.a < y.a");
    assert_eq!(joined, ["(1, 2)", "(2, NULL)", "(NULL, 1)"]);
}

#[test]
fn what_would_be_computed_twice_with_other_values_is_refused() {
    let db = database("memory://", "CREATE TABLE t (a FLOAT)");
    for sql in [
        "WITH r AS (SELECT random() AS x) SELECT * FROM r, r s",
        "SELECT (SELECT count(*) FROM t WHERE a < x) FROM (SELECT random() AS x FROM t) r",
    ] {
        assert_eq!(sqlstate(db.query(sql, ())), "0A000", "{sql}");
    }
}

#[test]
fn for_update_makes_a_conflict_of_another_write() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER); CREATE TABLE u (a INTEGER)");
    for (clause, other, outcome) in [
        ("FOR UPDATE", "INSERT INTO t VALUES (1)", Err("40001")),
        ("FOR SHARE NOWAIT", "DELETE FROM t", Err("40001")),
        ("FOR UPDATE", "INSERT INTO u VALUES (1)", Ok(())),
        ("", "INSERT INTO t VALUES (1)", Ok(())),
    ] {
        let mut session = db.session();
        session.run("BEGIN", ()).unwrap();
        session.run(&format!("SELECT * FROM t {clause}"), ()).unwrap();
        run(&db, other);
        session.run("INSERT INTO u VALUES (2)", ()).unwrap();
        let committed = session.run("COMMIT", ()).map(drop).map_err(|error| error.sqlstate());
        assert_eq!(committed, outcome, "{clause}, {other}");
    }
}

#[test]
fn a_view_maintains_the_subqueries_that_become_inner_joins() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER, b INTEGER)");
    let views = [
        "SELECT * FROM t WHERE b > (SELECT avg(b) FROM t)",
        "SELECT a, (SELECT count(*) FROM t) AS n FROM t",
        "SELECT * FROM t WHERE b = (SELECT max(b) FROM t u WHERE u.a = t.a)",
    ];
    for (place, view) in views.iter().enumerate() {
        run(&db, &format!("CREATE MATERIALIZED VIEW v{place} AS {view}"));
    }
    for write in [
        "INSERT INTO t VALUES (1, 1), (1, 5), (2, 3), (NULL, 9), (3, NULL)",
        "DELETE FROM t WHERE b > 4",
        "UPDATE t SET a = 1",
        "DELETE FROM t",
    ] {
        run(&db, write);
        for (place, view) in views.iter().enumerate() {
            assert_eq!(query(&db, &format!("SELECT * FROM v{place}")), query(&db, view), "{view}");
        }
    }
}

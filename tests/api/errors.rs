//! The positions of errors. In each text, `‸` stands before the place that is expected.

use freshetdb::{Database, Error};

use crate::{SALES, database};

#[track_caller]
fn check(marked: &str, state: &str, run: impl Fn(&Database, &str) -> Option<Error>) {
    let (before, sql) = (marked.split_once('‸').unwrap().0, marked.replace('‸', ""));
    let error = run(&database("memory://", SALES), &sql).expect(marked);
    let line = before.split('\n').count();
    let column = before.rsplit('\n').next().unwrap().chars().count() + 1;
    let position = error.position().map(|at| (at.offset, at.line, at.column));
    assert_eq!(
        (error.sqlstate(), position),
        (state, Some((before.len(), line, column))),
        "{marked}: {error}"
    );
}

const STATEMENTS: &[(&str, &str)] = &[
    ("‸SELEC 1", "42601"),
    ("SELECT 'é',\n  'é' FROM orders WHERE ‸)", "42601"),
    ("SELECT * FROM orders WHERE‸ ", "42601"),
    ("SELECT 1, ‸'open", "42601"),
    ("SELECT ?, ‸:a", "42601"),
    ("SELECT ‸$0", "42601"),
    ("SAVEPOINT a ‸b", "42601"),
    ("CHECKPOINT ‸now", "42601"),
    ("CREATE TABLE t (n INTEGER ‸7)", "42601"),
    ("SELECT nothing FROM ‸nothing", "42P01"),
    ("SELECT 1 FROM orders JOIN ‸public.\"No\" ON true", "42P01"),
    ("INSERT INTO ‸Nothing VALUES (1)", "42P01"),
    ("DROP TABLE orders, ‸nothing CASCADE", "42P01"),
    ("SELECT 'nothing', 1 AS nothing FROM orders WHERE ‸nothing = 1", "42703"),
    ("SELECT s.sum, ‸o.sum FROM sales s, orders o", "42703"),
    ("SELECT amount FROM orders UNION SELECT ‸amount FROM sales", "42703"),
    ("SELECT ‸nothing FROM orders WHERE id = 1", "42703"),
    ("INSERT INTO orders (id, ‸nothing) VALUES (1, 2)", "42703"),
    ("UPDATE orders SET ‸nothing = 1", "42703"),
    ("SELECT sales.region, ‸region FROM sales, orders", "42702"),
    ("SELECT amount, abs(‸Amount(1)) FROM orders", "42883"),
];

#[test]
fn an_error_points_at_the_syntax_or_the_name() {
    for (marked, state) in STATEMENTS {
        check(marked, state, |db, sql| db.execute(sql, ()).err());
    }
    check("SELECT ?, ‸nothing FROM orders", "42703", |db, sql| db.prepare(sql).err());
    assert_eq!(database("memory://", "").execute("SELECT 1 / 0", ()).unwrap_err().position(), None);
}

#[test]
fn in_a_script_it_points_into_the_script() {
    let start = "-- é\nSELECT 'é;\n'; /* none */ ; SELECT 2;  ";
    for (marked, state) in STATEMENTS.iter().chain(&[("‸SELECT 1 / 0", "22012")]) {
        check(&format!("{start}{marked}"), state, |db, sql| db.execute_script(sql).err());
    }
    let in_transaction = |db: &Database, sql: &str| db.begin().unwrap().execute_script(sql).err();
    check("SELECT 1;\n SELECT\n ‸nothing; SELECT 2", "42703", in_transaction);
}

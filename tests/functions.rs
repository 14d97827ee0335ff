//! Scalar functions. Those that PostgreSQL has are also compared with it, in the CLI's tests.

use std::time::Duration;

use freshetdb::Database;

use crate::{database, lines, query, sqlstate};

crate::scripts::scripts!("functions": calls dates decimals frames json numbers text);

#[test]
fn a_parameter_is_read_as_the_type_that_its_function_needs() {
    let db = Database::open("memory://").unwrap();
    let sql =
        "SELECT year($1), json_extract($2, $3), vec_norm($4), lpad($5, $6, '0'), round($7, $6)";
    let arguments = ("2020-05-06", r#"{"a": "b"}"#, "$.a", vec![3f32, 4.0], "7", 2, 0.125);
    assert_eq!(lines(db.query(sql, arguments)), ["(2020, b, 5, 07, 0.13)"]);
}

#[test]
fn a_call_that_fits_no_form_is_told_the_forms() {
    let error = Database::open("memory://").unwrap().query("SELECT lpad(1, 2)", ()).err().unwrap();
    let message = "there is no function lpad(INTEGER, INTEGER). It takes (TEXT, INTEGER [, TEXT])";
    assert_eq!(error.to_string(), message);
}

#[test]
fn a_timeout_ends_a_sleep() {
    let db = Database::open("memory://").unwrap();
    let sleep = db.prepare("SELECT sleep(1000000)").unwrap().timeout(Duration::from_millis(20));
    assert_eq!(sqlstate(db.query(&sleep, ())), "57014");
}

#[test]
fn a_chain_of_json_operators_has_a_limit() {
    let db = Database::open("memory://").unwrap();
    let chain = |links| format!("SELECT '[]'::json{}", " -> 0".repeat(links));
    assert_eq!(query(&db, &chain(100)), ["(NULL)"]);
    assert_eq!(sqlstate(db.query(&chain(500), ())), "54000");
}

#[test]
fn a_timestamp_column_beside_now_is_tested_by_the_scan() {
    let db = database("memory://", "CREATE TABLE t (at TIMESTAMP)");
    for condition in ["at > now() - INTERVAL '1 day'", "at BETWEEN date_sub(now(), 1) AND now()"] {
        let plan = query(&db, &format!("EXPLAIN SELECT * FROM t WHERE {condition}")).join("\n");
        assert!(plan.contains("WHERE at >"), "{plan}");
    }
}

#[test]
fn a_float_becomes_the_decimal_that_it_is_written_as() {
    let db = database("memory://", "CREATE TABLE t (id INTEGER PRIMARY KEY, d DECIMAL(20,2))");
    let amount = 12345678901234.56f64;
    for sql in [
        "INSERT INTO t VALUES (1, $1)",
        "INSERT INTO t SELECT 2, $1",
        "INSERT INTO t SELECT 3, x::decimal FROM (VALUES ($1::float)) v(x)",
        "INSERT INTO t VALUES (4, 0::decimal(3,2) + $1)",
        "UPDATE t SET d = d - $1 + $1 WHERE id = 1",
        "UPDATE t SET d = $1 WHERE id = 2",
    ] {
        db.execute(sql, [amount]).unwrap();
    }
    let found = db.query("SELECT d, count(*) FROM t WHERE d = $1 GROUP BY d", [amount]);
    assert_eq!(lines(found), ["(12345678901234.56, 4)"]);
}

#[test]
fn a_decimal_that_no_float_holds_is_told_to_be_cast() {
    let db = Database::open("memory://").unwrap();
    let row = db.query("SELECT 1::decimal / 3", ()).unwrap().next().unwrap().unwrap();
    let error = row.get::<f64>(0).unwrap_err().to_string();
    assert!(error.contains("Cast it to FLOAT"), "{error}");
}

//! What a statement takes and gives, before it is run.

use freshetdb::{Session, SqlType};

use crate::{database, query, sqlstate};

const TABLE: &str =
    "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, price DECIMAL(8,2), ratio FLOAT,
    day DATE, at TIMESTAMPTZ, tag UUID, flag BOOLEAN, ids INTEGER[], raw BYTES, span INTERVAL)";

/// As `INTEGER, TEXT -> id INTEGER`.
fn described(session: &mut Session, sql: &str, given: &[Option<SqlType>]) -> String {
    let found = session.describe(sql, given).unwrap_or_else(|error| panic!("{sql}: {error}"));
    let types = Vec::from_iter(found.parameters().iter().map(SqlType::to_string));
    let columns = found.columns().iter().map(|it| format!("{} {}", it.name(), it.sql_type()));
    format!("{} -> {}", types.join(", "), Vec::from_iter(columns).join(", ")).trim().into()
}

#[test]
fn a_parameter_has_the_type_of_where_it_stands() {
    let db = database("memory://", TABLE);
    let (mut session, mut wrong) = (db.session(), Vec::new());
    for (sql, expected) in [
        ("SELECT name FROM t WHERE id = $1", "INTEGER -> name TEXT"),
        (
            "SELECT $1 AS a, $2::date AS b, $3 + 1 AS c",
            "TEXT, DATE, INTEGER -> a TEXT, b DATE, c INTEGER",
        ),
        (
            "SELECT id FROM t WHERE price > $1 AND ratio < $2 AND $3 = tag",
            "DECIMAL, FLOAT, UUID -> id INTEGER",
        ),
        (
            "SELECT id FROM t WHERE at BETWEEN $1 AND $2 OR day IN ($3, $4)",
            "TIMESTAMPTZ, TIMESTAMPTZ, DATE, DATE -> id INTEGER",
        ),
        (
            "SELECT id FROM t WHERE id = ANY($1) AND name LIKE $2 LIMIT $3 OFFSET $4",
            "INTEGER[], TEXT, INTEGER, INTEGER -> id INTEGER",
        ),
        (
            "SELECT id FROM t WHERE flag = $1 AND raw = $2 AND span < $3 AND $4",
            "BOOLEAN, BYTES, INTERVAL, BOOLEAN -> id INTEGER",
        ),
        (
            "SELECT coalesce(ratio, $1) AS r, substr(name, $2) AS s FROM t",
            "FLOAT, INTEGER -> r FLOAT, s TEXT",
        ),
        (
            "SELECT date_trunc($1, at) AS d FROM t WHERE EXISTS (SELECT 1 FROM t WHERE day = $2)",
            "TEXT, DATE -> d TIMESTAMPTZ",
        ),
        (
            "INSERT INTO t (price, id) VALUES ($1, $2), ($3, $4 + 1) RETURNING price",
            "DECIMAL, INTEGER, DECIMAL, INTEGER -> price DECIMAL(8,2)",
        ),
        (
            "INSERT INTO t (id, ids) SELECT $1, $2 ON CONFLICT (id) DO UPDATE SET day = $3",
            "INTEGER, INTEGER[], DATE ->",
        ),
        ("UPDATE t SET ratio = ratio + $1, tag = $2 WHERE id = $3", "FLOAT, UUID, INTEGER ->"),
        ("DELETE FROM t WHERE at < $1 RETURNING id", "TIMESTAMPTZ -> id INTEGER"),
        ("EXPLAIN SELECT * FROM t WHERE day = $1", "DATE -> QUERY PLAN TEXT"),
        ("INSERT INTO t (id) VALUES (7)", "->"),
        ("CREATE USER app PASSWORD $1", "TEXT ->"),
        ("SHOW TABLES", "-> table_name TEXT"),
        ("SELECT id FROM t AS OF VERSION $1", "INTEGER -> id INTEGER"),
        ("SELECT id FROM t AS OF TIMESTAMP $1 WHERE day = $2", "TIMESTAMPTZ, DATE -> id INTEGER"),
        ("BEGIN", "->"),
        ("VACUUM ANALYZE t", "->"),
    ] {
        let found = described(&mut session, sql, &[]);
        wrong.extend((found != expected).then(|| format!("{sql}: {found}")));
    }
    assert_eq!(wrong, [""; 0]);
    let given = [Some(SqlType::Float), None, Some(SqlType::Date)];
    assert_eq!(
        described(&mut session, "SELECT $1 AS a FROM t WHERE id = $2", &given),
        "FLOAT, INTEGER -> a FLOAT"
    );
    assert_eq!(sqlstate(session.describe("SELECT nothing FROM t WHERE id = $1", &[])), "42703");
    assert_eq!(
        (query(&db, "SELECT count(*) FROM t"), session.in_transaction()),
        (vec!["(0)".into()], false)
    );
}

#[test]
fn a_transaction_is_described_as_it_stands() {
    let mut session = database("memory://", "").session();
    session
        .execute_script("BEGIN; CREATE TABLE own (day DATE) WITH (fillfactor = 100); ANALYZE own")
        .unwrap();
    assert_eq!(described(&mut session, "INSERT INTO own VALUES ($1)", &[]), "DATE ->");
    let names: (String, String) =
        session.query_one("SELECT current_schema, 1::pg_catalog.text", ()).unwrap();
    assert_eq!(names, ("public".into(), "1".into()));
    session.fail();
    assert!(session.has_failed() && session.transaction().is_some());
    assert_eq!(sqlstate(session.describe("SELECT 1", &[])), "25P02");
    assert_eq!(described(&mut session, "ROLLBACK", &[]), "->");
}

//! Values, and the changes of rows.

use super::{Pair, rows};

/// It is too large and too random to stay in its row.
const LARGE: &str = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 400) n)";

#[test]
fn each_type_comes_the_same_by_snapshot_and_by_log() {
    // PostgreSQL's type and a value, and then Freshet's type and the value, if that prints otherwise.
    let cases = [
        ("bool", "t", "BOOLEAN", "true"),
        ("int2", "-32768", "INTEGER", ""),
        ("int8", "9223372036854775807", "INTEGER", ""),
        ("oid", "4294967295", "INTEGER", ""),
        ("float4", "1.1", "FLOAT", ""),
        ("float8", "0.30000000000000004", "FLOAT", ""),
        ("float8", "-Infinity", "FLOAT", ""),
        ("float8", "NaN", "FLOAT", ""),
        ("numeric(10,2)", "-12.50", "DECIMAL(10,2)", ""),
        ("numeric", "12345678901234567890.123456789", "DECIMAL", ""),
        ("numeric(60,30)", "1.5", "DECIMAL", ""),
        ("text", "é\t\\N \"😀\"", "TEXT", ""),
        ("varchar(5)", "", "TEXT", ""),
        ("char(3)", "a  ", "TEXT", ""),
        ("bytea", "\\x00ff", "BYTES", ""),
        ("uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "UUID", ""),
        ("json", "{\"b\" :1, \"a\": null}", "JSON", ""),
        ("jsonb", "{\"a\": [1, 2.50]}", "JSON", ""),
        ("date", "0001-01-01", "DATE", ""),
        ("time", "24:00:00", "TIME", ""),
        ("timestamp", "2024-02-29 13:45:00.000001", "TIMESTAMP", ""),
        ("timestamptz", "1900-01-01 02:00:00+02", "TIMESTAMPTZ", "1900-01-01 00:00:00+00"),
        ("interval", "-1 years -2 mons +3 days -04:05:06.5", "INTERVAL", ""),
        ("int[]", "{1,NULL,3}", "INTEGER[]", ""),
        ("text[]", "{\"a,b\",\"NULL\",\"\",\"\\\"\"}", "TEXT[]", ""),
        ("numeric(4,1)[]", "{1.5}", "DECIMAL(4,1)[]", ""),
        ("bytea[]", "{\"\\\\x01\"}", "BYTES[]", ""),
        ("mood", "fine", "TEXT", ""),
        ("mood[]", "{fine}", "TEXT[]", ""),
        ("price", "3.10", "DECIMAL(6,2)", ""),
        ("inet", "10.0.0.0/8", "TEXT", ""),
        ("int4range", "[1,5)", "TEXT", ""),
        ("timetz", "01:02:03+04", "TEXT", ""),
    ];
    let list = |item: &dyn Fn(usize) -> String| Vec::from_iter((0..cases.len()).map(item));
    let columns = list(&|n| format!("c{n} {}", cases[n].0)).join(", ");
    let values = list(&|n| format!("'{}'", cases[n].1)).join(", ");
    let insert = format!("INSERT INTO t VALUES ({values}); INSERT INTO t DEFAULT VALUES;");
    let setup = format!(
        "CREATE TYPE mood AS ENUM ('fine'); CREATE DOMAIN price AS numeric(6,2);
         CREATE TABLE t ({columns}); ALTER TABLE t REPLICA IDENTITY FULL; {insert}
         ALTER DATABASE shop SET DateStyle = 'German'; ALTER DATABASE shop SET bytea_output = 'escape';
         ALTER DATABASE shop SET IntervalStyle = 'sql_standard'; ALTER DATABASE shop SET extra_float_digits = -3"
    );
    let Some(pair) = Pair::start("the source's types", &setup, "tables = 't'") else { return };
    let row = list(&|n| if cases[n].3.is_empty() { cases[n].1 } else { cases[n].3 }.into());
    let both = format!("{}\n{}\n", row.join("|"), list(&|_| "NULL".into()).join("|"));
    pair.await_rows("SELECT * FROM t", &both);
    let table = pair.db.table("t").unwrap().unwrap();
    let types = table.columns().iter().map(|it| it.sql_type().to_string());
    assert_eq!(Vec::from_iter(types), list(&|n| cases[n].2.into()));

    pair.pg.sql(&insert);
    pair.await_rows("SELECT * FROM t", &both.repeat(2));
    // With no key, a row is found by all its values.
    pair.pg.sql("DELETE FROM t WHERE ctid IN ('(0,1)', '(0,2)')");
    pair.await_rows("SELECT * FROM t", &both);
    assert_eq!(pair.pg.snapshots(), 1);
}

#[test]
fn every_replica_identity_keeps_large_values_that_an_update_leaves_alone() {
    let tables = ["by_key", "by_index", "whole", "bag"];
    let mut setup = String::new();
    for table in tables {
        setup += &format!(
            "CREATE TABLE {table} (id int NOT NULL, code text NOT NULL, n int, large text);
             INSERT INTO {table} SELECT i, 'c' || i, 0, i || {LARGE} FROM generate_series(1, 4) i;"
        );
    }
    setup += "ALTER TABLE by_key ADD PRIMARY KEY (id);
        ALTER TABLE by_index ADD PRIMARY KEY (id); CREATE UNIQUE INDEX code ON by_index (code) INCLUDE (n);
        ALTER TABLE by_index REPLICA IDENTITY USING INDEX code;
        ALTER TABLE whole ADD PRIMARY KEY (id), REPLICA IDENTITY FULL;
        ALTER TABLE bag REPLICA IDENTITY FULL;
        CREATE TABLE nothing (n int); ALTER TABLE nothing REPLICA IDENTITY NOTHING";
    let options = format!("tables = '{}', insert_only = 'nothing'", tables.join(", "));
    let Some(pair) = Pair::start("replica identities", &setup, &options) else { return };
    pair.await_status("running", "");
    for script in [
        "UPDATE @ SET n = 1".into(),
        "UPDATE @ SET id = id + 10, code = code || 'x' WHERE id < 3; DELETE FROM @ WHERE id = 3".into(),
        format!(
            "BEGIN; INSERT INTO @ VALUES (3, 'c3', 2, {LARGE}); UPDATE @ SET n = NULL WHERE id = 3;
             UPDATE @ SET id = 5, code = 'c5' WHERE id = 4; UPDATE @ SET id = 4, code = 'c4' WHERE id = 3;
             SAVEPOINT a; DELETE FROM @; ROLLBACK TO a; COMMIT"
        ),
        "BEGIN; UPDATE @ SET n = 7; TRUNCATE @; INSERT INTO @ VALUES (4, 'c4'); COMMIT".into(),
    ] {
        for table in tables {
            pair.pg.sql(&script.replace('@', table));
        }
        for table in tables {
            pair.await_same(&format!("SELECT id, code, n, md5(large) FROM {table}"));
        }
    }
    pair.pg.sql(
        "INSERT INTO bag SELECT bag.* FROM bag, generate_series(1, 3);
         DELETE FROM bag WHERE ctid = '(0,1)'; UPDATE bag SET n = 1 WHERE ctid = '(0,2)';
         INSERT INTO nothing VALUES (1), (1); UPDATE nothing SET n = 2; INSERT INTO nothing VALUES (3)",
    );
    pair.await_rows("SELECT * FROM nothing", "1\n1\n3");
    assert_eq!(rows(&pair.db, "SELECT n FROM bag ORDER BY n"), "1\nNULL\nNULL");
    assert_eq!(pair.pg.snapshots(), 1);
}

#[test]
fn a_transaction_that_is_larger_than_memory_is_one_commit() {
    let Some(pg) = super::Upstream::start("a large transaction") else { return };
    pg.sql("CREATE TABLE t (id int PRIMARY KEY, body text)");
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?memory_limit=8MB", folder.path().display());
    let pair = Pair::on(pg, &location, "tables = 't'");
    pair.await_status("running", "");
    pair.pg.sql(&format!(
        "BEGIN; INSERT INTO t SELECT i, {LARGE} FROM generate_series(1, 1000) i;
         UPDATE t SET id = -id WHERE id < 10; DELETE FROM t WHERE id > 990; COMMIT"
    ));
    let summary = "SELECT count(*), sum(id), sum(length(body)) FROM t";
    let whole = pair.pg.sql(summary);
    super::await_text(&whole, || {
        let seen = rows(&pair.db, summary);
        assert!(seen == whole || seen == "0|NULL|NULL", "{seen}");
        seen
    });
    assert_eq!(pair.pg.snapshots(), 1);
}

#[test]
fn a_value_that_does_not_fit_stops_the_source_until_one_of_the_ways_out_is_taken() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY, n numeric, due date, a int[], large text)";
    let Some(pair) = Pair::start("unfit values", setup, "tables = 't'") else { return };
    pair.await_status("running", "");
    pair.pg.sql("INSERT INTO t VALUES (1, 'NaN')");
    pair.await_status("failed", "\"public\".\"t\".\"n\"");
    pair.while_paused("UPDATE t SET n = 1");
    pair.await_same("SELECT * FROM t");

    pair.pg.sql("UPDATE t SET large = repeat('x', 64 * 1024 * 1024 + 1)");
    pair.await_status("failed", "\"large\" is over the limit of 64 MiB");
    pair.while_paused("UPDATE t SET large = 'x'");
    pair.await_same("SELECT * FROM t");

    pair.pg.sql("INSERT INTO t VALUES (2, 2, 'infinity')");
    pair.await_status("failed", "clamp_infinity = true");
    pair.run("ALTER SOURCE s SET (clamp_infinity = true)");
    pair.await_rows("SELECT due FROM t", "NULL\n9999-12-31");

    pair.pg.sql("INSERT INTO t VALUES (3, 3, '10000-01-01', '{{1},{2}}'), (4, 4, '0044-03-15 BC', '[0:0]={1}')");
    pair.await_status("failed", "\"due\": ");
    pair.run("ALTER SOURCE s SET (text_columns = 't.due')");
    pair.await_status("failed", "\"a\": ");
    pair.run("ALTER SOURCE s SET (text_columns = 't.due, t.a')");
    pair.await_same("SELECT * FROM t");
}

#[test]
fn a_publication_chooses_tables_columns_and_rows() {
    let setup = r#"CREATE SCHEMA "A b"; CREATE TABLE "A b"."it's; ""x""" ("Select" int PRIMARY KEY, "a.b" text);
        CREATE TABLE t (id int PRIMARY KEY, n int, hidden text, twice int GENERATED ALWAYS AS (n * 2) STORED);
        CREATE TABLE later (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED);
        INSERT INTO t VALUES (1, 1), (20, 2); INSERT INTO later VALUES (1)"#;
    let Some(pair) = Pair::start("publications", setup, r#"publication = 'Our ''p'''"#) else {
        return;
    };
    if pair.pg.sql("SELECT current_setting('server_version_num')::int < 150000") == "t" {
        return super::skip("publications", "PostgreSQL is older than 15");
    }
    pair.await_status("retrying", "no publication \"Our 'p'\"");
    let odd = r#""A b"."it's; ""x""""#;
    pair.pg.sql(&format!(
        r#"CREATE PUBLICATION "Our 'p'" FOR TABLE {odd}, t (id, n) WHERE (id > 10)"#
    ));
    pair.await_rows("SELECT * FROM t", "20|2");
    pair.pg.sql(&format!("UPDATE t SET id = 22 - id; INSERT INTO {odd} VALUES (1, 'x')"));
    pair.await_rows("SELECT * FROM t", "21|1");
    pair.await_same(&format!(r#"SELECT "Select", "a.b" FROM {odd}"#));

    pair.pg.sql(
        r#"ALTER PUBLICATION "Our 'p'" SET TABLE later, t (id, n); INSERT INTO later VALUES (2)"#,
    );
    pair.await_rows("SELECT * FROM later", "1\n2");
    pair.await_same("SELECT id, n FROM t");
    pair.await_status("running", "no longer published: A b.");
    pair.run("DROP SOURCE s");
    super::await_text("0|1", || pair.pg.leftovers());
}

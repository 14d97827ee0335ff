//! EXPLAIN MATERIALIZED VIEW.

use freshetdb::Database;

use super::all;
use crate::{database, run};

const VIEW: &str =
    "MATERIALIZED VIEW v AS SELECT a.k, count(*) FROM a JOIN b ON a.k = b.k GROUP BY a.k";

fn explain(db: &Database, what: &str) -> Vec<String> {
    let rows = db.query(&format!("EXPLAIN {what}"), ()).unwrap();
    rows.map(|row| row.unwrap().get(0).unwrap()).collect()
}

/// Each line up to the end of its first word, and whether it gives a size.
fn shape(lines: &[String]) -> Vec<(&str, bool)> {
    let end = |line: &str| {
        let start = line.find(char::is_alphabetic).unwrap();
        line[start..].find([':', ' ']).map_or(line.len(), |end| start + end)
    };
    lines.iter().map(|line| (&line[..end(line)], line.contains("[state: "))).collect()
}

#[test]
fn it_draws_the_circuit_with_its_sizes_and_loads_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), "CREATE TABLE a (k INTEGER); CREATE TABLE b (k INTEGER)");
    let planned = explain(&db, &format!("CREATE {VIEW}"));
    run(
        &db,
        &format!(
            "CREATE {VIEW}; INSERT INTO a SELECT * FROM generate_series(1, 2000); INSERT INTO b VALUES (1)"
        ),
    );
    let measured = explain(&db, "MATERIALIZED VIEW v");
    let stateful = shape(&measured).into_iter().filter(|(_, has_size)| *has_size);
    let stateful = stateful.map(|(line, _)| line.trim_start());
    assert_eq!(Vec::from_iter(stateful), ["└─ Aggregate", "└─ Join"], "{measured:#?}");
    let from =
        |source: &str| measured.iter().find(|line| line.ends_with(source)).unwrap().trim_start();
    assert_eq!([from(": a"), from(": b")], ["│  └─ Source: a", "└─ Source: b"]);
    assert!(measured.iter().any(|line| line.contains("oin") && line.ends_with(" KB]")));
    let unsized_lines = measured.iter().map(|line| line.split(" [state: ").next().unwrap());
    assert_eq!(planned, Vec::from_iter(unsized_lines));
    db.close().unwrap();

    let db = database(folder.path(), "");
    let remark = "The state is on disk until a change needs it".to_owned();
    for _and_it_stays_there in 0..2 {
        assert_eq!(
            explain(&db, "MATERIALIZED VIEW v"),
            [&planned[..], std::slice::from_ref(&remark)].concat()
        );
    }
    run(&db, "INSERT INTO b VALUES (1)");
    assert_eq!(shape(&explain(&db, "MATERIALIZED VIEW v")), shape(&measured));
    assert_eq!(all(&db, "v"), ["(1, 2)"]);
}

#[test]
fn it_writes_constants_as_sql_does() {
    let db = database("memory://", "CREATE TABLE t (at TIMESTAMP, s TEXT, d DECIMAL(4,2))");
    let lines = explain(
        &db,
        "CREATE MATERIALIZED VIEW v AS SELECT a.at + INTERVAL '90' SECOND, count(*) FROM t a JOIN t b ON a.d < b.d + 1.5
         WHERE a.s = 'it''s' AND b.at > '2024-01-01' GROUP BY 1",
    )
    .join("\n");
    for part in [
        "(a.at + INTERVAL '00:01:30')",
        "count(1)",
        "(b.d + 1.5)",
        "= 'it''s'",
        "> '2024-01-01 00:00:00'",
    ] {
        assert!(lines.contains(part), "no {part} in\n{lines}");
    }
}

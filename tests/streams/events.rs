//! Appending JSON events and serde values, to streams and to tables.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, SystemTime};

use freshet_connectors::Import;
use freshetdb::Database;
use serde::Serialize;
use serde_json::json;

use super::count;
use crate::{database, query, run, sqlstate};

/// What a column of a type makes of a JSON value.
fn stored(sql_type: &str, json: &str) -> freshetdb::Result<String> {
    let db = database("memory://", &format!("CREATE TABLE t (v {sql_type})"));
    db.append_json("t", format!("{{\"v\": {json}}}"))?;
    db.query_one("SELECT coalesce(v::text, 'NULL') FROM t", ())
}

#[test]
fn values_become_their_columns_types() {
    for (sql_type, json, text) in [
        ("INTEGER", "9007199254740993", "9007199254740993"),
        ("INTEGER", "2.0e2", "200"),
        ("INTEGER", r#""12""#, "12"),
        ("DECIMAL(30, 20)", "0.12345678901234567891", "0.12345678901234567891"),
        ("FLOAT", "-1", "-1"),
        ("TEXT", r#""a\n\u00e9""#, "a\né"),
        ("TEXT", "1.50", "1.50"),
        ("BOOLEAN", "true", "true"),
        ("JSON", r#"{"b": [1.0]}"#, r#"{"b": [1.0]}"#),
        ("JSON", r#""text""#, r#""text""#),
        ("JSON", "null", "NULL"),
        ("INTEGER[]", "[1, null, 3]", "{1,NULL,3}"),
        ("TEXT[]", "[]", "{}"),
        ("TIMESTAMP[]", "[0]", r#"{"1970-01-01 00:00:00"}"#),
        ("VECTOR(2)", "[1, 0.5]", "[1,0.5]"),
        ("BYTEA", "[0, 255]", r"\x00ff"),
        ("DATE", r#""2024-02-29""#, "2024-02-29"),
        ("TIMESTAMP", r#""2024-01-01T02:00:00.25+02:00""#, "2024-01-01 00:00:00.25"),
        ("TIMESTAMP", r#""2024-01-01t00:00:00.000001000z""#, "2024-01-01 00:00:00.000001"),
        ("TIMESTAMP", "1704067200123", "2024-01-01 00:00:00.123"),
        ("TIMESTAMP", "1.7040672001234e12", "2024-01-01 00:00:00.1234"),
        ("TIMESTAMPTZ", "-1000", "1969-12-31 23:59:59+00"),
    ] {
        assert_eq!(stored(sql_type, json).as_deref(), Ok(text), "{json} as {sql_type}");
    }
}

#[test]
fn a_value_that_does_not_fit_is_an_error_that_names_its_field() {
    for (sql_type, json, code) in [
        ("INTEGER", "1.5", "22P02"),
        ("INTEGER", "9223372036854775808", "22003"),
        ("INTEGER", "true", "42804"),
        ("INTEGER", "[1]", "42804"),
        ("INTEGER[]", "[[1]]", "42804"),
        ("BOOLEAN", "1", "42804"),
        ("TEXT", "{}", "42804"),
        ("TEXT", r#""\ud800""#, "22P02"),
        ("VARCHAR(2)", r#""abc""#, "22001"),
        ("TEXT NOT NULL", "null", "23502"),
        ("BYTEA", "[256]", "42804"),
        ("VECTOR(2)", "[1]", "22000"),
        ("DATE", "19000", "42804"),
        ("TIMESTAMP", r#""yesterday evening""#, "22007"),
        ("TIMESTAMP", "1704067200000000", "22008"),
        ("TIMESTAMP", "1e300", "22008"),
    ] {
        let error = stored(sql_type, json).unwrap_err();
        let message = error.to_string();
        assert_eq!((error.sqlstate(), error.row()), (code, Some(0)), "{message}");
        assert!(message.starts_with("event 1: ") && message.contains("\"v\""), "{message}");
    }
}

#[test]
fn fields_go_to_columns_by_name_and_by_path() {
    let db = database(
        "memory://",
        r#"CREATE TABLE t (id SERIAL, name TEXT DEFAULT 'none', "at.city" TEXT, at JSON)"#,
    );
    let lines = r#"{"name": "a", "other": [1], "at": {"CITY": "Oslo"}}
        {"NAME": "wrong", "n\u0061me": null, "at.city": "Rome"} {}"#;
    assert_eq!(db.append_json("t", lines), Ok(3));
    assert_eq!(db.append_json("t", br#" [{"Name": "b", "at": 1}, {"id": 9}] "#), Ok(2));
    assert_eq!((db.append_json("t", ""), db.append_json("t", "[]")), (Ok(0), Ok(0)));
    let rows = [
        r#"(1, a, Oslo, {"CITY": "Oslo"})"#,
        "(2, NULL, Rome, NULL)",
        "(3, none, NULL, NULL)",
        "(4, b, NULL, 1)",
        "(9, none, NULL, NULL)",
    ];
    assert_eq!(query(&db, "SELECT * FROM t"), rows);
}

#[test]
fn one_bad_event_is_named_and_none_is_written() {
    let table = r#"CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER CHECK (n > 0), "a.b" TEXT);
        CREATE STREAM s (id INTEGER, at TIMESTAMP DEFAULT '2024-01-01', WATERMARK FOR at AS at)"#;
    let db = database("memory://", table);
    let good = String::from_iter((0..5000).map(|id| format!("{{\"id\": {id}}}\n")));
    for (relation, bad, part) in [
        ("t", r#"{"id": 7}"#, "already has a row"),
        ("t", r#"{"n": 1}"#, "column \"id\": NULL is not allowed"),
        ("t", r#"{"id": -1, "n": 0}"#, "check constraint"),
        ("t", r#"{"id": -1, "a": "b"}"#, "field \"a\": columns look inside it"),
        ("t", r#"{"key": 1}"#, "none of its fields is named as a column"),
        ("t", "12", "an event is a JSON object"),
        ("t", r#"{"id": "#, "malformed: EOF while parsing a value at line 5001"),
        ("s", r#"{"at": "2999-01-01"}"#, "column \"at\": 2999-01-01 00:00:00 is in the future"),
    ] {
        let error = db.append_json(relation, format!("{good}{bad}")).unwrap_err();
        let message = error.to_string();
        assert!(message.starts_with("event 5001: ") && message.contains(part), "{message}");
        assert_eq!((error.row(), count(&db, relation)), (Some(5000), 0));
    }
    assert_eq!(sqlstate(db.append_json("t", b"{\"id\": 1, \"a.b\": \"\xff\"}")), "22P02");
    assert_eq!(sqlstate(db.append_json("s_late", "{}")), "42809");
    assert_eq!(sqlstate(db.append_json("missing", "{}")), "42P01");
    let deep = format!("{{\"id\": {}1{}}}", "[".repeat(100_000), "]".repeat(100_000));
    assert_eq!(sqlstate(db.append_json("t", deep)), "42804");
}

#[derive(Serialize)]
enum Unit {
    Celsius,
}

#[derive(Serialize)]
struct Reading {
    id: u128,
    at: SystemTime,
    took: Duration,
    unit: Unit,
    values: Vec<f64>,
    mean: Option<f32>,
    labels: BTreeMap<i32, char>,
}

#[test]
fn serde_values_lose_nothing() {
    let table = "CREATE TABLE t (id NUMERIC, at TIMESTAMP, took INTERVAL, unit TEXT, \"values\" FLOAT[], mean FLOAT, labels JSON)";
    let db = database("memory://", table);
    let reading = Reading {
        id: 1 << 100,
        at: SystemTime::UNIX_EPOCH + Duration::from_micros(1_000_001),
        took: Duration::from_millis(1500),
        unit: Unit::Celsius,
        values: vec![0.1, f64::NEG_INFINITY],
        mean: Some(f32::NAN),
        labels: [(1, 'a')].into(),
    };
    fn is_send<T: Send>(future: T) -> T {
        future
    }
    assert_eq!(
        futures::executor::block_on(is_send(db.append_events_async("t", [&reading]))),
        Ok(1)
    );
    let row = r#"(1267650600228229401496703205376, 1970-01-01 00:00:01.000001, 00:00:01.5, Celsius, {0.1,-Infinity}, NaN, {"1":"a"})"#;
    assert_eq!(query(&db, "SELECT * FROM t"), [row]);

    let unnamed = db.append_events("t", [(1, 2)]).unwrap_err();
    assert_eq!(
        unnamed.to_string(),
        "event 1: its fields have no names. An event is a struct or a map"
    );
    let mut transaction = db.begin().unwrap();
    assert_eq!(transaction.append_events("t", [json!({"id": 1})]), Ok(1));
    assert_eq!(transaction.append_json("t", r#"{"id": 2}"#), Ok(1));
    assert_eq!(sqlstate(transaction.append_events("t", [BTreeMap::from([((1, 2), 3)])])), "22000");
    assert_eq!((sqlstate(transaction.commit()), count(&db, "t")), ("25P02", 1));
}

#[test]
fn a_stream_takes_a_csv_import() {
    let db = database(
        "memory://",
        "CREATE STREAM s (id INTEGER PRIMARY KEY, at TIMESTAMP, WATERMARK FOR at AS at)",
    );
    let import = |text: &str| {
        Import::new()
            .run(&db, "s", text.as_bytes())
            .map(|it| (it.rows, it.late_rows, it.duplicates))
    };
    assert_eq!(import("id,at\n1,2024-01-02\n1,2024-01-03\n").unwrap(), (1, 0, 1));
    assert_eq!(import("id,at\n2,2024-01-01\n3,2024-01-02\n1,2024-01-04\n").unwrap(), (1, 1, 1));
    assert_eq!(import("id,at\n4,2024-01-05\n5,2999-01-01\n").unwrap_err().line(), Some(3));
    assert_eq!(
        [query(&db, "SELECT id FROM s").concat(), query(&db, "SELECT id FROM s_late").concat()],
        ["(1)(3)", "(2)"]
    );
}

#[test]
fn a_week_of_earthquakes_arrives_out_of_order() {
    let Ok(corpus) = std::env::var("FRESHET_CORPUS") else {
        return println!(
            "skipped: FRESHET_CORPUS does not name the folder that holds earthquakes/"
        );
    };
    let file = std::fs::File::open(Path::new(&corpus).join("earthquakes/earthquakes.jsonl.gz"));
    let mut text = String::new();
    flate2::read::GzDecoder::new(file.unwrap()).read_to_string(&mut text).unwrap();
    let mut events: Vec<serde_json::Value> =
        text.lines().map(|line| line.parse().unwrap()).collect();
    let db = Database::open("memory://").unwrap();
    run(
        &db,
        r#"CREATE STREAM s (id TEXT PRIMARY KEY, "properties.time" TIMESTAMPTZ, "properties.mag" DECIMAL(4, 2),
        "properties.magtype" TEXT, "geometry.coordinates" FLOAT[], geometry GEOMETRY, properties JSON,
        WATERMARK FOR "properties.time" AS "properties.time" - INTERVAL '1' HOUR)"#,
    );

    // Each is sent when it was last revised, which may be days after it happened.
    let number = |event: &serde_json::Value, field| event["properties"][field].as_i64().unwrap();
    events.sort_by_key(|event| number(event, "updated"));
    let (mut latest, mut timely) = (0, Vec::new());
    for events in events.chunks(10) {
        db.append_events("s", events).unwrap();
        timely.extend(events.iter().filter(|event| number(event, "time") >= latest - 3_600_000));
        latest = events.iter().map(|event| number(event, "time")).fold(latest, i64::max);
    }
    let late = (events.len() - timely.len()) as i64;
    assert!(late > 100 && timely.len() > 100, "{late} of {}", events.len());
    assert_eq!((count(&db, "s"), count(&db, "s_late")), (timely.len() as i64, late));
    let strong = timely.iter().filter(|it| it["properties"]["mag"].as_f64() >= Some(4.5)).count();
    let alike = r#"s WHERE "properties.mag" >= 4.5 AND "properties.magtype" = properties ->> 'magType'
        AND ST_X(geometry) = "geometry.coordinates"[1]"#;
    assert_eq!(count(&db, alike), strong as i64);

    assert_eq!(db.append_json("s", &text), Ok(events.len() as u64));
    assert_eq!(count(&db, "s"), timely.len() as i64);
}

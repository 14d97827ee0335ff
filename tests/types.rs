//! Every type survives the log, a segment, a view and a consumer unchanged.
//!
//! What each reads, prints and computes is compared with PostgreSQL in the command's tests.

use std::sync::Arc;

use freshet_connectors::Import;
use freshetdb::arrow::array::{
    ArrayRef, BinaryArray, Decimal128Array, DurationMillisecondArray, FixedSizeListArray,
    LargeBinaryArray, LargeListArray, LargeStringArray, RecordBatch, Time32SecondArray,
    TimestampSecondArray,
};
use freshetdb::arrow::datatypes::{Float32Type, Int32Type};
use freshetdb::chrono::{DateTime, NaiveTime, Utc};
use freshetdb::{Database, Decimal, Geometry, Interval, Json, Operation, SqlType, Uuid, Value};

use crate::{database, lines, query, run, sqlstate};

/// Each type, and three of its values as they print. Where it has an order, they are in it.
const TYPES: &[(&str, [&str; 3])] = &[
    ("DECIMAL(9,2)", ["-1234567.89", "0.00", "10.50"]),
    (
        "DECIMAL(38,10)",
        ["-9999999999999999999999999999.9999999999", "0.0000000001", "2.5000000000"],
    ),
    (
        "DECIMAL",
        [
            "-0.00000000000000000000000000000000000001",
            "1.5",
            "99999999999999999999999999999999999999",
        ],
    ),
    (
        "UUID",
        [
            "00000000-0000-0000-0000-000000000000",
            "7fffffff-0000-4000-8000-0000000000ff",
            "ffffffff-ffff-ffff-ffff-ffffffffffff",
        ],
    ),
    ("BYTES", ["\\x", "\\x00", "\\xff00fe"]),
    ("JSON", ["{\"b\":  1.0, \"a\": [\"é\", null]}", "null", "123456789012345678901234567890.10"]),
    ("TIME", ["00:00:00", "13:45:00.000001", "24:00:00"]),
    ("INTERVAL", ["-1 years -2 mons +3 days -04:05:06.7", "36:00:00", "45 days"]),
    (
        "TIMESTAMPTZ",
        ["0001-01-01 00:00:00+00", "2024-01-31 13:45:00.5+00", "9999-12-31 23:59:59.999999+00"],
    ),
    ("VECTOR(3)", ["[-1.5,0.1,3.4028235e+38]", "[0,0,0]", "[1,1e-30,2]"]),
    (
        "GEOMETRY",
        [
            "POINT(0.1 -2)",
            "GEOMETRYCOLLECTION(POLYGON((0 0,0 1,1 1,0 0)),POINT EMPTY)",
            "LINESTRING EMPTY",
        ],
    ),
    ("INTEGER[]", ["{}", "{1,2}", "{1,NULL}"]),
    ("TEXT[]", ["{\"\"}", "{\"NULL\",\"a,b\"}", "{NULL}"]),
    ("DECIMAL(5,1)[]", ["{-1.0}", "{0.0,NULL}", "{2.5}"]),
    ("JSON[]", ["{\"{\\\"a\\\": 1}\"}", "{1,\"null\"}", "{NULL}"]),
    ("GEOMETRY[]", ["{\"POINT(1 2)\"}", "{}", "{NULL}"]),
];

fn pairs(texts: [&str; 3]) -> Vec<String> {
    (0..)
        .zip(texts)
        .map(|(id, text)| format!("({id}, {text})"))
        .chain(["(3, NULL)".into()])
        .collect()
}

fn sorted<const N: usize>(mut lines: [String; N]) -> [String; N] {
    lines.sort();
    lines
}

#[test]
fn every_type_survives_the_log_a_segment_views_and_a_consumer() {
    for &(name, texts @ [low, middle, high]) in TYPES {
        let folder = tempfile::tempdir().unwrap();
        let is_ordered = !name.starts_with("JSON") && !name.starts_with("GEOMETRY");
        let extremes = if is_ordered { "min(v), max(v)" } else { "count(v)" };
        let db = database(
            folder.path(),
            &format!(
                "CREATE TABLE t (id INTEGER PRIMARY KEY, v {name});
                 CREATE TABLE keyed (v {name} PRIMARY KEY, id INTEGER);
                 CREATE MATERIALIZED VIEW passed AS SELECT id, v FROM t;
                 CREATE MATERIALIZED VIEW unkeyed AS SELECT v FROM t WHERE id < 3;
                 CREATE MATERIALIZED VIEW grouped AS SELECT min(id), v FROM t GROUP BY v;
                 CREATE MATERIALIZED VIEW joined AS SELECT t.id, keyed.v FROM t JOIN keyed ON t.v = keyed.v;
                 CREATE MATERIALIZED VIEW extremes AS SELECT {extremes} FROM t"
            ),
        );
        assert_eq!(db.table("grouped").unwrap().unwrap().columns()[1].sql_type().to_string(), name);
        drop(db.subscribe(["t", "passed", "grouped"]).consumer("reader").start().unwrap());

        // One comes as a literal, one as a parameter, and the rest as columns.
        let sql_type = db.table("t").unwrap().unwrap().columns()[1].sql_type();
        db.execute(&format!("INSERT INTO t VALUES (0, '{low}')"), ()).unwrap();
        db.execute("INSERT INTO t SELECT 1, $1", [sql_type.parse(middle).unwrap()]).unwrap();
        let csv = format!("id,v\n2,\"{}\"\n3,\n", high.replace('"', "\"\""));
        Import::new().run(&db, "t", csv.as_bytes()).unwrap();
        let rows = db.query("SELECT id, v FROM t WHERE v IS NOT NULL", ()).unwrap();
        for batch in rows.into_batches() {
            db.append("keyed", &batch.unwrap()).unwrap();
        }

        let check = |db: &Database| {
            for relation in ["t", "passed", "grouped"] {
                assert_eq!(query(db, &format!("SELECT * FROM {relation}")), pairs(texts));
            }
            assert_eq!(query(db, "SELECT * FROM joined"), pairs(texts)[..3]);
            assert_eq!(
                query(db, "SELECT * FROM unkeyed"),
                sorted(texts.map(|text| format!("({text})")))
            );
            let extremes = if is_ordered { format!("({low}, {high})") } else { "(3)".into() };
            assert_eq!(query(db, "SELECT * FROM extremes"), [extremes]);
            for (id, text) in texts.into_iter().enumerate() {
                for argument in [text.into(), sql_type.parse(text).unwrap()] {
                    for sql in [
                        "SELECT id FROM keyed WHERE v = $1",
                        "SELECT id FROM t WHERE v = $1",
                        "SELECT min FROM grouped WHERE v = $1",
                    ] {
                        assert_eq!(
                            lines(db.query(sql, [&argument])),
                            [format!("({id})")],
                            "{name}: {sql}"
                        );
                    }
                }
            }
            assert_eq!(sqlstate(db.execute("INSERT INTO keyed VALUES ($1, 9)", [high])), "23505");
        };
        check(&db);
        db.close().unwrap();

        let db = Database::open(folder.path()).unwrap();
        check(&db);
        let mut changes =
            db.subscribe(["t", "passed", "grouped"]).consumer("reader").start().unwrap();
        let mut seen = Vec::new();
        while seen.len() < 12 {
            let set = changes.next().unwrap().unwrap();
            seen.extend(set.changes().map(|change| format!("{:?}", change.after().unwrap())));
        }
        seen.sort();
        assert_eq!(seen, Vec::from_iter(pairs(texts).into_iter().flat_map(|pair| vec![pair; 3])));

        // The flows go on from their saved state.
        run(&db, "DELETE FROM t WHERE id = 2");
        db.execute("UPDATE t SET v = $1 WHERE id = 0", [middle]).unwrap();
        assert_eq!(
            query(&db, "SELECT * FROM grouped"),
            [format!("(0, {middle})"), "(3, NULL)".into()]
        );
        assert_eq!(
            query(&db, "SELECT * FROM joined"),
            [0, 1].map(|id| format!("({id}, {middle})"))
        );
        let extremes = if is_ordered { format!("({middle}, {middle})") } else { "(2)".into() };
        assert_eq!(query(&db, "SELECT * FROM extremes"), [extremes]);
        let update = changes.nth(1).unwrap().unwrap();
        let mut passed = update.changes().filter(|change| change.relation() == "passed");
        let passed = passed.next().unwrap();
        assert_eq!(passed.operation(), Operation::Update);
        assert_eq!(format!("{:?}", passed.before().unwrap()), format!("(0, {low})"));
    }
}

#[test]
fn rust_values_go_in_and_come_out() {
    let db = database(
        "memory://",
        "CREATE TABLE t (d DECIMAL(6,2), u UUID, b BLOB, j JSON, t TIME, i INTERVAL, z TIMESTAMPTZ,
                         v VECTOR(2), g GEOMETRY, a INTEGER[])",
    );
    let given = (
        "12.5".parse::<Decimal>().unwrap(),
        Uuid::from_u128(7),
        vec![0u8, 255],
        "[1, 2]".parse::<Json>().unwrap(),
        NaiveTime::from_hms_micro_opt(1, 2, 3, 4).unwrap(),
        Interval::new(14, -1, 5).unwrap(),
        DateTime::<Utc>::from_timestamp_micros(1).unwrap(),
        vec![0.1f32, 2.0],
        Geometry::point(1.0, 2.0).unwrap(),
        vec![Some(1i64), None],
    );
    for source in ["VALUES (", "(SELECT "] {
        let sql = format!("INSERT INTO t {source}$1, $2, $3, $4, $5, $6, $7, $8, $9, $10)");
        db.execute(&sql, given.clone()).unwrap();
    }
    let rows: Vec<_> = db.query("SELECT * FROM t", ()).unwrap().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 2);
    for row in rows {
        macro_rules! got {
            ($($place:literal)*) => { ($(row.get($place).unwrap(),)*) };
        }
        assert_eq!(given, got!(0 1 2 3 4 5 6 7 8 9));
        assert_eq!(row.get::<f64>("d").unwrap(), 12.5);
        assert_eq!(
            format!("{0} {0:.0} {0:>7.3}", row.get::<Decimal>("d").unwrap()),
            "12.50 13  12.500"
        );
        assert_eq!(sqlstate(row.get::<i64>("d")), "42804");
        assert_eq!(sqlstate(row.get::<Vec<i64>>("a")), "42804");
    }
    // A float is read beside a DECIMAL as a literal is.
    assert_eq!(
        lines(db.query("SELECT DISTINCT d * $1 FROM t WHERE d = $2", (0.1, 12.5))),
        ["(1.250)"]
    );
    assert_eq!(lines(db.query("SELECT 2 = ANY($1)", [vec![1, 2]])), ["(true)"]);
    for (column, value) in
        [("t", Value::Time(-1)), ("v", vec![f32::NAN, 0.0].into()), ("v", Vec::<f32>::new().into())]
    {
        let refused = db.execute(&format!("INSERT INTO t ({column}) VALUES ($1)"), [value]);
        assert!(sqlstate(refused).starts_with("22"));
    }
}

#[test]
fn arrow_arrays_of_other_forms_are_converted_or_refused() {
    let decimals = |units, precision, scale| -> ArrayRef {
        Arc::new(
            Decimal128Array::from(vec![units]).with_precision_and_scale(precision, scale).unwrap(),
        )
    };
    let vectors = |floats: Vec<Option<f32>>| -> ArrayRef {
        Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>([Some(floats)], 2))
    };
    let big_endian_point =
        [&[0, 0, 0, 0, 1][..], &1f64.to_be_bytes(), &2f64.to_be_bytes()].concat();
    let lists = LargeListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])]);
    let cases: [(&str, ArrayRef, Result<&str, &str>); 17] = [
        ("DECIMAL(5,2)", decimals(12_345, 9, 3), Ok("12.35")),
        ("DECIMAL", decimals(12_500, 9, 3), Ok("12.5")),
        ("DECIMAL(5,2)", decimals(100_000, 5, 2), Err("22003")),
        ("TIME", Arc::new(Time32SecondArray::from(vec![61])), Ok("00:01:01")),
        ("TIME", Arc::new(Time32SecondArray::from(vec![-1])), Err("22003")),
        ("INTERVAL", Arc::new(DurationMillisecondArray::from(vec![1500])), Ok("00:00:01.5")),
        (
            "TIMESTAMPTZ",
            Arc::new(TimestampSecondArray::from(vec![0]).with_timezone("+02:00")),
            Ok("1970-01-01 00:00:00+00"),
        ),
        ("JSON", Arc::new(LargeStringArray::from(vec!["{"])), Err("22P02")),
        ("TEXT", Arc::new(LargeStringArray::from(vec!["{"])), Ok("{")),
        ("BYTES", Arc::new(LargeBinaryArray::from(vec![&[7u8][..]])), Ok("\\x07")),
        ("GEOMETRY", Arc::new(LargeBinaryArray::from(vec![&[1u8][..]])), Err("22P02")),
        ("GEOMETRY", Arc::new(BinaryArray::from(vec![&big_endian_point[..]])), Ok("POINT(1 2)")),
        ("UUID", Arc::new(BinaryArray::from(vec![&[1u8][..]])), Err("22P02")),
        ("VECTOR(2)", vectors(vec![Some(1.0), None]), Err("22000")),
        ("VECTOR(3)", vectors(vec![Some(1.0); 2]), Err("22000")),
        ("FLOAT[]", vectors(vec![Some(1.5); 2]), Ok("{1.5,1.5}")),
        ("INTEGER[]", Arc::new(lists), Ok("{1,NULL}")),
    ];
    for (name, array, expected) in cases {
        let db = database("memory://", &format!("CREATE TABLE t (v {name})"));
        let appended = db.append("t", &RecordBatch::try_from_iter([("v", array)]).unwrap());
        let stored =
            appended.map(|_| query(&db, "SELECT * FROM t")).map_err(|error| error.sqlstate());
        assert_eq!(stored, expected.map(|text| vec![format!("({text})")]), "{name}");
    }
}

#[test]
fn shapes_are_read_built_and_filtered_by_their_boxes() {
    let db = database(
        "memory://",
        r#"CREATE TABLE places (id INTEGER PRIMARY KEY, shape GEOMETRY);
           CREATE MATERIALIZED VIEW near AS SELECT id FROM places WHERE shape && ST_MakeEnvelope(0, 0, 10, 10);
           INSERT INTO places VALUES (1, ST_Point(10, 0.5)), (2, ST_GeomFromText('linestring (-5 5, 5 20)')),
               (3, '{"coordinates": [[[11, 0], [12, 0], [12, 1], [11, 0]]], "type": "Polygon"}'),
               (4, 'POINT EMPTY'), (5, NULL),
               (6, ST_GeomFromGeoJSON('{"type": "GeometryCollection", "geometries": [{"type": "MultiPoint", "coordinates": [[0.30000000000000004, 2, 3]]}]}'))"#,
    );
    assert_eq!(query(&db, "SELECT * FROM near"), ["(1)", "(2)", "(6)"]);
    assert_eq!(query(&db, "SELECT id FROM places WHERE 'POINT(11.5 1)' && shape"), ["(3)"]);
    assert_eq!(
        query(&db, "SELECT ST_AsText(shape) FROM places WHERE id IN (3, 6)"),
        [
            "(GEOMETRYCOLLECTION Z(MULTIPOINT Z((0.30000000000000004 2 3))))",
            "(POLYGON((11 0,12 0,12 1,11 0)))"
        ]
    );
    assert_eq!(
        query(&db, "SELECT ST_X(shape), ST_Y(shape) FROM places WHERE id IN (1, 4)"),
        ["(10, 0.5)", "(NULL, NULL)"]
    );
}

#[test]
fn what_a_type_cannot_hold_or_do_is_refused() {
    let db = database(
        "memory://",
        "CREATE TABLE t (d DECIMAL, j JSON, g GEOMETRY, a INTEGER[]); INSERT INTO t VALUES (1e37, '1', 'POINT(1 2)', '{1}'), (9e37, '2', 'LINESTRING(0 0,1 1)', '{}')",
    );
    let nested = |open: &str, inner: &str, close: &str| {
        format!("{}{inner}{}", open.repeat(100_000), close.repeat(100_000))
    };
    for (sql_type, text) in [
        (SqlType::Json, nested("[", "", "]")),
        (SqlType::Geometry, nested("GEOMETRYCOLLECTION(", "POINT(1 2)", ")")),
        (SqlType::Geometry, nested("010700000001000000", "010700000000000000", "")),
    ] {
        assert_eq!(sqlstate(sql_type.parse(&text)), "54000");
    }
    let cases = [
        ("SELECT sum(d) FROM t", "22003"),
        ("SELECT d * d FROM t", "22003"),
        ("SELECT d::decimal(38,0) + 0.01 FROM t", "22003"),
        ("INSERT INTO t (d) VALUES (1e-39)", "22003"),
        ("INSERT INTO t (d) VALUES (0.123456789012345678901234567890123456789)", "22003"),
        ("INSERT INTO t (d) VALUES ('NaN')", "22P02"),
        ("SELECT d FROM t UNION SELECT 'x'", "22P02"),
        ("CREATE TABLE u (d DECIMAL(39, 2))", "22023"),
        ("CREATE TABLE u (v VECTOR)", "42601"),
        ("CREATE TABLE u (a INTEGER[][])", "0A000"),
        ("CREATE TABLE u (t TIME WITH TIME ZONE)", "0A000"),
        ("SELECT '2024-01-01 10:00 Europe/Atlantis'::timestamptz", "22007"),
        ("SELECT INTERVAL '1 2' DAY TO HOUR", "0A000"),
        ("SELECT INTERVAL '3000000 hours'", "22003"),
        ("SELECT j FROM t ORDER BY j", "0A000"),
        ("SELECT max(g) FROM t", "0A000"),
        ("SELECT a -> 'a' FROM t", "42883"),
        ("SELECT a || j FROM t", "42883"),
        ("SELECT a[1:2] FROM t", "0A000"),
        ("SELECT 1 < ANY(a) FROM t", "0A000"),
        ("SELECT '[1,2]'::vector(3)", "22000"),
        ("SELECT ST_X(g) FROM t", "22023"),
        ("SELECT 'POINT(1 2) and more'::geometry", "22P02"),
        ("SELECT 'POLYGON((0 0,0 1,1 1,1 0))'::geometry", "22P02"),
        ("SELECT ST_GeomFromGeoJSON('{\"type\": \"Feature\"}')", "22P02"),
    ];
    for (sql, expected) in cases {
        let rows = db.session().run(sql, ()).and_then(|outcome| match outcome {
            freshetdb::Outcome::Rows(mut rows) => rows.try_for_each(|row| row.map(drop)),
            _ => Ok(()),
        });
        assert_eq!(rows.map_err(|error| error.sqlstate()), Err(expected), "{sql}");
    }
}

#[test]
fn a_type_is_read_as_it_prints() {
    let db = database("memory://", "");
    for (name, _) in TYPES {
        let rows = db.query(&format!("SELECT CAST(NULL AS {name})"), ()).unwrap();
        let sql_type = rows.columns()[0].sql_type();
        assert_eq!(sql_type.to_string().parse(), Ok(sql_type), "{name}");
    }
    assert_eq!("decimal(10, 2)[]".parse(), SqlType::decimal(10, 2).unwrap().array());
    for (text, state) in [
        ("", "42704"),
        ("MONEY", "42704"),
        ("TEXT(3)", "42704"),
        ("TEXT[][]", "42704"),
        ("DECIMAL(x,2)", "42704"),
        ("DECIMAL(99,2)", "22023"),
        ("VECTOR(3)[]", "0A000"),
    ] {
        assert_eq!(sqlstate(text.parse::<SqlType>()), state, "{text}");
    }
}

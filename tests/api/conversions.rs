//! Values and rows, between Rust and SQL.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use freshetdb::chrono::{DateTime, NaiveDate, NaiveTime, TimeDelta};
use freshetdb::{
    Database, Decimal, Error, ErrorKind, FromRow, FromValue, Geometry, Result, Row, ToValue, Uuid,
    Value,
};
use serde::Deserialize;
use serde_json::json;

use crate::{database, run, sqlstate};

#[track_caller]
fn round_trip<T: ToValue + FromValue + PartialEq + Debug + Sync>(sql_type: &str, value: T) {
    let db = database("memory://", &format!("CREATE TABLE t (v {sql_type})"));
    db.execute("INSERT INTO t VALUES (?), (?)", (&value, None::<&T>)).unwrap();
    let stored = db.query_as::<Option<T>>("SELECT v FROM t", ()).unwrap();
    assert_eq!(db.query_one::<T>("SELECT ?", (&value,)).as_ref(), Ok(&value));
    assert_eq!(stored, [Some(value), None]);
}

#[test]
fn every_type_comes_back_as_it_went() {
    let time = DateTime::parse_from_rfc3339("2024-02-29T12:34:56.789012+05:30").unwrap();
    round_trip("INTEGER", i8::MIN);
    round_trip("INTEGER", u8::MAX);
    round_trip("INTEGER", usize::MAX >> 1);
    round_trip("DECIMAL", u64::MAX);
    round_trip("DECIMAL(38,0)", -(10_i128.pow(38) - 1));
    round_trip("DECIMAL(5,2)", "-12.25".parse::<Decimal>().unwrap());
    round_trip("FLOAT", 0.1_f32);
    round_trip("FLOAT", f64::NEG_INFINITY);
    round_trip("BOOLEAN", true);
    round_trip("TEXT", Arc::<str>::from("é\0"));
    round_trip("TEXT", Box::<str>::from(""));
    round_trip("BYTES", vec![0_u8, 255]);
    round_trip("BYTES", Arc::<[u8]>::from([]));
    round_trip("UUID", Uuid::from_u128(7));
    round_trip("DATE", time.date_naive());
    round_trip("TIME", time.time());
    round_trip("TIMESTAMP", time.naive_local());
    round_trip("TIMESTAMPTZ", time);
    round_trip("TIMESTAMPTZ", time.to_utc());
    round_trip("INTERVAL", -TimeDelta::microseconds(90_000_000_001));
    round_trip("INTERVAL", Duration::from_millis(1500));
    round_trip("JSON", json!({"a\"9": [1.5e300, -0.1, u64::MAX, null, "\\"]}));
    round_trip("VECTOR(2)", vec![0.1_f32, -2.0]);
    round_trip("GEOMETRY", "POINT(1 2)".parse::<Geometry>().unwrap());
    round_trip("INTEGER[]", vec![Some(1_u64), None]);
    round_trip("TEXT[]", Vec::<String>::new());
    round_trip("DATE[]", vec![time.date_naive()]);
    round_trip("DECIMAL[]", vec!["1.5".parse::<Decimal>().unwrap()]);
}

fn read<T: FromValue>(db: &Database, expression: &str) -> Result<T> {
    db.query_one(&format!("SELECT {expression}"), ())
}

#[test]
fn a_value_is_read_as_any_type_that_holds_it() {
    let db = Database::open("memory://").unwrap();
    assert_eq!(
        (read(&db, "3"), read(&db, "3.0"), read(&db, "3.00::decimal")),
        (Ok(3.0_f32), Ok(3_i8), Ok(3_u128))
    );
    assert_eq!((read(&db, "1"), read(&db, "0")), (Ok(true), Ok(false)));
    assert_eq!(read::<Decimal>(&db, "0.1::float").unwrap().to_string(), "0.1");
    let texts = ["42", "2.5", "'{\"a\": 1}'::json", "timestamp '2024-01-02 03:04:05'"];
    assert_eq!(
        texts.map(|sql| read::<String>(&db, sql).unwrap()),
        ["42", "2.5", "{\"a\": 1}", "2024-01-02 03:04:05"]
    );
    let fine = NaiveTime::from_hms_nano_opt(1, 2, 3, 4_999).unwrap();
    assert_eq!(db.query_one("SELECT ?", (fine,)), Ok("01:02:03.000004".to_owned()));
}

#[test]
fn a_conversion_that_would_lose_something_is_an_error() {
    let db = database("memory://", "CREATE TABLE t (n INTEGER)");
    let reads = [
        read::<i8>(&db, "128").map(drop),
        read::<u64>(&db, "-1").map(drop),
        read::<i64>(&db, "1.5").map(drop),
        read::<i64>(&db, "1e19").map(drop),
        read::<i128>(&db, "'inf'::float").map(drop),
        read::<i64>(&db, "'1'").map(drop),
        read::<i64>(&db, "NULL").map(drop),
        read::<f64>(&db, "9007199254740993").map(drop),
        read::<f32>(&db, "0.1").map(drop),
        read::<f32>(&db, "1e300").map(drop),
        read::<Decimal>(&db, "1e-60").map(drop),
        read::<bool>(&db, "2").map(drop),
        read::<String>(&db, "'a'::bytea").map(drop),
        read::<NaiveDate>(&db, "timestamp '2024-01-02 03:04:05'").map(drop),
        read::<NaiveTime>(&db, "time '24:00'").map(drop),
        read::<TimeDelta>(&db, "interval '1 month'").map(drop),
        read::<Duration>(&db, "interval '-1 second'").map(drop),
        read::<serde_json::Value>(&db, "'[0.12345678901234567890123]'::json").map(drop),
        read::<serde_json::Value>(&db, "'[\"\\\\\", 18446744073709551617]'::json").map(drop),
        read::<Vec<i64>>(&db, "ARRAY[1, NULL]").map(drop),
    ];
    assert_eq!(reads.map(|read| read.map_err(|error| error.sqlstate())), [Err("42804"); 20]);
    let writes = [
        db.execute("INSERT INTO t VALUES (?)", (u64::MAX,)),
        db.execute("SELECT ?", (i128::MAX,)),
        db.execute("SELECT ?", (vec![u64::MAX],)),
        db.execute("SELECT ?", (Duration::MAX,)),
    ];
    assert_eq!(writes.map(sqlstate), ["22003", "22003", "22003", "22008"]);
}

#[derive(Debug, PartialEq)]
struct Even(i64);

impl ToValue for Even {
    fn to_value(&self) -> Result<Value> {
        self.0.to_value()
    }
}

impl FromValue for Even {
    fn from_value(value: Value) -> Result<Self> {
        let number = i64::from_value(value)?;
        if number % 2 == 0 { Ok(Self(number)) } else { Err(Error::conversion("it is odd")) }
    }
}

#[test]
fn a_users_own_type_converts() {
    round_trip("INTEGER", Even(2));
    let error = read::<Even>(&Database::open("memory://").unwrap(), "1 AS n").unwrap_err();
    assert_eq!((error.kind(), &*error.to_string()), (ErrorKind::Data, "column \"n\": it is odd"));
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
struct User {
    user_id: u8,
    email: Option<String>,
    role: Role,
    settings: BTreeMap<String, Vec<i32>>,
    photo: Vec<u8>,
    scores: Vec<Option<f32>>,
    #[serde(default)]
    absent: bool,
}

#[derive(Debug, Deserialize, PartialEq)]
enum Role {
    Admin,
}

impl FromRow for User {
    fn from_row(row: &Row) -> Result<Self> {
        row.deserialize()
    }
}

#[test]
fn rows_become_values_tuples_and_structs() {
    let db = database(
        "memory://",
        "CREATE TABLE users (role TEXT, userId INTEGER, email TEXT, settings JSON, photo BYTES, scores FLOAT[], seen TIMESTAMP);
         INSERT INTO users VALUES ('Admin', 7, NULL, '{\"a\": [1]}', 'hi', '{0.5,NULL}', '2024-01-02 03:04:05')",
    );
    let user = User {
        user_id: 7,
        email: None,
        role: Role::Admin,
        settings: [("a".into(), vec![1])].into(),
        photo: b"hi".into(),
        scores: vec![Some(0.5), None],
        absent: false,
    };
    assert_eq!(db.query_as("SELECT * FROM users", ()), Ok(vec![user]));
    assert_eq!(db.query_one("SELECT userid, email FROM users", ()), Ok((7, None::<String>)));
    let row: Row = db.query_one("SELECT userid, email, seen, settings FROM users", ()).unwrap();
    assert_eq!(
        (row.is_null(0), row.is_null("email"), sqlstate(row.is_null(4))),
        (Ok(false), Ok(true), "42703")
    );
    let document =
        json!({"userid": 7, "email": null, "seen": "2024-01-02T03:04:05", "settings": {"a": [1]}});
    assert_eq!(row.deserialize(), Ok(document));
    assert_eq!(row.deserialize::<(f64, (), String, String)>().unwrap().3, "{\"a\": [1]}");
    assert_eq!(
        (sqlstate(row.deserialize::<User>()), sqlstate(row.deserialize::<(i64,)>())),
        ("42703", "42804")
    );

    run(&db, "UPDATE users SET userid = 256");
    let error = db.query_one::<User>("SELECT * FROM users", ()).unwrap_err();
    assert!(error.to_string().starts_with("column \"userid\": "), "{error}");
    assert_eq!(sqlstate(db.query_one::<i64>("SELECT 1, 2", ())), "42804");
    assert_eq!(sqlstate(db.query_one::<(i64, i64, i64)>("SELECT 1, 2", ())), "42804");
}

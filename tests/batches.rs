//! Writing and reading by Arrow batch.

use std::ops::Range;
use std::sync::Arc;

use freshetdb::arrow::array::{
    ArrayRef, BinaryArray, Date32Array, DictionaryArray, Float32Array, Float64Array, Int32Array,
    Int64Array, LargeStringArray, RecordBatch, StringArray, TimestampSecondArray, UInt64Array,
};
use freshetdb::arrow::datatypes::Int8Type;

use crate::{SALES, database, query, sqlstate};

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// Orders in the north, each for the amount of its id.
pub fn orders(ids: Range<i64>) -> RecordBatch {
    let regions = Arc::new(StringArray::from_iter_values(ids.clone().map(|_| "north")));
    batch([("id", integers(ids.clone())), ("region", regions), ("amount", integers(ids))])
}

#[test]
fn columns_match_by_name_and_convert_to_the_tables_types() {
    let db = database(
        "memory://",
        "CREATE TABLE t (n INTEGER, x FLOAT, s TEXT, at TIMESTAMP, day DATE, b BOOLEAN)",
    );
    let given = batch([
        ("s", Arc::new(DictionaryArray::<Int8Type>::from_iter(["a"]))),
        ("n", Arc::new(Int32Array::from(vec![7]))),
        ("x", Arc::new(Float32Array::from(vec![0.5]))),
        ("at", Arc::new(TimestampSecondArray::from(vec![90]).with_timezone("+02:00"))),
        ("day", Arc::new(LargeStringArray::from(vec!["2024-02-29"]))),
    ]);
    assert_eq!(db.append("t", &given), Ok(1));
    assert_eq!(
        query(&db, "SELECT * FROM t"),
        ["(7, 0.5, a, 1970-01-01 00:01:30, 2024-02-29, NULL)"]
    );

    let read: Vec<_> =
        db.query("SELECT * FROM t", ()).unwrap().into_batches().map(Result::unwrap).collect();
    assert_eq!(db.append("t", &read[0]), Ok(1));
    assert_eq!(query(&db, "SELECT count(*) FROM (SELECT DISTINCT * FROM t) d"), ["(1)"]);
}

#[test]
fn a_bad_batch_is_refused_whole() {
    let db = database("memory://", &format!("{SALES}; CREATE TABLE days (day DATE)"));
    let ids = |array: ArrayRef| batch([("id", array)]);
    let refusals = [
        (db.append("orders", &batch([("price", integers([1]))])), "42703"),
        (db.append("orders", &batch([("id", integers([1])), ("id", integers([2]))])), "42701"),
        (db.append("orders", &batch([("amount", integers([1]))])), "23502"),
        (db.append("orders", &ids(Arc::new(UInt64Array::from(vec![1, u64::MAX])))), "22000"),
        (db.append("orders", &ids(Arc::new(StringArray::from(vec!["1", "two"])))), "22P02"),
        (db.append("orders", &ids(Arc::new(BinaryArray::from(vec![&b"1"[..]])))), "42804"),
        (
            db.append("days", &batch([("day", Arc::new(Date32Array::from(vec![i32::MAX])))])),
            "22003",
        ),
        (db.append("sales", &orders(0..1)), "42809"),
        (db.upsert("days", &batch([("day", Arc::new(Date32Array::from(vec![1])))])), "22023"),
        (db.delete("orders", &batch([("amount", integers([1]))])), "22023"),
        (db.delete("orders", &ids(Arc::new(Float64Array::from(vec![1.4])))), "42804"),
    ];
    for (place, (result, expected)) in refusals.into_iter().enumerate() {
        assert_eq!(sqlstate(result), expected, "refusal {place}");
    }
    let repeated = db.append("orders", &ids(integers((0..20_000).chain([17])))).unwrap_err();
    assert_eq!(
        repeated.to_string(),
        "\"orders\" already has a row with the key (id) = (17), which its primary key \"orders_pkey\" forbids"
    );
    assert_eq!(repeated.row(), Some(20_000));
    assert_eq!(query(&db, "SELECT count(*) FROM orders"), ["(0)"]);
}

#[test]
fn the_last_upsert_of_a_key_wins_and_a_delete_counts_what_it_found() {
    let db = database("memory://", SALES);
    db.append("orders", &orders(1..4)).unwrap();
    db.upsert(
        "orders",
        &batch([("id", integers([2, 9, 2, 9])), ("amount", integers([10, 20, 30, 40]))]),
    )
    .unwrap();
    assert_eq!(db.delete("orders", &batch([("id", integers([1, 1, 5]))])), Ok(1));
    assert_eq!(
        query(&db, "SELECT * FROM orders"),
        ["(2, NULL, 30)", "(3, north, 3)", "(9, NULL, 40)"]
    );
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(NULL, 70)", "(north, 3)"]);
}

#[test]
fn one_wide_row_does_not_cut_the_others_into_small_pieces() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    db.execute("INSERT INTO orders VALUES (-1, $1, 0)", ("x".repeat(20 << 20),)).unwrap();
    db.append("orders", &orders(0..20_000)).unwrap();
    db.checkpoint().unwrap();
    db.execute("UPDATE orders SET amount = 1 WHERE id >= 0", ()).unwrap();
    let logged = crate::disk::files(folder.path(), ".wal")[0].metadata().unwrap().len();
    assert!(logged < 20_000 * 20, "{logged} bytes of WAL");
}

#[test]
fn a_batch_takes_defaults_and_meets_every_constraint() {
    let db = database(
        "memory://",
        "CREATE TABLE t (
            id SERIAL PRIMARY KEY, code INTEGER UNIQUE CHECK (code > 0), up INTEGER REFERENCES t,
            state INTEGER DEFAULT 1 TRANSITIONS (1 -> 2, 2 -> 3));
        CREATE TABLE child (code INTEGER REFERENCES t (code) ON UPDATE CASCADE ON DELETE CASCADE);
        CREATE TABLE log (id INTEGER PRIMARY KEY) IMMUTABLE",
    );
    assert_eq!(
        db.append("t", &batch([("code", integers([7, 8])), ("up", integers([2, 2]))])),
        Ok(2)
    );
    assert_eq!(query(&db, "SELECT * FROM t"), ["(1, 7, 2, 1)", "(2, 8, 2, 1)"]);
    db.append("child", &batch([("code", integers([7, 8]))])).unwrap();
    db.append("log", &batch([("id", integers([1]))])).unwrap();

    let appends = [("code", [9, 0], "23514"), ("code", [9, 8], "23505"), ("up", [1, 99], "23503")];
    for (column, values, expected) in appends {
        let error = db.append("t", &batch([(column, integers(values))])).unwrap_err();
        assert_eq!((error.sqlstate(), error.row()), (expected, Some(1)));
    }
    let row = |id, column, value| batch([("id", integers([id])), (column, integers([value]))]);
    let refusals = [
        (db.upsert("t", &row(1, "state", 3)), "23514"),
        (db.upsert("t", &row(1, "code", 8)), "23505"),
        (db.upsert("t", &row(1, "up", 99)), "23503"),
        (db.delete("t", &row(2, "up", 0)), "23503"),
        (db.upsert("log", &batch([("id", integers([1]))])), "23000"),
        (db.delete("log", &batch([("id", integers([1]))])), "23000"),
    ];
    for (place, (result, expected)) in refusals.into_iter().enumerate() {
        assert_eq!(sqlstate(result), expected, "refusal {place}");
    }

    // The rows trade their codes, and a key that comes twice makes two moves.
    let traded = batch([
        ("id", integers([1, 2, 2])),
        ("code", integers([8, 7, 70])),
        ("state", integers([1, 2, 3])),
    ]);
    assert_eq!(db.upsert("t", &traded), Ok(3));
    assert_eq!(db.delete("t", &batch([("id", integers([1]))])), Ok(1));
    assert_eq!(query(&db, "SELECT * FROM child"), ["(70)"]);
}

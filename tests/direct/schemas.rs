//! Tables and indexes that are built.

use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, Int32Array, LargeStringArray, RecordBatch};
use freshetdb::arrow::datatypes::{DataType, Field, Fields, Schema};
use freshetdb::{
    CreateIndex, CreateTable, Database, Expr, NewColumn, OnDelete, SchemaChange, Select, SqlType,
    Value,
};

use super::HOSTILE;
use crate::{database, lines, query, run, sqlstate};

fn shape(db: &Database, table: &str) -> String {
    format!("{:?}", db.table(table).unwrap().unwrap())
}

#[test]
fn a_table_has_the_rules_that_it_was_built_with() {
    let db = database("memory://", "CREATE SCHEMA shop");
    let integer = |name| NewColumn::new(name, SqlType::Integer);
    let customer = CreateTable::new(("shop", "customer"))
        .column(integer("id").serial())
        .column(NewColumn::new("email", SqlType::Text).not_null())
        .column(
            NewColumn::new("since", SqlType::TimestampTz).default(Expr::call("now", [])).not_null(),
        )
        .primary_key(["id"])
        .unique(["email"]);
    let orders = CreateTable::new("orders")
        .column(integer("buyer"))
        .column(integer("agent"))
        .column(NewColumn::new("total", SqlType::decimal(6, 2).unwrap()).default(1.5))
        .check(Expr::column("total").gt(-1))
        .foreign_key(["buyer"], ("shop", "customer"), ["id"], OnDelete::Cascade)
        .foreign_key(["agent"], ("shop", "customer"), ["id"], OnDelete::SetNull);
    let index =
        CreateIndex::new("once", "orders").column("buyer").column_descending("total").unique();
    db.execute(&customer, ()).unwrap();
    db.execute_script(&orders).unwrap();
    db.execute(&index, ()).unwrap();
    assert_eq!([db.execute(&orders, ()), db.execute(&index, ())].map(sqlstate), ["42P07"; 2]);
    db.execute(&orders.if_not_exists(), ()).unwrap();
    db.execute(&index.if_not_exists(), ()).unwrap();

    run(&db, "INSERT INTO shop.customer (email) VALUES ('a'), ('b')");
    run(&db, "INSERT INTO orders (buyer, agent) VALUES (1, 2), (2, 1)");
    let refusals = [
        ("INSERT INTO shop.customer (email) VALUES ('a')", "23505"),
        ("INSERT INTO shop.customer (email) VALUES (NULL)", "23502"),
        ("INSERT INTO orders (buyer) VALUES (1)", "23505"),
        ("INSERT INTO orders (buyer) VALUES (3)", "23503"),
        ("INSERT INTO orders (total) VALUES (-1)", "23514"),
    ];
    for (sql, code) in refusals {
        assert_eq!(sqlstate(db.execute(sql, ())), code, "{sql}");
    }
    run(&db, "DELETE FROM shop.customer WHERE id = 2");
    assert_eq!(query(&db, "SELECT * FROM orders"), ["(1, NULL, 1.50)"]);

    db.execute(&CreateIndex::new("by_day", ("shop", "customer")).column("since"), ()).unwrap();
    db.execute(&SchemaChange::drop_index(("shop", "customer"), "by_day"), ()).unwrap();
    assert_eq!(db.table("shop.customer").unwrap().unwrap().indexes().len(), 2);
}

#[test]
fn no_name_and_no_default_becomes_sql() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), "CREATE TABLE victim (n INTEGER)");
    for text in HOSTILE {
        let (index, value) = (format!("{text}{text}"), format!("{text}\0{text}"));
        let table = CreateTable::new("first")
            .column(NewColumn::new(text, SqlType::Text).default(&value))
            .column(NewColumn::new("spare", SqlType::Integer))
            .primary_key([text])
            .check(Expr::column(text).ne(text));
        db.execute(&table, ()).unwrap();
        let bytes = NewColumn::new("bytes", SqlType::Bytes).default(text.as_bytes());
        let changes = [
            SchemaChange::rename_table("first", text),
            SchemaChange::add_column(text, bytes),
            SchemaChange::rename_column(text, "spare", &index),
            SchemaChange::drop_column(text, &index),
        ];
        changes.iter().for_each(|change| _ = db.execute_script(change).unwrap());
        db.execute(&CreateIndex::new(&index, text).column(text), ()).unwrap();
        db.execute(&SchemaChange::drop_index(text, &index), ()).unwrap();
    }
    db.close().unwrap();

    let db = database(folder.path(), "");
    for text in HOSTILE {
        db.append_json(text, "{}").unwrap();
        let row = db.query_one(&Select::new(text), ());
        assert_eq!(row, Ok((format!("{text}\0{text}"), text.as_bytes().to_vec())));
        assert_eq!(sqlstate(db.append_rows(text, [text], [(text,)])), "23514");
        db.execute(&SchemaChange::drop_table(text), ()).unwrap();
        db.execute(&CreateTable::key_values(text), ()).unwrap();
        let pairs = db.key_values(text).unwrap();
        assert_eq!(pairs.put(text, text).and_then(|()| pairs.get(text)), Ok(Some(text.into())));
    }
    assert_eq!(shape(&db, "victim"), "victim (n INTEGER)");
}

#[test]
fn a_default_of_any_type_keeps_its_value() {
    let db = database("memory://", "");
    let values = "SELECT -9223372036854775807 - 1, 'NaN'::FLOAT, 0.1::FLOAT + 0.2, 1.50, TRUE, DATE '2024-02-29',
        TIMESTAMPTZ '2024-01-01 00:00:00.000001+02', INTERVAL '-1 month 2 days', '{\"a\": \"''\"}'::JSON,
        ARRAY['a\"', 'NULL', NULL], '[0.1, 2]'::VECTOR(2), 'POINT(1 2)'::GEOMETRY";
    let values = db.query(values, ()).unwrap().next().unwrap().unwrap().values();
    let column = |(place, value): (usize, &Value)| {
        NewColumn::new(&format!("c{place}"), value.sql_type().unwrap()).default(value)
    };
    let table =
        values.iter().enumerate().map(column).fold(CreateTable::new("t"), CreateTable::column);
    db.execute(&table, ()).unwrap();
    run(&db, "INSERT INTO t DEFAULT VALUES");
    let stored = db.query(&Select::new("t"), ()).unwrap().next().unwrap().unwrap().values();
    assert_eq!(format!("{stored:?}"), format!("{values:?}"));

    let open = NewColumn::new("n", SqlType::Integer).default(Expr::parameter(1));
    assert_eq!(sqlstate(db.execute(&CreateTable::new("u").column(open), (1,))), "42P02");
    assert_eq!(sqlstate(db.execute(&CreateTable::new("u"), ())), "42P16");
    assert_eq!(sqlstate(db.execute(&table.unique([""; 0]), ())), "22023");
    assert_eq!(sqlstate(db.execute(&CreateIndex::new("i", "t"), ())), "22023");
}

#[test]
fn a_table_comes_from_an_arrow_schema_and_gives_one_back() {
    let db = database(
        "memory://",
        "CREATE TABLE every (a INTEGER NOT NULL, b FLOAT, c BOOLEAN, d TEXT, e TIMESTAMP, f DATE, g DECIMAL(6,2),
         h DECIMAL, i UUID, j BYTES, k JSON, l TIME, m INTERVAL, n TIMESTAMPTZ, o VECTOR(3), p GEOMETRY, q TEXT[], r JSON[])",
    );
    let schema = db.table("every").unwrap().unwrap().to_arrow();
    db.execute(&CreateTable::from_arrow("copy", &schema).unwrap(), ()).unwrap();
    assert_eq!(shape(&db, "copy")["copy".len()..], shape(&db, "every")["every".len()..]);
    assert_eq!(db.table("copy").unwrap().unwrap().to_arrow(), schema);
    assert!(!schema.field(0).is_nullable() && schema.field(1).is_nullable());

    let batch = RecordBatch::try_from_iter([
        ("Id", Arc::new(Int32Array::from(vec![1])) as ArrayRef),
        ("name", Arc::new(LargeStringArray::from(vec!["no JSON"]))),
    ]);
    let batch = batch.unwrap();
    let table = CreateTable::from_arrow("people", batch.schema_ref()).unwrap().primary_key(["Id"]);
    db.execute(&table, ()).and_then(|_| db.append("people", &batch)).unwrap();
    assert_eq!(shape(&db, "people"), "people (Id INTEGER, name TEXT)");
    assert_eq!(lines(db.query(&Select::new("people"), ())), ["(1, no JSON)"]);

    let nested = Schema::new(vec![Field::new("s", DataType::Struct(Fields::empty()), true)]);
    assert_eq!(sqlstate(CreateTable::from_arrow("t", &nested)), "0A000");
}

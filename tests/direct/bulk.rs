//! Rows of Rust's values, into several tables at once.

use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use freshetdb::{Error, Isolation, Value, named_params};

use crate::{database, query, run, sqlstate};

pub(super) const SHOP: &str = "
    CREATE TABLE customer (id SERIAL PRIMARY KEY, email VARCHAR(8) NOT NULL UNIQUE, tier INTEGER DEFAULT 1);
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER REFERENCES customer, amount INTEGER CHECK (amount > 0));
    CREATE MATERIALIZED VIEW spent AS
        SELECT email, sum(amount) FROM orders JOIN customer ON customer.id = orders.customer GROUP BY email";

pub(super) fn orders(rows: &[[i64; 3]]) -> RecordBatch {
    let column = |place: usize| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row[place])))
    };
    RecordBatch::try_from_iter([("id", column(0)), ("customer", column(1)), ("amount", column(2))])
        .unwrap()
}

#[test]
fn rows_and_batches_go_into_several_tables_in_one_commit() {
    let db = database("memory://", SHOP);
    let before = db.version();
    let written = db.transact(Isolation::ReadCommitted, |tx| {
        Ok::<_, Error>([
            tx.append_rows("customer", ["email"], [("ada",), ("bob",)])?,
            tx.append_rows(
                "customer",
                ["tier", "email"],
                [named_params! { email: "cy", tier: 3 }],
            )?,
            tx.append_rows("orders", ["id", "amount"], [vec![Value::from(9), Value::from("7")]])?,
            tx.append("orders", &orders(&[[1, 1, 10], [2, 1, 5], [3, 3, 1]]))?,
        ])
    });
    assert_eq!((written, db.version().0), (Ok([2, 1, 1, 3]), before.0 + 1));
    assert_eq!(query(&db, "SELECT * FROM customer"), ["(1, ada, 1)", "(2, bob, 1)", "(3, cy, 3)"]);
    assert_eq!(query(&db, "SELECT * FROM spent"), ["(ada, 15)", "(cy, 1)"]);
    assert_eq!(query(&db, "SELECT * FROM orders WHERE id = 9"), ["(9, NULL, 7)"]);
}

#[test]
fn an_error_names_the_table_and_the_row_and_nothing_is_written() {
    let db = database("memory://", &format!("{SHOP}; INSERT INTO customer (email) VALUES ('ada')"));
    let row = |values: &[i64]| Vec::from_iter(values.iter().copied().map(Value::from));
    let bad_rows = [
        (row(&[0, 1, 1]), "23505"),
        (row(&[-1, 2, 1]), "23503"),
        (row(&[-1, 1, 0]), "23514"),
        (row(&[-1, 1]), "22023"),
        (vec![Value::Null, 1.into(), 1.into()], "23502"),
        (vec![(-1).into(), 1.into(), "12 kg".into()], "22P02"),
    ];
    for (bad, code) in bad_rows {
        let mut transaction = db.begin().unwrap();
        transaction.append_rows("customer", ["email", "id"], [("bob", 7)]).unwrap();
        let rows = (0..5000).map(|id| row(&[id, 1, 1])).chain([bad]);
        let error =
            transaction.append_rows("orders", ["id", "customer", "amount"], rows).unwrap_err();
        assert_eq!((error.sqlstate(), error.row()), (code, Some(5000)), "{error}");
        assert!(error.to_string().starts_with("row 5001 for \"orders\": "), "{error}");
        assert_eq!(sqlstate(transaction.commit()), "25P02");
    }
    assert_eq!((db.count_rows("customer"), db.count_rows("orders")), (Ok(1), Ok(0)));
    assert_eq!(sqlstate(db.append_rows("orders", [""; 0], [()])), "22023");
    assert_eq!(sqlstate(db.append_rows("orders", ["id", "id"], [(1, 1)])), "42701");
    assert_eq!(sqlstate(db.append_rows("spent", ["email"], [("a",)])), "42809");
    run(&db, "CREATE USER app");
    assert_eq!(sqlstate(db.as_user("app").unwrap().append_rows("orders", ["id"], [(1,)])), "42501");
}

#[test]
fn a_value_of_a_batch_that_its_column_refuses_has_its_row() {
    let db = database("memory://", SHOP);
    let texts = |texts: [&str; 4]| -> ArrayRef { Arc::new(StringArray::from(texts.to_vec())) };
    let cases = [
        (["a", "b", "far too long", "d"], ["1", "2", "3", "4"], ("22001", Some(2))),
        (["a", "b", "c", "d"], ["1", "two", "3", "four"], ("22P02", Some(1))),
    ];
    for (emails, tiers, expected) in cases {
        let batch = RecordBatch::try_from_iter([("email", texts(emails)), ("tier", texts(tiers))]);
        let error = db.append("customer", &batch.unwrap()).unwrap_err();
        assert_eq!((error.sqlstate(), error.row()), expected, "{error}");
        assert!(error.to_string().contains("\"customer\""), "{error}");
    }
}

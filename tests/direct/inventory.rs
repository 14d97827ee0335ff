//! Lists and counts.

use freshetdb::{Database, Result, TableSchema};

use crate::{SALES, database, run, sqlstate};

fn names(tables: Result<Vec<TableSchema>>) -> Vec<String> {
    tables.unwrap().iter().map(|table| table.name().into()).collect()
}

#[test]
fn each_handle_lists_and_counts_what_it_sees() {
    let db = database(
        "memory://",
        &format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1), (2, 'a', 1)"),
    );
    let (before, mut transaction) = (db.snapshot(), db.begin().unwrap());
    let script =
        "CREATE SCHEMA a; CREATE TABLE a.z (n INTEGER); INSERT INTO orders VALUES (3, 'b', 1)";
    transaction.execute_script(script).unwrap();
    assert_eq!(names(transaction.tables()), ["a.z", "orders", "sales"]);
    assert_eq!((transaction.count_rows("orders"), transaction.count_rows("sales")), (Ok(3), Ok(2)));
    assert_eq!((db.table("a.z"), db.count_rows("orders")), (Ok(None), Ok(2)));
    transaction.commit().unwrap();
    assert_eq!((names(db.tables()).len(), db.count_rows("a.z")), (3, Ok(0)));
    assert_eq!(names(before.tables()), ["orders", "sales"]);
    assert_eq!((before.count_rows("sales"), sqlstate(before.count_rows("a.z"))), (Ok(1), "42P01"));
    run(&db, "CREATE USER app");
    let app = db.as_user("app").unwrap();
    assert_eq!(sqlstate(app.count_rows("orders")), "42501");
    assert_eq!([sqlstate(app.unflushed_rows()), sqlstate(app.open_transactions())], ["42501"; 2]);
    assert_eq!(names(app.tables()).len(), 3);
    run(&db, "DROP USER app");
    assert_eq!([sqlstate(app.tables()), sqlstate(app.snapshot().tables())], ["42501"; 2]);
}

#[test]
fn a_table_lists_its_indexes() {
    let db = database(
        "memory://",
        "CREATE TABLE t (a INTEGER UNIQUE, b INTEGER PRIMARY KEY); CREATE INDEX pair ON t (b DESC, a)",
    );
    let indexes = db.table("t").unwrap().unwrap().indexes();
    let listed =
        indexes.iter().map(|it| (it.name(), it.columns(), it.is_unique(), it.is_primary()));
    assert_eq!(
        Vec::from_iter(listed),
        [
            ("t_pkey", &[1][..], true, true),
            ("t_a_key", &[0], true, false),
            ("pair", &[1, 0], false, false)
        ]
    );
}

#[test]
fn rows_are_unflushed_until_a_checkpoint() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1), (2, 'b', 1)");
    let db = database(folder.path(), &script);
    assert_eq!(db.unflushed_rows(), Ok(2));
    db.checkpoint().unwrap();
    assert_eq!(db.unflushed_rows(), Ok(0));
    run(&db, "UPDATE orders SET amount = 2; ALTER TABLE orders ADD note TEXT");
    run(&db, "INSERT INTO orders (id) VALUES (3)");
    assert_eq!(db.unflushed_rows(), Ok(3));
    db.close().unwrap();
    assert_eq!(database(folder.path(), "").unflushed_rows(), Ok(0));
    assert_eq!(database("memory://", &script).unflushed_rows(), Ok(0));
}

#[test]
fn open_transactions_are_counted_over_all_opens_and_sessions() {
    let [db, other] = ["memory://counted"; 2].map(|location| Database::open(location).unwrap());
    let _elsewhere = Database::open("memory://").unwrap().begin().unwrap();
    let (first, second, mut session) =
        (db.begin().unwrap(), other.begin().unwrap(), other.session());
    assert_eq!(db.open_transactions(), Ok(2));
    session.execute("BEGIN", ()).unwrap();
    assert_eq!(db.open_transactions(), Ok(3));
    first.commit().unwrap();
    drop(second);
    assert_eq!(other.open_transactions(), Ok(1));
    session.execute("ROLLBACK", ()).unwrap();
    assert_eq!(db.open_transactions(), Ok(0));
}

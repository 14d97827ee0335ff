//! Appending with no checks, and what comes of breaking its contract.

use freshetdb::{Database, Options};

use super::bulk::{SHOP, orders};
use crate::{database, query, run, sqlstate};

#[test]
fn a_breach_is_stored_and_damages_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SHOP);
    let mut transaction = db.begin().unwrap();
    transaction.append_rows_unchecked("customer", ["email"], [("ada",), ("ada",)]).unwrap();
    transaction.append_unchecked("orders", &orders(&[[1, 1, 5], [2, 2, -3], [3, 99, 1]])).unwrap();
    transaction.commit().unwrap();
    let is_whole = |db: &Database| {
        assert_eq!(query(db, "SELECT * FROM orders"), ["(1, 1, 5)", "(2, 2, -3)", "(3, 99, 1)"]);
        assert_eq!(query(db, "SELECT id FROM orders WHERE amount <= 0"), ["(2)"]);
        assert_eq!(query(db, "SELECT * FROM spent"), ["(ada, 2)"]);
        let twins = db.fetch_by_index("customer", "customer_email_key", ("ada",));
        assert_eq!(crate::lines(twins), ["(1, ada, 1)", "(2, ada, 1)"]);
    };
    is_whole(&db);
    db.close().unwrap();
    let report = Database::check(folder.path(), Options::new()).unwrap();
    assert!(report.damage.is_empty() && report.views == 1, "{report:?}");

    let db = database(folder.path(), "");
    is_whole(&db);
    // Later writes are checked as ever, and can mend it.
    assert_eq!(sqlstate(db.execute("INSERT INTO customer (email) VALUES ('ada')", ())), "23505");
    assert_eq!(sqlstate(db.execute("UPDATE orders SET amount = amount * 2", ())), "23514");
    run(&db, "UPDATE customer SET email = 'bob' WHERE id = 2; DELETE FROM orders WHERE id = 3");
    assert_eq!(query(&db, "SELECT * FROM spent"), ["(ada, 5)", "(bob, -3)"]);
}

#[test]
fn the_actions_of_foreign_keys_bear_parents_that_are_twins() {
    let db = database(
        "memory://",
        "CREATE TABLE parent (id INTEGER PRIMARY KEY, code INTEGER UNIQUE);
         CREATE TABLE child (id INTEGER PRIMARY KEY, code INTEGER REFERENCES parent (code) ON UPDATE CASCADE ON DELETE CASCADE);
         CREATE MATERIALIZED VIEW pairs AS SELECT parent.id AS p, child.id AS c FROM child JOIN parent USING (code)",
    );
    let mut transaction = db.begin().unwrap();
    let twins = [(1, 7), (2, 7), (3, 8), (4, 8)];
    transaction.append_rows_unchecked("parent", ["id", "code"], twins).unwrap();
    transaction.append_rows_unchecked("child", ["id", "code"], [(1, 7), (2, 8)]).unwrap();
    transaction.commit().unwrap();
    assert_eq!(query(&db, "SELECT * FROM pairs"), ["(1, 1)", "(2, 1)", "(3, 2)", "(4, 2)"]);
    run(&db, "UPDATE parent SET code = id WHERE id < 3; DELETE FROM parent WHERE id >= 3");
    assert_eq!(query(&db, "SELECT count(*) FROM child"), ["(1)"]);
    let joined = query(&db, "SELECT parent.id, child.id FROM child JOIN parent USING (code)");
    assert_eq!((joined.len(), query(&db, "SELECT * FROM pairs")), (1, joined));
}

#[test]
fn what_the_store_relies_on_is_still_checked() {
    let db = database("memory://", &format!("{SHOP}; INSERT INTO customer VALUES (1, 'ada', 1)"));
    let cases = [
        ([("2", Some("a")), ("1", Some("b"))], "23505"),
        ([("2", Some("a")), ("2", Some("b"))], "23505"),
        ([("2", Some("a")), ("3", None)], "23502"),
        ([("2", Some("a")), ("three", Some("b"))], "22P02"),
        ([("2", Some("a")), ("3", Some("far too long"))], "22001"),
    ];
    for (rows, code) in cases {
        let written = db.begin().unwrap().append_rows_unchecked("customer", ["id", "email"], rows);
        assert_eq!(sqlstate(written), code);
    }
    let mut late = db.begin().unwrap();
    late.append_unchecked("orders", &orders(&[[1, 1, 1]])).unwrap();
    db.append("orders", &orders(&[[1, 1, 2]])).unwrap();
    assert_eq!(sqlstate(late.commit()), "40001");

    // Rows that were sound when they were written are kept from another writer's race.
    let mut late = db.begin().unwrap();
    late.append_unchecked("orders", &orders(&[[2, 1, 1]])).unwrap();
    run(&db, "DELETE FROM orders; DELETE FROM customer");
    assert_eq!(sqlstate(late.commit()), "40001");
}

#[test]
fn it_needs_an_admin() {
    let db = database("memory://", &format!("{SHOP}; CREATE USER app; GRANT COMMAND TO app"));
    let begin = || db.as_user("app").unwrap().begin().unwrap();
    assert_eq!(begin().append_rows("orders", ["id"], [(1,)]), Ok(1));
    assert_eq!(sqlstate(begin().append_rows_unchecked("orders", ["id"], [(1,)])), "42501");
    assert_eq!(sqlstate(begin().append_unchecked("orders", &orders(&[[1, 1, 1]]))), "42501");
}

//! These ways fire triggers, and triggers use them.

use freshetdb::Operation::{Delete, Insert, Update};
use freshetdb::{CreateTable, Trigger};

use super::bulk::{SHOP, orders};
use crate::{database, query, sqlstate};

#[test]
fn an_unchecked_append_fires_triggers_whose_own_writes_are_checked() {
    let db =
        database("memory://", &format!("{SHOP}; CREATE TABLE log (n INTEGER CHECK (n < 100))"));
    db.add_trigger(Trigger::before("double", "orders", &[Insert]), |_, firing| {
        firing.set("amount", 2 * firing.new_row().unwrap().get::<i64>("amount")?)
    })
    .unwrap();
    db.add_trigger(Trigger::after("log", "orders", &[Insert]), |tx, firing| {
        let amount: i64 = firing.new_row().unwrap().get("amount")?;
        tx.append_rows("log", ["n"], [(amount,)]).map(drop)
    })
    .unwrap();
    let mut transaction = db.begin().unwrap();
    transaction.append_unchecked("orders", &orders(&[[1, 9, -1]])).unwrap();
    transaction.append_rows_unchecked("orders", ["id", "amount"], [(2, 3)]).unwrap();
    transaction.commit().unwrap();
    assert_eq!(query(&db, "SELECT * FROM log"), ["(-2)", "(6)"]);
    let too_large = db.begin().unwrap().append_unchecked("orders", &orders(&[[3, 9, 50]]));
    assert_eq!(sqlstate(too_large), "23514");
}

#[test]
fn a_trigger_on_keys_and_values_reads_and_writes_without_sql() {
    let db = database("memory://", "");
    for table in ["kv", "seen"] {
        db.execute(&CreateTable::key_values(table), ()).unwrap();
    }
    let outside = db.clone();
    db.add_trigger(Trigger::after("note", "kv", &[Insert, Update, Delete]), move |tx, firing| {
        let key: Vec<u8> = firing.new_row().or(firing.old_row()).unwrap().get("key")?;
        let found = tx.fetch_by_index("kv", "kv_pkey", (key,))?.count();
        let (keys, open) = (tx.key_values("kv")?.range(..)?.count(), outside.open_transactions()?);
        let mut seen = tx.key_values("seen")?;
        let number = seen.count(..)?;
        seen.put(number.to_be_bytes(), format!("{:?} {found} {keys} {open}", firing.operation()))
    })
    .unwrap();
    let kv = db.key_values("kv").unwrap();
    kv.put("a", "1").unwrap();
    kv.apply([("a", Some("2")), ("b", Some("1"))]).unwrap();
    assert_eq!(kv.delete("a"), Ok(true));
    let seen = db.key_values("seen").unwrap().range(..).unwrap();
    let seen = Vec::from_iter(seen.map(|entry| String::from_utf8(entry.unwrap().1).unwrap()));
    assert_eq!(seen, ["Insert 1 1 0", "Update 1 1 1", "Insert 1 2 1", "Delete 0 1 0"]);
    db.close().unwrap();
}

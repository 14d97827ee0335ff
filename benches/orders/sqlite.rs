//! SQLite in WAL mode with `synchronous=FULL`, keeping the same results by triggers.
//!
//! It has prepared statements, an exclusive lock, a cache that holds the whole database, and an index
//! for finding a customer's next maximum, which it searches only when the maximum has gone.
//! OR ROLLBACK spares it a journal for each statement. It has no triggers on `customers`, which this
//! workload never changes.

use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use crate::Result;
use crate::workload::{Answers, CUSTOMERS, Workload, region};

const SCHEMA: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA cache_size = -1048576;
    PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 16384;
    CREATE TABLE customers (id INTEGER PRIMARY KEY, region TEXT NOT NULL);
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER NOT NULL, amount INTEGER NOT NULL);
    CREATE INDEX orders_by_customer ON orders (customer, amount);
    CREATE TABLE by_region (region TEXT PRIMARY KEY, n INTEGER, total INTEGER) WITHOUT ROWID;
    CREATE TABLE by_customer (customer INTEGER PRIMARY KEY, n INTEGER, total INTEGER, top INTEGER);";

const ADD: &str = "
    INSERT INTO by_region VALUES ((SELECT region FROM customers WHERE id = new.customer), 1, new.amount)
        ON CONFLICT DO UPDATE SET n = n + 1, total = total + new.amount;
    INSERT INTO by_customer VALUES (new.customer, 1, new.amount, new.amount)
        ON CONFLICT DO UPDATE SET n = n + 1, total = total + new.amount, top = max(coalesce(top, new.amount), new.amount);";

const SUBTRACT: &str = "
    UPDATE by_region SET n = n - 1, total = total - old.amount
        WHERE region = (SELECT region FROM customers WHERE id = old.customer);
    UPDATE by_customer SET n = n - 1, total = total - old.amount,
        top = iif(top > old.amount, top, (SELECT max(amount) FROM orders WHERE customer = old.customer))
        WHERE customer = old.customer;";

pub fn run(folder: &Path, workload: &Workload) -> Result<(Duration, Answers)> {
    let db = Connection::open(folder.join("orders.db"))?;
    db.execute_batch(&format!(
        "{SCHEMA}
         CREATE TRIGGER inserted AFTER INSERT ON orders BEGIN {ADD} END;
         CREATE TRIGGER updated AFTER UPDATE ON orders BEGIN {SUBTRACT} {ADD} END;
         CREATE TRIGGER deleted AFTER DELETE ON orders BEGIN {SUBTRACT} END;"
    ))?;
    let (mut begin, mut end) = (db.prepare("BEGIN")?, db.prepare("COMMIT")?);
    let mut add_customer = db.prepare("INSERT INTO customers VALUES (?1, ?2)")?;
    begin.execute(())?;
    (0..CUSTOMERS).try_for_each(|id| add_customer.execute((id, region(id))).map(drop))?;
    end.execute(())?;
    let mut insert = db.prepare("INSERT OR ROLLBACK INTO orders VALUES (?1, ?2, ?3)")?;
    let mut update =
        db.prepare("UPDATE OR ROLLBACK orders SET customer = ?2, amount = ?3 WHERE id = ?1")?;
    let mut delete = db.prepare("DELETE FROM orders WHERE id = ?1")?;

    let start = Instant::now();
    for commit in &workload.commits {
        begin.execute(())?;
        commit.deletes.iter().try_for_each(|&id| delete.execute([id]).map(drop))?;
        commit.updates.iter().try_for_each(|&order| update.execute(order).map(drop))?;
        commit.inserts.iter().try_for_each(|&order| insert.execute(order).map(drop))?;
        end.execute(())?;
    }
    let mut regions = db.prepare("SELECT * FROM by_region WHERE n > 0")?;
    let mut customers = db.prepare("SELECT * FROM by_customer WHERE n > 0")?;
    let by_region =
        regions.query_map((), |row| row.try_into())?.collect::<rusqlite::Result<_>>()?;
    let by_customer =
        customers.query_map((), |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?]))?;
    let by_customer = by_customer.collect::<rusqlite::Result<_>>()?;
    Ok((start.elapsed(), Answers { by_region, by_customer }))
}

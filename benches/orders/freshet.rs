//! Freshet, through its public API and with its default settings.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use freshetdb::Database;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};

use crate::Result;
use crate::workload::{Answers, CUSTOMERS, Commit, Order, Workload, region};

const SCHEMA: [&str; 4] = [
    "CREATE TABLE customers (id INTEGER PRIMARY KEY, region TEXT NOT NULL)",
    "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER NOT NULL, amount INTEGER NOT NULL)",
    "CREATE MATERIALIZED VIEW by_region AS SELECT region, count(*), sum(amount)
     FROM orders JOIN customers ON customer = customers.id GROUP BY region",
    "CREATE MATERIALIZED VIEW by_customer AS SELECT customer, count(*), sum(amount), max(amount)
     FROM orders GROUP BY customer",
];

/// A database with the customers and both views, and no order.
pub fn create(location: impl AsRef<Path>) -> Result<Database> {
    let db = Database::open(location)?;
    SCHEMA.iter().try_for_each(|sql| db.execute(sql, ()).map(drop))?;
    let regions: ArrayRef = Arc::new(StringArray::from_iter_values((0..CUSTOMERS).map(region)));
    db.append(
        "customers",
        &RecordBatch::try_from_iter([("id", column(0..CUSTOMERS)), ("region", regions)])?,
    )?;
    read(&db).map(|_| db)
}

/// Makes the commits, each when `turn` returns for its number, and reads the views.
pub fn ingest(
    db: &Database,
    workload: &Workload,
    turn: impl Fn(u32),
) -> Result<(Duration, Answers)> {
    let start = Instant::now();
    for (number, commit) in (0..).zip(&workload.commits) {
        turn(number);
        write(db, commit)?;
    }
    let answers = read(db)?;
    Ok((start.elapsed(), answers))
}

/// A single change is a statement by key, and more are Arrow batches, built on the clock.
fn write(db: &Database, commit: &Commit) -> Result<()> {
    match (&commit.inserts[..], &commit.updates[..], &commit.deletes[..]) {
        (&[order], [], []) => db.execute("INSERT INTO orders VALUES ($1, $2, $3)", order)?,
        ([], &[order], []) => {
            db.execute("UPDATE orders SET customer = $2, amount = $3 WHERE id = $1", order)?
        }
        ([], [], &[id]) => db.execute("DELETE FROM orders WHERE id = $1", (id,))?,
        (inserts, updates, deletes) => {
            let mut tx = db.begin()?;
            tx.delete(
                "orders",
                &RecordBatch::try_from_iter([("id", column(deletes.iter().copied()))])?,
            )?;
            tx.upsert("orders", &batch(updates)?)?;
            tx.append("orders", &batch(inserts)?)?;
            tx.commit()?.0
        }
    };
    Ok(())
}

fn column(values: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

fn batch(orders: &[Order]) -> Result<RecordBatch> {
    let columns = (0..3).map(|place| column(orders.iter().map(|order| order[place])));
    Ok(RecordBatch::try_from_iter(["id", "customer", "amount"].into_iter().zip(columns))?)
}

fn read(db: &Database) -> Result<Answers> {
    let mut answers = Answers::default();
    for row in db.query("SELECT * FROM by_region", ())? {
        let row = row?;
        answers.by_region.push((row.get(0)?, row.get(1)?, row.get(2)?));
    }
    for row in db.query("SELECT * FROM by_customer", ())? {
        let row = row?;
        answers.by_customer.push([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?]);
    }
    Ok(answers)
}

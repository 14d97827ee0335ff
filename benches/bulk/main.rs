//! What does an unchecked append save? `docs/performance.md` has the method.
//!
//!     cargo bench --bench bulk

use std::sync::Arc;
use std::time::Instant;

use freshetdb::Database;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const ROWS: i64 = if cfg!(debug_assertions) { 20_000 } else { 400_000 };
const COMMIT_ROWS: i64 = ROWS / 4;
const CUSTOMERS: i64 = ROWS / 10;
const ROUNDS: usize = 3;
const COLUMNS: [&str; 4] = ["id", "customer", "code", "amount"];

/// Each table, and the most that an unchecked load of it may take, as a part of a checked one.
const TABLES: [(&str, &str, Option<f64>); 2] = [
    ("a key alone", "id INTEGER PRIMARY KEY, customer INTEGER, code TEXT, amount INTEGER", None),
    (
        "CHECK, UNIQUE, foreign key",
        "id INTEGER PRIMARY KEY, customer INTEGER REFERENCES customer, code TEXT UNIQUE,
         amount INTEGER CHECK (amount > 0)",
        Some(0.5),
    ),
];

type Order = (i64, i64, String, i64);

fn order(id: i64) -> Order {
    let mixed = (id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (id, (mixed >> 20) as i64 % CUSTOMERS, format!("{mixed:016x}"), 1 + id % 1000)
}

fn batch(orders: &[Order]) -> Result<RecordBatch> {
    let integers =
        |of: fn(&Order) -> i64| Arc::new(Int64Array::from_iter_values(orders.iter().map(of)));
    let codes = Arc::new(StringArray::from_iter_values(orders.iter().map(|order| &order.2)));
    let arrays: [ArrayRef; 4] =
        [integers(|it| it.0), integers(|it| it.1), codes, integers(|it| it.3)];
    Ok(RecordBatch::try_from_iter(COLUMNS.into_iter().zip(arrays))?)
}

/// The seconds to load a new table, with its commits.
fn load(columns: &str, orders: &[Order], as_batches: bool, is_checked: bool) -> Result<f64> {
    let db = Database::open("memory://")?;
    db.execute_script(&format!(
        "CREATE TABLE customer (id INTEGER PRIMARY KEY); CREATE TABLE orders ({columns})"
    ))?;
    db.append_rows("customer", ["id"], (0..CUSTOMERS).map(|id| (id,)))?;
    let parts = orders.chunks(COMMIT_ROWS as usize);
    let batches = parts.clone().map(batch).collect::<Result<Vec<_>>>()?;

    let start = Instant::now();
    for (part, batch) in parts.zip(&batches) {
        let (mut transaction, rows) =
            (db.begin()?, part.iter().map(|it| (it.0, it.1, &it.2, it.3)));
        match (as_batches, is_checked) {
            (true, true) => transaction.append("orders", batch),
            (true, false) => transaction.append_unchecked("orders", batch),
            (false, true) => transaction.append_rows("orders", COLUMNS, rows),
            (false, false) => transaction.append_rows_unchecked("orders", COLUMNS, rows),
        }?;
        transaction.commit()?;
    }
    let seconds = start.elapsed().as_secs_f64();

    let totals: (i64, i64) =
        db.query_one("SELECT count(*), sum(customer * amount) FROM orders", ())?;
    assert_eq!(totals, (ROWS, orders.iter().map(|it| it.1 * it.3).sum()));
    let last = &orders[orders.len() - 1];
    assert_eq!(&db.query_one::<Order>("SELECT * FROM orders WHERE code = $1", (&last.2,))?, last);
    Ok(seconds)
}

fn main() -> Result<()> {
    let (orders, mut has_missed) = (Vec::from_iter((0..ROWS).map(order)), false);
    println!("| table | from | checked, rows/s | unchecked, rows/s | time, unchecked to checked |");
    println!("|---|---|---:|---:|---:|");
    for (name, columns, most) in TABLES {
        for (source, as_batches) in [("batches", true), ("tuples", false)] {
            let (mut checked, mut unchecked) = (f64::MAX, f64::MAX);
            for _ in 0..ROUNDS {
                checked = checked.min(load(columns, &orders, as_batches, true)?);
                unchecked = unchecked.min(load(columns, &orders, as_batches, false)?);
            }
            let (ratio, rates) =
                (unchecked / checked, [checked, unchecked].map(|it| ROWS as f64 / it));
            println!("| {name} | {source} | {:.0} | {:.0} | {ratio:.2} |", rates[0], rates[1]);
            has_missed |= most.is_some_and(|most| ratio > most);
        }
    }
    if has_missed { Err("a target was missed".into()) } else { Ok(()) }
}

//! Twenty million orders with a primary key, and updates of keys chosen at random.
//!
//! Their keys arrive in order, or `shuffled`, so that no segment can be passed over by its range.

use std::path::Path;
use std::sync::Arc;

use freshetdb::Database;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch};

use crate::{Report, Result, answer};

const ROWS: i64 = 20_000_000;
const BATCHED_UPDATES: usize = 2_000_000;
const SINGLE_UPDATES: usize = 10_000;
const LOAD_COMMIT: usize = 100_000;
const UPDATE_COMMIT: usize = 10_000;
const LOOKUPS: usize = 10_000;
const CUSTOMERS: i64 = 100_000;
/// It has no factor in common with `ROWS`, so its multiples go through every key.
const STRIDE: i64 = 12_360_679;

const TOTALS: &str = "SELECT count(*), sum(amount), sum(id % 1000 * customer) FROM orders";
const TOP: &str = "SELECT customer, sum(amount) AS total FROM orders GROUP BY customer ORDER BY total DESC, customer LIMIT 3";

/// An id, a customer and an amount.
type Order = [i64; 3];

fn order(id: i64, random: &mut fastrand::Rng) -> Order {
    [id, random.i64(0..CUSTOMERS), random.i64(1..10_000)]
}

fn loaded(work: &str) -> impl Iterator<Item = Order> {
    let (mut random, stride) =
        (fastrand::Rng::with_seed(1), if work == "shuffled" { STRIDE } else { 1 });
    (0..ROWS).map(move |n| order(n * stride % ROWS, &mut random))
}

fn at_random(seed: u64, count: usize) -> impl Iterator<Item = Order> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(move |_| order(random.i64(0..ROWS), &mut random))
}

pub fn run(work: &str, folder: &Path, report: &mut Report) -> Result<()> {
    let mut model = vec![[0; 3]; ROWS as usize];
    let steps: [(_, Box<dyn Iterator<Item = Order>>); 3] = [
        ("load", Box::new(loaded(work))),
        ("update in batches", Box::new(at_random(2, BATCHED_UPDATES))),
        ("update singly", Box::new(at_random(3, SINGLE_UPDATES))),
    ];
    for (step, orders) in steps {
        orders.for_each(|order| model[order[0] as usize] = order);
        let (amounts, products) = model.iter().fold((0, 0), |sum, [id, customer, amount]| {
            (sum.0 + amount, sum.1 + id % 1000 * customer)
        });
        report.step(folder, work, step, &format!("{:?}", (ROWS, amounts, products)))?;
        if step != "update in batches" {
            let digits = |n: &i64| u64::from(n.checked_ilog10().unwrap_or(0)) + 1;
            Report::disk(work, folder, model.iter().flatten().map(|n| digits(n) + 1).sum())?;
        }
    }
    let found: i64 = at_random(4, LOOKUPS).map(|[id, ..]| model[id as usize][2]).sum();
    report.step(folder, work, "look up", &found.to_string())?;

    let mut totals: Vec<_> = (0..CUSTOMERS).map(|customer| (customer, 0)).collect();
    model.iter().for_each(|&[_, customer, amount]| totals[customer as usize].1 += amount);
    totals.sort_by_key(|&(_, total)| -total);
    report.step(
        folder,
        work,
        "group",
        &Vec::from_iter(totals[..3].iter().map(|top| format!("{top:?}"))).join("\n"),
    )
}

pub fn step(db: &Database, work: &str, step: &str) -> Result<String> {
    match step {
        "load" => {
            db.execute(
                "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, amount INTEGER)",
                (),
            )?;
            batches(loaded(work), LOAD_COMMIT)
                .try_for_each(|batch| db.append("orders", &batch).map(drop))?;
        }
        "update in batches" => {
            batches(at_random(2, BATCHED_UPDATES), UPDATE_COMMIT)
                .try_for_each(|batch| db.upsert("orders", &batch).map(drop))?;
        }
        "update singly" => {
            for order in at_random(3, SINGLE_UPDATES) {
                db.execute("UPDATE orders SET customer = $2, amount = $3 WHERE id = $1", order)?;
            }
        }
        "look up" => {
            let mut found = 0;
            for [id, ..] in at_random(4, LOOKUPS) {
                for row in db.query("SELECT amount FROM orders WHERE id = $1", (id,))? {
                    found += row?.get::<i64>(0)?;
                }
            }
            return Ok(found.to_string());
        }
        _ => return answer(db, TOP),
    }
    answer(db, TOTALS)
}

fn batches(
    mut orders: impl Iterator<Item = Order>,
    rows: usize,
) -> impl Iterator<Item = RecordBatch> {
    std::iter::from_fn(move || {
        let orders: Vec<_> = orders.by_ref().take(rows).collect();
        let column = |place: usize| {
            Arc::new(Int64Array::from_iter_values(orders.iter().map(|order| order[place])))
                as ArrayRef
        };
        let columns = ["id", "customer", "amount"].into_iter().zip((0..3).map(column));
        (!orders.is_empty())
            .then(|| RecordBatch::try_from_iter(columns).expect("the columns are of one length"))
    })
}

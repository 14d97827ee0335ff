//! Turso with its own materialized views, which it calls experimental.

use std::time::Instant;

use freshet_workloads::orders::{self, BY_CUSTOMER, BY_REGION, Order, Orders};
use freshet_workloads::{Digest, Job, Measure, Meter, Result, Work};

fn main() -> Result<()> {
    freshet_workloads::serve(|job| match job.work {
        Work::Orders { changes, commit, is_synced: true, .. } if !job.is_wide => {
            futures_executor::block_on(ingest(job, Orders::generate(changes, commit)))
        }
        _ => job.refuse(),
    })
}

async fn ingest(job: &Job, all: Orders<i64>) -> Result<Measure> {
    let (meter, path) = (Meter::start()?, job.folder.join("orders.db"));
    let builder = turso::Builder::new_local(&path.to_string_lossy());
    let db = builder.experimental_materialized_views(true).build().await?.connect()?;
    let [customers, orders] = orders::tables::<i64>();
    db.execute_batch(format!(
        "PRAGMA synchronous = FULL; PRAGMA cache_size = -2097152; {customers}; {orders};
         CREATE MATERIALIZED VIEW by_region AS {BY_REGION};
         CREATE MATERIALIZED VIEW by_customer AS {BY_CUSTOMER};
         BEGIN"
    ))
    .await?;
    let mut add = db.prepare("INSERT INTO customers VALUES (?1, ?2)").await?;
    for (id, region) in orders::customers::<i64>() {
        add.execute((id, orders::region(region))).await?;
    }
    db.execute("COMMIT", ()).await?;
    let [insert, update, delete] = orders::statements::<i64>('?');
    let (mut insert, mut update, mut delete) =
        (db.prepare(insert).await?, db.prepare(update).await?, db.prepare(delete).await?);

    let (start, values) = (Instant::now(), |it: &Order<i64>| [it.id, it.customer, it.amount]);
    for commit in all.commits() {
        db.execute("BEGIN", ()).await?;
        for order in commit.deletes {
            delete.execute([order.id]).await?;
        }
        for [_, order] in commit.updates {
            update.execute(values(order)).await?;
        }
        for order in commit.inserts {
            insert.execute(values(order)).await?;
        }
        db.execute("COMMIT", ()).await?;
    }
    let mut found = Digest::default();
    let mut rows = db.query("SELECT region, n, CAST(total AS INTEGER) FROM by_region", ()).await?;
    while let Some(row) = rows.next().await? {
        found.add((row.get::<String>(0)?, row.get::<i64>(1)?, row.get::<i64>(2)?), 1);
    }
    let by_customer = "SELECT customer, n, CAST(total AS INTEGER), top FROM by_customer";
    let mut rows = db.query(by_customer, ()).await?;
    while let Some(row) = rows.next().await? {
        let number = |column| row.get::<i64>(column);
        found.add((number(0)?, number(1)?, number(2)?, number(3)?), 1);
    }
    meter.finish(all.changes(), start.elapsed(), found, all.expected)
}

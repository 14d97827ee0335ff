//! SQLite in WAL mode with `synchronous=FULL`, keeping the views' results by triggers.
//!
//! It has prepared statements, an exclusive lock, a cache that holds the whole database, and an index
//! for finding a customer's next maximum, which it searches only when the maximum has gone.
//! OR ROLLBACK spares it a journal for each statement. It has no triggers on `customers`, which the
//! workload never changes. For an import it builds that index last.

use std::time::Instant;

use freshet_workloads::keyed::{Items, Keyed};
use freshet_workloads::orders::{self, Order, Orders};
use freshet_workloads::{Digest, Job, Key, Measure, Meter, Result, Work};
use rusqlite::types::FromSql;
use rusqlite::{Connection, Row, Statement, ToSql};

const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA cache_size = -2097152;
    PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 16384;";

/// A NULL amount counts as 0 here, as it does in the answers.
const ADD: &str = "
    INSERT INTO by_region
        VALUES ((SELECT region FROM customers WHERE id = new.customer), 1, ifnull(new.amount, 0))
        ON CONFLICT DO UPDATE SET n = n + 1, total = total + excluded.total;
    INSERT INTO by_customer VALUES (new.customer, 1, ifnull(new.amount, 0), ifnull(new.amount, 0))
        ON CONFLICT DO UPDATE SET n = n + 1, total = total + excluded.total, top = max(top, excluded.top);";

const SUBTRACT: &str = "
    UPDATE by_region SET n = n - 1, total = total - ifnull(old.amount, 0)
        WHERE region = (SELECT region FROM customers WHERE id = old.customer);
    UPDATE by_customer SET n = n - 1, total = total - ifnull(old.amount, 0),
        top = iif(top > ifnull(old.amount, 0), top,
            (SELECT ifnull(max(amount), 0) FROM orders WHERE customer = old.customer))
        WHERE customer = old.customer;";

const INDEX: &str = "CREATE INDEX orders_by_customer ON orders (customer, amount)";

fn main() -> Result<()> {
    freshet_workloads::serve(|job| if job.is_wide { run::<String>(job) } else { run::<i64>(job) })
}

fn run<K: Key + ToSql + FromSql>(job: &Job) -> Result<Measure> {
    match job.work {
        Work::Orders { changes, commit, is_synced: true, .. } => {
            ingest(job, &Orders::<K>::generate(changes, commit), false)
        }
        Work::Import(count) => ingest(job, &Orders::<K>::new_orders(count), true),
        Work::Keyed(operation, count) => {
            let (keyed, meter) = (Keyed::<K>::generate(count), Meter::start()?);
            let db = Connection::open_in_memory()?;
            db.execute_batch(&clustered::<K>(&Keyed::<K>::table()))?;
            let [insert, update, select] = Keyed::<K>::statements('?').map(|sql| db.prepare(&sql));
            keyed.run(operation, meter, &mut Prepared([insert?, update?, select?]))
        }
        _ => job.refuse(),
    }
}

/// A table whose rows lie in the order of its key, as they do anyway if that is an integer.
fn clustered<K: Key>(table: &str) -> String {
    format!("{table} {};", if K::IS_WIDE { "WITHOUT ROWID" } else { "" })
}

fn create<K: Key + ToSql>(job: &Job) -> Result<Connection> {
    let db = Connection::open(job.folder.join("orders.db"))?;
    let [customers, orders] = orders::tables::<K>().map(|table| clustered::<K>(&table));
    let by_customer = clustered::<K>(&format!(
        "CREATE TABLE by_customer (customer {} PRIMARY KEY, n INTEGER, total INTEGER, top INTEGER)",
        K::SQL
    ));
    db.execute_batch(&format!(
        "{SETTINGS} {customers} {orders} {by_customer}
         CREATE TABLE by_region (region TEXT PRIMARY KEY, n INTEGER, total INTEGER) WITHOUT ROWID;
         CREATE TRIGGER inserted AFTER INSERT ON orders BEGIN {ADD} END;
         CREATE TRIGGER updated AFTER UPDATE ON orders BEGIN {SUBTRACT} {ADD} END;
         CREATE TRIGGER deleted AFTER DELETE ON orders BEGIN {SUBTRACT} END;
         BEGIN"
    ))?;
    let mut add = db.prepare("INSERT INTO customers VALUES (?1, ?2)")?;
    for (id, region) in orders::customers::<K>() {
        add.execute((id, orders::region(region)))?;
    }
    drop(add);
    db.execute_batch("COMMIT")?;
    Ok(db)
}

fn ingest<K: Key + ToSql + FromSql>(
    job: &Job,
    all: &Orders<K>,
    is_import: bool,
) -> Result<Measure> {
    let meter = Meter::start()?;
    let db = create::<K>(job)?;
    if !is_import {
        db.execute_batch(INDEX)?;
    }
    let (mut begin, mut end) = (db.prepare("BEGIN")?, db.prepare("COMMIT")?);
    let [insert, update, delete] = orders::statements::<K>('?').map(|sql| {
        db.prepare(
            &sql.replace("INSERT", "INSERT OR ROLLBACK").replace("UPDATE", "UPDATE OR ROLLBACK"),
        )
    });
    let (mut insert, mut update, mut delete) = (insert?, update?, delete?);
    let write = |statement: &mut Statement, it: &Order<K>| match K::IS_WIDE {
        true => statement.execute((&it.id, &it.customer, it.sql_amount(), it.note())).map(drop),
        false => statement.execute((&it.id, &it.customer, it.amount)).map(drop),
    };

    let start = Instant::now();
    for commit in all.commits() {
        begin.execute(())?;
        commit.deletes.iter().try_for_each(|order| delete.execute([&order.id]).map(drop))?;
        commit.updates.iter().try_for_each(|[_, order]| write(&mut update, order))?;
        commit.inserts.iter().try_for_each(|order| write(&mut insert, order))?;
        end.execute(())?;
    }
    if is_import {
        db.execute_batch(INDEX)?;
    }
    let (regions, with_one) = (read::<(String, i64, i64)>(&db, "by_region")?, start.elapsed());
    let found = [regions, read::<(K, i64, i64, i64)>(&db, "by_customer")?].into_iter().sum();
    let time = if is_import { with_one } else { start.elapsed() };
    meter.finish(all.changes(), time, found, all.expected)
}

fn read<R>(db: &Connection, view: &str) -> Result<Digest>
where
    R: std::hash::Hash + for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error>,
{
    let mut query = db.prepare(&format!("SELECT * FROM {view} WHERE n > 0"))?;
    Ok(query.query_map((), |row| R::try_from(row))?.collect::<rusqlite::Result<_>>()?)
}

struct Prepared<'a>([Statement<'a>; 3]);

impl<K: ToSql> Items<K> for Prepared<'_> {
    fn insert(&mut self, id: &K, name: Option<&str>, amount: i64) -> Result<()> {
        Ok(self.0[0].execute((id, name, amount)).map(drop)?)
    }

    fn update(&mut self, id: &K, amount: i64) -> Result<()> {
        Ok(self.0[1].execute((id, amount)).map(drop)?)
    }

    fn select(&mut self, id: &K) -> Result<(usize, i64)> {
        let (name, amount): (Option<String>, _) =
            self.0[2].query_row([id], |row| row.try_into())?;
        Ok((name.map_or(0, |name| name.len()), amount))
    }
}

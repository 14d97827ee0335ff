//! The orders and their views: making them, changing them and reading them.

use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use freshet_workloads::orders::{self, BY_CUSTOMER, BY_REGION, Commit, Order};
use freshet_workloads::{Digest, Key, Result};
use freshetdb::arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use freshetdb::arrow::datatypes::{Int64Type, TimestampMicrosecondType};
use freshetdb::{Database, ToValue};

pub trait SqlKey: Key + ToValue {
    fn column<'a>(keys: impl Iterator<Item = &'a Self>) -> ArrayRef;
}

impl SqlKey for i64 {
    fn column<'a>(keys: impl Iterator<Item = &'a Self>) -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(keys.copied()))
    }
}

impl SqlKey for String {
    fn column<'a>(keys: impl Iterator<Item = &'a Self>) -> ArrayRef {
        Arc::new(StringArray::from_iter_values(keys))
    }
}

/// A database with the customers and both views, and no order.
pub fn create<K: SqlKey>(location: impl AsRef<Path>) -> Result<Database> {
    let (db, [customers, orders]) = (Database::open(location)?, orders::tables::<K>());
    db.execute_script(&format!(
        "{customers}; {orders};
         CREATE MATERIALIZED VIEW by_region AS {BY_REGION};
         CREATE MATERIALIZED VIEW by_customer AS {BY_CUSTOMER}"
    ))?;
    let (ids, regions): (Vec<K>, Vec<_>) = orders::customers().unzip();
    let regions = Arc::new(StringArray::from_iter_values(regions.into_iter().map(orders::region)));
    let columns = [("id", K::column(ids.iter())), ("region", regions)];
    db.append("customers", &RecordBatch::try_from_iter(columns)?)?;
    read_both(&db).map(|_| db)
}

/// Makes a commit of Arrow batches.
pub fn write_batches<K: SqlKey>(db: &Database, commit: &Commit<K>) -> Result<()> {
    let (mut tx, gone) = (db.begin()?, K::column(commit.deletes.iter().map(|it| &it.id)));
    tx.delete("orders", &RecordBatch::try_from_iter([("id", gone)])?)?;
    tx.upsert("orders", &batch(commit.updates.iter().map(|[_, after]| after))?)?;
    tx.append("orders", &batch(commit.inserts.iter())?)?;
    Ok(tx.commit().map(drop)?)
}

fn batch<'a, K: SqlKey>(all: impl Iterator<Item = &'a Order<K>> + Clone) -> Result<RecordBatch> {
    let mut columns = vec![
        ("id", K::column(all.clone().map(|it| &it.id))),
        ("customer", K::column(all.clone().map(|it| &it.customer))),
    ];
    if K::IS_WIDE {
        columns
            .push(("amount", Arc::new(Int64Array::from_iter(all.clone().map(Order::sql_amount)))));
        columns.push(("note", Arc::new(StringArray::from_iter(all.map(Order::note)))));
    } else {
        columns.push(("amount", i64::column(all.map(|it| &it.amount))));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

pub fn read_both(db: &Database) -> Result<Digest> {
    ["SELECT * FROM by_region", "SELECT * FROM by_customer"].iter().map(|sql| read(db, sql)).sum()
}

/// The rows of a query whose columns are integers, timestamps and text.
pub fn read(db: &Database, sql: &str) -> Result<Digest> {
    let mut digest = Digest::default();
    for batch in db.query(sql, ())?.into_batches() {
        let batch = batch?;
        digest.extend((0..batch.num_rows()).map(|row| RowOf(&batch, row)));
    }
    Ok(digest)
}

struct RowOf<'a>(&'a RecordBatch, usize);

impl Hash for RowOf<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self(batch, row) = *self;
        for column in batch.columns() {
            if column.is_null(row) {
                0_i64.hash(state);
            } else if let Some(numbers) = column.as_primitive_opt::<Int64Type>() {
                numbers.value(row).hash(state);
            } else if let Some(texts) = column.as_string_opt::<i32>() {
                texts.value(row).hash(state);
            } else {
                column.as_primitive::<TimestampMicrosecondType>().value(row).hash(state);
            }
        }
    }
}

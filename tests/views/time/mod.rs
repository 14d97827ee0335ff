//! Windows, watermarks and the clock.

mod cases;
mod clock;
mod errors;
mod model;
mod order;
mod state;

use std::path::Path;
use std::sync::Arc;

use freshetdb::{Database, Options, Value};

use crate::clock::Seconds;

crate::scripts::scripts!("views": time_windows time_close);

const SECOND: i64 = 1_000_000;
/// Stands for NULL among numbers.
const NULL: i64 = i64::MIN;

fn open(location: impl AsRef<Path>, clock: &Arc<Seconds>) -> Database {
    Database::open_with(location, Options::new().time_source(clock.clone())).unwrap()
}

fn timestamp(seconds: i64) -> Value {
    Value::Timestamp(seconds * SECOND)
}

/// A result of whole numbers and of times in seconds, sorted.
#[track_caller]
fn numbers(db: &Database, sql: &str) -> Vec<Vec<i64>> {
    let number = |value: &Value| match *value {
        Value::Null => NULL,
        Value::Integer(n) => n,
        Value::Timestamp(micros) => micros / SECOND,
        _ => value.to_string().parse().unwrap(),
    };
    let rows = db.query(sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
    let mut rows: Vec<Vec<_>> =
        rows.map(|row| row.unwrap().values().iter().map(number).collect()).collect();
    rows.sort();
    rows
}

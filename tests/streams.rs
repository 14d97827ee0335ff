//! Streams: watermarks, late rows, duplicates, retention and ticks.

mod events;
mod model;
mod races;
mod retention;
mod ticks;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use freshet_storage::Clock;
use freshetdb::{Database, Options, Value};

crate::scripts::scripts!("streams": definitions rows alter);

const SECOND: i64 = 1_000_000;
/// 2024-01-01 00:00 UTC.
const START: i64 = 1_704_067_200 * SECOND;

/// A clock that moves only when it is told to.
#[derive(Default)]
struct Stopwatch(AtomicI64);

impl Clock for Stopwatch {
    fn now(&self) -> i64 {
        START + self.0.load(Ordering::SeqCst)
    }
}

impl Stopwatch {
    fn pass(&self, seconds: i64) {
        self.pass_millis(seconds * 1000);
    }

    fn pass_millis(&self, millis: i64) {
        self.0.fetch_add(millis * 1000, Ordering::SeqCst);
    }

    fn options(self: &Arc<Self>) -> Options {
        Options::new().time_source(self.clone())
    }

    fn open(self: &Arc<Self>, folder: &Path, options: &str) -> Database {
        let location = format!("{}?sync=none&checkpoint_interval=0&{options}", folder.display());
        Database::open_with(location, self.options()).unwrap()
    }
}

/// A database in memory after a script, and its clock.
fn clocked(script: &str) -> (Database, Arc<Stopwatch>) {
    let clock = Arc::<Stopwatch>::default();
    let db = Database::open_with("memory://", clock.options()).unwrap();
    crate::run(&db, script);
    (db, clock)
}

/// The time that many seconds after the clock's start.
fn at(seconds: i64) -> Value {
    Value::Timestamp(START + seconds * SECOND)
}

#[track_caller]
fn count(db: &Database, relation: &str) -> i64 {
    db.query_one(&format!("SELECT count(*) FROM {relation}"), ()).unwrap()
}

/// The watermark of the stream `s`, in seconds after the clock's start.
#[track_caller]
fn watermark(db: &Database) -> Option<i64> {
    let sql = "SELECT watermark FROM information_schema.streams WHERE table_name = 's'";
    match db.query_one(sql, ()).unwrap() {
        Value::TimestampTz(time) => Some((time - START) / SECOND),
        _ => None,
    }
}

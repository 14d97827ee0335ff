//! Streams: watermarks, late rows, duplicates, retention and ticks.

mod events;

use freshetdb::Database;

crate::scripts::scripts!("streams": definitions rows alter);

#[track_caller]
fn count(db: &Database, relation: &str) -> i64 {
    db.query_one(&format!("SELECT count(*) FROM {relation}"), ()).unwrap()
}

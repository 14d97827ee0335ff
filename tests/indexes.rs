//! Indexes: what they find, when they are chosen, and their files.

mod files;
mod lookups;
mod model;
mod plans;
mod readers;

crate::scripts::scripts!("indexes": altered kinds points views);

/// The line of the one scan in the answer to an EXPLAIN.
#[track_caller]
fn scan(db: &freshetdb::Database, explain: &str) -> String {
    let mut lines = crate::query(db, explain);
    lines.retain(|line| line.contains("ScanExec"));
    assert_eq!(lines.len(), 1, "{explain}: {lines:?}");
    lines.remove(0)
}

//! Logs whose replay once kept a database from opening.

use std::sync::Arc;

use freshetdb::{Database, Options};

use super::disk::{Disk, Image};
use crate::{eventually, query, run};

/// A database with a followed view, whose log has eight commits that are each too large to hold
/// under the least memory limit.
fn logged() -> (Disk, impl Fn(&Disk, &str) -> Database + Send) {
    let (disk, folder) = (Disk::new(0, &Image::new()), tempfile::tempdir().unwrap());
    let open = move |disk: &Disk, options: &str| {
        let location = format!("{}?checkpoint_on_close=off&{options}", folder.path().display());
        Database::open_with(location, Options::new().vfs(Arc::new(disk.clone()))).unwrap()
    };
    let db = open(&disk, "");
    run(
        &db,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, body TEXT);
         CREATE MATERIALIZED VIEW v AS SELECT sum(length(body)) FROM t",
    );
    drop(db.subscribe(["v"]).consumer("c").start().unwrap());
    for id in 0..8 {
        db.execute("INSERT INTO t VALUES ($1, $2)", (id, "x".repeat(70_000))).unwrap();
    }
    db.close().unwrap();
    (disk, open)
}

#[test]
fn large_commits_are_replayed_on_a_full_disk() {
    let (disk, open) = logged();
    disk.machine().capacity = Some(0);
    let db = open(&disk, "memory_limit=1MB");
    assert_eq!(query(&db, "SELECT count(*), sum(length(body)) FROM t"), ["(8, 560000)"]);
    assert_eq!(query(&db, "SELECT * FROM v"), ["(560000)"]);
}

#[test]
fn a_checkpoint_that_falls_due_during_replay_does_not_hold_up_the_open() {
    let (disk, open) = logged();
    let opening = std::thread::spawn(move || {
        query(&open(&disk, "memory_limit=1MB&wal_file_size=1"), "SELECT * FROM v")
    });
    eventually(|| opening.is_finished());
    assert_eq!(opening.join().unwrap(), ["(560000)"]);
}

//! A view that stops while it is recovered, before changes that its consumers have already had.

use freshetdb::{Database, ErrorKind, Position};
use tempfile::TempDir;

use super::{all, commits, refusal};
use crate::disk::{Call, Disk, full};
use crate::mirror::Mirror;
use crate::{database, run};

/// Too little for the state of `v`, and enough.
const LITTLE: &str = "memory_limit=1MB";
const AMPLE: &str = "memory_limit=64MB";
const AMPLE_AND_CRASH: &str = "memory_limit=64MB&checkpoint_on_close=off";

const GROW: &str = "INSERT INTO t SELECT * FROM generate_series(1, 30000)";
const SHRINK: &str = "DELETE FROM t WHERE n > 1; REFRESH MATERIALIZED VIEW v";

fn open(folder: &TempDir, options: &str, script: &str) -> Database {
    database(format!("{}?{options}", folder.path().display()), script)
}

/// A folder with a view and a consumer of it.
fn followed() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let db = open(
        &folder,
        AMPLE,
        "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0);
         CREATE MATERIALIZED VIEW v AS SELECT max(n) FROM (SELECT n, count(*) FROM t GROUP BY n) AS g WHERE count > 0",
    );
    db.subscribe(["v"]).consumer("c").start().unwrap();
    db.close().unwrap();
    folder
}

/// The consumer takes a change and does not acknowledge it, and the database crashes.
fn deliver_and_crash(folder: &TempDir, script: &str) -> Position {
    let db = open(folder, AMPLE_AND_CRASH, script);
    let mut changes = db.subscribe(["v"]).consumer("c").start().unwrap();
    assert_eq!(commits(&mut changes), [["Update v (0) -> (30000)"]]);
    db.close().unwrap();
    changes.position().unwrap()
}

fn stopped(folder: &TempDir) -> Database {
    let db = open(folder, LITTLE, "");
    assert_eq!(refusal(&db, "v").kind(), ErrorKind::Limit);
    db
}

/// The consumer can resume neither from its cursor nor after `position`.
#[track_caller]
fn assert_lost(db: &Database, position: Position) {
    let from_cursor = || db.subscribe(["v"]).consumer("c");
    for start in [from_cursor(), from_cursor().after(position)] {
        let read = start.start().and_then(|mut changes| changes.catch_up().next().transpose());
        assert_eq!(read.unwrap_err().kind(), ErrorKind::PositionLost);
    }
}

#[track_caller]
fn assert_starts_again(db: &Database) {
    assert!(db.consumers().unwrap()[0].is_lost);
    db.reset_consumer("c").unwrap();
    let (mut copy, changes) = (Mirror::default(), db.subscribe(["v"]).consumer("c").start());
    let mut changes = changes.unwrap();
    run(db, "INSERT INTO t VALUES (50000)");
    copy.catch_up(&mut changes);
    assert_eq!(copy.lines("v"), all(db, "v"));
}

#[test]
fn its_refresh_repeats_no_change() {
    let folder = followed();
    let position = deliver_and_crash(&folder, GROW);
    let db = stopped(&folder);
    run(&db, SHRINK);
    assert_lost(&db, position);
    assert_starts_again(&db);
}

#[test]
fn nor_does_the_next_open() {
    let folder = followed();
    let position = deliver_and_crash(&folder, GROW);
    let db = stopped(&folder);
    run(&db, "INSERT INTO t VALUES (40000)");
    db.close().unwrap();
    let db = open(&folder, AMPLE, "");
    assert_lost(&db, position);
    assert_starts_again(&db);
}

#[test]
fn nor_a_difference_that_an_open_gave_with_no_commit() {
    let folder = followed();
    let db = open(&folder, LITTLE, GROW);
    assert_eq!(refusal(&db, "v").kind(), ErrorKind::Limit);
    db.close().unwrap();
    let position = deliver_and_crash(&folder, "");
    stopped(&folder).close().unwrap();
    let db = stopped(&folder);
    run(&db, SHRINK);
    assert_lost(&db, position);
}

#[test]
fn while_it_is_stopped_its_consumers_get_its_error_also_after_a_checkpoint() {
    let folder = followed();
    deliver_and_crash(&folder, GROW);
    let db = stopped(&folder);
    db.checkpoint().unwrap();
    let mut changes = db.subscribe(["v"]).consumer("c").start().unwrap();
    assert_eq!(changes.catch_up().next().unwrap().unwrap_err().kind(), ErrorKind::Limit);
}

#[test]
fn opens_that_close_cleanly_cost_no_consumer_its_place() {
    let folder = followed();
    open(&folder, LITTLE, GROW).close().unwrap();
    (0..3).for_each(|_| stopped(&folder).close().unwrap());
    let db = stopped(&folder);
    run(&db, SHRINK);
    let mut changes = db.subscribe(["v"]).consumer("c").start().unwrap();
    assert_eq!(commits(&mut changes), [["Update v (0) -> (1)"]]);
}

#[test]
fn an_open_that_cannot_record_the_difference_leaves_it_to_a_refresh() {
    let (folder, disk) = (followed(), Disk::default());
    let db = open(&folder, LITTLE, GROW);
    assert_eq!(refusal(&db, "v").kind(), ErrorKind::Limit);
    db.close().unwrap();
    disk.on(Call::Create, "manifest", full);
    let db = disk.open(folder.path(), AMPLE);
    assert!(refusal(&db, "v").to_string().contains("REFRESH"));
    disk.mend();
    run(&db, "REFRESH MATERIALIZED VIEW v");
    let mut changes = db.subscribe(["v"]).consumer("c").start().unwrap();
    assert_eq!(commits(&mut changes), [["Update v (0) -> (30000)"]]);
}

//! A view of rows that have expired is never filled again. It restarts from its checkpoint and the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use freshet_storage::disk::{Folder, Manifest, OsVfs};
use freshetdb::{Database, ErrorKind, Options};
use tempfile::TempDir;

use super::{all, commits, fail_every_read, fail_one_read, refusal, status};
use crate::clock::Seconds;
use crate::disk::{Call, Disk, files};
use crate::{query, run};

pub fn setting() -> (TempDir, Disk, Arc<Seconds>) {
    (tempfile::tempdir().unwrap(), Disk::default(), Arc::default())
}

pub fn open(folder: &TempDir, disk: &Disk, clock: &Arc<Seconds>, options: &str) -> Database {
    let location = format!("{}?{options}", folder.path().display());
    Database::open_with(location, disk.under(Options::new()).time_source(clock.clone())).unwrap()
}

/// `total` reads a stream and a view, and `top` reads only that.
const SCHEMA: &str = "
    CREATE STREAM s (k INTEGER, n INTEGER) WITH (retention = '10 seconds');
    CREATE TABLE rate (k INTEGER PRIMARY KEY, factor INTEGER); INSERT INTO rate VALUES (1, 1);
    CREATE MATERIALIZED VIEW rates AS SELECT k, factor FROM rate;
    CREATE MATERIALIZED VIEW total AS SELECT k, sum(n * factor) AS n FROM s JOIN rates USING (k) GROUP BY k;
    CREATE MATERIALIZED VIEW top AS SELECT max(n) FROM total";

/// Adds a row, long after the last has expired.
fn feed(db: &Database, clock: &Seconds, n: i64) {
    clock.pass(60);
    db.execute("INSERT INTO s VALUES (1, $1)", (n,)).unwrap();
}

/// A database that has been reopened with one row in its views, and none in its stream.
fn reopened(folder: &TempDir, disk: &Disk, clock: &Arc<Seconds>, options: &str) -> Database {
    let db = open(folder, disk, clock, "");
    run(&db, SCHEMA);
    drop(db.subscribe(["total"]).consumer("c").start().unwrap());
    feed(&db, clock, 1);
    clock.pass(60);
    assert_eq!(query(&db, "SELECT count(*) FROM s"), ["(0)"]);
    db.close().unwrap();
    assert!(files(folder.path(), ".wal").is_empty(), "a close leaves no log for the view");
    open(folder, disk, clock, options)
}

/// Makes the flow of `total` stop at the next row. It alone has something to load then.
fn stop(db: &Database, disk: &Disk, clock: &Seconds, n: i64) {
    fail_every_read(disk);
    feed(db, clock, n);
    assert_eq!(refusal(db, "top").kind(), ErrorKind::Stopped);
    disk.mend();
}

#[test]
fn it_restarts_from_its_checkpoint_and_the_logs() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "");
    fail_one_read(&disk, 0, true);
    feed(&db, &clock, 2);
    run(&db, "UPDATE rate SET factor = 10");
    assert_eq!(all(&db, "top"), ["(30)"]);
    let mut changes = db.subscribe(["total"]).consumer("c").start().unwrap();
    let expected =
        ["Insert total (1, 1)", "Update total (1, 1) -> (1, 3)", "Update total (1, 3) -> (1, 30)"];
    assert_eq!(commits(&mut changes), expected.map(|change| [change]));
}

#[test]
fn it_restarts_before_its_first_checkpoint_and_long_after_its_last() {
    for takes_checkpoint in [false, true] {
        let (folder, disk, clock) = setting();
        let db = open(&folder, &disk, &clock, "memory_limit=8MB&sync=none");
        run(&db, SCHEMA);
        run(
            &db,
            "CREATE MATERIALIZED VIEW wide AS SELECT n * factor AS n, repeat('x', 9000) FROM s JOIN rates USING (k)",
        );
        feed(&db, &clock, 1);
        if takes_checkpoint {
            db.checkpoint().unwrap();
        }
        feed(&db, &clock, 2);
        run(&db, "UPDATE rate SET factor = 10");
        assert_eq!(query(&db, "SELECT n FROM wide"), ["(10)", "(20)"]);

        // So large a change goes through a spill file.
        let panics = Arc::new(AtomicI64::new(0));
        let counted = panics.clone();
        disk.on(Call::Create, ".spill", move || {
            let is_flow = std::thread::current().name() == Some("freshet-flow");
            assert!(!is_flow || counted.fetch_add(1, Ordering::SeqCst) > 0, "the disk is on fire");
            Ok(())
        });
        clock.pass(60);
        run(&db, "INSERT INTO s SELECT 1, n FROM generate_series(3, 100) AS g(n)");
        assert_eq!(query(&db, "SELECT count(*), sum(n) FROM wide"), ["(100, 50500)"]);
        assert!(panics.load(Ordering::SeqCst) > 1);
        run(&db, "UPDATE rate SET factor = 1");
        assert_eq!(query(&db, "SELECT count(*), sum(n) FROM wide"), ["(100, 5050)"]);
    }
}

#[test]
fn checkpoints_keep_it_while_it_is_stopped_and_the_next_open_catches_up() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "");
    stop(&db, &disk, &clock, 2);
    assert!(refusal(&db, "total").to_string().contains("next opened"));
    run(&db, "CHECKPOINT; UPDATE rate SET factor = 10; VACUUM");
    feed(&db, &clock, 4);
    let backup = folder.path().join("backup");
    db.backup(&backup).unwrap();
    db.close().unwrap();

    for _caught_up_then_as_saved in 0..2 {
        let db = open(&folder, &disk, &clock, "");
        assert_eq!((all(&db, "top"), &*status(&db, "total")), (vec!["(70)".into()], "running"));
        let mut changes = db.subscribe(["total"]).consumer("c").start().unwrap();
        let updates = ["(1, 1) -> (1, 3)", "(1, 3) -> (1, 30)", "(1, 30) -> (1, 70)"];
        assert_eq!(commits(&mut changes)[1..], updates.map(|it| [format!("Update total {it}")]));
        db.close().unwrap();
    }

    // A backup has no log.
    let restored = Database::restore(&backup, "memory://", Options::new()).unwrap();
    assert!(refusal(&restored, "total").to_string().contains("drop it and create it again"));
    assert_eq!(all(&restored, "stored_rows(total)"), ["(1, 1)"]);
}

#[test]
fn a_refresh_starts_it_from_its_checkpoint_once_it_has_stopped() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "");
    stop(&db, &disk, &clock, 2);
    db.checkpoint().unwrap();
    feed(&db, &clock, 4);
    clock.pass(60);
    run(&db, "REFRESH MATERIALIZED VIEW total");
    assert_eq!(all(&db, "top"), ["(7)"]);
    let mut changes = db.subscribe(["total"]).consumer("c").start().unwrap();
    assert_eq!(commits(&mut changes)[1..], [["Update total (1, 1) -> (1, 7)"]]);
}

#[test]
fn it_goes_on_when_a_view_under_it_does() {
    for reopens in [false, true] {
        let (folder, disk, clock) = setting();
        let mut db = reopened(&folder, &disk, &clock, "");
        fail_every_read(&disk);
        run(&db, "INSERT INTO rate VALUES (2, 2)");
        run(&db, "UPDATE rate SET factor = 10");
        assert!(refusal(&db, "top").to_string().contains("view \"rates\""));
        disk.mend();
        feed(&db, &clock, 2);
        clock.pass(60);
        if reopens {
            db.close().unwrap();
            db = open(&folder, &disk, &clock, "");
        } else {
            run(&db, "REFRESH MATERIALIZED VIEW rates");
        }
        assert_eq!(all(&db, "top"), ["(30)"]);
        let mut changes = db.subscribe(["total"]).consumer("c").start().unwrap();
        assert_eq!(commits(&mut changes)[1..], [["Update total (1, 1) -> (1, 30)"]]);
    }
}

#[test]
fn past_the_retention_limit_it_says_that_it_is_lost() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "retention_size=1KB");
    stop(&db, &disk, &clock, 2);
    (0..100).for_each(|n| feed(&db, &clock, n));
    db.close().unwrap();
    for _and_again in 0..2 {
        let db = open(&folder, &disk, &clock, "");
        let message = refusal(&db, "total").to_string();
        assert!(message.contains("no longer kept") && message.contains("drop it"), "{message}");
        assert!(message.contains("stored_rows(total)"), "{message}");
        assert_eq!(all(&db, "stored_rows(total)"), ["(1, 1)"]);
        feed(&db, &clock, 1);
        db.close().unwrap();
    }
    let db = open(&folder, &disk, &clock, "");
    run(
        &db,
        "CREATE TABLE saved AS SELECT * FROM stored_rows(total); DROP MATERIALIZED VIEW total CASCADE",
    );
    assert_eq!(all(&db, "saved"), ["(1, 1)"]);
}

#[test]
fn it_restarts_during_recovery_while_that_waits_for_it() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "sync=none&checkpoint_on_close=off");
    // These are more commits than a mailbox holds.
    (0..5000).for_each(|_| _ = db.execute("INSERT INTO s VALUES (1, 1)", ()).unwrap());
    db.close().unwrap();
    let reads = fail_one_read(&disk, 0, true);
    let db = open(&folder, &disk, &clock, "");
    assert_eq!(all(&db, "top"), ["(5001)"]);
    assert!(reads.load(Ordering::SeqCst) > 1);
}

#[test]
fn it_catches_up_with_each_commit_at_its_own_time() {
    let (folder, disk, clock) = setting();
    let db = open(&folder, &disk, &clock, "");
    run(
        &db,
        "CREATE STREAM s (at TIMESTAMPTZ) WITH (retention = '1 second');
         CREATE MATERIALIZED VIEW recent AS SELECT count(*) FROM s WHERE at > now() - INTERVAL '10' SECOND",
    );
    drop(db.subscribe(["recent"]).consumer("c").start().unwrap());
    db.close().unwrap();
    let db = open(&folder, &disk, &clock, "");
    fail_every_read(&disk);
    for seconds in [6, 6, 60] {
        run(&db, "INSERT INTO s VALUES (now())");
        assert_eq!(refusal(&db, "recent").kind(), ErrorKind::Stopped);
        clock.pass(seconds);
    }
    assert_eq!(query(&db, "SELECT count(*) FROM s"), ["(0)"]);
    db.close().unwrap();
    disk.mend();
    let db = open(&folder, &disk, &clock, "");
    assert_eq!(all(&db, "recent"), ["(0)"]);
    let mut changes = db.subscribe(["recent"]).consumer("c").start().unwrap();
    // The first row leaves in the tick before the third comes.
    let counts = [(0, 1), (1, 2), (2, 1), (1, 2), (2, 0)];
    assert_eq!(
        commits(&mut changes),
        counts.map(|(a, b)| [format!("Update recent ({a}) -> ({b})")])
    );
}

#[test]
fn in_memory_it_stops() {
    let (disk, clock) = (Disk::default(), Arc::new(Seconds::default()));
    let options = disk.under(Options::new()).time_source(clock.clone());
    let db = Database::open_with("memory://?memory_limit=8MB", options).unwrap();
    run(&db, SCHEMA);
    run(&db, "CREATE MATERIALIZED VIEW wide AS SELECT n, repeat('x', 9000) FROM s");
    assert!(all(&db, "wide").is_empty());
    disk.on(Call::Create, ".spill", || panic!("the disk is on fire"));
    run(&db, "INSERT INTO s SELECT 1, n FROM generate_series(1, 100) AS g(n)");
    let message = refusal(&db, "wide").to_string();
    assert!(message.contains("on fire") && message.contains("drop it"), "{message}");
    assert!(all(&db, "stored_rows(wide)").is_empty());
}

#[test]
fn nothing_computes_it_anew_and_a_backup_and_a_check_take_it_as_it_is() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "history=1h");
    let version = db.version();
    feed(&db, &clock, 2);
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO s VALUES (1, 4)", ()).unwrap();
    let refusals = [
        tx.query("SELECT * FROM top", ()).unwrap_err(),
        refusal(&db, &format!("top AS OF VERSION {version}")),
        db.execute("REFRESH MATERIALIZED VIEW total", ()).unwrap_err(),
        db.execute("CREATE OR REPLACE MATERIALIZED VIEW total AS SELECT k, n FROM s", ())
            .unwrap_err(),
    ];
    drop(tx);
    for error in refusals {
        assert!(error.to_string().contains("defined by its history"), "{error}");
    }
    // A view on it is computed from its rows.
    run(&db, "CREATE OR REPLACE MATERIALIZED VIEW top AS SELECT -max(n) AS max FROM total");

    let elsewhere = tempfile::tempdir().unwrap();
    let backup = elsewhere.path().join("backup");
    db.backup(&backup).unwrap();
    db.close().unwrap();
    let report = Database::check(folder.path(), Options::new().time_source(clock.clone())).unwrap();
    assert!(report.is_sound() && (report.views, report.history_views) == (1, 2), "{report:?}");
    let options = Options::new().time_source(clock.clone());
    let restored = Database::restore(&backup, elsewhere.path().join("db"), options).unwrap();
    feed(&restored, &clock, 4);
    assert_eq!(all(&restored, "top"), ["(-7)"]);
}

#[test]
fn its_rows_outlast_a_state_that_does_not_fit_its_circuit() {
    let (folder, disk, clock) = setting();
    reopened(&folder, &disk, &clock, "").close().unwrap();
    let files_of = Folder::new(Arc::new(OsVfs), folder.path().into()).unwrap();
    let mut manifest = Manifest::load(&files_of).unwrap().unwrap();
    let total = manifest.relations.iter_mut().find(|it| &*it.definition.name == "total");
    total.unwrap().state.as_mut().unwrap().fingerprint ^= 1;
    manifest.install(&files_of).unwrap();
    for _and_after_a_checkpoint in 0..2 {
        let db = open(&folder, &disk, &clock, "");
        feed(&db, &clock, 2);
        assert!(refusal(&db, "total").to_string().contains("stored_rows(total)"));
        run(&db, "REFRESH MATERIALIZED VIEW total; VACUUM");
        assert_eq!(refusal(&db, "total").kind(), ErrorKind::Stopped);
        assert_eq!(all(&db, "stored_rows(total)"), ["(1, 1)"]);
        db.close().unwrap();
    }
}

#[test]
fn a_refresh_repeats_nothing_that_it_gave_after_its_last_checkpoint() {
    let (folder, disk, clock) = setting();
    let db = reopened(&folder, &disk, &clock, "");
    feed(&db, &clock, 2);
    let mut changes = db.subscribe(["total"]).consumer("c").start().unwrap();
    assert_eq!(commits(&mut changes)[1..], [["Update total (1, 1) -> (1, 3)"]]);
    let position = changes.position().unwrap();
    fail_every_read(&disk);
    run(&db, "UPDATE rate SET factor = 10");
    assert!(refusal(&db, "total").to_string().contains("view \"rates\""));
    db.close().unwrap();

    let db = open(&folder, &disk, &clock, "");
    assert!(refusal(&db, "total").to_string().contains("view \"rates\""));
    disk.mend();
    run(&db, "REFRESH MATERIALIZED VIEW rates");
    assert_eq!(all(&db, "total"), ["(1, 30)"]);
    let changes = db.subscribe(["total"]).consumer("c").after(position).start();
    let read = changes.and_then(|mut changes| changes.catch_up().next().transpose());
    assert_eq!(read.unwrap_err().kind(), ErrorKind::PositionLost);
}

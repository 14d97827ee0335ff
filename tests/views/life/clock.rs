//! Views that follow the clock or a watermark, through views on them and through restarts.

use std::sync::{Mutex, mpsc};

use super::history::{open, setting};
use super::{all, commits, fail_state_reads, refusal};
use crate::disk::{Disk, files};
use crate::{lines, query, run};

#[test]
fn rows_expire_from_a_stack_after_a_reopen_and_each_version_has_its_own_now() {
    let (folder, disk, clock) = setting();
    let db = open(&folder, &disk, &clock, "history=1h");
    run(
        &db,
        "CREATE TABLE t (at TIMESTAMPTZ); CREATE TABLE apart (n INTEGER);
         CREATE MATERIALIZED VIEW recent AS SELECT at FROM t WHERE at > now() - INTERVAL '10' SECOND;
         CREATE MATERIALIZED VIEW count AS SELECT count(*) FROM recent;
         INSERT INTO t VALUES (now()), (now() + INTERVAL '30' SECOND);
         CREATE MATERIALIZED VIEW plain AS SELECT n FROM apart; CREATE MATERIALIZED VIEW above AS SELECT n FROM plain",
    );
    let then = db.version();
    db.close().unwrap();

    let db = open(&folder, &disk, &clock, "");
    assert_eq!(all(&db, "count"), ["(2)"]);
    clock.pass(15);
    assert_eq!(all(&db, "count"), ["(1)"]);
    assert_eq!(all(&db, &format!("count AS OF VERSION {then}")), ["(2)"]);
    let windows = "SELECT count(*) FROM TUMBLE(recent, at, INTERVAL '1' SECOND)";
    assert_eq!(query(&db, &format!("{windows} AS OF VERSION {then}")), ["(2)"]);
    let past = format!("stored_rows(count) AS OF VERSION {then}");
    assert!(refusal(&db, &past).to_string().contains("keeps no history"));
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO t VALUES (now())", ()).unwrap();
    assert_eq!(lines(tx.query("SELECT * FROM count", ())), ["(2)"]);
    drop(tx);

    let replace = "CREATE OR REPLACE MATERIALIZED VIEW plain AS SELECT 1 AS n FROM recent";
    assert!(db.execute(replace, ()).unwrap_err().to_string().contains("cannot begin to use now()"));
    run(&db, &format!("DROP MATERIALIZED VIEW above; {replace}"));
    assert_eq!(all(&db, "plain"), ["(1)"]);
    clock.pass(60);
    assert_eq!(query(&db, "SELECT (SELECT count(*) FROM plain), * FROM count"), ["(0, 0)"]);
}

#[test]
fn a_view_that_missed_watermarks_closes_each_window_in_its_own_commit() {
    let (folder, disk, clock) = setting();
    let db = open(&folder, &disk, &clock, "");
    let insert =
        |second: i64| format!("INSERT INTO s VALUES (TIMESTAMP '1970-01-01 00:00:{second:02}')");
    run(
        &db,
        &format!(
            "CREATE STREAM s (at TIMESTAMP, WATERMARK FOR at AS at - INTERVAL '1' SECOND);
             CREATE MATERIALIZED VIEW events AS SELECT at FROM s;
             CREATE MATERIALIZED VIEW windows AS SELECT window_end, count(*) AS n
             FROM TUMBLE(events, at, INTERVAL '10' SECOND) GROUP BY window_end EMIT ON WINDOW CLOSE;
             CREATE MATERIALIZED VIEW counts AS SELECT n FROM windows; {}",
            insert(1)
        ),
    );
    drop(db.subscribe(["windows"]).consumer("c").start().unwrap());
    db.close().unwrap();

    let db = open(&folder, &disk, &clock, "");
    fail_state_reads(&disk);
    run(&db, &insert(2));
    assert!(refusal(&db, "counts").to_string().contains("view \"windows\""));
    disk.mend();
    [3, 12, 25, 26, 40].into_iter().for_each(|second| run(&db, &insert(second)));
    db.close().unwrap();

    let db = open(&folder, &disk, &clock, "");
    assert_eq!(all(&db, "counts"), ["(1)", "(2)", "(3)"]);
    let mut changes = db.subscribe(["windows"]).consumer("c").start().unwrap();
    assert_eq!(
        commits(&mut changes),
        [(10, 3), (20, 1), (30, 2)]
            .map(|(end, n)| [format!("Insert windows (1970-01-01 00:00:{end}, {n})")])
    );
}

/// Windows of a second, which a watermark frees.
const WINDOWS: &str = "CREATE MATERIALIZED VIEW windows AS
    SELECT window_end, count(*) FROM TUMBLE(s, at, INTERVAL '1' SECOND) GROUP BY 1";
const STREAM: &str = "CREATE STREAM s (at TIMESTAMP, WATERMARK FOR at AS at)";
const HOUR: &str = "INSERT INTO s SELECT TIMESTAMP '1970-01-01' + n * INTERVAL '1' SECOND FROM generate_series(1, 3600) g(n)";

/// Holds up the flows' first read until the result is dropped, and then fails it.
fn hold_then_fail(disk: &Disk) -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(Some(released));
    disk.on_flow_read(move |_| {
        let Some(released) = released.lock().unwrap().take() else { return Ok(()) };
        _ = released.recv();
        Err(std::io::Error::other("the disk is asleep"))
    });
    release
}

#[test]
fn a_restart_in_mid_backlog_has_the_watermark_of_its_own_commit() {
    let (folder, disk, clock) = setting();
    let db = open(&folder, &disk, &clock, "");
    run(&db, &format!("{STREAM}; {WINDOWS}"));
    // The consumer makes each commit a step.
    drop(db.subscribe(["windows"]).consumer("c").start().unwrap());
    db.close().unwrap();

    let db = open(&folder, &disk, &clock, "sync=none");
    let release = hold_then_fail(&disk);
    run(&db, HOUR);
    // These leave the watermark where it is, and the store forgets which version raised it.
    (0..100).for_each(|_| run(&db, "INSERT INTO s VALUES ('1970-01-01 01:00:00')"));
    drop(release);
    assert_eq!(query(&db, "SELECT count(*), sum(count) FROM windows"), ["(3600, 3700)"]);
    db.checkpoint().unwrap();
    let size = |file: &std::path::PathBuf| file.metadata().unwrap().len();
    let saved: u64 = files(folder.path(), ".state").iter().map(size).sum();
    assert!(saved < 2000, "one window is open, and its state has {saved} bytes");
}

#[test]
fn a_fill_that_is_tried_again_has_the_watermark_of_its_own_version() {
    let (folder, disk, clock) = setting();
    let db = open(&folder, &disk, &clock, "sync=none");
    run(&db, &format!("{STREAM}; {HOUR}"));
    db.close().unwrap();

    let db = open(&folder, &disk, &clock, "sync=none");
    clock.pass(1);
    run(&db, "INSERT INTO s VALUES ('1970-01-01 01:00:01')");
    let release = hold_then_fail(&disk);
    run(&db, &format!("{WINDOWS} EMIT ON WINDOW CLOSE"));
    (0..100).for_each(|_| run(&db, "INSERT INTO s VALUES ('1970-01-01 01:00:01')"));
    drop(release);
    assert_eq!(query(&db, "SELECT count(*) FROM windows"), ["(3600)"]);
}

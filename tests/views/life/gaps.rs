//! What a view missed while it was stopped comes all at once, and a view on it that catches up from
//! the logs must close no window before then.

use std::collections::BTreeMap;
use std::sync::Arc;

use freshetdb::Database;
use tempfile::TempDir;

use super::history::{open, setting};
use super::{all, commits, fail_every_read, fail_state_reads, refusal, status};
use crate::clock::Seconds;
use crate::disk::Disk;
use crate::{query, run};

const SCHEMA: &str = "
    CREATE STREAM s (at TIMESTAMP, WATERMARK FOR at AS at);
    CREATE MATERIALIZED VIEW events AS SELECT at FROM s;
    CREATE MATERIALIZED VIEW tens AS SELECT window_start AS at, count(*) AS n
    FROM TUMBLE(events, at, INTERVAL '10' SECOND) GROUP BY 1 EMIT ON WINDOW CLOSE;
    CREATE MATERIALIZED VIEW twenties AS SELECT sum(n)
    FROM TUMBLE(tens, at, INTERVAL '20' SECOND) GROUP BY window_start EMIT ON WINDOW CLOSE";

fn insert(db: &Database, seconds: &[i64]) {
    for second in seconds {
        run(db, &format!("INSERT INTO s VALUES (TIMESTAMP '1970-01-01 00:00:{second:02}')"));
    }
}

/// A database whose views have all stopped at the third event, and missed the end of its window.
fn stopped(folder: &TempDir, disk: &Disk, clock: &Arc<Seconds>) -> Database {
    let db = open(folder, disk, clock, "");
    run(&db, SCHEMA);
    drop(db.subscribe(["twenties"]).consumer("c").start().unwrap());
    insert(&db, &[1, 12]);
    db.close().unwrap();
    let db = open(folder, disk, clock, "");
    fail_every_read(disk);
    insert(&db, &[13, 14, 25, 45]);
    assert!(refusal(&db, "twenties").to_string().contains("view \"events\""));
    fail_state_reads(disk);
    db
}

#[track_caller]
fn assert_whole(db: &Database) {
    insert(db, &[59]);
    assert_eq!(query(db, "SELECT n FROM tens"), ["(1)", "(1)", "(1)", "(3)"]);
    assert_eq!(all(db, "twenties"), ["(1)", "(4)"]);
    let mut changes = db.subscribe(["twenties"]).consumer("c").start().unwrap();
    assert_eq!(commits(&mut changes), [["Insert twenties (1)", "Insert twenties (4)"]]);
}

#[test]
fn a_gap_outlasts_a_checkpoint_and_a_reopen() {
    for refreshes in [true, false] {
        let (folder, disk, clock) = setting();
        let mut db = stopped(&folder, &disk, &clock);
        if refreshes {
            run(&db, "REFRESH MATERIALIZED VIEW events");
        } else {
            db.close().unwrap();
            db = open(&folder, &disk, &clock, "");
        }
        assert!(refusal(&db, "tens").to_string().contains("asleep"));
        assert_eq!((all(&db, "events").len(), &*status(&db, "tens")), (6, "stopped"));
        run(&db, "CHECKPOINT; CREATE TABLE later (n INTEGER)");
        db.close().unwrap();
        disk.mend();
        assert_whole(&open(&folder, &disk, &clock, ""));
    }
}

#[test]
fn a_view_that_was_stopped_at_the_open_knows_since_when() {
    let (folder, disk, clock) = setting();
    let db = stopped(&folder, &disk, &clock);
    let sql = "SELECT frontier FROM information_schema.view_status WHERE table_name <> 'events'";
    let frontiers = query(&db, sql);
    fail_every_read(&disk);
    db.close().unwrap();
    let db = open(&folder, &disk, &clock, "");
    assert!(refusal(&db, "twenties").to_string().contains("view \"events\""));
    assert_eq!(query(&db, sql), frontiers);
    disk.mend();
    run(&db, "REFRESH MATERIALIZED VIEW events");
    assert_whole(&db);
}

#[test]
fn each_window_closes_once_and_whole_through_faults_refreshes_and_reopens() {
    for seed in crate::seeds().unwrap_or(0..3) {
        println!("seed {seed}");
        let ((folder, disk, clock), mut random) = (setting(), fastrand::Rng::with_seed(seed));
        let mut db = open(&folder, &disk, &clock, "sync=none");
        run(&db, SCHEMA);
        drop(db.subscribe(["twenties"]).consumer("c").start().unwrap());
        let (mut second, mut counts) = (0, BTreeMap::<i64, i64>::new());
        let add = |db: &Database, second: i64| {
            let sql = "INSERT INTO s VALUES (TIMESTAMP '1970-01-01' + $1 * INTERVAL '1' SECOND)";
            db.execute(sql, (second,)).unwrap();
        };
        for _ in 0..80 {
            let view = random.choice(["events", "tens", "twenties"]).unwrap();
            match random.u8(..16) {
                0 => fail_every_read(&disk),
                1 => fail_state_reads(&disk),
                2 => disk.mend(),
                3 => _ = db.checkpoint().unwrap(),
                // These fail for a view that runs, and for one that has stopped.
                4 | 5 => _ = db.execute(&format!("REFRESH MATERIALIZED VIEW {view}"), ()),
                6 | 7 => _ = db.query(&format!("SELECT * FROM {view}"), ()),
                8 | 9 => {
                    db.close().unwrap();
                    let options = format!("sync=none&checkpoint_on_close={}", random.bool());
                    db = open(&folder, &disk, &clock, &options);
                }
                _ => {
                    second += random.i64(0..12);
                    *counts.entry(second / 20).or_default() += 1;
                    add(&db, second);
                }
            }
        }
        add(&db, 3000);
        db.close().unwrap();
        disk.mend();
        let db = open(&folder, &disk, &clock, "");
        let mut expected = Vec::from_iter(counts.values().map(|count| format!("({count})")));
        expected.sort();
        assert_eq!(all(&db, "twenties"), expected);
        let mut changes =
            commits(&mut db.subscribe(["twenties"]).consumer("c").start().unwrap()).concat();
        changes.sort();
        assert_eq!(
            changes,
            Vec::from_iter(expected.iter().map(|row| format!("Insert twenties {row}")))
        );
    }
}

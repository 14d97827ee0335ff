//! Views that follow the clock or a watermark, through views on them and through restarts.

use super::history::{open, setting};
use super::{all, commits, refusal};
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
    // The view under it can be filled again, and this one has only its state.
    disk.on_flow_read(|file| match file.ends_with(".state") {
        true => Err(std::io::Error::other("the disk is asleep")),
        false => Ok(()),
    });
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

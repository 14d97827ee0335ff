//! A flow that fails restarts, or else stops until it is refreshed. Nobody loses a change.

use std::sync::atomic::Ordering;

use freshetdb::{Database, ErrorKind};

use super::{all, commits, fail_every_read, fail_one_read, refusal, status};
use crate::disk::Disk;
use crate::mirror::Mirror;
use crate::{database, lines, query, run};

#[test]
fn a_flow_that_fails_at_any_read_restarts_with_no_loss_or_repeat() {
    let views = [
        ("keyed", "SELECT id, n, repeat('x', 200) AS pad FROM t WHERE n % 5 > 0"),
        ("counted", "SELECT n / 2 AS half, length(pad) FROM keyed"),
        ("top", "SELECT count(*), sum(half), max(half) FROM counted"),
    ];
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let open = || disk.open(folder.path(), "memory_limit=2MB&sync=none&segment_rows=300");
    let mut db = open();
    run(
        &db,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t SELECT n, n FROM generate_series(1, 900) AS s(n)",
    );
    views
        .iter()
        .for_each(|(name, sql)| run(&db, &format!("CREATE MATERIALIZED VIEW {name} AS {sql}")));
    let follow = |db: &Database| {
        db.subscribe(views.map(|(name, _)| name)).consumer("c").with_snapshot().start().unwrap()
    };
    let mut copy = Mirror::default();
    copy.catch_up(&mut follow(&db)).unwrap().ack().unwrap();

    // Each round fails a later read, until there is none so late. The large change is written in parts.
    let mut after = 0;
    loop {
        db.close().unwrap();
        db = open();
        let (before, expected) = (db.snapshot(), query(&db, views[2].1));
        let reads = fail_one_read(&disk, after, after % 2 == 0);
        run(&db, "UPDATE t SET n = n + 1; UPDATE t SET n = n + 1 WHERE id = 1");
        let mut changes = follow(&db);
        let last = copy.catch_up(&mut changes).unwrap();
        disk.mend();
        last.ack().unwrap();
        for (name, sql) in views {
            assert!(
                all(&db, name) == query(&db, sql) && copy.lines(name) == all(&db, name),
                "{name}, read {after}"
            );
        }
        assert_eq!(lines(before.query("SELECT * FROM top", ())), expected);
        if reads.load(Ordering::SeqCst) <= after {
            break;
        }
        after += 1 + after / 2;
    }
    assert!(after > 10, "the flows read only {after} times");
}

#[test]
fn a_flow_that_fails_again_stops_alone_and_a_refresh_gives_the_difference() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = database(
        folder.path(),
        "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3);
         CREATE MATERIALIZED VIEW parity AS SELECT id % 2 AS odd, sum(n) AS n FROM t GROUP BY 1;
         CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM parity",
    );
    db.close().unwrap();
    let db = disk.open(folder.path(), "sync=none");
    run(
        &db,
        "CREATE TABLE log (n INTEGER); CREATE MATERIALIZED VIEW apart AS SELECT count(*) FROM log",
    );
    let follow = || db.subscribe(["parity", "total", "log"]).consumer("c").start().unwrap();
    let (mut changes, before) = (follow(), db.snapshot());
    fail_every_read(&disk);
    run(&db, "INSERT INTO t VALUES (5, 5); INSERT INTO log VALUES (1)");
    for error in
        [refusal(&db, "parity"), refusal(&db, "total"), changes.next().unwrap().unwrap_err()]
    {
        let message = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Stopped, "{message}");
        assert!(
            ["view \"parity\"", "on fire", "REFRESH"].iter().all(|part| message.contains(part)),
            "{message}"
        );
    }
    disk.mend();
    assert_eq!(
        ["parity", "total", "apart"].map(|view| status(&db, view)),
        ["stopped", "stopped", "running"]
    );
    assert_eq!(lines(before.query("SELECT * FROM total", ())), ["(6)"]);

    // It holds up no writer, and no checkpoint.
    (6..5000).for_each(|id| _ = db.execute("INSERT INTO t VALUES ($1, 0)", (id,)).unwrap());
    db.checkpoint().unwrap();
    let during = db.snapshot();
    drop(changes);
    run(&db, "REFRESH MATERIALIZED VIEW parity; DELETE FROM t WHERE id = 2");
    assert_eq!(all(&db, "total"), ["(9)"]);
    assert_eq!(during.query("SELECT * FROM total", ()).unwrap_err().kind(), ErrorKind::Stopped);
    assert_eq!(
        commits(&mut follow()),
        [
            &["Insert log (1)"][..],
            &["Update parity (1, 4) -> (1, 9)", "Update total (6) -> (11)"],
            &["Update parity (0, 2) -> (0, 0)", "Update total (11) -> (9)"],
        ]
    );
    // No consumer can resume from where a view lacked changes.
    let has_position =
        |set: freshetdb::Result<freshetdb::ChangeSet>| set.unwrap().position().is_some();
    assert_eq!(Vec::from_iter(follow().catch_up().map(has_position)), [false, true, true]);
}

#[test]
fn a_view_that_stopped_for_want_of_memory_gives_the_difference_at_an_open_with_more() {
    let folder = tempfile::tempdir().unwrap();
    let open = |limit, script| {
        database(format!("{}?memory_limit={limit}", folder.path().display()), script)
    };
    let db = open(
        "1MB",
        "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0);
         CREATE MATERIALIZED VIEW v AS SELECT max(n) FROM (SELECT n, count(*) FROM t GROUP BY n) AS g WHERE count > 0;
         CREATE MATERIALIZED VIEW w AS SELECT max + 1 AS n FROM v",
    );
    let follow = |db: &Database| db.subscribe(["v", "w"]).consumer("c").start().unwrap();
    drop(follow(&db));
    run(&db, "INSERT INTO t SELECT * FROM generate_series(1, 30000); INSERT INTO t VALUES (-1)");
    assert_eq!(refusal(&db, "w").kind(), ErrorKind::Limit);
    db.close().unwrap();

    let db = open("1MB", "INSERT INTO t VALUES (40000)");
    assert_eq!(refusal(&db, "w").kind(), ErrorKind::Limit);
    db.close().unwrap();
    for _and_again in 0..2 {
        let db = open("64MB", "");
        let expected = ["Update v (0) -> (40000)", "Update w (1) -> (40001)"];
        assert_eq!(commits(&mut follow(&db)), [expected]);
        db.close().unwrap();
    }
}

#[test]
fn a_fault_that_the_rows_cause_stops_the_view_until_they_are_gone() {
    let tables = Vec::from_iter((1..8).map(|n| format!("JOIN t t{n} USING (k)"))).join(" ");
    let db = database(
        "memory://",
        &format!(
            "CREATE TABLE t (k INTEGER); INSERT INTO t VALUES (1);
             CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM t {tables}"
        ),
    );
    let mut changes = db.subscribe(["v"]).start().unwrap();
    // The join would have 300 to the power of 8 rows, which no weight can count.
    run(&db, "INSERT INTO t SELECT 2 FROM generate_series(1, 300)");
    assert_eq!(refusal(&db, "v").kind(), ErrorKind::Stopped);
    run(&db, "REFRESH MATERIALIZED VIEW v");
    assert_eq!(refusal(&db, "v").kind(), ErrorKind::Stopped);
    run(&db, "DELETE FROM t WHERE k = 2; INSERT INTO t VALUES (1); REFRESH MATERIALIZED VIEW v");
    assert_eq!(commits(&mut changes), [["Update v (1) -> (256)"]]);
}

#[test]
fn a_row_that_fails_a_view_fails_the_views_on_it_and_their_consumers_are_told() {
    let db = database(
        "memory://",
        "CREATE TABLE t (n INTEGER); CREATE MATERIALIZED VIEW a AS SELECT 6 / n AS n FROM t;
         CREATE MATERIALIZED VIEW b AS SELECT n FROM a; CREATE MATERIALIZED VIEW c AS SELECT n FROM b",
    );
    let mut changes = db.subscribe(["c"]).start().unwrap();
    run(&db, "INSERT INTO t VALUES (0); INSERT INTO t VALUES (2); DELETE FROM t WHERE n = 0");
    assert_eq!(
        commits(&mut changes),
        [["Failed c view \"a\": division by zero"], ["Insert c (3)"], ["Recovered c"]]
    );
}

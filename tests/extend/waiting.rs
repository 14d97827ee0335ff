//! After a restart, a view waits for its function, and then goes on from where it was.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use freshetdb::SqlType::{Float, Integer};
use freshetdb::{Database, ErrorKind, Function, Options, Stage, Subscription};
use tempfile::TempDir;

use super::functions::{assert_says, listed, refusal, times};
use crate::clock::Seconds;
use crate::golden::copy;
use crate::mirror::Mirror;
use crate::{database, eventually, query, run};

/// `v` calls the function and reads a view that does not, and `top` reads `v`.
const SCHEMA: &str = "
    CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); CREATE TABLE other (n INTEGER);
    INSERT INTO t SELECT n, 1 FROM generate_series(1, 100) AS g(n);
    CREATE MATERIALIZED VIEW low AS SELECT id, n FROM t;
    CREATE MATERIALIZED VIEW v AS SELECT id % 2 AS k, sum(times(n)) AS n FROM low GROUP BY 1;
    CREATE MATERIALIZED VIEW top AS SELECT sum(n) AS n FROM v";
const WAITS: &str = "it waits for the function times(INTEGER) RETURNS INTEGER";
const CRASH: &str = "checkpoint_on_close=off";

fn open(folder: &TempDir, options: &str) -> Database {
    database(format!("{}?{options}", folder.path().display()), "")
}

/// A database that was closed with its views whole, and has had `script` run.
fn closed(options: &str, script: impl FnOnce(&Database)) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let db = open(&folder, options);
    db.add_function(times(2)).unwrap();
    run(&db, SCHEMA);
    assert_eq!(query(&db, "SELECT * FROM top"), ["(200)"]);
    script(&db);
    db.close().unwrap();
    folder
}

/// Adds the function, and counts its calls.
fn add_counted(db: &Database) -> Arc<AtomicUsize> {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let times = move |n: i64| {
        counted.fetch_add(1, Ordering::SeqCst);
        Ok(n * 2)
    };
    db.add_function(Function::scalar("times", &[Integer], Integer, times).deterministic()).unwrap();
    calls
}

fn consumer(db: &Database, view: &str) -> Subscription {
    db.subscribe([view]).consumer(view).start().unwrap()
}

/// The changes of each commit so far.
fn commits(subscription: &mut Subscription) -> Vec<String> {
    let sets = subscription.catch_up().map(|set| Vec::from_iter(set.unwrap().changes()));
    sets.map(|changes| format!("{changes:?}")).collect()
}

fn updates(view: &str, values: &[i64]) -> Vec<String> {
    values.windows(2).map(|it| format!("[Update {view} ({}) -> ({})]", it[0], it[1])).collect()
}

fn statuses(db: &Database) -> Vec<String> {
    query(db, "SELECT table_name, status FROM information_schema.view_status")
}

/// Waits until the views that wait have let go of their commits, and so must read the log.
fn until_they_move_on(db: &Database) {
    let lag = "SELECT sum(lag_commits) FROM information_schema.view_status";
    eventually(|| query(db, lag) == ["(0)"]);
}

#[test]
fn it_says_so_to_whoever_asks() {
    let folder = closed("", |_| ());
    let report = Database::check(folder.path(), Options::new()).unwrap();
    assert_eq!((report.views, report.damage.len(), report.unchecked.len()), (1, 0, 2));
    assert_says(&report.unchecked[0], WAITS);

    let db = open(&folder, "");
    for sql in [
        "SELECT * FROM v",
        "SELECT * FROM v WHERE k = 1",
        "SELECT * FROM stored_rows(v)",
        "EXPLAIN MATERIALIZED VIEW v",
    ] {
        assert_says(refusal(&db, sql), &format!("42883: view \"v\": {WAITS}"));
    }
    assert_says(refusal(&db, "SELECT * FROM top"), &format!("view \"top\": view \"v\": {WAITS}"));
    assert_says(db.subscribe_query("SELECT * FROM top", ()).start().unwrap_err(), WAITS);
    let mut changes = db.subscribe(["top"]).with_snapshot().start().unwrap();
    assert_says(changes.catch_up().next().unwrap().unwrap_err(), WAITS);
    for view in ["v", "top"] {
        let refresh = db.execute(&format!("REFRESH MATERIALIZED VIEW {view}"), ());
        assert_says(refresh.unwrap_err(), "cannot be refreshed: it needs the function times(");
    }
    assert_eq!(query(&db, "SELECT count(*) FROM low"), ["(100)"]);
    assert_eq!(statuses(&db), ["(low, running)", "(top, waiting)", "(v, waiting)"]);
    assert_says(
        &query(&db, "SELECT error FROM information_schema.view_status WHERE table_name = 'v'")[0],
        WAITS,
    );
    run(&db, "CREATE MATERIALIZED VIEW late AS SELECT count(*) FROM v");
    assert_says(refusal(&db, "SELECT * FROM late"), WAITS);

    let calls = add_counted(&db);
    assert_eq!(query(&db, "SELECT * FROM top, late"), ["(200, 2)"]);
    assert_eq!(commits(&mut changes), ["[Snapshot top (200)]"]);
    assert_eq!(calls.load(Ordering::SeqCst), 0);
}

#[test]
fn it_catches_up_without_recomputing_and_its_consumers_lose_nothing() {
    // What happens between the two writes that it misses.
    for between in
        ["nothing", "it moves on", "checkpoint", "restart", "crash", "checkpoint and crash"]
    {
        let folder = closed("", |db| drop(consumer(db, "top")));
        let mut db = open(&folder, if between.contains("crash") { CRASH } else { "" });
        run(&db, "INSERT INTO t VALUES (101, 5); INSERT INTO other VALUES (1)");
        if between == "it moves on" {
            until_they_move_on(&db);
        } else if between.contains("checkpoint") {
            assert_eq!(db.checkpoint().unwrap(), db.version());
        }
        if between == "restart" || between.contains("crash") {
            db.close().unwrap();
            db = open(&folder, "");
        }
        let earlier = db.snapshot();
        run(&db, "DELETE FROM t WHERE id = 1");
        let mut changes = consumer(&db, "top");
        assert!(changes.next_timeout(Duration::ZERO).unwrap().is_none());
        assert_says(refusal(&db, "SELECT * FROM top"), WAITS);

        let calls = add_counted(&db);
        run(&db, "UPDATE t SET n = 3 WHERE id = 2");
        assert_eq!(query(&db, "SELECT * FROM top"), ["(212)"], "{between}");
        assert_eq!(earlier.query_one::<i64>("SELECT * FROM top", ()).unwrap(), 210, "{between}");
        assert_eq!(commits(&mut changes), updates("top", &[200, 210, 208, 212]), "{between}");
        assert_eq!(calls.load(Ordering::SeqCst), 4, "{between}");
        drop((changes, earlier));
        db.close().unwrap();

        let db = open(&folder, "");
        let calls = add_counted(&db);
        assert_eq!(query(&db, "SELECT * FROM top"), ["(212)"], "{between}");
        assert_eq!(commits(&mut consumer(&db, "top")).len(), 3, "{between}");
        assert_eq!(calls.load(Ordering::SeqCst), 0, "{between}");
    }
}

#[test]
fn it_holds_up_no_writer_and_keeps_no_old_rows() {
    let folder = closed("", |_| ());
    let db = open(&folder, "sync=none&memory_limit=16MB&statement_timeout=60s");
    // More commits than a mailbox holds.
    (0..5000).for_each(|n| _ = db.execute("UPDATE t SET n = $1 WHERE id = 1", (n,)).unwrap());
    until_they_move_on(&db);
    // The deleted row can go, so no earlier version is pinned.
    run(&db, "INSERT INTO other VALUES (2); DELETE FROM other");
    eventually(|| db.execute("VACUUM other DRY RUN", ()) == Ok(1));
    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM top"), [format!("({})", 2 * (99 + 4999))]);
}

#[test]
fn one_that_is_defined_by_its_history_misses_no_row_that_has_expired() {
    let folder = tempfile::tempdir().unwrap();
    let clock = Arc::new(Seconds::default());
    let open = |folder: &TempDir| {
        Database::open_with(folder.path(), Options::new().time_source(clock.clone())).unwrap()
    };
    let feed = |db: &Database, n: i64| {
        db.execute("INSERT INTO s VALUES ($1)", (n,)).unwrap();
        clock.pass(60);
        assert_eq!(query(db, "SELECT count(*) FROM s"), ["(0)"]);
    };
    let db = open(&folder);
    [times(2), listed()].into_iter().for_each(|function| db.add_function(function).unwrap());
    run(
        &db,
        "CREATE STREAM s (n INTEGER) WITH (retention = '10 seconds');
         CREATE MATERIALIZED VIEW total AS SELECT sum(times(n)), listed(n) FROM s",
    );
    feed(&db, 1);
    assert_says(db.add_function(times(3).version(1)).unwrap_err(), "defined by its history");
    db.close().unwrap();

    let db = open(&folder);
    feed(&db, 2);
    db.checkpoint().unwrap();
    feed(&db, 3);
    db.close().unwrap();
    let db = open(&folder);
    feed(&db, 4);
    let image = copy(folder.path());

    for db in [db, open(&image)] {
        feed(&db, 5);
        db.add_function(listed()).unwrap();
        db.add_function(times(3).version(1)).unwrap();
        assert_says(refusal(&db, "SELECT * FROM total"), "it waits for version 0 of the function");
        db.add_function(times(2)).unwrap();
        assert_eq!(query(&db, "SELECT * FROM total"), ["(30, [1, 2, 3, 4, 5])"]);
    }
}

#[test]
fn one_that_follows_the_clock_catches_up_with_it() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(Seconds::default()));
    let open =
        || Database::open_with(folder.path(), Options::new().time_source(clock.clone())).unwrap();
    let db = open();
    db.add_function(times(2)).unwrap();
    run(
        &db,
        "CREATE TABLE t (n INTEGER, at TIMESTAMPTZ DEFAULT now()); INSERT INTO t (n) VALUES (1);
         CREATE MATERIALIZED VIEW recent AS SELECT sum(times(n)) FROM t WHERE at > now() - INTERVAL '1 minute'",
    );
    db.close().unwrap();

    let db = open();
    for n in [10, 100] {
        clock.pass(40);
        run(&db, &format!("INSERT INTO t (n) VALUES ({n})"));
    }
    until_they_move_on(&db);
    clock.pass(40);
    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM recent"), ["(200)"]);
}

#[test]
fn one_that_no_checkpoint_has_is_filled_when_its_function_comes() {
    let folder = closed(CRASH, |_| ());
    let db = open(&folder, "");
    run(&db, "INSERT INTO t VALUES (101, 5)");
    until_they_move_on(&db);
    db.checkpoint().unwrap();
    db.close().unwrap();

    let db = open(&folder, "");
    run(&db, "INSERT INTO t VALUES (102, 5)");
    until_they_move_on(&db);
    assert_says(refusal(&db, "SELECT * FROM top"), WAITS);
    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM top"), ["(220)"]);
}

#[test]
fn for_the_consumer_of_such_a_view_the_log_is_kept_and_checkpoints_fail() {
    let folder = closed(CRASH, |db| {
        drop(consumer(db, "top"));
        run(db, "INSERT INTO t VALUES (101, 5)");
    });
    let db = open(&folder, "");
    run(&db, "DELETE FROM t WHERE id = 1");
    assert_says(db.checkpoint().unwrap_err(), WAITS);
    db.close().unwrap();

    let db = open(&folder, "");
    db.add_function(times(2)).unwrap();
    assert_eq!(commits(&mut consumer(&db, "top")), updates("top", &[200, 210, 208]));
    db.checkpoint().unwrap();
}

#[test]
fn at_the_limit_of_the_log_such_a_view_can_still_be_dropped_or_replaced() {
    for ddl in [
        "DROP MATERIALIZED VIEW v CASCADE",
        "CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT id % 2 AS k, sum(n) AS n FROM low GROUP BY 1",
    ] {
        let folder = closed(CRASH, |db| drop(consumer(db, "top")));
        let db = open(&folder, "sync=none&wal_file_size=1KB");
        run(&db, "INSERT INTO other SELECT n * n * n FROM generate_series(1, 20000) AS g(n)");
        assert_says(db.checkpoint().unwrap_err(), WAITS);
        assert_says(refusal(&db, "INSERT INTO other VALUES (1)"), "the WAL is at its limit");
        run(&db, ddl);
        run(&db, "CHECKPOINT; INSERT INTO other VALUES (1)");
    }
}

#[test]
fn a_running_view_on_one_that_waits_can_be_replaced_or_dropped() {
    for is_dropped in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let db = open(&folder, CRASH);
        db.add_function(times(2)).unwrap();
        run(&db, &SCHEMA.replace("times(n)", "n"));
        drop(consumer(&db, "top"));
        run(
            &db,
            "SELECT * FROM top; CHECKPOINT;
             CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT id % 2 AS k, sum(times(n)) AS n FROM low GROUP BY 1;
             INSERT INTO t VALUES (101, 5)",
        );
        db.close().unwrap();

        let db = open(&folder, "statement_timeout=60s");
        assert_says(refusal(&db, "SELECT * FROM top"), WAITS);
        if is_dropped {
            run(&db, "DROP MATERIALIZED VIEW top");
        } else {
            run(&db, "CREATE OR REPLACE MATERIALIZED VIEW top AS SELECT sum(n) AS n FROM t");
            assert_eq!(query(&db, "SELECT * FROM top"), ["(105)"]);
            // It may have had changes before the crash that the view will now never make again.
            let lost = db.subscribe(["top"]).consumer("top").start();
            let lost = lost.and_then(|mut it| it.catch_up().next().transpose());
            assert_eq!(lost.unwrap_err().kind(), ErrorKind::PositionLost);
        }
        assert_eq!(db.checkpoint().unwrap(), db.version());
        db.add_function(times(2)).unwrap();
        assert_eq!(query(&db, "SELECT sum(n) FROM v"), ["(210)"]);
    }
}

#[test]
fn a_backup_that_would_lose_a_view_with_a_history_fails() {
    let folder = closed("", |db| {
        run(
            db,
            "CREATE STREAM s (n INTEGER) WITH (retention = '1 hour');
             CREATE MATERIALIZED VIEW total AS SELECT sum(times(n)) FROM s;
             INSERT INTO s VALUES (1); SELECT * FROM total",
        );
    });
    let (db, elsewhere) = (open(&folder, ""), tempfile::tempdir().unwrap());
    let backup = elsewhere.path().join("backup");
    run(&db, "INSERT INTO s VALUES (2)");
    assert_says(db.backup(&backup).unwrap_err(), &format!("view \"total\": {WAITS}"));
    assert_says(Database::open_replica("memory://", Options::new(), &db).unwrap_err(), WAITS);
    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM total"), ["(6)"]);
    db.backup(&backup).unwrap();
    let restored = Database::restore(&backup, "memory://", Options::new()).unwrap();
    restored.add_function(times(2)).unwrap();
    assert_eq!(query(&restored, "SELECT * FROM total"), ["(6)"]);
}

#[test]
fn another_signature_is_noticed_and_the_view_can_be_replaced_or_dropped() {
    let folder = closed("", |_| ());
    let db = open(&folder, "");
    db.add_function(Function::scalar("times", &[Float], Integer, |_: f64| Ok(7)).deterministic())
        .unwrap();
    assert_says(
        refusal(&db, "SELECT * FROM v"),
        "the one that was added is times(FLOAT) RETURNS INTEGER",
    );
    db.add_function(Function::scalar("times", &[Integer], Integer, |_: i64| Ok(7))).unwrap();
    assert_says(refusal(&db, "SELECT * FROM v"), "is not deterministic");
    run(
        &db,
        "INSERT INTO t VALUES (101, 5); CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT id % 2 AS k, sum(n) AS n FROM low GROUP BY 1",
    );
    assert_eq!(query(&db, "SELECT * FROM top"), ["(105)"]);

    let folder = closed("", |db| drop(consumer(db, "v")));
    let db = open(&folder, "");
    run(&db, "INSERT INTO t VALUES (101, 5); DROP MATERIALIZED VIEW v CASCADE; CHECKPOINT");
    db.close().unwrap();
    assert!(Database::check(folder.path(), Options::new()).unwrap().is_sound());
}

#[test]
fn another_version_refreshes_it_and_its_consumers_get_the_difference() {
    let folder = closed("", |db| drop(consumer(db, "top")));
    let db = open(&folder, CRASH);
    db.add_function(times(3).version(1)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM top"), ["(300)"]);
    assert_eq!(commits(&mut consumer(&db, "top")), updates("top", &[200, 300]));
    db.close().unwrap();

    // The log has the refresh, and the checkpoint has what the first version computed.
    let db = open(&folder, "");
    assert_says(refusal(&db, "SELECT * FROM top"), WAITS);
    db.add_function(times(3).version(1)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM top"), ["(300)"]);
}

#[test]
fn once_the_log_has_gone_it_is_filled_again_and_its_consumers_are_told() {
    let folder = closed("", |db| drop(consumer(db, "top")));
    let db = open(&folder, "retention_size=0");
    run(&db, "INSERT INTO t VALUES (101, 5); CHECKPOINT");
    db.close().unwrap();
    let db = open(&folder, "");
    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM top"), ["(210)"]);
    let read = db
        .subscribe(["top"])
        .consumer("top")
        .start()
        .and_then(|mut it| it.catch_up().next().transpose());
    assert_eq!(read.unwrap_err().kind(), ErrorKind::PositionLost);
}

#[test]
fn a_consumer_with_compaction_ends_up_with_its_rows_even_then() {
    let start = |db: &Database| db.subscribe(["v"]).consumer("c").with_compaction();
    let mut mirror = Mirror::default();
    let folder = closed("", |db| {
        let mut changes = start(db).with_snapshot().start().unwrap();
        mirror.catch_up(&mut changes).unwrap().ack().unwrap();
    });
    let db = open(&folder, "retention_size=0");
    run(&db, "INSERT INTO t VALUES (101, 5); CHECKPOINT; DELETE FROM t WHERE id = 2; CHECKPOINT");
    until_they_move_on(&db);
    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM v"), ["(0, 98)", "(1, 110)"]);
    mirror.catch_up(&mut start(&db).start().unwrap());
    assert_eq!(mirror.lines("v"), ["(0, 98)", "(1, 110)"]);
}

#[test]
fn a_backup_or_a_replica_waits_for_its_own_functions() {
    let (folder, elsewhere) = (closed("", |_| ()), tempfile::tempdir().unwrap());
    let (db, backup) = (open(&folder, ""), elsewhere.path().join("backup"));
    run(&db, "INSERT INTO t VALUES (101, 5)");
    db.backup(&backup).unwrap();
    let restored =
        Database::restore(&backup, elsewhere.path().join("restored"), Options::new()).unwrap();

    db.add_function(times(2)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM top"), ["(210)"]);
    let replica = |location| Database::open_replica(location, Options::new(), &db).unwrap();
    let replicas = [replica(elsewhere.path().join("replica")), replica("memory://".into())];
    run(
        &db,
        "DELETE FROM t WHERE id = 1; CREATE MATERIALIZED VIEW late AS SELECT max(times(n)) FROM t",
    );
    for replica in &replicas {
        assert!(
            replica.wait_for(Stage::Replicated, db.version(), Duration::from_secs(120)).unwrap()
        );
        assert_says(refusal(replica, "SELECT * FROM late"), WAITS);
        replica.add_function(times(2)).unwrap();
        assert_eq!(query(replica, "SELECT * FROM top, late"), ["(208, 10)"]);
    }
    db.add_function(times(3).version(1)).unwrap();
    for replica in &replicas {
        assert!(
            replica.wait_for(Stage::Replicated, db.version(), Duration::from_secs(120)).unwrap()
        );
        assert_says(refusal(replica, "SELECT * FROM top"), "it waits for version 1");
        replica.add_function(times(3).version(1)).unwrap();
        assert_eq!(query(replica, "SELECT * FROM top, late"), ["(312, 15)"]);
    }

    assert_says(refusal(&restored, "SELECT * FROM top"), WAITS);
    restored.add_function(times(2)).unwrap();
    assert_eq!(query(&restored, "SELECT * FROM top"), ["(210)"]);
}

#[test]
fn whatever_happens_while_it_waits_it_ends_up_equal_to_its_query() {
    for seed in crate::seeds().unwrap_or(0..3) {
        let (mut random, mut mirror) = (fastrand::Rng::with_seed(seed), Mirror::default());
        let folder = closed("", |db| {
            let mut changes =
                db.subscribe(["v", "top"]).consumer("c").with_snapshot().start().unwrap();
            mirror.catch_up(&mut changes).unwrap().ack().unwrap();
        });
        for round in 0..6 {
            let db = open(&folder, if random.bool() { CRASH } else { "" });
            let comes = if round == 5 { 4 } else { random.usize(0..12) };
            for step in 0..8 {
                if step == comes {
                    db.add_function(times(2)).unwrap();
                }
                let id = random.i64(90..110);
                match random.u8(0..8) {
                    0 => _ = db.checkpoint().unwrap(),
                    1 => until_they_move_on(&db),
                    2 => run(&db, &format!("ALTER TABLE t ADD c{round}{step} INTEGER")),
                    3 => run(&db, &format!("DELETE FROM t WHERE id = {id}")),
                    _ => {
                        run(&db, &format!("INSERT OR REPLACE INTO t (id, n) VALUES ({id}, {step})"))
                    }
                }
            }
            if comes < 8 && (round == 5 || random.bool()) {
                let mut changes = db.subscribe(["v", "top"]).consumer("c").start().unwrap();
                mirror.catch_up(&mut changes).inspect(|last| last.ack().unwrap());
                let expected = query(&db, "SELECT id % 2, sum(2 * n) FROM t GROUP BY 1");
                assert_eq!(query(&db, "SELECT * FROM v"), expected, "seed {seed}");
                assert_eq!(mirror.lines("v"), expected, "seed {seed}");
                assert_eq!(
                    mirror.lines("top"),
                    query(&db, "SELECT sum(2 * n) FROM t"),
                    "seed {seed}"
                );
            }
            db.close().unwrap();
        }
    }
}

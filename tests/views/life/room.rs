//! Who waits for a flow that is behind, and what ends a step that would never end.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use freshetdb::{Database, ErrorKind, Statement};

use super::fill::{TOTAL, load, while_stuck};
use super::history::{open, setting};
use super::{all, refusal, status};
use crate::disk::{Call, Disk, files, full};
use crate::{database, eventually, query, run};

const VIEWS: &str = "CREATE TABLE t (n INTEGER); CREATE TABLE apart (n INTEGER);
    CREATE MATERIALIZED VIEW endless AS SELECT count(*) AS n FROM t a, t b, t c, t d WHERE a.n + b.n + c.n + d.n = 7;
    CREATE MATERIALIZED VIEW above AS SELECT n + 1 AS n FROM endless; SELECT * FROM above";
/// The step for this would take years.
const BEGIN: &str = "INSERT INTO t SELECT * FROM generate_series(1, 5000)";
const REPLACE: &str =
    "CREATE OR REPLACE MATERIALIZED VIEW endless AS SELECT count(*) AS n FROM t WHERE n > 0";
const DROP: &str = "DROP MATERIALIZED VIEW endless CASCADE";

/// Writes until the mailbox of `endless` is full, so that writers wait.
fn crowd(db: &Database) {
    let lag = "SELECT min(lag_commits) FROM information_schema.view_status";
    eventually(|| {
        let outcome = db.execute(
            &Statement::new("INSERT INTO t VALUES (0)").timeout(Duration::from_millis(200)),
            (),
        );
        outcome.is_err_and(|error| error.kind() == ErrorKind::Canceled)
            && db.query_one::<i64>(lag, ()).unwrap() >= 4096
    });
}

#[test]
fn an_endless_step_holds_up_only_its_own_writers_until_it_is_dropped_or_replaced() {
    for ending in [DROP, REPLACE] {
        let (folder, disk, clock) = setting();
        let db = open(&folder, &disk, &clock, "sync=none");
        run(&db, VIEWS);
        run(
            &db,
            "CREATE STREAM s (n INTEGER) WITH (retention = '1 second'); INSERT INTO s VALUES (1)",
        );
        run(&db, BEGIN);
        crowd(&db);
        std::thread::scope(|scope| {
            scope.spawn(|| run(&db, "INSERT INTO t VALUES (1)"));
            scope.spawn(|| db.checkpoint().unwrap());
            clock.pass(5);
            assert_eq!(query(&db, "SELECT count(*) FROM s"), ["(0)"]);
            run(&db, "INSERT INTO apart VALUES (1)");
            run(&db, ending);
        });
        if ending == REPLACE {
            assert_eq!(all(&db, "above"), ["(5002)"]);
        }
        // A step keeps the deleted rows readable for as long as it runs.
        run(&db, "INSERT INTO apart VALUES (2); DELETE FROM apart WHERE n = 2");
        eventually(|| db.execute("VACUUM apart DRY RUN", ()).unwrap() == 1);
    }
}

#[test]
fn recovery_gets_past_an_endless_step_to_the_drop_that_ended_it() {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?sync=none&checkpoint_on_close=off", folder.path().display());
    let db = database(&location, &format!("{VIEWS}; {BEGIN}"));
    crowd(&db);
    run(&db, &format!("{REPLACE}; INSERT INTO t VALUES (1)"));
    assert_eq!(all(&db, "above"), ["(5002)"]);
    db.close().unwrap();
    assert_eq!(all(&database(&location, ""), "above"), ["(5002)"]);
}

#[test]
fn replacing_a_view_ends_its_fill() {
    let views = VIEWS.replace("; SELECT * FROM above", "").replacen(';', &format!("; {BEGIN};"), 1);
    assert_eq!(all(&database("memory://", &format!("{views}; {REPLACE}")), "above"), ["(5001)"]);
}

#[test]
fn a_fill_whose_commits_find_no_room_stops_and_holds_up_no_writer() {
    for (options, cause) in [("retention_size=20KB", "retention_size"), ("", "found no room")] {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let db = disk.open(folder.path(), &format!("memory_limit=4MB&sync=none&{options}"));
        load(&db);
        let create =
            format!("CREATE {TOTAL}; CREATE MATERIALIZED VIEW twice AS SELECT 2 * n FROM total");
        let write = || {
            if options.is_empty() {
                disk.on(Call::Create, ".spill", full);
            }
            (0..3000).for_each(|_| _ = db.execute("INSERT INTO new VALUES (1)", ()).unwrap());
        };
        while_stuck(&disk, || run(&db, &create), write);
        let message = refusal(&db, "total").to_string();
        assert!(message.contains(cause) && message.contains("REFRESH"), "{message}");
        assert_eq!(refusal(&db, "twice").kind(), ErrorKind::Limit);
        assert_eq!(status(&db, "total"), "stopped");
        assert!(refusal(&db, "stored_rows(total)").to_string().contains("no whole rows"));
        disk.mend();
        run(&db, "REFRESH MATERIALIZED VIEW total");
        assert_eq!(all(&db, "twice"), ["(46000)"]);
    }
}

#[test]
fn a_fill_spills_only_what_it_reads_and_not_on_the_way_of_a_write() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "memory_limit=4MB&sync=none");
    load(&db);
    run(&db, "CREATE TABLE apart (s TEXT)");
    let spills = Arc::new(AtomicUsize::new(0));
    let write = || {
        let counted = spills.clone();
        disk.on(Call::Create, ".spill", move || {
            let is_flow = std::thread::current().name() == Some("freshet-flow");
            counted.fetch_add(is_flow.into(), Ordering::SeqCst);
            Ok(())
        });
        for _ in 0..200 {
            let mut transaction = db.begin().unwrap();
            transaction.execute("INSERT INTO new VALUES (1)", ()).unwrap();
            transaction.execute("INSERT INTO apart VALUES ($1)", ("x".repeat(10_000),)).unwrap();
            transaction.commit().unwrap();
        }
        let size = |file: std::path::PathBuf| file.metadata().map_or(0, |it| it.len());
        let bytes: u64 = files(folder.path(), ".spill").into_iter().map(size).sum();
        assert!(spills.load(Ordering::SeqCst) > 0 && (1..200_000).contains(&bytes), "{bytes}");
    };
    while_stuck(&disk, || run(&db, &format!("CREATE {TOTAL}")), write);
    assert_eq!(all(&db, "total"), ["(20200)"]);
}

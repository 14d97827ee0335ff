//! A view that is filling holds up no writer, no checkpoint and no close.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, RwLock};

use freshetdb::{Database, Options};

use super::{all, commits, status};
use crate::disk::Disk;
use crate::{database, eventually, lines, query, run};

/// More commits than a mailbox holds.
const COMMITS: i64 = 5000;
/// This fill would take years.
const ENDLESS: &str = "CREATE TABLE t (n INTEGER); INSERT INTO t SELECT * FROM generate_series(1, 5000);
    CREATE MATERIALIZED VIEW endless AS SELECT count(*) FROM t a, t b, t c, t d WHERE a.n + b.n + c.n + d.n = 7";

/// Does `work` while a fill that `begin` starts is stuck in reading a table.
pub fn while_stuck(disk: &Disk, begin: impl FnOnce(), work: impl FnOnce()) {
    let (gate, is_stuck) = (Arc::new(RwLock::new(())), Arc::new(AtomicBool::new(false)));
    let (closed, held, seen) = (gate.write().unwrap(), gate.clone(), is_stuck.clone());
    disk.on_flow_read(move |file| {
        if file.ends_with(".segment") {
            seen.store(true, Ordering::SeqCst);
            drop(held.read());
        }
        Ok(())
    });
    begin();
    eventually(|| is_stuck.load(Ordering::SeqCst));
    work();
    drop(closed);
}

/// A table that lies in segments, and one that is written meanwhile.
pub fn load(db: &Database) {
    run(
        db,
        "CREATE TABLE old (n INTEGER, s TEXT); CREATE TABLE new (n INTEGER);
         INSERT INTO old SELECT 1, md5(n::text) || md5((-n)::text) FROM generate_series(1, 20000) AS s(n)",
    );
}

pub const TOTAL: &str = "MATERIALIZED VIEW total AS
    SELECT sum(n) AS n FROM (SELECT n FROM old WHERE s <> '' UNION ALL SELECT n FROM new) u";

#[test]
fn writers_and_checkpoints_go_on_during_a_fill_and_nobody_misses_a_commit() {
    let folder = tempfile::tempdir().unwrap();
    for location in ["memory://?".into(), format!("{}?sync=none&", folder.path().display())] {
        let disk = Disk::default();
        let location = format!("{location}memory_limit=4MB");
        let db = Database::open_with(location, disk.under(Options::new())).unwrap();
        load(&db);
        let (mut snapshots, mut changes) = (Vec::new(), None);
        let create = format!(
            "CREATE {TOTAL}; CREATE MATERIALIZED VIEW twice AS SELECT 2 * n AS n FROM total"
        );
        while_stuck(
            &disk,
            || run(&db, &create),
            || {
                for n in 1..=COMMITS {
                    db.execute("INSERT INTO new VALUES (1)", ()).unwrap();
                    snapshots.extend((n % 999 == 0).then(|| (n, db.snapshot())));
                    if n == COMMITS - 200 {
                        changes = Some(db.subscribe(["twice"]).start().unwrap());
                    }
                }
                assert_eq!(db.checkpoint().unwrap(), db.version());
                let sql = "SELECT table_name, status, frontier, lag_commits FROM information_schema.view_status";
                assert_eq!(
                    query(&db, sql),
                    ["(total, filling, NULL, 5000)", "(twice, filling, NULL, 5000)"]
                );
            },
        );
        for (n, snapshot) in snapshots {
            let expected = format!("({}, {})", 20_000 + n, 2 * (20_000 + n));
            assert_eq!(lines(snapshot.query("SELECT * FROM total, twice", ())), [expected]);
        }
        let update = |n| [format!("Update twice ({}) -> ({})", 2 * n, 2 * n + 2)];
        assert_eq!(commits(&mut changes.unwrap()), Vec::from_iter((24_800..25_000).map(update)));
        assert_eq!([status(&db, "total"), status(&db, "twice")], ["running"; 2]);
        db.close().unwrap();
    }
    assert_eq!(all(&Database::open(folder.path()).unwrap(), "twice"), ["(50000)"]);
}

#[test]
fn a_view_that_a_checkpoint_left_out_is_filled_at_the_next_open() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "memory_limit=4MB&checkpoint_on_close=off");
    load(&db);
    let create =
        format!("CREATE {TOTAL}; CREATE MATERIALIZED VIEW twice AS SELECT 2 * n AS n FROM total");
    while_stuck(
        &disk,
        || run(&db, &create),
        || {
            run(&db, "INSERT INTO new VALUES (1); CHECKPOINT; INSERT INTO new VALUES (2)");
        },
    );
    assert_eq!(all(&db, "twice"), ["(40006)"]);
    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!((db.recovery().replayed, all(&db, "twice")), (1, vec!["(40006)".into()]));
}

#[test]
fn a_view_sees_no_expiry_of_the_rows_that_came_during_its_fill() {
    let (folder, disk, clock) = super::history::setting();
    let db = super::history::open(&folder, &disk, &clock, "memory_limit=4MB&sync=none");
    load(&db);
    run(&db, "CREATE STREAM s (n INTEGER) WITH (retention = '10 seconds')");
    let create = format!("CREATE {}", TOTAL.replace("FROM new", "FROM s"));
    while_stuck(
        &disk,
        || run(&db, &create),
        || {
            for _ in 0..COMMITS {
                clock.pass(1);
                db.execute("INSERT INTO s VALUES (1)", ()).unwrap();
            }
        },
    );
    assert_eq!(query(&db, "SELECT count(*) < 100 FROM s"), ["(true)"]);
    assert_eq!(all(&db, "total"), ["(25000)"]);
}

#[test]
fn a_close_does_not_wait_for_a_fill() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), ENDLESS);
    db.close().unwrap();

    // No checkpoint may leave out the view of a named consumer, so the log is kept.
    let db = database(folder.path(), "");
    assert_eq!((db.recovery().replayed, &*status(&db, "endless")), (0, "filling"));
    drop(db.subscribe(["endless"]).consumer("c").start().unwrap());
    db.close().unwrap();
    assert_eq!(Database::open(folder.path()).unwrap().recovery().replayed, 1);
}

#[test]
fn dropping_a_view_ends_its_fill() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), &ENDLESS.replace("CREATE MAT", "CHECKPOINT; CREATE MAT"));
    run(&db, "DROP MATERIALIZED VIEW endless; DELETE FROM t");
    // The fill keeps the deleted rows readable for as long as it runs.
    eventually(|| db.execute("VACUUM t DRY RUN", ()).unwrap() == 5000);
}

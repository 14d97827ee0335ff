//! When a file or an actor fails, callers get an error, nobody hangs, and reopening mends it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use freshet_storage::Clock;
use freshetdb::{Database, ErrorKind, Options};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::disk::{Call, Disk, files, full};
use crate::mirror::Mirror;
use crate::{SALES, database, eventually, query, run, sqlstate};

const SALE: &str = "INSERT INTO orders VALUES ($1, 'north', 1)";

#[test]
fn a_wal_that_fails_or_panics_gives_an_unknown_outcome_and_stops_writes() {
    let hooks: [fn() -> std::io::Result<()>; 2] = [full, || panic!("the disk is on fire")];
    for (call, hook) in
        [Call::Write, Call::Sync].into_iter().flat_map(|call| hooks.map(|hook| (call, hook)))
    {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let db = disk.open(folder.path(), "");
        run(&db, SALES);
        db.execute(SALE, (1,)).unwrap();
        let mut subscription = db.subscribe(["orders", "sales"]).start().unwrap();

        disk.on(call, ".wal", hook);
        assert_eq!(db.execute(SALE, (2,)).unwrap_err().kind(), ErrorKind::UnknownOutcome);
        disk.mend();
        assert_eq!(db.execute(SALE, (3,)).unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(db.checkpoint().unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(subscription.next().unwrap().unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);

        // The old handle is still open, and the new one must not share its engine.
        let written = if call == Call::Sync { "(north, 2)" } else { "(north, 1)" };
        let reopened = disk.open(folder.path(), "");
        drop(db);
        assert_eq!(query(&reopened, "SELECT * FROM sales"), [written]);
        reopened.execute(SALE, (3,)).unwrap();
    }
}

#[test]
fn a_writer_that_dies_fails_every_caller() {
    struct Brittle(AtomicBool);

    impl Clock for Brittle {
        fn now(&self) -> i64 {
            assert!(!self.0.load(Ordering::SeqCst), "time is up");
            0
        }
    }

    let clock = Arc::new(Brittle(false.into()));
    let db = Database::open_with("memory://", Options::new().time_source(clock.clone())).unwrap();
    run(&db, SALES);
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let db = &db;
            scope.spawn(move || {
                // Half of them go through the Writer's mailbox.
                let sell = |id| match thread % 2 {
                    0 => db.execute(SALE, (id,)),
                    _ => futures::executor::block_on(db.execute_async(SALE, (id,))),
                };
                let error = (0..).find_map(|n| sell(n * 8 + thread).err()).unwrap();
                assert!(matches!(error.kind(), ErrorKind::UnknownOutcome | ErrorKind::Stopped));
                assert!(error.to_string().contains("time is up"), "{error}");
            });
        }
        eventually(|| db.version().0 > 50);
        clock.0.store(true, Ordering::SeqCst);
    });
}

#[test]
fn a_checkpoint_actor_or_cdc_producer_that_dies_stops_the_database_and_loses_nothing() {
    for file in [".segment", ".view"] {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let db = disk.open(folder.path(), "");
        run(&db, SALES);
        let subscribe = |db: &Database| db.subscribe(["sales"]).consumer("c").start().unwrap();
        drop(subscribe(&db));
        disk.on(Call::Write, file, || panic!("the disk is on fire"));
        _ = db.execute(SALE, (1,));
        assert_eq!(db.checkpoint().unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(db.execute(SALE, (2,)).unwrap_err().kind(), ErrorKind::Stopped);
        assert!(db.close().is_err());

        let mut copy = Mirror::default();
        copy.catch_up(&mut subscribe(&Database::open(folder.path()).unwrap()));
        assert_eq!(copy.lines("sales"), ["(north, 1)"]);
    }
}

#[test]
fn a_checkpoint_that_fails_harms_nothing_and_the_next_is_whole() {
    for file in [".segment", ".state", "manifest"] {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let db = disk.open(folder.path(), "");
        run(
            &db,
            &format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1), (2, 'b', 2), (3, 'c', 3)"),
        );
        db.checkpoint().unwrap();

        run(&db, "INSERT INTO orders VALUES (4, 'a', 10)");
        disk.on(Call::Sync, file, full);
        assert_eq!(db.checkpoint().unwrap_err().kind(), ErrorKind::Io);
        if file != "manifest" {
            assert_eq!(files(folder.path(), ".state").len(), 1, "it leaves no state behind");
        }
        disk.mend();
        run(&db, "INSERT INTO orders VALUES (5, 'b', 10)");
        db.close().unwrap();

        let db = database(folder.path(), "UPDATE orders SET amount = amount + 1");
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(a, 13)", "(b, 14)", "(c, 4)"]);
    }
}

pub fn flip_a_bit(path: &std::path::Path, place: impl Fn(usize) -> usize) -> Vec<u8> {
    let intact = std::fs::read(path).unwrap();
    let mut bytes = intact.clone();
    bytes[place(intact.len())] ^= 4;
    std::fs::write(path, bytes).unwrap();
    intact
}

#[test]
fn a_flow_whose_saved_state_is_damaged_is_filled_again_and_its_consumer_carries_on() {
    let folder = tempfile::tempdir().unwrap();
    let db =
        database(folder.path(), &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 1)"));
    drop(db.subscribe(["sales"]).consumer("c").start().unwrap());
    db.close().unwrap();
    flip_a_bit(&files(folder.path(), ".state")[0], |size| size / 2);

    // The state is not read until a change needs it.
    let (db, restarts) = counting("freshet_flow_restarts_total", || database(folder.path(), ""));
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
    assert_eq!(restarts.load(Ordering::SeqCst), 0);
    (2..=3).for_each(|id| _ = db.execute(SALE, (id,)).unwrap());
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 3)"]);
    assert_eq!(restarts.load(Ordering::SeqCst), 1);
    db.close().unwrap();

    let db = Database::open(folder.path()).unwrap();
    let changes = db.subscribe(["sales"]).consumer("c").start().unwrap().take(2);
    let changes = changes.flat_map(|set| Vec::from_iter(set.unwrap().changes()));
    assert_eq!(
        Vec::from_iter(changes.map(|change| format!("{change:?}"))),
        ["Update sales (north, 1) -> (north, 2)", "Update sales (north, 2) -> (north, 3)"]
    );
}

#[test]
fn a_damaged_or_missing_file_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(
        folder.path(),
        &format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1), (2, 'a', 2), (3, 'a', 3)"),
    );
    db.close().unwrap();
    database(folder.path(), "DELETE FROM orders WHERE id = 1").close().unwrap();
    let location = format!("{}?checkpoint_on_close=off", folder.path().display());
    for id in [2, 3] {
        database(&location, &format!("DELETE FROM orders WHERE id = {id}")).close().unwrap();
    }

    for name in ["manifest", ".segment", ".deletes", ".wal"] {
        let path = files(folder.path(), name).remove(0);
        let refused = || {
            // A segment is not read until a query needs it.
            let read =
                Database::open(&location).and_then(|db| db.query("SELECT * FROM orders", ()));
            let error = read.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
            assert!(
                error.to_string().contains(path.file_name().unwrap().to_str().unwrap()),
                "{error}"
            );
        };
        let intact = flip_a_bit(&path, |size| size - 10);
        refused();
        std::fs::remove_file(&path).unwrap();
        refused();
        std::fs::write(&path, intact).unwrap();
    }
    assert_eq!(query(&Database::open(&location).unwrap(), "SELECT count(*) FROM orders"), ["(0)"]);
}

#[test]
fn a_wal_that_was_closed_or_recovered_must_be_whole() {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?checkpoint_on_close=off&sync=none", folder.path().display());
    database(&location, SALES).close().unwrap();
    let path = files(folder.path(), ".wal").remove(0);
    let intact = std::fs::read(&path).unwrap();
    for size in [intact.len() - 1, 16, 0] {
        std::fs::write(&path, &intact[..size]).unwrap();
        assert_eq!(sqlstate(Database::open(&location)), "XX001");
    }
    std::fs::remove_file(&path).unwrap();
    assert_eq!(sqlstate(Database::open(&location)), "XX001");
}

#[test]
fn while_checkpoints_fail_the_wal_grows_only_to_its_limit() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "wal_file_size=1KB");
    run(&db, SALES);
    disk.on(Call::Write, ".segment", full);
    let error = (0..100_000).find_map(|id| db.execute(SALE, (id,)).err()).unwrap();
    assert!(error.kind() == ErrorKind::Limit && error.to_string().contains(".segment"), "{error}");
    disk.mend();
    // A refusal asks for the checkpoint that lifts it.
    eventually(|| db.execute(SALE, (-1,)).is_ok());
}

#[test]
fn a_close_that_cannot_sync_says_so_and_keeps_the_log() {
    for (mode, file) in
        [("none", ".wal"), ("normal", ".wal"), ("full", ".segment"), ("full", "manifest")]
    {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let interval = if mode == "normal" { "&sync_interval=1d" } else { "" };
        let db = disk.open(folder.path(), &format!("sync={mode}{interval}"));
        run(&db, SALES);
        db.execute(SALE, (1,)).unwrap();
        disk.on(Call::Sync, file, full);
        let error = db.close().unwrap_err();
        assert!(error.to_string().contains(file), "{error}");
        assert_eq!(files(folder.path(), ".wal").len(), 1);

        let db = Database::open(folder.path()).unwrap();
        assert_eq!(db.recovery().replayed, 3);
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
    }
}

#[test]
fn a_sync_that_fails_behind_the_commits_stops_writes() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "sync=normal&sync_interval=1ms");
    run(&db, SALES);
    disk.on(Call::Sync, ".wal", full);
    let error = (0..100_000).find_map(|id| db.execute(SALE, (id,)).err()).unwrap();
    assert!(matches!(error.kind(), ErrorKind::UnknownOutcome | ErrorKind::Stopped), "{error}");
    disk.mend();
    assert_eq!(db.execute(SALE, (-1,)).unwrap_err().kind(), ErrorKind::Stopped);
    assert!(db.close().is_err());
}

#[test]
fn recovery_reports_the_tail_that_it_cuts_once() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "");
    run(&db, SALES);
    let wal = files(&folder.path().canonicalize().unwrap(), ".wal").remove(0);
    let whole = wal.metadata().unwrap().len();
    disk.on(Call::Sync, ".wal", full);
    db.execute(SALE, (1,)).unwrap_err();
    drop(db);
    std::fs::File::options().write(true).open(&wal).unwrap().set_len(whole + 50).unwrap();

    let (db, counter) =
        counting("freshet_recovery_cut_bytes_total", || database(folder.path(), ""));
    assert_eq!(counter.load(Ordering::SeqCst), 50);
    let cut = db.recovery().cut.clone().unwrap();
    assert_eq!((cut.file, cut.bytes, cut.after.0, db.recovery().replayed), (wal, 50, 2, 2));
    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!((&db.recovery().cut, db.recovery().replayed), (&None, 0));
}

/// Adds every counter with one name to one number.
struct Tally(&'static str, Arc<AtomicU64>);

impl Recorder for Tally {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        if key.name() == self.0 { Counter::from_arc(self.1.clone()) } else { Counter::noop() }
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

/// Opens a database, and gives with it the value of one of its counters.
pub fn counting<T>(name: &'static str, open: impl FnOnce() -> T) -> (T, Arc<AtomicU64>) {
    let tally = Tally(name, Arc::default());
    (metrics::with_local_recorder(&tally, open), tally.1)
}

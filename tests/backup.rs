//! Backups, restores and scheduled snapshots.

mod check;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use freshetdb::{Database, EncryptionKey, ErrorKind, Options};

use crate::disk::{Call, Disk, files, full};
use crate::encryption::keyed;
use crate::faults::{counting, flip_a_bit};
use crate::mirror::Mirror;
use crate::{SALES, database, eventually, query, run, sqlstate};

const SALE: &str = "INSERT INTO orders VALUES ($1, 'north', 1)";

/// A temporary folder, with the paths of a database, a backup and a copy in it.
fn paths() -> (tempfile::TempDir, [PathBuf; 3]) {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["db", "shop.backup", "copy"].map(|name| folder.path().join(name));
    (folder, paths)
}

fn shop(location: impl AsRef<Path>, options: Options) -> Database {
    let db = Database::open_with(location, options).unwrap();
    run(&db, &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 1), (2, 'south', 2)"));
    db
}

fn restore(backup: &Path, location: impl AsRef<Path>) -> freshetdb::Result<Database> {
    Database::restore(backup, location, Options::new())
}

/// Checks a copy of [`shop`] by reading it, and by writes that need its keys and its view's state.
#[track_caller]
fn assert_shop(db: &Database) {
    assert_eq!(query(db, "SELECT * FROM sales"), ["(north, 1)", "(south, 2)"]);
    assert_eq!(sqlstate(db.execute(SALE, (1,))), "23505");
    run(db, "UPDATE orders SET region = 'north' WHERE id = 2");
    assert_eq!(query(db, "SELECT * FROM sales"), ["(north, 3)"]);
}

#[test]
fn a_backup_taken_while_writers_run_holds_exactly_its_version() {
    let (_folder, [path, backup, _]) = paths();
    let small = || Options::new().segment_rows(16).compact_threshold(2);
    for (location, options) in
        [(&*path, small().wal_file_size(2048)), ("memory://".as_ref(), small())]
    {
        let (db, done) = (Database::open_with(location, options).unwrap(), AtomicBool::new(false));
        run(&db, SALES);
        let copies = std::thread::scope(|scope| {
            for thread in 0..2 {
                let (db, done) = (&db, &done);
                let ids = (thread..).step_by(2).take_while(|_| !done.load(SeqCst));
                scope.spawn(move || ids.for_each(|id: i64| _ = db.execute(SALE, (id,)).unwrap()));
            }
            let copy = |round: u64| {
                eventually(|| db.version().0 > 20 * round);
                db.backup(&backup).and_then(|version| Ok((version, restore(&backup, "memory://")?)))
            };
            let copies: Vec<_> = (1..=4).map(copy).collect();
            done.store(true, SeqCst);
            copies
        });
        for (version, copy) in copies.into_iter().map(Result::unwrap) {
            let rows = [format!("({})", version.0 - 2)];
            assert_eq!(copy.version(), version);
            assert_eq!(query(&copy, "SELECT count(*) FROM orders"), rows);
            assert_eq!(query(&copy, "SELECT sum FROM sales"), rows);
        }
    }
}

#[test]
fn a_folder_and_memory_can_each_be_saved_and_loaded_as_either() {
    for key in [Options::new, || keyed(1)] {
        for (from_memory, to_memory) in [(false, false), (false, true), (true, false), (true, true)]
        {
            let (_folder, [path, backup, copy]) = paths();
            let place = |memory, path| if memory { "memory://".into() } else { path };
            let (path, copy): (PathBuf, _) = (place(from_memory, path), place(to_memory, copy));
            let db = shop(path, key());
            db.backup(&backup).unwrap();
            assert_shop(&db);

            let restored = Database::restore(&backup, &copy, key()).unwrap();
            assert_shop(&restored);
            restored.backup(&backup).unwrap();
            restored.close().unwrap();
            let again = Database::restore(&backup, "memory://", key()).unwrap();
            assert_eq!(query(&again, "SELECT * FROM sales"), ["(north, 3)"]);
            assert!(to_memory || Database::check(&copy, key()).unwrap().is_sound());
        }
    }
}

#[test]
fn an_empty_database_and_history_are_backed_up_too() {
    let (_folder, [path, backup, copy]) = paths();
    database("memory://", "").backup(&backup).unwrap();
    assert_eq!(restore(&backup, "memory://").unwrap().version().0, 0);

    let db = shop(path, Options::new().history(Duration::MAX));
    run(&db, "DELETE FROM orders");
    db.backup(&backup).unwrap();
    for location in [&*copy, "memory://".as_ref()] {
        let copy = restore(&backup, location).unwrap();
        assert_eq!(query(&copy, "SELECT count(*) FROM orders AS OF VERSION 3"), ["(2)"]);
    }
}

#[test]
fn a_backup_takes_the_key_that_it_was_made_under() {
    let (_folder, [path, backup, copy]) = paths();
    let db = shop(path, keyed(1));
    db.checkpoint().unwrap();
    db.rotate_key(EncryptionKey::raw(&[2; 32])).unwrap();
    db.backup(&backup).unwrap();
    db.rotate_key(EncryptionKey::raw(&[3; 32])).unwrap();
    let refusal = |options| Database::restore(&backup, &copy, options).unwrap_err().kind();
    assert_eq!(refusal(Options::new()), ErrorKind::KeyMissing);
    assert_eq!([keyed(1), keyed(3)].map(refusal), [ErrorKind::WrongKey; 2]);
    assert!(!copy.exists());
    assert_shop(&Database::restore(&backup, &copy, keyed(2)).unwrap());
    assert_eq!(Database::open(&copy).unwrap_err().kind(), ErrorKind::KeyMissing);

    shop("memory://", Options::new()).backup(&backup).unwrap();
    assert_eq!(refusal(keyed(1)), ErrorKind::NotEncrypted);
}

#[test]
fn after_a_restore_no_position_or_consumer_resumes_in_the_other_history() {
    let (_folder, [path, backup, copy]) = paths();
    let db = shop(path, Options::new());
    let subscribe = |db: &Database, name| db.subscribe([name]).consumer(name);
    let mut positions = Vec::new();
    for (id, name) in [(3, "orders"), (4, "sales")] {
        let mut subscription = subscribe(&db, name).start().unwrap();
        db.execute(SALE, (id,)).unwrap();
        let set = subscription.next().unwrap().unwrap();
        set.ack().unwrap();
        positions.push((name, set.position().unwrap()));
    }
    db.backup(&backup).unwrap();

    restore(&backup, &copy).unwrap().close().unwrap();
    let db = Database::open(&copy).unwrap();
    for (name, position) in positions {
        assert_eq!(sqlstate(db.subscribe([name]).after(position).start()), "72000");
        assert_eq!(sqlstate(subscribe(&db, name).start()), "72000");
        db.drop_consumer(name).unwrap();
        let mut mirror = Mirror::default();
        mirror.catch_up(&mut subscribe(&db, name).with_snapshot().start().unwrap());
        assert_eq!(mirror.lines(name), query(&db, &format!("SELECT * FROM {name}")));
    }
}

#[test]
fn neither_a_backup_nor_a_restore_takes_the_place_of_anything_else() {
    let (folder, [path, backup, _]) = paths();
    let db = shop(&path, Options::new());
    let notes = folder.path().join("notes.txt");
    fs::write(&notes, "do not lose these").unwrap();
    for place in [notes.clone(), path.join("manifest"), path.join("000000000099.segment")] {
        assert_eq!(sqlstate(db.backup(place)), "22023");
    }
    assert_eq!(
        [&path, &path.join("no/such")].map(|place| sqlstate(db.backup(place))),
        ["58030"; 2]
    );
    db.backup(&backup).unwrap();

    let _named = database("memory://taken", "");
    for place in [&*path, folder.path(), "memory://taken".as_ref()] {
        assert_eq!(sqlstate(restore(&backup, place)), "42P04");
    }
    db.close().unwrap();
    assert_eq!(sqlstate(restore(&backup, &path)), "42P04");
    assert_eq!(
        sqlstate(Database::restore(&backup, "memory://", Options::new().create(false))),
        "22023"
    );
    assert_eq!(sqlstate(restore(&notes, "memory://")), "XX001");
    assert_eq!(files(folder.path(), ""), [path, notes.clone(), backup]);
    assert_eq!(fs::read_to_string(notes).unwrap(), "do not lose these");
}

#[test]
#[cfg(unix)]
fn a_backup_follows_a_link_and_replaces_no_pipe() {
    let (_folder, [pipe, backup, link]) = paths();
    let db = shop("memory://", Options::new());
    fs::write(&backup, "").unwrap();
    std::os::unix::fs::symlink(&backup, &link).unwrap();
    db.backup(&link).unwrap();
    assert!(link.is_symlink());
    assert_shop(&restore(&backup, "memory://").unwrap());

    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    assert_eq!([sqlstate(db.backup(&pipe)), sqlstate(restore(&pipe, "memory://"))], ["58030"; 2]);
    assert!(!pipe.is_file());
}

#[test]
fn a_backup_that_is_flipped_or_cut_anywhere_is_refused_and_leaves_nothing() {
    for key in [Options::new, || keyed(1)] {
        let (_folder, [_, backup, copy]) = paths();
        shop("memory://", key()).backup(&backup).unwrap();
        let intact = fs::read(&backup).unwrap();
        for place in (0..intact.len()).rev().step_by(29) {
            let mut flipped = intact.clone();
            flipped[place] ^= 1 << (place % 8);
            for bytes in [&flipped[..], &intact[..place]] {
                fs::write(&backup, bytes).unwrap();
                assert_eq!(sqlstate(Database::restore(&backup, &copy, key())), "XX001", "{place}");
            }
        }
        assert_eq!(files(&copy, ""), [copy.join("lock")]);
    }
}

#[test]
fn a_backup_that_stops_at_any_call_leaves_the_last_one_or_the_new_one() {
    let ((folder, [path, backup, _]), disk) = (paths(), Disk::default());
    let db = shop(path, disk.under(Options::new()));
    let old = db.backup(&backup).unwrap();
    db.execute(SALE, (3,)).unwrap();
    let new = db.checkpoint().unwrap();
    for calls in 0.. {
        disk.fail_after(calls);
        let outcome = db.backup(&backup);
        disk.mend();
        let found = restore(&backup, "memory://").unwrap().version();
        assert!(found == new || found == old && outcome.is_err());
        if outcome.is_ok() {
            break;
        }
    }

    files(folder.path(), ".partial").iter().for_each(|path| fs::remove_file(path).unwrap());
    disk.on(Call::Write, ".partial", full);
    assert_eq!(sqlstate(db.backup(&backup)), "58030");
    assert_eq!(files(folder.path(), "shop"), [backup]);
}

#[test]
fn a_restore_that_stops_at_any_call_cannot_be_opened_and_can_be_run_again() {
    let (folder, [_, backup, _]) = paths();
    shop("memory://", keyed(1)).backup(&backup).unwrap();
    let mut unfinished = 0;
    for calls in 0.. {
        let (copy, disk) = (folder.path().join(calls.to_string()), Disk::default());
        disk.fail_after(calls);
        if Database::restore(&backup, &copy, disk.under(keyed(1))).is_ok() {
            break;
        }
        match Database::open_with(&copy, keyed(1).create(false)) {
            Ok(whole) => assert_shop(&whole),
            Err(error) => {
                if files(&copy, "").len() > 1 {
                    assert!(error.to_string().contains("did not finish"), "{error}");
                    assert_eq!(Database::open_with(&copy, keyed(1)).unwrap_err(), error);
                    unfinished += 1;
                }
                assert_shop(&Database::restore(&backup, &copy, keyed(1)).unwrap());
            }
        }
    }
    assert!(unfinished > 10);
}

#[test]
fn damage_is_not_copied_into_a_backup() {
    for kind in [".segment", ".state"] {
        let (_folder, [path, backup, _]) = paths();
        let db = shop(&path, Options::new());
        db.backup(&backup).unwrap();
        flip_a_bit(&files(&path, kind)[0], |size| size / 2);
        assert_eq!(sqlstate(db.backup(&backup)), "XX001");
        assert_shop(&restore(&backup, "memory://").unwrap());
    }
}

/// Waits for a scheduled snapshot of the latest version.
fn await_snapshot(db: &Database) {
    let mut tried = None;
    eventually(|| match db.last_scheduled_snapshot() {
        Some(Ok(path)) if tried.replace(path.clone()).as_ref() != Some(&path) => {
            restore(&path, "memory://").is_ok_and(|copy| copy.version() == db.version())
        }
        _ => false,
    });
}

#[test]
fn scheduled_snapshots_keep_the_last_few_and_touch_nothing_else() {
    let (_folder, [path, _, elsewhere]) = paths();
    let schedule = "snapshot_interval=5ms&keep_snapshots=2";
    for (location, snapshots) in [
        (format!("{}?{schedule}", path.display()), path.join("snapshots")),
        (format!("memory://?{schedule}&snapshot_folder={}", elsewhere.display()), elsewhere),
    ] {
        let db = shop(location, Options::new());
        await_snapshot(&db);
        let foreign = snapshots.join("20200101T000000.000000Z-0123456789abcdef.backup");
        let unfinished = files(&snapshots, "")[0].with_added_extension("0.partial");
        [&foreign, &unfinished].iter().for_each(|path| fs::write(path, "").unwrap());
        for id in 3..=6 {
            db.execute(SALE, (id,)).unwrap();
            await_snapshot(&db);
        }
        db.close().unwrap();

        let kept = files(&snapshots, "");
        let version = |path: &PathBuf| restore(path, "memory://").unwrap().version().0;
        assert_eq!(
            (&kept[0], Vec::from_iter(kept[1..].iter().map(version))),
            (&foreign, vec![6, 7])
        );
    }
}

#[test]
fn the_interval_of_snapshots_runs_on_across_restarts() {
    let (_folder, [path, ..]) = paths();
    shop(&path, Options::new()).close().unwrap();
    for (interval, expected) in [("1d", 1), ("1d", 1), ("1ms", 2)] {
        let db =
            Database::open(format!("{}?snapshot_interval={interval}", path.display())).unwrap();
        eventually(|| interval == "1d" || db.last_scheduled_snapshot().is_some());
        db.close().unwrap();
        assert_eq!(files(&path.join("snapshots"), "").len(), expected);
    }
}

#[test]
fn a_scheduled_snapshot_that_fails_is_reported_and_harms_nothing() {
    let ((_folder, [path, ..]), disk) = (paths(), Disk::default());
    let options = Options::new().snapshot_interval(Duration::from_millis(5)).keep_snapshots(1);
    let (db, failures) =
        counting("freshet_snapshot_failures_total", || shop(&path, disk.under(options)));
    await_snapshot(&db);
    let good = db.last_scheduled_snapshot().unwrap().unwrap();

    disk.on(Call::Sync, ".partial", full);
    db.execute(SALE, (3,)).unwrap();
    eventually(
        || matches!(db.last_scheduled_snapshot(), Some(Err(e)) if e.kind() == ErrorKind::Io),
    );
    assert!(failures.load(SeqCst) > 0);
    db.execute(SALE, (4,)).unwrap();
    assert_shop(&restore(&good, "memory://").unwrap());
    disk.mend();
    await_snapshot(&db);
}

//! Under a key, no file shows what the database holds, and only that key opens it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use freshetdb::{Compression, Database, EncryptionKey, ErrorKind, Options, Result};

use crate::disk::{Call, Disk, files, full};
use crate::mirror::Mirror;
use crate::{SALES, database, query, run, sqlstate};

const MARKER: &str = "zebra_marker";

pub fn keyed(byte: u8) -> Options {
    Options::new().key(EncryptionKey::raw(&[byte; 32]))
}

fn password(text: &str) -> Options {
    Options::new().key(EncryptionKey::password(text))
}

fn kind<T>(result: Result<T>) -> Result<(), ErrorKind> {
    result.map(drop).map_err(|error| error.kind())
}

fn shop(folder: &Path, options: Options) -> Database {
    let db = Database::open_with(folder, options).unwrap();
    run(&db, &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 1)"));
    db
}

/// Puts the marker in names, rows, keys, view state and a consumer's name, and in a commit and
/// a sort that spill. Returns the kinds of file that were written, and those that show it.
fn written(location: &Path, options: Options) -> [BTreeSet<String>; 2] {
    let disk = Disk::recording();
    let options = options.compression(Compression::None).memory_limit(1 << 20);
    let db = Database::open_with(location, disk.under(options)).unwrap();
    run(
        &db,
        &format!(
            "CREATE TABLE {MARKER} (k TEXT PRIMARY KEY, {MARKER} TEXT);
             CREATE MATERIALIZED VIEW v AS SELECT {MARKER}, count(*) FROM {MARKER} GROUP BY 1"
        ),
    );
    drop(db.subscribe(["v"]).consumer(MARKER).start().unwrap());
    let padding = "-".repeat(300);
    let rows = (0..2000).map(|n| format!("('{MARKER}{n}{padding}', '{MARKER}')"));
    run(&db, &format!("INSERT INTO {MARKER} VALUES {}", Vec::from_iter(rows).join(", ")));
    assert_eq!(query(&db, "SELECT * FROM v"), [format!("({MARKER}, 2000)")]);
    db.checkpoint().unwrap();
    let spills = || disk.written().iter().filter(|(name, _)| name.ends_with(".spill")).count();
    let (before, sort) = (spills(), format!("SELECT k FROM {MARKER} ORDER BY reverse(k)"));
    assert_eq!(query(&db, &sort).len(), 2000);
    assert!(spills() > before);
    run(&db, &format!("DELETE FROM {MARKER} WHERE k < '{MARKER}11'"));
    let elsewhere = tempfile::tempdir().unwrap();
    db.backup(elsewhere.path().join("backup")).unwrap();
    db.close().unwrap();

    // In a key, each byte of a text is one higher.
    let spellings = [0, 1].map(|shift| Vec::from_iter(MARKER.bytes().map(|byte| byte + shift)));
    let mut kinds = [BTreeSet::new(), BTreeSet::new()];
    for (name, bytes) in disk.written() {
        let kind = name.rsplit('.').next().unwrap().trim_end_matches(char::is_numeric);
        kinds[0].insert(kind.into());
        if spellings.iter().any(|marker| bytes.windows(marker.len()).any(|it| it == marker)) {
            kinds[1].insert(kind.into());
        }
    }
    kinds
}

#[test]
fn no_file_that_is_ever_written_shows_the_data() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let on_disk = ["new", "partial", "segment", "spill", "state", "view", "wal"];
    for (plain, encrypted, kinds) in [
        (folders[0].path(), folders[1].path(), &on_disk[..]),
        ("memory://".as_ref(), "memory://".as_ref(), &["partial", "segment", "spill", "state"]),
    ] {
        let [_, showing] = written(plain, Options::new());
        assert!(kinds.iter().all(|&kind| showing.contains(kind)), "{showing:?}");
        let [all, showing] = written(encrypted, keyed(1));
        assert!(kinds.iter().all(|&kind| all.contains(kind)), "{all:?}");
        assert_eq!(showing, BTreeSet::new());
    }
}

#[test]
fn rows_views_and_consumers_come_back_from_checkpoints_and_from_the_log() {
    for close in [true, false] {
        let folder = tempfile::tempdir().unwrap();
        let options = || keyed(1).checkpoint_on_close(close);
        let db = shop(folder.path(), options());
        let subscribe = |db: &Database| db.subscribe(["orders", "sales"]).consumer("c").start();
        drop(subscribe(&db).unwrap());
        run(&db, "INSERT INTO orders VALUES (2, 'south', 2)");
        db.close().unwrap();

        let db = Database::open_with(folder.path(), options()).unwrap();
        run(&db, "INSERT INTO orders VALUES (3, 'south', 3)");
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)", "(south, 5)"]);
        let mut copy = Mirror::default();
        copy.catch_up(&mut subscribe(&db).unwrap());
        assert_eq!(copy.lines("orders"), ["(2, south, 2)", "(3, south, 3)"]);
    }
}

#[test]
fn a_missing_key_a_wrong_key_and_a_needless_key_are_three_errors() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let refusals = |encrypted: &Path, plain: &Path| {
        let opens = [
            Database::open(encrypted),
            Database::open_with(encrypted, keyed(2)),
            Database::open_with(encrypted, password("1")),
            Database::open_with(plain, keyed(1)),
        ];
        let errors = opens.map(|open| open.map(drop).unwrap_err());
        assert_eq!(
            errors.map(|error| (error.kind(), error.sqlstate())),
            [
                (ErrorKind::KeyMissing, "28000"),
                (ErrorKind::WrongKey, "28P01"),
                (ErrorKind::WrongKey, "28P01"),
                (ErrorKind::NotEncrypted, "28F01")
            ]
        );
        let db = Database::open_with(encrypted, keyed(1)).unwrap();
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
    };
    let on_disk = folders.each_ref().map(|folder| folder.path());
    for [encrypted, plain] in [on_disk, ["memory://keyed", "memory://plain"].map(Path::new)] {
        let _open = (shop(encrypted, keyed(1)), shop(plain, Options::new()));
        refusals(encrypted, plain);
    }
    refusals(on_disk[0], on_disk[1]);
}

#[test]
fn a_password_opens_its_database_and_is_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(sqlstate(Database::open_with(folder.path(), password(""))), "22023");
    let db = shop(folder.path(), password("hunter2"));
    let mut shown =
        format!("{db:?} {:?} {:?}", password("hunter2"), EncryptionKey::password("hunter2"));
    db.close().unwrap();
    let wrong = Database::open_with(folder.path(), password("hunter2 ")).unwrap_err();
    assert_eq!(wrong.kind(), ErrorKind::WrongKey);
    let errors = [
        Database::open("memory://?password=hunter2").unwrap_err(),
        Database::open("memory://?key=hunter2").unwrap_err(),
        EncryptionKey::from_hex("hunter2").unwrap_err(),
    ];
    shown += &format!("{wrong:?} {errors:?}");
    assert!(!shown.contains("hunter2") && !shown.contains("104, 117"), "{shown}");
    let db = Database::open_with(folder.path(), password("hunter2")).unwrap();
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
}

#[test]
fn a_keyring_that_is_flipped_cut_or_removed_is_damage() {
    let folder = tempfile::tempdir().unwrap();
    shop(folder.path(), keyed(0xa5)).close().unwrap();
    let path = folder.path().join("keyring");
    let intact = fs::read(&path).unwrap();
    let refused = || {
        for options in [keyed(0xa5), Options::new()] {
            let error = Database::open_with(folder.path(), options).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
            assert!(error.to_string().contains("keyring"), "{error}");
        }
    };
    for place in 0..intact.len() {
        let mut flipped = intact.clone();
        flipped[place] ^= 1 << (place % 8);
        for bytes in [&flipped[..], &intact[..place]] {
            fs::write(&path, bytes).unwrap();
            refused();
        }
    }
    fs::remove_file(&path).unwrap();
    refused();

    fs::write(&path, intact).unwrap();
    let key = EncryptionKey::from_hex("A5a5".repeat(16)).unwrap();
    let db = Database::open_with(folder.path(), Options::new().key(key)).unwrap();
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
}

#[test]
fn after_a_rotation_only_the_new_key_opens_and_the_old_keyring_reads_nothing_new() {
    let folder = tempfile::tempdir().unwrap();
    let db = shop(folder.path(), keyed(1));
    db.checkpoint().unwrap();
    let old_keyring = fs::read(folder.path().join("keyring")).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for id in 2..=50 {
                db.execute("INSERT INTO orders VALUES ($1, 'north', 1)", (id,)).unwrap();
            }
        });
        (2..=5).for_each(|byte| db.rotate_key(EncryptionKey::raw(&[byte; 32])).unwrap());
    });
    for open in [Some(db), None] {
        assert_eq!(kind(Database::open_with(folder.path(), keyed(1))), Err(ErrorKind::WrongKey));
        let db = Database::open_with(folder.path(), keyed(5)).unwrap();
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 50)"]);
        drop(open);
    }
    fs::write(folder.path().join("keyring"), old_keyring).unwrap();
    assert_eq!(kind(Database::open_with(folder.path(), keyed(1))), Err(ErrorKind::Corrupt));

    let plain = database("memory://", "");
    assert_eq!(kind(plain.rotate_key(EncryptionKey::raw(&[1; 32]))), Err(ErrorKind::NotEncrypted));
}

#[test]
fn a_rotation_that_stops_at_any_call_leaves_one_key_that_opens_everything() {
    let mut opened_by = BTreeSet::new();
    for calls in 0.. {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let db = shop(folder.path(), disk.under(keyed(1).checkpoint_on_close(false)));
        disk.fail_after(calls);
        let rotated = kind(db.rotate_key(EncryptionKey::raw(&[2; 32])));
        disk.mend();
        run(&db, "INSERT INTO orders VALUES (2, 'north', 1)");
        db.close().unwrap();

        let opens = [1, 2].map(|byte| Database::open_with(folder.path(), keyed(byte)));
        let (byte, db) = match (opens, rotated) {
            ([Ok(db), Err(_)], Err(ErrorKind::Io | ErrorKind::UnknownOutcome)) => (1, db),
            ([Err(_), Ok(db)], Ok(()) | Err(ErrorKind::UnknownOutcome)) => (2, db),
            other => panic!("after {calls} calls: {other:?}"),
        };
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 2)"]);
        opened_by.insert((byte, rotated.is_ok()));
        if rotated.is_ok() {
            break;
        }
    }
    assert_eq!(opened_by, [(1, false), (2, false), (2, true)].into());
}

#[test]
fn a_creation_that_fails_leaves_no_plain_database() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    disk.on(Call::Write, "manifest", full);
    assert_eq!(kind(Database::open_with(folder.path(), disk.under(keyed(1)))), Err(ErrorKind::Io));
    assert_eq!(kind(Database::open(folder.path())), Err(ErrorKind::KeyMissing));
    shop(folder.path(), keyed(1)).close().unwrap();
    assert_eq!(files(folder.path(), "keyring").len(), 1);
}

//! Each option has its effect, or is refused with what to do instead.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use freshetdb::{Database, Options, SyncMode};

use crate::disk::{Call, Disk, files};
use crate::{SALES, database, eventually, query, run, sqlstate};

/// The message of an open that must be refused as a wrong argument.
#[track_caller]
fn refusal(location: impl AsRef<Path>, options: Options) -> String {
    let error = Database::open_with(location, options).unwrap_err();
    assert_eq!(error.sqlstate(), "22023", "{error}");
    error.to_string()
}

fn at(folder: &Path, options: &str) -> String {
    format!("{}?{options}", folder.display())
}

fn bytes_of(folder: &Path, name: &str) -> u64 {
    files(folder, name).iter().map(|path| path.metadata().unwrap().len()).sum()
}

/// Inserts rows with long, repetitive text that no two of them share.
fn insert(db: &Database, ids: std::ops::Range<usize>) {
    let rows = ids.map(|id| format!("({id}, '{id}{}')", "abc".repeat(100)));
    run(db, &format!("INSERT INTO t VALUES {}", Vec::from_iter(rows).join(", ")));
}

const TABLE: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT)";

#[test]
fn an_option_of_another_database_is_refused_with_the_name_of_ours() {
    for (theirs, ours) in [
        ("sync_mode=full", "sync"),
        ("wal_flush_trigger=32768", "sync"),
        ("wal_buffer_size=65536", "sync"),
        ("wal_max_size=67108864", "wal_file_size"),
        ("commit_batch_size=100", "sync_interval"),
        ("sync_interval_ms=1000", "sync_interval"),
        ("wal_compression=on", "compression"),
        ("compression_threshold=64", "compression"),
        ("volume_compression=on", "compression"),
        ("target_volume_rows=1048576", "segment_rows"),
    ] {
        let message = refusal(format!("memory://?{theirs}"), Options::new());
        let named = message.split_once(". Use ").unwrap().1.split([',', ':']).next();
        assert_eq!(named, Some(ours), "{message}");
        let takes = refusal(format!("memory://?{ours}=?"), Options::new());
        assert!(takes.starts_with(&format!("the option {ours} takes")), "{takes}");
    }
}

#[test]
fn a_value_of_the_wrong_form_or_out_of_range_is_refused_and_no_folder_is_made() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("db");
    for option in [
        "sync=3",
        "sync",
        "sync_interval=0",
        "sync_interval=9999999999999d",
        "checkpoint_interval=-1",
        "checkpoint_interval=NaN",
        "checkpoint_on_close=2",
        "wal_file_size=0",
        "wal_file_size=1PB",
        "retention_size=99999999999TB",
        "memory_limit=1023KB",
        "memory_limit=1.5GB",
        "history=1M",
        "history=d",
        "checksum=md5",
        "compression=gzip",
        "segment_rows=0",
        "segment_rows=1048577",
        "compact_threshold=1",
        "snapshot_interval=366d",
        "query_cache_enabled=maybe",
        "isolation=none",
        "statement_timeout=0.5",
        "keep_snapshots=0",
        "snapshot_folder=",
    ] {
        let (name, message) =
            (option.split('=').next().unwrap(), refusal(at(&folder, option), Options::new()));
        assert!(message.starts_with(&format!("the option {name} takes")), "{message}");
    }
    for options in [Options::new().memory_limit(1000), Options::new().segment_rows(0)] {
        assert!(refusal(&folder, options).contains("takes"));
    }
    assert!(refusal(at(&folder, "sync=none&sync=full"), Options::new()).contains("twice"));
    assert!(refusal(at(&folder, "speed=high"), Options::new()).contains("sync, sync_interval, "));
    assert!(!folder.exists());
}

#[test]
fn an_option_that_would_have_no_effect_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let in_memory = [
        "sync=full",
        "sync_interval=1",
        "checkpoint_interval=1",
        "checkpoint_on_close=on",
        "wal_file_size=1MB",
        "lock_timeout=1",
    ];
    let on_disk = [
        "sync_interval=1",
        "sync=none&sync_interval=1",
        "temp_folder=.",
        "keep_snapshots=1",
        "snapshot_folder=.",
    ];
    let in_memory = in_memory.map(|option| format!("memory://?{option}"));
    for location in in_memory.into_iter().chain(on_disk.map(|option| at(folder.path(), option))) {
        assert!(refusal(&location, Options::new()).contains("has no effect"), "{location}");
    }
    assert!(refusal("memory://?snapshot_interval=1h", Options::new()).contains("snapshot_folder"));
}

#[test]
fn a_second_open_must_agree_in_whatever_units_it_uses() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options::new()
        .sync(SyncMode::Normal)
        .sync_interval(Duration::from_millis(250))
        .history(Duration::from_secs(7 * 86_400))
        .memory_limit(64 << 20);
    let _first = Database::open_with(folder.path(), options).unwrap();
    for same in [
        "sync_interval=250ms&history=7d",
        "sync_interval=0.25&history=168h",
        "history=10080m&memory_limit=65536kb",
        "history=604800s&lock_timeout=3&compression=on&checksum=CRC32C",
    ] {
        Database::open(at(folder.path(), same)).unwrap();
    }
    for other in [
        "sync=full",
        "sync_interval=1",
        "checkpoint_interval=1",
        "checkpoint_on_close=off",
        "wal_file_size=1MB",
        "retention_size=0",
        "memory_limit=65MB",
        "history=0",
        "checksum=xxh3",
        "compression=zstd",
        "segment_rows=5",
        "compact_threshold=5",
        "snapshot_interval=1h",
        "query_cache_enabled=off",
        "isolation=serializable",
        "statement_timeout=1s",
    ] {
        let name = other.split('=').next().unwrap();
        let message = refusal(at(folder.path(), other), Options::new());
        assert!(message.contains(&format!("already open with another {name}.")), "{message}");
    }
}

#[test]
fn sync_interval_decides_when_a_commit_is_synced() {
    let syncs_after = |interval: &str, wait: &dyn Fn(&dyn Fn() -> usize)| {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let syncs = Arc::new(AtomicUsize::new(0));
        let counted = syncs.clone();
        disk.on(Call::Sync, ".wal", move || {
            counted.fetch_add(1, SeqCst);
            Ok(())
        });
        let db = disk.open(folder.path(), &format!("sync=normal&sync_interval={interval}"));
        run(&db, TABLE);
        wait(&|| syncs.load(SeqCst));
    };
    // One that waits longer than the default began first, and has still not synced.
    syncs_after("1d", &|slow| {
        syncs_after("1100ms", &|quick| eventually(|| quick() == 1));
        assert_eq!(slow(), 0);
    });
}

#[test]
fn with_no_compression_the_log_has_none() {
    let [plain, packed] = ["compression=off", "compression=on"].map(|option| {
        let folder = tempfile::tempdir().unwrap();
        let db = database(at(folder.path(), option), TABLE);
        insert(&db, 0..100);
        bytes_of(folder.path(), ".wal")
    });
    assert!(plain > 30_000 && packed < 3_000, "{plain} and {packed} bytes");
}

/// The sizes of the segments after `commits` checkpoints of 100 new rows each.
fn segments(options: &str, commits: usize) -> Vec<u64> {
    let folder = tempfile::tempdir().unwrap();
    let db = database(at(folder.path(), options), TABLE);
    for commit in 0..commits {
        insert(&db, 100 * commit..100 * (commit + 1));
        db.checkpoint().unwrap();
    }
    db.close().unwrap();
    // Each segment says how it was written, so the options need not be given again.
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(query(&db, "SELECT count(DISTINCT s) FROM t"), [format!("({})", 100 * commits)]);
    files(folder.path(), ".segment").iter().map(|path| path.metadata().unwrap().len()).collect()
}

#[test]
fn compression_and_checksum_decide_how_segments_are_written() {
    let size = |options| segments(options, 1)[0];
    let [none, lz4, zstd] = ["compression=none", "compression=lz4", "compression=zstd"].map(size);
    assert!(none > 30_000 && none > 5 * lz4 && lz4 > zstd, "{none}, {lz4} and {zstd} bytes");
    // The others are 128 bits wide.
    let [crc, xxh3, shake] = ["checksum=crc32c", "checksum=xxh3", "checksum=shake256"].map(size);
    assert!(crc == lz4 && crc < xxh3 && crc < shake, "{crc}, {xxh3} and {shake} bytes");
}

#[test]
fn segment_rows_and_compact_threshold_decide_how_many_segments_there_are() {
    let count = |(options, commits)| segments(options, commits).len();
    assert_eq!([("", 1), ("segment_rows=25", 1), ("segment_rows=1", 1)].map(count), [1, 4, 100]);
    let merged = [("", 3), ("", 4), ("compact_threshold=2", 2), ("compact_threshold=8", 7)];
    assert_eq!(merged.map(count), [3, 1, 1, 7]);
}

#[test]
fn memory_limit_decides_when_rows_go_to_segments() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let _open = [(0, "memory_limit=1GB"), (1, "memory_limit=1MB")].map(|(place, option)| {
        let db = database(at(folders[place].path(), option), TABLE);
        insert(&db, 0..2000);
        db
    });
    eventually(|| !files(folders[1].path(), ".segment").is_empty());
    assert_eq!(files(folders[0].path(), ".segment").len(), 0);
}

#[test]
fn history_is_kept_until_an_open_names_another() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(at(folder.path(), "history=12h"), TABLE);
    insert(&db, 0..1);
    run(&db, "DELETE FROM t");
    db.close().unwrap();
    let reads = ["", "history=7d", "history=0", ""].map(|option| {
        let db = Database::open(at(folder.path(), option)).unwrap();
        db.query("SELECT * FROM t AS OF VERSION 2", ()).map(Iterator::count).ok()
    });
    assert_eq!(reads, [Some(1), Some(1), None, None]);
}

#[test]
fn a_database_in_memory_spills_to_a_private_folder_that_goes_with_it() {
    let parent = tempfile::tempdir().unwrap();
    let options = || Options::new().memory_limit(1 << 20);
    let missing = options().temp_folder(parent.path().join("typo"));
    assert!(refusal("memory://", missing).contains("typo"));

    let db = Database::open_with("memory://", options().temp_folder(parent.path())).unwrap();
    run(&db, TABLE);
    assert_eq!(files(parent.path(), "").len(), 0);
    insert(&db, 0..2000);
    let [_folder] = &files(parent.path(), "")[..] else { panic!("nothing spilled") };
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&_folder.metadata().unwrap()) & 0o777, 0o700);
    assert_eq!(query(&db, "SELECT count(*) FROM t"), ["(2000)"]);
    db.close().unwrap();
    assert_eq!(files(parent.path(), "").len(), 0);
}

#[test]
fn an_open_that_may_not_create_leaves_nothing_behind() {
    let parent = tempfile::tempdir().unwrap();
    let open = |location: &Path| Database::open_with(location, Options::new().create(false));
    for location in [parent.path(), &parent.path().join("typo"), "memory://typo".as_ref()] {
        assert_eq!(sqlstate(open(location)), "3D000");
    }
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 0);
    database(parent.path(), SALES).close().unwrap();
    assert_eq!(query(&open(parent.path()).unwrap(), "SELECT count(*) FROM sales"), ["(0)"]);
}

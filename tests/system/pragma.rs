//! Each PRAGMA that can be set has its effect, and the others say how to set them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use freshetdb::{Database, EncryptionKey, Options};

use crate::disk::{Call, Disk, files};
use crate::{database, eventually, lines, query, run, sqlstate};

#[track_caller]
fn read(db: &Database, name: &str) -> String {
    let [pragma, show] = ["PRAGMA", "SHOW"].map(|verb| query(db, &format!("{verb} {name}")));
    assert_eq!(pragma, show);
    pragma.concat().trim_matches(['(', ')']).into()
}

#[track_caller]
fn refusal(db: &Database, sql: &str) -> (&'static str, String) {
    let error = db.execute(sql, ()).unwrap_err();
    (error.sqlstate(), error.to_string())
}

fn count(disk: &Disk, call: Call, name: &'static str) -> impl Fn() -> usize + use<> {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    disk.on(call, name, move || {
        counted.fetch_add(1, SeqCst);
        Ok(())
    });
    move || calls.load(SeqCst)
}

#[test]
fn every_documented_option_is_listed_and_reads_as_a_value_that_it_takes() {
    let folder = tempfile::tempdir().unwrap();
    let db = Database::open(folder.path()).unwrap();
    let listed = query(&db, "PRAGMA");
    assert_eq!(listed, query(&db, "SHOW ALL"));
    let (tables, _) = include_str!("../../docs/options.md").split_once("## In code only").unwrap();
    let names = tables.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let names: Vec<_> = names.chain(["user_version", "foreign_keys", "journal_mode"]).collect();
    assert_eq!(names.len(), listed.len());
    for name in names {
        let value = read(&db, name);
        assert!(listed.iter().any(|row| row.starts_with(&format!("({name}, {value}, "))), "{name}");
        // It alone has no default to write back.
        if name != "embed_folder" {
            db.execute(&format!("PRAGMA {name} = $1"), [value]).unwrap();
        }
    }
    assert_eq!(query(&db, "PRAGMA"), listed);
}

#[test]
fn a_value_is_written_in_any_form_and_read_under_any_spelling() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(format!("{}?wal_file_size=1MB&history=1h", folder.path().display()), "");
    for (sql, name, value) in [
        ("", "wal_max_size", "1048576"),
        ("", "history", "3600"),
        ("", "volume_compression", "lz4"),
        ("PRAGMA sync_mode = 0", "sync", "none"),
        ("PRAGMA SYNC(normal)", "sync_mode", "1"),
        ("pragma synchronous = FULL", "synchronous", "2"),
        ("PRAGMA sync_interval = 250ms", "sync_interval", "0.25"),
        ("PRAGMA sync_interval = '1.5s'", "sync_interval_ms", "1500"),
        ("PRAGMA sync_interval_ms = 2000", "sync_interval", "2"),
        ("PRAGMA checkpoint_interval = 2 m", "checkpoint_interval", "120"),
        ("PRAGMA snapshot_interval = 60", "snapshot_interval", "60"),
        ("PRAGMA query_cache_enabled = false", "query_cache_enabled", "false"),
        ("PRAGMA isolation = repeatable read", "default_transaction_isolation", "snapshot"),
        ("PRAGMA statement_timeout = 50000", "statement_timeout", "50000"),
        ("PRAGMA statement_timeout = '1m'", "statement_timeout", "60000"),
        ("PRAGMA foreign_keys = ON", "foreign_keys", "1"),
        ("PRAGMA journal_mode = WAL", "journal_mode", "wal"),
    ] {
        run(&db, sql);
        assert_eq!(read(&db, name), value, "{sql}");
    }
    // Another open must agree with what it runs with now.
    let open = |options| Database::open(format!("{}?{options}", folder.path().display()));
    assert_eq!(
        read(&open("checkpoint_interval=2m&query_cache_enabled=off").unwrap(), "isolation"),
        "snapshot"
    );
    assert_eq!(sqlstate(open("checkpoint_interval=60")), "22023");
}

#[test]
fn what_cannot_be_set_is_refused_with_what_to_do_and_changes_nothing() {
    let db = database("memory://", "");
    let before = query(&db, "PRAGMA");
    for (sql, state, advice) in [
        ("PRAGMA memory_limit = 64MB", "0A000", "?memory_limit=64MB"),
        ("PRAGMA target_volume_rows = 10", "0A000", "Options::segment_rows"),
        ("PRAGMA foreign_keys = OFF", "0A000", "always checked"),
        ("PRAGMA journal_mode = DELETE", "0A000", "set sync"),
        ("PRAGMA sync_mode = 3", "22023", "0, 1 or 2"),
        ("PRAGMA sync_interval = -1", "22023", "a duration"),
        ("PRAGMA statement_timeout = 1e400", "22023", "a duration"),
        ("PRAGMA user_version = 1.5", "22023", "INTEGER"),
        ("PRAGMA user_version = 9223372036854775808", "22023", "INTEGER"),
        ("PRAGMA user_version = $1", "22023", "parameter"),
        ("PRAGMA sync_mod", "42704", "nearest is sync_mode"),
        ("SHOW userversion", "42704", "nearest is user_version"),
        ("PRAGMA tableinfo(t)", "42704", "nearest is table_info"),
        ("PRAGMA wal_buffer_size = 1", "42704", "Use sync"),
        ("PRAGMA query_cache_stats = 1", "42601", "takes no value"),
        ("PRAGMA sync =", "42601", "a number, a word"),
        ("PRAGMA sync none", "42601", "name = value"),
        ("SHOW sync = none", "42601", "SHOW takes"),
        ("SHOW", "42601", "SHOW takes"),
    ] {
        let (found, message) = refusal(&db, sql);
        assert!(found == state && message.contains(advice), "{sql}: {found} {message}");
    }
    assert_eq!(query(&db, "PRAGMA"), before);
}

#[test]
fn a_database_in_memory_takes_the_start_up_script_of_one_in_a_folder() {
    let script = "PRAGMA journal_mode = WAL; PRAGMA sync_mode = 1; PRAGMA keep_snapshots = 5;
        PRAGMA snapshot_interval = 60; PRAGMA checkpoint_interval = 1ms; CREATE TABLE t (n INTEGER)";
    let db = database("memory://", script);
    let names = ["journal_mode", "sync_mode", "keep_snapshots", "snapshot_interval"];
    assert_eq!(names.map(|name| read(&db, name)), ["memory", "1", "5", "60"]);
    assert!(db.last_scheduled_snapshot().is_none());
}

#[test]
fn a_key_is_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options::new().key(EncryptionKey::raw(&[7; 32]));
    let db = Database::open_with(folder.path(), options).unwrap();
    for sql in
        ["PRAGMA key", "PRAGMA key = 'hunter2'", "PRAGMA rekey('hunter2')", "PRAGMA key hunter2"]
    {
        assert!(!refusal(&db, sql).1.contains("hunter2"));
    }
    assert!(refusal(&db, "SHOW password").1.contains("Options::key"));
}

#[test]
fn what_only_reads_cannot_change_a_setting() {
    let db = database("memory://", "");
    let (before, mut session) = (query(&db, "PRAGMA"), db.session());
    for sql in
        ["PRAGMA query_cache_enabled = off", "PRAGMA user_version(3)", "PRAGMA query_cache_clear"]
    {
        assert_eq!(sqlstate(db.snapshot().query(sql, ())), "25006");
        session.run("BEGIN READ ONLY", ()).unwrap();
        session.run("PRAGMA sync", ()).unwrap();
        assert_eq!(sqlstate(session.run(sql, ())), "25006");
        session.run("ROLLBACK", ()).unwrap();
    }
    assert_eq!(lines(db.snapshot().query("PRAGMA", ())), before);
}

#[test]
fn a_change_of_sync_covers_the_commits_before_it_and_after_it() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "checkpoint_interval=0");
    run(&db, "CREATE TABLE t (n INTEGER)");
    let syncs = count(&disk, Call::Sync, ".wal");
    let write = "INSERT INTO t VALUES (1)";
    for (sql, synced) in [
        (write, 1),
        ("PRAGMA sync_mode = 0", 1),
        (write, 1),
        ("PRAGMA sync_mode = 2", 2),
        (write, 3),
        ("PRAGMA sync_interval = 1d; PRAGMA sync_mode = 1", 3),
        (write, 3),
        ("PRAGMA sync_interval = 1ms", 4),
    ] {
        run(&db, sql);
        assert_eq!(syncs(), synced, "{sql}");
    }
    run(&db, write);
    eventually(|| syncs() == 5);
}

#[test]
fn a_change_of_sync_fails_if_earlier_commits_cannot_be_synced() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "sync=none");
    run(&db, "CREATE TABLE t (n INTEGER)");
    disk.on(Call::Sync, ".wal", crate::disk::full);
    assert_eq!(refusal(&db, "PRAGMA sync = full").0, "57P01");
}

#[test]
fn checkpoints_follow_their_settings() {
    let folder = tempfile::tempdir().unwrap();
    let open = |interval| {
        database(format!("{}?checkpoint_interval={interval}", folder.path().display()), "")
    };
    for (table, interval) in ["0", "1d"].into_iter().enumerate() {
        let db = open(interval);
        run(&db, &format!("CREATE TABLE t{table} AS SELECT 1 AS n"));
        assert_eq!(files(folder.path(), ".segment").len(), table);
        run(&db, "PRAGMA checkpoint_interval = 1ms");
        eventually(|| files(folder.path(), ".segment").len() > table);
    }
    let db = open("0");
    run(&db, "INSERT INTO t0 VALUES (2); PRAGMA checkpoint_on_close = off");
    db.close().unwrap();
    assert_eq!(open("0").recovery().replayed, 1);
}

#[test]
fn scheduled_snapshots_are_started_pruned_and_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), "CREATE TABLE t (n INTEGER)");
    run(&db, "PRAGMA keep_snapshots = 2; PRAGMA snapshot_interval = 1ms");
    let last = || db.last_scheduled_snapshot().map(Result::unwrap);
    for _ in 0..4 {
        let before = last();
        run(&db, "INSERT INTO t VALUES (1)");
        eventually(|| last() != before);
    }
    run(&db, "PRAGMA snapshot_interval = 0");
    let kept = files(&folder.path().join("snapshots"), ".backup");
    assert_eq!((kept.len(), kept.last()), (2, last().as_ref()));
    run(&db, "INSERT INTO t VALUES (2); CHECKPOINT");
    db.close().unwrap();
    assert_eq!(files(&folder.path().join("snapshots"), ".backup"), kept);
}

#[test]
fn isolation_and_statement_timeout_apply_to_what_begins_afterwards() {
    let db = database("memory://", "CREATE TABLE t (n INTEGER)");
    let sees_a_commit = || {
        let mut transaction = db.begin().unwrap();
        let before = lines(transaction.query("SELECT count(*) FROM t", ()));
        run(&db, "INSERT INTO t VALUES (1)");
        before != lines(transaction.query("SELECT count(*) FROM t", ()))
    };
    assert!(sees_a_commit());
    run(&db, "PRAGMA isolation = snapshot");
    assert!(!sees_a_commit());

    (0..10).for_each(|_| run(&db, "INSERT INTO t SELECT n + 1 FROM t"));
    let slow = "SELECT count(*) FROM t a, t b WHERE a.n + b.n > 9";
    run(&db, "PRAGMA statement_timeout = 1");
    assert_eq!(sqlstate(db.query(slow, ())), "57014");
    run(&db, "PRAGMA statement_timeout = 0");
    assert_eq!(query(&db, "SELECT count(*) FROM t"), ["(2048)"]);
}

#[test]
fn user_version_is_stored_and_commits_with_its_migration() {
    let folder = tempfile::tempdir().unwrap();
    let db = Database::open(folder.path()).unwrap();
    let old = db.snapshot();
    for commits in [false, true] {
        let mut migration = db.begin().unwrap();
        migration.execute("CREATE TABLE t (n INTEGER)", ()).unwrap();
        migration.execute("PRAGMA user_version = $1", [7]).unwrap();
        assert_eq!(lines(migration.query("PRAGMA user_version", ())), ["(7)"]);
        assert_eq!(read(&db, "user_version"), "0");
        if commits {
            migration.commit().unwrap();
        }
    }
    assert_eq!(lines(old.query("PRAGMA user_version", ())), ["(0)"]);
    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(read(&db, "user_version"), "7");
    run(&db, "PRAGMA user_version(-8); PRAGMA checkpoint_on_close = off; PRAGMA sync = none");
    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(["user_version", "sync"].map(|name| read(&db, name)), ["-8", "full"]);
}

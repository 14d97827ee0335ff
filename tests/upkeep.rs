//! CHECKPOINT and VACUUM.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use freshetdb::{ClosureRecorder, Database, Outcome};
use tempfile::tempdir;

use crate::batches::orders;
use crate::disk::files;
use crate::history::Minutes;
use crate::{SALES, database, lines, query, run, sqlstate};

const ORDERS: &str = "CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER)";

fn segment_bytes(folder: &Path) -> u64 {
    files(folder, ".segment").iter().map(|file| file.metadata().unwrap().len()).sum()
}

#[test]
fn checkpoint_moves_rows_from_the_log_to_segments() {
    let folder = tempdir().unwrap();
    let db = database(format!("{}?checkpoint_on_close=off", folder.path().display()), ORDERS);
    db.append("orders", &orders(0..100)).unwrap();
    assert_eq!(segment_bytes(folder.path()), 0);
    assert_eq!(db.execute("checkpoint;", ()), Ok(0));
    assert!(segment_bytes(folder.path()) > 0);
    assert!(matches!(db.session().run("CHECKPOINT", ()), Ok(Outcome::Changed(0))));
    assert_eq!(database("memory://", ORDERS).execute("CHECKPOINT", ()), Ok(0));
}

#[test]
fn vacuum_counts_what_it_would_remove_and_what_it_removes() {
    let folder = tempdir().unwrap();
    let db = database(folder.path(), &format!("{ORDERS}; {}", ORDERS.replace("orders", "dry")));
    for table in ["orders", "dry"] {
        db.append(table, &orders(0..5000)).unwrap();
    }
    run(
        &db,
        "CHECKPOINT; DELETE FROM orders WHERE id % 10 = 0; UPDATE dry SET amount = 0 WHERE id < 30",
    );
    let before = segment_bytes(folder.path());
    for (sql, count) in [
        ("VACUUM DRY RUN", 530),
        ("vacuum (dry_run);", 530),
        ("VACUUM orders DRY RUN", 500),
        ("VACUUM (DRY_RUN) public.orders", 500),
        ("VACUUM dry DRY RUN", 30),
    ] {
        assert_eq!(db.execute(sql, ()), Ok(count), "{sql}");
    }
    assert_eq!(segment_bytes(folder.path()), before);

    let mut session = db.session();
    for (sql, column, count) in [
        ("VACUUM dry", "removed_versions", "(30)"),
        ("VACUUM DRY RUN", "removable_versions", "(500)"),
    ] {
        let Ok(Outcome::Rows(rows)) = session.run(sql, ()) else { panic!("{sql} gave no count") };
        assert_eq!(rows.columns()[0].name(), column);
        assert_eq!(lines(Ok(rows)), [count]);
    }
    assert_eq!((db.vacuum(), db.vacuum()), (Ok(500), Ok(0)));
    run(&db, "DELETE FROM orders; DELETE FROM dry WHERE id > 0; VACUUM");
    assert!(segment_bytes(folder.path()) < before / 10);

    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(db.execute("VACUUM DRY RUN", ()), Ok(0));
    assert_eq!(
        query(&db, "SELECT id, amount FROM dry UNION ALL SELECT id, amount FROM orders"),
        ["(0, 0)"]
    );
}

#[test]
fn vacuum_leaves_what_a_snapshot_or_history_needs() {
    let (folder, clock) = (tempdir().unwrap(), Arc::<Minutes>::default());
    let db = clock.open(folder.path(), "history=600");
    run(&db, ORDERS);
    db.append("orders", &orders(0..1000)).unwrap();
    run(&db, "CHECKPOINT; DELETE FROM orders WHERE id < 10");
    let pinned = db.snapshot();
    clock.pass(5);
    run(&db, "DELETE FROM orders WHERE id < 30");
    assert_eq!(db.vacuum(), Ok(0));
    clock.pass(6);
    assert_eq!(db.vacuum(), Ok(10));
    clock.pass(60);
    assert_eq!(db.vacuum(), Ok(0));
    assert_eq!(lines(pinned.query("SELECT count(*) FROM orders", ())), ["(990)"]);
    drop(pinned);
    assert_eq!(db.vacuum(), Ok(20));
}

#[test]
fn upkeep_is_refused_in_a_transaction_as_a_query_and_in_other_forms() {
    let db = database("memory://", ORDERS);
    for sql in ["CHECKPOINT", "VACUUM", "VACUUM orders DRY RUN"] {
        assert_eq!(sqlstate(db.begin().unwrap().execute(sql, ())), "25000");
        assert_eq!(sqlstate(db.query(sql, ())), "25006");
        assert_eq!(sqlstate(db.execute(sql, (1,))), "22023");
        let mut session = db.session();
        session.run("BEGIN", ()).unwrap();
        assert_eq!(sqlstate(session.run(sql, ())), "25000");
        assert_eq!(sqlstate(session.run("SELECT 1", ())), "25P02");
    }
    for (code, sql) in [
        ("42601", "CHECKPOINT orders"),
        ("42601", "CHECKPOINT; VACUUM"),
        ("42601", "VACUUM orders, orders"),
        ("42601", "VACUUM DRY RUN orders"),
        ("42601", "VACUUM 1"),
        ("0A000", "VACUUM FULL"),
        ("0A000", "VACUUM (VERBOSE) orders"),
        ("42P01", "VACUUM missing"),
    ] {
        assert_eq!(db.execute(sql, ()).map_err(|error| error.sqlstate()), Err(code), "{sql}");
    }
}

#[test]
fn a_clean_close_keeps_no_log_unless_a_consumer_needs_it() {
    let folder = tempdir().unwrap();
    let logs = || [".wal", ".view"].map(|kind| files(folder.path(), kind).len());
    let db = database(folder.path(), SALES);
    let passing = db.subscribe(["orders", "sales"]).start().unwrap();
    run(&db, "INSERT INTO orders VALUES (1, 'north', 1)");
    db.checkpoint().unwrap();
    assert_eq!(logs(), [1, 1]);
    drop(passing);
    db.close().unwrap();
    assert_eq!(logs(), [0, 0]);
}

#[test]
fn one_commit_to_many_tables_moves_rows_to_disk_as_it_is_applied() {
    let folder = tempdir().unwrap();
    let location = format!("{}?memory_limit=1MB&checkpoint_on_close=off", folder.path().display());
    let db = Database::open(location).unwrap();
    // A recorder runs when the commit has been applied, and before any checkpoint can know its tables.
    let (path, sealed) = (folder.path().to_owned(), Arc::new(OnceLock::new()));
    let seen = sealed.clone();
    let count = move |_: &_| _ = seen.get_or_init(|| files(&path, ".segment").len());
    db.add_recorder(ClosureRecorder::new(count)).unwrap();
    let mut transaction = db.begin().unwrap();
    for table in (0..40).map(|n| format!("t{n}")) {
        transaction
            .execute(&format!("CREATE TABLE {table} (id INTEGER, region TEXT, amount INTEGER)"), ())
            .unwrap();
        transaction.append(&table, &orders(0..1000)).unwrap();
    }
    transaction.commit().unwrap();
    assert!(sealed.get().is_some_and(|&segments| segments >= 30), "{sealed:?}");
}

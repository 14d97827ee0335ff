//! Many writers and readers at once, and what each sync mode waits for.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use freshetdb::{ClosureRecorder, Database, ErrorKind, Isolation};
use futures::FutureExt;

use crate::disk::{Call, Disk};
use crate::{SALES, database, eventually, lines, query, run, sqlstate};

#[test]
fn a_statement_retries_until_it_wins_at_every_default_level() {
    for level in ["read_committed", "snapshot", "serializable"] {
        let script = format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 0)");
        let db = database(format!("memory://?isolation={level}"), &script);
        thread::scope(|scope| {
            for filter in ["id = 1", "id = 1", "id = 1", "region = 'north'"] {
                let (db, sql) =
                    (&db, format!("UPDATE orders SET amount = amount + 1 WHERE {filter}"));
                scope.spawn(move || (0..100).for_each(|_| assert_eq!(db.execute(&sql, ()), Ok(1))));
            }
        });
        assert_eq!(db.query_one("SELECT amount FROM orders", ()), Ok(400));
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 400)"]);
    }
}

#[test]
fn commits_on_their_own_threads_and_through_the_actors_share_one_order() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(format!("{}?checkpoint_on_close=off", folder.path().display()), SALES);
    let (mut subscription, first) = (db.subscribe(["orders"]).start().unwrap(), db.version().0);
    let sale = "INSERT INTO orders VALUES ($1, 'north', 1)";
    thread::scope(|scope| {
        for thread in 0..4 {
            let (db, ids) = (&db, (0..150).map(move |n| n * 4 + thread));
            scope.spawn(move || match thread {
                // More at once than make a group.
                0 | 1 => {
                    let sales = ids.map(|id| db.execute_async(sale, (id,)));
                    futures::executor::block_on(futures::future::try_join_all(sales)).unwrap();
                }
                _ => ids.for_each(|id| assert_eq!(db.execute(sale, (id,)), Ok(1))),
            });
        }
    });
    let versions = subscription.catch_up().map(|commit| commit.unwrap().version().0);
    assert_eq!(Vec::from_iter(versions), Vec::from_iter(first + 1..=first + 600));
    db.close().unwrap();
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 600)"]);
}

#[test]
fn a_write_that_retries_returns_the_rows_of_the_attempt_that_committed() {
    let db = database("memory://", &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 0)"));
    let next =
        |_| db.query_one("UPDATE orders SET amount = amount + 1 WHERE id = 1 RETURNING amount", ());
    let mut numbers: Vec<i64> = thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(|| Vec::from_iter((0..25).map(next))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).map(Result::unwrap).collect()
    });
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter(1..=100));
}

#[test]
fn transfers_keep_their_total_in_every_snapshot_of_table_and_view() {
    let db = database(
        "memory://",
        &format!("{SALES}; INSERT INTO orders VALUES (0, 'a', 50), (1, 'b', 30), (2, 'a', 20)"),
    );
    // Above READ COMMITTED, it is safe to write what was computed from an earlier read.
    let transfer = |from: i64, to: i64| {
        let level = [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable];
        let mut tx = db.begin_with(level[from as usize])?;
        for (id, change) in [(from, -7), (to, 7)] {
            if tx.isolation() == Isolation::ReadCommitted {
                tx.execute("UPDATE orders SET amount = amount + ? WHERE id = ?", (change, id))?;
            } else {
                let amount: i64 = tx.query_one("SELECT amount FROM orders WHERE id = ?", (id,))?;
                tx.execute("UPDATE orders SET amount = ? WHERE id = ?", (amount + change, id))?;
            }
        }
        tx.commit()
    };
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for from in 0..3 {
            let (transfer, done) = (&transfer, &done);
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    assert!(
                        transfer(from, (from + 1) % 3)
                            .err()
                            .is_none_or(|e| e.kind() == ErrorKind::Conflict)
                    );
                }
            });
        }
        let read = |_| {
            let seen = db.version();
            eventually(|| db.version() > seen);
            let snapshot = db.snapshot();
            let queries = [
                "SELECT sum(amount) FROM orders",
                "SELECT region, sum(amount) FROM orders GROUP BY 1",
                "SELECT * FROM sales",
            ];
            queries.map(|sql| snapshot.query(sql, ()))
        };
        let answers: Vec<_> = (0..40).map(read).collect();
        done.store(true, SeqCst);
        for [total, grouped, view] in answers {
            assert_eq!(lines(total), ["(100)"]);
            assert_eq!(lines(view), lines(grouped));
        }
    });
}

#[test]
fn the_later_of_two_clashing_transactions_gets_a_conflict() {
    let update = "UPDATE orders SET amount = amount + 1 WHERE id = 1";
    let insert = "INSERT INTO orders VALUES (2, 'south', 5)";
    let create = "CREATE TABLE t (n INTEGER)";
    let clashes = [
        (update, update),
        ("DELETE FROM orders", update),
        (update, "DELETE FROM orders"),
        (insert, insert),
        (insert, "UPDATE orders SET id = 2"),
        (create, create),
        ("DROP TABLE orders CASCADE", insert),
        ("DROP TABLE orders CASCADE", "CREATE MATERIALIZED VIEW v AS SELECT id FROM orders"),
        ("CREATE MATERIALIZED VIEW v AS SELECT id FROM orders", "DROP TABLE orders CASCADE"),
    ];
    for (first, second) in clashes {
        let db =
            database("memory://", &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 0)"));
        let mut tx = db.begin().unwrap();
        tx.execute(second, ()).unwrap();
        run(&db, first);
        let version = db.version();
        assert_eq!(sqlstate(tx.commit()), "40001", "{first}, then {second}");
        assert_eq!(db.version(), version);
    }
}

#[test]
fn a_transaction_sees_other_commits_but_never_two_rows_with_one_key() {
    let db = database("memory://", SALES);
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO orders VALUES (1, 'north', 1)", ()).unwrap();
    run(&db, "INSERT INTO orders VALUES (2, 'north', 10)");
    assert_eq!(lines(tx.query("SELECT * FROM sales", ())), ["(north, 11)"]);
    run(&db, "INSERT INTO orders VALUES (1, 'south', 100)");
    assert_eq!(sqlstate(tx.query("SELECT * FROM orders", ())), "40001");
}

/// Counts the syncs of the WAL, each of which waits while the returned mutex is held.
fn count_syncs(disk: &Disk) -> (Arc<AtomicUsize>, Arc<Mutex<()>>) {
    let (syncs, gate) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new(())));
    let shared = (syncs.clone(), gate.clone());
    disk.on(Call::Sync, ".wal", move || {
        shared.0.fetch_add(1, SeqCst);
        drop(shared.1.lock());
        Ok(())
    });
    (syncs, gate)
}

#[test]
fn commits_that_wait_share_a_sync_and_nobody_sees_them_before_it() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "");
    run(&db, SALES);
    let applied = Arc::new(AtomicUsize::new(0));
    let counter = applied.clone();
    db.add_recorder(ClosureRecorder::new(move |_| _ = counter.fetch_add(1, SeqCst))).unwrap();
    let (syncs, gate) = count_syncs(&disk);

    thread::scope(|scope| {
        let (db, _closed) = (&db, gate.lock());
        for id in 0..20 {
            scope.spawn(move || {
                db.execute("INSERT INTO orders VALUES ($1, 'north', 1)", (id,)).unwrap()
            });
        }
        eventually(|| applied.load(SeqCst) == 20);
        assert_eq!(query(db, "SELECT count(*) FROM orders"), ["(0)"]);
    });
    assert!(syncs.load(SeqCst) <= 3, "{syncs:?} syncs");
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 20)"]);
}

#[test]
fn each_mode_syncs_when_it_says() {
    let after_a_commit = |mode: &str, then: &dyn Fn(Database, &AtomicUsize)| {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
        let (db, (syncs, _)) = (disk.open(folder.path(), mode), count_syncs(&disk));
        run(&db, "CREATE TABLE t (n INTEGER)");
        then(db, &syncs);
    };
    after_a_commit("sync=full", &|_db, syncs| assert_eq!(syncs.load(SeqCst), 1));
    after_a_commit("sync=normal", &|_db, syncs| eventually(|| syncs.load(SeqCst) == 1));
    after_a_commit("sync=none&checkpoint_on_close=off", &|db, syncs| {
        assert_eq!(syncs.load(SeqCst), 0);
        db.close().unwrap();
        assert!(syncs.load(SeqCst) > 0);
    });
    after_a_commit("sync=none", &|db, syncs| {
        let mut subscription = db.subscribe(["t"]).start().unwrap();
        let before = syncs.load(SeqCst);
        run(&db, "INSERT INTO t VALUES (1)");
        assert_eq!(syncs.load(SeqCst), before);
        subscription.next().unwrap().unwrap();
        assert_eq!(syncs.load(SeqCst), before + 1, "a change was delivered before it was durable");
    });
}

#[test]
fn closing_under_load_keeps_exactly_what_was_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let subscription = db.subscribe(["orders"]).start().unwrap();
    let acknowledged = AtomicUsize::new(0);
    thread::scope(|scope| {
        for thread in 0..4 {
            let (db, acknowledged) = (db.clone(), &acknowledged);
            scope.spawn(move || {
                let insert =
                    |n| db.execute("INSERT INTO orders VALUES ($1, 'north', 1)", (n * 4 + thread,));
                let error =
                    (0..).find_map(|n| insert(n).map(|_| acknowledged.fetch_add(1, SeqCst)).err());
                assert_eq!(error.unwrap().kind(), ErrorKind::Stopped);
            });
        }
        eventually(|| acknowledged.load(SeqCst) > 100);
        db.clone().close().unwrap();
    });
    let count = acknowledged.into_inner();
    assert_eq!(subscription.map(Result::unwrap).count(), count);
    assert_eq!(
        query(&Database::open(folder.path()).unwrap(), "SELECT * FROM sales"),
        [format!("(north, {count})")]
    );
}

#[test]
fn a_commit_that_is_never_polled_again_keeps_nobody_out() {
    let db = database("memory://", &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 0)"));
    let insert =
        |id| Box::pin(db.execute_async("INSERT INTO orders VALUES ($1, 'south', 0)", (id,)));
    let mut abandoned = Vec::new();
    thread::scope(|scope| {
        let increment = || {
            (0..200).for_each(|_| run(&db, "UPDATE orders SET amount = amount + 1 WHERE id = 1"))
        };
        let writers = [(); 4].map(|()| scope.spawn(increment));
        for id in (2..500).take_while(|_| !writers[0].is_finished()) {
            _ = abandoned.push_mut(insert(id)).now_or_never();
            thread::yield_now();
        }
    });
    assert_eq!(query(&db, "SELECT sum(amount) FROM orders"), ["(800)"]);
}

#[test]
fn a_commit_whose_future_was_dropped_is_not_overtaken() {
    let db = database("memory://", "CREATE TABLE log (n INTEGER)");
    let mut changes = db.subscribe(["log"]).start().unwrap();
    let insert = db.prepare("INSERT INTO log VALUES ($1)").unwrap();
    for n in (0..400).step_by(2) {
        _ = db.execute_async(&insert, (n,)).now_or_never();
        db.execute(&insert, (n + 1,)).unwrap();
    }
    let mut order = Vec::new();
    for commit in changes.catch_up() {
        order
            .extend(commit.unwrap().changes().map(|it| it.after().unwrap().get::<i64>(0).unwrap()));
    }
    assert_eq!(order, Vec::from_iter(0..400));
}

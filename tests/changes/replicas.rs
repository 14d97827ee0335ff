//! Replicas.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshetdb::{Database, EncryptionKey, Options, Stage};

use super::{WAIT, commit, delivered};
use crate::batches::orders;
use crate::clock::Seconds;
use crate::simulation::disk::{Disk, Effect, Fault, Image};
use crate::{SALES, database, eventually, query, run, sqlstate};

fn follow(location: impl AsRef<Path>, primary: &Database) -> Database {
    Database::open_replica(location, Options::new(), primary).unwrap()
}

#[track_caller]
fn assert_equal(replica: &Database, primary: &Database, relations: &[&str]) {
    assert_eq!(replica.wait_for(Stage::Replicated, primary.version(), WAIT), Ok(true));
    for sql in relations.iter().map(|relation| format!("SELECT * FROM {relation}")) {
        assert_eq!(query(replica, &sql), query(primary, &sql), "{sql}");
    }
}

#[test]
fn a_replica_takes_rows_and_ddl_and_keeps_its_own_views() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [ours, theirs] = folders.each_ref().map(|folder| folder.path().to_str().unwrap());
    for (first, second) in [("memory://", theirs), (ours, "memory://")] {
        let primary = database(first, &format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1)"));
        let replica = follow(second, &primary);
        assert!(replica.is_replica() && replica.is_read_only() && !primary.is_replica());
        let mut subscription = replica.subscribe(["sales"]).consumer("c").start().unwrap();
        run(
            &primary,
            "UPDATE orders SET id = id + 1, amount = 2; ALTER TABLE orders ADD note TEXT DEFAULT 'x';
             CREATE INDEX ON orders (amount); CREATE TABLE t (id SERIAL PRIMARY KEY, n INTEGER);
             INSERT INTO t (n) VALUES (1), (2); ALTER TABLE t ALTER n TYPE TEXT; PRAGMA user_version = 3;
             CREATE MATERIALIZED VIEW top AS SELECT max(sum) FROM sales; REFRESH MATERIALIZED VIEW sales",
        );
        commit(&primary, "TRUNCATE t; INSERT INTO t (n) VALUES ('three')");
        assert_equal(&replica, &primary, &["orders WHERE amount = 2", "sales", "top", "t"]);
        assert_eq!(query(&replica, "PRAGMA user_version"), ["(3)"]);
        assert_eq!(delivered(&mut subscription), [["Update sales (a, 1) -> (a, 2)"]]);
        subscription.ack().unwrap();
        assert_eq!(sqlstate(replica.execute("DELETE FROM t", ())), "25006");

        replica.promote().unwrap();
        run(&replica, "INSERT INTO t (n) VALUES ('four'); DELETE FROM orders");
        assert_eq!(query(&replica, "SELECT * FROM t"), ["(3, three)", "(4, four)"]);
        assert_eq!(delivered(&mut subscription), [["Delete sales (a, 2)"]]);
        assert!(primary.consumers().unwrap().is_empty());
    }
}

#[test]
fn a_replica_resumes_after_either_side_restarts() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let mut primary = database(ours.path(), SALES);
    for (round, on_close) in (0..).zip(["on", "off", "off", "on"]) {
        let location = format!("{}?checkpoint_on_close={on_close}", theirs.path().display());
        let replica = follow(location, &primary);
        primary.append("orders", &orders(round * 10..round * 10 + 5)).unwrap();
        assert_equal(&replica, &primary, &["orders", "sales"]);
        replica.close().unwrap();
        run(&primary, "DELETE FROM orders WHERE id % 2 = 0");
        primary.close().unwrap();
        primary = Database::open(ours.path()).unwrap();
    }
    assert!(Database::check(theirs.path(), Options::new()).unwrap().is_sound());
    let alone = Database::open(theirs.path()).unwrap();
    assert_eq!(sqlstate(alone.execute("DELETE FROM orders", ())), "25006");
    assert_eq!(sqlstate(alone.wait_for(Stage::Replicated, primary.version(), WAIT)), "57P01");
    alone.promote().and_then(|()| alone.close()).unwrap();
    assert!(!database(theirs.path(), "DELETE FROM orders").is_replica());
    assert_eq!(sqlstate(Database::open_replica(theirs.path(), Options::new(), &primary)), "22023");
}

#[test]
fn a_replica_that_crashes_while_it_is_made_finds_its_log_later() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let primary = database(format!("{}?sync=none", ours.path().display()), SALES);
    for after in 0.. {
        let mut disk = Disk::new(0, &Image::new());
        let open = |disk: &Disk| {
            let options = Options::new().vfs(Arc::new(disk.clone()));
            Database::open_replica(theirs.path(), options, &primary)
        };
        disk.machine().fault = Some(Fault { call: None, file: "", after, effect: Effect::Halt });
        if open(&disk).is_ok() {
            return assert!(after > 0);
        }
        disk.restart(false);
        let id = after as i64;
        primary.append("orders", &orders(id..id + 1)).and_then(|_| primary.checkpoint()).unwrap();
        let replica = open(&disk).unwrap_or_else(|error| panic!("after {after} calls: {error}"));
        assert_equal(&replica, &primary, &["orders", "sales"]);
        replica.close().unwrap();
        // They would keep the log for the next round.
        for consumer in primary.consumers().unwrap() {
            primary.drop_consumer(&consumer.name).unwrap();
        }
    }
}

#[test]
fn a_replica_lets_the_primary_free_its_log_and_can_have_replicas() {
    let folder = tempfile::tempdir().unwrap();
    let primary = database(folder.path(), SALES);
    let replica = follow("memory://", &primary);
    let second = follow("memory://", &replica);
    primary.append("orders", &orders(0..40_000)).unwrap();
    assert_equal(&replica, &primary, &["sales"]);
    assert_equal(&second, &replica, &["sales"]);
    eventually(|| primary.consumers().unwrap()[0].lag == 0);
    replica.close().unwrap();
    assert!(primary.consumers().unwrap().is_empty());
}

#[test]
fn a_replica_refuses_another_primary_and_one_whose_log_is_gone() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let primary = database(format!("{}?retention_size=1KB", ours.path().display()), SALES);
    follow(theirs.path(), &primary).close().unwrap();
    primary.append("orders", &orders(0..1000)).and_then(|_| primary.checkpoint()).unwrap();
    for primary in [&database("memory://", SALES), &primary] {
        let error = Database::open_replica(theirs.path(), Options::new(), primary).unwrap_err();
        assert!(
            error.sqlstate() == "72000" && error.to_string().contains("new replica"),
            "{error}"
        );
    }
    assert_eq!(sqlstate(Database::open_replica(ours.path(), Options::new(), &primary)), "22023");
    assert_eq!(sqlstate(primary.promote()), "22023");
}

#[test]
fn the_replica_of_an_encrypted_database_needs_its_key() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let keyed = || Options::new().key(EncryptionKey::raw(&[7; 32]));
    let primary = Database::open_with(ours.path(), keyed()).unwrap();
    run(&primary, SALES);
    assert!(Database::open_replica(theirs.path(), Options::new(), &primary).is_err());
    let replica = Database::open_replica(theirs.path(), keyed(), &primary).unwrap();
    primary.append("orders", &orders(0..3)).unwrap();
    assert_equal(&replica, &primary, &["sales"]);
    replica.close().unwrap();
    assert!(Database::open(theirs.path()).is_err());
}

#[test]
fn time_passes_on_a_replica_as_it_does_on_its_primary() {
    let clock = Arc::new(Seconds::default());
    let primary =
        Database::open_with("memory://", Options::new().time_source(clock.clone())).unwrap();
    run(
        &primary,
        "CREATE STREAM s (n INTEGER, at TIMESTAMPTZ, WATERMARK FOR at AS at) WITH (retention = '20 seconds');
         CREATE MATERIALIZED VIEW closed AS SELECT window_start, sum(n) FROM TUMBLE(s, at, INTERVAL '10' SECOND)
         GROUP BY window_start EMIT ON WINDOW CLOSE;
         CREATE MATERIALIZED VIEW recent AS SELECT n FROM s WHERE at > now() - INTERVAL '15' SECOND",
    );
    let mut replicas = Vec::new();
    for n in 0..12 {
        replicas.extend((n % 6 == 0).then(|| follow("memory://", &primary)));
        primary
            .execute("INSERT INTO s VALUES ($1, now()), (99, now() - INTERVAL '9' SECOND)", (n,))
            .unwrap();
        clock.pass(7);
        query(&primary, "SELECT * FROM recent");
        replicas.iter().for_each(|it| assert_equal(it, &primary, &["s", "closed", "recent"]));
    }
}

#[test]
fn a_replica_that_has_everything_does_not_age() {
    let ([ours, theirs], clock) =
        ([(); 2].map(|()| tempfile::tempdir().unwrap()), Arc::new(Seconds::default()));
    let options = Options::new().time_source(clock.clone()).retention_age(Duration::from_secs(10));
    let primary = Database::open_with(ours.path(), options).unwrap();
    let replica = follow(theirs.path(), &primary);
    run(&primary, &format!("{SALES}; INSERT INTO orders VALUES (1, 'a', 1)"));
    eventually(|| primary.consumers().unwrap()[0].lag == 0);
    replica.close().unwrap();
    clock.pass(60);
    run(&primary, "CHECKPOINT; DELETE FROM orders; CHECKPOINT");
    assert_equal(&follow(theirs.path(), &primary), &primary, &["sales"]);
}

/// A link to whichever primary is in `server`, which damages the answers that `is_lost` picks.
fn link(
    server: &Arc<Mutex<Database>>,
    mut is_lost: impl FnMut(&[u8]) -> bool + Send + 'static,
) -> impl FnMut(&[u8]) -> io::Result<Vec<u8>> + Send + 'static {
    let (server, mut connection) = (server.clone(), None);
    move |request| {
        let connect = || server.lock().unwrap().feed_replica().map_err(io::Error::other);
        let mut feed = connection.take().map_or_else(connect, Ok)?;
        let mut answer = feed.answer(request);
        if is_lost(&answer) {
            answer[3 << 20] ^= 1;
        }
        connection = Some(feed).filter(|_| answer[0] == 0);
        Ok(answer)
    }
}

#[test]
fn a_remote_replica_resumes_within_a_commit_and_after_either_side_restarts() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let keyed = || Options::new().key(EncryptionKey::raw(&[7; 32]));
    let mut primary = Database::open_with(ours.path(), keyed()).unwrap();
    run(&primary, &format!("{SALES}; CREATE TABLE big (n INTEGER, body TEXT)"));
    run(&primary, "INSERT INTO orders VALUES (-1, 'a', 1)");
    let (server, lost) = (Arc::new(Mutex::new(primary.clone())), Arc::new(AtomicUsize::new(0)));
    let follow = || {
        let (lost, mut large) = (lost.clone(), 0);
        let loses_the_second_large = move |answer: &[u8]| {
            large += usize::from(answer.len() > 4 << 20);
            large == 2 && lost.fetch_add(1, Ordering::SeqCst) == 0
        };
        Database::open_remote_replica(theirs.path(), keyed(), link(&server, loses_the_second_large))
    };
    let replica = follow().unwrap();
    commit(
        &primary,
        "CREATE TABLE t AS SELECT 1 AS n;
         INSERT INTO big SELECT n, repeat('x', 300) FROM generate_series(1, 50000) AS g(n)",
    );
    let compared = ["orders", "sales", "t", "(SELECT count(*), sum(n) FROM big) AS totals"];
    assert_equal(&replica, &primary, &compared);
    assert!(lost.load(Ordering::SeqCst) > 0);

    primary.close().unwrap();
    primary = Database::open_with(ours.path(), keyed()).unwrap();
    *server.lock().unwrap() = primary.clone();
    primary.append("orders", &orders(0..5)).unwrap();
    assert_equal(&replica, &primary, &compared);
    eventually(|| primary.consumers().unwrap()[0].lag == 0);

    replica.close().unwrap();
    run(&primary, "DELETE FROM orders WHERE id % 2 = 0; CHECKPOINT");
    let replica = follow().unwrap();
    assert_equal(&replica, &primary, &compared);
    replica.promote().unwrap();
    assert!(primary.consumers().unwrap().is_empty());
}

#[test]
fn a_remote_replica_stops_when_its_user_is_no_admin_any_more() {
    let primary = database("memory://", &format!("{SALES}; CREATE USER copier ADMIN"));
    let server = Arc::new(Mutex::new(primary.as_user("copier").unwrap()));
    let follow =
        || Database::open_remote_replica("memory://", Options::new(), link(&server, |_| false));
    let replica = follow().unwrap();
    assert_equal(&replica, &primary, &["sales"]);
    run(&primary, "ALTER USER copier NOADMIN");
    let later = freshetdb::Version(primary.version().0 + 100);
    assert_eq!(sqlstate(replica.wait_for(Stage::Replicated, later, WAIT)), "42501");
    assert!(follow().unwrap_err().to_string().contains("permission denied"));
    assert!(primary.feed_replica().unwrap().answer(b"\x01nonsense").starts_with(&[1]));
}

//! Named consumers and positions.

use freshetdb::{Database, Position};

use super::delivered;
use crate::batches::orders;
use crate::disk::files;
use crate::mirror::Mirror;
use crate::{SALES, database, query, run, sqlstate};

#[test]
fn a_large_commit_or_snapshot_comes_in_parts_and_only_its_end_can_be_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let subscribe =
        |db: &Database| db.subscribe(["orders"]).consumer("c").with_snapshot().start().unwrap();
    let mut copy = Mirror::default();
    for (ids, is_snapshot) in [(0..40_000, true), (40_000..80_000, false)] {
        let db = database(folder.path(), if is_snapshot { SALES } else { "" });
        db.append("orders", &orders(ids)).unwrap();
        let mut subscription = subscribe(&db);
        let first = subscription.next().unwrap().unwrap();
        assert_eq!((first.position(), first.begins_snapshot()), (None, is_snapshot));
        first.ack().unwrap();
        db.close().unwrap();

        let db = Database::open(folder.path()).unwrap();
        let mut subscription = subscribe(&db);
        let parts: Vec<_> = subscription.catch_up().map(Result::unwrap).collect();
        assert_eq!(
            Vec::from_iter(parts.iter().map(|part| part.position().is_some())),
            [false, false, true]
        );
        parts.iter().for_each(|part| copy.apply(part));
        parts[2].ack().unwrap();
        assert_eq!(copy.lines("orders"), query(&db, "SELECT * FROM orders"));
    }
}

#[test]
fn a_stored_position_resumes_in_its_own_history_alone() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let mut subscription = db.subscribe(["sales"]).consumer("c").start().unwrap();
    run(
        &db,
        "INSERT INTO orders VALUES (1, 'north', 1); INSERT INTO orders VALUES (2, 'north', 2)",
    );
    let token = subscription.next().unwrap().unwrap().position().unwrap().to_string();
    db.close().unwrap();

    let (db, position) =
        (Database::open(folder.path()).unwrap(), token.parse::<Position>().unwrap());
    let mut subscription =
        db.subscribe(["sales"]).consumer("c").with_snapshot().after(position).start().unwrap();
    assert_eq!(delivered(&mut subscription), [["Update sales (north, 1) -> (north, 3)"]]);

    let other = database("memory://", &format!("{SALES}; DROP TABLE orders CASCADE; {SALES}"));
    assert_eq!(sqlstate(other.subscribe(["sales"]).after(position).start()), "72000");
    assert_eq!(
        sqlstate(
            db.subscribe(["sales"]).after(format!("{}ff", &token[..31]).parse().unwrap()).start()
        ),
        "72000"
    );
    (0..token.len())
        .for_each(|cut| assert_eq!(sqlstate(token[..cut].parse::<Position>()), "22023"));
}

#[test]
fn a_consumer_has_one_reader_and_holds_the_log_until_it_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let subscribe = |relations: &[&str]| db.subscribe(relations.to_vec()).consumer("c").start();
    let subscription = subscribe(&["orders", "sales"]).unwrap();
    assert_eq!(
        (sqlstate(subscribe(&["orders", "sales"])), sqlstate(db.drop_consumer("c"))),
        ("55P03", "55P03")
    );
    drop(subscription);
    assert_eq!(
        (sqlstate(subscribe(&["orders"])), sqlstate(subscribe(&["none"]))),
        ("22023", "42P01")
    );

    run(&db, "INSERT INTO orders VALUES (1, 'north', 1)");
    db.checkpoint().unwrap();
    let logs = || [".wal", ".view"].map(|name| files(folder.path(), name).len());
    let status = db.consumers().unwrap().remove(0);
    assert_eq!((&*status.name, status.lag, logs()), ("c", 2, [1, 1]));

    db.drop_consumer("c").unwrap();
    db.checkpoint().unwrap();
    assert_eq!(
        (db.consumers().unwrap().len(), logs(), sqlstate(db.drop_consumer("c"))),
        (0, [0, 0], "42704")
    );
}

#[test]
fn a_snapshot_that_is_begun_again_keeps_the_log_from_the_last_until_it_is_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let subscribe = || db.subscribe(["sales"]).consumer("c").with_snapshot();
    let snapshot = subscribe().start().unwrap().catch_up().last().unwrap().unwrap();
    db.execute("INSERT INTO orders VALUES (1, 'north', 1)", ()).unwrap();
    drop(subscribe().start().unwrap());
    db.checkpoint().unwrap();
    let mut resumed = subscribe().after(snapshot.position().unwrap()).start().unwrap();
    assert_eq!(delivered(&mut resumed), [["Insert sales (north, 1)"]]);
}

#[test]
fn a_commit_larger_than_memory_arrives_whole() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(
        format!("{}?memory_limit=1MB", folder.path().display()),
        "CREATE TABLE t (id INTEGER, text TEXT)",
    );
    let mut subscription = db.subscribe(["t"]).start().unwrap();
    run(
        &db,
        "INSERT INTO t SELECT n, repeat('x', 100) || n FROM generate_series(1, 60000) AS s (n)",
    );
    let (mut rows, mut ends) = (0, Vec::new());
    for part in subscription.catch_up().map(Result::unwrap) {
        rows += part.batches().iter().map(|batch| batch.rows()).sum::<usize>();
        ends.push(part.position().is_some());
    }
    assert_eq!((rows, ends.pop()), (60_000, Some(true)));
    assert!(ends.len() > 2 && !ends.contains(&true), "{ends:?}");
}

#[test]
fn consumers_are_listed_with_their_lag() {
    let db = database("memory://", SALES);
    let _reading = db.subscribe(["sales", "orders"]).consumer("b").start().unwrap();
    drop(db.subscribe_schema("public").consumer("a").with_snapshot().start().unwrap());
    let listing = "SELECT name, relations, followed_schema, position IS NULL, lag, is_connected
                   FROM information_schema.consumers WHERE NOT is_lost AND NOT compacts";
    assert_eq!(
        query(&db, listing),
        ["(a, orders, sales, public, true, 0, false)", "(b, orders, sales, NULL, false, 0, true)"]
    );
    run(&db, "INSERT INTO orders VALUES (1, 'north', 1)");
    let [_, b] = &db.consumers().unwrap()[..] else { panic!("there are two") };
    assert_eq!(b.position.unwrap().version().0 + b.lag, db.version().0);
}

#[test]
fn a_consumer_can_be_moved_as_far_as_the_log_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let subscribe = || db.subscribe(["sales"]).consumer("c").start().unwrap();
    let mut subscription = subscribe();
    (1..4).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap());
    let positions =
        Vec::from_iter(subscription.catch_up().map(|it| it.unwrap().position().unwrap()));
    assert_eq!(sqlstate(db.move_consumer("c", positions[1])), "55P03");
    drop(subscription);

    db.move_consumer("c", positions[1]).unwrap();
    assert_eq!(delivered(&mut subscribe()), [["Update sales (north, 3) -> (north, 6)"]]);
    db.move_consumer("c", positions[0]).unwrap();
    assert_eq!(delivered(&mut subscribe()).len(), 2);
    db.move_consumer("c", positions[2]).unwrap();
    db.checkpoint().unwrap();
    assert_eq!(sqlstate(db.move_consumer("c", positions[0])), "72000");
    assert_eq!(sqlstate(db.move_consumer("none", positions[2])), "42704");
}

#[test]
fn a_consumer_that_is_reset_gets_a_snapshot_whatever_position_it_has_stored() {
    let db = database("memory://", &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 1)"));
    let stored = db.subscribe(["orders"]).consumer("c").start().unwrap().position().unwrap();
    db.reset_consumer("c").unwrap();
    let subscribe = |after| db.subscribe(["sales"]).consumer("c").after(after).start().unwrap();
    let mut subscription = subscribe(stored);
    assert_eq!(delivered(&mut subscription), [["Truncate sales", "Snapshot sales (north, 1)"]]);

    let stored = subscription.position().unwrap();
    drop(subscription);
    run(&db, "DELETE FROM orders");
    assert_eq!(delivered(&mut subscribe(stored)), [["Delete sales (north, 1)"]]);
}

#[test]
fn an_acknowledgement_commits_with_its_transaction_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), &format!("{SALES}; CREATE TABLE handled (n INTEGER)"));
    let subscribe = |db: &Database| db.subscribe(["orders"]).consumer("c").start().unwrap();
    let mut subscription = subscribe(&db);
    (1..3).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap());
    let [first, second] = [(); 2].map(|()| subscription.next().unwrap().unwrap());
    let handle = |set| {
        let mut tx = db.begin().unwrap();
        tx.execute("INSERT INTO handled VALUES (1)", ()).unwrap();
        tx.ack(set).map(|()| tx).unwrap()
    };
    let (once, twice) = (handle(&first), handle(&first));
    once.commit().unwrap();
    assert!(twice.commit().unwrap_err().to_string().contains("acknowledged"));
    handle(&second).rollback();

    let other = database("memory://", "");
    assert_eq!(sqlstate(other.begin().unwrap().ack(&second)), "22023");
    let mut unnamed = db.subscribe(["orders"]).with_snapshot().start().unwrap();
    assert_eq!(sqlstate(db.begin().unwrap().ack(&unnamed.next().unwrap().unwrap())), "22023");
    db.close().unwrap();

    let db = Database::open(folder.path()).unwrap();
    assert_eq!(query(&db, "SELECT count(*) FROM handled"), ["(1)"]);
    assert_eq!(delivered(&mut subscribe(&db)), [["Insert orders (2, north, 2)"]]);
}

#[test]
fn a_consumer_can_be_acknowledged_from_elsewhere_and_only_forwards() {
    let db = crate::database("memory://", crate::SALES);
    let mut reader = db.subscribe(["orders"]).consumer("far").with_snapshot().start().unwrap();
    crate::run(&db, "INSERT INTO orders VALUES (1, 'a', 1); INSERT INTO orders VALUES (2, 'a', 1)");
    let positions = Vec::from_iter(reader.catch_up().filter_map(|set| set.unwrap().position()));
    for (given, held) in [(0, 0), (2, 2), (1, 2), (2, 2)] {
        db.acknowledge("far", positions[given]).unwrap();
        assert_eq!(db.consumers().unwrap()[0].position, Some(positions[held]));
    }
    assert_eq!(crate::sqlstate(db.acknowledge("none", positions[0])), "42704");
}

#[test]
fn an_acknowledgement_from_elsewhere_does_not_undo_a_reset() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), crate::SALES);
    for id in 0..40 {
        let mut reader = db.subscribe(["orders"]).consumer("far").start().unwrap();
        db.execute("INSERT INTO orders VALUES (?, 'a', 1)", (id,)).unwrap();
        let position = reader.catch_up().filter_map(|set| set.unwrap().position()).last().unwrap();
        drop(reader);
        let together = std::sync::Barrier::new(2);
        std::thread::scope(|threads| {
            threads.spawn(|| {
                together.wait();
                db.acknowledge("far", position).unwrap();
            });
            together.wait();
            db.reset_consumer("far").unwrap();
        });
        // In either order, the reset stands.
        assert_eq!(db.consumers().unwrap()[0].position, None, "round {id}");
        db.drop_consumer("far").unwrap();
    }
}

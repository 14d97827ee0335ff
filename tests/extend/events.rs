//! Listeners: the events of commits, and a program's own.

use std::time::Duration;

use freshetdb::{Committed, ErrorKind, Listener, Operation, SchemaChanged, Trigger};

use crate::{database, run};

#[derive(Clone, Debug, PartialEq)]
struct Shipped(i64);

/// The events that have come.
fn taken<E: Clone + Send + Sync + 'static>(listener: &mut Listener<E>) -> Vec<E> {
    std::iter::from_fn(|| listener.next_timeout(Duration::ZERO).unwrap()).collect()
}

#[test]
fn commits_are_announced_in_order_once_they_can_be_read() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), "CREATE TABLE t (id INTEGER PRIMARY KEY)");
    let (first, commits) = (db.version(), db.listen::<Committed>().unwrap());
    std::thread::scope(|scope| {
        for thread in 0..3 {
            let db = &db;
            scope.spawn(move || {
                (0..20)
                    .for_each(|n| run(db, &format!("INSERT INTO t VALUES ({})", thread * 20 + n)))
            });
        }
        for (number, commit) in (1..).zip(commits.take(60)) {
            let Committed { version, tables, rows, .. } = commit.unwrap();
            assert_eq!((version.0, tables, rows), (first.0 + number, vec!["t".into()], 1));
            assert!(db.version() >= version);
        }
    });
}

#[test]
fn definitions_are_announced() {
    let db = database("memory://", "");
    let mut changes = db.listen::<SchemaChanged>().unwrap();
    run(
        &db,
        "CREATE TABLE t (a INTEGER); INSERT INTO t VALUES (1); ALTER TABLE t RENAME TO u; DROP TABLE u",
    );
    let shown = taken(&mut changes).into_iter().map(|it| format!("{:?} {:?}", it.before, it.after));
    let wanted = [
        "None Some(t (a INTEGER))",
        "Some(t (a INTEGER)) Some(u (a INTEGER))",
        "Some(u (a INTEGER)) None",
    ];
    assert_eq!(Vec::from_iter(shown), wanted);
}

#[test]
fn a_transactions_events_come_only_if_it_commits() {
    let db = database("memory://", "CREATE TABLE t (id INTEGER PRIMARY KEY)");
    let (mut shipped, mut texts) = (db.listen::<Shipped>().unwrap(), db.listen::<&str>().unwrap());
    db.add_trigger(Trigger::before("ship", "t", &[Operation::Insert]), |tx, firing| {
        tx.emit(Shipped(firing.new_row().unwrap().get("id")?))
    })
    .unwrap();
    let (mut tx, mut loser) = (db.begin().unwrap(), db.begin().unwrap());
    loser.execute("INSERT INTO t VALUES (1), (9)", ()).unwrap();
    tx.execute("INSERT INTO t VALUES (1)", ()).unwrap();
    tx.savepoint("s").unwrap();
    tx.emit(Shipped(2)).unwrap();
    tx.rollback_to("s").unwrap();
    tx.emit(Shipped(3)).unwrap();
    db.emit("now").unwrap();
    assert_eq!((taken(&mut shipped), taken(&mut texts)), (vec![], vec!["now"]));
    tx.commit().unwrap();
    loser.commit().unwrap_err();
    db.execute("INSERT INTO t VALUES (1)", ()).unwrap_err();
    let mut idle = db.begin().unwrap();
    idle.emit(Shipped(4)).unwrap();
    idle.commit().unwrap();
    run(&db, "INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING");
    db.close().unwrap();
    assert_eq!(
        Vec::from_iter(shipped.map(Result::unwrap)),
        [Shipped(1), Shipped(3), Shipped(4), Shipped(1)]
    );
    assert_eq!(texts.next_timeout(Duration::ZERO).unwrap_err().kind(), ErrorKind::Stopped);
}

#[test]
fn a_listener_that_falls_behind_is_told_where() {
    const LIMIT: i64 = 65_536;
    let db = database("memory://", "CREATE USER app");
    let mut shipped = db.listen::<Shipped>().unwrap();
    (0..LIMIT + 5).for_each(|n| db.emit(Shipped(n)).unwrap());
    assert!(shipped.by_ref().take(LIMIT as usize).map(Result::unwrap).eq((0..LIMIT).map(Shipped)));
    db.emit(Shipped(-1)).unwrap();
    assert_eq!(shipped.next().unwrap().unwrap_err().kind(), ErrorKind::Limit);
    assert_eq!(taken(&mut shipped), [Shipped(-1)]);

    let mut tx = db.begin().unwrap();
    (0..LIMIT).for_each(|n| tx.emit(Shipped(n)).unwrap());
    assert_eq!(tx.emit(Shipped(0)).unwrap_err().kind(), ErrorKind::Limit);
    assert_eq!(
        db.as_user("app").unwrap().listen::<Committed>().unwrap_err().kind(),
        ErrorKind::Denied
    );
}

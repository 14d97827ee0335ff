//! `Database::transact`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use freshetdb::{Database, Error, Isolation, TransactionMode};

use crate::{database, eventually, query, run, sqlstate};

const READ: &str = "SELECT n FROM counter WHERE id = 1";
const WRITE: &str = "UPDATE counter SET n = ? WHERE id = 1";
const INCREMENT: &str = "UPDATE counter SET n = n + 1 WHERE id = 1";

fn counter() -> Database {
    database(
        "memory://",
        "CREATE TABLE counter (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO counter VALUES (1, 0)",
    )
}

#[test]
fn threads_that_read_and_then_write_lose_no_update() {
    for level in [Isolation::Snapshot, Isolation::Serializable] {
        let db = counter();
        let increment = || {
            db.transact(level, |tx| {
                let n: i64 = tx.query_one(READ, ())?;
                tx.execute(WRITE, (n + 1,))
            })
        };
        thread::scope(|scope| {
            (0..4).for_each(|_| {
                _ = scope.spawn(|| (0..100).for_each(|_| assert_eq!(increment(), Ok(1))))
            });
        });
        assert_eq!(db.query_one(READ, ()), Ok(400));
    }
}

#[test]
fn a_slow_transaction_wins_against_writers_that_never_pause() {
    let (db, done) = (counter(), AtomicBool::new(false));
    let outcome = thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    run(&db, INCREMENT);
                }
            });
        }
        let mut attempts = 0;
        let outcome = db.transact(Isolation::Snapshot, |tx| {
            attempts += 1;
            tx.execute(INCREMENT, ())?;
            let seen = db.version();
            eventually(|| attempts > 3 || db.version() > seen);
            (0..10).try_for_each(|_| tx.execute("SELECT sum(n) FROM counter", ()).map(drop))?;
            Ok::<_, Error>(attempts)
        });
        done.store(true, SeqCst);
        outcome
    });
    assert!(outcome.unwrap() > 3);
}

#[test]
fn a_closure_that_always_defeats_itself_is_given_up() {
    let (db, mut attempts) = (counter(), 0);
    let outcome = db.transact(TransactionMode::new(), |tx| {
        attempts += 1;
        tx.execute(WRITE, (-1,))?;
        db.execute(INCREMENT, ())
    });
    assert_eq!((sqlstate(outcome), attempts, db.query_one(READ, ())), ("40001", 20, Ok(20)));
}

#[test]
fn a_conflict_is_seen_through_the_closures_own_error_and_no_other_is_retried() {
    let (db, mut attempts) = (counter(), 0);
    let outcome =
        db.transact(Isolation::ReadCommitted, |tx| -> Result<(), Box<dyn std::error::Error>> {
            attempts += 1;
            tx.execute(WRITE, (-1,))?;
            if attempts == 1 {
                db.execute(INCREMENT, ())?;
            }
            tx.query("SELECT * FROM counter", ()).map_err(|_| "it failed")?;
            Err("no funds".into())
        });
    assert_eq!((outcome.unwrap_err().to_string(), attempts), ("no funds".into(), 2));
    assert_eq!(query(&db, READ), ["(1)"]);
}

#[tokio::test]
async fn an_async_closure_can_be_spawned() {
    let db = counter();
    let increment = |db: Database| async move {
        db.transact_async(Isolation::Serializable, async |tx| {
            let n: i64 = tx.query_one_async(READ, ()).await?;
            tokio::task::yield_now().await;
            tx.execute_async(WRITE, (n + 1,)).await
        })
        .await
    };
    for task in [(); 30].map(|()| tokio::spawn(increment(db.clone()))) {
        assert_eq!(task.await.unwrap(), Ok(1));
    }
    assert_eq!(db.query_one_async(READ, ()).await, Ok(30));
}

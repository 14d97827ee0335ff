//! Results that are computed as they are read.

use freshetdb::{CancelToken, Database, Isolation, Result, Rows, Statement};
use futures::{StreamExt, TryStreamExt};

use super::interrupts::many_orders;
use crate::batches::orders;
use crate::{database, run, sqlstate};

/// Forty billion rows.
const HUGE: &str = "SELECT a.id, b.id AS other FROM orders a, orders b";
/// About 50 MB, of which the first few are computed before `query` returns.
const LARGE: &str = "SELECT amount, repeat(region, 50) FROM orders";
const TOTAL: i64 = 199_999 * 100_000;

fn total(rows: Rows) -> Result<i64> {
    rows.map(|row| row?.get::<i64>(0)).sum()
}

#[test]
fn the_first_rows_of_a_huge_result_come_without_the_rest() {
    let db = many_orders();
    let mut rows = db.query(HUGE, ()).unwrap();
    assert!(rows.nth(300_000).unwrap().is_ok());
    let batches = rows.into_batches().take(50).map(|batch| batch.unwrap().num_rows());
    assert_eq!(batches.filter(|rows| (1..=16_384).contains(rows)).count(), 50);
}

#[tokio::test]
async fn they_stream_on_any_task() {
    let db = many_orders();
    let read = tokio::spawn(async move {
        let mut rows = db.query_async(HUGE, ()).await?;
        rows.next_async().await.unwrap()?;
        rows.into_stream().skip(300_000).next().await.unwrap()?;
        let mut rows = db.query_async(LARGE, ()).await?;
        drop(db);
        rows.next_async().await.unwrap()?;
        rows.into_batch_stream().try_fold(1, async |sum, batch| Ok(sum + batch.num_rows())).await
    });
    assert_eq!(read.await.unwrap(), Ok(200_000));
}

#[test]
fn a_result_keeps_its_version_through_writes_and_upkeep() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(
        folder.path(),
        "CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER)",
    );
    db.append("orders", &orders(0..60_000)).unwrap();
    let (first, second) = (db.query(LARGE, ()).unwrap(), db.query(LARGE, ()).unwrap());
    run(&db, "DELETE FROM orders WHERE id % 2 = 0; CHECKPOINT; VACUUM");
    assert_eq!(total(first), Ok(59_999 * 30_000));
    run(&db, "DROP TABLE orders; CHECKPOINT; VACUUM; CHECKPOINT");
    assert_eq!(total(second), Ok(59_999 * 30_000));
}

#[test]
fn later_writes_of_its_own_transaction_do_not_reach_a_result() {
    let db = many_orders();
    let mut tx = db.begin_with(Isolation::Serializable).unwrap();
    let before = tx.query(LARGE, ()).unwrap();
    tx.savepoint("start").unwrap();
    tx.execute("UPDATE orders SET amount = amount + 1 WHERE id >= 190000", ()).unwrap();
    let after = tx.query(LARGE, ()).unwrap();
    tx.rollback_to("start").unwrap();
    tx.execute_script("DELETE FROM orders WHERE id > 195000; DELETE FROM orders WHERE id > 190000")
        .unwrap();
    tx.commit().unwrap();
    assert_eq!((total(before), total(after)), (Ok(TOTAL), Ok(TOTAL + 10_000)));
}

#[test]
fn a_late_error_a_cancel_and_a_close_each_end_the_rows() {
    let (db, token) = (many_orders(), CancelToken::new());
    let last_error = |mut rows: Rows| {
        let error = rows.find_map(Result::err).unwrap();
        assert!(rows.next().is_none());
        error.sqlstate()
    };
    let failing = "SELECT repeat(region, 50), 1 / (id - 199999) FROM orders";
    assert_eq!(last_error(db.query(failing, ()).unwrap()), "22012");
    assert_eq!(sqlstate(db.execute(failing, ())), "22012");
    assert_eq!(
        sqlstate(db.query("SELECT 1 / (id - 99999) FROM orders WHERE id < 100000", ())),
        "22012"
    );

    let canceled = db.query(&Statement::new(HUGE).cancel_on(&token), ()).unwrap();
    token.cancel();
    assert_eq!(last_error(canceled), "57014");

    let (running, whole) = (db.query(HUGE, ()).unwrap(), db.query("SELECT 1", ()).unwrap());
    Database::close(db).unwrap();
    assert_eq!((last_error(running), total(whole)), ("57P01", Ok(1)));
}

#[test]
fn a_late_error_fails_its_transaction() {
    let db = many_orders();
    let failing = "SELECT repeat(region, 50), 1 / (id - 99999) FROM orders";
    let delete = "DELETE FROM orders WHERE id = 0";
    let mut session = db.session();
    session.execute("BEGIN", ()).unwrap();
    let outcomes = [failing, delete, "COMMIT"].map(|sql| sqlstate(session.execute(sql, ())));
    assert_eq!(outcomes, ["22012", "25P02", "25P02"]);

    for recovers in [false, true] {
        let (mut tx, token) = (db.begin().unwrap(), CancelToken::new());
        tx.savepoint("a").unwrap();
        let mut rows = tx.query(&Statement::new(LARGE).cancel_on(&token), ()).unwrap();
        tx.execute(delete, ()).unwrap();
        token.cancel();
        assert_eq!(rows.find_map(Result::err).unwrap().sqlstate(), "57014");
        if recovers {
            tx.rollback_to("a").unwrap();
        }
        assert_eq!(tx.commit().is_ok(), recovers);
    }
    assert_eq!(db.query_one("SELECT count(*) FROM orders", ()), Ok(200_000));
}

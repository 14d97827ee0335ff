//! Opening, parameters, rows, sessions, and calling from async code.

mod conversions;
mod errors;
mod interrupts;
mod parameters;
mod statements;
mod streaming;

use std::time::Duration;

use freshetdb::chrono::{NaiveDate, NaiveDateTime};
use freshetdb::{Database, Outcome, Value};
use futures::{FutureExt, StreamExt};

use crate::batches::orders;
use crate::{SALES, database, lines, query, run, sqlstate};

#[test]
fn opens_of_one_place_share_an_engine_until_the_last_is_closed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("my shop");
    let url = format!("file://{}/../my%20shop", path.display());
    for (first, second) in [(path.to_str().unwrap(), &*url), ("memory://shared", "memory://shared")]
    {
        let (one, two) = (database(first, SALES), Database::open(second).unwrap());
        assert_eq!(sqlstate(Database::open(format!("{second}?sync=none"))), "22023");
        let clone = one.clone();
        one.close().unwrap();
        assert_eq!(sqlstate(clone.query("SELECT 1", ())), "57P01");
        run(&two, "INSERT INTO orders VALUES (1, 'north', 1)");
        assert_eq!(query(&two, "SELECT * FROM sales"), ["(north, 1)"]);
    }
    let _private = database("memory://", SALES);
    for gone in ["memory://", "memory://shared"] {
        assert_eq!(Database::open(gone).unwrap().table("orders"), Ok(None));
    }
}

#[test]
fn a_wrong_location_is_refused() {
    for location in ["", "?sync=full", "s3://b", ":memory:"] {
        assert_eq!(sqlstate(Database::open(location)), "22023", "{location}");
    }
}

#[test]
fn every_type_is_a_key_a_parameter_and_a_result_across_restarts() {
    let day = NaiveDate::from_ymd_opt(9999, 12, 31).unwrap();
    let time = NaiveDate::from_ymd_opt(1, 1, 1).unwrap().and_hms_micro_opt(1, 2, 3, 4).unwrap();
    let text = "'); DROP TABLE t; -- \0 $1 é";
    let keys: [(_, Value); 6] = [
        ("int8", i64::MIN.into()),
        ("double precision", 0.1.into()),
        ("bool", true.into()),
        ("varchar(40)", text.into()),
        ("timestamp without time zone", time.into()),
        ("date", day.into()),
    ];
    for close in ["on", "off"] {
        let folder = tempfile::tempdir().unwrap();
        let location = format!("{}?checkpoint_on_close={close}", folder.path().display());
        for (number, (sql_type, key)) in keys.iter().enumerate() {
            let insert = format!("INSERT INTO t{number} VALUES ($1)");
            database(&location, &format!("CREATE TABLE t{number} (k {sql_type} PRIMARY KEY)"))
                .execute(&insert, (key,))
                .unwrap();
            let db = Database::open(&location).unwrap();
            assert_eq!(sqlstate(db.execute(&insert, (key,))), "23505");
            for filter in ["k = $1", "k >= $1 AND k <= $1"] {
                let rows =
                    db.query(&format!("SELECT k FROM t{number} WHERE {filter}"), (key,)).unwrap();
                assert_eq!(Vec::from_iter(rows.map(|row| row.unwrap().values())), [[key.clone()]]);
            }
        }
    }
    let db = Database::open("memory://").unwrap();
    let row = db
        .query("SELECT $1 AS t, $2, 300 AS n, NULL AS nothing", (time, day))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    assert_eq!((row.get::<NaiveDateTime>("t"), row.get(1)), (Ok(time), Ok(day)));
    assert_eq!((row.get("N"), row.get::<Option<String>>(3)), (Ok(300.0), Ok(None)));
    let refusals = [
        row.get::<bool>("n").map(drop),
        row.get::<String>(3).map(drop),
        row.get::<i64>(4).map(drop),
    ];
    assert_eq!(refusals.map(sqlstate), ["42804", "42804", "42703"]);
    assert_eq!(
        [db.query("SELECT $2", (1,)), db.query("SELECT 1", (1,))].map(sqlstate),
        ["22023"; 2]
    );
}

#[test]
fn a_cached_statement_follows_its_table_through_a_new_definition() {
    let db = database(
        "memory://",
        "CREATE TABLE t (k INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'a')",
    );
    assert_eq!(query(&db, "SELECT * FROM t WHERE k = 1"), ["(1, a)"]);
    run(
        &db,
        "DROP TABLE t; CREATE TABLE t (v TEXT, k INTEGER); INSERT INTO t VALUES (2, '1'), (3, '1')",
    );
    assert_eq!(query(&db, "SELECT * FROM t WHERE k = 1"), ["(2, 1)", "(3, 1)"]);
}

#[test]
fn a_commit_returns_its_version_and_sql_begin_belongs_to_a_session() {
    let db = database("memory://", SALES);
    let (before, mut tx) = (db.snapshot(), db.begin().unwrap());
    tx.append("orders", &orders(1..2)).unwrap();
    assert_eq!(
        (tx.commit().unwrap().0, db.version().0, db.begin().unwrap().commit().unwrap().0),
        (3, 3, 3)
    );
    assert_eq!(lines(before.query("SELECT * FROM sales", ())).len(), 0);
    assert_eq!(
        (sqlstate(db.execute("BEGIN", ())), sqlstate(db.query("DELETE FROM orders", ()))),
        ("25000", "25006")
    );

    let mut session = db.session();
    session.run("BEGIN", ()).unwrap();
    assert!(
        matches!(session.run("DELETE FROM orders", ()), Ok(Outcome::Changed(1)))
            && session.in_transaction()
    );
    drop(session);
    assert_eq!(query(&db, "SELECT * FROM sales"), ["(north, 1)"]);
}

#[test]
fn a_statement_within_the_limits_runs_and_one_past_them_is_refused() {
    let db = database("memory://", "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (1)");
    let forms: [(usize, &dyn Fn(usize) -> String); 7] = [
        (450, &|n| format!("SELECT n{} AS s FROM t", " + n".repeat(n))),
        (490, &|n| format!("SELECT n FROM t WHERE n = 1{}", " OR n / 2 IS NULL".repeat(n / 2))),
        (60, &|n| format!("SELECT {}n{} FROM t", "(".repeat(n), ")".repeat(n))),
        (20, &|n| format!("{}SELECT n FROM t{}", "SELECT n FROM (".repeat(n), ") s".repeat(n))),
        (200, &|n| {
            format!(
                "SELECT sum(n) FROM (SELECT n FROM t{}) s",
                " UNION ALL SELECT n FROM t".repeat(n)
            )
        }),
        (8, &|n| format!("SELECT {}n{} FROM t", "coalesce(".repeat(n), ", 1)".repeat(n))),
        (20, &|n| format!("SELECT {}n = 1 FROM t", "NOT ".repeat(n))),
    ];
    for (within, form) in forms {
        assert_eq!(query(&db, &form(within)).len(), 1);
        assert_eq!(sqlstate(db.query(&form(100_000), ())), "54000");
    }
    run(
        &db,
        &format!("CREATE MATERIALIZED VIEW v AS {}; INSERT INTO t VALUES (2)", forms[0].1(450)),
    );
    assert_eq!(query(&db, "SELECT * FROM v"), ["(451)", "(902)"]);
    let mut tx = db.begin().unwrap();
    tx.execute("DELETE FROM t WHERE n = 1", ()).unwrap();
    assert_eq!(lines(tx.query("SELECT * FROM v", ())), ["(902)"]);
}

#[test]
fn the_blocking_api_works_inside_any_executor() {
    let work = || async {
        let folder = tempfile::tempdir().unwrap();
        let db = database(folder.path(), SALES);
        // More calls than tokio's budget for one poll of a task.
        (0..300).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap());
        assert_eq!(
            query(&db, "SELECT sum FROM sales UNION SELECT sum(amount) FROM orders ORDER BY 1"),
            ["(44850)"]
        );
        assert!(db.subscribe(["sales"]).with_snapshot().start().unwrap().next().unwrap().is_ok());
    };
    futures::executor::block_on(work());
    for mut builder in
        [tokio::runtime::Builder::new_current_thread(), tokio::runtime::Builder::new_multi_thread()]
    {
        let runtime = builder.build().unwrap();
        runtime.block_on(runtime.spawn(work())).unwrap();
    }
}

#[tokio::test]
async fn futures_and_streams_can_be_spawned() {
    let db = database("memory://", SALES);
    let mut stream =
        db.subscribe(["sales"]).consumer("c").start_async().await.unwrap().into_stream();
    assert!(tokio::time::timeout(Duration::from_millis(1), stream.next()).await.is_err());
    let consumer = tokio::spawn(async move {
        let set = stream.next().await.unwrap()?;
        set.ack_async().await.map(|()| set.version())
    });
    let writer = tokio::spawn(async move {
        let mut tx = db.begin()?;
        tx.execute_async("INSERT INTO orders SELECT $1, 'north', 2", (1,)).await?;
        tx.query_async("SELECT * FROM sales", ()).await?;
        let version = tx.commit_async().await?;
        db.upsert_async("orders", &orders(5..6)).await?;
        db.session().run_async("DELETE FROM orders WHERE id = 1", ()).await?;
        assert_eq!(lines(db.query_async("SELECT * FROM sales", ()).await), ["(north, 5)"]);
        Ok::<_, freshetdb::Error>((version, db))
    });
    let (version, _db) = writer.await.unwrap().unwrap();
    assert_eq!(consumer.await.unwrap(), Ok(version));
}

#[test]
fn a_cancelled_write_happens_whole_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    let mut subscription = db.subscribe(["orders"]).start().unwrap();
    let (mut cancelled, mut sizes) = (0, Vec::new());
    for id in 0..1000 {
        cancelled += usize::from(
            db.append_async("orders", &orders(3 * id..3 * id + 3)).now_or_never().is_none(),
        );
        sizes.extend(
            subscription
                .next_async()
                .now_or_never()
                .flatten()
                .map(|set| set.unwrap().changes().count()),
        );
    }
    db.close().unwrap();
    sizes.extend(subscription.map(|set| set.unwrap().changes().count()));
    assert!(cancelled > 0 && sizes.iter().all(|&size| size == 3));
    let db = Database::open(folder.path()).unwrap();
    assert_eq!(query(&db, "SELECT count(*) FROM orders"), [format!("({})", 3 * sizes.len())]);
    assert_eq!(query(&db, "SELECT sum FROM sales"), query(&db, "SELECT sum(amount) FROM orders"));
}

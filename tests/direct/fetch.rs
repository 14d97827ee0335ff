//! Rows by their ids, and through an index.

use freshetdb::{Database, Expr, RowId, Snapshot};

use crate::{database, lines, run, sqlstate};

fn fetched(snapshot: &Snapshot, ids: &[RowId]) -> Vec<String> {
    let rows = snapshot.fetch_by_row_ids("t", ids).unwrap().into_iter();
    rows.map(|row| row.map_or("none".into(), |row| format!("{row:?}"))).collect()
}

#[test]
fn an_id_follows_its_row_through_updates_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(
        folder.path(),
        "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER);
         INSERT INTO t SELECT n, n FROM generate_series(1, 3000) AS s (n)",
    );
    let before = db.snapshot();
    let ids = before.row_ids("t", Expr::column("id").is_in([1, 2, 3, 3000])).unwrap();
    run(&db, "UPDATE t SET n = 0 WHERE id = 1; UPDATE t SET id = -2 WHERE id = 2");
    run(&db, "DELETE FROM t WHERE id = 3; INSERT INTO t VALUES (3, 33)");
    assert_eq!(fetched(&before, &ids), ["(1, 1)", "(2, 2)", "(3, 3)", "(3000, 3000)"]);
    let is_followed = |db: &Database| {
        let now = db.snapshot();
        assert_eq!(fetched(&now, &ids), ["(1, 0)", "(-2, 2)", "none", "(3000, 3000)"]);
        assert_eq!(fetched(&now, &[ids[1], ids[0], ids[1]]), ["(-2, 2)", "(1, 0)", "(-2, 2)"]);
        assert_eq!(now.row_ids("t", Expr::column("n").le(2)).as_deref(), Ok(&ids[..2]));
        // Only an id finds a row, whatever other numbers the store has for it.
        let every = Vec::from_iter((0..3100).chain([1 << 63, u64::MAX]).map(RowId));
        let found = now.fetch_by_row_ids("t", &every).unwrap();
        let held = every.iter().zip(found).filter_map(|(id, row)| row.map(|_| *id));
        assert_eq!(Ok(Vec::from_iter(held)), now.row_ids("t", true));
    };
    is_followed(&db);
    let added = db.snapshot().row_ids("t", Expr::column("id").eq(3)).unwrap();
    db.checkpoint().unwrap();
    assert_eq!(fetched(&before, &[ids[2], added[0]]), ["(3, 3)", "none"]);
    drop(before);
    db.vacuum().unwrap();
    is_followed(&db);
    db.close().unwrap();
    is_followed(&database(folder.path(), ""));
}

const INDEXED: &str = "
    CREATE TABLE t (id INTEGER PRIMARY KEY, kind TEXT, price DECIMAL(6,2));
    CREATE INDEX by_kind ON t (kind, price DESC);
    CREATE INDEX by_id ON t (id);
    INSERT INTO t VALUES (1, 'a', 1.5), (2, 'a', 2), (3, 'b', 2), (4, NULL, 2);
    CREATE MATERIALIZED VIEW kinds AS SELECT kind, count(*) AS n FROM t GROUP BY kind;
    CREATE INDEX by_n ON kinds (n)";

#[test]
fn an_index_finds_rows_by_its_first_columns() {
    let db = database("memory://", INDEXED);
    assert_eq!(lines(db.fetch_by_index("t", "by_kind", ("a",))), ["(1, a, 1.50)", "(2, a, 2.00)"]);
    assert_eq!(lines(db.fetch_by_index("t", "by_kind", ("a", 2))), ["(2, a, 2.00)"]);
    assert_eq!(lines(db.fetch_by_index("t", "by_kind", ("a", "1.501"))), [""; 0]);
    assert_eq!(lines(db.fetch_by_index("t", "by_kind", (None::<&str>,))), ["(4, NULL, 2.00)"]);
    for index in ["t_pkey", "by_id"] {
        assert_eq!(lines(db.fetch_by_index("t", index, (3,))), ["(3, b, 2.00)"]);
    }
    assert_eq!(lines(db.fetch_by_index("kinds", "by_n", (2,))), ["(a, 2)"]);

    let (before, mut transaction) = (db.snapshot(), db.begin().unwrap());
    transaction.execute("UPDATE t SET kind = 'b' WHERE id = 1", ()).unwrap();
    let own = transaction.fetch_by_index("t", "by_kind", ("b",));
    transaction.execute("DELETE FROM t WHERE id = 1", ()).unwrap();
    assert_eq!(lines(own), ["(1, b, 1.50)", "(3, b, 2.00)"]);
    assert_eq!(lines(before.fetch_by_index("t", "by_kind", ("b",))), ["(3, b, 2.00)"]);
    assert_eq!(sqlstate(transaction.fetch_by_index("kinds", "by_n", (2,))), "0A000");
    assert_eq!(sqlstate(transaction.commit()), "25P02");
}

/// Only a reader of the index's file can find that damaged.
#[test]
fn it_reads_the_index_where_a_query_would_scan() {
    let folder = tempfile::tempdir().unwrap();
    let script = "CREATE TABLE t AS SELECT n, n % 2 AS odd FROM generate_series(1, 5000) AS s (n);
                  CREATE INDEX by_odd ON t (odd)";
    let count = |db: &Database| -> freshetdb::Result<usize> {
        db.fetch_by_index("t", "by_odd", (1,))?.try_fold(0, |count, row| row.map(|_| count + 1))
    };
    let db = database(folder.path(), script);
    assert_eq!(count(&db), Ok(2500));
    let plan = crate::query(&db, "EXPLAIN SELECT * FROM t WHERE odd = 1").concat();
    assert!(!plan.contains("by_odd"), "{plan}");
    db.close().unwrap();

    let files = std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
    for file in files.filter(|file| file.extension().is_some_and(|it| it == "index")) {
        std::fs::write(&file, vec![0; file.metadata().unwrap().len() as usize]).unwrap();
    }
    let db = database(folder.path(), "");
    assert_eq!(db.query_one("SELECT sum(odd) FROM t", ()), Ok(2500));
    assert_eq!(sqlstate(count(&db)), "XX001");
}

#[test]
fn what_cannot_be_fetched_is_refused() {
    let db = database("memory://", &format!("{INDEXED}; CREATE USER app"));
    assert_eq!(sqlstate(db.fetch_by_index("t", "by_n", (1,))), "42704");
    assert_eq!(sqlstate(db.fetch_by_index("t", "by_kind", ())), "22023");
    assert_eq!(sqlstate(db.fetch_by_index("t", "t_pkey", (1, 2))), "22023");
    assert_eq!(sqlstate(db.fetch_by_index("t", "t_pkey", (1.5,))), "42804");
    assert_eq!(sqlstate(db.snapshot().row_ids("kinds", true)), "42809");
    assert_eq!(sqlstate(db.snapshot().row_ids("t", Expr::column("none").eq(1))), "42703");
    let app = db.as_user("app").unwrap().snapshot();
    assert_eq!(sqlstate(app.fetch_by_index("t", "t_pkey", (1,))), "42501");
    assert_eq!(sqlstate(app.row_ids("t", true)), "42501");
    assert_eq!(sqlstate(app.fetch_by_row_ids("t", &[RowId(0)])), "42501");
}

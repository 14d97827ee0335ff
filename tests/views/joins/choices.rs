//! Which operator a join gets, and which key its view.

use freshetdb::Operation;

use super::history::TABLES;
use crate::{database, query, run};

#[test]
fn explain_says_which_rows_a_change_visits() {
    let db = database("memory://", TABLES);
    let notes = ["searches a range", "compares with all rows of the key", "compares with all rows"];
    let [range, key, all] = notes.map(Some);
    for (rest, note) in [
        ("LEFT JOIN b ON a.k IS NOT DISTINCT FROM b.k AND x = y", None),
        ("WHERE x NOT IN (SELECT y FROM b)", None),
        ("WHERE x NOT IN (SELECT y FROM b WHERE b.k = a.k)", None),
        ("WHERE (k, x) NOT IN (SELECT k, y FROM b)", range),
        ("WHERE x >= ALL (SELECT y FROM b)", range),
        ("WHERE x > 1.1 * (SELECT avg(y) FROM b WHERE b.k = a.k)", range),
        ("FULL JOIN b ON x BETWEEN y - 1 AND y + 1 AND length(s) <> z", range),
        ("JOIN b ON length(s) <> z AND x < y", range),
        ("JOIN b ON a.k = b.k AND x <> y", key),
        ("LEFT JOIN b ON x = y OR x = z", all),
    ] {
        let explain = format!("EXPLAIN CREATE MATERIALIZED VIEW v AS SELECT id FROM a {rest}");
        let lines = query(&db, &explain).join("\n");
        assert_eq!(notes.into_iter().find(|note| lines.contains(note)), note, "{rest}\n{lines}");
        assert!(!lines.contains("Cross join"), "{rest}\n{lines}");
    }
}

#[test]
fn events_are_tested_against_the_one_event_that_has_their_key_with_no_search() {
    for (key, note) in [("PRIMARY KEY", "compares with all rows of the key"), ("", "searches")] {
        let pairs = "SELECT id, at FROM sale JOIN bid ON id = sale AND at BETWEEN opens AND closes";
        let db = database(
            "memory://",
            &format!(
                "CREATE STREAM sale (id INTEGER {key}, opens INTEGER, closes INTEGER);
                 CREATE STREAM bid (sale INTEGER, at INTEGER);
                 CREATE MATERIALIZED VIEW valid AS {pairs};
                 INSERT INTO bid VALUES (1, 4), (1, 5), (2, 5), (2, NULL), (NULL, 5);
                 INSERT INTO sale VALUES (1, 5, 7), (2, NULL, 9);
                 INSERT INTO bid VALUES (1, 7), (1, 7), (1, 8), (3, 6)"
            ),
        );
        assert!(query(&db, "EXPLAIN MATERIALIZED VIEW valid").join("\n").contains(note));
        assert_eq!(query(&db, "SELECT * FROM valid"), ["(1, 5)", "(1, 7)", "(1, 7)"]);
    }
}

#[test]
fn a_view_with_a_key_gives_updates() {
    let numbered = "SELECT *, row_number() OVER (PARTITION BY k ORDER BY x) AS n FROM a";
    for (view, has_key) in [
        ("SELECT p.id, q.x FROM a p LEFT JOIN a q ON p.k = q.id", true),
        ("SELECT q.id, q.x FROM a p LEFT JOIN a q ON p.id = q.id", false),
        ("SELECT p.id, q.id AS other, q.x FROM a p FULL JOIN a q ON p.k = q.id", false),
        ("SELECT id, x FROM a WHERE k NOT IN (SELECT k FROM b)", true),
        ("SELECT id, x FROM a ORDER BY x LIMIT 3", true),
        (&format!("SELECT k, x FROM ({numbered}) t WHERE n = 1"), true),
        (&format!("SELECT k, n, x FROM ({numbered}) t WHERE n <= 2"), true),
        (&format!("SELECT k, x FROM ({numbered}) t WHERE n <= 2"), false),
        ("SELECT id, x FROM a UNION ALL SELECT id, k FROM a", false),
    ] {
        let db = database("memory://", TABLES);
        run(
            &db,
            &format!("INSERT INTO a VALUES (1, 1, 5, ''); CREATE MATERIALIZED VIEW v AS {view}"),
        );
        let mut changes = db.subscribe(["v"]).start().unwrap();
        run(&db, "UPDATE a SET x = 6");
        let set = changes.catch_up().last().unwrap().unwrap();
        let operations: Vec<_> = set.changes().map(|change| change.operation()).collect();
        let expected: &[_] =
            if has_key { &[Operation::Update] } else { &[Operation::Delete, Operation::Insert] };
        assert_eq!(operations, expected, "{view}");
    }
}

#[test]
fn rows_wait_for_their_key_however_many_they_are() {
    let pairs = "SELECT a.k, count(*) FROM a JOIN b ON a.k = b.k AND x < y GROUP BY a.k";
    let db = database("memory://", &format!("{TABLES}; CREATE MATERIALIZED VIEW v AS {pairs}"));
    assert!(query(&db, "EXPLAIN MATERIALIZED VIEW v").join("").contains("only one side"));
    run(&db, "INSERT INTO a SELECT n, least(n, 9), n FROM generate_series(1, 5000) AS g(n)");
    assert!(query(&db, "SELECT * FROM v").is_empty());
    run(&db, "DELETE FROM a WHERE id = 10; INSERT INTO b (k, y) VALUES (1, 9), (9, 4501)");
    assert_eq!(query(&db, "SELECT * FROM v"), ["(1, 1)", "(9, 4491)"]);
}

#[test]
fn rows_that_share_their_hopping_windows_are_added_up_first() {
    let counts =
        "SELECT window_start, k, count(*) FROM HOP(t, at, INTERVAL '2' SECOND, INTERVAL '6' SECOND)
                  GROUP BY window_start, k";
    let db = database(
        "memory://",
        &format!(
            "CREATE TABLE t (k INTEGER, at TIMESTAMP); CREATE MATERIALIZED VIEW v AS {counts}"
        ),
    );
    assert!(query(&db, "EXPLAIN MATERIALIZED VIEW v").join("").contains("share their windows"));
    for write in [
        "INSERT INTO t SELECT n % 3, TIMESTAMP '2020-01-01' + n * INTERVAL '50 milliseconds'
         FROM generate_series(1, 300) AS g(n)",
        "UPDATE t SET k = 1 WHERE k > 0",
        "DELETE FROM t WHERE k = 0",
    ] {
        run(&db, write);
        assert_eq!(query(&db, "SELECT * FROM v"), query(&db, counts));
    }
}

//! The table of anomalies in the manual, a test for each cell. The histories are those of Martin
//! Kleppmann's Hermitage, and each function says whether its anomaly came about.

use freshetdb::{Database, Session};

use crate::{database, run};

const MANUAL: &str = include_str!("../../docs/transactions.md");
const LEVELS: [&str; 3] = ["READ COMMITTED", "SNAPSHOT", "SERIALIZABLE"];

/// A transaction that may be refused for a conflict, and for nothing else.
struct Tx {
    session: Session,
    is_refused: bool,
}

impl Tx {
    #[track_caller]
    fn does(&mut self, sql: &str) -> &mut Self {
        if !self.is_refused
            && let Err(error) = self.session.execute(sql, ())
        {
            assert_eq!(error.sqlstate(), "40001", "{sql}: {error}");
            self.is_refused = true;
        }
        self
    }

    #[track_caller]
    fn sets(&mut self, id: i64, value: i64) -> &mut Self {
        self.does(&format!("UPDATE test SET value = {value} WHERE id = {id}"))
    }

    #[track_caller]
    fn sees(&mut self, filter: &str) -> Vec<i64> {
        self.session
            .query_as(&format!("SELECT value FROM test WHERE {filter} ORDER BY id"), ())
            .unwrap()
    }

    #[track_caller]
    fn commits(&mut self) -> bool {
        !self.does("COMMIT").is_refused
    }
}

/// Three transactions at one level, over the rows (1, 10) and (2, 20).
struct History {
    db: Database,
    t1: Tx,
    t2: Tx,
    t3: Tx,
}

impl History {
    fn at(level: &str) -> Self {
        let db = database(
            "memory://",
            "CREATE TABLE test (id INT PRIMARY KEY, value INT); INSERT INTO test VALUES (1, 10), (2, 20)",
        );
        let [t1, t2, t3] = [(); 3].map(|()| {
            let mut session = db.session();
            session
                .execute_script(&format!("BEGIN; SET TRANSACTION ISOLATION LEVEL {level}"))
                .unwrap();
            Tx { session, is_refused: false }
        });
        Self { db, t1, t2, t3 }
    }
}

fn committed(db: &Database) -> Vec<i64> {
    db.query_as("SELECT value FROM test ORDER BY id", ()).unwrap()
}

fn check(anomaly: fn(History) -> bool, row: &str, column: usize) {
    let cells = MANUAL.lines().find(|line| line.starts_with(&format!("| {row} |"))).expect(row);
    let outcome = if anomaly(History::at(LEVELS[column])) { "possible" } else { "prevented" };
    assert_eq!(outcome, cells.split('|').nth(3 + column).unwrap().trim());
}

macro_rules! table {
    ($($anomaly:ident $row:literal)*) => {$(
        mod $anomaly {
            #[test]
            fn read_committed() {
                super::check(super::$anomaly, $row, 0);
            }

            #[test]
            fn snapshot() {
                super::check(super::$anomaly, $row, 1);
            }

            #[test]
            fn serializable() {
                super::check(super::$anomaly, $row, 2);
            }
        }
    )*};
}

table! {
    write_cycle "G0"
    aborted_read "G1a"
    intermediate_read "G1b"
    circular_flow "G1c"
    vanishing_transaction "OTV"
    phantom "PMP"
    phantom_of_a_write "PMP, in a write"
    lost_update "P4"
    late_lost_update "P4, after the commit"
    read_skew "G-single"
    read_skew_by_predicate "G-single, by predicate"
    read_skew_in_a_write "G-single, in a write"
    write_skew "G2-item"
    write_skew_by_predicate "G2"
    read_only_anomaly "G2, with a reader"
    write_skew_through_a_view "G2, through a view"
    write_skew_through_a_materialized_view "G2, through a materialized view"
}

fn write_cycle(History { db, mut t1, mut t2, .. }: History) -> bool {
    t1.sets(1, 11);
    t2.sets(1, 12);
    assert!(t1.sets(2, 21).commits());
    t2.sets(2, 22).commits() || committed(&db) != [11, 21]
}

fn aborted_read(History { mut t1, mut t2, .. }: History) -> bool {
    t1.sets(1, 101);
    let before = t2.sees("true");
    t1.does("ABORT");
    let after = t2.sees("true");
    assert!(t2.commits());
    before != [10, 20] || after != [10, 20]
}

fn intermediate_read(History { mut t1, mut t2, .. }: History) -> bool {
    t1.sets(1, 101);
    let before = t2.sees("true");
    assert!(t1.sets(1, 11).commits());
    let after = t2.sees("true");
    assert!(t2.commits());
    before != [10, 20] || after.contains(&101)
}

fn circular_flow(History { mut t1, mut t2, .. }: History) -> bool {
    t1.sets(1, 11);
    t2.sets(2, 22);
    let seen = [t1.sees("id = 2"), t2.sees("id = 1")];
    assert!(t1.commits());
    t2.commits();
    seen != [[20], [10]]
}

fn vanishing_transaction(History { mut t1, mut t2, mut t3, .. }: History) -> bool {
    t1.sets(1, 11).sets(2, 19);
    t2.sets(1, 12);
    assert!(t1.commits());
    let first = t3.sees("id = 1");
    t2.sets(2, 18);
    let second = t3.sees("id = 2");
    assert!(!t2.commits());
    [first, second, t3.sees("id = 2"), t3.sees("id = 1")] != [[11], [19], [19], [11]]
}

fn phantom(History { mut t1, mut t2, .. }: History) -> bool {
    assert!(t1.sees("value = 30").is_empty());
    assert!(t2.does("INSERT INTO test VALUES (3, 30)").commits());
    let seen = t1.sees("value % 3 = 0");
    assert!(t1.commits());
    seen == [30]
}

fn phantom_of_a_write(History { db, mut t1, mut t2, .. }: History) -> bool {
    t1.does("UPDATE test SET value = value + 10");
    t2.does("DELETE FROM test WHERE value = 20");
    assert!(t1.commits());
    t2.commits() || committed(&db) != [20, 30]
}

fn lost_update(History { mut t1, mut t2, .. }: History) -> bool {
    assert_eq!([t1.sees("id = 1"), t2.sees("id = 1")], [[10], [10]]);
    t1.sets(1, 11);
    t2.sets(1, 11);
    assert!(t1.commits());
    t2.commits()
}

fn late_lost_update(History { mut t1, mut t2, .. }: History) -> bool {
    assert_eq!([t1.sees("id = 1"), t2.sees("id = 1")], [[10], [10]]);
    assert!(t1.sets(1, 11).commits());
    t2.sets(1, 11).commits()
}

fn read_skew(History { mut t1, mut t2, .. }: History) -> bool {
    assert_eq!([t1.sees("id = 1"), t2.sees("id = 1"), t2.sees("id = 2")], [[10], [10], [20]]);
    assert!(t2.sets(1, 12).sets(2, 18).commits());
    let seen = t1.sees("id = 2");
    assert!(t1.commits());
    seen != [20]
}

fn read_skew_by_predicate(History { mut t1, mut t2, .. }: History) -> bool {
    assert_eq!(t1.sees("value % 5 = 0"), [10, 20]);
    assert!(t2.does("UPDATE test SET value = 12 WHERE value = 10").commits());
    let seen = t1.sees("value % 3 = 0");
    assert!(t1.commits());
    !seen.is_empty()
}

fn read_skew_in_a_write(History { mut t1, mut t2, .. }: History) -> bool {
    assert_eq!((t1.sees("id = 1"), t2.sees("true")), (vec![10], vec![10, 20]));
    assert!(t2.sets(1, 12).sets(2, 18).commits());
    t1.does("DELETE FROM test WHERE value = 20").commits()
}

fn write_skew(History { mut t1, mut t2, .. }: History) -> bool {
    assert_eq!([t1.sees("id IN (1, 2)"), t2.sees("id IN (1, 2)")], [[10, 20]; 2]);
    t1.sets(1, 11);
    t2.sets(2, 21);
    assert!(t1.commits());
    t2.commits()
}

fn write_skew_by_predicate(History { mut t1, mut t2, .. }: History) -> bool {
    assert!(t1.sees("value % 3 = 0").is_empty() && t2.sees("value % 3 = 0").is_empty());
    t1.does("INSERT INTO test VALUES (3, 30)");
    t2.does("INSERT INTO test VALUES (4, 42)");
    assert!(t1.commits());
    t2.commits()
}

fn read_only_anomaly(History { mut t1, mut t2, mut t3, .. }: History) -> bool {
    assert_eq!(t1.sees("true"), [10, 20]);
    assert!(t2.does("UPDATE test SET value = value + 5 WHERE id = 2").commits());
    assert!(t3.sees("true") == [10, 25] && t3.commits());
    t1.sets(1, 0).commits()
}

/// Each sees that the total allows it to take 25, and takes that from a row of its own.
fn overdraw(History { db, mut t1, mut t2, .. }: History, view: &str) -> bool {
    run(&db, &format!("CREATE {view} total AS SELECT sum(value) FROM test"));
    for (tx, id) in [(&mut t1, 1), (&mut t2, 2)] {
        assert_eq!(tx.session.query_one("SELECT * FROM total", ()), Ok(30));
        tx.does(&format!("UPDATE test SET value = value - 25 WHERE id = {id}"));
    }
    assert!(t1.commits());
    t2.commits();
    db.query_one::<i64>("SELECT * FROM total", ()).unwrap() < 0
}

fn write_skew_through_a_view(history: History) -> bool {
    overdraw(history, "VIEW")
}

fn write_skew_through_a_materialized_view(history: History) -> bool {
    overdraw(history, "MATERIALIZED VIEW")
}

#[test]
fn serializable_transactions_on_different_rows_both_commit() {
    let History { mut t1, mut t2, .. } = History::at("SERIALIZABLE");
    assert_eq!([t1.sees("id = 1"), t2.sees("value > 15")], [[10], [20]]);
    assert!(t1.sets(1, 11).commits() && t2.sets(2, 21).commits());
}

//! Constraints hold when transactions that each keep them would break them together.

use std::thread;

use freshetdb::{Database, ErrorKind, Result, Session};

use crate::{database, query, run, sqlstate};

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

const FAMILY: &str = "
    CREATE TABLE parent (id INTEGER PRIMARY KEY, code TEXT UNIQUE, n INTEGER);
    CREATE TABLE child (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES parent);
    CREATE TABLE follower (code TEXT REFERENCES parent (code) ON DELETE CASCADE ON UPDATE CASCADE);
    INSERT INTO parent VALUES (1, 'a', 0), (2, 'b', 0), (3, 'c', 0);
    INSERT INTO child VALUES (1, 2)";

fn begin(db: &Database, level: &str, script: &str) -> Result<Session> {
    let mut session = db.session();
    session.run(&format!("BEGIN ISOLATION LEVEL {level}"), ())?;
    script.split(';').try_for_each(|sql| session.run(sql, ()).map(drop)).map(|()| session)
}

/// Runs both scripts before either commits, and gives the outcome of the second's commit.
fn race(db: &Database, level: &str, first: &str, second: &str) -> Result<()> {
    let [mut first, mut second] = [first, second].map(|script| begin(db, level, script).unwrap());
    first.run("COMMIT", ()).unwrap();
    second.run("COMMIT", ()).map(drop)
}

#[track_caller]
fn assert_whole(db: &Database) {
    for broken in [
        "SELECT code FROM parent WHERE code IS NOT NULL GROUP BY code HAVING count(*) > 1",
        "SELECT id FROM child WHERE parent NOT IN (SELECT id FROM parent)",
        "SELECT 1 FROM follower f WHERE NOT EXISTS (SELECT 1 FROM parent p WHERE p.code = f.code)",
    ] {
        assert_eq!(query(db, broken), [""; 0], "{broken}");
    }
}

#[test]
fn the_second_of_two_commits_that_break_a_rule_together_is_a_conflict() {
    let pairs = [
        ("INSERT INTO parent VALUES (4, 'x')", "INSERT INTO parent VALUES (5, 'x')"),
        ("INSERT INTO parent VALUES (4, 'x')", "UPDATE parent SET code = 'x' WHERE id = 1"),
        ("INSERT INTO child VALUES (2, 1)", "DELETE FROM parent WHERE id = 1"),
        ("UPDATE child SET parent = 1", "UPDATE parent SET id = 9 WHERE id = 1"),
        ("INSERT INTO follower VALUES ('a')", "DELETE FROM parent WHERE code = 'a'"),
        ("INSERT INTO follower VALUES ('a')", "UPDATE parent SET code = 'x' WHERE id = 1"),
        (
            "INSERT INTO child VALUES (2, 1)",
            "ALTER TABLE parent ADD COLUMN extra TEXT; DELETE FROM parent WHERE id = 1",
        ),
        ("ALTER TABLE child ADD UNIQUE (parent)", "INSERT INTO child VALUES (2, 2)"),
        ("ALTER TABLE parent ADD CHECK (n = 0)", "UPDATE parent SET n = 1 WHERE id = 1"),
        (
            "ALTER TABLE child ADD FOREIGN KEY (id) REFERENCES parent",
            "DELETE FROM parent WHERE id = 1",
        ),
        (
            "CREATE TABLE late (id INTEGER REFERENCES parent); INSERT INTO late VALUES (3)",
            "DELETE FROM parent WHERE id = 3",
        ),
    ];
    for level in LEVELS {
        for (first, second) in pairs.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]) {
            let db = database("memory://", FAMILY);
            let outcome = race(&db, level, first, second).map_err(|error| error.sqlstate());
            assert_eq!(outcome, Err("40001"), "{level}: {first}, and then {second}");
            assert_whole(&db);
        }
    }
}

#[test]
fn commits_that_keep_the_rules_together_both_succeed() {
    let pairs = [
        ("INSERT INTO parent VALUES (4, NULL)", "INSERT INTO parent VALUES (5, NULL)"),
        (
            "INSERT INTO parent VALUES (4, 'x')",
            "UPDATE parent SET code = chr(196 - ascii(code)) WHERE id <= 3",
        ),
        ("INSERT INTO child VALUES (2, 1)", "UPDATE parent SET n = 5 WHERE id = 1"),
        ("INSERT INTO child VALUES (2, 1)", "DELETE FROM parent WHERE id = 3"),
        (
            "INSERT INTO child VALUES (2, 1)",
            "DELETE FROM child WHERE id = 1; DELETE FROM parent WHERE id = 2",
        ),
        ("INSERT INTO child VALUES (2, 1)", "UPDATE parent SET id = 4 - id WHERE id <> 2"),
        (
            "DELETE FROM parent WHERE id = 3",
            "INSERT INTO parent VALUES (7); INSERT INTO child VALUES (7, 7)",
        ),
    ];
    for level in &LEVELS[..2] {
        for (first, second) in pairs.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]) {
            let db = database("memory://", FAMILY);
            assert_eq!(
                race(&db, level, first, second),
                Ok(()),
                "{level}: {first}, and then {second}"
            );
            assert_whole(&db);
        }
    }
}

#[test]
fn a_snapshot_that_still_sees_a_parent_cannot_give_it_a_child() {
    let db = database("memory://", FAMILY);
    let mut late = begin(&db, "REPEATABLE READ", "SELECT * FROM parent").unwrap();
    run(&db, "DELETE FROM parent WHERE id = 1");
    let outcome =
        late.run("INSERT INTO child VALUES (2, 1)", ()).and_then(|_| late.run("COMMIT", ()));
    assert_eq!(sqlstate(outcome), "40001");
    assert_whole(&db);
}

#[test]
fn a_lone_statement_that_loses_a_race_gets_the_true_error_or_updates_the_winner() {
    let db = database("memory://", FAMILY);
    let claims = |writer: i64| {
        let claim = |round: i64| {
            let count = "INSERT INTO parent VALUES ($1, $2, 1) ON CONFLICT (code) DO UPDATE SET n = parent.n + 1";
            assert_eq!(db.execute(count, (-1 - round * 4 - writer, format!("n{round}"))), Ok(1));
            let row = (10 + round * 4 + writer, round.to_string());
            let claimed = db.execute("INSERT INTO parent VALUES ($1, $2, 0)", row);
            claimed.unwrap_or_else(|error| {
                assert_eq!(error.sqlstate(), "23505");
                0
            })
        };
        (0..100).map(claim).sum::<u64>()
    };
    let won: u64 = thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || claims(writer)));
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    assert_eq!(won, 100);
    assert_eq!(query(&db, "SELECT n, count(*) FROM parent WHERE id < 0 GROUP BY n"), ["(4, 100)"]);
}

#[test]
fn random_transactions_on_several_threads_leave_every_version_whole() {
    let db = database("memory://?history=1h", FAMILY);
    let first = db.version();
    let statement = |random: &mut fastrand::Rng| {
        let (id, other, code) = (random.i64(0..5), random.i64(0..5), random.char('a'..='e'));
        match random.u8(0..8) {
            0 | 1 => format!("INSERT INTO parent VALUES ({id}, '{code}')"),
            2 => format!("DELETE FROM parent WHERE id = {id}"),
            3 => format!("UPDATE parent SET id = {other}, code = '{code}' WHERE id = {id}"),
            4 => format!("INSERT OR REPLACE INTO child VALUES ({}, {other})", id % 2),
            5 => format!("DELETE FROM child WHERE id = {}", id % 2),
            _ => format!("INSERT INTO follower VALUES ('{code}')"),
        }
    };
    thread::scope(|scope| {
        for (seed, level) in (0..4).zip(LEVELS.into_iter().cycle()) {
            let (db, mut random) = (&db, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..300 {
                    let script = format!("{}; {}", statement(&mut random), statement(&mut random));
                    let outcome = begin(db, level, &script).and_then(|mut session| {
                        thread::yield_now();
                        session.run("COMMIT", ())
                    });
                    let kind = outcome.err().map(|error| error.kind());
                    let is_fair =
                        matches!(kind, None | Some(ErrorKind::Conflict | ErrorKind::Constraint));
                    assert!(is_fair, "{script}: {kind:?}");
                }
            });
        }
    });
    assert!(db.version().0 > first.0 + 50);
    for version in first.0..=db.version().0 {
        let then = db.snapshot_at(freshetdb::Version(version)).unwrap();
        let values = |sql| crate::lines(then.query(sql, ()));
        let (ids, codes) = (values("SELECT id FROM parent"), values("SELECT code FROM parent"));
        assert!(codes.windows(2).all(|pair| pair[0] != pair[1]), "version {version}");
        assert!(
            values("SELECT parent FROM child").iter().all(|id| ids.contains(id)),
            "version {version}"
        );
        assert!(
            values("SELECT code FROM follower").iter().all(|code| codes.contains(code)),
            "version {version}"
        );
    }
}

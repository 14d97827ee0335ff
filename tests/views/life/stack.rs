//! Views on views, held against plain views with the same queries.

use fastrand::Rng;
use freshetdb::{Database, ErrorKind, Snapshot, Subscription};

use super::{all, commits};
use crate::mirror::Mirror;
use crate::{database, lines, query, run};

const TABLES: [&str; 2] = ["a", "b"];
const VIEWS: usize = 9;

/// Queries that give `k` and `n`, from two relations that have them.
const SHAPES: [&str; 8] = [
    "SELECT k, n FROM {x} WHERE n % 3 <> 0",
    "SELECT k % 3 AS k, n % 4 AS n FROM {x}",
    "SELECT k % 5 AS k, sum(n)::integer % 50 AS n FROM {x} GROUP BY 1",
    "SELECT n % 6 AS k, max(k) AS n FROM {x} GROUP BY 1",
    "SELECT x.k, count(*) AS n FROM {x} x JOIN {y} y ON x.k = y.k GROUP BY x.k",
    "SELECT x.k, min(x.n + y.n) AS n FROM {x} x JOIN {y} y ON x.n = y.k GROUP BY x.k",
    "SELECT DISTINCT k, n FROM (SELECT k, n FROM {x} UNION ALL SELECT n, k FROM {y}) u",
    "SELECT count(*) AS k, coalesce(max(n), 0) AS n FROM {x}",
];

/// Defines the view `m{place}` and its plain twin `p{place}` on earlier relations.
fn define(db: &Database, random: &mut Rng, place: usize) -> freshetdb::Result<()> {
    let shape = SHAPES[random.usize(..SHAPES.len())];
    let inputs = [(); 2].map(|()| random.usize(place.saturating_sub(2)..place + TABLES.len()));
    let query = |prefix: &str| {
        let [x, y] = inputs.map(|input| match input.checked_sub(TABLES.len()) {
            Some(view) => format!("{prefix}{view}"),
            None => TABLES[input].into(),
        });
        shape.replace("{x}", &x).replace("{y}", &y)
    };
    let mut tx = db.begin()?;
    tx.execute(&format!("CREATE OR REPLACE MATERIALIZED VIEW m{place} AS {}", query("m")), ())?;
    tx.execute(&format!("CREATE OR REPLACE VIEW p{place} AS {}", query("p")), ())?;
    tx.execute(&write(random), ())?;
    tx.commit().map(drop)
}

fn write(random: &mut Rng) -> String {
    let (table, k, n) = (TABLES[random.usize(..2)], random.u8(..12), random.u8(..12));
    match random.u8(..4) {
        0 => format!("DELETE FROM {table} WHERE k = {k}"),
        _ if table == "b" => format!("INSERT INTO b VALUES ({k}, {n}), ({n}, {k})"),
        _ => format!("INSERT INTO a VALUES ({k}, {n}) ON CONFLICT (k) DO UPDATE SET n = {n}"),
    }
}

#[track_caller]
fn check(snapshot: &Snapshot, view: usize) -> Vec<String> {
    let [stored, computed] = ["m", "p"]
        .map(|prefix| lines(snapshot.query(&format!("SELECT * FROM {prefix}{view}"), ())));
    assert_eq!(stored, computed, "m{view} at version {}", snapshot.version());
    stored
}

fn live(seed: u64) {
    println!("seed {seed}");
    let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let location =
        format!("{}?sync=none&history=1h&checkpoint_on_close=off", folder.path().display());
    let mut db = database(
        &location,
        "CREATE TABLE a (k INTEGER PRIMARY KEY, n INTEGER); CREATE TABLE b (k INTEGER, n INTEGER)",
    );
    (0..VIEWS).for_each(|place| define(&db, &mut random, place).unwrap());
    let followed = random.usize(..VIEWS);
    let name = format!("m{followed}");
    let follow = |db: &Database| db.subscribe([&name]).consumer("c").with_snapshot();
    let (mut copy, mut subscription) = (Mirror::default(), None::<Subscription>);
    let mut position = None;

    for round in 0..8 {
        let mut snapshots = Vec::new();
        for _ in 0..30 {
            match random.u8(..40) {
                0..2 => match define(&db, &mut random.fork(), random.usize(..VIEWS)) {
                    Err(error) if error.sqlstate() == "2BP01" => {}
                    outcome => outcome.unwrap(),
                },
                2 => run(&db, &format!("REFRESH MATERIALIZED VIEW m{}", random.usize(..VIEWS))),
                3 => _ = db.checkpoint().unwrap(),
                4..6 => snapshots.push(db.snapshot()),
                _ => run(&db, &write(&mut random)),
            }
        }
        for snapshot in snapshots.into_iter().chain([db.snapshot()]) {
            (0..2).for_each(|_| _ = check(&snapshot, random.usize(..VIEWS)));
        }
        // The first rounds have no consumer, so their steps fold commits.
        if round >= 3 {
            let subscription = subscription.get_or_insert_with(|| {
                position.into_iter().fold(follow(&db), |start, at| start.after(at)).start().unwrap()
            });
            for set in subscription.catch_up().map(Result::unwrap) {
                copy.apply(&set);
                if set.begins_snapshot() {
                    set.ack().unwrap();
                } else if random.u8(..6) == 0 {
                    let then = format!("SELECT * FROM p{followed} AS OF VERSION {}", set.version());
                    assert_eq!(copy.lines(&name), query(&db, &then));
                }
            }
            assert_eq!(copy.lines(&name), check(&db.snapshot(), followed));
            position = Subscription::position(subscription);
        }
        if random.u8(..3) == 0 {
            run(&db, &write(&mut random));
            subscription = None;
            db.close().unwrap();
            db = database(&location, "");
        }
    }
    (0..VIEWS).for_each(|view| _ = check(&db.snapshot(), view));
}

#[test]
fn stacks_of_views_agree_with_their_queries_through_replacements_and_restarts() {
    crate::seeds().unwrap_or(0..2).for_each(live);
}

#[test]
fn readers_see_a_diamond_whole_while_writers_run() {
    let db = database(
        "memory://",
        "CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER);
         INSERT INTO account SELECT n, 100 FROM generate_series(0, 19) AS s(n);
         CREATE MATERIALIZED VIEW even AS SELECT 0 AS one, sum(balance) AS total FROM account WHERE id % 2 = 0;
         CREATE MATERIALIZED VIEW odd AS SELECT id, balance FROM account WHERE id % 2 = 1;
         CREATE MATERIALIZED VIEW odds AS SELECT 0 AS one, sum(balance) AS total FROM odd;
         CREATE MATERIALIZED VIEW whole AS SELECT even.total + odds.total AS total FROM even JOIN odds USING (one);
         CREATE MATERIALIZED VIEW stale AS SELECT count(*) FROM odd JOIN account USING (id) WHERE odd.balance <> account.balance",
    );
    std::thread::scope(|scope| {
        let writers = [0, 1].map(|seed| {
            let (db, mut random) = (&db, Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..60 {
                    let sql = "UPDATE account SET balance = balance + CASE id WHEN $1 THEN 7 ELSE -7 END WHERE id IN ($1, $2)";
                    db.execute(sql, (random.i64(0..10) * 2, random.i64(0..10) * 2 + 1)).unwrap();
                }
            })
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            assert_eq!(query(&db, "SELECT * FROM whole, stale"), ["(2000, 0)"]);
            // No step of the top view ever sees one side ahead of the other.
            let mut changes = db.subscribe(["whole", "stale"]).start().unwrap();
            assert_eq!(all(&db, "whole"), ["(2000)"]);
            assert_eq!(commits(&mut changes), Vec::<Vec<String>>::new());
        }
    });
}

#[test]
fn a_stack_of_two_hundred_views_follows_each_commit_and_survives_a_reopen() {
    const TOP: usize = 200;
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), "CREATE TABLE v0 (id INTEGER PRIMARY KEY, n INTEGER)");
    let mut tx = db.begin().unwrap();
    for level in 1..=TOP {
        let sql = format!(
            "CREATE MATERIALIZED VIEW v{level} AS SELECT id, n + 1 AS n FROM v{}",
            level - 1
        );
        tx.execute(&sql, ()).unwrap();
    }
    tx.commit().unwrap();
    let mut changes = db.subscribe(["v200"]).start().unwrap();
    run(&db, "INSERT INTO v0 VALUES (1, 0); UPDATE v0 SET n = 5");
    assert_eq!(
        commits(&mut changes),
        [["Insert v200 (1, 200)"], ["Update v200 (1, 200) -> (1, 205)"]]
    );

    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO v0 VALUES (2, 0)", ()).unwrap();
    assert_eq!(lines(tx.query("SELECT n FROM v30 WHERE id = 2", ())), ["(30)"]);
    let error = tx.query("SELECT * FROM v200", ()).unwrap_err();
    assert!(error.kind() == ErrorKind::Limit && error.to_string().contains("64 levels"), "{error}");
    drop(tx);
    db.close().unwrap();

    let db = database(folder.path(), "UPDATE v0 SET n = 1000");
    assert_eq!(all(&db, "v200"), ["(1, 1200)"]);
    run(&db, "DROP MATERIALIZED VIEW v2 CASCADE; DELETE FROM v0");
    assert!(all(&db, "v1").is_empty());
}

#[test]
fn a_tower_of_diamonds_is_kept_current_and_refuses_to_be_written_out() {
    let db = database("memory://", "CREATE TABLE v0 (id INTEGER PRIMARY KEY, n INTEGER)");
    for level in 1..=40 {
        let under = format!("v{}", level - 1);
        run(
            &db,
            &format!(
                "CREATE MATERIALIZED VIEW v{level} AS SELECT id, x.n + y.n AS n FROM {under} x JOIN {under} y USING (id)"
            ),
        );
    }
    run(&db, "INSERT INTO v0 VALUES (1, 1)");
    assert_eq!(all(&db, "v40"), [format!("(1, {})", 1_u64 << 40)]);
    let mut tx = db.begin().unwrap();
    tx.execute("UPDATE v0 SET n = 2", ()).unwrap();
    assert_eq!(lines(tx.query("SELECT n FROM v4", ())), ["(32)"]);
    assert_eq!(tx.query("SELECT * FROM v40", ()).unwrap_err().kind(), ErrorKind::Limit);
}

#[test]
fn a_replacement_gives_consumers_the_difference_in_one_commit_also_after_replay() {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?checkpoint_on_close=off", folder.path().display());
    let db = database(
        &location,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3);
         CREATE MATERIALIZED VIEW v AS SELECT id, n FROM t WHERE id < 3;
         CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM v",
    );
    let follow = |db: &Database| db.subscribe(["v", "total"]).consumer("c").start().unwrap();
    let mut changes = follow(&db);
    db.checkpoint().unwrap();
    let replace = "CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT";
    run(
        &db,
        &format!(
            "{replace} id, n * n AS n FROM t;
             REFRESH MATERIALIZED VIEW v;
             {replace} id + 0 AS id, n * n AS n FROM t WHERE id > 1;
             {replace} n * n AS n, 'x' AS tag FROM t WHERE id > 1;
             DELETE FROM t WHERE id = 2"
        ),
    );
    let expected = [
        &["Alter v", "Insert v (3, 9)", "Update total (3) -> (14)", "Update v (2, 2) -> (2, 4)"][..],
        // Only the key is another.
        &["Alter v", "Alter v", "Delete v (1, 1)", "Update total (14) -> (13)"],
        // The columns are others, and the view on it sees no change.
        &["Alter v", "Insert v (4, x)", "Insert v (9, x)", "Truncate v"],
        &["Delete v (4, x)", "Update total (13) -> (9)"],
    ];
    assert_eq!(commits(&mut changes), expected);
    drop(changes);
    db.close().unwrap();
    for _replayed_then_read_from_its_log in 0..2 {
        let db = Database::open(folder.path()).unwrap();
        assert_eq!(commits(&mut follow(&db)), expected);
        db.close().unwrap();
    }
}

#[test]
fn a_view_is_not_planned_on_a_query_that_another_transaction_has_replaced() {
    let db = database(
        "memory://",
        "CREATE TABLE t (a INTEGER, b INTEGER); CREATE MATERIALIZED VIEW v AS SELECT a, b FROM t",
    );
    let statements = [
        "CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT a FROM t",
        "CREATE MATERIALIZED VIEW w AS SELECT b FROM v",
    ];
    for winner in [1, 0] {
        let mut loser = db.begin().unwrap();
        loser.execute(statements[1 - winner], ()).unwrap();
        run(&db, statements[winner]);
        assert_eq!(loser.commit().unwrap_err().kind(), ErrorKind::Conflict);
        run(&db, "DROP MATERIALIZED VIEW IF EXISTS w");
    }
}

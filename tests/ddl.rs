//! CREATE, ALTER, DROP and TRUNCATE.

use freshetdb::Database;
use tempfile::tempdir;

use crate::{database, query, run, sqlstate};

crate::scripts::scripts!("ddl":
    bound_views columns constraints create_table drop indexes plain_views schemas transactions);

#[test]
fn only_the_query_of_a_new_table_takes_parameters() {
    let db =
        database("memory://", "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (1), (2), (3)");
    let copy = "CREATE TABLE u AS SELECT n, $2 AS tag FROM t WHERE n > $1";
    assert_eq!(db.execute(copy, (1, "it's")).unwrap(), 2);
    assert_eq!(query(&db, "SELECT * FROM u"), ["(2, it's)", "(3, it's)"]);
    for sql in [
        "CREATE VIEW v AS SELECT n FROM t WHERE n > $1",
        "CREATE TABLE v (n INTEGER DEFAULT $1)",
        "ALTER TABLE t ADD CHECK (n > $1)",
    ] {
        assert_eq!(sqlstate(db.execute(sql, (1,))), "0A000", "{sql}");
    }
}

#[test]
fn the_past_has_its_own_names_columns_and_views() {
    let db = database(
        "memory://?history=3600",
        "CREATE SCHEMA shop;
         CREATE TABLE shop.t (a INTEGER, b TEXT);
         INSERT INTO shop.t VALUES (1, 'x');
         CREATE VIEW shop.v AS SELECT a FROM shop.t;
         ALTER TABLE shop.t RENAME a TO n",
    );
    let then = db.version();
    run(
        &db,
        "ALTER TABLE shop.t DROP b, ADD c INTEGER;
         CREATE OR REPLACE VIEW shop.v AS SELECT n + 10 AS a FROM shop.t;
         TRUNCATE shop.t;
         ALTER SCHEMA shop RENAME TO store",
    );
    let past = |sql: &str| query(&db, &format!("{sql} AS OF VERSION {then}"));
    assert_eq!(past("SELECT n, shop.t.b FROM shop.t"), ["(1, x)"]);
    assert_eq!(past("SELECT * FROM shop.v"), ["(1)"]);
    run(&db, &format!("CREATE TABLE back AS SELECT * FROM shop.t AS OF VERSION {then} WITH DATA"));
    assert_eq!(query(&db, "SELECT n, b FROM back"), ["(1, x)"]);
}

#[test]
fn of_two_transactions_that_cannot_both_hold_the_second_conflicts() {
    for (first, second) in [
        ("ALTER TABLE t DROP b", "CREATE VIEW w AS SELECT b FROM t"),
        ("ALTER TABLE t DROP CONSTRAINT t_pkey", "CREATE TABLE w (id INTEGER REFERENCES t)"),
        ("ALTER TABLE t ALTER b TYPE TEXT", "INSERT INTO t VALUES (2, 1, 1)"),
        ("ALTER TABLE t ALTER b SET NOT NULL", "INSERT INTO t VALUES (2, 1, NULL)"),
        ("ALTER TABLE t ADD c INTEGER", "ALTER TABLE t ADD d INTEGER"),
        ("CREATE UNIQUE INDEX ON t (b)", "INSERT INTO t VALUES (2, 1, 1)"),
        ("CREATE INDEX i ON t (b)", "CREATE TABLE w (a INTEGER CONSTRAINT i UNIQUE)"),
        ("DROP SCHEMA s", "CREATE TABLE s.w (a INTEGER)"),
        (
            "CREATE OR REPLACE VIEW v AS SELECT a AS id, a FROM t",
            "CREATE MATERIALIZED VIEW w AS SELECT * FROM v",
        ),
    ] {
        for (winner, loser) in [(first, second), (second, first)] {
            let db = database(
                "memory://",
                "CREATE SCHEMA s;
                 CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER, b INTEGER);
                 INSERT INTO t VALUES (1, 1, 1);
                 CREATE VIEW v AS SELECT id, a FROM t",
            );
            let mut slow = db.begin().unwrap();
            slow.execute(loser, ()).unwrap();
            run(&db, winner);
            let state = slow.commit().err().map(|error| error.sqlstate());
            assert_eq!(state, Some("40001"), "{loser} after {winner}");
        }
    }
}

/// Stacks views until one is refused. Returns how many there are, the last of which can be read.
fn stack_views(select: impl Fn(&str) -> String) -> usize {
    let db = database("memory://", "CREATE TABLE v0 (n FLOAT); INSERT INTO v0 VALUES (0)");
    for count in 0..1000 {
        let sql = format!("CREATE VIEW v{} AS {}", count + 1, select(&format!("v{count}")));
        if let Err(error) = db.execute(&sql, ()) {
            assert_eq!(error.sqlstate(), "54000", "{error}");
            assert_eq!(query(&db, &format!("SELECT max(n) FROM v{count}")), ["(0)"]);
            return count;
        }
    }
    panic!("no view was refused")
}

#[test]
fn a_stack_of_views_is_refused_before_it_is_too_deep_or_too_large() {
    assert_eq!(stack_views(|below| format!("SELECT n FROM {below}")), 64);
    assert!(stack_views(|v| format!("SELECT n FROM {v} UNION ALL SELECT n FROM {v}")) >= 6);
    assert!(stack_views(|below| format!("SELECT n{} AS n FROM {below}", " * 2".repeat(200))) >= 2);
}

#[test]
fn a_table_has_at_most_1600_columns() {
    let columns: Vec<_> = (0..1600).map(|place| format!("c{place} INTEGER")).collect();
    let db = database("memory://", &format!("CREATE TABLE t ({})", columns.join(", ")));
    assert_eq!(sqlstate(db.execute("ALTER TABLE t ADD more INTEGER", ())), "54000");
    run(&db, "ALTER TABLE t ADD more INTEGER, DROP c0");
}

#[test]
fn a_statement_that_is_cut_short_anywhere_is_an_error_or_a_statement() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER PRIMARY KEY, b TEXT)");
    for sql in [
        "CREATE TABLE u ( a INTEGER GENERATED ALWAYS AS IDENTITY ( START WITH - 2 ) , b TEXT \
         DEFAULT 'x' NOT NULL , CONSTRAINT c FOREIGN KEY ( a ) REFERENCES t ( a ) ON DELETE SET \
         NULL , TRANSITIONS ( b : 'x' -> ( 'y' , 'z' ) ) ) IMMUTABLE WITH ( checksum = 'xxh3' )",
        "CREATE UNIQUE INDEX IF NOT EXISTS i ON t USING hash ( b DESC NULLS FIRST , a )",
        "CREATE OR REPLACE VIEW v ( x ) AS SELECT a FROM t",
        "ALTER TABLE IF EXISTS t ALTER COLUMN b SET DATA TYPE TEXT USING b , ADD CHECK ( a > 0 )",
        "DROP COLUMNAR INDEX IF EXISTS ON t ( b ) CASCADE",
        "TRUNCATE TABLE ONLY t RESTART IDENTITY CASCADE",
    ] {
        for (end, _) in sql.match_indices(' ') {
            if let Err(error) = db.begin().unwrap().execute(&sql[..end], ()) {
                assert!(error.sqlstate().starts_with("42"), "{}: {error:?}", &sql[..end]);
            }
        }
        db.begin().unwrap().execute(sql, ()).unwrap();
    }
}

/// The same rows go to a table that is altered all the while and to one that never is.
#[test]
fn views_equal_those_of_a_table_that_is_never_altered() {
    const QUERIES: [&str; 3] = [
        "SELECT g, sum(n), count(*) FROM {} GROUP BY g",
        "SELECT a.g, b.n FROM {} a JOIN {} b ON a.g = b.n",
        "SELECT DISTINCT n FROM {} WHERE g IS NULL OR g < 2",
    ];
    for seed in 0..3 {
        let (mut random, folder) = (fastrand::Rng::with_seed(seed), tempdir().unwrap());
        let location = format!("{}?sync=none", folder.path().display());
        let mut db = database(
            &location,
            "CREATE TABLE fixed (g INTEGER, n INTEGER);
             CREATE TABLE t (x INTEGER, g INTEGER NOT NULL, n INTEGER)",
        );
        for (number, sql) in QUERIES.iter().enumerate() {
            let sql = sql.replace("{}", "t");
            run(&db, &format!("CREATE VIEW p{number} AS {sql}"));
            run(&db, &format!("CREATE MATERIALIZED VIEW m{number} AS {sql}"));
            run(&db, &format!("CREATE MATERIALIZED VIEW mp{number} AS SELECT * FROM p{number}"));
        }
        run(&db, "ALTER TABLE t ALTER g DROP NOT NULL");
        let (mut table, mut used) = ("t".to_owned(), ["g", "n"].map(String::from));
        let mut spare = vec!["x".to_owned()];
        for step in 0..25 {
            let mut pool =
                ["g", "n", "x"].map(String::from).into_iter().chain([format!("c{step}")]);
            let free = pool.find(|name| !used.contains(name) && !spare.contains(name)).unwrap();
            let before = table.clone();
            let action = match random.u8(..7) {
                0 if let Some(column) = spare.pop() => format!("DROP {column}"),
                1 if let Some(column) = spare.last() => {
                    format!("ALTER {column} DROP DEFAULT, ALTER {column} TYPE TEXT USING 'x'")
                }
                2 | 3 => {
                    let old = std::mem::replace(&mut used[random.usize(..2)], free.clone());
                    format!("RENAME {old} TO {free}")
                }
                4 => {
                    table = format!("t{step}");
                    format!("RENAME TO {table}")
                }
                _ => {
                    spare.push(free.clone());
                    let default = ["NULL", "7", "random()"][random.usize(..3)];
                    format!("ADD {free} FLOAT DEFAULT {default}")
                }
            };
            let mut transaction = db.begin().unwrap();
            transaction.execute(&format!("ALTER TABLE {before} {action}"), ()).unwrap();
            let (row, gone) = ((random.i64(0..4), random.i64(0..4)), random.i64(0..12));
            for (table, [g, n]) in
                [("fixed", ["g", "n"]), (&table, [&used[0], &used[1]].map(|c| &**c))]
            {
                let insert = format!("INSERT INTO {table} ({g}, {n}) VALUES (nullif($1, 3), $2)");
                transaction.execute(&insert, row).unwrap();
                transaction
                    .execute(&format!("DELETE FROM {table} WHERE {n} = $1"), (gone,))
                    .unwrap();
            }
            transaction.commit().unwrap();
            if random.u8(..6) == 0 {
                db.close().unwrap();
                db = Database::open(&location).unwrap();
            }
            let number = step % QUERIES.len();
            let expected = query(&db, &QUERIES[number].replace("{}", "fixed"));
            for kind in ["p", "m", "mp"] {
                let found = query(&db, &format!("SELECT * FROM {kind}{number}"));
                assert_eq!(found, expected, "seed {seed}, step {step}, {kind}{number}, {action}");
            }
        }
    }
}

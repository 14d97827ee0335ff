//! The same writes, DDL and queries on a database with the cache and on one without.

use fastrand::Rng;
use freshetdb::{Database, Outcome, Result, Rows, Snapshot};

use crate::database;

const SCHEMA: &str = "
    CREATE TABLE t (id SERIAL PRIMARY KEY, a INTEGER, b TEXT, c FLOAT);
    CREATE TABLE u (id SERIAL PRIMARY KEY, a INTEGER, b TEXT, c FLOAT);
    CREATE MATERIALIZED VIEW m AS SELECT id, a, b, c FROM t WHERE a <> 2;
    CREATE VIEW p AS SELECT id, a, b, c FROM u WHERE a IN (SELECT a FROM m)";

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn value(rng: &mut Rng, column: &str) -> &'static str {
    match column {
        _ if rng.u8(..8) == 0 => "NULL",
        "a" => pick(rng, &["0", "1", "2", "3", "4"]),
        "b" => pick(rng, &["''", "'x'", "'xx'", "'y'"]),
        _ => pick(rng, &["-1.5", "'-0'::FLOAT", "0.0", "2.5", "'NaN'::FLOAT"]),
    }
}

fn term(rng: &mut Rng) -> String {
    let column = pick(rng, &["a", "a", "a", "b", "c"]);
    let [x, y, z] = [(); 3].map(|()| value(rng, column));
    match rng.u8(..12) {
        0 => format!("{column} IS {}NULL", pick(rng, &["", "NOT "])),
        1 => format!("{column} IN ({x}, {y}, {z})"),
        2 => format!("{column} BETWEEN {x} AND {y}"),
        3 => {
            pick(rng, &["id % 2 = 0", "b LIKE '%x'", "b LIKE 'x_'", "a IN (SELECT max(a) FROM u)"])
                .into()
        }
        _ => format!("{column} {} {x}", pick(rng, &["=", "<>", "<", "<=", ">", ">="])),
    }
}

/// Often one that has been asked, as it was or with one more term.
fn question(rng: &mut Rng, asked: &mut Vec<String>) -> String {
    let recent = &asked[asked.len().saturating_sub(6)..];
    let rows = match (rng.u8(..3), rng.choice(recent)) {
        (0, Some(rows)) => rows.clone(),
        (1, Some(rows)) => format!("{rows} AND {}", term(rng)),
        _ => format!("{} WHERE {}", pick(rng, &["t", "t", "u", "m", "p"]), term(rng)),
    };
    asked.push(rows.clone());
    let columns =
        pick(rng, &["*", "*", "*", "*", "a, b", "c AS a, id", "count(*), sum(a)", "DISTINCT b"]);
    format!("SELECT {columns} FROM {rows}")
}

fn change(rng: &mut Rng) -> Vec<String> {
    let table = pick(rng, &["t", "u"]);
    let row = |rng: &mut Rng| format!("({})", ["a", "b", "c"].map(|c| value(rng, c)).join(", "));
    let script = match rng.u8(..24) {
        0..8 => {
            format!("INSERT INTO {table} (a, b, c) VALUES {}, {}, {}", row(rng), row(rng), row(rng))
        }
        8..11 => format!("UPDATE {table} SET a = {} WHERE {}", value(rng, "a"), term(rng)),
        11..13 => format!("DELETE FROM {table} WHERE {} AND {}", term(rng), term(rng)),
        13 => {
            "ALTER TABLE t RENAME TO x; ALTER TABLE u RENAME TO t; ALTER TABLE x RENAME TO u".into()
        }
        14 => {
            format!("ALTER TABLE {table} ADD COLUMN IF NOT EXISTS d INTEGER DEFAULT {}", rng.u8(..))
        }
        15 => format!("ALTER TABLE {table} DROP COLUMN IF EXISTS d"),
        16 => format!("CREATE INDEX ON {table} ({})", pick(rng, &["a", "b, a", "c DESC"])),
        17 => pick(rng, &["CHECKPOINT", "VACUUM", "TRUNCATE u"]).into(),
        18 => format!(
            "CREATE OR REPLACE VIEW p AS SELECT id, a, b, c FROM {table} WHERE {}",
            term(rng)
        ),
        19 => pick(rng, &["BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ"]).into(),
        _ => pick(rng, &["COMMIT", "COMMIT", "ROLLBACK"]).into(),
    };
    script.split("; ").map(String::from).collect()
}

/// The columns and the sorted rows, or the SQLSTATE.
fn seen(rows: Result<Rows>) -> Result<(String, Vec<String>), &'static str> {
    let rows = rows.map_err(|error| error.sqlstate())?;
    Ok((format!("{:?}", rows.columns()), crate::lines(Ok(rows))))
}

fn compare(seed: u64, steps: usize) {
    let (mut rng, folders) = (Rng::with_seed(seed), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let dbs = [(0, "on"), (1, "off")].map(|(place, switch)| {
        let folder = folders[place].path().display();
        database(format!("{folder}?sync=none&query_cache_enabled={switch}"), SCHEMA)
    });
    let mut sessions = dbs.each_ref().map(Database::session);
    let mut snapshots: Vec<[Snapshot; 2]> = vec![dbs.each_ref().map(Database::snapshot)];
    let (mut asked, mut with_rows) = (Vec::new(), 0);
    for step in 0..steps {
        if step < 20 || rng.u8(..6) == 0 {
            for sql in change(&mut rng) {
                let [with, without] = sessions.each_mut().map(|session| {
                    session.run(&sql, ()).map(drop).map_err(|error| error.sqlstate())
                });
                assert_eq!(with, without, "seed {seed}, step {step}: {sql}");
            }
            snapshots.push(dbs.each_ref().map(Database::snapshot));
            snapshots.drain(..snapshots.len().saturating_sub(4));
            continue;
        }
        let sql = question(&mut rng, &mut asked);
        let [with, without] = match rng.u8(..4) {
            0 => rng.choice(&snapshots).unwrap().each_ref().map(|old| seen(old.query(&sql, ()))),
            1 => dbs.each_ref().map(|db| seen(db.query(&sql, ()))),
            _ => sessions.each_mut().map(|session| {
                seen(session.run(&sql, ()).map(|outcome| match outcome {
                    Outcome::Rows(rows) => rows,
                    other => panic!("{other:?}"),
                }))
            }),
        };
        assert_eq!(with, without, "seed {seed}, step {step}: {sql}");
        with_rows += usize::from(with.is_ok_and(|(_, rows)| !rows.is_empty()));
    }
    let [on, off] = dbs.each_ref().map(|db| db.cache_stats().unwrap());
    assert!(
        on.hits >= 5 && on.wider_hits >= 10 && with_rows > steps / 4,
        "seed {seed}: {on:?}, {with_rows}"
    );
    assert_eq!(off.hits + off.wider_hits + off.misses, 0);
}

#[test]
fn a_random_mix_gives_the_same_answers_with_the_cache_as_without() {
    crate::seeds().unwrap_or(0..2).for_each(|seed| compare(seed, 500));
}

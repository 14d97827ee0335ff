//! Random writes to small tables, with NULLs, duplicates, checkpoints and reopens. After each
//! commit, every view must give what its query does: the same rows, or an error.

use fastrand::Rng;
use freshetdb::{Database, ErrorKind, Result, Rows};

use crate::{database, lines, run};

pub const TABLES: &str = "
    CREATE TABLE a (id INTEGER PRIMARY KEY, k INTEGER, x INTEGER, s TEXT);
    CREATE TABLE b (k INTEGER, y INTEGER, z INTEGER, f FLOAT)";

fn choose(random: &mut Rng, values: &[&str]) -> String {
    if random.u8(..8) == 0 { "NULL" } else { values[random.usize(..values.len())] }.into()
}

fn write(random: &mut Rng) -> String {
    let [k, x, z] =
        [4, 7, 7].map(|end| choose(random, &["0", "1", "2", "3", "4", "5", "6"][..end]));
    let s = choose(random, &["''", "'a'", "'a text too long for a short key'"]);
    let f = choose(random, &["0.0", "'-0'", "1.5", "3.0", "'NaN'", "'-Infinity'"]);
    let id = random.u8(..12);
    match random.u8(..30) {
        0..8 => format!(
            "INSERT INTO a VALUES ({id}, {k}, {x}, {s})
             ON CONFLICT (id) DO UPDATE SET k = excluded.k, x = excluded.x, s = excluded.s"
        ),
        8..11 => format!("DELETE FROM a WHERE id = {id} OR x IS NOT DISTINCT FROM {x}"),
        11..13 => format!("UPDATE a SET x = (x + 1) % 7 WHERE k = {k}"),
        13..20 => format!("INSERT INTO b VALUES ({k}, {x}, {z}, {f})"),
        20..22 => format!("INSERT INTO b VALUES ({k}, {x}, {z}, {f}), ({k}, {x}, {z}, {f})"),
        22..25 => format!("DELETE FROM b WHERE y IS NOT DISTINCT FROM {x} OR z = {z}"),
        25 => "DELETE FROM b WHERE y IS NULL".into(),
        26..29 => format!("UPDATE b SET y = {x}, k = {k} WHERE z = {z}"),
        _ => format!("DELETE FROM {}", ["a", "b"][random.usize(..2)]),
    }
}

/// The rows, or nothing for an error in the data.
fn answer(rows: Result<Rows>) -> Option<Vec<String>> {
    match rows {
        Err(error) if error.kind() == ErrorKind::Data || error.sqlstate() == "21000" => None,
        rows => Some(lines(rows)),
    }
}

fn history(seed: u64, views: &[&str]) {
    println!("seed {seed}");
    let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let location = format!("{}?sync=none", folder.path().display());
    let mut db = database(&location, TABLES);
    let create = |db: &Database, place: usize| {
        run(db, &format!("CREATE MATERIALIZED VIEW v{place} AS {}", views[place]))
    };
    // Half of the views start empty, and the others are filled.
    let starts: Vec<_> = views.iter().map(|_| random.usize(..2) * 8).collect();
    for commit in 0..30 {
        (0..views.len()).filter(|&place| starts[place] == commit).for_each(|at| create(&db, at));
        let mut tx = db.begin().unwrap();
        for _ in 0..random.usize(1..5) {
            let sql = write(&mut random);
            println!("{sql};");
            tx.execute(&sql, ()).unwrap();
        }
        tx.commit().unwrap();
        match random.u8(..10) {
            0 | 1 => _ = db.checkpoint().unwrap(),
            2 => {
                db.close().unwrap();
                db = database(&location, "");
            }
            _ => {}
        }
        for (place, sql) in views.iter().enumerate().filter(|&(at, _)| starts[at] <= commit) {
            let stored = answer(db.query(&format!("SELECT * FROM v{place}"), ()));
            assert_eq!(stored, answer(db.query(sql, ())), "seed {seed}, commit {commit}: {sql}");
        }
    }
}

/// Checks views over `a (id, k, x, s)` and `b (k, y, z, f)`.
pub fn check(views: &[&str]) {
    crate::seeds().unwrap_or(0..1).for_each(|seed| history(seed, views));
}

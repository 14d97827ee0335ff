//! Random writes, rollbacks, checkpoints and restarts. Each view must equal its query, the table
//! must equal a model, and a consumer's copy must equal them all.
//!
//! `FRESHET_SEEDS=100..200 cargo test random` runs other seeds.

use std::collections::BTreeMap;

use fastrand::Rng;
use freshetdb::{
    ColumnarBuffer, Database, ErrorKind, Result, Rows, Snapshot, SqlType, Transaction, Value,
};

use crate::mirror::Mirror;
use crate::{lines, run};

const TABLES: &str = "
    CREATE TABLE item (id INTEGER PRIMARY KEY, kind TEXT, n INTEGER, x FLOAT);
    CREATE TABLE kind (name TEXT PRIMARY KEY, rank INTEGER);
    CREATE TABLE tag (n INTEGER, flag BOOLEAN)";

const VIEWS: [&str; 16] = [
    "SELECT id, n * 2 + 1 AS m, upper(kind) FROM item WHERE n > 0 OR kind IS NULL",
    "SELECT kind, n % 3 AS r FROM item",
    "SELECT kind, count(*), count(n) AS c, sum(n), avg(n), min(x), max(x) FROM item GROUP BY kind",
    "SELECT count(*), sum(x), avg(x), min(kind), max(n) FROM item",
    "SELECT rank, count(*), sum(x), max(kind) FROM item JOIN kind ON kind = name GROUP BY rank",
    "SELECT id, rank FROM item JOIN kind ON kind = name AND n > rank",
    "SELECT a.id, b.id AS other FROM item a JOIN item b ON a.n = b.id",
    "SELECT flag, rank FROM tag JOIN item USING (n) JOIN kind ON kind = name",
    "SELECT n, 12 / n AS q FROM tag",
    "SELECT c, count(*) FROM (SELECT kind, count(*) AS c FROM item GROUP BY kind) s GROUP BY c HAVING c > 1",
    "SELECT DISTINCT x, kind FROM item WHERE n <> 0 AND 6 / n > 1",
    "SELECT flag, rank, count(*) FILTER (WHERE n < rank) FROM tag, kind GROUP BY flag, rank",
    "SELECT sum(n) FROM tag GROUP BY flag",
    "SELECT name, top, id FROM kind JOIN (SELECT kind, max(n) AS top FROM item GROUP BY kind) s ON s.kind = name
     JOIN item ON item.kind = name AND n = top",
    "SELECT id FROM item JOIN kind ON kind = name",
    "SELECT DISTINCT flag FROM tag JOIN item ON tag.n = item.n",
];

const IDS: i64 = 40;

/// The rows of `item`, by id.
type Model = BTreeMap<i64, Vec<Value>>;

fn maybe(random: &mut Rng, value: impl Into<Value>) -> Value {
    if random.u8(..7) == 0 { Value::Null } else { value.into() }
}

fn kind(random: &mut Rng) -> Value {
    ["a", "b", "", "a name too long for a short key"][random.usize(..4)].into()
}

fn item(random: &mut Rng, id: i64) -> Vec<Value> {
    let floats = [0.1, -2.5, 1e30, 3e-7, 0.0, -0.0, 7.0, 0.1, 0.3, f64::INFINITY, f64::NAN];
    let (kind, n, x) = (kind(random), random.i64(-3..9), floats[random.usize(..floats.len())]);
    vec![id.into(), maybe(random, kind), maybe(random, n), maybe(random, x)]
}

/// One write to `item`, and the same to its model.
fn write_item(random: &mut Rng, tx: &mut Transaction, model: &mut Model) -> Result<()> {
    let (id, count) =
        (random.i64(0..IDS), if random.bool() { random.usize(..4) } else { random.usize(..25) });
    let row = item(random, id);
    let ids: Vec<_> = (0..count).map(|_| random.i64(0..IDS)).collect();
    let rows: Vec<_> = ids.iter().map(|&id| item(random, id)).collect();
    let mut buffer =
        ColumnarBuffer::new([SqlType::Integer, SqlType::Text, SqlType::Integer, SqlType::Float]);
    rows.iter().for_each(|row| buffer.push(row.clone()).unwrap());
    let batch = buffer.to_batch(["id", "kind", "n", "x"])?;
    match random.u8(..9) {
        0 | 1 => {
            let inserted = tx.execute("INSERT INTO item VALUES ($1, $2, $3, $4)", row.clone());
            assert_eq!(inserted.is_err(), model.insert(id, row).is_some());
            inserted?;
        }
        2 => {
            let updated =
                tx.execute("UPDATE item SET kind = $2, n = $3, x = $4 WHERE id = $1", row.clone())?;
            assert_eq!(
                updated,
                model.get_mut(&id).map(|held| *held = row).into_iter().count() as u64
            );
        }
        3 => {
            let deleted = tx.execute(&format!("DELETE FROM item WHERE id = {id}"), ())?;
            assert_eq!(deleted, u64::from(model.remove(&id).is_some()));
        }
        4 | 5 => {
            tx.upsert("item", &batch)?;
            model.extend(ids.into_iter().zip(rows));
        }
        6 => {
            let deleted = tx.delete("item", &batch)?;
            assert_eq!(deleted, ids.iter().filter_map(|id| model.remove(id)).count() as u64);
        }
        7 => {
            tx.execute("UPDATE item SET id = ($1 - id + $2) % $2", (id, IDS))?;
            let moved = std::mem::take(model).into_iter().map(|(old, mut row)| {
                let new = (id - old + IDS) % IDS;
                row[0] = new.into();
                (new, row)
            });
            model.extend(moved);
        }
        _ => {
            tx.execute("DELETE FROM item WHERE kind = $1", (&row[1],))?;
            model.retain(|_, held| held[1].is_null() || held[1] != row[1]);
        }
    }
    Ok(())
}

fn write_other(random: &mut Rng, tx: &mut Transaction) -> Result<u64> {
    let (name, number, flag) = (kind(random), random.i64(0..7), random.bool());
    let (n, flag) = (maybe(random, number), maybe(random, flag));
    match random.u8(..7) {
        0 => tx.execute("INSERT INTO kind VALUES ($1, $2)", (name, n)),
        1 => tx.execute("UPDATE kind SET rank = $2 WHERE name = $1", (name, n)),
        2 => tx.execute("DELETE FROM kind WHERE name = $1 AND rank < 3", (name,)),
        3 | 4 => tx.execute("INSERT INTO tag VALUES ($1, $2), ($1, $2), (3, true)", (n, flag)),
        5 => tx.execute("UPDATE tag SET n = n - 1 WHERE flag AND n >= $1", (number,)),
        _ => tx.execute("DELETE FROM tag WHERE n IS NULL OR n IN (0, $1)", (number,)),
    }
}

fn transaction(random: &mut Rng, db: &Database, model: &mut Model, views: &[usize]) {
    let (mut tx, mut draft) = (db.begin().unwrap(), model.clone());
    for _ in 0..random.usize(1..5) {
        let written = match random.u8(..3) {
            0 => write_other(random, &mut tx).map(drop),
            _ => write_item(random, &mut tx, &mut draft),
        };
        if let Err(error) = written {
            assert_eq!(error.kind(), ErrorKind::Constraint, "{error}");
            assert_eq!(crate::sqlstate(tx.commit()), "25P02");
            return;
        }
    }
    if let Some(&view) = random.choice(views).filter(|&&view| view != 8 && random.u8(..10) == 0) {
        assert_eq!(lines(tx.query("SELECT * FROM item", ())), model_lines(&draft));
        assert_eq!(
            answer(tx.query(&format!("SELECT * FROM v{view}"), ())),
            answer(tx.query(VIEWS[view], ()))
        );
    }
    if random.u8(..6) > 0 {
        tx.commit().unwrap();
        *model = draft;
    }
}

fn model_lines(model: &Model) -> Vec<String> {
    let line = |row: &Vec<Value>| {
        format!("({})", Vec::from_iter(row.iter().map(Value::to_string)).join(", "))
    };
    let mut lines: Vec<_> = model.values().map(line).collect();
    lines.sort();
    lines
}

/// The rows, or the SQLSTATE of an error in the data.
fn answer(rows: Result<Rows>) -> Result<Vec<String>, &'static str> {
    match rows {
        Err(error) if error.kind() == ErrorKind::Data => Err(error.sqlstate()),
        rows => Ok(lines(rows)),
    }
}

fn check(snapshot: &Snapshot, model: &Model, views: &[usize]) {
    assert_eq!(lines(snapshot.query("SELECT * FROM item", ())), model_lines(model));
    for &view in views {
        let stored = answer(snapshot.query(&format!("SELECT * FROM v{view}"), ()));
        assert_eq!(
            stored,
            answer(snapshot.query(VIEWS[view], ())),
            "{} at {}",
            VIEWS[view],
            snapshot.version()
        );
    }
}

fn history(seed: u64) {
    println!("seed {seed}");
    let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let open = |random: &mut Rng| {
        let (sync, close) =
            (["none", "normal", "full"][random.usize(..3)], ["on", "off"][random.usize(..2)]);
        let options = format!(
            "sync={sync}&checkpoint_on_close={close}&wal_file_size={}&query_cache_enabled=off",
            512 << random.u8(..8)
        );
        Database::open(format!("{}?{options}", folder.path().display())).unwrap()
    };
    let create = |db: &Database, view: usize| {
        run(db, &format!("CREATE MATERIALIZED VIEW v{view} AS {}", VIEWS[view]))
    };

    // Some views are followed from the start. The others come and go, and may fold their steps.
    let mut db = open(&mut random);
    run(&db, TABLES);
    let (followed, others): (Vec<_>, Vec<_>) = (0..VIEWS.len()).partition(|_| random.bool());
    followed.iter().for_each(|&view| create(&db, view));
    let names: Vec<_> = followed
        .iter()
        .map(|view| format!("v{view}"))
        .chain(["item", "tag"].map(String::from))
        .collect();
    let subscribe =
        |db: &Database| db.subscribe(&names).consumer("copy").with_snapshot().start().unwrap();
    let (mut subscription, mut views, mut model) = (subscribe(&db), followed.clone(), Model::new());
    let (mut copy, mut acknowledged, mut held) = (Mirror::default(), Mirror::default(), Vec::new());

    for _ in 0..160 {
        transaction(&mut random, &db, &mut model, &views);
        match random.u8(..40) {
            0..4 => held.push((db.snapshot(), model.clone(), views.clone())),
            4..6 => {
                held.drain(..).for_each(|(snapshot, model, views)| check(&snapshot, &model, &views))
            }
            6..9 => _ = db.checkpoint().unwrap(),
            9..13 => {
                let Some(&view) = random.choice(&others) else { continue };
                if views.extract_if(.., |held| *held == view).count() > 0 {
                    run(&db, &format!("DROP MATERIALIZED VIEW v{view}"));
                } else {
                    create(&db, view);
                    views.push(view);
                }
            }
            13..16 => {
                held.drain(..)
                    .for_each(|(snapshot, model, views)| check(&snapshot, &model, &views));
                db.close().unwrap();
                db = open(&mut random);
                (subscription, copy) = (subscribe(&db), acknowledged.clone());
            }
            16..20 => {
                if let Some(last) = copy.catch_up(&mut subscription).filter(|_| random.bool()) {
                    last.ack().unwrap();
                    acknowledged = copy.clone();
                }
                for name in &names {
                    let copied = if copy.fails(name) { Err("22012") } else { Ok(copy.lines(name)) };
                    assert_eq!(
                        copied,
                        answer(db.query(&format!("SELECT * FROM {name}"), ())),
                        "{name}"
                    );
                }
            }
            _ => {}
        }
    }
    check(&db.snapshot(), &model, &views);
    copy.catch_up(&mut subscription);
    assert_eq!(copy.lines("item"), model_lines(&model));
}

#[test]
fn views_equal_their_queries_and_a_consumer_equals_the_tables() {
    crate::seeds().unwrap_or(0..4).for_each(history);
}

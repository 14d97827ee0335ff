//! ALTER TABLE in the store: old rows, old readers, savepoints, views, consumers and restarts.

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;
use freshetdb::{Database, Options, Outcome, Session, Version};
use tempfile::tempdir;

use crate::mirror::Mirror;
use crate::{database, lines, query, run, sqlstate};

/// A table whose first columns are `id` and `n`, and whose others come, go and change.
#[derive(Clone, Default)]
pub struct Altered {
    name: usize,
    /// The number in the name of each other column, and its default.
    columns: Vec<(usize, Option<i64>)>,
    rows: BTreeMap<i64, (i64, Vec<Option<i64>>)>,
    has_key: bool,
    indexes: Vec<(usize, usize)>,
    /// The last number that was used in a name.
    names: usize,
}

const IDS: i64 = 24;

fn text(value: Option<i64>) -> String {
    value.map_or("NULL".into(), |value| value.to_string())
}

impl Altered {
    pub const SCHEMA: [&str; 2] = [
        "CREATE TABLE t0 (id INTEGER NOT NULL, n INTEGER)",
        "CREATE MATERIALIZED VIEW tally AS SELECT count(*), sum(n) FROM t0",
    ];

    pub fn name(&self) -> String {
        format!("t{}", self.name)
    }

    fn header(&self) -> Vec<String> {
        let others = self.columns.iter().map(|(name, _)| format!("c{name}"));
        ["id".into(), "n".into()].into_iter().chain(others).collect()
    }

    fn line(&self, id: i64) -> Option<String> {
        let (n, others) = self.rows.get(&id)?;
        Some(format!(
            "({id}, {n}{})",
            String::from_iter(others.iter().map(|&v| format!(", {}", text(v))))
        ))
    }

    /// Its rows, as [`lines`] gives them.
    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.rows.keys().filter_map(|&id| self.line(id)).collect();
        lines.sort();
        lines
    }

    pub fn tally(&self) -> Vec<String> {
        let sum = self.rows.values().map(|(n, _)| *n).reduce(|a, b| a + b);
        vec![format!("({}, {})", self.rows.len(), text(sum))]
    }

    /// Makes a random change, and gives the statement that does the same.
    pub fn change(&mut self, random: &mut Rng) -> String {
        let (table, id, n) = (self.name(), random.i64(0..IDS), random.i64(0..100));
        let column = random.choice(0..self.columns.len()).map(|at| (at, self.columns[at].0));
        self.names += 1;
        match (random.u8(..24), column) {
            (0..2, _) if self.columns.len() < 4 => {
                let default = random.bool().then_some(n);
                self.columns.push((self.names, default));
                self.rows.values_mut().for_each(|(_, row)| row.push(default));
                format!("ALTER TABLE {table} ADD c{} INTEGER DEFAULT {}", self.names, text(default))
            }
            (2, Some((at, name))) => {
                self.columns.remove(at);
                self.indexes.retain(|&(_, column)| column != name);
                self.rows.values_mut().for_each(|(_, row)| _ = row.remove(at));
                format!("ALTER TABLE {table} DROP COLUMN c{name}")
            }
            (3, Some((at, name))) => {
                self.columns[at].0 = self.names;
                self.indexes
                    .iter_mut()
                    .filter(|(_, on)| *on == name)
                    .for_each(|(_, on)| *on = self.names);
                format!("ALTER TABLE {table} RENAME COLUMN c{name} TO c{}", self.names)
            }
            (4, Some((at, name))) => {
                self.rows
                    .values_mut()
                    .for_each(|(_, row)| row[at] = row[at].map(|value| value + 1));
                let to = ["INTEGER", "DECIMAL(12,0)"][random.usize(..2)];
                format!("ALTER TABLE {table} ALTER c{name} TYPE {to} USING c{name} + 1")
            }
            (5, _) => {
                self.name = self.names;
                format!("ALTER TABLE {table} RENAME TO {}", self.name())
            }
            (6, _) => {
                self.has_key ^= true;
                let change = if self.has_key {
                    "ADD CONSTRAINT k PRIMARY KEY (id)"
                } else {
                    "DROP CONSTRAINT k"
                };
                format!("ALTER TABLE {table} {change}")
            }
            (7, _) if random.u8(..4) == 0 => {
                self.rows.clear();
                format!("TRUNCATE {table}")
            }
            (8, Some((_, name))) => match self.indexes.pop_if(|_| random.bool()) {
                Some((index, _)) => format!("DROP INDEX i{index}"),
                None => {
                    self.indexes.push((self.names, name));
                    format!("CREATE INDEX i{} ON {table} (c{name})", self.names)
                }
            },
            (9..12, Some((at, name))) => {
                self.rows.range_mut(id..).for_each(|(_, (_, row))| row[at] = Some(n));
                format!("UPDATE {table} SET c{name} = {n} WHERE id >= {id}")
            }
            (12..15, _) if self.rows.remove(&id).is_some() => {
                format!("DELETE FROM {table} WHERE id = {id}")
            }
            _ if let Some(row) = self.rows.get_mut(&id) => {
                row.0 = n;
                format!("UPDATE {table} SET n = {n} WHERE id = {id}")
            }
            _ => {
                self.rows
                    .insert(id, (n, self.columns.iter().map(|&(_, default)| default).collect()));
                format!("INSERT INTO {table} (id, n) VALUES ({id}, {n})")
            }
        }
    }

    /// Holds the table, one row by its id, the rows of one value, and the view against `read`.
    fn check(&self, random: &mut Rng, mut read: impl FnMut(&str) -> Vec<String>) {
        let (table, id) = (self.name(), random.i64(0..IDS));
        assert_eq!(read(&format!("SELECT * FROM {table}")), self.lines());
        assert_eq!(
            read(&format!("SELECT * FROM {table} WHERE id = {id}")),
            self.line(id).as_slice()
        );
        assert_eq!(read("SELECT * FROM tally"), self.tally());
        if let Some(at) = random.choice(0..self.columns.len())
            && let Some(value) = self.rows.get(&id).and_then(|(_, row)| row[at])
        {
            let count = self.rows.values().filter(|(_, row)| row[at] == Some(value)).count();
            let sql =
                format!("SELECT count(*) FROM {table} WHERE c{} = {value}", self.columns[at].0);
            assert_eq!(read(&sql), [format!("({count})")], "{sql}");
        }
    }
}

fn step(session: &mut Session, sql: &str) -> Vec<String> {
    match session.run(sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}")) {
        Outcome::Rows(rows) => lines(Ok(rows)),
        _ => Vec::new(),
    }
}

/// Runs a transaction with savepoints, and returns what it leaves.
fn transact(db: &Database, committed: &Altered, random: &mut Rng) -> Altered {
    let (mut session, mut model, mut saved) = (db.session(), committed.clone(), Vec::new());
    step(&mut session, "BEGIN");
    for _ in 0..random.usize(1..9) {
        let sql = match (random.u8(..8), random.choice(0..saved.len())) {
            (0, _) => {
                saved.push(model.clone());
                format!("SAVEPOINT s{}", saved.len() - 1)
            }
            (1..3, Some(back)) => {
                if let Some(id) = model.rows.keys().next().filter(|_| model.has_key) {
                    let twice = format!("INSERT INTO {} (id) VALUES (99), ({id})", model.name());
                    assert_eq!(sqlstate(session.run(&twice, ())), "23505");
                }
                saved.truncate(back + 1);
                model = saved[back].clone();
                format!("ROLLBACK TO s{back}")
            }
            _ => model.change(random),
        };
        println!("  {sql}");
        step(&mut session, &sql);
        if random.u8(..3) == 0 {
            model.check(random, |sql| step(&mut session, sql));
        }
    }
    let commits = random.u8(..6) > 0;
    step(&mut session, if commits { "COMMIT" } else { "ROLLBACK" });
    if commits { model } else { committed.clone() }
}

fn open(folder: &Path) -> Database {
    let options =
        "sync=none&history=1d&checkpoint_on_close=off&segment_rows=16&compact_threshold=2";
    Database::open(format!("{}?{options}&query_cache_enabled=off", folder.display())).unwrap()
}

#[test]
fn every_reader_of_an_altered_table_has_the_rows_and_the_columns_of_its_own_version() {
    for seed in crate::seeds().unwrap_or(0..3) {
        println!("seed {seed}");
        let (mut random, folder) = (Rng::with_seed(seed), tempdir().unwrap());
        let mut db = open(folder.path());
        run(&db, &Altered::SCHEMA.join(";"));
        drop(db.subscribe(["t0"]).consumer("copy").start().unwrap());
        let mut versions = BTreeMap::from([(db.version(), Altered::default())]);
        let mut pinned = db.snapshot();
        let mut copy = Mirror::default();
        for _ in 0..50 {
            let model = transact(&db, versions.values().last().unwrap(), &mut random);
            model.check(&mut random, |sql| query(&db, sql));
            versions.insert(db.version(), model.clone());
            let at = |version: Version| versions.range(..=version).last().unwrap().1;
            match random.u8(..12) {
                0..3 => _ = db.checkpoint().unwrap(),
                3 => _ = db.vacuum().unwrap(),
                4 => {
                    drop(pinned);
                    db.close().unwrap();
                    assert!(Database::check(folder.path(), Options::new()).unwrap().is_sound());
                    db = open(folder.path());
                    pinned = db.snapshot();
                }
                5 => at(pinned.version()).check(&mut random, |sql| lines(pinned.query(sql, ()))),
                6..8 => {
                    let past = db.snapshot_at(*random.choice(versions.keys()).unwrap()).unwrap();
                    at(past.version()).check(&mut random, |sql| lines(past.query(sql, ())));
                }
                8 => {
                    let mut changes =
                        db.subscribe([model.name()]).consumer("copy").start().unwrap();
                    for set in changes.catch_up().map(Result::unwrap).collect::<Vec<_>>() {
                        let then = at(set.version());
                        for change in set.changes() {
                            let names = change.schema().columns().iter().map(|it| it.name());
                            assert_eq!(Vec::from_iter(names), then.header());
                            assert_eq!(change.relation(), then.name());
                        }
                        copy.apply(&set);
                        assert_eq!(copy.lines(&then.name()), then.lines());
                        set.ack().unwrap();
                    }
                    assert_eq!(copy.lines(&model.name()), model.lines());
                }
                _ => {}
            }
        }
    }
}

#[test]
fn adding_and_dropping_a_column_writes_no_segment() {
    let folder = tempdir().unwrap();
    let db = database(
        folder.path(),
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT); INSERT INTO t VALUES (1, 'x'); CHECKPOINT",
    );
    let segments = crate::disk::files(folder.path(), ".segment");
    run(
        &db,
        "ALTER TABLE t ADD b TEXT DEFAULT 'new'; ALTER TABLE t DROP a; ALTER TABLE t ADD a TEXT; CHECKPOINT",
    );
    assert_eq!(crate::disk::files(folder.path(), ".segment"), segments);
    assert_eq!(query(&db, "SELECT * FROM t"), ["(1, new, NULL)"]);
}

#[test]
fn of_an_alter_and_a_write_that_overlap_the_later_commit_is_refused() {
    for (first, second) in [
        ("ALTER TABLE t ADD b INTEGER", "INSERT INTO t VALUES (2, 2)"),
        ("ALTER TABLE t ADD b INTEGER", "ALTER TABLE t ADD c INTEGER"),
        ("ALTER TABLE t RENAME TO u", "DROP TABLE t"),
        ("INSERT INTO t VALUES (2, NULL)", "ALTER TABLE t ALTER a SET NOT NULL"),
        ("INSERT INTO t VALUES (2, 1)", "CREATE UNIQUE INDEX ON t (a)"),
        ("INSERT INTO t VALUES (2, 2)", "ALTER TABLE t ALTER a TYPE TEXT"),
        ("INSERT INTO t VALUES (2, 2)", "TRUNCATE t"),
        ("ALTER TABLE t DROP a", "CREATE VIEW v AS SELECT a FROM t"),
        ("CREATE MATERIALIZED VIEW v AS SELECT a FROM t", "ALTER TABLE t DROP a"),
        ("CREATE TABLE child (id INTEGER REFERENCES t)", "DROP TABLE t"),
        ("DROP SCHEMA s", "ALTER TABLE t SET SCHEMA s"),
    ] {
        let db = database(
            "memory://",
            "CREATE SCHEMA s; CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER); INSERT INTO t VALUES (1, 1)",
        );
        let mut later = db.begin().unwrap();
        later.execute(second, ()).unwrap();
        run(&db, first);
        assert_eq!(sqlstate(later.commit()), "40001", "{second} after {first}");
    }
}

#[test]
fn a_counter_gives_no_committed_number_again_after_a_restart() {
    for options in ["checkpoint_on_close=on", "checkpoint_on_close=off"] {
        let folder = tempdir().unwrap();
        let location = format!("{}?{options}", folder.path().display());
        let script = "CREATE TABLE t (id SERIAL, n INTEGER); INSERT INTO t (n) VALUES (1), (2); DELETE FROM t";
        database(&location, script).close().unwrap();
        let db = database(&location, "INSERT INTO t (n) VALUES (3)");
        assert_eq!(query(&db, "SELECT * FROM t"), ["(3, 3)"]);
    }
}

#[test]
fn a_counter_of_an_uncommitted_table_outlasts_the_ddl_of_others() {
    let db = database("memory://", "");
    let mut tx = db.begin().unwrap();
    tx.execute("CREATE TABLE t (id SERIAL PRIMARY KEY)", ()).unwrap();
    tx.execute("INSERT INTO t DEFAULT VALUES", ()).unwrap();
    run(&db, "CREATE TABLE other (n INTEGER)");
    tx.execute("INSERT INTO t DEFAULT VALUES", ()).unwrap();
    tx.commit().unwrap();
    run(&db, "INSERT INTO t DEFAULT VALUES");
    assert_eq!(query(&db, "SELECT * FROM t"), ["(1)", "(2)", "(3)"]);
}

#[test]
fn a_counter_keeps_its_place_through_the_commit_that_creates_or_retypes_it() {
    let folder = tempdir().unwrap();
    let location = format!("{}?checkpoint_on_close=off", folder.path().display());
    let db = database(&location, "");
    let mut tx = db.begin().unwrap();
    tx.execute("CREATE TABLE t (id SERIAL, n INTEGER)", ()).unwrap();
    tx.execute("INSERT INTO t (n) VALUES (1), (2), (3)", ()).unwrap();
    tx.execute("DELETE FROM t WHERE id > 1", ()).unwrap();
    tx.commit().unwrap();
    run(&db, "ALTER TABLE t ALTER id TYPE BIGINT USING id + 0");
    db.close().unwrap();
    let db = database(&location, "INSERT INTO t (n) VALUES (4)");
    assert_eq!(query(&db, "SELECT * FROM t"), ["(1, 1)", "(4, 4)"]);
}

#[test]
fn of_two_migrations_that_overlap_only_one_commits() {
    let db = database("memory://", "");
    let mut slow = db.begin().unwrap();
    assert_eq!(lines(slow.query("PRAGMA user_version", ())), ["(0)"]);
    run(&db, "PRAGMA user_version = 1");
    slow.execute("PRAGMA user_version = 1", ()).unwrap();
    assert_eq!(sqlstate(slow.commit()), "40001");
}

#[test]
fn a_duplicate_key_that_a_serializable_transaction_met_counts_as_read() {
    let db = database(
        "memory://?isolation=serializable",
        "CREATE TABLE a (id INTEGER PRIMARY KEY); CREATE TABLE b (n INTEGER); INSERT INTO a VALUES (1)",
    );
    let mut session = db.session();
    ["BEGIN", "SAVEPOINT s"].iter().for_each(|sql| _ = step(&mut session, sql));
    assert_eq!(sqlstate(session.run("INSERT INTO a VALUES (1)", ())), "23505");
    ["ROLLBACK TO s", "INSERT INTO b VALUES (1)"]
        .iter()
        .for_each(|sql| _ = step(&mut session, sql));
    run(&db, "DELETE FROM a WHERE NOT EXISTS (SELECT * FROM b)");
    assert_eq!(sqlstate(session.run("COMMIT", ())), "40001");
}

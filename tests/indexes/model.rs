//! Random queries against a list of rows, while the rows, the indexes and the columns change.
//!
//! `FRESHET_SEEDS=100..200 cargo test indexes::model` runs other seeds.

use std::cmp::Ordering;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use freshetdb::{Database, Outcome, Result, Rows, Session, Snapshot};

/// Each value stands for one of its column's type, in the same order.
type Row = [Option<i64>; 5];

/// The last column comes and goes.
const COLUMNS: [&str; 5] = ["id", "a", "b", "c", "e"];
const SPREADS: [i64; 5] = [900, 40, 12, 5, 9];
const FILL: i64 = 4;
const INDEXES: [&str; 8] = [
    "(a)",
    "(b DESC)",
    "(b, a DESC)",
    "(c DESC, b, a)",
    "USING hash (c)",
    "(a, id)",
    "(e, a)",
    "(e)",
];

#[derive(Clone, Default)]
struct Model {
    rows: BTreeMap<i64, Row>,
    indexes: BTreeSet<usize>,
    has_e: bool,
}

type Test = Box<dyn Fn(&Row) -> bool>;

fn literal(column: usize, value: Option<i64>) -> String {
    match (column, value) {
        (_, None) => "NULL".into(),
        (1, Some(n)) => ((n - 20) * 64).to_string(),
        (2, Some(n)) => format!("'{}'", "x".repeat(3 * n as usize)),
        (3, Some(n)) => format!("{:?}", (n - 2) as f64 / 2.0),
        (_, Some(n)) => n.to_string(),
    }
}

fn value(column: usize, random: &mut Rng) -> Option<i64> {
    (column == 0 || random.u8(..10) > 0).then(|| random.i64(0..SPREADS[column]))
}

impl Model {
    fn column(&self, random: &mut Rng) -> usize {
        random.usize(..4 + usize::from(self.has_e))
    }

    fn term(&self, random: &mut Rng) -> (String, Test) {
        let column = self.column(random);
        let (name, [x, y, z]) = (COLUMNS[column], [(); 3].map(|()| random.i64(0..SPREADS[column])));
        let [a, b, c] = [x, y, z].map(|n| literal(column, Some(n)));
        let (sql, holds): (_, Box<dyn Fn(i64) -> bool>) = match random.u8(..12) {
            0 => return (format!("{name} IS NULL"), Box::new(move |row| row[column].is_none())),
            1 => return ("id % 7 < 2".into(), Box::new(|row| row[0].unwrap() % 7 < 2)),
            2 => ("IS NOT NULL".into(), Box::new(|_| true)),
            3 => (format!("< {a}"), Box::new(move |n| n < x)),
            4 => (format!("<= {a}"), Box::new(move |n| n <= x)),
            5 => (format!("> {a}"), Box::new(move |n| n > x)),
            6 => (format!("BETWEEN {a} AND {b}"), Box::new(move |n| (x..=y).contains(&n))),
            7 => (format!("IN ({a}, {b}, NULL, {c})"), Box::new(move |n| [x, y, z].contains(&n))),
            8 => (format!("<> {a}"), Box::new(move |n| n != x)),
            _ => (format!("= {a}"), Box::new(move |n| n == x)),
        };
        (format!("{name} {sql}"), Box::new(move |row| row[column].is_some_and(&holds)))
    }

    /// A condition of some terms, and the ids of the rows that pass it.
    fn filter(&self, terms: usize, random: &mut Rng) -> (String, Vec<i64>) {
        let (sql, tests): (Vec<_>, Vec<_>) = (0..terms).map(|_| self.term(random)).unzip();
        let passing = self.rows.iter().filter(|(_, row)| tests.iter().all(|test| test(row)));
        (
            if terms == 0 { "true".into() } else { sql.join(" AND ") },
            passing.map(|(&id, _)| id).collect(),
        )
    }

    /// Checks the answer to a query, and returns the query.
    fn check(&self, random: &mut Rng, mut ask: impl FnMut(&str) -> Result<Rows>) -> String {
        let keys =
            (0..random.usize(..3)).map(|_| (self.column(random), random.bool(), random.bool()));
        let keys = Vec::from_iter(keys);
        let (filter, mut expected) =
            self.filter(random.usize(usize::from(keys.is_empty())..3), random);
        let mut sql = format!("SELECT id FROM t WHERE {filter}");
        let (limit, offset) = (random.usize(1..20), random.usize(..4));
        if !keys.is_empty() {
            let keys = keys.iter().map(|&(column, is_descending, has_nulls_first)| {
                let direction = if is_descending { "DESC" } else { "ASC" };
                let nulls = if has_nulls_first { "FIRST" } else { "LAST" };
                format!("{} {direction} NULLS {nulls}", COLUMNS[column])
            });
            sql += &format!(
                " ORDER BY {} LIMIT {limit} OFFSET {offset}",
                Vec::from_iter(keys).join(", ")
            );
        }
        let rows = ask(&sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
        let found = Vec::from_iter(rows.map(|row| row.unwrap().get::<i64>(0).unwrap()));
        let distinct = BTreeSet::from_iter(&found);
        assert_eq!(distinct.len(), found.len(), "{sql}: {found:?}");
        assert!(found.iter().all(|id| expected.binary_search(id).is_ok()), "{sql}: {found:?}");
        let order = |a: &i64, b: &i64| {
            let by = |&(column, is_descending, has_nulls_first): &(usize, bool, bool)| match (
                self.rows[a][column],
                self.rows[b][column],
            ) {
                (Some(a), Some(b)) if is_descending => b.cmp(&a),
                (a, b) if has_nulls_first || a.and(b).is_some() => a.cmp(&b),
                (a, b) => b.cmp(&a),
            };
            keys.iter().map(by).fold(Ordering::Equal, Ordering::then)
        };
        if !keys.is_empty() {
            expected.sort_by(order);
            expected = expected.into_iter().skip(offset).take(limit).collect();
        }
        let agrees = found.iter().zip(&expected).all(|(a, b)| order(a, b).is_eq());
        assert!(agrees && found.len() == expected.len(), "{sql}: {found:?}, not {expected:?}");
        sql
    }

    /// Changes itself, and returns the statement that does the same.
    fn change(&mut self, random: &mut Rng) -> String {
        match random.u8(..16) {
            0..5 => {
                let count = if random.bool() { 150 } else { 2 };
                let mut values = Vec::new();
                for _ in 0..count {
                    let row: Row = std::array::from_fn(|column| value(column, random));
                    if let Entry::Vacant(free) = self.rows.entry(row[0].unwrap()) {
                        free.insert(row);
                        let row = (0..4 + usize::from(self.has_e)).map(|c| literal(c, row[c]));
                        values.push(format!("({})", Vec::from_iter(row).join(", ")));
                    }
                }
                if values.is_empty() {
                    return self.change(random);
                }
                format!("INSERT INTO t VALUES {}", values.join(", "))
            }
            5..9 => {
                let ((filter, ids), column) = (self.filter(2, random), self.column(random).max(1));
                let value = value(column, random);
                ids.iter().for_each(|id| self.rows.get_mut(id).unwrap()[column] = value);
                format!(
                    "UPDATE t SET {} = {} WHERE {filter}",
                    COLUMNS[column],
                    literal(column, value)
                )
            }
            9 | 10 => {
                let (filter, ids) = self.filter(2, random);
                ids.iter().for_each(|id| _ = self.rows.remove(id));
                format!("DELETE FROM t WHERE {filter}")
            }
            11 if self.has_e => {
                self.has_e = false;
                self.indexes.retain(|&index| !INDEXES[index].starts_with("(e"));
                "ALTER TABLE t DROP COLUMN e".into()
            }
            11 => {
                self.has_e = true;
                self.rows.values_mut().for_each(|row| row[4] = Some(FILL));
                format!("ALTER TABLE t ADD COLUMN e INTEGER DEFAULT {FILL}")
            }
            _ => {
                let index = random.usize(..INDEXES.len() - if self.has_e { 0 } else { 2 });
                if self.indexes.remove(&index) {
                    return format!("DROP INDEX i{index}");
                }
                self.indexes.insert(index);
                format!("CREATE INDEX i{index} ON t {}", INDEXES[index])
            }
        }
    }
}

fn ask(session: &mut Session, sql: &str) -> Result<Rows> {
    match session.run(sql, ())? {
        Outcome::Rows(rows) => Ok(rows),
        other => panic!("{other:?}"),
    }
}

/// Runs one history, and returns what EXPLAIN ANALYZE said of some of its queries.
fn history(seed: u64, definition: &str) -> String {
    println!("seed {seed}");
    let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let location =
        format!("{}?sync=none&query_cache_enabled=off&segment_rows=200", folder.path().display());
    let (mut model, mut plans) =
        (Model { indexes: (0..4).collect(), ..Model::default() }, String::new());
    let indexes = (0..4).map(|index| format!("CREATE INDEX i{index} ON t {};", INDEXES[index]));
    let script = format!("CREATE TABLE t {definition}; {}", String::from_iter(indexes));
    crate::database(&location, &script).close().unwrap();
    for closes_cleanly in ["on", "off", "on"] {
        let db =
            Database::open(format!("{location}&checkpoint_on_close={closes_cleanly}")).unwrap();
        let mut session = db.session();
        // As it was at BEGIN, and at the savepoint.
        let (mut marks, mut past) = (Vec::<Model>::new(), None::<(Snapshot, Model)>);
        for _ in 0..30 {
            let sql = match (random.u8(..14), marks.len()) {
                (0 | 1, 0 | 1) => {
                    marks.push(model.clone());
                    ["BEGIN", "SAVEPOINT s"][marks.len() - 1].into()
                }
                (0 | 1, _) => {
                    model = marks[1].clone();
                    "ROLLBACK TO s".into()
                }
                (2, 1..) => {
                    model = std::mem::take(&mut marks).swap_remove(0);
                    "ROLLBACK".into()
                }
                (3, 1..) => {
                    marks.clear();
                    "COMMIT".into()
                }
                _ => model.change(&mut random),
            };
            session.run(&sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
            match random.u8(..10) {
                0 | 1 => crate::run(&db, "CHECKPOINT"),
                2 => crate::run(&db, "VACUUM"),
                3 => past = Some((db.snapshot(), marks.first().unwrap_or(&model).clone())),
                _ => {}
            }
            model.check(&mut random, |sql| ask(&mut session, sql));
            let sql = model.check(&mut random, |sql| ask(&mut session, sql));
            plans.extend(crate::lines(ask(&mut session, &format!("EXPLAIN ANALYZE {sql}"))));
            if let Some((snapshot, then)) = &past {
                then.check(&mut random, |sql| snapshot.query(sql, ()));
            }
        }
        model = marks.into_iter().next().unwrap_or(model);
        drop((session, past));
        db.close().unwrap();
    }
    let report = Database::check(folder.path(), freshetdb::Options::new()).unwrap();
    assert!(report.is_sound(), "{report:?}");
    plans
}

#[test]
fn queries_agree_with_a_list_of_rows() {
    let definitions = [
        "(id INTEGER PRIMARY KEY, a INTEGER, b TEXT, c FLOAT)",
        "(id INTEGER, a INTEGER, b TEXT, c DECIMAL(4, 1))",
        "(id INTEGER PRIMARY KEY, a INTEGER, b TEXT, c FLOAT) WITH (profile = 'timeseries', time_column = 'a')",
    ];
    let seeds = crate::seeds().unwrap_or(0..3);
    let plans = String::from_iter(seeds.map(|seed| history(seed, definitions[seed as usize % 3])));
    for way in ["USING INDEX", "USING PRIMARY KEY", "IN ORDER", "IN REVERSE ORDER", "and ties"] {
        assert!(plans.matches(way).count() >= 5, "few plans have {way}");
    }
}

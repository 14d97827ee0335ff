//! Queries, results and writes that are larger than `memory_limit`.

use std::path::Path;
use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use freshetdb::{Database, ErrorKind, Rows};
use tempfile::{TempDir, tempdir};

use crate::disk::{Call, Disk, files, full};
use crate::{database, eventually, query, run, sqlstate};

const ROWS: i64 = 12_000;
const SMALL: &str = "memory_limit=1MB&sync=none&query_cache_enabled=off";

/// Rows of about 120 bytes. `k` repeats and is sometimes NULL, and `x` has both zeros and NaN.
fn fill(db: &Database) {
    run(db, "CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, x FLOAT, note TEXT)");
    let mut random = fastrand::Rng::with_seed(7);
    let k = Int64Array::from_iter((0..ROWS).map(|id| (id % 97 > 0).then(|| random.i64(0..ROWS))));
    let x = (0..ROWS).map(|id| match id % 1000 {
        0 => 0.0,
        1 => -0.0,
        2 => f64::NAN,
        3 => -f64::NAN,
        _ => random.i64(0..ROWS) as f64 / 4.0,
    });
    let x = Float64Array::from_iter_values(x);
    let note = (0..ROWS).map(|_| format!("{:x<90}", random.i64(0..ROWS)));
    let columns: [(_, ArrayRef); 4] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..ROWS))),
        ("k", Arc::new(k)),
        ("x", Arc::new(x)),
        ("note", Arc::new(StringArray::from_iter_values(note))),
    ];
    db.append("t", &RecordBatch::try_from_iter(columns).unwrap()).unwrap();
}

fn open(folder: &TempDir, options: &str) -> Database {
    Database::open(format!("{}?{options}", folder.path().display())).unwrap()
}

fn in_order(rows: Rows) -> Vec<String> {
    rows.map(|row| format!("{:?}", row.unwrap())).collect()
}

fn spill_files(folder: &Path) -> usize {
    files(folder, ".spill").len()
}

/// The same rows under a small limit and under a large one.
struct Pair {
    small: Database,
    large: Database,
    folder: TempDir,
}

impl Pair {
    fn new() -> Self {
        let folder = tempdir().unwrap();
        let (small, large) = (
            open(&folder, SMALL),
            database("memory://?memory_limit=1GB&query_cache_enabled=off", ""),
        );
        [&small, &large].into_iter().for_each(fill);
        Self { small, large, folder }
    }

    /// Both give the same rows, in the same order if that is asked for, and the operator spills
    /// under the small limit alone.
    #[track_caller]
    fn spills(&self, operator: &str, sql: &str) {
        let answer = |db: &Database| {
            let mut rows = in_order(db.query(sql, ()).unwrap_or_else(|e| panic!("{sql}: {e}")));
            if !sql.rsplit(')').next().unwrap().contains("ORDER BY") {
                rows.sort();
            }
            rows
        };
        let (small, large) = (answer(&self.small), answer(&self.large));
        assert_eq!(small.len(), large.len(), "{sql}");
        assert_eq!(small.iter().zip(&large).find(|(a, b)| a != b), None, "{sql}");
        let plan = |db| query(db, &format!("EXPLAIN ANALYZE {sql}"));
        let (small, large) = (plan(&self.small), plan(&self.large));
        let spilled = |line: &String| line.contains(operator) && line.contains("; spilled ");
        assert!(small.iter().any(spilled), "{sql}: {small:#?}");
        assert!(!large.iter().any(|line| line.contains("spilled")), "{sql}: {large:#?}");
    }

    fn agree(&self, sql: &str) {
        assert!(query(&self.small, sql) == query(&self.large, sql), "{sql}");
    }

    fn write(&self, sql: &str) -> u64 {
        let counts = [&self.small, &self.large].map(|db| db.execute(sql, ()).unwrap());
        assert_eq!(counts[0], counts[1], "{sql}");
        self.agree("SELECT * FROM t");
        counts[0]
    }
}

#[test]
fn sorts_spill() {
    let pair = Pair::new();
    for sql in [
        "SELECT * FROM t ORDER BY note DESC, id",
        "SELECT id FROM t ORDER BY id % 10, id % 7, repeat(note, 2), -id",
        "SELECT * FROM t ORDER BY k NULLS FIRST, id LIMIT 10 OFFSET 11000",
        "SELECT id, note FROM t UNION ALL SELECT k, note FROM t ORDER BY 2, 1",
        "SELECT id, repeat(note, 200) FROM t WHERE id < 150 ORDER BY 2, 1",
        "SELECT id, rank() OVER (ORDER BY note), lag(note) OVER (ORDER BY note, id) FROM t",
        "SELECT id, note, count(*) OVER (PARTITION BY k), max(x) OVER (PARTITION BY k) FROM t",
    ] {
        pair.spills("SortExec", sql);
    }
    pair.agree("SELECT * FROM t ORDER BY note, id LIMIT 5");
}

#[test]
fn groups_spill() {
    let pair = Pair::new();
    for sql in [
        "SELECT note, count(*), sum(k), avg(x), min(x), max(id) FROM t GROUP BY note",
        "SELECT DISTINCT note, k % 2 FROM t",
        "SELECT count(DISTINCT note) FROM t",
        "SELECT note, count(DISTINCT k), sum(DISTINCT id) FROM t GROUP BY note",
        "SELECT note FROM t UNION SELECT note || '!' FROM t",
        "SELECT note, k, count(*) FROM t GROUP BY ROLLUP (note, k)",
    ] {
        pair.spills("AggregateExec", sql);
    }
}

#[test]
fn joins_spill() {
    let pair = Pair::new();
    for kind in ["", "LEFT", "RIGHT", "FULL"] {
        let from = format!("SELECT a.id, a.note, b.id, b.k FROM t a {kind} JOIN t b");
        pair.spills("HashJoinExec", &format!("{from} ON a.k = b.k AND a.note < b.note"));
    }
    for (left, right) in [("a", "b"), ("b", "a")] {
        // The planner sorts a side before the join, and counts on the join to keep that order.
        let from = format!("FROM t a RIGHT JOIN t b ON {left}.k = {right}.id");
        pair.spills("HashJoinExec", &format!("SELECT b.k, a.id > 0 {from} ORDER BY b.note, b.id"));
    }
    for sql in [
        "SELECT a.id, b.id, a.note FROM t a JOIN t b ON a.x = b.x AND a.id % 3 = b.k % 3",
        "SELECT a.id, b.id, a.note FROM t a JOIN t b ON a.k IS NOT DISTINCT FROM b.k",
        "SELECT a.note, b.note FROM t a JOIN t b ON a.id = b.id / 6000",
        "SELECT a.note, b.note FROM t a JOIN t b ON b.id = a.id / 6000",
        "SELECT count(*) FROM t a JOIN t b USING (note) JOIN t c ON c.id = b.k",
        "SELECT a.note, b.n FROM t a JOIN (SELECT id, row_number() OVER (ORDER BY note, id) n FROM t) b
            USING (id) ORDER BY b.n",
        "SELECT count(a.note) FROM t a JOIN (SELECT k FROM t UNION ALL SELECT id FROM t) b USING (k)",
        "SELECT count(*) FROM (SELECT a.note FROM t a JOIN t b USING (note) LIMIT 9000) s",
    ] {
        pair.spills("HashJoinExec", sql);
    }
}

#[test]
fn subqueries_spill_and_keep_the_meaning_of_null() {
    let pair = Pair::new();
    for condition in [
        "note IN (SELECT note FROM t WHERE id % 2 = 0 UNION ALL SELECT note || '!' FROM t)",
        "EXISTS (SELECT 1 FROM t b WHERE b.note = a.note AND b.id > a.id)",
        "NOT EXISTS (SELECT 1 FROM t b WHERE b.note = a.note AND b.id > a.id) OR id < 9",
        "k NOT IN (SELECT k + 1 FROM t WHERE k IS NOT NULL)",
        "k NOT IN (SELECT k + 1 FROM t)",
        "k NOT IN (SELECT k + 1 FROM t) OR id < 9",
        "k NOT IN (SELECT b.k + 1 FROM t b WHERE b.note = a.note)",
        "k NOT IN (SELECT k FROM t WHERE k IS NOT NULL UNION ALL SELECT id * 2 FROM t)",
    ] {
        pair.spills("HashJoinExec", &format!("SELECT id, note FROM t a WHERE {condition}"));
    }
    pair.agree("SELECT id, note FROM t WHERE k NOT IN (SELECT k FROM t WHERE id < 0)");
}

#[test]
fn joins_with_no_equal_key_finish() {
    let pair = Pair::new();
    let wide = "(SELECT id, repeat(note, 100) AS text FROM t WHERE id < 120)";
    pair.agree(&format!("SELECT count(*), max(a.text || b.text) FROM {wide} a, {wide} b"));
    pair.agree(&format!(
        "SELECT a.id, count(b.id) FROM {wide} a LEFT JOIN {wide} b ON a.text < b.text GROUP BY 1"
    ));
}

#[test]
fn every_type_survives_a_spill() {
    let pair = Pair::new();
    let values = "CAST(k AS DECIMAL(9, 2)) AS a, CAST(id AS DECIMAL) / 8 AS b, CAST('\\x' || k % 10 || 'f' AS BYTES) AS c,
        CAST('a0eebc99-9c0b-4ef8-bb6d-' || lpad(CAST(id AS TEXT), 12, '0') AS UUID) AS d,
        CAST('[' || k || ']' AS JSON) AS e, TIME '00:00' + k * INTERVAL '1 second' AS f,
        k * INTERVAL '1 hour' AS g, CAST(DATE '2024-01-01' + k AS TIMESTAMPTZ) AS h,
        CAST(ARRAY[id, 1] AS VECTOR(2)) AS i, ST_Point(id, k) AS j, ARRAY[note, NULL] AS l";
    let from = format!("WITH v AS (SELECT id, {values} FROM t WHERE id < 1500) SELECT");
    pair.spills("SortExec", &format!("{from} * FROM v ORDER BY g, l, i"));
    pair.spills("AggregateExec", &format!("{from} DISTINCT * FROM v"));
    let on =
        ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "l"].map(|c| format!("v.{c} = w.{c}"));
    pair.spills(
        "HashJoinExec",
        &format!("{from} v.*, w.id FROM v JOIN v w ON {}", on.join(" AND ")),
    );
}

const SPILLING: &str = "SELECT a.note FROM t a JOIN t b USING (id) ORDER BY 1";

#[test]
fn a_spill_that_cannot_be_written_or_is_damaged_fails_the_query_alone() {
    let (folder, disk) = (tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), SMALL);
    fill(&db);
    db.checkpoint().unwrap();
    for call in [Call::Create, Call::Write] {
        disk.on(call, ".spill", full);
        assert_eq!(db.query(SPILLING, ()).unwrap_err().kind(), ErrorKind::Io);
    }
    // When the second run of a sort is begun, a bit of the first is flipped.
    let (path, flipped) = (folder.path().to_owned(), std::sync::Once::new());
    eventually(|| spill_files(&path) == 0);
    disk.on(Call::Create, ".spill", move || {
        if let [first, ..] = &files(&path, ".spill")[..] {
            flipped.call_once(|| {
                let mut bytes = std::fs::read(first).unwrap();
                let middle = bytes.len() / 2;
                bytes[middle] ^= 1;
                std::fs::write(first, bytes).unwrap();
            });
        }
        Ok(())
    });
    assert_eq!(db.query(SPILLING, ()).unwrap_err().kind(), ErrorKind::Corrupt);
    disk.mend();
    eventually(|| spill_files(folder.path()) == 0);
    assert_eq!(db.query(SPILLING, ()).unwrap().count(), ROWS as usize);
    run(&db, "DELETE FROM t WHERE id = 1");
}

#[test]
fn what_cannot_spill_is_refused_and_the_database_goes_on() {
    let pair = Pair::new();
    for sql in [
        "SELECT count(DISTINCT note), count(DISTINCT k) FROM t",
        "SELECT note, count(*) OVER () FROM t",
        "SELECT note, count(*) OVER (ORDER BY id / 1000000) FROM t",
        "SELECT length(string_agg(repeat(note, 10), '')) FROM t GROUP BY id / 1000000",
    ] {
        let error = pair.small.execute(sql, ()).expect_err(sql);
        assert_eq!(error.kind(), ErrorKind::Limit, "{sql}: {error}");
        assert!(error.to_string().contains("memory_limit (1024.0 KB)"), "{sql}: {error}");
        pair.large.execute(sql, ()).unwrap();
    }
    pair.spills("SortExec", "SELECT * FROM t ORDER BY note, id");
}

#[test]
fn queries_that_compete_for_memory_all_finish() {
    let pair = Pair::new();
    let sql = "SELECT note, count(*) FROM t a JOIN t b USING (note) GROUP BY note ORDER BY 2, 1";
    let expected = in_order(pair.large.query(sql, ()).unwrap());
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert!(in_order(pair.small.query(sql, ()).unwrap()) == expected));
        }
    });
}

#[test]
fn a_large_result_of_a_transaction_that_has_written_waits_in_a_file_that_goes_with_it() {
    let Pair { small, large, folder } = Pair::new();
    let sql = "SELECT * FROM t ORDER BY note, id";
    let expected = in_order(large.query(sql, ()).unwrap());
    let files = || spill_files(folder.path());
    small.checkpoint().unwrap();
    eventually(|| files() == 0);
    let after_a_write = |sql| {
        let mut tx = small.begin()?;
        tx.execute("UPDATE t SET k = k WHERE id = 1", ())?;
        tx.query(sql, ())
    };

    let mut rows = after_a_write(sql).unwrap();
    eventually(|| files() == 1);
    assert_eq!(format!("{:?}", rows.nth(4999).unwrap().unwrap()), expected[4999]);
    let rest: usize = rows.into_batches().map(|batch| batch.unwrap().num_rows()).sum();
    assert_eq!((rest, files()), (expected.len() - 5000, 0));

    assert_eq!(sqlstate(after_a_write("SELECT note, 1 / (id - 11999) FROM t ORDER BY 1")), "22012");
    eventually(|| files() == 0);

    let rows = after_a_write(sql).unwrap();
    small.close().unwrap();
    let _reopened = open(&folder, SMALL);
    assert!(in_order(rows) == expected);
}

#[test]
fn a_running_query_frees_its_files_when_its_rows_are_dropped() {
    let folder = tempdir().unwrap();
    let db = open(&folder, SMALL);
    fill(&db);
    db.checkpoint().unwrap();
    eventually(|| spill_files(folder.path()) == 0);
    let rows = db.query("SELECT note, note || note AS twice FROM t ORDER BY 2", ()).unwrap();
    assert!(spill_files(folder.path()) > 0);
    assert_eq!(query(&db, "SELECT count(*) FROM (SELECT DISTINCT id, note FROM t) s"), ["(12000)"]);
    drop(rows);
    eventually(|| spill_files(folder.path()) == 0);
}

#[test]
fn large_writes_see_only_the_rows_from_before_them() {
    let pair = Pair::new();
    let all = ROWS as u64;
    assert_eq!(pair.write("UPDATE t SET id = id + 1"), all);
    assert_eq!(pair.write("INSERT INTO t SELECT -id, k, x, note FROM t"), all);
    assert_eq!(pair.write("UPDATE t SET id = -id, k = id"), 2 * all);
    assert_eq!(
        pair.write("UPDATE t SET note = note || '!' WHERE id IN (SELECT -k FROM t)"),
        2 * all
    );
    assert_eq!(pair.write("DELETE FROM t WHERE id % 3 > 0"), all / 3 * 2);
    assert_eq!(
        query(&pair.small, "SELECT count(*), min(id), max(id + k) FROM t"),
        ["(16000, -12000, 0)"]
    );

    assert_eq!(sqlstate(pair.small.execute("UPDATE t SET id = abs(id)", ())), "23505");
    assert_eq!(sqlstate(pair.small.execute("UPDATE t SET k = 1 / (id - 12000)", ())), "22012");
    pair.agree("SELECT * FROM t");
}

/// Its statements write several times the limit, and each reads what the ones before it wrote.
const LARGE_TRANSACTION: [&str; 4] = [
    "INSERT INTO t SELECT id + 100000, k, x, note FROM t",
    "UPDATE t SET id = id + 1, note = note || id",
    "DELETE FROM t WHERE id % 5 = 0",
    "INSERT INTO t SELECT -id, k, x, note FROM t WHERE id % 2 = 0",
];

#[test]
fn a_transaction_larger_than_memory_rolls_back_commits_and_is_replayed() {
    let folder = tempdir().unwrap();
    let options = format!("{SMALL}&checkpoint_on_close=off&checkpoint_interval=0");
    let (db, model) = (
        open(&folder, &options),
        database("memory://?memory_limit=1GB&query_cache_enabled=off", ""),
    );
    let totals =
        "CREATE MATERIALIZED VIEW totals AS SELECT id % 7, count(*), sum(k) FROM t GROUP BY 1";
    for db in [&db, &model] {
        fill(db);
        run(db, totals);
    }
    let agrees = |db: &Database| {
        for sql in ["SELECT * FROM t", "SELECT * FROM totals", "SELECT * FROM t WHERE id = 100002"]
        {
            assert!(query(db, sql) == query(&model, sql), "{sql}");
        }
    };
    let written = |db: &Database| {
        let mut transaction = db.begin().unwrap();
        let counts = LARGE_TRANSACTION.map(|sql| transaction.execute(sql, ()).unwrap());
        assert_eq!(counts, [12_000, 24_000, 4800, 9600]);
        transaction
    };

    written(&db).rollback();
    agrees(&db);
    db.checkpoint().unwrap();
    eventually(|| spill_files(folder.path()) == 0);

    for db in [&db, &model] {
        written(db).commit().unwrap();
    }
    agrees(&db);
    db.close().unwrap();
    agrees(&open(&folder, &options));
}

//! Does a view's cost follow the change? `docs/performance.md` has the method.
//!
//!     cargo bench --bench operators           every kind of operator
//!     cargo bench --bench operators -- join   the kinds whose names hold that word

mod kinds;

use std::sync::Arc;
use std::time::{Duration, Instant};

use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use freshetdb::{Database, Rows};

use self::kinds::{KINDS, Kind};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const SIZES: [i64; 2] = [50_000, 500_000];
/// The most that a change and a read may cost at the larger size, as a multiple.
const MAX_RATIO: f64 = 1.5;
/// The sizes take turns, a round at a time. The first rounds warm up, and are not counted.
const ROUNDS: usize = 19;
const WARMING_ROUNDS: usize = 4;
const CHANGES_A_ROUND: usize = 100;

fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let [small, large] = SIZES;
    println!("Microseconds for one change and a read, at {small} rows and at {large}.\n");
    println!("| view | in memory | ten times | ratio | on disk | ten times | ratio |");
    println!("|---|---:|---:|---:|---:|---:|---:|");
    let mut missed = Vec::new();
    for kind in KINDS.iter().filter(|kind| words.iter().all(|word| kind.name.contains(word))) {
        let mut line = format!("| {} |", kind.name);
        for is_on_disk in [false, true] {
            let (times, ratio) =
                compare(kind, is_on_disk).map_err(|e| format!("{}: {e}", kind.name))?;
            line += &format!(" {:.0} | {:.0} | {ratio:.2} |", times[0], times[1]);
            missed.extend((ratio > MAX_RATIO).then_some(kind.name));
        }
        println!("{line}");
    }
    if missed.is_empty() { Ok(()) } else { Err(format!("missed: {}", missed.join(", ")).into()) }
}

/// The median microseconds at each size, and the median of the rounds' ratios.
fn compare(kind: &'static Kind, is_on_disk: bool) -> Result<([f64; 2], f64)> {
    let [small, large] = SIZES.map(|rows| Subject::load(kind, rows, is_on_disk));
    let (mut subjects, mut rounds) = ([small?, large?], Vec::new());
    for _ in 0..ROUNDS {
        let [small, large] = subjects.each_mut().map(Subject::round);
        let ((small, read), (large, also_read)) = (small?, large?);
        if read != also_read || read == 0 {
            return Err(format!("the reads gave {read} rows, and {also_read} at ten times").into());
        }
        rounds.push([small, large].map(|time| time.as_secs_f64() * 1e6 / CHANGES_A_ROUND as f64));
    }
    subjects.iter().try_for_each(Subject::check)?;
    let median = |figure: &dyn Fn(&[f64; 2]) -> f64| {
        let mut figures: Vec<_> = rounds[WARMING_ROUNDS..].iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    };
    Ok(([median(&|round| round[0]), median(&|round| round[1])], median(&|[a, b]| b / a)))
}

/// One kind of view at one size.
struct Subject {
    kind: &'static Kind,
    rows: i64,
    db: Database,
    random: fastrand::Rng,
    /// How often the row that it is changing has been changed.
    changes: i64,
    row: i64,
    _folder: tempfile::TempDir,
}

impl Subject {
    fn load(kind: &'static Kind, rows: i64, is_on_disk: bool) -> Result<Self> {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let place =
            if is_on_disk { folder.path().display().to_string() } else { "memory://".into() };
        // A sync would cost the same at both sizes, and hide the rest.
        let sync = if is_on_disk { "&sync=none" } else { "" };
        let open = || Database::open(format!("{place}?query_cache_enabled=off{sync}"));
        let mut db = open()?;
        for (table, count) in [("t", rows), ("u", rows / 10)] {
            db.execute(
                &format!("CREATE TABLE {table} (id INTEGER PRIMARY KEY, k INTEGER, n INTEGER)"),
                (),
            )?;
            let column = |value: fn(i64) -> i64| -> ArrayRef {
                Arc::new(Int64Array::from_iter_values((0..count).map(value)))
            };
            let columns =
                [("id", column(|id| id)), ("k", column(|id| id / 10)), ("n", column(|id| id * 10))];
            db.append(table, &RecordBatch::try_from_iter(columns)?)?;
        }
        db.execute(&format!("CREATE MATERIALIZED VIEW v AS {}", kind.query), ())?;
        if kind.read.contains('$') {
            db.execute("CREATE INDEX ON v (id)", ())?;
        }
        db.query("SELECT count(*) FROM v", ())?;
        if is_on_disk {
            db.close()?;
            db = open()?;
        }
        let random = fastrand::Rng::with_seed(1);
        Ok(Self { kind, rows, db, random, changes: 0, row: 0, _folder: folder })
    }

    /// Makes some changes, and reads the view after each. Returns the time, and the rows read.
    fn round(&mut self) -> Result<(Duration, usize)> {
        let (start, mut read) = (Instant::now(), 0);
        for _ in 0..CHANGES_A_ROUND {
            // A row is changed, and then changed back.
            if self.changes % 2 == 0 {
                self.row = self.kind.row(self.rows, &mut self.random);
            }
            self.changes += 1;
            let (row, step) = (self.row, if self.changes % 2 == 1 { 1 } else { -1 });
            self.db.execute(self.kind.change, (row, step))?;
            let rows = match self.kind.read.contains('$') {
                true => self.db.query(self.kind.read, ((self.kind.read_by)(row),))?,
                false => self.db.query(self.kind.read, ())?,
            };
            read += rows.collect::<freshetdb::Result<Vec<_>>>()?.len();
        }
        Ok((start.elapsed(), read))
    }

    /// Compares the view with its query, with one change standing.
    fn check(&self) -> Result<()> {
        self.db.execute(self.kind.change, (self.row, 1))?;
        let sorted = |rows: Rows| -> Result<Vec<String>> {
            let mut lines =
                rows.map(|row| Ok(format!("{:?}", row?))).collect::<Result<Vec<_>>>()?;
            lines.sort_unstable();
            Ok(lines)
        };
        let query = self.kind.equal_query.unwrap_or(self.kind.query);
        let is_right =
            sorted(self.db.query("SELECT * FROM v", ())?)? == sorted(self.db.query(query, ())?)?;
        if is_right { Ok(()) } else { Err("the view does not equal its query".into()) }
    }
}

//! Streams real flights into a durable database while a view, a consumer and a recorder follow
//! them, then restarts, and shows that the table, the view and the consumer carry on.
//!
//!     cargo run --example ingest                     January 2013, from examples/data
//!     cargo run --example ingest -- flights.csv.gz   the whole year of nycflights13

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use freshetdb::chrono::NaiveDate;
use freshetdb::{ClosureRecorder, ColumnarBuffer, Database, Rows, SqlType, Subscription, Value};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const QUERY: &str = "
    SELECT name, count(*) AS flights, avg(delay) AS mean_delay, max(delay) AS worst
    FROM flights JOIN airlines USING (carrier)
    GROUP BY name";

fn main() -> Result<()> {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/data");
    let path = std::env::args_os().nth(1).map_or(sample.clone(), PathBuf::from);
    let flights = read_flights(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    let days: Vec<_> = flights.chunk_by(|a, b| a.day == b.day).collect();
    let (before_restart, after_restart) = days.split_at(days.len() * 2 / 3);
    let folder = tempfile::tempdir()?;

    // Two tables, and a view that Freshet keeps equal to its query.
    let db = Database::open(folder.path())?;
    db.execute("CREATE TABLE airlines (carrier TEXT PRIMARY KEY, name TEXT NOT NULL)", ())?;
    db.execute(
        "CREATE TABLE flights (id INTEGER PRIMARY KEY, day DATE, carrier TEXT, delay INTEGER)",
        (),
    )?;
    db.execute(&format!("CREATE MATERIALIZED VIEW delays AS {QUERY}"), ())?;
    for airline in csv::Reader::from_path(sample.join("airlines.csv"))?.deserialize() {
        let airline: (String, String) = airline?;
        db.execute("INSERT INTO airlines VALUES ($1, $2)", airline)?;
    }

    // A named consumer keeps its own copy of the view.
    let mut copy = Dashboard::default();
    let mut changes = db.subscribe(["delays"]).consumer("dashboard").with_snapshot().start()?;
    ingest(&db, before_restart)?;
    copy.follow(&mut changes)?;

    // The rest is committed, and the database closed, before the consumer has read it.
    ingest(&db, after_restart)?;
    db.close()?;

    let start = Instant::now();
    let db = Database::open(folder.path())?;
    println!("Reopened at version {} in {:.1?}.", db.version(), start.elapsed());
    let mut changes = db.subscribe(["delays"]).consumer("dashboard").start()?;
    let removed = db.execute("DELETE FROM flights WHERE delay > $1", (600,))?;
    println!("Deleted {removed} flights that were over ten hours late.");
    show(&db, "now")?;
    copy.follow(&mut changes)?;

    let view = counted(db.query("SELECT * FROM delays", ())?)?;
    assert_eq!(view, counted(db.query(QUERY, ())?)?, "the view differs from its query");
    assert_eq!(view, copy.0, "the consumer's copy differs from the view");
    println!("The view equals its query, and the consumer's copy equals the view.");
    Ok(db.close()?)
}

/// Commits each day twice: its schedule, and then what became of each flight.
fn ingest(db: &Database, days: &[&[Flight]]) -> Result<()> {
    // A recorder is called for each row that changes, as its commit is applied.
    let mutations = Arc::new(AtomicU64::new(0));
    let counter = mutations.clone();
    let recorder =
        db.add_recorder(ClosureRecorder::new(move |_| _ = counter.fetch_add(1, Relaxed)))?;

    let start = Instant::now();
    for (number, day) in days.iter().enumerate() {
        // Many rows go fastest as an Arrow batch.
        let mut schedule = ColumnarBuffer::new([SqlType::Integer, SqlType::Date, SqlType::Text]);
        for flight in *day {
            schedule.push([flight.id.into(), flight.day.into(), (&flight.carrier).into()])?;
        }
        db.append("flights", &schedule.to_batch(["id", "day", "carrier"])?)?;

        // A statement by key skips the planner.
        let mut tx = db.begin()?;
        for flight in *day {
            match flight.delay {
                Some(delay) => {
                    tx.execute("UPDATE flights SET delay = $2 WHERE id = $1", (flight.id, delay))?
                }
                None => tx.execute("DELETE FROM flights WHERE id = $1", (flight.id,))?,
            };
        }
        tx.commit()?;
        if (number + 1) % days.len().div_ceil(2) == 0 || number + 1 == days.len() {
            show(db, &day[0].day.to_string())?;
        }
    }
    let (mutations, seconds) = (mutations.load(Relaxed), start.elapsed().as_secs_f64());
    println!(
        "The recorder saw {mutations} changes in {} synced commits: {:.0} changes a second{}.",
        2 * days.len(),
        mutations as f64 / seconds,
        if cfg!(debug_assertions) { " in a debug build" } else { "" },
    );
    db.remove_recorder(recorder);
    Ok(())
}

/// Prints the top of the view. Reading it computes no join and no aggregate.
fn show(db: &Database, when: &str) -> Result<()> {
    println!("\n{when:<28} flights  mean delay  worst");
    for row in db.query("SELECT * FROM delays ORDER BY flights DESC LIMIT 3", ())? {
        let row = row?;
        let (name, flights): (String, i64) = (row.get("name")?, row.get("flights")?);
        let (mean, worst): (f64, i64) = (row.get("mean_delay")?, row.get("worst")?);
        println!("  {name:<26} {flights:>7} {mean:>11.2} {worst:>6}");
    }
    println!();
    Ok(())
}

/// A consumer's copy of the view: each row, and how often it is there.
#[derive(Default)]
struct Dashboard(HashMap<Vec<Value>, i64>);

impl Dashboard {
    fn follow(&mut self, changes: &mut Subscription) -> Result<()> {
        let (start, mut commits, mut last) = (Instant::now(), 0, None);
        for commit in changes.catch_up() {
            let commit = commit?;
            for change in commit.changes() {
                if let Some(row) = change.before() {
                    *self.0.entry(row.values()).or_default() -= 1;
                }
                if let Some(row) = change.after() {
                    *self.0.entry(row.values()).or_default() += 1;
                }
            }
            (commits, last) = (commits + 1, Some(commit));
        }
        self.0.retain(|_, count| *count != 0);
        if let Some(last) = last {
            println!(
                "The consumer read {commits} change sets in {:.1?}. The last began:",
                start.elapsed()
            );
            last.changes().take(1).for_each(|change| println!("  {change:?}"));
            last.ack()?; // It resumes after this one, also after a restart.
        }
        Ok(())
    }
}

fn counted(rows: Rows) -> Result<HashMap<Vec<Value>, i64>> {
    rows.map(|row| Ok((row?.values(), 1))).collect()
}

struct Flight {
    id: i64,
    day: NaiveDate,
    carrier: String,
    /// Minutes late at departure. A cancelled flight has none.
    delay: Option<i64>,
}

/// The flights in a CSV file, gzipped or not, or in a folder's `flights.csv.gz`, by day.
fn read_flights(path: &Path) -> Result<Vec<Flight>> {
    let path = if path.is_dir() { path.join("flights.csv.gz") } else { path.into() };
    let mut input: Box<dyn Read> = Box::new(File::open(&path)?);
    if path.extension().is_some_and(|extension| extension == "gz") {
        input = Box::new(flate2::read::MultiGzDecoder::new(input));
    }
    let mut reader = csv::Reader::from_reader(input);
    let header = reader.headers()?.clone();
    let mut flights = Vec::new();
    for (id, record) in (1..).zip(reader.records()) {
        let record = record?;
        let field = |name| {
            let place = header.iter().position(|column| column == name);
            place.map(|place| &record[place]).ok_or_else(|| format!("it has no column {name}"))
        };
        let day = format!("{}-{}-{}", field("year")?, field("month")?, field("day")?).parse()?;
        let delay =
            Some(field("dep_delay")?).filter(|&delay| delay != "NA").map(str::parse).transpose()?;
        flights.push(Flight { id, day, carrier: field("carrier")?.into(), delay });
    }
    flights.sort_by_key(|flight| flight.day);
    Ok(flights)
}

//! Does a windowed stream hold its memory and its disk flat? `docs/performance.md` has the method.
//!
//!     cargo bench --bench stream

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Instant;

use freshet_storage::Clock;
use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch, TimestampMicrosecondArray};
use freshetdb::{Database, Options};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Figures are the peaks over each span of this many events.
const SPAN: i64 = 5_000_000;
const SPANS: i64 = 10;
const BATCH: i64 = 10_000;
const DEVICES: i64 = 1000;
/// The clock moves this many microseconds for each event.
const SPACING: i64 = 100;
const WINDOW: i64 = 10_000_000;
/// The most that the last span's peaks may be, as a multiple of the first's.
const MAX_RATIO: f64 = 1.25;

const SCHEMA: [&str; 3] = [
    "CREATE STREAM readings (device INTEGER, at TIMESTAMP, value INTEGER,
     WATERMARK FOR at AS at - INTERVAL '2' SECOND) WITH (retention = '1 minute')",
    "CREATE MATERIALIZED VIEW recent AS SELECT * FROM (
         SELECT device, window_end, count(*) AS n, sum(value) AS total, max(value) AS peak
         FROM TUMBLE(readings, at, INTERVAL '10' SECOND) GROUP BY device, window_end
     ) WHERE window_end > now() - INTERVAL '1 minute'",
    "CREATE MATERIALIZED VIEW active AS SELECT window_start, count(DISTINCT device) AS devices
     FROM HOP(readings, at, INTERVAL '10' SECOND, INTERVAL '30' SECOND) GROUP BY window_start
     EMIT ON WINDOW CLOSE",
];

#[derive(Default)]
struct EventClock(AtomicI64);

impl Clock for EventClock {
    fn now(&self) -> i64 {
        self.0.load(Ordering::SeqCst)
    }
}

/// An event's device, time and value. It arrives up to a second after its time.
fn event(number: i64) -> [i64; 3] {
    let mixed = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let [delay, value] = [(mixed >> 20) % 1_000_000, (mixed >> 44) % 1000].map(|n| n as i64);
    [number % DEVICES, WINDOW + number * SPACING - delay, value]
}

fn batch(first: i64) -> Result<RecordBatch> {
    let column = |place: usize| (first..first + BATCH).map(move |number| event(number)[place]);
    let columns: [ArrayRef; 3] = [
        Arc::new(Int64Array::from_iter_values(column(0))),
        Arc::new(TimestampMicrosecondArray::from_iter_values(column(1))),
        Arc::new(Int64Array::from_iter_values(column(2))),
    ];
    Ok(RecordBatch::try_from_iter(["device", "at", "value"].into_iter().zip(columns))?)
}

fn main() -> Result<()> {
    let (folder, clock) =
        (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?, Arc::new(EventClock::default()));
    let location = format!("{}?memory_limit=128MB&wal_file_size=2MB", folder.path().display());
    let db = Database::open_with(location, Options::new().time_source(clock.clone()))?;
    SCHEMA.iter().try_for_each(|sql| db.execute(sql, ()).map(drop))?;

    println!(
        "| million events | resident, MB | on disk, MB | events a second |\n|---:|---:|---:|---:|"
    );
    let mut spans = Vec::new();
    for end in (1..=SPANS).map(|span| span * SPAN) {
        let (start, mut peaks) = (Instant::now(), [0.0f64; 2]);
        for first in (end - SPAN..end).step_by(BATCH as usize) {
            clock.0.store(WINDOW + (first + BATCH) * SPACING, Ordering::SeqCst);
            db.append("readings", &batch(first)?)?;
            peaks = [peaks[0].max(resident()?), peaks[1].max(on_disk(folder.path())?)];
        }
        check(&db, end)?;
        let rate = SPAN as f64 / start.elapsed().as_secs_f64();
        println!("| {} | {:.0} | {:.1} | {rate:.0} |", end / 1_000_000, peaks[0], peaks[1]);
        spans.push(peaks);
    }
    let [memory, disk] = [0, 1].map(|figure| spans[spans.len() - 1][figure] / spans[0][figure]);
    println!("\nThe last span against the first: memory {memory:.2}, disk {disk:.2}");
    if memory.max(disk) > MAX_RATIO { Err("a ratio is past its target".into()) } else { Ok(()) }
}

/// Compares the views with what the first `events` events come to.
fn check(db: &Database, events: i64) -> Result<()> {
    let oldest_end = WINDOW + events * SPACING - 6 * WINDOW;
    let recent = (events - 7 * WINDOW / SPACING..events).map(event);
    let recent = recent.filter(|[_, at, _]| (at / WINDOW + 1) * WINDOW > oldest_end);
    let expected = recent.fold((0, 0), |(n, total), [.., value]| (n + 1, total + value));
    let given: (i64, i64) = db.query_one("SELECT sum(n), sum(total) FROM recent", ())?;
    let closed: (i64, i64) = db.query_one("SELECT count(*), max(devices) FROM active", ())?;
    if (given, closed) != (expected, (events * SPACING / WINDOW, DEVICES)) {
        return Err(format!("the views give {given:?} and {closed:?}, and not {expected:?}").into());
    }
    Ok(())
}

fn resident() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    Ok(line.ok_or("the system reports no resident memory")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}

/// A checkpoint may remove a file while this looks.
fn on_disk(folder: &Path) -> Result<f64> {
    let sizes =
        std::fs::read_dir(folder)?.filter_map(|file| Some(file.ok()?.metadata().ok()?.len()));
    Ok(sizes.sum::<u64>() as f64 / 1e6)
}

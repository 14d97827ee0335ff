//! The figures that a database reports through `metrics`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use metrics::{
    Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder, SharedString, Unit,
};

use crate::{SALES, database, eventually, query, run};

static CELLS: LazyLock<Mutex<HashMap<String, Arc<AtomicU64>>>> = LazyLock::new(Mutex::default);

fn cell(name: String) -> Arc<AtomicU64> {
    CELLS.lock().unwrap().entry(name).or_default().clone()
}

fn cell_of(key: &Key) -> Arc<AtomicU64> {
    cell(key.labels().fold(key.name().into(), |name, label| format!("{name} {}", label.value())))
}

/// Counts the samples of a histogram.
struct Samples(Arc<AtomicU64>);

impl HistogramFn for Samples {
    fn record(&self, _: f64) {
        self.0.fetch_add(1, SeqCst);
    }
}

struct Cells;

impl Recorder for Cells {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(cell_of(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(cell_of(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Arc::new(Samples(cell_of(key))))
    }
}

#[test]
fn commits_the_wal_checkpoints_and_lags_are_reported() {
    metrics::set_global_recorder(Cells).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let name = folder.path().canonicalize().unwrap().display().to_string();
    let count = |figure: &str| cell(format!("freshet_{figure} {name}")).load(SeqCst);
    let gauge = |figure: &str, of: &str| {
        let cell = CELLS.lock().unwrap()[&format!("freshet_{figure} {name} {of}")].clone();
        f64::from_bits(cell.load(SeqCst))
    };
    let db = database(folder.path(), SALES);
    let mut subscription = db.subscribe(["sales"]).consumer("c").start().unwrap();
    run(&db, "INSERT INTO orders VALUES (1, 'a', 1), (2, 'a', 1); DELETE FROM orders WHERE id = 2");
    let mut loser = db.begin().unwrap();
    loser.execute("INSERT INTO orders VALUES (3, 'b', 1)", ()).unwrap();
    run(&db, "INSERT INTO orders VALUES (3, 'a', 1)");
    loser.commit().unwrap_err();

    let wal = crate::disk::files(folder.path(), ".wal")[0].metadata().unwrap().len();
    db.checkpoint().unwrap();
    let commits = ["commits_total", "commit_seconds", "wal_sync_seconds", "wal_group_commits"];
    assert_eq!(commits.map(count), [6; 4]);
    let others =
        ["commit_rows_total", "commit_conflicts_total", "checkpoint_seconds", "wal_bytes_total"];
    assert_eq!(others.map(count), [4, 1, 1, wal]);

    assert_eq!(query(&db, "SELECT * FROM sales"), ["(a, 2)"]);
    eventually(|| {
        gauge("flow_lag_commits", "sales") == 0.0 && gauge("consumer_lag_versions", "c") == 4.0
    });
    subscription.catch_up().last().unwrap().unwrap().ack().unwrap();
    eventually(|| gauge("consumer_lag_versions", "c") == 0.0);

    run(
        &db,
        "CREATE STREAM s (id INTEGER PRIMARY KEY, at TIMESTAMP, WATERMARK FOR at AS at) WITH (retention = '1 ms');
         INSERT INTO s VALUES (1, '2024-01-02'), (1, '2024-01-02'), (1, '2024-01-02');
         INSERT INTO s VALUES (2, '2024-01-01')",
    );
    let diverted = ["late_rows", "duplicates"]
        .map(|it| cell(format!("freshet_stream_{it}_total {name} s")).load(SeqCst));
    assert_eq!(diverted, [1, 2]);
    eventually(|| count("ticks_total") > 0);
}

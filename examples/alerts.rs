//! Sensors send readings to a stream, and two views raise alerts: one for a second in which a
//! device ran hot, and one for a device that has gone silent. A subscription prints both.
//!
//!     cargo run --example alerts

use std::thread;
use std::time::Duration;

use freshetdb::{Database, Result};

const SCHEMA: [&str; 3] = [
    "CREATE STREAM readings (
         device TEXT, at TIMESTAMPTZ, celsius FLOAT,
         WATERMARK FOR at AS at - INTERVAL '500 milliseconds'
     ) WITH (retention = '1 hour', idle_timeout = '1 second')",
    // A window gives its row once, when the watermark has passed its end.
    "CREATE MATERIALIZED VIEW hot AS
     SELECT device, window_start, avg(celsius) AS celsius
     FROM TUMBLE(readings, at, INTERVAL '1' SECOND)
     GROUP BY device, window_start
     HAVING avg(celsius) > 90
     EMIT ON WINDOW CLOSE",
    // A row enters with no write, only because time has passed.
    "CREATE MATERIALIZED VIEW silent AS
     SELECT device, max(at) AS last_seen
     FROM readings
     GROUP BY device
     HAVING max(at) < now() - INTERVAL '1' SECOND",
];

/// Three seconds of readings, ten a second. The boiler heats up, and the pump stops reporting.
fn sense(db: &Database) -> Result<()> {
    for tenth in 0..30 {
        let boiler = ("boiler", if tenth < 10 { 70.0 } else { 95.0 });
        let pump = (tenth < 5).then_some(("pump", 40.0));
        for reading in [boiler, ("fan", 25.0)].into_iter().chain(pump) {
            db.execute("INSERT INTO readings VALUES ($1, now(), $2)", reading)?;
        }
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

fn main() -> Result<()> {
    let db = Database::open("memory://")?;
    SCHEMA.iter().try_for_each(|sql| db.execute(sql, ()).map(drop))?;
    let mut alerts = db.subscribe(["hot", "silent"]).start()?;
    let sensors = thread::spawn({
        let db = db.clone();
        move || sense(&db)
    });

    let mut awaited = vec![("hot", "boiler"), ("silent", "pump")];
    while !awaited.is_empty() {
        let commit = alerts.next_timeout(Duration::from_secs(60))?.expect("an alert is overdue");
        for change in commit.changes() {
            let Some(row) = change.after() else { continue };
            let (view, device) = (change.relation(), row.get::<String>("device")?);
            match &row.values()[1..] {
                [start, celsius] => println!("{device} is hot: {celsius} °C from {start}"),
                times => println!("{device} is silent: last seen at {}", times[0]),
            }
            assert!(view != "hot" || device == "boiler", "only the boiler runs hot");
            awaited.retain(|&alert| alert != (view, &device));
        }
    }
    sensors.join().expect("the sensors do not panic")?;
    db.close()
}
